"""The netCDF file: JSON records as attributes, arrays in groups, and a checksum over both."""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import h5netcdf
import h5py
import numpy as np

from bayes_ldv._errors import DataError
from bayes_ldv._reporting.saved.values import decode_object, encode

FORMAT, VERSION = "bayes_ldv saved fit", 1
_RECORDS = ("data", "design", "estimate", "priors", "specification", "versions")
_GROUPS = ("fit_data", "fit_estimate")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray


type Group = dict[str, Variable]


class UnreadableError(DataError):
    """The message says why, and the caller adds which file."""


@dataclass(frozen=True)
class Contents:
    records: dict[str, Any]
    arrays: dict[str, dict[str, np.ndarray]]


def _checksum(texts: Mapping[str, str], arrays: Mapping[str, Mapping[str, np.ndarray]]) -> str:
    digest = hashlib.sha256("".join(texts[name] for name in _RECORDS).encode())
    for group in _GROUPS:
        for name, values in sorted(arrays[group].items()):
            digest.update(f"{group}/{name}".encode())
            digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def _write_group(group: Any, variables: Group) -> None:
    group.dimensions = {
        dim: size for dims, values in variables.values() for dim, size in zip(dims, values.shape, strict=True)
    }
    for name, (dims, values) in variables.items():
        if values.dtype == bool:
            group.create_variable(name, dims, data=values.view(np.int8)).attrs["dtype"] = "bool"
        elif values.dtype.kind in "iuf":
            group.create_variable(name, dims, data=values)
        else:
            labels = [str(label).replace("\0", "").encode(errors="replace").decode() for label in values]
            group.create_variable(name, dims, h5py.string_dtype())[:] = np.array(labels, dtype=object)


def pack(records: Mapping[str, Any], groups: Mapping[str, Group]) -> io.BytesIO:
    """The file is made in memory, because HDF5 does not recover from a write that fails."""
    texts = {name: json.dumps(encode(records[name]), allow_nan=False) for name in _RECORDS}
    arrays = {group: {name: variable.values for name, variable in groups[group].items()} for group in _GROUPS}
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["format_version"] = np.int32(VERSION)
        # Strings of fixed length: damage to the heap that holds the other kind can hang HDF5.
        for name, text in {"format": FORMAT, "sha256": _checksum(texts, arrays), **texts}.items():
            file.attrs[name] = np.bytes_(text)
        for name, variables in groups.items():
            _write_group(file.create_group(name), variables)
    return buffer


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _member(parent: Any, name: str) -> Any:
    if not isinstance(parent.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing")
    return parent[name]


def _read_group(group: Any, most_bytes: int) -> dict[str, np.ndarray]:
    arrays = {}
    for name in group:
        stored = _member(group, name)
        if stored.is_scale:
            continue
        # Nothing is read from outside the file, and no more memory is taken than the file's size.
        most_bytes -= stored.nbytes
        if stored.external or stored.is_virtual or stored.chunks or stored.dtype.kind not in "iuf" or most_bytes < 0:
            raise ValueError(f"{name} is not a plain array")
        arrays[name] = stored[...]
    return arrays


def unpack(stream: BinaryIO) -> Contents:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if stream.read(len(_SIGNATURE)) != _SIGNATURE:
        raise UnreadableError("It is not a saved fit, or its start is damaged. Give a file that fit.save() wrote.")
    with h5py.File(stream, "r") as file:
        if _text(file.attrs.get("format")) != FORMAT:
            raise UnreadableError("It is a netCDF or HDF5 file, but not one that fit.save() wrote. Try ArviZ on it.")
        version = int(np.asarray(file.attrs["format_version"]).item())
        if version > VERSION:
            raise UnreadableError(
                f"It has format version {version}, from a newer bayes_ldv; this one reads up to {VERSION}. Upgrade."
            )
        texts = {name: _text(file.attrs[name]) for name in _RECORDS}
        arrays = {name: _read_group(_member(file, name), size) for name in _GROUPS}
        if version < 1 or _text(file.attrs["sha256"]) != _checksum(texts, arrays):
            raise ValueError("its checksum does not match")
    return Contents({name: json.loads(text, object_hook=decode_object) for name, text in texts.items()}, arrays)
