"""What every loop nest has, and the simplest kind: a pointwise one."""

from abc import ABC, abstractmethod
from collections.abc import Container, Sequence
from copy import copy
from typing import NamedTuple, Self

from scorestab.codegen.expressions import Buffer, Expression, Place, in_order, literal, places
from scorestab.codegen.loops import braced, index, nest

Loops = tuple[tuple[int, int], ...]
"""(dim, size) of each loop in a nest, the outermost first."""


class Footprint(NamedTuple):
    """What depends on what: at each point of a kernel's `loops`, its `stores` on its `loads`."""

    loops: Loops
    loads: list[Place]
    stores: list[Place]


class Kernel(ABC):
    """A nest of loops, which becomes one C function.

    Attributes:
        reads: The buffers that it reads. The set is ordered, so that the text is always the same.
        writes: The buffers that it writes, likewise.
        footprint: The places of its inputs and its results.
        flags: Truth values, in the loops of the footprint. If there are any, the kernel may leave
            out each point at which all are false.
    """

    reads: dict[Buffer, None]
    writes: dict[Buffer, None]
    footprint: Footprint
    flags: tuple[Place, ...] = ()

    def only_at(self, flags: Sequence[Place]) -> Self:
        """A copy of this kernel with those `flags`."""
        other = copy(self)
        other.flags = tuple(flags)
        other.reads = self.reads | dict.fromkeys(flag.buffer for flag in flags)
        return other

    @abstractmethod
    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C, given the name of each buffer."""

    def conflicts_with(self, other: "Kernel") -> bool:
        """Whether either kernel writes a buffer that the other uses, so that order matters."""
        return bool(
            self.writes.keys() & (other.reads | other.writes)
            or self.reads.keys() & other.writes.keys()
        )


class Pointwise(Kernel):
    """A nest of loops that stores some expressions at each point.

    Args:
        loops: The loops.
        stores: Each place that is written, with the expression that it gets.
    """

    def __init__(self, loops: Loops, stores: list[tuple[Place, Expression]]) -> None:
        self.loops, self.stores = loops, stores
        loads = places(expression for _, expression in stores)
        self.footprint = Footprint(loops, loads, [place for place, _ in stores])
        self.reads = dict.fromkeys(place.buffer for place in loads)
        self.writes = dict.fromkeys(place.buffer for place, _ in stores)

    def writing_only(self, buffers: Container[Buffer]) -> "Pointwise":
        """This kernel without its stores to any other buffers."""
        stores = [(place, x) for place, x in self.stores if place.buffer in buffers]
        return Pointwise(self.loops, stores).only_at(self.flags)

    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C, in which each expression is computed once, into a variable."""
        counters = {dim: f"i{n}" for n, (dim, _) in enumerate(self.loops)}

        def element(place: Place) -> str:
            lowest, highest = place.bounds(self.loops)
            assert 0 <= lowest <= highest < place.buffer.size, "a loop leaves its array"
            terms = [(counters[dim], stride) for dim, stride in place.strides]
            return f"{names[place.buffer]}[{index(terms, place.offset)}]"

        lines: list[str] = []
        text: dict[Expression, str] = {}
        for x in in_order(expression for _, expression in self.stores):
            if isinstance(x.form, float):
                constant = literal(x.form, x.type)
                text[x] = f"({constant})" if "-" in constant else constant
                continue
            if isinstance(x.form, Place):
                value = element(x.form)
            else:
                value = x.form.format(*(text[operand] for operand in x.operands))
            text[x] = f"v{len(lines)}"
            lines.append(f"const {x.type} {text[x]} = {value};")
        lines += [f"{element(place)} = {text[x]};" for place, x in self.stores]

        loops = [(counters[dim], size) for dim, size in self.loops]
        if self.flags:
            # They are tested outside the innermost loop if they can be, so that it is vectorised.
            condition = f"if ({' | '.join(map(element, self.flags))})"
            moving = {dim for flag in self.flags for dim, _ in flag.strides}
            if loops and self.loops[-1][0] not in moving:
                return nest(loops[:-1], braced(condition, nest(loops[-1:], lines)), "@ROLLED ")
            lines = braced(condition, lines)
        # Unrolling a short outer loop would slow the compiler, and gain nothing.
        return nest(loops[:-1], nest(loops[-1:], lines), "@ROLLED ")
