"""The result of a chi-square test, or of the F test that stands for it on finitely many degrees of freedom."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayes_ldv._errors import SpecificationError
from bayes_ldv._inference.result import METHOD_NAMES, Result


@dataclass(frozen=True, repr=False)
class TestResult:
    """A test of `null`. A small `pvalue` is evidence against it; a large one does not show that it is true."""

    __test__ = False

    name: str
    null: str
    statistic: float
    df: int
    # Whether the null puts one parameter on the edge of its range.
    boundary: bool = False
    # For a survey or a pooled fit. `statistic` is then an F on `df` and these degrees of freedom.
    denominator_df: float | None = None

    @property
    def distribution(self) -> str:
        """Such as ``'chi2(2)'`` or ``'F(2, 15)'``."""
        return f"chi2({self.df})" if self.denominator_df is None else f"F({self.df}, {round(self.denominator_df, 1):g})"

    @property
    def pvalue(self) -> float:
        if self.statistic <= 0:
            return 1.0
        if self.denominator_df is not None:
            return float(fdtrc(self.df, self.denominator_df, self.statistic))
        plain = float(chdtrc(self.df, self.statistic))
        if not self.boundary:
            return plain
        return (plain + (float(chdtrc(self.df - 1, self.statistic)) if self.df > 1 else 0.0)) / 2

    def __repr__(self) -> str:
        mixture = f" (on a boundary: an equal mixture of chi2({self.df - 1}) and chi2({self.df}))" * self.boundary
        pvalue = "< 0.0001" if self.pvalue < 1e-4 else f"= {self.pvalue:.4f}"
        return f"{self.name}\nNull: {self.null}\n{self.distribution} = {self.statistic:.4f}, p-value {pvalue}{mixture}"


def joint_test(name: str, null: str, chi_square: float, restrictions: int, df: float = np.inf) -> TestResult:
    """A Wald or score statistic, whose covariance has `df` degrees of freedom, as in `CovarianceChoice.df`.

    With finitely many it is the adjusted F test (Korn and Graubard, 1990), which for one restriction is the t test.
    """
    if np.isinf(df):
        return TestResult(name, null, chi_square, restrictions)
    if restrictions > df:
        raise SpecificationError(
            f"The design has {df:g} degree(s) of freedom, too few to test {restrictions} restrictions. Test fewer."
        )
    left = df - restrictions + 1
    return TestResult(name, null, chi_square * left / (df * restrictions), restrictions, denominator_df=left)


def is_sandwich(result: Result) -> bool:
    """Whether the user asked for standard errors that do not trust the likelihood."""
    return result.estimate.settings.get("cov") in ("robust", "cluster") or not result.has_likelihood


def why_not_likelihood_based(result: Result, test: str) -> str | None:
    """What stops a test that takes the likelihood at its word, if anything."""
    estimate = result.estimate
    if not result.has_likelihood:
        fit = "a pooled fit has one for each data set" if result.parts else "survey= gives only a pseudo-likelihood"
        other = "wald() on the larger model" if estimate.draws is None else "probability() or derived()"
        return f"{test} needs a likelihood, and {fit}. Use {other}."
    if estimate.method != "mle":
        other = "ldv.compare() or probability()" if estimate.method == "posterior" else "wald()"
        return (
            f"{test} needs maximum likelihood, and this fit is {METHOD_NAMES[estimate.method]}. Use mle(), or {other}."
        )
    if not estimate.converged:
        return f"{test} needs a maximum, and this fit has not converged. See fit.warnings."
    if is_sandwich(result):
        return (
            f"{test} assumes a correct likelihood and independent units, which cov={estimate.settings['cov']!r} says "
            "that you doubt. Use wald() on the larger model, or fit again without cov=."
        )
    return None


def require_likelihood_based(result: Result, test: str) -> None:
    if reason := why_not_likelihood_based(result, test):
        raise SpecificationError(reason)
