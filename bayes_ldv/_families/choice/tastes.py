"""The random coefficients of a mixed logit: each is normal, or the exponential of a normal."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayes_ldv._data.equation import Terms
from bayes_ldv._data.regressors import Regressors
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._families.groups.effects import MOST_EFFECTS, GroupEffects
from bayes_ldv._families.groups.identification import check_number
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.panel.effects import Effect
from bayes_ldv._numerics.tiles import Index

DISTRIBUTIONS = ("normal", "lognormal")
# The prior sd of a lognormal coefficient's sigma_u. At 2, a tenth of the people have 13 times the median or more.
_LOG_SPREAD = 1.0


def read_random(random: Any, terms: Terms) -> dict[int, bool]:
    """The columns of the design that random= names, in their order, and whether each is lognormal."""
    if not isinstance(random, Mapping) or not random:
        raise SpecificationError(
            "random= maps terms to 'normal' or 'lognormal', such as {'time': 'normal'}. With none, use "
            "conditional_logit()."
        )
    found: dict[int, bool] = {}
    for name, distribution in random.items():
        if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
            hint = suggestion(distribution, DISTRIBUTIONS)
            raise SpecificationError(f"random= gives {name!r} the distribution {distribution!r}. {hint}")
        same = [column for column in terms.names if column.replace(" ", "") == str(name).replace(" ", "")]
        if not (columns := same or terms.entered_by(str(name))):
            raise SpecificationError(
                f"random= names {name!r}, which is not a term of the formula. {suggestion(name, terms.names)} For a "
                "random constant, put that alternative's dummy in the formula."
            )
        for column in columns:
            if terms.names.index(column) in found:
                raise SpecificationError(f"random= names {column!r} twice. Give it one distribution.")
            found[terms.names.index(column)] = distribution == "lognormal"
    if len(found) > MOST_EFFECTS:
        raise SpecificationError(f"random= makes {len(found)} coefficients random, and the limit is {MOST_EFFECTS}.")
    return dict(sorted(found.items()))


def _loading(column: Array, index: Index, rows: Indices) -> Array | None:
    return own if (own := column[rows]).any() else None


class Tastes(GroupEffects):
    """A group's effects, which here are on coefficients. `beta` is their mean, or the mean of their log."""

    def __init__(
        self,
        groups: Groups,
        parameters: Parameters,
        random: dict[int, bool],
        design: Regressors,
        correlated: bool,
        chosen: Indices,
    ) -> None:
        self.groups, self.parameters, self.parts, self._loadings = groups, parameters, [], []
        self.means, self.is_lognormal = np.array(list(random)), np.array(list(random.values()))
        self.names, self._columns = [design.names[k] for k in random], [design.columns[k] for k in random]
        # For each row, the one that was chosen in its case.
        self._chosen = chosen
        parameters.logs += self.means[self.is_lognormal].tolist()
        self.owners, self.notes = [0] * len(self), check_number(groups, len(self))
        # The coefficient that moves a utility by 1, for a usual difference between the alternatives.
        self.sizes = np.array([1 / column.std() for column in self._columns])
        self.sds = parameters.add(
            "sigma_u",
            "positive",
            {"term": self.names},
            unit=np.where(self.is_lognormal, 1.0, self.sizes),
            sd=np.where(self.is_lognormal, _LOG_SPREAD, parameters.blocks["beta"].sd[self.means] / 2),
            may_be_zero=True,
        )
        self.matrix = parameters.add_correlation_matrix("rho_u", self.names) if correlated else CorrelationMatrix()
        self.pairs = dict(self.matrix.pairs)

    @property
    def is_plain(self) -> bool:
        return False

    def for_likelihood(self) -> list[Effect]:
        """Only differences within a case count. Taking them from the chosen row spares that one its shifts."""
        return [
            Effect(
                int(sd), partial(_loading, column - column[self._chosen]), log_mean=int(mean) if is_lognormal else None
            )
            for sd, column, mean, is_lognormal in zip(
                self.sds, self._columns, self.means, self.is_lognormal, strict=True
            )
        ]

    def centres(self, theta: Array) -> Array:
        return np.where(self.is_lognormal, 0.0, theta[self.means])

    def at(self, theta: Array, normals: Array) -> Array:
        """The coefficients at standard normal points, one a column."""
        values = theta[self.means, None] + self.root(theta) @ normals
        values[self.is_lognormal] = np.exp(values[self.is_lognormal])
        return values

    def mean(self, theta: Array, over: int | None = None) -> Array:
        """The coefficients' means or, with `over`, the means of their ratios to that lognormal one."""
        covariance = (root := self.root(theta)) @ root.T
        # Dividing by a lognormal tilts the normal vector, which moves its mean by minus their covariances.
        centres = theta[self.means] - (0.0 if over is None else covariance[over])
        means = np.where(self.is_lognormal, np.exp(self.is_lognormal * (centres + covariance.diagonal() / 2)), centres)
        return means * self.mean_inverse(theta, over)

    def mean_inverse(self, theta: Array, over: int | None) -> float:
        return 1.0 if over is None else float(np.exp(theta[self.sds[over]] ** 2 / 2 - theta[self.means[over]]))
