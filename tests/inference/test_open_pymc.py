"""Our models inside a user's own, against the same terms written into the formula, and against group=."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.backends.arviz import find_constants
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_ldv as ldv
from bayes_ldv._analysis.effects.predictions import Quantity
from bayes_ldv._inference.extension import opened
from bayes_ldv._inference.pymc_model.ops import UnitLoglik
from tests.inference.test_pymc import INTERPRETED, assert_same_posterior
from tests.zoo import ZOO, Species, simulated, true_values

OPTIONS = {"compile_kwargs": {"mode": INTERPRETED}}
pytestmark = pytest.mark.filterwarnings("ignore:.*were left out:bayes_ldv.DataWarning")


def untidy(name):
    """Shuffled rows with a repeated index, of which the model leaves some out."""
    frame = simulated(name, 300).sample(frac=1, random_state=0)
    frame.index = frame.index % 7
    return frame.assign(x=frame.x.mask(np.arange(len(frame)) % 50 == 3), extra=np.sin(np.arange(len(frame))))


def with_term(name):
    species = ZOO[name]
    return Species(species.factory, species.formula + " + extra", {}, species.options)


def blocks_at(model, theta):
    return {name: theta[own.positions].reshape(own.shape) for name, own in model._family.parameters.blocks.items()}


@pytest.mark.parametrize("name", ["heckman", "ordered_scale", "multinomial", "nested", "panel_logit_trials"])
def test_an_offset_has_the_density_and_gradient_of_the_same_term_in_the_formula(name):
    frame = untidy(name)
    small, large = ZOO[name].build(frame, weights="w"), with_term(name).build(frame, weights="w")
    added = [label for label in large.labels if label not in small.labels]
    theta, slopes = true_values(name, small), np.linspace(0.4, 0.8, len(added))
    with pm.Model() as model:
        slope = pm.Flat("slope", shape=len(added))
        offset = frame.extra.to_numpy()[:, None] * slope if len(added) > 1 else frame.extra.to_numpy() * slope[0]
        assert small.to_pymc({"beta": offset}, variables=blocks_at(small, theta.to_numpy())) is model
    value, gradient = model.compile_fn([model.logp(), model.dlogp()], mode=INTERPRETED)({"slope": slopes})

    def loglik(values):
        return large.loglik({**theta, **dict(zip(added, values, strict=True))})

    steps = 1e-4 * np.eye(len(added))
    assert value == pytest.approx(loglik(slopes), rel=1e-5)
    assert_allclose(gradient, [(loglik(slopes + h) - loglik(slopes - h)) / 2e-4 for h in steps], rtol=1e-3)


@cache
def same_draws():
    """A posterior with a term in each formula, and its very draws as the trace of a model that has them as offsets."""
    frame, rule = untidy("heckman"), "a ~ x + z"
    written = ldv.heckman("y ~ x + extra", frame, selection=rule + " + v").sample(500, 2, seed=1, progress=False)
    small = ldv.heckman("y ~ x", frame, selection=rule)
    with pm.Model(coords={"obs": range(len(frame))}) as model:
        b, g = pm.Normal("b"), pm.Normal("g")
        small.to_pymc({"gamma": g * frame.v.to_numpy(), "beta": b * frame.extra.to_numpy()})
        own = written.idata.posterior.to_dataset()
        draws = own.isel(beta_term=slice(2), gamma_term=slice(3))
        draws = draws.assign(b=own.beta.isel(beta_term=2, drop=True), g=own.gamma.isel(gamma_term=3, drop=True))
        draws = pm.compute_deterministics(draws, extend_dataset=True, progressbar=False, **OPTIONS)
    constants = xr.Dataset({name: ("entry", values) for name, values in find_constants(model).items()})
    return written, small, model, xr.DataTree.from_dict({"posterior": draws, "constant_data": constants})


def test_a_trace_reports_what_the_same_terms_in_the_formula_do(tmp_path):
    written, small, _, trace = same_draws()
    found = pickle.loads(pickle.dumps(small.posterior(trace)))
    assert_allclose(found.coefficients(), written.coefficients().loc[small.labels])
    assert_allclose(found.predict(), written.predict())
    assert_allclose(found.effects(variables=["x", "z"]), written.effects(variables=["x", "z"]), rtol=1e-5)
    assert_allclose(found.margins("mean", at={"x": [0, 1]}, by="b"), written.margins("mean", at={"x": [0, 1]}, by="b"))
    means = small._family.sample.frame[["x", "z"]].mean().to_dict()
    assert_allclose(found.margins(at="means"), written.margins(at=means))
    assert_allclose(found.predictive_check(20), written.predictive_check(20))
    assert found.loo().elpd == pytest.approx(written.loo().elpd, abs=0.01)
    assert_allclose(found.idata.log_likelihood["observed"], written.idata.log_likelihood["observed"])
    assert_allclose(found.correlations().iloc[:, :-1].astype(float), written.correlations().iloc[:, :-1].astype(float))
    assert "offsets from PyMC" in str(found.effects())
    assert "Rows left out" in str(found)
    assert "rho" in str(ldv.table(found, written))
    found.report(tmp_path / "report.html", progress=False)


def test_pymc_sees_the_offsets():
    written, _, model, trace = same_draws()
    few = trace.isel(draw=slice(20))
    with model:
        pointwise = pm.compute_log_likelihood(few, extend_inferencedata=False, progressbar=False, **OPTIONS)
    assert_allclose(pointwise["observed"], written.idata.log_likelihood["observed"][:, :20])
    frame = simulated("probit", 300)
    with pm.Model():
        ZOO["probit"].build(frame).to_pymc({"beta": pm.Normal("push", 1e3, 1) * np.sign(frame.z.to_numpy())})
        prior = pm.sample_prior_predictive(10, random_seed=1, **OPTIONS)
        trace = xr.DataTree.from_dict({"posterior": prior.prior.to_dataset()})
        later = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False, **OPTIONS)
    for drawn in (prior.prior_predictive["a"], later.posterior_predictive["a"]):
        assert (drawn.to_numpy() == (frame.z > 0).to_numpy()).all()


def test_what_cannot_be_right_for_a_trace_is_refused(tmp_path):
    written, small, _, trace = same_draws()
    found = small.posterior(trace)
    calls = {
        "predict": lambda: found.predict(untidy("heckman")),
        "save": lambda: found.save(tmp_path / "fit.nc"),
        "cross_check": found.cross_check,
        "identification": found.identification,
        "pool": lambda: ldv.pool([found, found]),
    }
    for name, call in calls.items():
        with pytest.raises(ldv.SpecificationError, match=rf"{name}\(\).* trace from PyMC"):
            call()
    without = trace.copy()
    without["posterior"] = trace.posterior.to_dataset().drop_vars("gamma_offset")
    other = ldv.heckman("y ~ x", untidy("heckman"), selection="a ~ x + v")
    for model, given, name, message in [
        (small, without, None, "no variable 'gamma_offset'"),
        (small, trace, "wages", "name=None"),
        (small, trace.posterior, None, "all that pm.sample"),
        (written.model, trace, None, "not of this model"),
        (other, trace, None, "other data"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.posterior(given, name)


def test_a_variable_of_the_user_that_has_not_converged_fails_the_checks():
    _, small, _, trace = same_draws()
    trace = trace.copy()
    trace["posterior"] = trace.posterior.to_dataset().assign(spread=lambda own: own.rho + own.chain)
    with pytest.warns(ldv.ConvergenceWarning, match="for spread"):
        assert not small.posterior(trace).converged


@pytest.mark.filterwarnings("ignore::bayes_ldv.ConvergenceWarning")
def test_effects_as_offsets_give_the_posterior_of_group():
    frame = untidy("panel_probit")
    codes, ids = frame.id.factorize()
    pooled = ldv.probit("a ~ x", frame, weights="w")
    with pm.Model():
        effects = pm.HalfNormal("sigma_u", 2.5) * pm.Normal("v", shape=len(ids))
        pooled.to_pymc({"beta": effects[codes]})
        trace = pm.sample(1500, tune=400, chains=2, cores=2, random_seed=1, progressbar=False, quiet=True)
    integrated = ZOO["panel_probit"].build(frame, weights="w").sample(seed=1, progress=False)
    assert_same_posterior(integrated, pooled.posterior(trace).idata, ["beta", "sigma_u"])


def test_two_models_share_a_parameter_under_their_names():
    first, second = (ZOO[name].build(simulated(name, n)) for name, n in (("heckman", 300), ("tobit3", 1200)))
    with pm.Model() as model:
        rho = pm.Normal("rho", 0, 2)
        first.to_pymc(name="one", variables={"rho": rho})
        second.to_pymc(name="two", variables={"rho": rho, "sigma": model["one::sigma"]})
        assert not first.to_pymc().parent
    assert {"one::beta", "two::beta", "rho"} <= {own.name for own in model.free_RVs}
    one, two = true_values("heckman", first), true_values("tobit3", second)
    point = {f"one::{name}": value for name, value in blocks_at(first, one.to_numpy()).items()}
    point |= {f"two::{name}": value for name, value in blocks_at(second, two.to_numpy()).items()}
    point = {own.name: point.get(own.name) for own in model.free_RVs}
    free = remove_value_transforms(model)
    loglik = free.compile_fn(free.observedlogp, inputs=free.value_vars, mode=INTERPRETED)
    assert loglik(point | {"rho": np.array(0.5)}) == pytest.approx(first.loglik(one) + second.loglik(two))
    assert loglik(point | {"rho": np.array(1.2)}) == -np.inf


def test_a_stand_in_leaves_the_other_priors_as_they_are():
    """Under scale=, the cutpoints' prior rests on beta at the means of the scale's regressors."""
    model = ZOO["ordered_scale"].build(simulated("ordered_scale", 300))
    theta = true_values("ordered_scale", model).to_numpy()
    natural, centred = blocks_at(model, theta), blocks_at(model, model._family.parameters.centred(theta))
    point = {"delta": natural["delta"], "cutpoints_centred": centred["cutpoints"]}
    values = []
    for variables, more in (({"beta": natural["beta"]}, {}), (None, {"beta_centred": centred["beta"]})):
        built = remove_value_transforms(model.to_pymc(variables=variables))
        terms = built.logp([built["cutpoints_centred"], built["level"]])
        values.append(built.compile_fn(terms, inputs=built.value_vars, mode=INTERPRETED)(point | more))
    assert values[0] == pytest.approx(values[1])


def test_a_prior_that_was_set_in_pymc_has_no_bayes_factor():
    written = same_draws()[0]
    with pm.Model() as model:
        written.model.to_pymc(variables={"rho": pm.Uniform("rho", -1, 1)})
    constants = xr.Dataset({name: ("entry", values) for name, values in find_constants(model).items()})
    trace = xr.DataTree.from_dict({"posterior": written.idata.posterior.to_dataset(), "constant_data": constants})
    found = written.model.posterior(trace)
    assert found.correlations()[["bayes_factor", "prior_overlap", "prior_sensitivity"]].isna().all(axis=None)
    assert "set in PyMC" in str(found.correlations())
    assert "prior" not in [line.get_label() for line in found.plot_correlations().axes[0].lines]
    assert_allclose(found.predict(untidy("heckman").dropna()), written.predict(untidy("heckman").dropna()))
    assert_allclose(*(own.correlations().astype(float) for own in (written.model.posterior(written.idata), written)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda n: {"offsets": {"betta": np.zeros(n)}}, "Did you mean 'beta'"),
        (lambda n: {"offsets": {"sigma": np.zeros(n)}}, "not a block of coefficients"),
        (lambda n: {"offsets": {"beta": pm.Normal("e", shape=n - 6)}}, r"needs \(300,\).*the 6 that the model leaves"),
        (lambda n: {"offsets": {"beta": pm.Normal.dist(shape=n)}}, "no part of an open model"),
        (lambda n: {"offsets": {"gamma": np.full(n, np.nan)}}, "not finite"),
        (lambda n: {"offsets": {"beta": pd.Series(np.zeros(n))}}, "another index"),
        (lambda n: {"offsets": {"beta": "extra"}}, "not a str"),
        (lambda n: {"offsets": np.zeros(n)}, "a dict by block"),
        (lambda n: {"variables": {"beta[x]": 1.0}}, "not a whole block"),
        (lambda n: {"variables": {"beta": pm.Normal("b", shape=3)}}, r"needs \(2,\)"),
        (lambda n: {"variables": {"rho": 2.0}}, "out of range"),
        (lambda n: {"variables": {"sigma": pm.HalfNormal("s")}}, "priors="),
        (lambda n: {"inside": pm.Normal("rho") is not None}, "name= of its own"),
    ],
)
def test_bad_additions_are_refused_before_the_model_is_touched(arguments, message):
    frame = untidy("heckman")
    ours = ZOO["heckman"].build(frame, priors={"sigma": "HalfNormal(2)"})
    with pm.Model() as model:
        given = arguments(len(frame))
        before = set(model.named_vars)
        with pytest.raises(ValueError, match=message):
            ours.to_pymc(**given)
    assert set(model.named_vars) == before


def test_a_block_without_an_index_of_its_own_takes_no_offset():
    frame = simulated("conditional", 300)
    with pytest.raises(ldv.SpecificationError, match="no index of its own"):
        ZOO["conditional"].build(frame).to_pymc({"alpha": np.zeros(len(frame))})


def test_compiled_code_tells_likelihoods_apart_and_takes_any_weights_on_their_units():
    point, outputs = pytensor.tensor.vector(), []
    for name, weights in (("probit", None), ("logit", "w")):
        likelihood = ZOO[name].build(simulated("probit", 300), weights=weights)._family.likelihood
        by_unit = UnitLoglik(likelihood, 2)(point)[0]
        outputs += [pytensor.grad(total, point) for total in (3 * by_unit.sum(), by_unit @ np.arange(300.0))]
    compiled, interpreted = (pytensor.function([point], outputs, mode=mode) for mode in ("NUMBA", INTERPRETED))
    assert_allclose(compiled([0.2, 0.5]), interpreted([0.2, 0.5]))


def test_known_groups_are_refused_with_offsets():
    model = ZOO["panel_probit"].build(simulated("panel_probit", 300))
    with pytest.raises(ldv.SpecificationError, match="offsets from PyMC"):
        Quantity.of(opened(model._family, model._specification.family, ["beta"]), None, group="known")


def test_jax_is_refused_in_one_sentence():
    model = ZOO["probit"].build(simulated("probit", 300)).to_pymc()
    with pytest.raises(ldv.SpecificationError, match="cannot run on JAX"):
        pytensor.function(model.value_vars, model.logp(), mode="JAX")
