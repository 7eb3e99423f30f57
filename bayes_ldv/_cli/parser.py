"""The commands, their flags and their help. A flag's `dest` is its table and key in a specification."""

import argparse
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from bayes_ldv._cli import examples
from bayes_ldv._errors import SpecificationError, suggestion

_EXAMPLES = """\
examples:
  bayes-ldv fit heckman_mroz
  bayes-ldv fit study.toml --out results
  bayes-ldv fit probit "inlf ~ educ + age" --data survey.csv
  bayes-ldv fit tobit "hours ~ educ" --data mroz --estimators mle --cov robust
  bayes-ldv fit heckman "lwage ~ educ" --selection "inlf ~ educ + kidslt6" --data mroz --seed 1
  bayes-ldv report results/posterior.nc --out report.html

exit codes:
  0 done, 1 a fault in bayes-ldv, 2 a mistake in the input, 3 a fit did not converge, 130 interrupted"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a later flag began in the same way.
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)
        # Otherwise -inf and -1e3 are taken for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise SpecificationError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments, unknown = super().parse_known_args(args, namespace)
        if flag := next((word.partition("=")[0] for word in unknown if word.startswith("--")), None):
            flags = [name for action in self._actions for name in action.option_strings]
            raise SpecificationError(f"'{self.prog}' has no flag {flag}. {suggestion(flag, flags)}")
        if unknown and hasattr(arguments, "formulas"):  # formulas that came after a flag
            arguments.formulas, unknown = [*arguments.formulas, *unknown], []
        return arguments, unknown


def named(text: str) -> tuple[str | None, str]:
    """NAME=VALUE as its parts. An = in a label's brackets, or in a formula, does not count."""
    found = re.fullmatch(r"([^=~\[({`]+(?:\[.*?\])?)\s*=(?!=)(.*)", text, re.DOTALL)
    return (found[1].strip(), found[2].strip()) if found else (None, text)


