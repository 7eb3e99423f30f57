"""What a user adds to the model in PyMC, checked: offsets, variables that stand in for blocks, and a name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from bayes_ldv._data.frames import row_name
from bayes_ldv._errors import DataError, SpecificationError, listing, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._inference.extension import offset_places
from bayes_ldv._inference.priors.joint import Prior


@dataclass(frozen=True, eq=False)
class Additions:
    offsets: dict[str, Any]
    variables: dict[str, Any]
    name: str | None
    # Whether they go into the model that is open. None if they do only where there is one.
    inside: bool | None

    @classmethod
    def read(cls, offsets: Any, variables: Any, name: Any, inside: Any) -> "Additions":
        for role, given in (("offsets=", offsets), ("variables=", variables)):
            if not isinstance(given, Mapping | None):
                raise SpecificationError(f"{role} takes a dict by block, such as {{'beta': ...}}.")
        if name is not None and not (isinstance(name, str) and name and not {":", "/"} & set(name)):
            raise SpecificationError(f"name={name!r} is not valid. Give a word without ':' or '/'.")
        if not isinstance(inside, bool | None):
            raise SpecificationError(f"inside= takes True or False, not {inside!r}.")
        if inside is None and offsets is None and variables is None and name is None:
            inside = False
        return cls(dict(offsets or {}), dict(variables or {}), name, inside)

    def __bool__(self) -> bool:
        return bool(self.offsets or self.variables or self.name or self.inside is not False)

    def open_model(self) -> Any:
        """The model to build in, or None for a fresh one."""
        model = None if self.inside is False else pm.Model.get_context(error_if_none=False)
        if model is None and self.inside:
            raise SpecificationError("inside=True needs an open model. Call to_pymc() within `with pm.Model():`.")
        known = set() if model is None else set(model.root.basic_RVs)
        for name, value in [*self.offsets.items(), *self.variables.items()]:
            if isinstance(value, Variable) and _has_stray_randomness(value, known):
                raise SpecificationError(
                    f"What is given for {name!r} is random, but is no part of an open model. Make it a named variable, "
                    "not a .dist(), and call to_pymc() within the same `with pm.Model():`."
                )
        return model

    def aligned_offsets(self, family: Family) -> dict[str, Any]:
        """For an opened family: each offset on the rows in use, with a column for each layer if there are several."""
        return {name: _aligned(self.offsets[name], name, family, len(at)) for name, at in offset_places(family).items()}

    def stand_ins(self, prior: Prior) -> dict[str, Any]:
        parameters, found = prior.parameters, {}
        for name, given in self.variables.items():
            if name not in parameters.blocks:
                raise SpecificationError(
                    f"variables= names {name!r}, which is not a whole block of this model. "
                    + suggestion(str(name).split("[")[0], parameters.blocks)
                )
            block, role = parameters.blocks[name], f"variables={{{name!r}: ...}}"
            if twice := [key for key in prior.given if parameters.find(key, "priors=")[0] in block.positions]:
                raise SpecificationError(f"{role} replaces the prior that priors= gives {twice[0]!r}. Leave one out.")
            found[name] = value = _tensor(given, role)
            if (shape := _shape(value)) != block.shape and not np.prod(shape) == np.prod(block.shape) == 1:
                raise SpecificationError(
                    f"{role} has the shape {shape}, and needs {block.shape}, for {listing(block.labels)}."
                )
            if isinstance(value, Constant):
                parameters.require_in_range(parameters.partial({name: value.data}, role), role)
        return found


def _has_stray_randomness(value: Variable, known: set[Variable]) -> bool:
    """Whether it rests on a random variable that the model does not have."""
    reached = (variable for variable in ancestors([value], blockers=known) if variable not in known)
    return any(variable.owner and isinstance(variable.owner.op, MeasurableOp) for variable in reached)


def _tensor(given: Any, role: str) -> Any:
    if isinstance(given, Variable):
        # A variable of pymc.dims holds its tensor as `values`.
        value = getattr(given, "values", given)
        return value if value.dtype == "float64" else value.astype("float64")
    try:
        if isinstance(given, list | tuple) and any(isinstance(entry, Variable) for entry in given):
            return pt.stack(given).astype("float64")
        is_pandas = isinstance(given, pd.Series | pd.DataFrame)
        return pt.constant(given.to_numpy(float, na_value=np.nan) if is_pandas else np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise SpecificationError(
            f"{role} takes a PyTensor expression or numbers, not a {type(given).__name__}."
        ) from None


def _shape(value: Any) -> tuple[int, ...]:
    if None not in value.type.shape:
        return value.type.shape
    return tuple(int(size) for size in value.shape.eval(mode="FAST_COMPILE"))


def _aligned(given: Any, name: str, family: Family, layers: int) -> Any:
    sample, role = family.sample, f"offsets={{{name!r}: ...}}"
    value, n = _tensor(given, role), len(sample.kept)
    if (shape := _shape(value)) not in ((n,), (n, layers)):
        wide = f", or {(n, layers)} with a column for each alternative but the base" * (layers > 1)
        left_out = f", including the {n - len(sample):,} that the model leaves out" * (n > len(sample))
        raise SpecificationError(
            f"{role} has the shape {shape}, and needs {(n,)}{wide}: one entry for each row of the data as they were "
            f"passed{left_out}. For an effect by group, write effect[codes]."
        )
    if isinstance(given, pd.Series | pd.DataFrame) and not given.index[sample.kept].equals(sample.frame.index):
        raise DataError(f"{role} has another index than the data. Align it, or pass .to_numpy() if the order is right.")
    if isinstance(value, Constant):
        rows = family.terms[name].rows
        if (bad := ~np.isfinite(value.data[sample.kept][rows].reshape(len(rows), -1)).all(axis=1)).any():
            raise DataError(
                f"{role} is not finite in row {row_name(sample.frame, rows[bad.argmax()])}, and {bad.sum():,} row(s) "
                "in all that the equation uses. Correct it."
            )
    value = pt.specify_shape(value, shape)
    value = value if sample.kept.all() else value[np.flatnonzero(sample.kept)]
    if layers == 1:
        return value.ravel()
    return value if value.ndim > 1 else pt.repeat(value[:, None], layers, axis=1)
