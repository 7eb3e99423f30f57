"""An estimate, its priors and a fingerprint of its design, stored by label."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_ldv import _errors
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ErrorCheck, Estimate, Mode, Note
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.priors.joint import DEFAULT, FLAT, LKJ_ETA, Prior
from bayes_ldv._reporting.saved.container import Group, UnreadableError, Variable

_WARNINGS = {kind.__name__: kind for kind in _errors.LdvWarning.__subclasses__()}
_PLAIN_FIELDS = ("method", "loglik", "converged", "covariance", "facts", "nodes", "settings")


def store_estimate(estimate: Estimate) -> tuple[dict[str, Any], Group]:
    record = {name: getattr(estimate, name) for name in (*_PLAIN_FIELDS, "labels", "status")} | {
        "notes": [{"category": note.category.__name__, "text": note.text} for note in estimate.notes],
        "other_modes": [
            {"values": dict(zip(estimate.labels, mode.theta, strict=False)), "height": mode.value, "mass": mode.mass}
            for mode in estimate.other_modes
        ],
        "diagnostics": estimate.diagnostics,
        "flat": None if estimate.flat is None else estimate.flat.tolist(),
        "sample_stats": {name: values.dtype.name for name, values in estimate.sample_stats.items()},
    }
    group = {"estimate": Variable(("parameter",), estimate.values)}
    if estimate.root.size:
        group["covariance_root"] = Variable(("parameter", "direction"), estimate.root)
    if estimate.error_check:
        record["error_check"] = estimate.error_check._asdict()
    if np.isfinite(estimate.df):
        record["df"] = estimate.df
    if estimate.loadings is not None and estimate.design_effects is not None and estimate.root.size:
        group["design_loadings"] = Variable(("direction", "deviation"), estimate.loadings)
        group["design_effects"] = Variable(("parameter",), estimate.design_effects)
    if estimate.draws is not None:
        group["draws"] = Variable(("chain", "draw", "parameter"), estimate.draws)
    for name, values in estimate.sample_stats.items():
        group[f"stat_{name}"] = Variable(("chain", "draw"), values.astype(np.int8) if values.dtype == bool else values)
    return record, group


def restore_estimate(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], own: Sequence[str]) -> Estimate:
    """The estimate, with the model's `own` labels first and in their present order."""
    place = {label: k for k, label in enumerate(record["labels"])}
    if lacking := [label for label in own if label not in place]:
        raise UnreadableError(f"Its model now has the parameter {listing(lacking)}, which was not saved. Fit it again.")
    labels = list(dict.fromkeys([*own, *place]))
    order = [place[label] for label in labels]
    flat = None if record["flat"] is None else np.array(record["flat"], dtype=float)
    return Estimate(
        **{name: record[name] for name in _PLAIN_FIELDS},
        labels=labels,
        error_check=ErrorCheck(**record["error_check"]) if "error_check" in record else None,
        values=arrays["estimate"][order],
        root=arrays.get("covariance_root", np.zeros((len(order), 0)))[order],
        status=[record["status"][k] for k in order],
        notes=[Note(_WARNINGS.get(note["category"], _errors.LdvWarning), note["text"]) for note in record["notes"]],
        other_modes=[
            Mode(np.array([mode["values"][label] for label in own]), mode["height"], mode["mass"])
            for mode in record["other_modes"]
        ],
        flat=None if flat is None else flat[order[: len(flat)]],
        draws=arrays["draws"].take(order, axis=2) if "draws" in arrays else None,
        sample_stats={name: arrays[f"stat_{name}"].astype(dtype) for name, dtype in record["sample_stats"].items()},
        diagnostics={name: np.array(values, dtype=float)[order] for name, values in record["diagnostics"].items()},
        df=record.get("df", np.inf),
        loadings=arrays.get("design_loadings"),
        design_effects=arrays["design_effects"][order] if "design_effects" in arrays else None,
    )


def store_priors(prior: Prior) -> dict[str, Any]:
    given = {name: own if isinstance(own, str) else own.text for name, own in prior.given.items()}
    if wordless := [name for name, text in given.items() if text is None]:
        raise SpecificationError(
            f"The prior for {listing(wordless)} cannot be written as text, and a saved fit holds no code. Use one of "
            "the distributions in docs/saved-fits.md, or keep the draws alone with posterior.idata.to_netcdf(path)."
        )
    labels, descriptions = prior.parameters.labels, prior.describe()
    defaults = {
        label: {
            "range": str(prior.parameters.kinds[k]),
            "mean": prior.mean[k],
            "sd": prior.sd[k],
            "of": {labels[j]: prior.centring[k, j] for j in np.flatnonzero(prior.centring[k])},
            "text": descriptions[label],
        }
        for k, label in enumerate(labels)
        if prior.source[k] == DEFAULT
    }
    return {"given": given or (FLAT if prior.is_flat else None), "defaults": defaults, "lkj_eta": LKJ_ETA}


def restore_priors(record: Mapping[str, Any], parameters: Parameters) -> Prior:
    prior = Prior(parameters, record["given"])
    # The defaults that the fit had, even if this release would choose others.
    for k, label in enumerate(parameters.labels):
        if prior.source[k] == DEFAULT:
            prior.mean[k], prior.sd[k] = (record["defaults"][label][name] for name in ("mean", "sd"))
    return prior


def design_moments(family: Family) -> dict[str, list[float]]:
    """The mean and root mean square of each response and regressor, over the rows where it is finite."""
    columns = {f"response[{response.name}]": response.values for response in family.responses}
    for block, terms in family.terms.items():
        columns |= {f"{block}[{name}]": x[terms.rows] for name, x in terms.values.items()}
    finite = {label: values[np.isfinite(values)] for label, values in columns.items()}
    return {label: [x.mean(), np.sqrt(np.mean(x**2))] for label, x in finite.items() if len(x)}


def require_same_design(saved: Mapping[str, Sequence[float]], family: Family) -> None:
    """Estimates applied to regressors that were built in another way would give wrong predictions."""
    now = design_moments(family)
    for label, (mean, size) in saved.items():
        if not np.allclose(now.get(label, np.nan), [mean, size], rtol=0, atol=1e-9 * size):
            raise UnreadableError(
                f"The values behind {label} come out differently when they are rebuilt from the rows used. "
                "Compute that term as a column of the data, and fit the model again."
            )
