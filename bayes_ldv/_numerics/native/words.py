"""Values as 64-bit words. This is the one module that knows addresses.

Each `Kind` of value says how Python writes it as words (`encode`), how compiled code does (`pack`), and how compiled
code reads it back (`unpack`). An array travels with its shape, so a view of it always has its true size.
"""

import ctypes
import inspect
import operator
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typing import templates
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from bayes_ldv._numerics.native.cache import CHECKED

WORD = ir.IntType(64)
_BYTES = 8
_ALIGNMENT = 64
# The most numbers that a scratch vector, and any other scratch array, keeps on the stack.
_STACK_VECTOR, _STACK_ARRAY = 256, 2048
_NO_BYTES = ctypes.c_char * 0


def address_of(array: Any) -> int:
    """The caller keeps the array alive for as long as the address is in use."""
    try:
        # This is several times quicker than asking NumPy, but needs a contiguous buffer that can be written to.
        return ctypes.addressof(_NO_BYTES.from_buffer(array))
    except TypeError:
        if not array.flags.c_contiguous:
            raise TypeError("compiled routines take C-contiguous arrays") from None
        return array.ctypes.data


def advance(builder: Any, address: Any, count: Any) -> Any:
    """The address that lies `count` words further on."""
    return builder.add(address, builder.mul(count, WORD(_BYTES)))


def read(builder: Any, address: Any, place: Any) -> Any:
    return builder.load(builder.inttoptr(advance(builder, address, place), WORD.as_pointer()))


def prefer_wide_vectors(builder: Any) -> None:
    # LLVM stops at 256 bits unless asked. llvmlite has no name for this attribute, hence `set.add`.
    set.add(builder.function.attributes, '"prefer-vector-width"="512"')


def _require(context: Any, builder: Any, condition: Any) -> None:
    if CHECKED:
        with builder.if_then(builder.not_(condition), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("out of bounds",))


def _array(context: Any, builder: Any, kind: Any, address: Any, sizes: Sequence[Any], owner: Any = None) -> Any:
    prefer_wide_vectors(builder)
    array, strides = context.make_array(kind)(context, builder), [WORD(_BYTES)]
    for size in sizes[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=owner)
    return array._getvalue()


class Kind:
    """What a field of a record or an argument of a routine holds. `type` is what Numba sees."""

    width = 1
    type: Any

    def encode(self, value: Any) -> Sequence[int]:
        raise NotImplementedError

    def accepts(self, given: Any) -> bool:
        return given == self.type

    def pack(self, context: Any, builder: Any, given: Any, value: Any) -> list[Any]:
        return cgutils.unpack_tuple(builder, value, self.width)

    def unpack(self, context: Any, builder: Any, words: Sequence[Any]) -> Any:
        return cgutils.pack_array(builder, words, WORD)


@dataclass(frozen=True)
class Integer(Kind):
    type = types.int64

    def encode(self, value: Any) -> Sequence[int]:
        return (int(value) if isinstance(value, np.bool_) else operator.index(value),)

    def accepts(self, given: Any) -> bool:
        return isinstance(given, types.Integer | types.Boolean)

    def pack(self, context: Any, builder: Any, given: Any, value: Any) -> list[Any]:
        return [context.cast(builder, value, given, self.type)]

    def unpack(self, context: Any, builder: Any, words: Sequence[Any]) -> Any:
        return words[0]


@dataclass(frozen=True)
class Real(Kind):
    type = types.float64

    def encode(self, value: Any) -> Sequence[int]:
        return struct.unpack("q", struct.pack("d", value))

    def accepts(self, given: Any) -> bool:
        return isinstance(given, types.Float | types.Integer)

    def pack(self, context: Any, builder: Any, given: Any, value: Any) -> list[Any]:
        return [builder.bitcast(context.cast(builder, value, given, self.type), WORD)]

    def unpack(self, context: Any, builder: Any, words: Sequence[Any]) -> Any:
        return builder.bitcast(words[0], ir.DoubleType())


