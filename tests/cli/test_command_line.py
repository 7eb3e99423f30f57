import inspect
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_ldv as ldv
from bayes_ldv._api.public import FACTORIES
from bayes_ldv._cli import examples, parser, request, run
from bayes_ldv._cli.main import main
from bayes_ldv._data.survey.options import KEYS as SURVEY_KEYS
from tests import cases

SPEC = 'format = 1\n[data]\ndataset = "mroz"\n[model]\nfamily = "probit"\nformula = "inlf ~ educ"\n'
PROBIT = "fit probit 'inlf ~ educ' --data mroz"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_the_demo_and_its_files(cli):
    code, out, err = cli("fit heckman_mroz --no-progress --out results")
    assert (code, err) == (0, "")
    assert "Two-step ML MAP Posterior" in " ".join(out.split())
    assert all(words in out for words in ("-832.885", "P(>0)", "Every fit passed its convergence checks."))
    fits = json.loads(Path("results/results.json").read_text())["fits"]
    assert fits["two_step"]["parameters"]["lambda"]["se"] == pytest.approx(0.133625, abs=1e-6)
    assert fits["posterior"]["parameters"]["rho"]["estimate"] == ldv.load("results/posterior.nc").params["rho"]
    assert "gamma[kidslt6]" in Path("results/report.html").read_text("utf-8")
    code, out, _ = cli("report results/mle.nc results/two_step.nc")
    assert code == 0 and "(0.1336)" in out
    assert cli("report results/mle.nc --no-progress --out ml.html")[0] == 0 and "832.885" in Path("ml.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("name", examples.paths())
def test_every_example_fits(cli, name):
    code, out, _ = cli(f"fit {name} --estimators mle")
    assert code == 0 and ("Log-likelihood" in out or "Design df" in out)


def test_every_family_and_option_is_offered(cli):
    assert set(examples.families()) == set(FACTORIES)
    flags = vars(parser.build_parser().parse_args(["fit", "x"]))
    taken = {
        "model": {name for factory in FACTORIES.values() for name in inspect.signature(factory).parameters},
        "data": inspect.signature(ldv.read).parameters,
        "two_step": inspect.signature(ldv.Model.two_step).parameters,
        "mle": inspect.signature(ldv.Model.mle).parameters,
        "posterior": inspect.signature(ldv.Model.sample).parameters,
    }
    for table, names in taken.items():
        names = set(names) - {"self", "path", "formula", "data", "seed", "check", "progress", "survey"}
        assert {f"{table}.{name}" for name in names} <= set(flags)
        assert names <= set(request._KEYS.get(table, names))
    assert {f"survey.{key}" for key in SURVEY_KEYS} <= set(flags)
    assert "heckman_mroz" in cli("examples")[1]
    assert cli("examples tobit_mroz")[1] == examples.paths()["tobit_mroz"].read_text()


def test_robustness_and_the_check_of_the_errors(cli):
    line = "fit tobit 'hours ~ educ + age' --data mroz --estimators mle --no-progress"
    code, out, err = cli(f"{line} --robustness educ --out results")
    assert code == 0 and "flexible with scale" in out and 'margin="flexible"' in " ".join(err.split())
    assert len(Path("results/robustness.csv").read_text().splitlines()) == 4
    assert "under each set of assumptions" in Path("results/report.html").read_text("utf-8")
    assert "beta[educ] under each set" in cli(f"{line} --robustness")[1]
    code, out, err = cli(f"{line} --no-check")
    assert (code, err) == (0, "") and "Shape of the errors" not in out
    assert cli(f"{line} --robustness edu")[0] == 2


def flags_of(arguments):
    for key, value in arguments.items():
        match key:
            case "formula":
                yield from [value] if isinstance(value, str) else value
            case "nests":
                yield from (f"--nest={name}={','.join(members)}" for name, members in value.items())
            case "regimes":
                yield from (f"--regime={name}={a},{b}" for name, patterns in value.items() for a, b in patterns)
            case "survey":
                names = {"weights": "sampling-weights", "scale": "replicate-scale"}
                yield from flags_of({names.get(name, name): entry for name, entry in value.items()})
            case "random":
                yield from (f"--random={term}={kind}" for term, kind in value.items())
            case "scaled":
                yield "--unscaled"
            case _:
                yield from (f"--{key}={entry}" for entry in (value if isinstance(value, list) else [value]))


@pytest.mark.parametrize(
    "name",
    [
        "cps85_truncated_upper",
        "affairs_tobit_two_limit",
        "cbpp_logit_trials_group",
        "housing_ordered_probit_scale_weights",
        "nmes_bivariate_probit",
        "sim_multi_selection_two_regimes",
        "survey_api_clus1_logit_replicates",
        "survey_api_strat_linear_fpc",
        "survey_nhanes_logit_subpopulation",
        "travel_nested_logit_unscaled",
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")
def test_flags_give_the_fit_that_python_gives(cli, name):
    case = cases.case(name)
    data = f"--data={cases.REFERENCE / 'data' / case['data']}"
    code, out, _ = cli(shlex.join(["fit", case["factory"], data, *flags_of(case["args"]), "--estimators=mle"]))
    expected = str(cases.model(name).mle()).split("\n\nWarning: ")[0]
    assert code == 0 and out.startswith(expected)


def test_a_specification_reads_its_own_file(cli, mroz, tmp_path):
    (folder := tmp_path / "study").mkdir()
    mroz.rename(columns={"educ": "учёба"}).to_csv(folder / "m.csv", sep=";", decimal=",", encoding="cp1251")
    text = (
        'format = 1\n[data]\nfile = "m.csv"\nencoding = "cp1251"\ndecimal = ","\n[model]\nfamily = "switching"\n'
        'formula = { 0 = "huswage ~ учёба", 1 = "huswage ~ age" }\nselection = "inlf ~ kidslt6"\npriors = "flat"\n'
        '[fit]\nestimators = ["mle"]\n[mle]\ncluster = "age"\nfix = { rho_0 = 0, rho_1 = 0 }\n'
    )
    (folder / "s.toml").write_text(text, encoding="utf-16")
    code, out, _ = cli("fit study/s.toml")
    assert code == 0 and all(words in out for words in ("beta_0[учёба]", "beta_1[age]", "clustered by age", "(fixed)"))
    assert "clustered" not in cli("fit study/s.toml --cov robust")[1]


def test_lists_grow_and_negative_numbers_are_values():
    line = "fit tobit y~x --mundlak a --mundlak b,c --lower -inf --upper -1e3 --delimiter tab"
    flags = vars(parser.build_parser().parse_args(line.split()))
    found = [flags[key] for key in ("model.mundlak", "model.lower", "model.upper", "data.delimiter")]
    assert found == [["a", "b", "c"], float("-inf"), -1000, "\t"]


def test_a_prior_is_used_and_a_warning_shown_once(cli):
    code, out, err = cli(
        "fit linear 'lwage ~ educ' --data mroz --estimators map --prior 'beta[educ]=Normal(0.5, 1e-5)'"
    )
    assert code == 0 and "beta[educ] 0.5000" in " ".join(out.split())
    assert err.count("warning: 325 row(s) were left out") == 1 and ".py" not in err and "Warning" not in out


def test_failed_convergence_has_its_own_code(cli):
    code, out, err = cli(f"{PROBIT} --draws 20 --seed 1 --no-progress")
    assert code == 3 and "NOT CONVERGED: Posterior." in out and err.count("effective sample size") == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit porbit 'y ~ x' --data mroz", "Did you mean 'probit'"),
        ("fit probit 'inlf ~ edcu' --data mroz", "Did you mean 'educ'"),
        ("fit probit inlf ~ educ --data mroz", "Put it in quotes"),
        ("fit probit 'inlf ~ educ'", "--data"),
        ("fit probit 'inlf ~ educ' --data none.csv", "Cannot read none.csv"),
        ("fit heckman 'lwage ~ educ' --data mroz", "needs --selection"),
        ("fit models/heckman_mroz.toml", "bayes-ldv fit heckman_mroz"),
        (f"{PROBIT} --sede 1", "Did you mean '--seed'"),
        (f"{PROBIT} --lower 0", "does not take --lower. It works with tobit"),
        (f"{PROBIT} --estimators mle --draws 10", "--draws is for the estimator posterior"),
        (f"{PROBIT} --estimators mle --prior flat", "--prior is for"),
        (f"{PROBIT} --estimators two_step", "no two-step"),
        (f"{PROBIT} --fix rho", "NAME=NUMBER"),
        (f"{PROBIT} --decimal ,", "for reading a file"),
        (f"{PROBIT} --cluster age --cluster city", "--cluster is given twice"),
        (f"{PROBIT} --missing -99", "--na"),
        (f"{PROBIT} --out table.tex", "takes a folder"),
        (f"{PROBIT} --header first", "not the number of a line"),
        ("report none.nc", "Cannot load none.nc"),
        (SPEC + 'wieghts = "age"', "Did you mean 'weights'"),
        (SPEC + "seed = 1", "belongs under [fit]"),
        (SPEC + "[posterior]\ndraw = 1", "Did you mean 'draws'"),
        (SPEC + "scale = \"~ I(age.to_csv('ran'))\"", "Formulas from files"),
        (SPEC + "weights = age", "line 7"),
        (SPEC.replace("1", "2"), "Upgrade"),
        (SPEC.removeprefix("format = 1"), "format = 1"),
    ],
)
def test_a_mistake_gets_one_line(cli, line, words):
    if "\n" in line:
        Path("s.toml").write_text(line)
    code, out, err = cli("fit s.toml" if "\n" in line else line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err and not Path("ran").exists()


@pytest.mark.parametrize(
    ("error", "code", "words"), [(KeyboardInterrupt, 130, "Interrupted"), (KeyError, 1, "--debug")]
)
def test_no_traceback(cli, monkeypatch, error, code, words):
    def fail(*_):
        raise error

    monkeypatch.setattr(run, "_estimate", fail)
    found, _, err = cli(PROBIT)
    assert found == code and words in err


def test_help_and_version_load_no_numerics(cli):
    command = [sys.executable, "-X", "importtime", "-m", "bayes_ldv", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in done.stdout and "numpy" not in done.stderr
    assert cli("--version")[:2] == (0, f"bayes-ldv {ldv.__version__}\n")


def test_a_specifications_pattern_keeps_its_meaning_on_rules_coded_1_and_2(cli, tmp_path):
    frame = cases.data("sim_two_rules")
    arguments = cases.case("sim_multi_selection_two_rules")["args"]
    rules = [rule.split("~")[0].strip() for rule in arguments["selection"]]
    frame.assign(**{rule: frame[rule] + 1 for rule in rules}).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "a.toml").write_text(
        f'format = 1\n[data]\nfile = "rows.csv"\n[model]\nfamily = "multi_selection"\n'
        f"formula = {arguments['formula']!r}\nselection = {arguments['selection']!r}\nregimes = {{a = [[1, 1]]}}\n"
    )
    code, out, err = cli(f"fit {tmp_path / 'a.toml'} --estimators mle")
    assert code == 0 and "later value" in err
    assert f"{cases.case('sim_multi_selection_two_rules')['loglik']:.2f}"[:-1] in out
