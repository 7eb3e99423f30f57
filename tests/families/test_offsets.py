"""An offset that is a regressor times a number is a shift of that regressor's coefficient, in every family."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv
from bayes_ldv._data.formulas.parsing import parse
from bayes_ldv._inference.extension import for_kernels, offset_places, opened
from tests.zoo import ZOO, Species, simulated, true_values

SHIFT = 0.3


def with_offsets(given, text="{shift} * {column}"):
    """Every formula among a factory's arguments gets an offset in its first regressor."""
    if isinstance(given, dict):
        return {with_offsets(key, text): with_offsets(value, text) for key, value in given.items()}
    if isinstance(given, list):
        return [with_offsets(each, text) for each in given]
    found = re.search(r"~ *([xzvut])\b", given) if isinstance(given, str) else None
    return f"{given} + offset({text.format(shift=SHIFT, column=found[1])})" if found else given


def pair(name, n=300, **changes):
    """The plain model, the one with offsets, and what those add to the first one's parameters."""
    species, frame = ZOO[name], simulated(name, n)
    other = Species(species.factory, with_offsets(species.formula), {}, with_offsets(species.options))
    plain, moved = species.build(frame, **changes), other.build(frame, **changes)
    shift = pd.Series(0.0, plain.labels)
    for block, terms in moved._family.terms.items():
        for offset in terms.formula.offsets:
            shift.iloc[coefficients_of(plain._family, block, offset.columns[0])] = SHIFT
    assert shift.any()
    return plain, moved, shift


def coefficients_of(family, block, column):
    names = family.terms[block].names
    return family.parameters.blocks[block].positions.reshape(-1, len(names))[:, names.index(column)]


def assert_same_predictions(family, point, plain, theta):
    for what in plain.quantities:
        try:
            expected = plain.predictor(plain.sample.frame.iloc[:40], what).evaluate(theta)
        except ldv.SpecificationError:
            continue
        assert_allclose(family.predictor(family.sample.frame.iloc[:40], what).evaluate(point), expected, atol=1e-9)
    drawn = (own.simulate(at, np.random.default_rng(0)) for own, at in ((family, point), (plain, theta)))
    assert_allclose(*drawn, atol=1e-9)


@pytest.mark.parametrize("name", ZOO)
def test_an_offset_in_a_formula_shifts_a_coefficient(name):
    plain, moved, shift = pair(name)
    theta = true_values(name, plain)
    assert moved.labels == plain.labels
    assert moved.loglik(theta - shift) == pytest.approx(plain.loglik(theta), rel=1e-7)
    assert_same_predictions(moved._family, (theta - shift).to_numpy(), plain._family, theta.to_numpy())


@pytest.mark.parametrize("name", ZOO)
def test_a_free_offset_shifts_a_coefficient_and_has_its_gradient(name):
    model = ZOO[name].build(simulated(name, 300))
    plain, theta = model._family, true_values(name, model).to_numpy()
    firsts = {block: next((c for c in own.names if c in "xzvut"), None) for block, own in plain.terms.items()}
    firsts = {block: column for block, column in firsts.items() if column and block != "alpha"}
    family = opened(plain, model._specification.family, firsts)
    places = offset_places(family)
    # A direction in which the offsets grow, by a different amount in each layer, and the coefficients make up for it.
    move = np.zeros(1 + max(at.max() for at in places.values()))
    for block, column in firsts.items():
        sizes = SHIFT * (1 + np.arange(len(places[block])))
        move[coefficients_of(plain, block, column)] = -sizes
        move[places[block]] = np.outer(sizes, plain.sample.frame[column])
    point = np.pad(theta, (0, len(move) - len(theta))) + move
    likelihood, expected = (own.likelihood.finer(6) or own.likelihood for own in (family, plain))
    at = for_kernels(family, point)
    assert_allclose(likelihood.by_unit(at), expected.by_unit(plain.parameters.for_kernels(theta)), atol=1e-6)
    step = 1e-5 * np.random.default_rng(0).normal(size=len(at)) * (np.arange(len(at)) >= len(theta))
    assert likelihood(at)[1] @ step == pytest.approx(
        (likelihood(at + step)[0] - likelihood(at - step)[0]) / 2, rel=1e-3
    )
    assert_same_predictions(family, point, plain, theta)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "mle") for name in ("probit_scale", "ordered_scale", "conditional", "heckman_flexible", "hurdle")),
        *((name, "two_step") for name in ("heckman", "two_regimes", "tobit3", "nested_unscaled")),
    ],
)
def test_estimates_and_effects_shift_with_it(name, method):
    plain, moved, shift = pair(name, 1200)
    expected, found = (getattr(model, method)() for model in (plain, moved))
    shift = shift.reindex(found.params.index, fill_value=0.0)
    assert_allclose(found.params + shift, expected.params, atol=2e-4)
    assert_allclose(found.se, expected.se, rtol=2e-3)
    assert_allclose(found.effects()[["estimate", "se"]], expected.effects()[["estimate", "se"]], rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["logit", "ordered_probit", "multinomial", "tobit", "heckman"])
def test_a_constant_offset_moves_the_default_priors_and_the_start_with_it(name):
    species, frame = ZOO[name], simulated(name, 300).assign(far=400.0)
    other = Species(species.factory, *(with_offsets(own, "far") for own in (species.formula, {}, species.options)))
    expected, found = species.build(frame).map(), other.build(frame).map()
    labels = expected.params.index
    shift = 400.0 * (1.0 * labels.str.contains("Intercept") - labels.str.startswith("cutpoints"))
    assert_allclose(found.params + shift, expected.params, atol=1e-4)


