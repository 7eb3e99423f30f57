"""A posterior as ArviZ's DataTree, with the names and dimensions of the PyMC model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_ldv._families.base import Family
from bayes_ldv._inference.extension import Extension
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array


def observed_name(family: Family) -> str:
    """The response's own name, where there is one response and no parameter has that name."""
    name = family.responses[0].name
    usable = (
        len(family.responses) == 1
        and name.isidentifier()
        and name not in (*family.parameters.blocks, "chain", "draw", "obs")
    )
    return name if usable else "observed"


def row_coords(family: Family) -> dict[str, Any]:
    index = family.sample.frame.index
    return {
        "obs": np.asarray(index) if index.is_unique and not isinstance(index, pd.MultiIndex) else np.arange(len(index))
    }


def observed_coords(family: Family) -> dict[str, Any]:
    """The observed variable's dimensions. The first is the unit's."""
    units = row_coords(family) if family.unit_ids is None else {f"{family.unit_name}_id": np.asarray(family.unit_ids)}
    return units | {name: list(values) for name, values in family.observed_coords().items()}


def parameter_dataset(result: Result, draws: Array) -> xr.Dataset:
    """Natural parameters by chain and draw as one variable for each block. What the data do not identify is NaN."""
    parameters, natural = result.family.parameters, draws.copy()
    natural[..., parameters.hidden] = np.nan
    variables, coords = {}, {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    for name, block in parameters.blocks.items():
        # Given a posterior without its free variables, PyMC would silently draw them from the prior.
        for key, values in {result.prior.sampled_name(name): parameters.centred(natural), name: natural}.items():
            variables[key] = (
                ("chain", "draw", *block.coords),
                values[..., block.positions].reshape(*draws.shape[:2], *block.shape),
            )
        coords |= {dim: np.array(labels) for dim, labels in block.coords.items()}
    dataset = xr.Dataset(variables, coords, attrs={"sample_dims": ["chain", "draw"], "inference_library": "bayes_ldv"})
    if result.remark:
        dataset.attrs["remark"] = result.remark
    # In a DataTree and in netCDF a slash separates groups, so names take the division slash that looks like it.
    return dataset.rename(
        {name: str(name).replace("/", "\N{DIVISION SLASH}") for name in dataset.variables if "/" in str(name)}
    )


class _PointwiseLoglik(BackendArray):
    """Draws times units is large, and costs a short run of the sampler, so it is computed when it is read."""

    def __init__(self, result: Result, draws: Array) -> None:
        self._result, self._draws = result, draws
        self.shape, self.dtype = (*draws.shape[:2], result.family.n_units), np.dtype(float)

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._compute)

    def _compute(self, key: tuple[Any, ...]) -> Array:
        draws = self._draws[key[:2]]
        values = self._result.pointwise_loglik(draws.reshape(-1, draws.shape[-1]))
        return values.reshape(*draws.shape[:-1], self.shape[2])[..., key[2]]


def _lazy_loglik(result: Result, draws: Array, unit: str) -> xr.Variable:
    lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_PointwiseLoglik(result, draws)))
    return xr.Variable(("chain", "draw", unit), lazy)


def _own_trace(result: Result, extension: Extension, draws: Array) -> xr.DataTree:
    """The user's whole trace, which PyMC needs for predictive sampling, with our pointwise log-likelihood."""
    tree, unit = extension.trace.copy(), extension.unit_dim
    known = tree["log_likelihood"].to_dataset() if "log_likelihood" in tree.children else xr.Dataset()
    coords = {dim: tree["posterior"][dim] for dim in ("chain", "draw")}
    coords[unit] = next(iter(observed_coords(result.family).values()))
    own = _lazy_loglik(result, extension.points.reshape(*draws.shape[:2], -1), unit)
    tree["log_likelihood"] = known.assign_coords(coords).assign({extension.observed: own})
    return tree


def inference_data(result: Result) -> xr.DataTree:
    family, draws = result.family, result.estimate.draws
    assert draws is not None
    if result.extension:
        return _own_trace(result, result.extension, draws)
    posterior, name, coords = parameter_dataset(result, draws), observed_name(family), observed_coords(family)
    sampled, unit = {dim: posterior[dim] for dim in ("chain", "draw")}, next(iter(coords))
    observed = family.observed([response.values for response in family.responses])
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(
            {key: (("chain", "draw"), values) for key, values in result.estimate.sample_stats.items()}, sampled
        ),
        "log_likelihood": xr.Dataset({name: _lazy_loglik(result, draws, unit)}, sampled | {unit: coords[unit]}),
        "observed_data": xr.Dataset({name: (tuple(coords), observed)}, coords),
    }
    if not result.has_likelihood:
        # ArviZ's LOO would take it for that of an ordinary posterior.
        del groups["log_likelihood"]
    return xr.DataTree.from_dict(groups)
