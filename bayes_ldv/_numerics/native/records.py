"""Named values that Python writes and compiled code reads. `compiler` shows how to declare them."""

import dataclasses
from typing import Any, dataclass_transform, get_type_hints

import numpy as np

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
