"""A binary model's classification table."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayes_ldv._analysis.uncertainty import Uncertainty
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._inference.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Classification:
    """Weighted counts by observed outcome (rows) and predicted outcome (columns), with the event last."""

    table: pd.DataFrame
    threshold: float

    def _share(self, k: int) -> float:
        return float(self.table.iloc[k, k] / self.table.iloc[k].sum())

    @property
    def sensitivity(self) -> float:
        """The share of events that are predicted."""
        return self._share(1)

    @property
    def specificity(self) -> float:
        """The share of non-events that are predicted."""
        return self._share(0)

    @property
    def accuracy(self) -> float:
        """The share predicted correctly. Compare it with `baseline`."""
        return float(np.trace(self.table) / self.table.to_numpy().sum())

    @property
    def baseline(self) -> float:
        """The accuracy of always predicting the commoner outcome."""
        return float(self.table.sum(axis=1).max() / self.table.to_numpy().sum())

    def __repr__(self) -> str:
        return (
            f"The event is predicted where its probability is at least {self.threshold:g}\n\n"
            f"{self.table.to_string(float_format='{:,.10g}'.format)}\n\n"
            f"Correct {self.accuracy:.2%} ({self.baseline:.2%} by always predicting the commoner outcome)\n"
            f"Sensitivity {self.sensitivity:.2%}, specificity {self.specificity:.2%}"
        )


def classification(result: Result, threshold: float) -> Classification:
    result.refuse_pooled("classification()")
    family, result = result.family, result.whole
    if not isinstance(family, Binary):
        raise SpecificationError(f"A classification table is for probit, logit and cloglog models, not {family.title}.")
    if not isinstance(threshold, Real) or not 0 < threshold < 1:
        raise SpecificationError(f"threshold={threshold!r} is not valid. Give a probability, such as 0.5.")
    evaluate = family.predictor(family.sample.frame, "probability").evaluate
    thetas = result.theta[None] if result.thetas is None else result.thetas
    with Uncertainty(result, 0.95) as progress:
        predicted = sum(map(evaluate, progress.each(thetas)), np.zeros(1))[:, 0] / len(thetas) >= threshold
    observed = np.array([family.trials - family.successes, family.successes]) * family.sample.frequencies
    labels = family.responses[0].labels or ["failure", "success"]
    counts = observed @ np.column_stack([~predicted, predicted])
    table = pd.DataFrame(counts, pd.Index(labels, name="observed"), pd.Index(labels, name="predicted"))
    return Classification(table, float(threshold))
