"""The quicker versions of a likelihood that a sampler runs on."""

import numpy as np
import pytest

import bayes_ldv as ldv
from bayes_ldv._inference.posterior import sampling, stand_ins
from tests import cases
from tests.zoo import regressors

SHORT = {"draws": 200, "chains": 2, "seed": 1, "progress": False, "check": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")


def sampled(model, monkeypatch):
    """The likelihood of each run, and the error in the last one's log at some of its draws."""
    used, run = [], sampling._run
    monkeypatch.setattr(sampling, "_run", lambda target, *rest: used.append(target.likelihood) or run(target, *rest))
    posterior, family = model.sample(**SHORT), model._family
    exact = family.likelihood.finer(99) or family.likelihood
    at = [family.parameters.for_kernels(theta) for theta in posterior._estimate.draws[0, ::5]]
    at_mean = exact(family.parameters.for_kernels(posterior.params.to_numpy()))[0]
    assert posterior._estimate.loglik == pytest.approx(at_mean, abs=1e-3)
    return used, np.array([used[-1](point)[0] - exact(point)[0] for point in at])


def three_rules(**changes):
    name = "sim_multi_selection_three_rules"
    return cases.model(name, cases.data(cases.case(name)["data"].removesuffix(".csv")).iloc[::3], **changes)


@pytest.mark.parametrize("margin", ["normal", "flexible"])
def test_three_rules_are_sampled_on_a_rough_kernel_that_changes_nothing(margin, monkeypatch):
    model, tried, for_kernels = three_rules(margin=margin), [], stand_ins.StandIns._for_kernels
    monkeypatch.setattr(
        stand_ins.StandIns, "_for_kernels", lambda *given: tried.append(for_kernels(*given)) or tried[-1]
    )
    used, errors = sampled(model, monkeypatch)
    # A flexible margin's draws are in a funnel's coordinates, and must be checked where they really are.
    top = model.mle().loglik
    assert all(np.median([used[-1](at)[0] for at in points]) > top - 40 for points in tried)
    assert used[-1] is not model._family.likelihood
    assert 0 < errors.std() < 0.04


def test_a_kernel_that_is_too_rough_is_not_used(monkeypatch):
    monkeypatch.setattr(stand_ins, "_ACCURACIES", (0.9,))
    model = three_rules()
    used, _ = sampled(model, monkeypatch)
    assert all(each is model._family.likelihood for each in used)


@pytest.mark.parametrize(("sigma", "sigma_u"), [(0.01, 1.0), (1.0, 0.01)])
def test_effects_far_larger_or_smaller_than_the_error_get_each_groups_own_rule(sigma, sigma_u, monkeypatch):
    truth = {"beta": [0.0, 0.3], "sigma": sigma, "sigma_u": sigma_u}
    frame = ldv.tobit("hours ~ x", regressors(1200, 0), group="id").simulate(truth, seed=1)
    used, errors = sampled(ldv.tobit("hours ~ x", frame, group="id"), monkeypatch)
    assert used[-1].compiled.own is not None
    assert errors.std() < 0.08
