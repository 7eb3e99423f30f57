"""Compile C-callable routines on first use, and cache them on disk.

Routines call one another through their addresses. So each is compiled alone, only when a model needs it, and
runs without the GIL. Pointers travel as integers, and `floats` and `integers` view them as arrays.
"""

import ctypes
import hashlib
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature
from numba.extending import intrinsic
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.int64]
type Mask = NDArray[np.bool_]

_PACKAGE_PARENT = Path(__file__).parents[2]
_LOCK = threading.RLock()
# Only fused multiply-add: infinities and NaN must keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled[F: Callable[..., Any]](function: F) -> F:
    """A helper that only compiled code may call."""
    return numba.njit(**_OPTIONS, **_INTERNAL)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A scalar helper, inlined so that the loop around it can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS, **_INTERNAL)(function)


def reduction[F: Callable[..., Any]](function: F) -> F:
    """A helper whose sums may be reordered, so that they can be vectorised."""
    return numba.njit(**{**_OPTIONS, "fastmath": {"contract", "reassoc"}}, **_INTERNAL)(function)


@cache
def _source_digest(module: str) -> str:
    """A hash of a module and of all the numerics that it imports. Numba itself watches only the one file."""
    source = _PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    imported = re.findall(r"^from (bayes_ldv\._numerics\.[\w.]+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:16]


@cache
def _cache_root() -> Path:
    root = Path(os.environ.get("BAYES_LDV_CACHE") or platformdirs.user_cache_dir("bayes_ldv"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        print(f"bayes_ldv: cannot write to {root}; set BAYES_LDV_CACHE to keep compiled code.", file=sys.stderr)
        return Path(tempfile.mkdtemp(prefix="bayes_ldv"))
    return root


@cache
def _announce_compiling() -> None:
    print("bayes_ldv: compiling for this machine. This happens once for each kind of model.", file=sys.stderr)


class Routine:
    """A C function of 64-bit integers and addresses. Python may call it with arrays in place of addresses."""

    def __init__(self, function: Callable[..., Any], returns: Any) -> None:
        self._function = function
        self._signature = returns(*[types.int64] * function.__code__.co_argcount)
        self._native: Any = None
        self.__module__ = function.__module__

    def __reduce__(self) -> str:
        return self._function.__name__

    def _load(self) -> Any:
        with _LOCK:
            if self._native is None:
                native = CFunc(self._function, normalize_signature(self._signature), {}, _OPTIONS)
                folder = _cache_root() / f"numba-{numba.__version__}" / _source_digest(self.__module__)
                usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
                try:
                    native.enable_caching()
                finally:
                    numba.config.CACHE_DIR = usual
                if not any(Path(native._cache.cache_path).glob(f"*.{self._function.__name__}-*.nbc")):
                    _announce_compiling()
                native.compile()
                self._native = native
        return self._native

    @property
    def address(self) -> int:
        return (self._native or self._load()).address

    def __call__(self, *arguments: NDArray[Any] | int | None) -> Any:
        return (self._native or self._load()).ctypes(*map(address_of, arguments))


def routine(function: Callable[..., float]) -> Routine:
    """A routine that returns a float."""
    return Routine(function, types.float64)


def procedure(function: Callable[..., int]) -> Routine:
    """A routine that returns an integer status, which is 0 when all is well."""
    return Routine(function, types.int64)


def address_of(argument: NDArray[Any] | int | None) -> int:
    """An argument as a routine takes it. The caller keeps an array alive for as long as its address is in use."""
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous or argument.itemsize != 8:
            raise TypeError("compiled routines take C-contiguous arrays of 64-bit numbers")
        # The first way is several times quicker, but needs a buffer that can be written to.
        if argument.size and argument.flags.writeable:
            return ctypes.addressof(ctypes.c_char.from_buffer(argument))
        return argument.ctypes.data
    return int(argument or 0)


def _prefer_wide_vectors(builder: Any) -> None:
    # LLVM stops at 256 bits unless asked. llvmlite has no name for this attribute, hence `set.add`.
    set.add(builder.function.attributes, '"prefer-vector-width"="512"')


@intrinsic
def wide_vectors(typing: Any) -> Any:
    """Let the calling function use the processor's widest vectors. Any function that calls `floats` already does."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        _prefer_wide_vectors(builder)
        return context.get_dummy_value()

    return types.none(), generate


def _view(dtype: Any) -> Any:
    @intrinsic
    def view(typing: Any, address: Any, shape: Any) -> Any:
        is_tuple = isinstance(shape, types.BaseTuple)
        kind = types.Array(dtype, len(shape) if is_tuple else 1, "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _prefer_wide_vectors(builder)
            array = context.make_array(kind)(context, builder)
            sizes = cgutils.unpack_tuple(builder, arguments[1]) if is_tuple else [arguments[1]]
            strides = [context.get_constant(types.intp, 8)]
            for size in sizes[:0:-1]:
                strides.insert(0, builder.mul(strides[0], size))
            data = builder.inttoptr(arguments[0], array.data.type)
            context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None)
            return array._getvalue()

        return kind(address, shape), generate

    return view


floats = _view(types.float64)
integers = _view(types.int64)


def _caller(returns: Any) -> Any:
    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = cgutils.unpack_tuple(builder, values[1])
            kind = ir.FunctionType(context.get_value_type(returns), [ir.IntType(64)] * len(unpacked))
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)

        return returns(address, arguments), generate

    return call


call_routine = _caller(types.float64)
call_procedure = _caller(types.int64)


@intrinsic
def at(typing: Any, array: Any) -> Any:
    """The address of an array. Numba frees an array after its last mention, so see `keep`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, arguments[0]).data, ir.IntType(64))

    return types.int64(array), generate


@intrinsic
def keep(typing: Any, array: Any) -> Any:
    """Mention an array, so that it lives until here."""
    return types.none(array), lambda context, *_: context.get_dummy_value()


def _bit_cast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return cast


float_bits = _bit_cast(types.float64, types.int64)
bits_float = _bit_cast(types.int64, types.float64)
