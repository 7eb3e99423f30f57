"""What the command line prints, and the files that --out holds."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayes_ldv._api.fit import Fit
from bayes_ldv._api.functions.files import table
from bayes_ldv._api.saving import versions
from bayes_ldv._cli.request import ESTIMATORS
from bayes_ldv._errors import LdvWarning, listing, warn
from bayes_ldv._inference.result import METHOD_NAMES
from bayes_ldv._reporting.atomic import write_bytes, write_text
from bayes_ldv._reporting.layout import Facts
from bayes_ldv._reporting.robustness.table import Robustness
from bayes_ldv._reporting.saved.values import encode
from bayes_ldv._reporting.summary import data_facts, estimator_facts, fit_summary
from bayes_ldv._reporting.tables.formats import one_line

_TABLES = [f"table.{suffix}" for suffix in ("txt", "md", "tex", "html", "csv")]


def _verdict(fit: Fit) -> str:
    if fit.method in ("two_step", "min_chi2") and fit.converged:
        return "computed"
    return estimator_facts(fit._result).get("Convergence", "NOT CONVERGED")


def _main(fits: Sequence[Fit]) -> Fit:
    """The fit whose correlations and report are given: the posterior if there is one, then ML."""
    return max(reversed(fits), key=lambda fit: (fit.converged, fit.method == "posterior", fit.method == "mle"))


def results_text(
    fits: Sequence[Fit], title: str = "", names: Sequence[str] | None = None, *, odds_ratios: bool = False
) -> str:
    headings, main = names or [METHOD_NAMES[fit.method] for fit in fits], _main(fits)
    family, parts = main._result.family, [title]
    if len(fits) == 1:
        # The warnings have been shown already.
        shown = str(fit_summary(main._result, odds_ratios=odds_ratios)).split("\n\n")
        parts += [part for part in shown if not part.startswith("Warning: ")]
    else:
        if all(fit.model is main.model for fit in fits):
            settings = {
                name: words
                for fit in fits
                for name, words in estimator_facts(fit._result).items()
                if name in ("Priors", "Sampler")
            }
            parts += [family.title, Facts(data_facts(family) | settings).text()]
        parts.append(table(fits, names=headings, odds_ratios=odds_ratios).to_text())
    if family.dependence:
        parts += [f"Correlations of the errors ({headings[list(fits).index(main)]})", str(main.correlations())]
    if len(fits) > 1:
        parts.append(Facts(dict(zip(headings, map(_verdict, fits), strict=True))).text())
    if failed := [name for name, fit in zip(headings, fits, strict=True) if not fit.converged]:
        parts.append(f"NOT CONVERGED: {', '.join(failed)}. Do not report those numbers. The warnings say what to try.")
    elif len(fits) > 1:
        parts.append(
            "Every fit passed its convergence checks." + " Read the warnings too." * any(f.warnings for f in fits)
        )
    text = "\n\n".join(filter(None, parts)).replace("print the model to see them", "the report lists them")
    return "\n".join(map(one_line, text.split("\n")))


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _record(fit: Fit) -> dict[str, Any]:
    specification, rows = fit._specification, fit.coefficients().assign(status=fit.status).to_dict("index")
    return {
        "family": specification.name,
        "arguments": specification.arguments,
        "method": fit.method,
        "settings": fit._estimate.settings,
        "priors": fit.model.priors.to_dict() if fit.method in ("map", "posterior") else None,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "nobs": fit.nobs,
        "dropped": fit._result.family.sample.dropped,
        "loglik": _finite(fit.loglik),
        "statistics": {name: _finite(value) for name, value in fit.statistics.items()},
        "level": 0.95,
        "parameters": {label: {name: _finite(value) for name, value in row.items()} for label, row in rows.items()},
    }


def write_robustness(folder: Path, robustness: Robustness) -> str:
    """Returns the files' names, to follow those of `write_folder`."""
    write_text(folder / "robustness.txt", f"{robustness}\n")
    write_text(folder / "robustness.csv", robustness.table.to_csv(lineterminator="\n"))
    write_bytes(folder / "robustness.png", robustness.plot()._repr_png_())  # type: ignore[attr-defined]
    return ", robustness.txt, robustness.csv, robustness.png"


def write_folder(
    folder: Path,
    fits: Sequence[Fit],
    names: Sequence[str] | None = None,
    *,
    progress: bool,
    save: bool = False,
    odds_ratios: bool = False,
    robustness: Robustness | None = None,
) -> str:
    """Write the files, the hardest to make again first, and say which they are."""
    from bayes_ldv._reporting.report import write_report

    saved = {f"{fit.method}.nc": fit for fit in fits if save}
    for name, fit in saved.items():
        fit.save(folder / name)
    side_by_side = table(fits, names=names, odds_ratios=odds_ratios)
    for name in _TABLES:
        side_by_side.save(folder / name)
    records = dict(zip(names or [fit.method for fit in fits], map(_record, fits), strict=True))
    document = encode({"format": 1, "versions": versions(), "fits": records})
    write_text(folder / "results.json", json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
    write_report(_main(fits)._result, folder / "report.html", 0.95, progress=progress, robustness=robustness)
    others = [f"{method}.nc" for method in ESTIMATORS if save and f"{method}.nc" not in saved]
    if stale := [name for name in others if (folder / name).exists()]:
        warn(f"{folder} still holds {listing(stale)} from an earlier run, which may be of another model.", LdvWarning)
    return f"Wrote to {folder}: {', '.join(['report.html', *_TABLES, 'results.json', *saved])}"
