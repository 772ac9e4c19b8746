"""Leaving out the cells on which a masked result does not depend.

A network holds each layer's result cell by cell. Each such buffer gets *flags*, one for each cell,
which say whether the cell is needed. The last buffer's flags are the mask. Those of the others are
found at run time, from the last layer to the first: a cell is needed if a needed cell reads it.
Each kernel then passes over the cells whose flags are false.

The flags come from the kernels' own indices, so no reach, stride or padding has to be given. If a
buffer's indices cannot be followed, it is computed whole, and so is all that it is made from.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import reduce
from typing import NamedTuple

from scorestab.codegen.expressions import BOOL, Buffer, Place, load, number
from scorestab.codegen.kernels import Kernel, Loops, Pointwise
from scorestab.codegen.pointwise import either


class _Demand(NamedTuple):
    """At each point of `loops` where one of `flags` is true, a kernel reads `cell`.

    `cell` is a place in the buffer that is read, but it counts cells and not numbers.
    """

    loops: Loops
    flags: tuple[Place, ...]
    cell: Place


def skipping(
    kernels: Sequence[Kernel], masked: Buffer, results: Collection[Buffer]
) -> list[Kernel]:
    """Kernels that give the same results, with no work for the cells that a mask leaves out.

    Args:
        kernels: The kernels, in order.
        masked: A buffer that one of them writes, with the mask as its flags.
        results: The buffers that are needed whole.
    """
    writers = [kernel for kernel in kernels if masked in kernel.writes]
    mask = {flag.buffer for kernel in writers for flag in kernel.flags}
    for_the_mask, others = _split_off_prerequisites(mask, kernels)
    needs = _Needs(results)
    last_first = []
    for kernel in reversed(others):
        flags = kernel.flags if kernel in writers else needs.flags_for(kernel)
        needs.note_reader(kernel, flags)
        last_first.append(kernel.only_at(flags) if flags else kernel)
    return [*for_the_mask, *needs.marking, *reversed(last_first)]


class _Needs:
    """Which cells of each buffer are needed by the kernels that have been seen, last first.

    Attributes:
        marking: The kernels that set the flags, in order.
    """

    def __init__(self, results: Collection[Buffer]) -> None:
        self.marking: list[Kernel] = []
        self._whole = set(results)
        self._demands: dict[Buffer, list[_Demand]] = defaultdict(list)
        self._flags: dict[Buffer, Buffer] = {}

    def flags_for(self, kernel: Kernel) -> tuple[Place, ...]:
        """The flags of the cells that a kernel writes, or none if it has to be left as it is."""
        loops, _, stores = kernel.footprint
        cells = [cell for place in stores if (cell := _cell_of(place, loops))]
        if kernel.flags or len(cells) < len(stores) or self._whole & kernel.writes.keys():
            return ()
        flags = (cell._replace(buffer=self._flags_of(cell.buffer)) for cell in cells)
        return tuple(dict.fromkeys(flags))

    def note_reader(self, kernel: Kernel, flags: tuple[Place, ...]) -> None:
        """Note what a kernel reads: where `flags` hold or, if there are none, everywhere."""
        loops, loads, _ = kernel.footprint
        for place in loads:
            # Flags that are already settled cannot take in a further reader.
            if flags and place.buffer not in self._flags and (cell := _cell_of(place, loops)):
                self._demands[place.buffer].append(_Demand(loops, flags, cell))
            else:
                self._whole.add(place.buffer)

    def _flags_of(self, buffer: Buffer) -> Buffer:
        if buffer not in self._flags:
            self._flags[buffer], kernels = _flags_to_meet(self._demands[buffer], buffer)
            self.marking += kernels
        return self._flags[buffer]


def _split_off_prerequisites(
    buffers: set[Buffer], kernels: Sequence[Kernel]
) -> tuple[list[Kernel], list[Kernel]]:
    """The kernels that must have run for `buffers` to be known, and the others."""
    before: list[Kernel] = []
    for kernel in reversed(kernels):
        if buffers & kernel.writes.keys() or any(map(kernel.conflicts_with, before)):
            before.append(kernel)
    return before[::-1], [kernel for kernel in kernels if kernel not in before]


def _cell_of(place: Place, loops: Loops) -> Place | None:
    """`place` counted in cells, or None unless each loop moves by whole cells or within one."""
    size = place.buffer.cell_size
    if not size:
        return None
    first_cell, channel = divmod(place.offset, size)
    within = tuple((dim, stride) for dim, stride in place.strides if stride % size)
    across = tuple((dim, stride // size) for dim, stride in place.strides if not stride % size)
    lowest, highest = Place(place.buffer, channel, within).bounds(loops)
    return Place(place.buffer, first_cell, across) if lowest >= 0 and highest < size else None


def _flags_to_meet(demands: Sequence[_Demand], buffer: Buffer) -> tuple[Buffer, list[Kernel]]:
    """Flags for the cells of `buffer` that meet all its demands, and the kernels that set them."""
    assert buffer.cell_size
    cells, demands = buffer.size // buffer.cell_size, list(dict.fromkeys(demands))
    match demands:
        # A pointwise layer needs the very cells that are needed of it, so they share their flags.
        case [_Demand(_, [flag], cell)] if (
            flag.buffer.size == cells and flag._replace(buffer=buffer) == cell
        ):
            return flag.buffer, []
    flags = Buffer(BOOL, cells)
    clearing = Pointwise(((0, cells),), [(Place(flags, 0, ((0, 1),)), number(0, BOOL))])
    return flags, [clearing, *(_marking(flags, demand) for demand in demands)]


def _marking(flags: Buffer, demand: _Demand) -> Pointwise:
    """The kernel that sets the flag of each cell that is in demand."""
    target = demand.cell._replace(buffer=flags)
    over_results = {dim for flag in demand.flags for dim, _ in flag.strides}
    over_window = {dim for dim, _ in target.strides} - over_results
    # The window's loops go outside, so that the inner loop is long and can be vectorised.
    loops = [(dim, size) for dim, size in demand.loops if dim in over_window]
    loops += [(dim, size) for dim, size in demand.loops if dim in over_results]
    return Pointwise(tuple(loops), [(target, reduce(either, map(load, [target, *demand.flags])))])
