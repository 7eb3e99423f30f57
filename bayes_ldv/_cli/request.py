"""What to fit, from a TOML specification, from flags, or from both."""

import os
import tomllib
from argparse import Namespace
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayes_ldv._api.public import FACTORIES
from bayes_ldv._cli import examples
from bayes_ldv._cli.parser import named
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.system.entries import KINDS

FORMAT = 1
# The quick ones first, so that a refusal does not come after a long wait.
ESTIMATORS = ("two_step", "min_chi2", "mle", "map", "posterior")
_READ_KEYS = ("encoding", "delimiter", "decimal", "thousands", "header", "skip", "sheet", "missing", "types", "labels")
# The keys of [model] are the arguments of its family.
_KEYS = {
    "data": ("file", "dataset", *_READ_KEYS),
    "fit": ("estimators", "seed", "check", "robustness"),
    "two_step": ("order",),
    "mle": ("cov", "cluster", "fix", "start"),
    "posterior": ("sampler", "draws", "chains", "tune", "target_accept", "cores"),
}
_MOST_BYTES = 1_000_000


@dataclass
class Request:
    """The tables of a specification."""

    title: str = ""
    from_file: bool = False
    data: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    two_step: dict[str, Any] = field(default_factory=dict)
    mle: dict[str, Any] = field(default_factory=dict)
    posterior: dict[str, Any] = field(default_factory=dict)

    @property
    def estimators(self) -> list[str]:
        given = self.fit.get("estimators", ["mle", "posterior"])
        given = [given] if isinstance(given, str) else given
        if not isinstance(given, list) or not given:
            raise SpecificationError(f'estimators = {given!r} is not valid. Give a list, such as ["mle", "posterior"].')
        for name in given:
            if name not in ESTIMATORS:
                raise SpecificationError(f"There is no estimator {name!r}. {suggestion(name, ESTIMATORS)}")
        return [name for name in ESTIMATORS if name in given]


def require_known_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for key in table:
        if key not in known:
            home = next((name for name, keys in _KEYS.items() if key in keys), None)
            home = home or ("model" if key in ("family", "formula", "priors", "survey") else None)
            hint = f"It belongs under [{home}]." if home else suggestion(key, known)
            raise SpecificationError(f"{where} has the unknown key {key!r}. {hint}")


