"""The result of a chi-square test."""

from dataclasses import dataclass

from scipy.special import chdtrc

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

    @property
    def pvalue(self) -> float:
        if self.statistic <= 0:
            return 1.0
        plain = float(chdtrc(self.df, self.statistic))
        if not self.boundary:
            return plain
        return (plain + (float(chdtrc(self.df - 1, self.statistic)) if self.df > 1 else 0.0)) / 2

    def __repr__(self) -> str:
        mixture = f" (on a boundary: an equal mixture of chi2({self.df - 1}) and chi2({self.df}))" * self.boundary
        pvalue = "< 0.0001" if self.pvalue < 1e-4 else f"= {self.pvalue:.4f}"
        return f"{self.name}\nNull: {self.null}\nchi2({self.df}) = {self.statistic:.4f}, p-value {pvalue}{mixture}"


def is_sandwich(result: Result) -> bool:
    """Whether the user asked for standard errors that do not trust the likelihood."""
    return result.estimate.settings.get("cov") in ("robust", "cluster")


def why_not_likelihood_based(result: Result, test: str) -> str | None:
    """What stops a test that takes the likelihood at its word, if anything."""
    estimate = result.estimate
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
