"""The groups that ArviZ reads. They are for other programs: `load` does not look at them."""

import numpy as np

from bayes_ldv._inference.posterior.idata import observed_coords, observed_name, parameter_dataset
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.saved.container import Group, Variable


def arviz_groups(result: Result, log_likelihood: bool) -> dict[str, Group]:
    family, draws, thetas = result.family, result.estimate.draws, result.thetas
    assert draws is not None and thetas is not None
    posterior = {
        str(name): Variable(tuple(map(str, variable.dims)), variable.values)
        for name, variable in parameter_dataset(result, draws).variables.items()
    }
    sampled = {dim: posterior[dim] for dim in ("chain", "draw")}
    coords = {dim: Variable((dim,), np.asarray(labels)) for dim, labels in observed_coords(family).items()}
    name, unit = observed_name(family), next(iter(coords))
    statistics = {key: Variable(tuple(sampled), values) for key, values in result.estimate.sample_stats.items()}
    observed = family.observed([response.values for response in family.responses])
    groups = {
        "posterior": posterior,
        "sample_stats": sampled | statistics,
        "observed_data": coords | {name: Variable(tuple(coords), observed)},
    }
    if log_likelihood:
        values = result.pointwise_loglik(thetas).reshape(*draws.shape[:2], -1)
        groups["log_likelihood"] = sampled | {unit: coords[unit], name: Variable((*sampled, unit), values)}
    return groups
