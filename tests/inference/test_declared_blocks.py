"""What a family may declare in `Parameters` is all that the prior, the sampler's coordinates and PyMC need."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.priors.compiled import compiled_prior
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.pymc_model.build import _add_block
from bayes_ldv._inference.space import Space
from bayes_ldv._numerics.target.univariate import Univariate
from tests.seeds import shifted


@pytest.fixture
def parameters():
    parameters = Parameters()
    for name in ("cutpoints_a", "cutpoints_b"):
        parameters.add(name, "ordered", {"between": ["0|1", "1|2"]})
    parameters.add_correlation_matrix("rho", "abc", of_errors=True)
    parameters.add("sigma_u", "positive", {"term": "wxyz"}, may_be_zero=True)
    parameters.add_correlation_matrix("rho_u", "wxyz")
    parameters.add_bounded("nu", Univariate("Gamma", {"alpha": 2, "beta": 0.1}, shift=2))
    parameters.add_bounded("theta", Univariate("Exponential", {"scale": 2}, shift=-1, factor=-1))
    return parameters


def by_hand(theta):
    def lkj(values, side):
        matrix = np.eye(side)
        matrix[np.triu_indices(side, 1)] = matrix.T[np.triu_indices(side, 1)] = values
        return np.linalg.slogdet(matrix)[1]

    normal = stats.norm.logpdf([*theta[:4], *theta[7:11]]).sum()
    own = stats.gamma(2, 2, 10).logpdf(theta[17]) + stats.expon(0, 2).logpdf(-1 - theta[18])
    return normal + lkj(theta[4:7], 3) + lkj(theta[11:17], 4) + own


def test_draws_have_the_margins_that_are_described(parameters):
    prior = Prior(parameters)
    draws, words = sample_prior(prior, np.random.default_rng(shifted(0)), 2000).T, prior.describe()
    assert words["rho[a|c]"].startswith("Beta(2.5, 2.5)")
    assert words["rho_u[y|z]"].startswith("Beta(3, 3)")
    assert words["nu"] == "2 + Gamma(alpha=2, beta=0.1) on (2, inf)"
    margins = dict.fromkeys(range(4, 7), stats.beta(2.5, 2.5, -1, 2)) | {17: stats.gamma(2, 2, 10)}
    for position, margin in (margins | dict.fromkeys(range(11, 17), stats.beta(3, 3, -1, 2))).items():
        assert stats.kstest(draws[position], margin.cdf).pvalue > 1e-6


@pytest.mark.parametrize("priors", [None, {"rho_u[x|z]": "Uniform(0, 0.9)", "nu": "Exponential(0.1)"}])
def test_the_compiled_prior_and_walk_agree_with_their_twins_in_pymc(parameters, priors):
    prior = Prior(parameters, priors)
    draws = sample_prior(prior, np.random.default_rng(shifted(0)), 4)
    space = Space(prior, draws[0], np.nan * draws[0], for_sampling=True)
    assert_allclose([space.theta(space.z_of(theta)) for theta in draws], draws, atol=1e-9)
    coords = {dim: labels for block in parameters.blocks.values() for dim, labels in block.coords.items()}
    with pm.Model(coords=coords) as model:
        for block in parameters.blocks.values():
            _add_block(model, prior, block, draws[0], None)
    logp = remove_value_transforms(model).compile_logp(mode="FAST_COMPILE")
    points = [{name: theta[b.positions].reshape(b.shape) for name, b in parameters.blocks.items()} for theta in draws]
    compiled = compiled_prior(prior).at(draws)
    assert np.ptp(compiled - [logp(point) for point in points]) < 1e-9
    if priors is None:
        assert np.ptp(compiled - [by_hand(theta) for theta in draws]) < 1e-9
    # PyMC's walk maps by a sigmoid, which is ours at twice the coordinate.
    block, variable = parameters.blocks["rho_u"], model["rho_u"]
    free = model.rvs_to_transforms[variable].forward(
        pm.math.as_tensor(draws[1, block.positions]), *variable.owner.inputs
    )
    if priors is None:
        assert_allclose(free.eval(mode="FAST_COMPILE") / 2, space.z_of(draws[1])[block.positions])


def test_each_block_keeps_its_own_range(parameters):
    valid = {
        "cutpoints_a": [1, 2],
        "cutpoints_b": [-1, 0],
        "rho": 0.9,
        "sigma_u": 0,
        "rho_u": -0.3,
        "nu": 3,
        "theta": -2,
    }
    parameters.complete(valid)
    for change, message in [
        ({"nu": 2}, "nu lies between 2 and inf"),
        ({"sigma_u[x]": -0.1}, "out of range"),
        ({"cutpoints_b": [0, -1]}, "out of range"),
        ({"rho_u": -0.4}, "positive definite"),
    ]:
        with pytest.raises(ldv.SpecificationError, match=message):
            parameters.complete(valid | change)


def test_held_correlations_of_a_second_matrix_leave_a_valid_start(parameters):
    prior = Prior(parameters)
    anchor = sample_prior(prior, np.random.default_rng(shifted(0)), 1)[0]
    held = parameters.partial({"rho_u[w|x]": 0.95, "rho_u[y|z]": -0.95, "rho_u[x|y]": 0.95}, "fix=")
    space = Space(prior, anchor, held, for_sampling=False)
    theta = parameters.complete(space.theta(space.z_of(anchor)))
    assert_allclose(theta[~np.isnan(held)], held[~np.isnan(held)])
