"""The joint prior: data-scaled defaults, flat priors and the user's own, each cut to its parameter's range."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln

from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._families.parameters import Block, Parameters
from bayes_ldv._inference.priors.distributions import Distribution
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.target.univariate import NORMAL, Univariate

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
        self.lower, self.upper = parameters.bounds.copy()
        # Each of the user's distributions, the positions that it spans, and which of those it still governs.
        self.own: list[tuple[Distribution, Indices, Mask]] = []
        self.given: dict[str, Distribution | str] = {}
        self.is_normal: Mask = (self.source == DEFAULT) & ~np.isin(kinds, ("correlation", "ratio", "bounded"))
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
            for position, entry in zip(positions, value.entries or (), strict=False):
                if position in taken and entry.standardised.form == NORMAL and entry.name != "TruncatedNormal":
                    self.mean[position], self.sd[position] = entry.standardised.location, abs(entry.standardised.scale)
                    self.is_normal[position] = True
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
        return bool(((self.source == OWN) & self.parameters.is_rescaled).any())

    def is_lkj(self, matrix: CorrelationMatrix) -> bool:
        """Once the user sets the prior of any of its correlations, each of the others gets the one-rule default."""
        return bool((self.source[matrix.positions] == DEFAULT).all())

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
        """The user's priors that are not among the `normal_terms`."""
        return [
            (own, positions, governs)
            for own, positions, governs in self.own
            if not self.is_normal[positions[governs]].all()
        ]

    @cached_property
    def other_defaults(self) -> dict[int, Univariate]:
        """By position, the default priors that are neither normal nor on a correlation."""
        blocks = self.parameters.blocks.values()
        return {
            k: block.prior or Univariate("LogNormal", {"mu": 0.0, "sigma": self.sd[k]})
            for block in blocks
            for k in block.positions.tolist()
            if block.kind in ("ratio", "bounded") and self.source[k] == DEFAULT
        }

    def beta_shape(self, position: int, *, partial: bool = False) -> float:
        """By default a correlation is Beta(b, b) on (-1, 1). So is its partial correlation in the Cholesky factor."""
        matrix = self.parameters.matrix_of(position)
        if not self.is_lkj(matrix):
            return LKJ_ETA
        column = matrix.cholesky_cells()[position][1] if partial else 0
        return LKJ_ETA + (matrix.places().shape[1] - 2 - column) / 2

    def determinants(self, block: Block) -> list[tuple[float, Indices]]:
        """A block's default prior on correlations, as a product of powers of determinants.

        Each matrix holds its entries' positions, with -1 on the diagonal. Under LKJ (Lewandowski, Kurowicka and Joe,
        2009) the product is the margin of the rules' block, or the density of one regime's row given that block.
        """
        matrix = self.parameters.matrix_of(block.positions[0])
        if not self.is_lkj(matrix):
            return [(LKJ_ETA - 1, np.array([[-1, k], [k, -1]])) for k in block.positions if self.source[k] == DEFAULT]
        places, m = matrix.places(), len(matrix.order)
        regime, rules = matrix.pairs[block.positions[0]][0] - m, places[0, :m, :m]
        if regime < 0:
            return [(LKJ_ETA - 1 + (places.shape[1] - m) / 2, rules)]
        return [(LKJ_ETA - 1, places[regime])] + [(0.5 - LKJ_ETA, rules)] * (m > 1)

    def correlation_constant(self, block: Block) -> float:
        """The log of what makes the product of `determinants` a density."""
        shapes = [self.beta_shape(k, partial=True) for k in block.positions if self.source[k] == DEFAULT]
        return float(-betaln(0.5, shapes).sum())

    def sampled_name(self, block: str) -> str:
        """The name of the free variable behind a block."""
        is_centred = self.parameters.is_rescaled[self.parameters.blocks[block].positions[0]] and not self.is_natural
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
        if kind == "bounded":
            return f"{self.other_defaults[position].text}{within}"
        if kind == "correlation":
            shape = self.beta_shape(position)
            return f"Beta({shape:g}, {shape:g}){within}" + f", from LKJ({LKJ_ETA:g})" * (shape != LKJ_ETA)
        text = {"positive": f"HalfNormal({sd:.3g})", "ratio": f"LogNormal(0, {sd:.3g})"}.get(
            kind, f"Normal({mean:.3g}, {sd:.3g})"
        )
        is_centred = np.count_nonzero(self.centring[position]) > 1 or (
            self.parameters.is_rescaled[position] and not self.is_natural
        )
        return text + ", at the regressors' means" * bool(is_centred) + within * (kind == "ordered")

    def depends_on(self, name: str) -> str | None:
        """The block that this block's prior is conditional on, if any."""
        parameters, block = self.parameters, self.parameters.blocks[name]
        if block.kind == "correlation":
            matrix = parameters.matrix_of(block.positions[0])
            given = [k for k, (later, _) in matrix.pairs.items() if later < len(matrix.order)]
        else:
            given = np.flatnonzero(parameters.centring[block.positions].any(axis=0)).tolist()
        return next((parameters.block_of(k).name for k in given if k not in block.positions), None)
