"""R-hat, effective sample sizes and divergences, and what to tell the user about them."""

from dataclasses import dataclass

import numpy as np

from bayes_ldv._errors import ConvergenceWarning
from bayes_ldv._families.estimate import Note
from bayes_ldv._numerics.compiler import Array

# The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
MAX_R_HAT = 1.01
MIN_ESS = 400
# Chains that come this close would pass if they were a few times longer.
_NEAR_R_HAT, _NEAR_ESS = 1.03, 150


def diagnose(draws: Array) -> dict[str, Array]:
    """By parameter, from draws by chain, draw and parameter."""
    from arviz_stats.base import array_stats

    chains = np.moveaxis(draws, 2, 0)
    # One chain is compared with itself, half against half.
    compared = chains if chains.shape[1] > 1 else chains[:, 0, : chains.shape[2] // 2 * 2].reshape(len(chains), 2, -1)
    with np.errstate(all="ignore"):
        return {
            "r_hat": array_stats.rhat(compared),
            "ess_bulk": array_stats.ess(chains, method="bulk"),
            "ess_tail": array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
        }


@dataclass(frozen=True)
class Checks:
    labels: list[str]
    diagnostics: dict[str, Array]
    sample_stats: dict[str, np.ndarray]

    @property
    def divergences(self) -> int:
        return int(self.sample_stats["diverging"].sum())

    @property
    def _r_hat(self) -> Array:
        return np.nan_to_num(self.diagnostics["r_hat"], nan=np.inf, posinf=np.inf)

    @property
    def ess(self) -> Array:
        return np.nan_to_num(np.minimum(self.diagnostics["ess_bulk"], self.diagnostics["ess_tail"]))

    @property
    def mixes_badly(self) -> bool:
        return bool(self._r_hat.max() > MAX_R_HAT or self.ess.min() < MIN_ESS)

    @property
    def just_misses(self) -> bool:
        is_near = self._r_hat.max() <= _NEAR_R_HAT and self.ess.min() >= _NEAR_ESS
        return bool(self.mixes_badly and is_near and not self.divergences)

    def failures(self) -> list[str]:
        failures = []
        if self.divergences:
            failures.append(
                f"{self.divergences} of {self.sample_stats['diverging'].size} draws diverged, so part of the posterior "
                "may be missed: pass a target_accept above the one in the summary, or firmer priors=."
            )
        if self._r_hat.max() > MAX_R_HAT:
            failures.append(
                f"R-hat is {self._r_hat.max():.4f} for {self.labels[self._r_hat.argmax()]}, above {MAX_R_HAT}, so the "
                "chains disagree: raise draws= and tune=."
            )
        if self.ess.min() < MIN_ESS:
            failures.append(
                f"The effective sample size is {self.ess.min():.0f} for {self.labels[self.ess.argmin()]}, below "
                f"{MIN_ESS}, so intervals are imprecise: raise draws=."
            )
        return failures

    def notes(self) -> list[Note]:
        failures = self.failures()
        return (
            [Note(ConvergenceWarning, " ".join(["The sampler did not pass its checks.", *failures]))]
            if failures
            else []
        )

    def verdict(self) -> str:
        figures = (
            f"largest R-hat {self._r_hat.max():.3f}, smallest ESS {self.ess.min():,.0f}, {self.divergences or 'no'} "
            "divergences"
        )
        return f"{'NOT CONVERGED' if self.failures() else 'converged'}: {figures}"
