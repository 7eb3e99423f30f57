"""The work of `fit` and `report`. Each returns whether every fit converged."""

import inspect
import os
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ldv import datasets
from bayes_ldv._analysis.odds_ratios import ratio_meaning
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.functions.files import load
from bayes_ldv._api.model import Model
from bayes_ldv._api.public import FACTORIES
from bayes_ldv._api.specification import factory_arguments
from bayes_ldv._api.untrusted import require_safe_arguments
from bayes_ldv._cli.output import results_text, write_folder, write_robustness
from bayes_ldv._cli.request import Request, require_known_keys
from bayes_ldv._data.reading.files import read
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, listing, suggestion, warn
from bayes_ldv._families.selection.coding import AmbiguousValueError, as_codes
from bayes_ldv._reporting.atomic import as_path
from bayes_ldv._reporting.robustness.table import Robustness

# The flags whose names are not those of their arguments.
_FLAGS = {"regimes": "regime", "nests": "nest", "scaled": "unscaled", "priors": "prior"}
_FILE_SUFFIXES = (".html", ".htm", ".pdf", ".docx", ".xlsx", ".csv", ".txt", ".md", ".tex", ".json", ".nc")


def _frame(table: dict[str, Any]) -> pd.DataFrame:
    options = dict(table)
    if (source := options.pop("source", None)) is not None:
        is_file = os.path.isfile(source) or any(sign in source for sign in "./\\")
        if not is_file and source not in datasets.names():
            raise DataError(f"{source!r} is not a file or a bundled data set. {suggestion(source, datasets.names())}")
        options["file" if is_file else "dataset"] = source
    if "file" in options:
        return read(options.pop("file"), **options)
    name = options.pop("dataset")
    if options:
        raise SpecificationError(f"{listing(options)} is for reading a file, but {name!r} is bundled. Leave it out.")
    return datasets.load(name)


def _model_arguments(request: Request, arguments: Namespace) -> tuple[str, dict[str, Any]]:
    given = dict(request.model)
    if (family := given.pop("family", None)) is None:
        require_known_keys(
            given, {"family", *(key for name in FACTORIES for key in factory_arguments(name))}, "[model]"
        )
        raise SpecificationError('[model] needs a family, such as family = "probit".')
    defaults = factory_arguments(family)
    for key in given.keys() - defaults.keys():
        if takers := [name for name in FACTORIES if key in factory_arguments(name)]:
            name = f"--{_FLAGS.get(key, key)}" if getattr(arguments, f"model.{key}") is not None else f"the key {key!r}"
            raise SpecificationError(f"{family} does not take {name}. It works with {', '.join(takers)}.")
    require_known_keys(given, defaults, "[model]")
    for key, default in defaults.items():
        if default is inspect.Parameter.empty and key not in given:
            name = f"the key {key!r} under [model]" if request.from_file else f"--{_FLAGS.get(key, key)}"
            raise SpecificationError(f"{family} needs {name}. See 'bayes-ldv fit --help'.")
    return family, _with_no_limits(given)


def _with_no_limits(given: Any) -> Any:
    """TOML has no None, so a limit, of the model or of one of its equations, is the text none."""
    if not isinstance(given, dict):
        return [_with_no_limits(each) for each in given] if isinstance(given, list) else given
    return {
        key: None if key in ("lower", "upper") and value in ("none", "None") else _with_no_limits(value)
        for key, value in given.items()
    }


def _model(family: str, frame: pd.DataFrame, given: dict[str, Any], request: Request) -> Model:
    try:
        return FACTORIES[family](data=frame, **given)
    except AmbiguousValueError as error:
        if not request.from_file or not given.get("regimes"):
            raise
        # Format 1 defines 0 and 1 in a pattern as a rule's earlier and later value, and such files must keep opening.
        warn(f"{error} In a specification, 1 is a rule's later value and 0 its earlier one.", DataWarning)
        return FACTORIES[family](data=frame, **given | {"regimes": as_codes(given["regimes"])})


