"""The series two-step estimator (Newey, 2009; for several rules, Das, Newey and Vella, 2003).

Given selection, the mean of the outcome's error is some smooth function of the rules' indices. A polynomial in their
Mills ratios stands for it. Its constant cannot be told from the outcome's intercept, and nothing is learnt of sigma or
rho. The errors' spread may vary in any way.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from bayes_ldv._errors import DataError, IdentificationWarning, SpecificationError, listing
from bayes_ldv._families.estimate import ESTIMATED, UNIDENTIFIED, Estimate, Note
from bayes_ldv._families.mills import MillsRegression, compress, require_first_step
from bayes_ldv._families.selection.layout import Layout, Regime
from bayes_ldv._families.selection.two_step import RegimeRatios, joined_steps
from bayes_ldv._numerics.compiler import Array

_COVARIANCE = "robust (HC3), with Newey's correction for the first step"
_NEGLIGIBLE = 1e-7


def series_labels(regime: Regime, labels: list[str]) -> list[str]:
    """Those of a fit's labels that are the coefficients of this regime's series."""
    return [label for label in labels if label.startswith(f"{regime.block('series')}[")]


class _RegimeSeries:
    def __init__(self, layout: Layout, number: int, first: Estimate, order: int) -> None:
        regime, self._ratios = layout.regimes[number], RegimeRatios(layout, number)
        if layout.regime_of_pattern.count(number) > 1:
            raise SpecificationError(
                f"order={order} needs one pattern of the rules in each regime, and {regime.label!r} has several. Each "
                "would get its own unknown constant. Give each pattern a regime, or leave order= out."
            )
        equation, m = regime.equation, len(self._ratios.rules)
        # The combination of the regressors that is constant, if there is one. Otherwise the series brings its own.
        combination, rest = equation.regress(np.ones(len(equation.rows)))
        has_constant = np.abs(rest).max() < _NEGLIGIBLE
        sizes = np.abs(combination) * np.linalg.norm(equation.root, axis=0)
        self.constant = np.where(has_constant & (sizes > _NEGLIGIBLE), combination, 0.0)
        terms = [
            np.bincount(np.array(factors, dtype=int), minlength=m)
            for degree in range(int(has_constant), order + 1)
            for factors in combinations_with_replacement(range(m), degree)
        ]
        self._powers, self.skipped = np.array(terms), int(not has_constant)
        self.labels = [f"{regime.block('series')}[{'|'.join(map(str, powers))}]" for powers in terms]
        try:
            self.regression = MillsRegression(
                equation,
                equation.rows,
                regime.response.values,
                layout.sample.frequencies,
                first,
                self._terms,
                self.labels,
            )
        except DataError as error:
            raise DataError(f"{error} A series needs the ratio to take many values: try a lower order=.") from None

    def _terms(self, first_values: Array) -> Array:
        return np.prod(self._ratios(first_values) ** self._powers[:, :, None], axis=1)


def series_estimate(layout: Layout, first: Estimate, order: int) -> Estimate:
    require_first_step(first)
    steps = [_RegimeSeries(layout, number, first, order) for number in range(len(layout.regimes))]
    size, labels = len(layout.parameters), [*layout.parameters.labels, *(own for step in steps for own in step.labels)]
    values, status = np.zeros(len(labels)), np.full(len(labels), ESTIMATED, dtype=object)
    values[layout.rule_positions], status[layout.rule_positions] = first.values, first.status
    flat, positions = np.zeros((len(labels), len(steps))), list[int]()
    for number, step in enumerate(steps):
        beta, sigma, own = layout.beta[number], layout.sigma[number], [*map(labels.index, step.labels)]
        positions += [*beta, *own]
        values[[*beta, *own]], values[sigma] = step.regression.coefficients, np.sqrt(step.regression.residual_variance)
        status[[*beta[step.constant != 0], sigma, *layout.rho[number]]] = UNIDENTIFIED
        flat[beta, number] = values[sigma] * step.constant
    regressions = [step.regression for step in steps]
    estimate = Estimate("two_step", labels, values, np.empty(0), status.tolist(), covariance=_COVARIANCE)
    estimate = joined_steps(
        estimate, layout, first, regressions, [compress(own.robust_loadings()) for own in regressions], positions
    )
    lacking = [label for k, label in enumerate(labels[:size]) if status[k] == UNIDENTIFIED]
    ratios = "ratio" if len(layout.rules) == 1 else "ratios"
    facts = {
        "Correction": f"a polynomial of order {order} in the Mills {ratios}, whose powers label the series",
        "Not identified": f"{listing(lacking)}, since no distribution is assumed for the outcome's error",
    }
    # The constant of a series says nothing of selection, so it is not reported.
    kept = np.array([label not in {own for step in steps for own in step.labels[: step.skipped]} for label in labels])
    return replace(
        estimate,
        labels=np.array(labels)[kept].tolist(),
        values=values[kept],
        status=status[kept].tolist(),
        root=estimate.root[kept],
        influence=None if estimate.influence is None else estimate.influence[kept],
        flat=np.hstack([flat, *([] if estimate.flat is None else [estimate.flat])])[kept],
        notes=[*first.notes, *_exclusion_notes(layout)],
        facts=facts,
        settings={"order": order},
    )


def _exclusion_notes(layout: Layout) -> list[Note]:
    text = (
        "A series estimator needs a variable that enters the selection equation and not the outcome's. Without one, "
        "only the choice of order= identifies the slopes. Add such a variable, or do not report this fit."
    )
    return [Note(IdentificationWarning, text)] * bool(layout.unexcluded)