class Shaped(Kind):
    """A C-contiguous array. Each size is a number, or None for any. If the first is free, None is an empty array."""

    def __init__(self, *sizes: int | None, dtype: type = np.float64) -> None:
        self.sizes, self.dtype, self.width = sizes, np.dtype(dtype), 1 + sizes.count(None)
        self.type = types.Array(getattr(types, self.dtype.name), len(sizes), "C")
        self._all_free, self._empty = self.width > len(sizes), (0,) * self.width

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shaped) and (self.sizes, self.dtype) == (other.sizes, other.dtype)

    def __hash__(self) -> int:
        return hash(self.sizes)

    def __repr__(self) -> str:
        return f"a {self.dtype} array of shape ({', '.join(str(size or 'any') for size in self.sizes)})"

    def encode(self, value: Any) -> Sequence[int]:
        if value is None and self.sizes[0] is None:
            return self._empty
        if isinstance(value, np.ndarray) and value.dtype == self.dtype and value.ndim == len(self.sizes):
            if self._all_free:
                return address_of(value), *value.shape
            pairs = list(zip(self.sizes, value.shape, strict=True))
            if all(fixed in (None, size) for fixed, size in pairs):
                return address_of(value), *(size for fixed, size in pairs if fixed is None)
        found = f"{value.dtype} {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"expected {self}, not {found}")

    def accepts(self, given: Any) -> bool:
        if not isinstance(given, types.Array):
            return given == types.none and self.sizes[0] is None
        # A single row may stand for a block of rows of a fixed length.
        is_row = given.ndim == 1 and len(self.sizes) == 2 and self.sizes[0] is None and not self._all_free
        return (given.dtype, given.layout) == (self.type.dtype, "C") and (is_row or given.ndim == len(self.sizes))

    def pack(self, context: Any, builder: Any, given: Any, value: Any) -> list[Any]:
        if given == types.none:
            return [WORD(0)] * self.width
        array = context.make_array(given)(context, builder, value)
        words = [builder.ptrtoint(array.data, WORD)]
        shape = [WORD(1)] * (len(self.sizes) - given.ndim) + cgutils.unpack_tuple(builder, array.shape)
        for fixed, size in zip(self.sizes, shape, strict=True):
            if fixed is None:
                words.append(size)
            else:
                _require(context, builder, builder.icmp_signed("==", size, WORD(fixed)))
        return words

    def unpack(self, context: Any, builder: Any, words: Sequence[Any]) -> Any:
        free = iter(words[1:])
        sizes = [next(free) if fixed is None else WORD(fixed) for fixed in self.sizes]
        return _array(context, builder, self.type, words[0], sizes)


class _Words(types.Type):
    """A few words that compiled code holds by value. No store can change them, so loops that read them vectorise."""

    def __init__(self, name: str, width: int, source: Any) -> None:
        self.width, self.source = width, source
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, id(self.source)


class Fields(_Words):
    """Named values. A record's first is its own `address`."""

    def __init__(self, name: str, kinds: dict[str, Kind], record: type | None = None) -> None:
        self.kinds, self.record, self.places, width = kinds, record, {}, 0
        for field, kind in kinds.items():
            self.places[field] = slice(width, width + kind.width)
            width += kind.width
        super().__init__(name, width, kinds)

    def words(self, builder: Any, value: Any, field: str) -> list[Any]:
        return [builder.extract_value(value, place) for place in range(self.width)[self.places[field]]]


