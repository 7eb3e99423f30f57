"""What must hold for every family."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_ldv._inference.optimise import explore
from tests.zoo import ZOO, simulated, true_values

pytestmark = pytest.mark.parametrize("name", ZOO)


@cache
def fitted(name):
    return ZOO[name].build(simulated(name)).mle()


def assert_same_fit(found, expected, scale=1.0):
    assert_allclose(
        (found.params * scale - expected.params) / expected.se.mask(expected.status == "fixed", 1), 0, atol=2e-3
    )
    assert_allclose(found.se * scale, expected.se, rtol=2e-3)


def central_differences(function, point, step=1e-5):
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    )


def test_derivatives_match_finite_differences(name):
    model = ZOO[name].build(simulated(name, 300), weights="w")
    family, theta = model._family, true_values(name, model).to_numpy()
    likelihood, at = family.likelihood.finer(9) or family.likelihood, family.parameters.for_kernels(theta)
    value, gradient = likelihood(at)
    weights = np.ones(family.n_units) if family.unit_weights is None else family.unit_weights
    assert_allclose(gradient, central_differences(lambda point: likelihood(point)[0], at), rtol=1e-6, atol=1e-6)
    assert_allclose(likelihood.scores(at), central_differences(likelihood.by_unit, at).T, atol=1e-6)
    assert_allclose(likelihood.by_unit(at) @ weights, value)
    information = likelihood.information(at, family.parameters.room(family.parameters.centred(theta)))
    assert_allclose(information, -central_differences(lambda point: likelihood(point)[1], at), rtol=1e-5, atol=1e-4)


def test_sampled_density_has_its_gradient_and_information(name):
    model = ZOO[name].build(simulated(name, 300))
    landscape = explore(model._family, model._prior, search=False, jacobian=True)
    target = landscape.target.on(model._family.likelihood.finer(9) or model._family.likelihood)
    z = landscape.peaks[0].z + 0.1
    assert_allclose(target(z)[1], central_differences(lambda point: target(point)[0], z), rtol=1e-6, atol=1e-6)
    assert_allclose(
        target.information(z), -central_differences(lambda point: target(point)[1], z), rtol=1e-5, atol=1e-4
    )


def test_recovers_the_truth_from_simulated_data(name):
    fit = fitted(name)
    ratio = 2 * (fit.loglik - fit.model.loglik(ZOO[name].truth))
    assert fit.converged
    # Under any seed, one chance in 500 that some family fails by luck.
    level = 0.001 / len(ZOO)
    assert level < stats.chi2.sf(ratio, len(fit.params)) < 1 - level
    # The quadrature's stated accuracy is ten times coarser with two effects than with one.
    assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=3e-3 if name == "panel_heckman" else 3e-4)


def test_flat_prior_map_is_ml(name):
    found = ZOO[name].build(simulated(name), priors="flat").map()
    assert_allclose(found.params, fitted(name).params, rtol=1e-9)
    assert_allclose(found.cov, fitted(name).cov, rtol=1e-9)


def test_row_order_and_index_do_not_matter(name):
    shuffled = simulated(name).sample(frac=1, random_state=1)
    assert_same_fit(ZOO[name].build(shuffled.set_axis(np.arange(len(shuffled)) % 7)).mle(), fitted(name))


def test_units_of_a_regressor_do_not_matter(name):
    frame = simulated(name)
    rescaled = ZOO[name].build(frame.assign(x=frame.x * 1e7))
    scale = np.where(pd.Index(rescaled.labels).str.contains(r"(?<!\|)\bx\)?]$"), 1e7, 1)
    assert_same_fit(rescaled.mle(), fitted(name), scale)
    assert_same_fit(rescaled.map(), fitted(name).model.map(), scale)


@pytest.mark.filterwarnings("default::bayes_ldv.MultipleModesWarning")
@pytest.mark.parametrize("cov", ["hessian", "opg", "robust", "cluster"])
def test_weights_repeat_rows(name, cov):
    frame = simulated(name, 600)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    if "case" in frame:
        frame["id"] = frame.case % 100
        repeated = repeated.assign(
            id=repeated.case % 100, case=repeated.case * 10 + repeated.groupby(level=0).cumcount()
        )
    # Copied rows are not independent draws, so the check of the errors' shape would reject too often.
    options = {"cov": cov, "cluster": "id" if cov == "cluster" else None, "check": False}
    # Copies within a group also draw the errors' rho to 1, where no rule for two effects settles.
    options["fix"] = {"rho": 0.0} if name == "panel_heckman" else None
    assert_same_fit(ZOO[name].build(frame, weights="w").mle(**options), ZOO[name].build(repeated).mle(**options))


def test_holding_any_parameter_at_its_estimate_changes_nothing(name):
    fit = fitted(name)
    for label in fit.params.index[[0, -2, -1]]:
        held = fit.model.mle(fix={label: fit.params[label]})
        assert_allclose((held.params - fit.params) / fit.se, 0, atol=2e-3)
        assert held.status[label] == "fixed"
        assert np.isnan(held.se[label])


def test_a_fit_survives_pickling_for_worker_processes(name):
    fit = fitted(name)
    assert pickle.loads(pickle.dumps(fit)).model.loglik(fit.params) == fit.model.loglik(fit.params)
