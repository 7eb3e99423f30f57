"""Options work with each family and with each other, or are refused by name. None is ignored, and no NaN is silent."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv

REFUSALS = (ldv.SpecificationError, ldv.DataError)
GROUPS, WAVES = 60, 5


@cache
def people():
    """A simulated panel with an outcome of every kind. Errors are skewed and heavy-tailed, and slopes vary."""
    rng, rows = np.random.default_rng(3), GROUPS * WAVES
    person = np.repeat(np.arange(GROUPS), WAVES)
    x, z, z2, v, u, u2, e = rng.normal(size=(7, rows))
    level, slope, keenness, keenness2 = rng.normal(size=(4, GROUPS))[:, person]
    error = np.sinh((np.arcsinh(0.4 * u + 0.9 * e) + 0.1) / 0.85)
    y = 0.7 + 0.6 * x + 0.3 * v + 0.8 * level + 0.6 * slope * x + error
    rule = 0.5 + 0.3 * x + z + 0.7 * keenness + u
    s, s2 = rule > 0, 0.7 + z2 + 0.7 * keenness2 + u2 > 0
    columns = {"id": person, "x": x, "z": z, "z2": z2, "v": v, "y": y, "s": 1 * s, "s2": 1 * s2, "yes": 1 * (y > 0.7)}
    columns |= {"grade": np.digitize(y, [0, 1.5]), "amount": y.clip(0), "hours": rule.clip(0)}
    columns |= {"low": np.floor(y), "high": np.floor(y) + 1, "seen": np.where(s, y, np.nan)}
    columns |= {"seen_yes": np.where(s, y > 0.7, np.nan), "seen_twice": np.where(s & s2, y, np.nan)}
    columns |= {"count": rng.integers(1, 3, rows), "weight": rng.uniform(1, 3, GROUPS)[person]}
    return pd.DataFrame(columns).assign(psu=person // 2, stratum=person % 4 // 2)


@cache
def choices():
    """The same people, choosing among three alternatives on each occasion."""
    rng = np.random.default_rng(4)
    long = people().loc[people().index.repeat(3)].rename_axis("case").reset_index()
    long["x"], long["v"], long["z2"] = rng.normal(size=(3, len(long)))
    utility = (1 + rng.normal(size=GROUPS))[long.id] * long.x + 0.3 * long.v + rng.gumbel(size=len(long))
    return long.assign(
        mode=np.tile(list("abc"), len(people())), chosen=utility == utility.groupby(long.case).transform("max")
    )


RULE, LONG = {"selection": "s ~ x + z"}, {"case": "case", "alternative": "mode"}
# Each has its response and its required arguments. The factory's name is the part before any space.
FAMILIES = {
    "linear": ("y", {}),
    "probit": ("yes", {}),
    "logit": ("yes", {}),
    "cloglog": ("yes", {}),
    "ordered_probit": ("grade", {}),
    "ordered_logit": ("grade", {}),
    "tobit": ("amount", {}),
    "truncated": ("y", {}),
    "interval": ("low + high", {}),
    "hurdle": ("amount", {}),
    "hurdle lognormal": ("amount", {"amount": "lognormal"}),
    "multinomial_logit": ("grade", {}),
    "conditional_logit": ("chosen", LONG),
    "nested_logit": ("chosen", LONG | {"nests": {"one": ["a"], "two": ["b", "c"]}}),
    "mixed_logit": ("chosen", LONG | {"random": {"x": "normal"}}),
    "heckman": ("seen", RULE),
    "heckman binary": ("seen_yes", RULE | {"outcome": "binary"}),
    "tobit3": ("seen", {"selection": "hours ~ x + z"}),
    "switching": ("y", RULE),
    "multivariate_probit": ("yes", {}),
    "multi_selection": ("seen_twice", {"selection": ["s ~ x + z", "s2 ~ z2"]}),
    "system": ("amount", {}),
}
# Each has its arguments, a term for the formula, and the words of which a refusal must use one.
OPTIONS = {
    "margin": ({"margin": "flexible"}, "", ["margin"]),
    "scale": ({"scale": "~ v"}, "", ["scale"]),
    "errors": ({"errors": "t"}, "", ["errors"]),
    "copula": ({"copula": "frank"}, "", ["copula"]),
    "group": ({"group": "id"}, "", ["group"]),
    "slopes": ({}, " + (1 + x | id)", ["| id", "random slope", "group"]),
    "mundlak": ({"group": "id", "mundlak": ["x"]}, "", ["mundlak", "group"]),
    "survey": ({"survey": {"weights": "weight", "psu": "psu", "strata": "stratum"}}, "", ["survey"]),
    "weights": ({"weights": "count"}, "", ["weights"]),
    "offset": ({}, " + offset(z2 / 5)", ["offset"]),
    "series": ({}, "", ["order", "two_step", "two-step"]),
}


def build(family, options, data=None):
    response, arguments = FAMILIES[family]
    formula = f"{response} ~ x + v" + "".join(OPTIONS[option][1] for option in options)
    for option in options:
        arguments = arguments | OPTIONS[option][0]
    if data is None:
        data = choices() if "case" in arguments else people().query("y > 0") if family == "truncated" else people()
    if family == "multivariate_probit":
        formula = [formula, "s ~ x + z"]
    if family == "system":
        own = {name: value for name, value in arguments.items() if name in ("scale", "margin")}
        arguments = {name: value for name, value in arguments.items() if name not in own}
        formula = [{"formula": formula + " + s", "kind": "censored"} | own, {"formula": "s ~ x + z", "kind": "binary"}]
    return getattr(ldv, family.split()[0])(formula, data, **arguments)


@cache
def fitted(family, options):
    """The fit, or None if it is refused by name."""
    try:
        model = build(family, options)
        return model.two_step(order=2) if "series" in options else model.mle(check=False)
    except REFUSALS as refusal:
        assert any(word in str(refusal) for option in options for word in OPTIONS[option][2]), refusal
        return None


def numbers_or_a_reason(fit, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ldv.LdvWarning)
        table = call()
    explained = caught or fit.warnings or "series estimates no rho" in " ".join(str(table).split())
    assert explained or np.isfinite(table[["estimate", "se"]].to_numpy(float)).all(), table


def reloads(fit, path):
    fit.save(path)
    loaded = ldv.load(path)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.effects("latent", variables="v"), fit.effects("latent", variables="v"))


def simulates(fit, family, options):
    again = build(family, options, fit.model.simulate(fit.params, seed=1))
    assert type(again) is type(fit.model)


def heeds(fit, family, options):
    """Leaving out either option changes the fit."""
    for option in options:
        rest = tuple(other for other in options if other != option)
        implied = option == "group" and {"slopes", "mundlak"} & set(rest)
        if not implied and (without := fitted(family, rest)) is not None:
            assert not fit.params.round(6).equals(without.params.round(6)), f"{option} changed nothing"


def uses(fit, family, options, folder):
    """What a user does with a fit, by name."""
    return {
        "options": lambda: heeds(fit, family, options),
        "summary": lambda: str(fit.summary()),
        "coefficients": lambda: numbers_or_a_reason(fit, lambda: fit.coefficients()[fit.status == "estimated"]),
        "predict": lambda: numbers_or_a_reason(fit, fit.predict),
        "effects": lambda: numbers_or_a_reason(fit, lambda: fit.effects(variables="x")),
        "margins": lambda: numbers_or_a_reason(fit, fit.margins),
        "correlations": lambda: numbers_or_a_reason(fit, fit.correlations),
        "identification": lambda: str(fit.identification()),
        "wald": lambda: str(fit.wald("x")),
        "table": lambda: ldv.table(fit, stars=True).to_latex(),
        "save": lambda: reloads(fit, folder / "fit.nc"),
        "simulate": lambda: simulates(fit, family, options),
    }


def use(fit, family, options, folder, names=None):
    for name, call in uses(fit, family, options, folder).items():
        try:
            if names is None or name in names:
                call()
        except REFUSALS:
            lacks_it = name == "correlations" and not fit.params.index.str.match("rho(?!_u)|theta").any()
            assert lacks_it or ("series" in options and name in ("predict", "effects", "margins", "simulate"))


pytestmark = pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")
SEVERAL_EQUATIONS = ("heckman", "switching", "multivariate_probit", "multi_selection", "system")


@pytest.mark.parametrize("family", FAMILIES)
def test_each_option_changes_the_fit_or_is_refused_by_name(family, tmp_path):
    # Several equations with group effects are slow, and have their turn below.
    slow = ("group", "slopes", "mundlak") if family.startswith(SEVERAL_EQUATIONS) else ()
    for options in [(option,) for option in OPTIONS if option not in slow]:
        if (fit := fitted(family, options)) is not None:
            use(fit, family, options, tmp_path, ["options", "coefficients", "wald"])


@pytest.mark.parametrize(
    "case",
    [
        "linear: margin slopes",
        "probit: slopes survey",
        "ordered_probit: scale mundlak",
        "tobit: margin group",
        "truncated: scale offset",
        "interval: mundlak weights",
        "hurdle: margin survey",
        "hurdle lognormal: scale offset",
        "nested_logit: weights offset",
        "mixed_logit: group survey",
        "heckman: margin copula",
        "heckman: errors survey",
        "heckman: group survey",
        "heckman: offset series",
        "tobit3: scale weights",
        "switching: copula offset",
        "multi_selection: survey series",
        "system: margin survey",
        "system: scale offset",
    ],
)
def test_a_pair_of_options_can_be_used_in_every_way(case, tmp_path):
    family, words = case.split(": ")
    fit = fitted(family, options := tuple(words.split()))
    assert fit.converged
    use(fit, family, options, tmp_path)


@pytest.mark.parametrize(
    "pair", ["survey weights", "margin errors", "errors copula", "margin series", "scale series", "group series"]
)
def test_pairs_that_do_not_go_together_are_refused_by_name(pair):
    assert fitted("heckman", tuple(pair.split())) is None


@pytest.mark.parametrize("family", ["conditional_logit", "nested_logit", "mixed_logit"])
def test_an_offset_that_cancels_out_of_every_choice_is_refused(family):
    with pytest.raises(ldv.SpecificationError, match=r"offset\(\) is the same for all"):
        build(family, ("offset",), choices().assign(z2=choices().z))
    assert build(family, ("offset",), choices().assign(z2=0.0))
