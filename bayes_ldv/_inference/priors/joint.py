"""The joint prior: data-scaled defaults, flat priors and the user's own, each cut to its parameter's range."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln

from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.priors.distributions import Distribution
from bayes_ldv._numerics.compiler import Array, Indices, Mask

LKJ_ETA = 2.0
DEFAULT, FLAT, OWN = "default", "flat", "own"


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
                f"priors={given!r} is not an option. Use 'flat', or a dict by block or label, such as "
                f"{{'beta': pm.Normal.dist(0, 1)}}."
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
        """With `scale=`, priors apply at its regressors' means, unless the user gives one that this would change."""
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

    def lkj_constant(self, positions: Indices) -> float:
        columns = [self.parameters.cholesky_cell(k, self.parameters.rule_order)[1] for k in positions]
        return float(-betaln(0.5, [self.beta_shape(column) for column in columns]).sum())

    def sampled_name(self, block: str) -> str:
        """The name of the free variable behind a block."""
        is_centred = self.parameters.gain[0, self.parameters.blocks[block].positions[0]] and not self.is_natural
        return f"{block}_centred" if is_centred else block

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

    def depends_on(self, name: str) -> str | None:
        """The block that this block's prior is conditional on, if any."""
        blocks = self.parameters.blocks
        other = {"ordered": "beta", "correlation": "rho_selection"}.get(blocks[name].kind)
        return other if other in blocks and other != name else None
