"""The copulas that may join a rule's error to an outcome's: their ranges, rotations, priors and Kendall's tau.

Rotations are those of VineCopula and GJRM, with the rule's error first: 90 reverses that error, 270 the outcome's, and
180 both. At 90 and 270 the dependence is negative, and so is theta.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, polygamma, spence

from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.dependence import Dependence
from bayes_ldv._families.parameters import Parameters, Simpler
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels import copulas
from bayes_ldv._numerics.target.univariate import Univariate

# No simulated score is further from 0.
_WIDEST = 12.0
_MOST_STEPS = 80


def _frank_tau(theta: Array) -> Array:
    """1 - 4 (1 - D(theta)) / theta, where Debye's function D is a dilogarithm."""
    large = np.maximum(theta, 0.1)
    series = theta / 9 - theta**3 / 900 + theta**5 / 52920
    return np.where(theta < 0.1, series, 1 - 4 / large * (1 - spence(np.exp(-large)) / large))


def _joe_tau(theta: Array) -> Array:
    gap = 2 / theta - 1
    with np.errstate(invalid="ignore", divide="ignore"):
        slope = np.where(np.abs(gap) < 1e-5, polygamma(1, 2 + gap / 2), (digamma(2 + gap) - digamma(2)) / gap)
    return np.where(theta == 1, 0.0, 1 - 2 / theta * slope)


class _Family(NamedTuple):
    conditional: type[Kernel]
    independence: float
    # For a theta at or above independence.
    kendall: Callable[[Array], Array]
    # The scale of the default prior, under which Kendall's tau is about as large as under that of rho.
    scale: float
    # Where optimisers stop: Kendall's tau is 0.99.
    strongest: float


_FAMILIES = {
    "frank": _Family(copulas.Frank, 0.0, _frank_tau, 3.0, 400.0),
    "clayton": _Family(copulas.Clayton, 0.0, lambda theta: theta / (theta + 2), 1.0, 200.0),
    "gumbel": _Family(copulas.Gumbel, 1.0, lambda theta: 1 - 1 / theta, 0.5, 100.0),
    "joe": _Family(copulas.Joe, 1.0, _joe_tau, 1.0, 200.0),
}


@dataclass(frozen=True)
class Copula(Dependence):
    name: str
    rotation: int = 0

    @property
    def option(self) -> str:
        return f"{self.name}{self.rotation or ''}"

    @property
    def title(self) -> str:
        return f"a {self.name.title()} copula" + f" rotated by {self.rotation} degrees" * bool(self.rotation)

    @property
    def _family(self) -> _Family:
        return _FAMILIES[self.name]

    @property
    def _signs(self) -> tuple[int, int]:
        """What the rotation does to the rule's score, and to the outcome's."""
        return (-1 if self.rotation in (90, 180) else 1), (-1 if self.rotation in (180, 270) else 1)

    @property
    def side(self) -> int:
        return 0 if self.name == "frank" else self._signs[0] * self._signs[1]

    @property
    def independence(self) -> float:
        return self.side * self._family.independence + 0.0

    def kendall(self, values: Any) -> Any:
        return np.sign(values) * self._family.kendall(np.abs(values)) + 0.0

    def as_correlation(self, values: Any) -> Any:
        return np.sin(np.pi / 2 * self.kendall(values))

    def from_correlation(self, correlations: Any) -> Any:
        thetas, sign = self._family.independence + np.r_[0, np.geomspace(1e-3, 1e4, 800)], self.side
        sign = sign or np.sign(correlations)
        return sign * np.interp(sign * np.arcsin(correlations), np.pi / 2 * self._family.kendall(thetas), thetas) + 0.0

    def declare(self, parameters: Parameters, name: str, pair: tuple[int, int]) -> int:
        scale, strongest = self._family.scale, self._family.strongest
        prior, simpler = Univariate("StudentT", {"nu": 3, "mu": 0, "sigma": scale}), None
        if self.side:
            prior = Univariate("HalfStudentT", {"nu": 3, "sigma": scale}, self.independence, self.side)
            opposite = Copula(self.name, (self.rotation + 90) % 360).option
            meaning = (
                f"the errors are independent. This copula allows only {'positive' if self.side > 0 else 'negative'} "
                f"dependence, and the data show none. For the other sign, try copula={opposite!r} or 'frank'"
            )
            simpler = Simpler(self.independence, meaning)
        position = parameters.add_bounded(name, prior, scale, reach=strongest, simpler=simpler)
        parameters.join(position, pair, self)
        return position

    @cache  # noqa: B019 (there are thirteen copulas)
    def kernel(self, sign: int) -> Kernel:
        """The likelihood of the outcome's score, and that `sign` times the rule's is below a limit."""
        rule, outcome = self._signs
        return copulas.CopulaPair(
            family=self._family.conditional(), rule_sign=sign * rule, outcome_sign=outcome, theta_sign=rule * outcome
        )

    def outcome_scores(self, theta: float, rule_scores: Array, exponentials: Array) -> Array:
        """The scores whose conditional cdf is exp(-exponentials), by Newton's method within a shrinking bracket."""
        (rule, outcome), conditional = self._signs, self._family.conditional()
        target, scores = np.log(exponentials), np.zeros(len(rule_scores))
        low, high, rows = scores - _WIDEST, scores + _WIDEST, np.arange(len(scores))
        for _ in range(_MOST_STEPS):
            at = scores[rows]
            # The families are symmetric in their two scores, so the outcome's may come first.
            value, slope = conditional(np.array([at, rule * rule_scores[rows]]), [rule * outcome * theta])[:2]
            gap = value - target[rows]
            low, high = np.where(gap > 0, at, low), np.where(gap > 0, high, at)
            with np.errstate(all="ignore"):
                step = -gap / slope
            moving = ~(np.abs(step) < 1e-7)
            is_safe = ~moving | ((at + step > low) & (at + step < high) & (np.abs(step) < 0.7 * (high - low)))
            scores[rows] = np.where(is_safe, at + step, (low + high) / 2)
            if not moving.any():
                break
            rows, low, high = rows[moving], low[moving], high[moving]
        return outcome * scores


COPULAS = {
    copula.option: copula
    for name in _FAMILIES
    for copula in (Copula(name, rotation) for rotation in ((0,) if name == "frank" else (0, 90, 180, 270)))
}


def read_copula(option: Any) -> Copula | None:
    """None for the normal copula, which is the usual model."""
    if option is None or (isinstance(option, str) and option == "normal"):
        return None
    if not isinstance(option, str) or option not in COPULAS:
        hint = suggestion(option, ["normal", *COPULAS])
        if str(option).startswith("frank"):
            hint = "Use 'frank', which has no rotations: its theta takes either sign."
        raise SpecificationError(f"copula={option!r} is not an option. {hint}")
    return COPULAS[option]
