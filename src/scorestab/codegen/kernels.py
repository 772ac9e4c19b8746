"""The two kinds of loop nest: a pointwise one, and a product with constant weights.

Each kernel has `reads` and `writes`, the buffers that it uses, and writes its own `body` in C.
"""

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scorestab.codegen.expressions import (
    DOUBLE,
    FLOAT,
    NUMPY_TYPES,
    Buffer,
    Expression,
    Place,
    in_order,
    literal,
    places,
)

# Products are laid out for AVX2. The code is right on any processor.
_NUMBERS_A_VECTOR = {FLOAT: 8, DOUBLE: 4}
_REGISTERS = 16
_REGISTERS_FOR_SUMS = 12  # the others hold the weights and the input
_MOST_VECTORS_A_ROW = 4
_SUMS_TO_HIDE_LATENCY = 8  # with fewer, each multiply-add waits for the one before it
_LOOP_OVERHEAD = 0.5  # in multiply-adds

# From these sizes on, a product's layout does not depend on the size. `extents` traces at none
# smaller, and so gets the same loops at each.
_AMPLE_ROWS_FOR_THE_AXIS = 24
_AMPLE_ROWS_FOR_THE_BLOCK = 37


@dataclass
class Pointwise:
    """A nest of loops that stores some expressions at each point.

    Attributes:
        loops: (dim, size) of each loop, the outermost first.
        stores: Each place that is written, with the expression that it gets.
    """

    loops: tuple[tuple[int, int], ...]
    stores: list[tuple[Place, Expression]]

    def __post_init__(self) -> None:
        # These are ordered sets, so that a program always gives the same text.
        loads = places(expression for _, expression in self.stores)
        self.reads = dict.fromkeys(place.buffer for place in loads)
        self.writes = dict.fromkeys(place.buffer for place, _ in self.stores)

    def writing_only(self, buffers: Container[Buffer]) -> "Pointwise":
        """This kernel without its stores to any other buffers."""
        stores = [(place, x) for place, x in self.stores if place.buffer in buffers]
        return Pointwise(self.loops, stores)

    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C, in which each expression is computed once, into a variable."""
        counters = {dim: f"i{n}" for n, (dim, _) in enumerate(self.loops)}

        def element(place: Place) -> str:
            assert self._stays_inside(place), "a loop leaves its array"
            terms = [(counters[dim], stride) for dim, stride in place.strides]
            return f"{names[place.buffer]}[{_index(terms, place.offset)}]"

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
        return _nest([(counters[dim], size) for dim, size in self.loops], lines)

    def _stays_inside(self, place: Place) -> bool:
        sizes = dict(self.loops)
        moves = [stride * (sizes[dim] - 1) for dim, stride in place.strides]
        lowest = place.offset + sum(move for move in moves if move < 0)
        highest = place.offset + sum(move for move in moves if move > 0)
        return lowest >= 0 and highest < place.buffer.size


class Axis(NamedTuple):
    """One axis of a product's input."""

    size: int
    stride: int


