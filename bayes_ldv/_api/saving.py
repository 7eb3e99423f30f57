"""Put a fit into a file, and build it again from one."""

import inspect
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any, BinaryIO

import pandas as pd

from bayes_ldv._analysis.checks.loo import require_pointwise_likelihood
from bayes_ldv._api.specification import FACTORIES, Specification, factory_arguments
from bayes_ldv._api.untrusted import require_safe_arguments
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._data.frames import plain, require_column
from bayes_ldv._data.given_columns import column_names
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.selection.coding import AmbiguousValueError, as_codes
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.atomic import FilePath, as_path, write_bytes
from bayes_ldv._reporting.saved import estimates
from bayes_ldv._reporting.saved.container import UnreadableError, pack, unpack
from bayes_ldv._reporting.saved.frames import restore_frame, store_frame

_PACKAGES = ("bayes-ldv", "numpy", "scipy", "pandas", "formulaic", "numba", "nutpie", "pymc", "arviz", "h5netcdf")


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}


def _columns_used(result: Result, keep: Sequence[str] | str) -> pd.DataFrame:
    sample = result.family.sample.with_frame(result.family.sample.frame.copy(deep=False))
    extra = [keep] if isinstance(keep, str) else list(column_names(keep, sample.frame, "keep=", sample.kept))
    for name in extra:
        require_column(sample.frame, name, "keep=")
    wanted = {*sample.columns, *extra, result.estimate.settings.get("cluster")} - {None}
    return sample.frame[[name for name in sample.frame.columns if name in wanted]]


def save_fit(
    specification: Specification, result: Result, path: FilePath, keep: Sequence[str] | str, log_likelihood: bool
) -> None:
    target = as_path(path)
    result.refuse_pooled("save()", "Save each imputation's own fit, and pool them again after loading.")
    remedy = "Save the trace with its to_netcdf(), and call posterior() on it again after az.from_netcdf()."
    result.refuse_extended("save()", "the file could not hold the PyMC model", remedy)
    if log_likelihood and result.thetas is None:
        raise SpecificationError("log_likelihood=True is for a posterior, which has draws. Leave it out.")
    if log_likelihood:
        require_pointwise_likelihood(result, "log_likelihood=True")
    try:
        data, columns = store_frame(_columns_used(result, keep))
        estimate, arrays = estimates.store_estimate(result.estimate)
        groups = {"fit_data": columns, "fit_estimate": arrays}
        if result.thetas is not None:
            from bayes_ldv._reporting.saved.arviz_groups import arviz_groups

            groups |= arviz_groups(result, log_likelihood)
        records = {
            "specification": {"family": specification.name, "arguments": specification.arguments},
            "data": data | {"dropped": result.family.sample.dropped, "revision": 2},
            "design": estimates.design_moments(result.family),
            "priors": estimates.store_priors(result.prior),
            "estimate": estimate,
            "versions": versions(),
        }
        packed = pack(records, groups)
        # Whatever would stop the file from loading must come out now, while the fit still exists.
        _rebuild(packed)
    except (DataError, SpecificationError) as error:
        kind = DataError if isinstance(error, DataError) else SpecificationError
        raise kind(f"Cannot save the fit. {error}") from None
    write_bytes(target, packed.getbuffer())


def _as_first_understood(
    factory: str, frame: pd.DataFrame, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The earliest files compared numbers in double precision, and took Mundlak's means of columns, not of terms."""
    frame = frame.assign(**{name: plain(column) for name, column in frame.items() if column.dtype.kind == "f"})
    if mundlak := options.get("mundlak"):
        terms = parse_grouped(options["formula"], responses=2 if factory == "interval" else 1).factors_by_term
        derived = {name for term in terms for f in term if len(term) > 1 or not f.is_column for name in f.columns}
        names = [mundlak] if isinstance(mundlak, str) else mundlak
        options = options | {"mundlak": [f"mean({name})" if name in derived else name for name in names]}
    return frame, options


def _rebuild(stream: BinaryIO) -> tuple[Specification, Result]:
    contents = unpack(stream)
    records = contents.records
    factory, given = records["specification"]["family"], records["specification"]["arguments"]
    defaults = {name: value for name, value in factory_arguments(factory).items() if name != "priors"}
    if unknown := given.keys() - defaults.keys():
        raise UnreadableError(f"It uses {listing(sorted(unknown))}, from a newer bayes_ldv. Upgrade.")
    # An option that was added after the file was written takes its default.
    options = {name: value for name, value in defaults.items() if value is not inspect.Parameter.empty} | given
    frame = restore_frame(records["data"], contents.arrays["fit_data"])
    require_safe_arguments(options, frame)
    if "revision" not in records["data"]:
        frame, options = _as_first_understood(factory, frame, options)
    specification = Specification(FACTORIES[factory], options)
    try:
        family = specification.family(frame)
    except AmbiguousValueError:
        # Only a version that read every pattern as codes can have saved such a fit.
        specification = specification.changed(regimes=as_codes(options.get("regimes")))
        family = specification.family(frame)
    if len(family.sample) != len(frame):
        raise UnreadableError("Its model no longer uses all of the rows that it was fitted on. Fit it again.")
    family.sample.dropped.update(records["data"]["dropped"])
    estimates.require_same_design(records["design"], family)
    estimate = estimates.restore_estimate(
        records["estimate"], contents.arrays["fit_estimate"], family.parameters.labels
    )
    return specification, Result(family, estimates.restore_priors(records["priors"], family.parameters), estimate)


def load_fit(path: FilePath) -> tuple[Specification, Result]:
    file = as_path(path)
    try:
        stream = file.open("rb")
    except OSError as error:
        raise DataError(f"Cannot load {file}: {error.strerror}. Give a file that fit.save() wrote.") from None
    try:
        with stream:
            return _rebuild(stream)
    except SpecificationError as error:
        raise SpecificationError(f"Cannot load {file}. {error}") from None
    except DataError as error:
        raise DataError(f"Cannot load {file}. {error}") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, ArithmeticError) as error:
        raise DataError(
            f"Cannot load {file}. It is damaged, incomplete or was edited ({error}). Copy it again, or refit the model."
        ) from error
