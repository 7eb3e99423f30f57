"""Run nutpie's NUTS on the compiled density, with no Python between the two."""

from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import pyarrow as pa
from joblib import cpu_count
from nutpie import _lib
from nutpie.sample import CompiledModel

from bayes_ldv._inference.posterior.preconditioning import FoldedTarget
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.target.multimodal_density import copy_draw, density_for_nutpie

# nutpie's names for its statistics, and the ones that ArviZ and PyMC use.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class _NativeModel(CompiledModel):
    """What `nutpie.compile_pymc_model` would return, around a C function that is already compiled."""

    def __init__(self, folded: FoldedTarget, start: Callable[[int], Array]) -> None:
        super().__init__(dims={})
        object.__setattr__(self, "folded", folded)
        object.__setattr__(self, "start", start)

    @property
    def n_dim(self) -> int:
        return self.folded.size

    def _make_sampler(self, settings: Any, _: Any, cores: int, *progress_and_store: Any) -> Any:
        size, context = self.n_dim, self.folded.density.address
        sizes: dict[str, int] = {}
        variables = _lib.PyVariable.new_variables(["x"], ["float64"], [(size,)], sizes, {})
        density = _lib.LogpFunc(density_for_nutpie.address, context, self)
        expand = _lib.ExpandFunc(size, size, copy_draw.address, context, self)
        model = _lib.PyMcModel(density, expand, variables, size, sizes, {}, self.start, None)
        return _lib.PySampler.from_pymc(settings, cores, model, *progress_and_store)


def run_nuts(
    folded: FoldedTarget, *, tune: int, largest_step: float | None = None, starts: Array | None = None, **settings: Any
) -> tuple[Array, dict[str, np.ndarray]]:
    """Draws by chain, draw and coordinate, and the sampler's statistics. Ctrl-C stops the chains, and is raised.

    `starts` has a row for each chain to go on from.
    """
    settings |= {"tune": tune} | ({"max_step_size": largest_step} if largest_step else {})
    if starts is None:
        chains = _together([(_NativeModel(folded, folded.initial_point), settings)])
    else:
        # nutpie does not say which chain asks for a start, so each is a run of its own, and one at a time has a bar.
        at_once, chains = settings["cores"] or cpu_count(), []
        runs = [
            (
                _NativeModel(folded, lambda _, start=start: start.copy()),  # type: ignore[misc]
                settings
                | {"chains": 1, "cores": 1, "seed": settings["seed"] + k}
                | ({"progress_bar": False} if k % at_once else {}),
            )
            for k, start in enumerate(starts)
        ]
        for first in range(0, len(runs), at_once):
            chains += _together(runs[first : first + at_once])
    draws = np.array([x.column("x").flatten().to_numpy().reshape(-1, folded.size)[tune:] for x, _ in chains])
    return draws, {
        name: np.array([statistics.column(theirs).to_numpy(zero_copy_only=False)[tune:] for _, statistics in chains])
        for theirs, name in _STATISTICS.items()
    }


def _together(runs: list[tuple[_NativeModel, dict[str, Any]]]) -> list[tuple[Any, Any]]:
    """Each chain's positions and statistics."""
    samplers = []
    try:
        for model, settings in runs:
            samplers.append(nutpie.sample(model, blocking=False, return_raw_trace=True, **settings))
        traces = [sampler.wait().get_arrow_trace() for sampler in samplers]
    except KeyboardInterrupt:
        for sampler in samplers:
            sampler.cancel()
        raise
    return [(pa.record_batch(x), pa.record_batch(own)) for trace in traces for x, own in zip(*trace, strict=True)]
