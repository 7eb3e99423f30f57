"""The joint prior: data-scaled defaults, flat priors and the user's own, each cut to its parameter's range."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, ndtr, ndtri

from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.distributions import Distribution
from bayes_ldv._numerics.compiler import Array, Indices, Mask

LKJ_ETA = 2.0
DEFAULT, FLAT, OWN = "default", "flat", "own"
_MOST_TRIES = 200


class Prior:
    """A prior over the parameters that `Space` samples: the centred ones, unless `is_natural`."""

    def __init__(self, parameters: Parameters, given: Any = None) -> None:
        self.parameters, kinds = parameters, parameters.kinds
        self.source = np.full(
            len(parameters), FLAT if isinstance(given, str) and given == FLAT else DEFAULT, dtype=object
        )
        self.mean, self.sd = (
            np.concatenate([getattr(b, name) for b in parameters.blocks.values()]) for name in ("mean", "sd")
        )
        self.is_correlation: Mask = kinds == "correlation"
        self.lower = np.select([self.is_correlation, np.isin(kinds, ("positive", "ratio"))], [-1.0, 0.0], -np.inf)
        self.upper = np.where(self.is_correlation, 1.0, np.inf)
        # Each of the user's distributions, the positions that it spans, and which of those it still governs.
        self.own: list[tuple[Distribution, Indices, Mask]] = []
        self.given: dict[str, Distribution | str] = {}
        self.is_normal: Mask = (self.source == DEFAULT) & ~np.isin(kinds, ("correlation", "ratio"))
        if isinstance(given, Mapping):
            self._take(given)
        elif not (given is None or (isinstance(given, str) and given in (DEFAULT, FLAT))):
            raise SpecificationError(
                f"priors={given!r} is not an option. Use 'flat', or a dict by block or label, such as {{'beta': pm.Normal.dist(0, 1)}}."
            )

    def _take(self, given: Mapping[str, Any]) -> None:
        parameters = self.parameters
        spans = {name: parameters.find(name, "priors=") for name in given}
        labelled = [position for name in given if name not in parameters.blocks for position in spans[name]]
        for name, value in given.items():
            positions, is_block = spans[name], name in parameters.blocks
            governs = ~np.isin(positions, labelled) if is_block else np.ones(1, dtype=bool)
            taken = positions[governs]
            self.is_normal[taken] = False
            if not isinstance(value, Distribution) and not (isinstance(value, str) and value == FLAT):
                value = Distribution.of(value, name, parameters.blocks[name].shape if is_block else ())
            if isinstance(value, str) or value.is_flat:
                self.source[taken], self.given[name] = FLAT, FLAT
                continue
            if value.is_joint and not governs.all():
                raise SpecificationError(
                    f"The prior for {name!r} is a joint one, so one of its labels cannot have another."
                )
            self.source[taken], self.given[name] = OWN, value
            self.own.append((value, positions, governs))
            if moments := value.normal_moments():
                self.mean[taken], self.sd[taken], self.is_normal[taken] = moments[0][governs], moments[1][governs], True
            self._restrict(name, value, taken, governs)

    def _restrict(self, name: str, distribution: Distribution, positions: Indices, governs: Mask) -> None:
        try:
            lower, upper = distribution.support()
        except (ValueError, NotImplementedError, TypeError) as error:
            raise SpecificationError(
                f"The prior for {name!r} is not a valid distribution: {str(error).splitlines()[0]}"
            ) from None
        self.lower[positions] = np.maximum(self.lower[positions], lower[governs])
        self.upper[positions] = np.minimum(self.upper[positions], upper[governs])
        if not (self.lower[positions] < self.upper[positions]).all():
            raise SpecificationError(
                f"The prior for {name!r} gives no weight to any value that the parameter can take."
            )

    @property
    def is_flat(self) -> bool:
        return bool((self.source == FLAT).all())

    @property
    def is_natural(self) -> bool:
        """With `scale=`, defaults apply at its regressors' means. A prior of the user's means the parameter as printed."""
        return bool(((self.source == OWN) & (self.parameters.gain[0] != 0)).any())

    @property
    def is_lkj(self) -> bool:
        """Once the user sets any correlation's prior, the others get the one-rule default, each on its own."""
        return bool((self.source[self.is_correlation] == DEFAULT).all())

    @cached_property
    def centring(self) -> Array:
        """The matrix that gives the quantities that the priors are on."""
        return np.where((self.source == DEFAULT)[:, None], self.parameters.centring, np.eye(len(self.source)))

    @cached_property
    def normal_terms(self) -> tuple[Array, Array]:
        """(root, centre): the normal priors' log density is -|root @ theta - centre|**2 / 2."""
        precision_root = np.where(self.is_normal, 1 / self.sd, 0.0)
        return precision_root[:, None] * self.centring, precision_root * self.mean

    @property
    def others(self) -> list[tuple[Distribution, Indices, Mask]]:
        """The user's priors that the compiled density has to call back for."""
        return [
            (own, positions, governs)
            for own, positions, governs in self.own
            if not self.is_normal[positions[governs]].all()
        ]

    def beta_shape(self, column: int) -> float:
        """Under LKJ, partial correlations in this column of the Cholesky factor are Beta(b, b) on (-1, 1)."""
        size = self.parameters.correlation_matrices(np.zeros(len(self.source))).shape[1]
        return LKJ_ETA + (size - 2 - column) / 2

    def transform_weights(self, order: list[int]) -> Array:
        """The default priors that `Transform` evaluates, as its two columns of numbers."""
        parameters, default = self.parameters, self.source == DEFAULT
        weights = np.zeros((len(default), 2))
        ratios = default & (parameters.kinds == "ratio")
        weights[ratios, 0] = self.sd[ratios] ** -2.0
        if not self.is_lkj:
            weights[default & self.is_correlation, 1] = LKJ_ETA - 1
            return weights
        cells = {position: parameters.cholesky_cell(position, order) for position in parameters.pairs}
        for position, (row, column) in cells.items():
            # Each later entry that this one narrows adds half a power to the Jacobian from partial correlations.
            narrowed = sum((i == row and j > column) or j == row for i, j in cells.values())
            weights[position, 0] = self.beta_shape(column) - 1 - narrowed / 2
        return weights

    def lkj_constant(self) -> float:
        parameters = self.parameters
        shapes = np.array(
            [self.beta_shape(parameters.cholesky_cell(k, parameters.rule_order)[1]) for k in parameters.pairs]
        )
        return float(-betaln(0.5, shapes).sum())

    def to_natural(self, values: Array) -> Array:
        return values if self.is_natural else self.parameters.centred(values, -1)

    def describe(self) -> dict[str, str]:
        """Each parameter's prior in words."""
        return {label: self._describe(position) for position, label in enumerate(self.parameters.labels)}

    def _describe(self, position: int) -> str:
        kind, mean, sd = self.parameters.kinds[position], self.mean[position], self.sd[position]
        lower, upper = self.lower[position], self.upper[position]
        within = (
            f" on ({lower:g}, {upper:g})" if np.isfinite([lower, upper]).any() else ", increasing" * (kind == "ordered")
        )
        if self.source[position] == FLAT:
            return f"flat{within}"
        if self.source[position] == OWN:
            own = next(own for own, positions, governs in self.own if position in positions[governs])
            return f"{own.text or own.variable.owner.op}{within}"
        if kind == "correlation":
            shape = self.beta_shape(0) if self.is_lkj else LKJ_ETA
            return f"Beta({shape:g}, {shape:g}){within}" + f", from LKJ({LKJ_ETA:g})" * (shape != LKJ_ETA)
        text = {"positive": f"HalfNormal({sd:.3g})", "ratio": f"LogNormal(0, {sd:.3g})"}.get(
            kind, f"Normal({mean:.3g}, {sd:.3g})"
        )
        is_centred = np.count_nonzero(self.centring[position]) > 1 or (
            self.parameters.gain[0, position] and not self.is_natural
        )
        return text + ", at the regressors' means" * bool(is_centred) + within * (kind == "ordered")

    def _require_proper(self, positions: Indices) -> None:
        improper = (self.source == FLAT) & ~np.isfinite(self.upper - self.lower)
        if names := [self.parameters.labels[k] for k in positions if improper[k]]:
            raise SpecificationError(
                f"A flat prior cannot be drawn from, and {listing(names)} has one. Use the defaults or your own."
            )

    def _independent_draws(self, rng: np.random.Generator, count: int, positions: Indices) -> Array:
        """The quantities that the priors are on, before any joint restriction. Other columns are 0."""
        kinds, draws = self.parameters.kinds, np.zeros((count, len(self.source)))
        for k in positions:
            low, high, mean, sd = self.lower[k], self.upper[k], self.mean[k], self.sd[k]
            if self.is_normal[k]:
                draws[:, k] = mean - sd * ndtri(rng.uniform(ndtr((mean - high) / sd), ndtr((mean - low) / sd), count))
            elif self.source[k] == FLAT:
                draws[:, k] = rng.uniform(low, high, count)
            elif self.source[k] == DEFAULT:
                draws[:, k] = (
                    rng.lognormal(0, sd, count) if kinds[k] == "ratio" else 2 * rng.beta(LKJ_ETA, LKJ_ETA, count) - 1
                )
        for own, span, governs in self.others:
            if np.isin(span, positions).any():
                draws[:, span[governs]] = own.draw(rng, count)[:, governs]
        return draws

    def _lkj_draws(self, rng: np.random.Generator, count: int, draws: Array) -> None:
        parameters, order = self.parameters, self.parameters.rule_order
        side = 1 + max(later for later, _ in parameters.pairs.values())
        factor, unexplained = np.zeros((side, side, count)), np.ones((side, count))
        for position in parameters.in_cholesky_order(order):
            row, column = parameters.cholesky_cell(position, order)
            partial = 2 * rng.beta(self.beta_shape(column), self.beta_shape(column), count) - 1
            factor[row, column] = partial * np.sqrt(unexplained[row])
            unexplained[row] *= 1 - partial**2
            earlier = (factor[row, :column] * factor[column, :column]).sum(axis=0)
            draws[:, position] = earlier + factor[row, column] * np.sqrt(unexplained[column])

    def draw_part(self, rng: np.random.Generator, count: int, positions: Indices, given: Array | None = None) -> Array:
        """Draws of one block, or of all correlations, as full vectors. Cutpoints need the coefficients as `given`."""
        self._require_proper(positions)
        kind, pending = self.parameters.kinds[positions[0]], np.arange(count)
        result = np.zeros((count, len(self.source))) if given is None else given.copy()
        result[:, positions] = 0.0
        if kind == "correlation" and self.is_lkj:
            self._lkj_draws(rng, count, result)
            return result
        shift, inner = result @ self.centring[positions].T, self.centring[np.ix_(positions, positions)]
        exchangeable = (
            kind == "ordered"
            and (len(set(self.source[positions])) == 1)
            and len(set(map(self._describe, positions))) == 1
        )
        exchangeable &= all(own.variable.ndim == 0 for own, span, _ in self.own if span[0] in positions)
        for attempt in range(_MOST_TRIES):
            tried = np.tile(pending, min(2**attempt, max(1, 20_000 // len(pending))))
            draws = self._independent_draws(rng, len(tried), positions)
            draws[:, positions] = values = np.linalg.solve(inner, (draws[:, positions] - shift[tried]).T).T
            values = np.sort(values, axis=1) if exchangeable else values
            valid = ((values > self.lower[positions]) & (values < self.upper[positions])).all(axis=1)
            if kind == "ordered":
                valid &= (np.diff(values, axis=1) > 0).all(axis=1)
            elif kind == "correlation" and len(self.parameters.rule_order) > 1:
                valid &= np.array(
                    [np.linalg.eigvalsh(self.parameters.correlation_matrices(draw)).min() > 0 for draw in draws]
                )
            result[tried[valid][:, None], positions] = values[valid]
            if not len(pending := np.setdiff1d(pending, tried[valid])):
                return result
        raise SpecificationError(
            f"The prior for {self.parameters.labels[positions[0]]!r} almost never gives a valid value. Change it."
        )

    def parts(self) -> dict[str, Indices]:
        """The sets of parameters that are drawn together. Correlations that constrain one another form one set."""
        joint = len(self.parameters.pairs) > 1 and len(self.parameters.rule_order) > 1
        parts = {
            name: block.positions
            for name, block in self.parameters.blocks.items()
            if not (joint and block.kind == "correlation")
        }
        return parts | ({"correlations": np.flatnonzero(self.is_correlation)} if joint else {})

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Natural parameters from the prior, one draw a row."""
        draws = np.zeros((count, len(self.source)))
        for positions in self.parts().values():
            draws[:, positions] = self.draw_part(rng, count, positions, draws)[:, positions]
        return self.to_natural(draws)
