"""Run nutpie's NUTS on the compiled density, with no Python between the two."""

from typing import Any

import numpy as np
import nutpie
import pyarrow as pa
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

    def __init__(self, folded: FoldedTarget) -> None:
        super().__init__(dims={})
        object.__setattr__(self, "folded", folded)

    @property
    def n_dim(self) -> int:
        return self.folded.size

    def _make_sampler(self, settings: Any, _: Any, cores: int, *progress_and_store: Any) -> Any:
        size, context = self.n_dim, self.folded.density.address
        sizes: dict[str, int] = {}
        variables = _lib.PyVariable.new_variables(["x"], ["float64"], [(size,)], sizes, {})
        density = _lib.LogpFunc(density_for_nutpie.address, context, self)
        expand = _lib.ExpandFunc(size, size, copy_draw.address, context, self)
        model = _lib.PyMcModel(density, expand, variables, size, sizes, {}, self.folded.initial_point, None)
        return _lib.PySampler.from_pymc(settings, cores, model, *progress_and_store)


def run_nuts(
    folded: FoldedTarget, *, tune: int, largest_step: float | None = None, **settings: Any
) -> tuple[Array, dict[str, np.ndarray]]:
    """Draws by chain, draw and coordinate, and the sampler's statistics. Ctrl-C stops the chains, and is raised."""
    if largest_step:
        settings["max_step_size"] = largest_step
    sampler = nutpie.sample(_NativeModel(folded), tune=tune, blocking=False, return_raw_trace=True, **settings)
    try:
        positions, statistics = (
            [pa.record_batch(chain) for chain in part] for part in sampler.wait().get_arrow_trace()
        )
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    draws = np.array([batch.column("x").flatten().to_numpy().reshape(-1, folded.size)[tune:] for batch in positions])
    return draws, {
        name: np.array([batch.column(theirs).to_numpy(zero_copy_only=False)[tune:] for batch in statistics])
        for theirs, name in _STATISTICS.items()
    }