@pytest.mark.parametrize(("name", "power"), [("tobit", [0, 0, -1]), ("probit", [1, 1])])
def test_an_offset_alone_in_scale_is_a_known_sd(name, power):
    frame = simulated(name, 300).assign(log_sd=-7.0)
    expected, found = ZOO[name].build(frame).map(), ZOO[name].build(frame, scale="~ offset(log_sd)").map()
    assert_allclose(found.params, expected.params * np.exp(-7.0 * np.array(power)), rtol=1e-4)
    assert_allclose(found.predict(), expected.predict(), rtol=1e-3)


def test_the_intraclass_correlation_is_that_at_the_means_of_the_scale():
    plain, moved, _ = pair("panel_ordered_scale")
    assert_allclose(moved.mle().icc(), plain.mle().icc(), rtol=2e-3)


def test_a_tobit_with_an_offset_is_one_with_limits_by_row():
    template = ldv.tobit("hours ~ x + offset(o)", simulated("tobit", 1200).assign(o=lambda d: 0.8 * d.z))
    frame = template.simulate(ZOO["tobit"].truth, seed=1).assign(low=lambda d: -d.o, net=lambda d: d.hours - d.o)
    found, expected = ldv.tobit("hours ~ x + offset(o)", frame), ldv.tobit("net ~ x", frame, lower="low")
    for method in ("mle", "two_step"):
        assert_allclose(*(getattr(model, method)().coefficients() for model in (found, expected)), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("factory", [ldv.logit, ldv.multinomial_logit])
def test_minimum_chi_square_takes_its_cells_by_offset_too(factory):
    frame = simulated("logit", 1200).assign(k=lambda d: (d.x > 1) * 1.0, j=lambda d: np.sign(d.z))
    plain, moved = (factory(f"a ~ k + j{more}", frame).min_chi2() for more in ("", " + offset(0.3 * j)"))
    assert_allclose(moved.params + np.array([0, 0, 0.3]), plain.params)
    apart = factory("a ~ k + offset(0.05 * j)", frame)
    assert "4 cells" in str(apart.min_chi2())
    assert_allclose(apart.min_chi2().params, apart.mle().params, atol=0.01)


def test_the_null_model_keeps_the_offset_and_its_coefficient_can_be_tested():
    frame = simulated("logit", 300)
    fit, free = ldv.logit("a ~ x + offset(z)", frame).mle(), ldv.logit("a ~ x + z", frame)
    assert fit.statistics["restricted_loglik"] == pytest.approx(ldv.logit("a ~ offset(z)", frame).mle().loglik)
    test = ldv.lr_test(fit, free.mle())
    assert test.null == "beta[z] = 1"
    assert test.statistic == pytest.approx(2 * (free.mle().loglik - free.mle(fix={"beta[z]": 1}).loglik))
    assert fit.heteroskedasticity_test().statistic == pytest.approx(fit.heteroskedasticity_test("~ x").statistic)


def test_willingness_to_pay_follows_an_offset():
    plain, moved, _ = pair("conditional", 600)
    for cost in ("x", "v"):
        with pytest.warns(ldv.IdentificationWarning) if cost == "x" else np.errstate():
            assert_allclose(*(model.mle().willingness_to_pay(cost) for model in (moved, plain)), rtol=1e-3)


def test_a_saved_fit_keeps_its_offset_and_new_rows_need_it(tmp_path):
    frame = simulated("cloglog", 300).assign(offset=lambda d: d.n.where(d.index > 2))
    with pytest.warns(ldv.DataWarning, match="3 where 'offset' is empty"):
        fit = ldv.cloglog("a ~ offset(log(offset)) + x", frame).mle()
    fit.save(tmp_path / "fit.nc")
    new, (constant, slope) = pd.DataFrame({"x": [0.0, 1.0], "offset": [1, 20]}), fit.params
    expected = -np.expm1(-new.offset * np.exp(constant + slope * new.x))
    assert_allclose(ldv.load(tmp_path / "fit.nc").predict(new).estimate, expected)
    with pytest.raises(ValueError, match="'offset'"):
        fit.predict(new[["x"]])


@pytest.mark.parametrize(
    ("formula", "rest"),
    [("y ~ offset(o) + x", "x"), ("y ~ 0 + x+offset(log(`a b`)) + z", "0 + x + z"), ("y ~ offset( o*2 )", "1")],
)
def test_another_equation_takes_the_regressors_without_the_offset(formula, rest):
    assert parse(formula).regressors_text == f"~ {rest}"


@pytest.mark.parametrize(
    ("term", "message"),
    [
        *(
            (term, "a term of its own")
            for term in (
                *("- offset(z)", "+ v:offset(z)", "+ v * offset(z)", "+ 2:offset(z)", "+ I(2 * offset(z))"),
                *("+ offset(z, v)", "+ offset(1)", "+ offset(z) + offset(z)"),
            )
        ),
        ("+ offset(C(level))", "several columns"),
        ("+ offset(id)", "takes numbers"),
        ("+ offset(log(hours))", "not finite"),
    ],
)
def test_what_is_no_offset_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        ldv.probit(f"a ~ x {term}", simulated("probit", 300))


def test_what_cannot_take_an_offset_says_so():
    with pytest.raises(ldv.SpecificationError, match=r"offset\(\)"):
        pair("nested")[1].two_step()
    with pytest.raises(ldv.SpecificationError, match=r"offset\(\)"):
        pair("hurdle")[1].mle().tobit_test()
