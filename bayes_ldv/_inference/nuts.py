"""Run nutpie's NUTS on the compiled density, with no Python between the two."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow as pa
from nutpie import _lib
from nutpie.sample import CompiledModel
from scipy.special import softmax

from bayes_ldv._inference.target import Target
from bayes_ldv._numerics import mixture
from bayes_ldv._numerics.compiler import Array, address_of
from bayes_ldv._numerics.density import log_density
from bayes_ldv._numerics.mixture import copy_draw, folded_density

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
_INITIAL_SPREAD = 1.5


@dataclass(frozen=True)
class Chart:
    """A normal approximation of one mode: z = centre + root @ x, for a standard normal x."""

    centre: Array
    root: Array
    weight: float


class FoldedTarget:
    """Holds the arrays that `folded_density` reads."""

    def __init__(self, target: Target, charts: list[Chart]) -> None:
        space, self.target, self.charts, self.size = target.space, target, charts, len(charts[0].centre)
        self._frames = [
            (space.origin + space.axes @ chart.centre, np.ascontiguousarray(space.axes @ chart.root))
            for chart in charts
        ]
        self._contexts = np.array([target.chart(*frame) for frame in self._frames])
        self._arrays = {
            mixture.CHARTS: np.array([address_of(context) for context in self._contexts]),
            mixture.OFFSETS: np.array([[np.linalg.solve(b.root, a.centre - b.centre) for b in charts] for a in charts]),
            mixture.MAPS: np.array([[np.linalg.solve(b.root, a.root) for b in charts] for a in charts]),
            mixture.LOG_SCALES: np.array(
                [[np.linalg.slogdet(c.root)[1] for c in charts], [np.log(c.weight) for c in charts]]
            ),
        }
        self.context = np.zeros(mixture.WORDS, dtype=np.int64)
        self.context[list(self._arrays)] = [address_of(array) for array in self._arrays.values()]
        self.context[[mixture.N_CHARTS, mixture.DENSITY]] = len(charts), log_density.address

    def terms(self, x: Array) -> Array:
        """Each chart's log term of the density."""
        context, terms = self.context.copy(), np.empty(len(self.charts))
        context[mixture.TERMS_OUT] = address_of(terms)
        folded_density(self.size, x, np.empty(self.size), np.empty(1), context)
        return terms

    def initial_point(self, seed: int) -> Array:
        """Wider than the approximation, so that R-hat means something, but not where the density has collapsed."""
        x, top = (
            _INITIAL_SPREAD * np.random.default_rng(seed).normal(size=self.size),
            self.terms(np.zeros(self.size)).max(),
        )
        while not self.terms(x).max() > top - 10 * self.size - 50:
            x /= 2
        return x

    def unfold(self, draws: Array, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
        """The draws in z, and the chart of each."""
        chosen = np.zeros(len(draws), dtype=np.int64)
        if len(self.charts) > 1:
            shares = softmax([self.terms(x) for x in draws], axis=1)
            chosen = (rng.random(len(draws))[:, None] > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
        z = np.empty_like(draws)
        for number, chart in enumerate(self.charts):
            z[chosen == number] = chart.centre + draws[chosen == number] @ chart.root.T
        return z, chosen


class _NativeModel(CompiledModel):
    """What `nutpie.compile_pymc_model` would return, around a C function that is already compiled."""

    def __init__(self, folded: FoldedTarget) -> None:
        super().__init__(dims={})
        object.__setattr__(self, "folded", folded)

    @property
    def n_dim(self) -> int:
        return self.folded.size

    def _make_sampler(self, settings: Any, _: Any, cores: int, *progress_and_store: Any) -> Any:
        size, context = self.n_dim, address_of(self.folded.context)
        sizes: dict[str, int] = {}
        variables = _lib.PyVariable.new_variables(["x"], ["float64"], [(size,)], sizes, {})
        density = _lib.LogpFunc(folded_density.address, context, self)
        expand = _lib.ExpandFunc(size, size, copy_draw.address, context, self)
        model = _lib.PyMcModel(density, expand, variables, size, sizes, {}, self.folded.initial_point, None)
        return _lib.PySampler.from_pymc(settings, cores, model, *progress_and_store)


def run_nuts(folded: FoldedTarget, *, tune: int, **settings: Any) -> tuple[Array, dict[str, np.ndarray]]:
    """Draws by chain, draw and coordinate, and the sampler's statistics. Ctrl-C stops the chains and is raised again."""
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
