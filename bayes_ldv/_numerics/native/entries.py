"""Cut the blocks that a kernel is called with into the entries that it declares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numba.core import cgutils

from bayes_ldv._numerics.native.cache import CHECKED
from bayes_ldv._numerics.native.routines import Routine
from bayes_ldv._numerics.native.words import WORD, Fields, Function, Integer, Kind, Real, Shaped, advance, read

# Each is also the name of its block among the arguments of `Kernel.evaluate`.
INDEX, SHARED, DATA = "index", "shared", "data"
_TOTALS = {INDEX: "n_indices", SHARED: "n_shared", DATA: "n_data"}
_SLOPES = {INDEX: "by_index", SHARED: "by_shared"}


@dataclass(frozen=True)
class Entry:
    role: str
    when: str | Callable[[Any], int] | None
    count: str | Callable[[Any], int] | None
    otherwise: float = 0.0

    def size(self, kernel: Any) -> int:
        def answer(rule: str | Callable[[Any], int] | None) -> int:
            return 1 if rule is None else getattr(kernel, rule) if isinstance(rule, str) else rule(kernel)

        return int(answer(self.count)) if answer(self.when) else 0


class KernelRoutine(Routine):
    """Called as `Kernel.evaluate` is, with the body `loglik(self, n, row, shared, value, slope)`."""

    def __init__(self, owner: Any, loglik: Callable[..., None], signature: Function, tile: int) -> None:
        super().__init__(loglik, owner)
        self.signature, self._tile = signature, tile

    def _rows(self, entry: Entry) -> Kind:
        return Shaped(None, self._tile) if entry.count else Shaped(None) if entry.when else Shaped(self._tile)

    @cached_property
    def _views(self) -> dict[str, Fields]:
        kinds: dict[str, dict[str, Kind]] = {"row": {}, "shared": {}, "slope": {}}
        for name, entry in self.owner.entries().items():
            if entry.role == SHARED:
                kinds["shared"][name] = Shaped(None) if entry.count else Real()
            else:
                kinds["row"][name] = self._rows(entry)
            if entry.role in _SLOPES:
                kinds["slope"][name] = self._rows(entry)
        return {view: Fields(f"{self.name}.{view}", own) for view, own in kinds.items()}

    def body_types(self) -> list[Any]:
        row, shared, slope = self._views.values()
        return [self.owner.fields(), Integer.type, row, shared, Shaped(self._tile).type, slope]

    def body_arguments(self, context: Any, builder: Any, words: list[list[Any]], fail_if: Callable[..., None]) -> Any:
        names, fields, tile = ("self", *self.signature.names), self.owner.fields(), WORD(self._tile)
        blocks = dict(zip(names, words, strict=True))
        whole = dict(zip(names, super().body_arguments(context, builder, words, fail_if), strict=True))
        if CHECKED:
            fail_if(builder.icmp_unsigned(">", whole["n"], tile))
            for role, block in [*zip(_TOTALS, _TOTALS, strict=True), *_SLOPES.items()]:
                (total,) = fields.words(builder, whole["self"], _TOTALS[role])
                fail_if(builder.icmp_signed("<", blocks[block][1], total))
        counts, rest = fields.words(builder, whole["self"], "counts")[0], {name: blocks[name][0] for name in blocks}

        def take(block: str, size: Any) -> Any:
            address, rest[block] = rest[block], advance(builder, rest[block], size)
            return address

        def take_rows(block: str, entry: Entry, count: Any) -> list[Any]:
            size = builder.mul(count, tile)
            return [take(block, size), *([count] if entry.count else [size] if entry.when else [])]

        def take_numbers(entry: Entry, count: Any) -> list[Any]:
            address = take(SHARED, count)
            if entry.count:
                return [address, count]
            number = cgutils.alloca_once_value(builder, WORD(Real().encode(entry.otherwise)[0]))
            with builder.if_then(builder.icmp_signed(">", count, WORD(0))):
                builder.store(read(builder, address, WORD(0)), number)
            return [builder.load(number)]

        row, shared, slope = [], [], []
        for place, entry in enumerate(self.owner.entries().values()):
            count = read(builder, counts, WORD(place)) if entry.count or entry.when else WORD(1)
            if entry.role == SHARED:
                shared += take_numbers(entry, count)
            else:
                row += take_rows(entry.role, entry, count)
            if entry.role in _SLOPES:
                slope += take_rows(_SLOPES[entry.role], entry, count)
        row, shared, slope = (cgutils.pack_array(builder, own, WORD) for own in (row, shared, slope))
        return [whole["self"], whole["n"], row, shared, whole["value"], slope]