def _estimate(model: Model, method: str, request: Request, progress: bool) -> Fit:
    if not isinstance(check := request.fit.get("check", True), bool):
        raise SpecificationError(f"check = {check!r} is not valid. Give true or false.")
    if method == "map":
        return model.map(check=check)
    if method == "mle":
        options: dict[str, Any] = {"cov": "cluster"} if "cluster" in request.mle else {}
        return model.mle(check=check, **options | request.mle)
    if method == "posterior":
        return model.sample(seed=request.fit.get("seed"), progress=progress, check=check, **request.posterior)
    return model.two_step(**request.two_step) if method == "two_step" else getattr(model, method)()


def _robustness(source: Any, request: Request, progress: bool) -> Robustness | None:
    """Of the model, with the standard errors of [mle], or of its posterior."""
    if (of := request.fit.get("robustness", False)) is False:
        return None
    if "fix" in request.mle:
        raise SpecificationError("robustness estimates every parameter, so it does not work with fix. Leave one out.")
    options: dict[str, Any] = {key: request.mle[key] for key in ("cov", "cluster") if key in request.mle}
    options = ({"cov": "cluster"} if "cluster" in options else {}) | options
    return source.robustness(None if of is True else of, progress=progress, **options)


def _folder(name: str) -> Path:
    """Made and checked before any fitting, which may take long."""
    folder = as_path(name)
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in _FILE_SUFFIXES):
        raise SpecificationError(f"--out takes a folder, but {folder} names a file. Choose a name such as results.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise SpecificationError(f"The folder {folder} cannot be written to. Give --out another.")
    return folder


def fit(request: Request, arguments: Namespace) -> bool:
    family, given = _model_arguments(request, arguments)
    frame = _frame(request.data)
    # A formula that the user typed is their own code, until it goes into a file.
    if request.from_file or arguments.out is not None:
        require_safe_arguments(given, frame)
    model = _model(family, frame, given, request)
    if odds_ratios := arguments.odds_ratios:
        # Refused now, and not after the wait.
        ratio_meaning(model._family)
    folder = None if arguments.out is None else _folder(arguments.out)
    by_ml = "mle" in request.estimators or "posterior" not in request.estimators
    robustness = _robustness(model, request, arguments.progress) if by_ml else None
    fits = [_estimate(model, method, request, arguments.progress) for method in request.estimators]
    robustness = robustness if by_ml else _robustness(fits[-1], request, arguments.progress)
    written = "" if folder is None or robustness is None else write_robustness(folder, robustness)
    write = partial(write_folder, save=True, odds_ratios=odds_ratios, robustness=robustness)
    try:
        print(results_text(fits, request.title, odds_ratios=odds_ratios), flush=True)
        if robustness is not None:
            print(f"\n{robustness}", flush=True)
    except BrokenPipeError:  # the files are wanted even if nobody reads the output
        if folder:
            write(folder, fits, progress=False)
        raise
    if folder:
        print(f"\n{write(folder, fits, progress=arguments.progress)}{written}")
    return all(fit.converged for fit in fits)


def report(arguments: Namespace) -> bool:
    is_page = arguments.out is not None and arguments.out.lower().endswith((".html", ".htm"))
    if is_page and len(arguments.files) > 1:
        raise SpecificationError("An HTML report is of one fit. Give one file, or a folder as --out.")
    fits = [load(path) for path in arguments.files]
    for note in (note for fit in fits for note in fit._result.notes):
        warn(note.text, note.category)
    names = [Path(path).stem for path in arguments.files]
    names = names if len(set(names)) == len(names) else [f"({k}) {name}" for k, name in enumerate(names, 1)]
    print(results_text(fits, names=names, odds_ratios=arguments.odds_ratios), flush=True)
    if is_page:
        fits[0].report(arguments.out, progress=arguments.progress)
        print(f"\nWrote {arguments.out}")
    elif arguments.out is not None:
        folder = _folder(arguments.out)
        print(f"\n{write_folder(folder, fits, names, progress=arguments.progress, odds_ratios=arguments.odds_ratios)}")
    return all(fit.converged for fit in fits)