@dataclass(frozen=True)
class Reference(Kind):
    """A record of this class, or of a subclass, whose own fields follow these."""

    record: Any
    optional: bool = False

    @property
    def type(self) -> Fields:
        return self.record.fields()

    def encode(self, value: Any) -> Sequence[int]:
        if not (isinstance(value, self.record) or (self.optional and value is None)):
            raise TypeError(f"expected a {self.record.__name__}, not {type(value).__name__}")
        return (0 if value is None else value.address,)

    def accepts(self, given: Any) -> bool:
        return isinstance(given, Fields) and issubclass(given.record or object, self.record)

    def pack(self, context: Any, builder: Any, given: Any, value: Any) -> list[Any]:
        return given.words(builder, value, "address")

    def unpack(self, context: Any, builder: Any, words: Sequence[Any]) -> Any:
        if self.optional:
            _require(context, builder, builder.icmp_signed("!=", words[0], WORD(0)))
        return super().unpack(context, builder, [read(builder, words[0], WORD(k)) for k in range(self.type.width)])


class _List(_Words):
    pass


class References(Kind):
    """A sequence of records, with `len` and indexing. It is written as an array of their addresses."""

    width = 2

    def __init__(self, record: Any) -> None:
        self.item = Reference(record)
        self.type = _List(f"list of {record.__name__}", self.width, self.item)

    def addresses(self, records: Sequence[Any]) -> Any:
        return np.array([self.item.encode(record)[0] for record in records], dtype=np.int64)

    def encode(self, value: Any) -> Sequence[int]:
        return address_of(value), len(value)


@dataclass(frozen=True)
class Function(Kind):
    """The address of a routine. A method is passed its record first, which `arguments` leaves out."""

    arguments: tuple[Kind, ...]
    returns: Any
    names: tuple[str, ...]
    is_method: bool = False

    @property
    def type(self) -> Any:
        return _Callee(f"routine({', '.join(self.names)})", 1 + self.is_method, self)

    def encode(self, value: Any) -> Sequence[int]:
        """A routine, or a ctypes callback that takes the same words."""
        signature = getattr(value, "signature", None)
        if signature is None:
            return (ctypes.cast(value, ctypes.c_void_p).value or 0,)
        if (signature.arguments, signature.returns) != (self.arguments, self.returns):
            raise TypeError(f"{value.name} takes or returns other things than are declared for it here")
        return (value.address,)

    def c_type(self, context: Any) -> Any:
        count = self.is_method + sum(kind.width for kind in self.arguments)
        return ir.FunctionType(context.get_value_type(self.returns), [WORD] * count)


class _Callee(_Words, types.Callable):
    """Called by position or by name. An array that is left out is empty."""

    def get_call_type(self, context: Any, positional: Any, named: Any) -> Any:
        function, either = self.source, inspect.Parameter.POSITIONAL_OR_KEYWORD
        python = inspect.Signature([inspect.Parameter(name, either, default=None) for name in function.names])
        try:
            bound = python.bind(*positional, **named).arguments
        except TypeError as error:
            raise TypingError(f"{self}: {error}") from None
        given = tuple(types.unliteral(bound.get(name, types.none)) for name in function.names)
        for name, kind, found in zip(function.names, function.arguments, given, strict=True):
            if not kind.accepts(found):
                raise TypingError(f"{self}: {name} must be {kind}, not {found}")
        return templates.Signature(function.returns, given, self, python)

    def get_call_signatures(self) -> Any:
        return (), True

    def get_impl_key(self, signature: Any) -> Any:
        return _Callee


@register_model(Fields)
@register_model(_List)
@register_model(_Callee)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Words) -> None:
        super().__init__(manager, numba_type, ir.ArrayType(WORD, numba_type.width))


@lower_builtin(_Callee, _Callee, types.VarArg(types.Any))
def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    callee, *given = signature.args
    address, *words = cgutils.unpack_tuple(builder, values[0], callee.width)
    _require(context, builder, builder.icmp_signed("!=", address, WORD(0)))
    for kind, found, value in zip(callee.source.arguments, given, values[1:], strict=True):
        words += kind.pack(context, builder, found, value)
    return builder.call(builder.inttoptr(address, callee.source.c_type(context).as_pointer()), words)


