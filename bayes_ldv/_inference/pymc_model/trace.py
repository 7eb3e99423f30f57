"""A trace that the user sampled from `to_pymc()`, as one of our results."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_ldv._errors import DataError, DataWarning, SpecificationError, listing, warn
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ESTIMATED, FIXED, UNIDENTIFIED, Estimate
from bayes_ldv._families.mills import compress
from bayes_ldv._inference.extension import Extension, Rebuild, for_kernels, offset_places, opened
from bayes_ldv._inference.optimise import explore
from bayes_ldv._inference.posterior.convergence import Checks, diagnose
from bayes_ldv._inference.posterior.idata import observed_coords, observed_name
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.pymc_model.record import RECORD, Record, offset_name
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

_LEAST_DRAWS = 8
# How many entries of each of the user's own variables have their convergence checked.
_MOST_CHECKED = 100


class _Trace:
    """The groups of a DataTree, under one model's name."""

    def __init__(self, tree: Any, name: str | None) -> None:
        if not isinstance(tree, xr.DataTree) or "posterior" not in tree.children:
            raise SpecificationError(
                "posterior() takes all that pm.sample() returns: a DataTree with a posterior group, and not a "
                f"{type(tree).__name__} without one."
            )
        self.tree, self.prefix = tree, f"{name}::" if name else ""
        self.posterior = tree["posterior"].to_dataset().transpose("chain", "draw", ..., missing_dims="ignore")
        if "chain" not in self.posterior.dims or self.posterior.sizes.get("draw", 0) < _LEAST_DRAWS:
            raise SpecificationError(f"The trace needs a 'chain' dimension, and at least {_LEAST_DRAWS} of 'draw'.")

    def get(self, group: str, name: str) -> Any:
        return self.tree[group].data_vars.get(self.prefix + name) if group in self.tree.children else None

    def draws(self, name: str, shape: tuple[int, ...]) -> Array:
        """By chain, draw and entry."""
        full = self.prefix + name
        if full not in self.posterior:
            others = [str(key).rpartition("::")[0] for key in self.posterior if str(key).rpartition("::")[2] == name]
            remedy = (
                f"Pass {' or '.join(f'name={other or None!r}' for other in others)}."
                if others
                else "If var_names= left it out, add it with pm.compute_deterministics(), or sample again."
            )
            raise SpecificationError(f"The trace has no variable {full!r}, which this model needs. {remedy}")
        values = self.posterior[full].to_numpy()
        if values[0, 0].size != np.prod(shape):
            raise _not_ours(f"its {full!r} has the shape {values.shape[2:]}, and not {shape}")
        return values.reshape(*values.shape[:2], -1)


def _not_ours(cause: str) -> DataError:
    return DataError(f"The trace is not of this model: {cause}. Call posterior() on the model that made it.")


def _additions(trace: _Trace, family: Family, prior: Prior) -> tuple[list[str], list[str]]:
    """The equations with an offset, and the blocks whose prior is not known to be the model's own."""
    for name, block in family.parameters.blocks.items():
        trace.draws(name, block.shape)
    if (numbers := trace.get("constant_data", RECORD)) is not None:
        if (record := Record.read(family, numbers.to_numpy())) is None:
            raise _not_ours("it was sampled under another likelihood, or on other data")
        return record.offsets, record.stand_ins
    for name, block in family.parameters.blocks.items():
        variable = trace.get("posterior", name)
        for dim in (dim for dim in block.coords if dim in variable.coords):
            if (found := list(map(str, variable[dim].to_numpy()))) != block.coords[dim]:
                raise _not_ours(f"its {name!r} is for {listing(found)}")
    offsets = [name for name in family.terms if trace.get("posterior", offset_name(name)) is not None]
    if (observed := trace.get("observed_data", observed_name(family))) is None:
        warn(
            "The trace has none of this model's observed or constant data, so nothing shows that it is this model's, "
            "that it has every offset, or what its priors were. Pass all that pm.sample() returns.",
            DataWarning,
        )
    elif not np.array_equal(observed, family.observed([own.values for own in family.responses]), equal_nan=True):
        raise _not_ours("its observed data differ")
    # A plain to_pymc() leaves no record. Where it has gained variables, pm.do may have put them in a block's place.
    is_plain = observed is not None and {*trace.posterior} <= _own_names(trace, prior, [])
    return offsets, [] if is_plain else list(family.parameters.blocks)


def _own_names(trace: _Trace, prior: Prior, offsets: list[str]) -> set[str]:
    blocks = prior.parameters.blocks
    return {trace.prefix + name for name in (*blocks, *map(prior.sampled_name, blocks), *map(offset_name, offsets))}


