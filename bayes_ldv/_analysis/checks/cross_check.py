"""Maximum likelihood, the posterior mode and the posterior, side by side."""

import numpy as np
import pandas as pd

from bayes_ldv._families.estimate import BOUNDARY, SEPARATED, UNIDENTIFIED
from bayes_ldv._inference.optimise import maximum_likelihood, posterior_mode
from bayes_ldv._inference.result import Result

# A gap in posterior sd, or a skewness, that deserves notice; and a standard error that the prior has cut notably.
NOTABLE, _NARROWED = 0.5, 0.8
AGREE, PRIOR, SKEWED, EDGE, NO_ML, FAILED = (
    "agree",
    "prior matters",
    "skewed",
    "ML on boundary",
    "prior decides",
    "not converged",
)


def cross_check(result: Result) -> pd.DataFrame:
    """From ML to the mode only the prior acts, and from the mode to the mean only the posterior's shape."""
    result.refuse_pooled("cross_check()")
    result.refuse_extended("cross_check()", "ML and MAP would be those of another model", "Use pm.find_MAP().")
    family, posterior, thetas = result.family, result.estimate, result.thetas
    assert thetas is not None
    ml, mode = maximum_likelihood(family), posterior_mode(family, result.prior)
    at_ml, at_mode = (fit.reported if fit.converged else np.nan * fit.values for fit in (ml, mode))
    sd = posterior.se
    prior_gap, shape_gap = (at_mode - at_ml) / sd, (posterior.values - at_mode) / sd
    skewness = (((thetas - posterior.values) / sd) ** 3).mean(axis=0)
    findings = {
        FAILED: np.full(len(sd), not (ml.converged and mode.converged and posterior.converged)),
        NO_ML: ml.has(SEPARATED, UNIDENTIFIED),
        EDGE: ml.has(BOUNDARY),
        PRIOR: (np.abs(prior_gap) > NOTABLE) | (mode.se < _NARROWED * ml.se),
        SKEWED: (np.abs(shape_gap) > NOTABLE) | (np.abs(skewness) > NOTABLE),
    }
    verdicts = [", ".join(word for word, found in findings.items() if found[k]) or AGREE for k in range(len(sd))]
    columns = {
        "ml": at_ml,
        "ml_se": ml.se,
        "map": at_mode,
        "mean": posterior.values,
        "sd": sd,
        "prior_gap": prior_gap,
        "shape_gap": shape_gap,
        "skewness": skewness,
        "verdict": verdicts,
    }
    table = pd.DataFrame(columns, index=posterior.labels)
    return table.drop(table.index[family.parameters.hidden])