@infer_getattr
class _FieldTypes(templates.AttributeTemplate):
    key = Fields

    def generic_resolve(self, fields: Fields, name: str) -> Any:
        if name in fields.kinds:
            return fields.kinds[name].type
        if isinstance(fields.kinds.get(name.removeprefix("has_")), Reference | Function):
            return types.boolean
        raise TypingError(f"{fields} has no {name!r}. It has {', '.join(fields.kinds)}.")


@lower_getattr_generic(Fields)
def _field(context: Any, builder: Any, fields: Fields, value: Any, name: str) -> Any:
    if name not in fields.kinds:
        return builder.icmp_signed("!=", fields.words(builder, value, name.removeprefix("has_"))[0], WORD(0))
    kind, words = fields.kinds[name], fields.words(builder, value, name)
    if isinstance(kind, Function) and kind.is_method:
        words += fields.words(builder, value, "address")
    return kind.unpack(context, builder, words)


@type_callable(len)
def _type_of_length(context: Any) -> Any:
    return lambda records: types.int64 if isinstance(records, _List) else None


@lower_builtin(len, _List)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


@type_callable(operator.getitem)
def _type_of_item(context: Any) -> Any:
    return lambda records, place: records.source.type if isinstance(records, _List) else None


@lower_builtin(operator.getitem, _List, types.Integer)
def _item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, count = cgutils.unpack_tuple(builder, values[0], References.width)
    place = context.cast(builder, values[1], signature.args[1], types.int64)
    _require(context, builder, builder.icmp_unsigned("<", place, count))
    return signature.args[0].source.unpack(context, builder, [read(builder, address, place)])


def _allocator(dtype: Any) -> Any:
    @intrinsic
    def allocate(typing: Any, *shape: Any) -> Any:
        kind, room = types.Array(dtype, len(shape), "C"), _STACK_VECTOR if len(shape) == 1 else _STACK_ARRAY

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            sizes, count = cgutils.unpack_tuple(builder, arguments[0]), WORD(1)
            for size in sizes:
                count = builder.mul(count, size)
            with builder.goto_entry_block():
                stack = builder.alloca(ir.ArrayType(WORD, room))
                stack.align = _ALIGNMENT
            address = cgutils.alloca_once_value(builder, builder.ptrtoint(stack, WORD))
            owner = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
            n_bytes = builder.mul(count, WORD(_BYTES))
            with builder.if_then(builder.icmp_unsigned(">", count, WORD(room))):
                heap = context.nrt.meminfo_alloc_aligned(builder, n_bytes, _ALIGNMENT)
                builder.store(heap, owner)
                builder.store(builder.ptrtoint(context.nrt.meminfo_data(builder, heap), WORD), address)
            if CHECKED:
                # Whatever is read before it is written is then NaN, or -1.
                cgutils.memset(builder, builder.inttoptr(builder.load(address), cgutils.voidptr_t), n_bytes, 0xFF)
            return _array(context, builder, kind, builder.load(address), sizes, builder.load(owner))

        return kind(types.StarArgTuple([types.int64] * len(shape))), generate

    return allocate


scratch, integer_scratch = _allocator(types.float64), _allocator(types.int64)


# What follows is for callers outside this package, such as the sampler and PyTensor, which deal in bare addresses.


@intrinsic
def floats(typing: Any, address: Any, size: Any) -> Any:
    """The vector at an address."""
    vector = Shaped(None)
    return vector.type(types.int64, types.int64), lambda context, builder, _, words: vector.unpack(
        context, builder, words
    )


def viewer(record: Any) -> Any:
    """A function for compiled code, from the address of a record of this class to the record."""
    reference = Reference(record)

    @intrinsic
    def view(typing: Any, address: Any) -> Any:
        return reference.type(types.int64), lambda context, builder, _, words: reference.unpack(context, builder, words)

    return view
