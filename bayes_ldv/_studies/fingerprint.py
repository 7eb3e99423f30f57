"""A digest of data and functions that is the same in every process, to tell one study from another."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd


def fingerprint(value: Any) -> str:
    """A function counts by its code and the values that it reads, but not by its file or line: cells move."""
    return hashlib.sha256(repr(_parts(value, ())).encode()).hexdigest()[:16]


def _parts(value: Any, within: tuple[int, ...]) -> Any:
    if id(value) in within:
        return "itself"
    parts = functools.partial(_parts, within=(*within, id(value)))
    match value:
        case pd.DataFrame() | pd.Series():
            frame = pd.DataFrame(value)
            levels = [list(kind.categories) for kind in frame.dtypes if isinstance(kind, pd.CategoricalDtype)]
            # A column of objects may hold lists, which have no hash.
            hashable = frame.astype({name: str for name, column in frame.items() if column.dtype == object})
            return list(frame.columns), levels, parts(pd.util.hash_pandas_object(hashable).to_numpy())
        case np.ndarray() if value.dtype != object:
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        case Mapping():
            return [(parts(key), parts(entry)) for key, entry in value.items()]
        case list() | tuple() | np.ndarray():
            return [parts(entry) for entry in value]
        case set() | frozenset():
            return sorted(map(repr, value))
        case functools.partial():
            return parts([value.func, value.args, value.keywords])
        case MethodType():
            return parts([value.__func__, value.__self__])
        case FunctionType() if _is_library(value):
            return value.__module__, value.__qualname__
        case FunctionType():
            read = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return parts([value.__code__, value.__defaults__, value.__kwdefaults__, cells, read])
        case CodeType():
            return parts([value.co_code, value.co_consts, value.co_names])
        case ModuleType() | type():
            return value.__name__
    if dataclasses.is_dataclass(value):
        return parts([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    if type(value).__repr__ is object.__repr__:
        return parts([type(value), vars(type(value)).get("__call__"), getattr(value, "__dict__", None)])
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _is_library(function: FunctionType) -> bool:
    return (function.__module__ or "").startswith("bayes_ldv.") or "site-packages" in function.__code__.co_filename


def _names(code: CodeType) -> list[str]:
    nested = (name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner))
    return [*code.co_names, *nested]