class Product:
    """The kernel out[row, n] = bias[n] + Σ x[row, k] weights[k, n].

    Convolutions, matrix products and short Fourier transforms all become this. It works on a block
    of a few rows and a few vectors of columns at a time, whose sums stay in registers.

    Args:
        x: The place of the input's first element.
        rows: The axes of the input that are kept.
        inner: The axes of the input that are summed over.
        weights: [k, n].
        bias: [n].

    Attributes:
        out: The buffer of the result.
        width: The stride of a row in `out`, which is a whole number of blocks.
    """

    def __init__(
        self,
        x: Place,
        rows: Sequence[Axis],
        inner: Sequence[Axis],
        weights: np.ndarray,
        bias: np.ndarray,
    ) -> None:
        type, columns = x.buffer.type, len(bias)
        self._x, self._rows, self._inner = x, list(rows) or [Axis(1, 0)], inner
        self._blocked_axis = _axis_to_block(self._rows)
        self._block_rows, self._block_columns = _fastest_block(
            self._rows[self._blocked_axis].size, columns, _NUMBERS_A_VECTOR[type]
        )
        self.width = math.ceil(columns / self._block_columns) * self._block_columns

        # For each block of columns: its bias and then its weights, in the order of their use.
        table = np.pad(np.vstack([bias, weights]), [(0, 0), (0, self.width - columns)])
        packed = table.reshape(len(table), -1, self._block_columns).swapaxes(0, 1).ravel()
        self._weights = Buffer(type, packed.size, packed.astype(NUMPY_TYPES[type]))
        self.out = Buffer(type, math.prod(axis.size for axis in self._rows) * self.width)
        self.reads = dict.fromkeys([x.buffer, self._weights])
        self.writes = dict.fromkeys([self.out])

    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C. `block` counts the blocks of columns, and `part` those of rows."""
        type, rows = self.out.type, self._rows[self._blocked_axis].size
        loops: list[tuple[str, object]] = [
            (f"i{n}", axis.size) for n, axis in enumerate(self._rows) if n != self._blocked_axis
        ]
        loops.append(("block", self.width // self._block_columns))
        # The division is left to C, so that each number here is linear in the grid's extent.
        loops.append(("part", f"{rows + self._block_rows - 1} / {self._block_rows}"))
        return [
            f"enum {{ VECTORS = {self._block_columns} * sizeof({type}) / sizeof(@{type}s) }};",
            *_nest(loops, self._one_block(names)),
        ]

    def _one_block(self, names: dict[Buffer, str]) -> list[str]:
        type, vector = self.out.type, f"@{self.out.type}s"
        rows, columns = self._block_rows, self._block_columns
        blocked, sizes = self._rows[self._blocked_axis], [axis.size for axis in self._rows]
        counters = ["first" if n == self._blocked_axis else f"i{n}" for n in range(len(sizes))]
        x_strides = [axis.stride for axis in self._rows]
        out_strides = [math.prod(sizes[n + 1 :]) * self.width for n in range(len(sizes))]
        x_start = _index(zip(counters, x_strides, strict=True), self._x.offset)
        out_start = _index([*zip(counters, out_strides, strict=True), ("block", columns)])
        out_row = f"(({vector} *)(y + {out_strides[self._blocked_axis]} * p))"

        inner = {f"k{n}": axis for n, axis in enumerate(self._inner)}
        inner_loops = [(counter, axis.size) for counter, axis in inner.items()]
        inner_terms = [(counter, axis.stride) for counter, axis in inner.items()]
        x_index = _index([*inner_terms, ("p", blocked.stride)])
        weights_a_block = (1 + math.prod(axis.size for axis in self._inner)) * columns

        def for_each_sum(statement: str) -> list[str]:
            return [
                f"@UNROLL for (int p = 0; p < {rows}; p++)",
                f"  @UNROLL for (int v = 0; v < VECTORS; v++) {statement}",
            ]

        last = blocked.size - rows  # the last block overlaps the one before, so as not to be short
        multiply_add = ["w += VECTORS;", *for_each_sum(f"sums[p][v] += w[v] * x[{x_index}];")]
        return [
            f"const ptrdiff_t first = part * {rows} < {last} ? part * {rows} : {last};",
            f"const {type} *x = {names[self._x.buffer]} + {x_start};",
            f"const {vector} *w = (const {vector} *)({names[self._weights]} + "
            f"{weights_a_block} * block);",
            f"{type} *y = {names[self.out]} + {out_start};",
            f"{vector} sums[{rows}][VECTORS];",
            *for_each_sum("sums[p][v] = w[v];"),
            *_nest(inner_loops, multiply_add, hint="@ROLLED "),
            *for_each_sum(f"{out_row}[v] = sums[p][v];"),
        ]


Kernel = Pointwise | Product


def _axis_to_block(rows: Sequence[Axis]) -> int:
    """The number of the axis that is cut into blocks: the last ample one, or else the longest."""
    return max(range(len(rows)), key=lambda n: (min(rows[n].size, _AMPLE_ROWS_FOR_THE_AXIS), n))


def _fastest_block(rows: int, columns: int, numbers_a_vector: int) -> tuple[int, int]:
    """The rows and columns of the block that fits in the registers and should take least time."""

    def time(block: tuple[int, int]) -> float:
        height, vectors = block
        down = math.ceil(rows / height) if rows < _AMPLE_ROWS_FOR_THE_BLOCK else rows / height
        across = math.ceil(columns / (vectors * numbers_a_vector))
        multiply_adds, loads = height * vectors, height + vectors
        return down * across * (max(multiply_adds, loads, _SUMS_TO_HIDE_LATENCY) + _LOOP_OVERHEAD)

    blocks = [
        (height, vectors)
        for vectors in range(1, _MOST_VECTORS_A_ROW + 1)
        for height in range(1, min(_REGISTERS_FOR_SUMS // vectors, rows) + 1)
        if (height + 1) * vectors < _REGISTERS  # the sums and one row of weights, with one to spare
    ]
    height, vectors = min(blocks, key=time)
    return height, vectors * numbers_a_vector


def _index(terms: Iterable[tuple[str, int]], offset: int = 0) -> str:
    """C for offset + Σ stride × counter, from (counter, stride)."""
    parts = [name if stride == 1 else f"{stride} * {name}" for name, stride in terms if stride]
    if offset or not parts:
        parts.append(str(offset))
    return " + ".join(parts)


def _nest(loops: Sequence[tuple[str, object]], lines: list[str], hint: str = "") -> list[str]:
    """`lines` inside a loop for each (counter, size), the outermost first."""
    for counter, size in reversed(loops):
        head = f"{hint}for (ptrdiff_t {counter} = 0; {counter} < {size}; {counter}++) {{"
        lines = [head, *(f"  {line}" for line in lines), "}"]
    return lines