def _checks(trace: _Trace, labels: list[str], draws: Array, ours: set[str]) -> Checks:
    """The user's own variables count too: if a hyperparameter has not converged, neither has the rest."""
    labels, parts = list(labels), [draws]
    for name, variable in trace.posterior.items():
        if name not in ours and variable.dtype.kind in "fi" and variable.dims[:2] == ("chain", "draw"):
            values = variable.to_numpy().reshape(*draws.shape[:2], -1)
            entries = np.arange(values.shape[2])[:: -(-values.shape[2] // _MOST_CHECKED) or 1]
            entries = entries[np.ptp(values[..., entries], axis=(0, 1)) > 0]
            labels += [f"{name}[{k}]" if variable.ndim > 2 else str(name) for k in entries]
            parts.append(values[..., entries])
    statistics = trace.tree["sample_stats"].data_vars if "sample_stats" in trace.tree.children else {}
    diverging = statistics["diverging"].to_numpy() if "diverging" in statistics else np.zeros(draws.shape[:2], bool)
    return Checks(labels, diagnose(np.concatenate(parts, axis=2)), {"diverging": diverging})


def _facts(checks: Checks, offsets: list[str], stand_ins: list[str]) -> dict[str, str]:
    chains, draws = checks.sample_stats["diverging"].shape
    facts = {"Sampler": f"from PyMC, {chains} chain(s) of {draws:,} draws", "Convergence": checks.verdict()}
    if offsets:
        facts["Offsets from PyMC"] = ", ".join(offsets)
    if stand_ins:
        facts["Priors"] = (
            f"as in the PyMC model for {', '.join(stand_ins)}; otherwise the model's (print it to see them)"
        )
    return facts


def from_trace(family: Family, prior: Prior, rebuild: Rebuild, tree: Any, name: str | None) -> Result:
    trace, parameters = _Trace(tree, name), family.parameters
    offsets, stand_ins = _additions(trace, family, prior)
    extended = opened(family, rebuild, offsets)
    draws = np.concatenate([trace.draws(key, block.shape) for key, block in parameters.blocks.items()], axis=2)
    thetas = np.array([parameters.with_implied(theta) for theta in draws.reshape(-1, len(parameters)).astype(float)])
    draws, places = thetas.reshape(draws.shape), offset_places(extended)
    if not np.isfinite(thetas).all() or any(parameters.out_of_range(theta).any() for theta in thetas):
        raise _not_ours("some of its draws are missing, or outside the range of their parameter")
    points = np.empty((len(thetas), len(parameters) + sum(at.size for at in places.values())))
    points[:, : len(parameters)] = thetas
    for key, at in places.items():
        points[:, at.T.ravel()] = trace.draws(offset_name(key), at.T.shape).reshape(len(thetas), -1)

    status = np.where(np.ptp(thetas, axis=0) > 0, ESTIMATED, FIXED).astype(object)
    status[parameters.hidden] = UNIDENTIFIED
    # A sampler that never moved has fixed nothing.
    foreign = [int(k) for key in stand_ins for k in parameters.blocks[key].positions]
    status[[k for k in np.flatnonzero(status == FIXED) if k not in foreign]] = ESTIMATED
    shown = np.flatnonzero(status == ESTIMATED)
    checks = _checks(trace, [parameters.labels[k] for k in shown], draws[..., shown], _own_names(trace, prior, offsets))
    mean, likelihood = points.mean(axis=0), family.likelihood
    if likelihood.finer() is not None:
        likelihood = explore(family, prior).target.likelihood
    estimate = Estimate(
        "posterior",
        parameters.labels,
        mean[: len(parameters)],
        compress((thetas - thetas.mean(axis=0)).T / np.sqrt(len(thetas) - 1)),
        list(status),
        loglik=extended.likelihood(for_kernels(extended, mean))[0],
        converged=not checks.failures(),
        covariance="posterior standard deviation",
        notes=checks.notes() + family.review_draws(thetas),
        facts=_facts(checks, offsets, stand_ins),
        nodes=getattr(likelihood, "n_nodes", None),
        draws=draws,
        sample_stats=checks.sample_stats,
        diagnostics=diagnose(draws),
    )
    observed = trace.get("observed_data", observed_name(family))
    unit_dim = next(iter(observed_coords(family))) if observed is None else str(observed.dims[0])
    extension = Extension(points, foreign, tree, trace.prefix + observed_name(family), unit_dim)
    return Result(extended, prior, estimate, extension=extension)