def _parse(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise SpecificationError("It is too large to be a specification. Give a data file with --data.")
    try:
        # TOML is UTF-8, but Notepad and PowerShell's '>' add a byte-order mark or write UTF-16.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads("\n".join(text.replace("\r\n", "\n").split("\r")))
    except UnicodeDecodeError:
        raise SpecificationError("It is not UTF-8 text. Save it again as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SpecificationError(
            f"It is not valid TOML: {error}. Put text in straight quotes, and a Windows path in single ones."
        ) from None


def _read_specification(path: Path) -> Request:
    document = _parse(path)
    version = document.pop("format", None)
    if type(version) is int and version > FORMAT:
        raise SpecificationError(f"It has format {version}, and this bayes-ldv reads up to {FORMAT}. Upgrade.")
    require_known_keys(document, ("format", "title", "model", *_KEYS), "The top level")
    if type(version) is not int or version != FORMAT:
        raise SpecificationError(f"It must begin with the line: format = {FORMAT}")
    title = str(document.pop("title", ""))
    for name, table in document.items():
        if not isinstance(table, dict):
            raise SpecificationError(f"{name} must be a table: a line [{name}], with its keys below it.")
        if name in _KEYS:
            require_known_keys(table, _KEYS[name], f"[{name}]")
    request = Request(title, True, **document)
    if "file" in request.data:
        request.data["file"] = path.parent / os.path.expanduser(str(request.data["file"]))
    _require_estimators(request, vars(request), "[{table}]")
    return request


def _require_estimators(request: Request, given: Mapping[str, Mapping[str, Any]], naming: str) -> None:
    estimators = request.estimators
    for table in ("two_step", "mle", "posterior"):
        if given[table] and table not in estimators:
            flag = "series-order" if table == "two_step" else next(iter(given[table])).replace("_", "-")
            name = naming.format(table=table, flag=flag)
            raise SpecificationError(f"{name} is for the estimator {table}, which is not among the estimators. Add it.")


def _formula(family: str, texts: list[str]) -> Any:
    if not texts:
        raise SpecificationError(f'{family} needs a formula, as in: bayes-ldv fit {family} "y ~ x" --data FILE')
    if family == "multivariate_probit":
        return texts
    if family == "system":
        if lacking := [text for kind, text in map(named, texts) if kind is None]:
            raise SpecificationError(f'Put each equation\'s kind before its formula, as in "binary={lacking[0]}".')
        return [{"formula": text, "kind": kind} for kind, text in map(named, texts)]
    by_regime = dict(map(named, texts))
    if family in ("switching", "multi_selection") and None not in by_regime and len(by_regime) == len(texts):
        return by_regime
    if files := [text for text in texts[1:] if os.path.isfile(text)]:
        raise SpecificationError(f"The data go after a flag: --data {files[0]}")
    if len(texts) > 1:
        raise SpecificationError(f'{family} takes one formula, but got {len(texts)} words. Put it in quotes: "y ~ x".')
    return texts[0]


def _starting_point(what: str, formulas: list[str]) -> Request:
    if what in FACTORIES:
        return Request(model={"family": what, "formula": _formula(what, formulas)})
    if formulas and not what.endswith(".toml"):
        raise SpecificationError(f"There is no family {what!r}. {suggestion(what, FACTORIES)}")
    if formulas:
        raise SpecificationError(f"A specification holds its own formula. Leave out {formulas[0]!r}.")
    path, bundled = Path(os.path.expanduser(what)), examples.paths()
    if not path.is_file() and what in bundled:
        path = bundled[what]
    elif not path.exists() or path.is_dir():
        nearby = [str(other) for other in path.parent.glob("*.toml")]
        hint = suggestion(what, [*nearby, *bundled, *FACTORIES])
        if path.stem in bundled:
            hint = f"For the bundled example, run: bayes-ldv fit {path.stem}"
        elif not hint.startswith("Did"):
            hint = "See 'bayes-ldv fit --help'."
        raise SpecificationError(f"{what!r} is not a file, a bundled example or a family. {hint}")
    try:
        return _read_specification(path)
    except SpecificationError as error:
        hint = f' If it holds data, run: bayes-ldv fit FAMILY "y ~ x" --data {path}' * (path.suffix != ".toml")
        raise SpecificationError(f"Cannot use the specification {path}. {error}{hint}") from None


def _into_equations(equations: list[dict[str, Any]], flags: dict[str, Any]) -> None:
    """Hand each flag that is an equation's option to the one equation whose kind takes it."""
    for key in [key for key in flags if any(key in keys for keys in KINDS.values())]:
        if len(takers := [each for each in equations if key in KINDS.get(each["kind"], ())]) != 1:
            raise SpecificationError(
                f"--{key} must fit exactly one equation, and {len(takers)} of these take it. To say which, write a "
                "specification: see 'bayes-ldv examples system_iv_tobit_mroz'."
            )
        takers[0][key] = flags.pop(key)


def request_of(arguments: Namespace) -> Request:
    request = _starting_point(arguments.what, arguments.formulas)
    flags: dict[str, dict[str, Any]] = {table: {} for table in ("model", "survey", *_KEYS)}
    for dest, value in vars(arguments).items():
        table, _, key = dest.partition(".")
        if key and value is not None:
            flags[table][key] = value
    if len(rules := flags["model"].get("selection", ())) == 1:
        flags["model"]["selection"] = rules[0]
    if design := flags.pop("survey"):
        if len(design.get("replicates", ())) == 1:
            design["replicates"] = design["replicates"][0]
        known = request.model.get("survey")
        flags["model"]["survey"] = (known if isinstance(known, dict) else {}) | design
    if "source" in flags["data"]:  # how to read the specification's file says nothing about another
        request.data = {}
    if "cov" in flags["mle"] and flags["mle"]["cov"] != "cluster":
        request.mle.pop("cluster", None)
    if "cluster" in flags["mle"]:
        request.mle.pop("cov", None)
    if arguments.what == "system":
        _into_equations(request.model["formula"], flags["model"])
    for table, values in flags.items():
        getattr(request, table).update(values)
    _require_estimators(request, flags, "--{flag}")
    if "priors" in flags["model"] and not {"map", "posterior"} & set(request.estimators):
        raise SpecificationError("--prior is for the estimators map and posterior. Add one to --estimators.")
    if sum(key in request.data for key in ("source", "file", "dataset")) != 1:
        raise SpecificationError('Name the data once: with --data, or as file = "..." or dataset = "..." under [data].')
    return request
