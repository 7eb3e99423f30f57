"""Functions that are compiled alone, on first use, each behind a C entry point that takes only words."""

import ctypes
import gc
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from types import MethodType, UnionType
from typing import Annotated, Any, ClassVar, TypeAliasType, Union, get_args, get_origin, get_type_hints

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from bayes_ldv._numerics.native import cache, side_by_side
from bayes_ldv._numerics.native.words import WORD, Function, Integer, Kind, Real, Reference, References

OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Only fused multiply-add: infinities and NaN must keep their meaning.
    "fastmath": {"contract"},
    "boundscheck": cache.CHECKED,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

# A C function cannot raise. The first that fails leaves its name here, and the next return to Python raises.
_FAILED, _FAILED_SYMBOL = ctypes.c_char_p(), "bayes_ldv_failed"
binding.add_symbol(_FAILED_SYMBOL, ctypes.addressof(_FAILED))


def kind_of(annotation: Any) -> Kind:
    origin, parts = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, TypeAliasType):
        return kind_of(annotation.__value__)
    if annotation in (int, bool, float):
        return Real() if annotation is float else Integer()
    if origin is Annotated:
        return parts[1]
    if origin in (Union, UnionType) and parts[1:] == (type(None),):
        kind = kind_of(parts[0])
        return Reference(kind.record, optional=True) if isinstance(kind, Reference) else kind
    if origin is Sequence:
        return References(parts[0])
    if origin is Callable:
        names = tuple(f"argument_{k}" for k in range(len(parts[0])))
        return Function(tuple(map(kind_of, parts[0])), _returned(parts[1]), names)
    if hasattr(annotation, "fields"):
        return Reference(annotation)
    raise TypeError(f"Compiled code cannot take {annotation}. An array needs its dimensions, as in Vector or Matrix.")


def _returned(annotation: Any) -> Any:
    return types.float64 if annotation is float else types.int64


@contextmanager
def _no_collection() -> Iterator[None]:
    """Numba makes millions of small objects, and looking through them for garbage takes an eighth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Routine:
    """A compiled function that returns a float, an integer or nothing. In a record's class it may be a method."""

    # Every routine that can be cached, by its key.
    declared: ClassVar[dict[str, "Routine"]] = {}

    def __init__(self, function: Callable[..., Any], owner: Any = None) -> None:
        self.function, self.owner, self.__module__ = function, owner, (owner or function).__module__
        self.name = f"{self.__module__}.{(owner or function).__qualname__}"
        self._library: Any = None
        self._is_method = function.__code__.co_varnames[:1] == ("self",)
        # Read now, since the files may be replaced before the first call. The source does not tell apart the
        # functions that another function makes, so those are not cached.
        modules = dict.fromkeys([self.__module__, function.__module__])
        self._digest = None if "<locals>" in self.name + function.__qualname__ else cache.digest_of(modules)
        self.key = self._digest and f"{self.name}-{self._digest}"
        if self.key:
            self.declared[self.key] = self

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = self.owner or owner

    def __get__(self, record: Any, owner: type | None = None) -> Any:
        return MethodType(self, record) if self._is_method and record is not None else self

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @cached_property
    def signature(self) -> Function:
        hints = get_type_hints(self.function, include_extras=True)
        names = tuple(inspect.signature(self.function).parameters)[self._is_method :]
        kinds = tuple(kind_of(hints[name]) for name in names)
        return Function(kinds, _returned(hints["return"]), names, self._is_method)

    @cached_property
    def _kinds(self) -> tuple[Kind, ...]:
        return (Reference(self.owner),) * self._is_method + self.signature.arguments

    def body_types(self) -> list[Any]:
        return [kind.type for kind in self._kinds]

    def body_arguments(self, context: Any, builder: Any, words: list[list[Any]], fail_if: Callable[..., None]) -> Any:
        """What the function is called with, from each argument's words."""
        return [kind.unpack(context, builder, own) for kind, own in zip(self._kinds, words, strict=True)]

    @property
    def is_abstract(self) -> bool:
        return self.function.__code__.co_names == ("NotImplementedError",)

    @property
    def is_ready(self) -> bool:
        return self._library is not None

    @cached_property
    def address(self) -> int:
        with global_compiler_lock:
            if not self.is_ready:
                side_by_side.obtain(self)
            return self._library.get_pointer_to_function(self._symbol)

    @global_compiler_lock
    def make(self) -> None:
        """Load from the cache, or else compile and save."""
        if not self.is_ready:
            context = cpu_target.target_context
            context.refresh()
            code = self.key and cache.load(self.key)
            self._library = context.codegen().unserialize_library(code) if code else self._compile()
            if self.key and not code and not self._library.has_dynamic_globals:
                cache.save(self.key, self._library.serialize_using_object_code())

    @property
    def _symbol(self) -> str:
        return f"{self.name}.{self._digest or id(self)}"

    @_no_collection()
    def _compile(self) -> Any:
        cache.announce("compiling for this machine. This happens once for each kind of model.")
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, {"nopython": True, **OPTIONS})
        flags.no_compile = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        body = compiler.compile_extra(*contexts, self.function, tuple(self.body_types()), None, flags, {})
        body.library.add_ir_module(self._entry_point(body.target_context, body.fndesc))
        body.library.finalize()
        return body.library

    def _entry_point(self, context: Any, body: Any) -> Any:
        module, returns = context.create_module("entry"), self.signature.returns
        entry = ir.Function(module, self.signature.c_type(context), self._symbol)
        builder, arguments = ir.IRBuilder(entry.append_basic_block()), iter(entry.args)
        failed = cgutils.add_global_variable(module, WORD, _FAILED_SYMBOL)

        def fail_if(condition: Any) -> None:
            with builder.if_then(condition, likely=False):
                name, first = (
                    builder.ptrtoint(context.insert_const_string(module, self.name), WORD),
                    builder.load(failed),
                )
                builder.store(builder.select(builder.icmp_signed("==", first, WORD(0)), name, first), failed)
                builder.ret(context.get_constant(returns, float("nan") if returns == types.float64 else -1))

        words = [[next(arguments) for _ in range(kind.width)] for kind in self._kinds]
        values = self.body_arguments(context, builder, words, fail_if)
        callee = ir.Function(
            module, context.call_conv.get_function_type(body.restype, body.argtypes), body.mangled_name
        )
        status, result = context.call_conv.call_function(
            builder, callee, body.restype, body.argtypes, values, attrs=("noinline",)
        )
        fail_if(status.is_error)
        builder.ret(WORD(0) if body.restype == types.none else context.cast(builder, result, body.restype, returns))
        return module

    @cached_property
    def _native(self) -> Any:
        returns = ctypes.c_double if self.signature.returns == types.float64 else ctypes.c_int64
        return ctypes.CFUNCTYPE(returns, *[ctypes.c_int64] * sum(kind.width for kind in self._kinds))(self.address)

    def __call__(self, *arguments: Any) -> Any:
        words: list[int] = []
        for kind, argument in zip(self._kinds, arguments, strict=True):
            words += kind.encode(argument)
        result = self._native(*words)
        if name := _FAILED.value:
            _FAILED.value = None
            if cache.CHECKED:
                raise IndexError(f"An index or an array's size is out of bounds in {name.decode()}.")
            raise MemoryError(f"There is not enough memory for {name.decode()}.")
        return result
