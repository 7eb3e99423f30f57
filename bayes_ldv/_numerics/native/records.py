"""Named values that Python writes and compiled code reads. `compiler` shows how to declare them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, dataclass_transform, get_type_hints

import numpy as np

from bayes_ldv._numerics.native import side_by_side
from bayes_ldv._numerics.native.routines import Routine, kind_of
from bayes_ldv._numerics.native.words import Fields, Integer, Kind, References, address_of

_FIELDS: dict[type, Fields] = {}


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(dataclasses.field,))
class Record:
    """Each subclass is a frozen dataclass. A record keeps alive all that it refers to, and can be pickled."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)

    @classmethod
    def fields(cls) -> Fields:
        """A subclass's fields follow its parent's, so code that was compiled for the parent can read it."""
        if cls not in _FIELDS:
            parent = next((base for base in cls.__bases__ if issubclass(base, Record)), None)
            kinds: dict[str, Kind] = dict(parent.fields().kinds) if parent else {"address": Integer()}
            for name, hint in get_type_hints(cls, include_extras=True).items():
                kinds.setdefault(name, kind_of(hint))
            for name, value in vars(cls).items():
                if isinstance(value, Routine):
                    kinds.setdefault(name, value.signature)
            _FIELDS.setdefault(cls, Fields(f"{cls.__module__}.{cls.__qualname__}", kinds, cls))
        return _FIELDS[cls]

    @property
    def address(self) -> int:
        """Where compiled code finds the record. Asking compiles its routines, and those of the records within it."""
        state = vars(self)
        if "_written" not in state:
            # Of two threads that write it at once, both must go on with the copy that is kept.
            state.setdefault("_written", self._write())
        return state["_written"][0]

    def _write(self) -> tuple[int, list[Any]]:
        fields = self.fields()
        if not vars(type(self)).get("_has_been_written"):
            compile_ahead(self)
            type(self)._has_been_written = True  # type: ignore[attr-defined]
        words = np.empty(fields.width, dtype=np.int64)
        values, kept = [address_of(words)], [words]
        for name, kind in list(fields.kinds.items())[1:]:
            value = getattr(self, name)
            try:
                if isinstance(kind, References):
                    kept.append(value := kind.addresses(value))
                values += kind.encode(getattr(value, "__func__", value))
            except TypeError as error:
                raise TypeError(f"{type(self).__name__}.{name}: {error}") from error
        words[:] = values
        return values[0], kept

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "_written"}


def _routines_in(value: Any) -> Iterator[Routine]:
    value = getattr(value, "__func__", value)
    if isinstance(value, Routine) and not value.is_ready:
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _routines_in(item)
    elif isinstance(value, Record) and "_written" not in vars(value):
        yield from _routines_in([getattr(value, name) for name in list(value.fields().kinds)[1:]])


def compile_ahead(*wanted: Any) -> None:
    """Let other cores start on these routines and records, and on the plain routines of their modules."""
    if missing := list(filter(side_by_side.is_missing, _routines_in(wanted))):
        modules = {routine.__module__ for routine in missing}
        beside = [each for each in Routine.declared.values() if each.__module__ in modules and each.owner is None]
        side_by_side.expect(missing + beside)
