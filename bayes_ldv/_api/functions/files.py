"""Saved fits, and tables of fits."""

from collections.abc import Mapping, Sequence

from bayes_ldv._api.fit import Fit
from bayes_ldv._api.model import Model
from bayes_ldv._errors import SpecificationError
from bayes_ldv._reporting.atomic import FilePath
from bayes_ldv._reporting.tables.table import Table


def load(path: FilePath) -> Fit[Model]:
    """The fit that `Fit.save` wrote, with its model, data and priors. No code from the file is run.

    A damaged file, or one from a newer release, raises a `DataError`.
    """
    from bayes_ldv._api.saving import load_fit

    specification, result = load_fit(path)
    return Model(specification, result.family, result.prior)._wrap(result.estimate)


def table(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    names: Sequence[str] | None = None,
    parameters: str | Sequence[str] | None = None,
    intervals: bool = False,
    level: float | None = None,
    stars: bool | Sequence[float] = False,
    digits: int = 4,
    odds_ratios: bool = False,
) -> Table:
    """Fits side by side. Print it, or call `to_markdown`, `to_latex`, `to_html`, `to_csv`, `to_frame` or `save`.

    Parameters
    ----------
    fits
        Fits of any families and estimators, or one list of them, or one dict by name.
    names
        The columns' headings. By default, the estimators' names.
    parameters
        The rows to show, in this order: labels, blocks or terms, such as ``['educ', 'rho']``. By default, all.
    intervals, level
        Show intervals, 95% unless `level` says otherwise, in place of standard errors.
    stars
        True marks p < 0.1, 0.05 and 0.01. A list gives other thresholds.
    digits
        The significant digits shown.
    odds_ratios
        Show logits' coefficients as odds ratios, or relative risk ratios, in rows labelled ``exp(...)``.
    """
    given: Sequence[object] = fits
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        if names is not None:
            raise SpecificationError("The fits already have names, as the keys of their dict. Leave out names=.")
        names, given = list(fits[0]), list(fits[0].values())
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        given = fits[0]
    results = [fit._result for fit in given if isinstance(fit, Fit)]
    if not given or len(results) < len(given):
        found = next((f"a {type(fit).__name__}" for fit in given if not isinstance(fit, Fit)), "none")
        raise SpecificationError(f"table() takes fits, such as model.mle() or model.sample(), but got {found}.")
    if level is not None and not intervals:
        raise SpecificationError("level= is the level of the intervals. Pass intervals=True as well.")
    return Table(results, names, intervals, 0.95 if level is None else level, stars, digits, parameters, odds_ratios)
