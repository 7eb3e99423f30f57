"""What an estimator returns, before it is dressed as a fit."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from bayes_ldv._errors import LdvWarning
from bayes_ldv._numerics.compiler import Array, Mask

type Method = Literal["mle", "map", "two_step", "min_chi2", "posterior"]
# From the mildest. The last four follow a rejection, and say what a wider model changes: "unknown" if none was fitted.
type Finding = Literal["passed", "untested", "harmless", "unknown", "slopes", "selection"]

ESTIMATED = "estimated"
# These three have a value but no standard error.
FIXED, BOUNDARY, DERIVED = "fixed", "boundary", "derived"
# These two have neither.
SEPARATED, UNIDENTIFIED = "separated", "unidentified"


class Note(NamedTuple):
    """Something that the user must know. It is raised as a warning once, and stays in the summary."""

    category: type[LdvWarning]
    text: str


class ErrorCheck(NamedTuple):
    """What became of the test of normal errors."""

    finding: Finding
    text: str


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum. `mass` is its share of the posterior, where that is known."""

    theta: Array
    value: float
    mass: float | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """The family's parameters come first in `labels`, `values` and `root`. An estimator may add more after them.

    `values` is always usable for prediction; `reported` and `se` hide what must not be read as an estimate.
    """

    method: Method
    labels: list[str]
    values: Array
    # The covariance is root @ root.T. Working with the root keeps the digits of badly scaled designs.
    root: Array
    status: list[str]
    loglik: float = np.nan
    converged: bool = True
    # How the standard errors were made, in words.
    covariance: str = ""
    notes: list[Note] = field(default_factory=list)
    # Further lines for the summary.
    facts: dict[str, str] = field(default_factory=dict)
    other_modes: list[Mode] = field(default_factory=list)
    # Directions, one a column, in which the likelihood never falls. A quantity that moves along one is not estimated.
    flat: Array | None = None
    # The number of quadrature nodes, for a panel.
    nodes: int | None = None
    # For a posterior: natural parameters by chain and draw, and the sampler's statistics likewise.
    draws: Array | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    # For a posterior: "r_hat", "ess_bulk" and "ess_tail" by parameter.
    diagnostics: dict[str, Array] = field(default_factory=dict)
    # The options that the estimator ran with, as plain JSON values.
    settings: dict[str, object] = field(default_factory=dict)
    # The degrees of freedom of tests and intervals. With finitely many, they are t and F rather than z and chi-square.
    df: float = np.inf
    # Under a survey design, by parameter: the estimate's derivative in each unit's weight, and then its change under
    # each set of replicate weights. An estimator that gives this gets the design's covariance. It is not saved.
    influence: Array | None = None
    # With it, root @ loadings are the estimate's deviations in the columns of `Design.deviations`.
    loadings: Array | None = None
    design_effects: Array | None = None
    # For point estimates that were pooled: the number of data sets. As many last columns of `root` are `between`.
    imputations: int = 0
    # At a maximum: `root` as the observed information gives it, whatever the covariance. It is not saved.
    information_root: Array | None = None
    error_check: ErrorCheck | None = None

    def has(self, *statuses: str) -> Mask:
        return np.array([own in statuses for own in self.status], dtype=bool)

    @property
    def between(self) -> Array:
        """A root of the part of the covariance that comes from the differences between imputations."""
        return self.root[:, self.root.shape[1] - self.imputations :]

    @property
    def is_series(self) -> bool:
        """Whether two steps used a series, which identifies an outcome's slopes and nothing else of it."""
        return "order" in self.settings

    @property
    def reported(self) -> Array:
        return np.where(self.has(SEPARATED, UNIDENTIFIED), np.nan, self.values)

    @property
    def has_se(self) -> Mask:
        """An optimiser that stopped short has no standard errors, so that its result cannot pass for a fit."""
        return self.has(ESTIMATED) & (self.converged or self.draws is not None)

    @property
    def se(self) -> Array:
        return np.where(self.has_se, np.linalg.norm(self.root, axis=1), np.nan)

    @property
    def cov(self) -> Array:
        return np.where(np.outer(self.has_se, self.has_se), self.root @ self.root.T, np.nan)


def standardised(root: Array, deviations: Array) -> Array:
    """Deviations of the parameters, one a column, as combinations of the columns of a root that may be singular."""
    sd = np.linalg.norm(root, axis=1, keepdims=True)
    return np.linalg.pinv(root / sd, rtol=1e-9) @ (deviations / sd)


def symmetric_root(covariance: Array) -> Array:
    """A square root of a well-scaled covariance matrix, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))