def _names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _line(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not the number of a line")
    return int(text)


def _lines(text: str) -> list[int]:
    return [_line(part) for part in _names(text)]


def _delimiter(text: str) -> str:
    return {r"\t": "\t", "tab": "\t", "space": " "}.get(text, text)


def _missing_rule(text: str) -> str:
    if text not in ("drop", "raise"):
        raise argparse.ArgumentTypeError(f"give drop or raise. If {text!r} marks a missing value, pass it with --na")
    return text


def _pattern(text: str) -> list[int | str]:
    return [int(part) if part in ("0", "1") else part for part in _names(text)]


class _Once(argparse.Action):
    """A second value would silently replace the first, where two clusters or weights may have been meant."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            parser.error(f"{option_string} is given twice, and takes one value")
        setattr(namespace, self.dest, values)


class _Entry(argparse.Action):
    """A repeated NAME=VALUE flag, gathered into a dict. `const` reads the value."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        entries, (name, text) = getattr(namespace, self.dest) or {}, named(values)
        if option_string == "--random" and "=" in values:  # a term may hold brackets and = itself
            name, _, text = (part.strip() for part in values.rpartition("="))
        if option_string == "--prior" and name is None and text == "flat" and not entries:
            setattr(namespace, self.dest, text)
            return
        if entries == "flat":
            parser.error("--prior flat is for all parameters, so it goes with no other --prior")
        try:
            value = self.const(text)
        except ValueError:
            name = None
        if name is None:
            parser.error(f"{option_string} takes {self.metavar}, not {values!r}")
        if self.const is _pattern:
            value = [*entries.get(name, []), value]
        elif name in entries:
            parser.error(f"{option_string} gives {name!r} twice")
        setattr(namespace, self.dest, entries | {name: value})


def _flags(parser: argparse.ArgumentParser, title: str, table: str) -> Callable[..., None]:
    group = parser.add_argument_group(title)

    def add(flag: str, metavar: str | None, words: str, key: str = "", each: Any = None, **options: Any) -> None:
        options.setdefault("action", "extend" if options.get("type") in (_names, _lines) else _Once)
        options |= {"action": _Entry, "const": each} if each else {}
        options |= {"metavar": metavar} if metavar else {"action": "store_const", "const": options.get("const", False)}
        dest = f"{table}.{key or flag.removeprefix('--').replace('-', '_')}"
        group.add_argument(flag, dest=dest, help=words + " (repeatable)" * bool(each), **options)

    return add


def _add_fit_flags(fit: argparse.ArgumentParser) -> None:
    add = _flags(fit, "data (what is not given is worked out from the file)", "data")
    add("--data", "FILE", "a CSV, Excel, Stata, SPSS, SAS or Parquet file, or a bundled data set", "source")
    add("--encoding", "NAME", "such as utf-8 or cp1251")
    add("--delimiter", "SIGN", "such as ';', tab or space", type=_delimiter)
    add("--decimal", "SIGN", "the decimal mark")
    add("--thousands", "SIGN", "the thousands separator")
    add("--header", "LINE", "the line with the names, or 0 for none", type=lambda text: _line(text) or False)
    add("--skip", "LINE,...", "lines to leave out", type=_lines)
    add("--sheet", "NAME", "an Excel sheet's name or number")
    add("--na", "MARK", "a further mark of a missing value (repeatable)", "missing", action="append")
    add("--type", "COLUMN=KIND", "number or text", "types", each=str)
    add("--no-labels", None, "keep Stata's and SPSS's codes", "labels")

    add = _flags(fit, "model (each is the argument of that name in Python)", "model")
    add("--selection", "FORMULA", "a selection rule (repeatable for multi_selection)", action="append")
    add("--outcome", "KIND", "heckman: continuous or binary")
    add("--regime", "NAME=1,0,.", "multi_selection: a pattern of the rules; . is either value", "regimes", _pattern)
    add("--accuracy", "ERROR", "for five or more rules", type=float)
    add("--lower", "LIMIT", "a number, a column or none; 0 by default", type=_number_or_name)
    add("--upper", "LIMIT", "a number, a column or none", type=_number_or_name)
    add("--amount", "KIND", "hurdle: truncated or lognormal")
    add("--trials", "COLUMN", "grouped binary data: the number of trials")
    add("--scale", "FORMULA", "heteroskedasticity, such as '~ z'")
    add("--margin", "KIND", "the shape of a continuous outcome's error: normal or flexible")
    add("--errors", "KIND", "one selection rule: normal or t")
    add("--copula", "NAME", "one selection rule: frank, clayton, gumbel or joe, or a rotation such as joe180")
    add("--group", "COLUMN", "random effects by this id; for slopes, write (1 + x | id) in a formula")
    add("--mundlak", "COLUMN,...", "add these columns' group means", type=_names)
    add("--order", "LEVEL,...", "ordered models: the levels from the lowest", type=_names)
    add("--base", "LEVEL", "choice models: the base alternative")
    add("--case", "COLUMN", "long choice data: the choice situation")
    add("--alternative", "COLUMN", "long choice data: the alternative")
    add("--individual", "FORMULA", "long choice data: what describes the person")
    add("--nest", "NAME=A,B", "nested_logit: a nest and its alternatives", "nests", _names)
    add("--unscaled", None, "nested_logit: the non-normalised form", "scaled")
    add("--random", "TERM=KIND", "mixed_logit: a normal or lognormal coefficient", each=str)
    add("--correlated", None, "mixed_logit: the random coefficients are correlated", const=True)
    add("--weights", "COLUMN", "frequency weights; for a survey's, see --sampling-weights")
    add("--missing", "RULE", "rows with empty cells: drop or raise", type=_missing_rule)
    add("--prior", "NAME=PRIOR", "such as 'beta[educ]=Normal(0, 1)'; or flat, for all", "priors", str)

    add = _flags(fit, "survey design (each is a key of survey= in Python)", "survey")
    add("--sampling-weights", "COLUMN", "the inverse of each row's chance of being sampled", "weights")
    add("--psu", "COLUMN", "the primary sampling units, or any clusters")
    add("--strata", "COLUMN", "the strata")
    add("--fpc", "COLUMN", "the population's count of PSUs in the stratum")
    add("--subpopulation", "COLUMN", "true in the rows to fit")
    add("--replicates", "COLUMN,...", "replicate weights, or a pattern such as 'repwt*'", type=_names)
    add("--replicate-scale", "FACTOR", "the factor on their squared deviations", "scale", type=float)

    add = _flags(fit, "estimators", "fit")
    add("--estimators", "NAME,...", "of two_step, min_chi2, mle, map, posterior; mle,posterior by default", type=_names)
    add("--seed", "N", "the same seed gives the same results", type=int)
    add("--no-check", None, "do not test whether the errors are normal", "check")
    words = "also fit other shapes of the errors, and follow this label or column"
    add("--robustness", "OF", words, nargs="?", const=True)

    add = _flags(fit, "two steps", "two_step")
    add("--series-order", "N", "from 2, Newey's series estimator in place of Heckman's", "order", type=int)

    add = _flags(fit, "maximum likelihood", "mle")
    add("--cov", "KIND", "hessian, opg, robust or cluster")
    add("--cluster", "COLUMN", "cluster standard errors by this id")
    add("--fix", "NAME=NUMBER", "hold a parameter", each=float)
    add("--start", "NAME=NUMBER", "a starting value", each=float)

    add = _flags(fit, "posterior", "posterior")
    add("--sampler", "KIND", "nuts, or importance, which is much faster on large data")
    add("--draws", "N", "draws for each chain; 1000 by default", type=int)
    add("--chains", "N", "4 by default", type=int)
    add("--tune", "N", "tuning steps for each chain", type=int)
    add("--target-accept", "P", "raise it against divergences", type=float)
    add("--cores", "N", "chains that run at once", type=int)


class _Version(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"bayes-ldv {metadata.version('bayes-ldv')}")
        parser.exit()


def _command(commands: Any, name: str, words: str, usage: str, more: Sequence[str] = ()) -> argparse.ArgumentParser:
    description = "\n\n".join(textwrap.fill(text, 79) for text in [f"{words[0].upper()}{words[1:]}.", *more])
    parser = commands.add_parser(name, help=words, description=description, usage=usage, epilog=_EXAMPLES)
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bayes-ldv",
        description="Limited dependent variable and sample selection models, by maximum likelihood and NUTS.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    fit = _command(
        commands,
        "fit",
        "fit a model, from a specification or from a family and a formula",
        "%(prog)s SPEC.toml [flags]\n       %(prog)s FAMILY FORMULA... --data FILE [flags]",
        [f"The families: {', '.join(examples.families())}.", "A flag takes the place of that key in a specification."],
    )
    fit.add_argument("what", metavar="SPEC.toml | FAMILY", help="a file, a bundled example's name, or a family")
    fit.add_argument(
        "formulas",
        nargs="*",
        default=[],
        metavar="FORMULA",
        help="several for multivariate_probit; or REGIME=FORMULA for each",
    )
    fit.add_argument("--out", metavar="DIR", help="write the report, tables, JSON and saved fits there")
    _add_fit_flags(fit)

    report = _command(commands, "report", "show saved fits, and write their report", "%(prog)s FIT.nc... [--out PATH]")
    report.add_argument("files", nargs="+", metavar="FIT.nc", help="files from 'fit --out' or fit.save()")
    report.add_argument("--out", metavar="PATH", help="FILE.html for the report, or a folder for tables and JSON too")
    words = "compile every model's code now, so that no first fit waits for it"
    compiling = _command(commands, "compile", words, "%(prog)s [--cores N]", ["BAYES_LDV_CACHE says where it is kept."])
    compiling.add_argument("--cores", metavar="N", type=int, help="processes that compile at once")
    for command in (fit, report):
        command.add_argument("--odds-ratios", action="store_true", help="logits: show exp(coefficient) in the tables")
    for command in (fit, report, compiling):
        command.add_argument("--no-progress", dest="progress", action="store_false", help="show no progress bar")

    listed = _command(commands, "examples", "list the bundled specifications, or print one", "%(prog)s [NAME]")
    listed.add_argument("name", nargs="?", metavar="NAME", help="the example to print")
    return parser
