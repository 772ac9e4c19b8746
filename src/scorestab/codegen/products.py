"""Products with constant weights, which convolutions and short Fourier transforms become."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from scorestab.codegen.expressions import DOUBLE, FLOAT, NUMPY_TYPES, Buffer, Place
from scorestab.codegen.kernels import Footprint, Kernel
from scorestab.codegen.loops import count_of_parts, dense_strides, index, nest, start_of_part

# Products are laid out for AVX2. The code is right on any processor.
NUMBERS_A_VECTOR = {FLOAT: 8, DOUBLE: 4}
_REGISTERS = 16
_REGISTERS_FOR_SUMS = 12  # the others hold the weights and the input
_MOST_VECTORS_A_ROW = 4
_SUMS_TO_HIDE_LATENCY = 8  # with fewer, each multiply-add waits for the one before it
_LOOP_OVERHEAD = 0.5  # in multiply-adds

# From these sizes on, a product's layout does not depend on the size. `extents` traces at none
# smaller, and so gets the same loops at each.
_AMPLE_ROWS_FOR_THE_AXIS = 24
AMPLE_ROWS_FOR_THE_BLOCK = 37

LEAST_ROWS = _REGISTERS_FOR_SUMS
"""The shortest axis that code for any extent takes, since a block spans up to this many rows."""


class Axis(NamedTuple):
    """One axis of a product's input."""

    size: int
    stride: int


class Block(NamedTuple):
    """A few rows and a few vectors of columns of a product, whose sums stay in registers."""

    type: str
    rows: int
    columns: int

    @classmethod
    def fastest(cls, type: str, rows: int, columns: int) -> "Block":
        """The block that fits in the registers and should take least time over such a product."""

        def time(block: tuple[int, int]) -> float:
            height, vectors = block
            down = math.ceil(rows / height) if rows < AMPLE_ROWS_FOR_THE_BLOCK else rows / height
            across = math.ceil(columns / (vectors * NUMBERS_A_VECTOR[type]))
            multiply_adds, loads = height * vectors, height + vectors
            one_step = max(multiply_adds, loads, _SUMS_TO_HIDE_LATENCY) + _LOOP_OVERHEAD
            return down * across * one_step

        blocks = [
            (height, vectors)
            for vectors in range(1, _MOST_VECTORS_A_ROW + 1)
            for height in range(1, min(_REGISTERS_FOR_SUMS // vectors, rows) + 1)
            if (height + 1) * vectors < _REGISTERS  # the sums, one row of weights, and one to spare
        ]
        height, vectors = min(blocks, key=time)
        return cls(type, height, vectors * NUMBERS_A_VECTOR[type])

    def width_for(self, columns: int) -> int:
        """That many columns, rounded up to whole blocks."""
        return math.ceil(columns / self.columns) * self.columns

    def packed(self, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """For each block of columns, its bias and then its weights, in the order of their use."""
        padding = self.width_for(len(bias)) - len(bias)
        table = np.pad(np.vstack([bias, weights]), [(0, 0), (0, padding)])
        by_blocks = table.reshape(len(table), -1, self.columns).swapaxes(0, 1)
        return by_blocks.ravel().astype(NUMPY_TYPES[self.type])

    def lines(
        self, x: str, weights: str, out: str, inner: Sequence[Axis], x_row: int, out_row: int
    ) -> list[str]:
        """The C that computes one block.

        Args:
            x: C for the address of the block's input.
            weights: C for the address of its packed weights.
            out: C for the address of its result.
            inner: The axes of the input that are summed over.
            x_row: The stride of a row in the input.
            out_row: The stride of a row in the result.
        """
        type, vector = self.type, f"@{self.type}s"
        loops = [(f"k{n}", axis.size) for n, axis in enumerate(inner)]
        x_index = index([*((f"k{n}", axis.stride) for n, axis in enumerate(inner)), ("p", x_row)])

        def for_each_sum(statement: str) -> list[str]:
            return [
                f"@UNROLL for (int p = 0; p < {self.rows}; p++)",
                f"  @UNROLL for (int v = 0; v < VECTORS; v++) {statement}",
            ]

        multiply_add = ["w += VECTORS;", *for_each_sum(f"sums[p][v] += w[v] * x[{x_index}];")]
        return [
            f"enum {{ VECTORS = {self.columns} * sizeof({type}) / sizeof({vector}) }};",
            f"const {type} *x = {x};",
            f"const {vector} *w = (const {vector} *)({weights});",
            f"{type} *y = {out};",
            f"{vector} sums[{self.rows}][VECTORS];",
            *for_each_sum("sums[p][v] = w[v];"),
            *nest(loops, multiply_add, hint="@ROLLED "),
            *for_each_sum(f"(({vector} *)(y + {out_row} * p))[v] = sums[p][v];"),
        ]


class Product(Kernel):
    """A kernel for out[row, n] = bias[n] + Σ x[row, k] weights[k, n].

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
        self._x, self._rows, self._inner = x, list(rows) or [Axis(1, 0)], list(inner)
        self.writes = {}  # the plan may add scratch memory
        self._block, table = self._plan(weights, bias)
        self._weights = Buffer(x.buffer.type, table.size, table)
        self.width = self._block.width_for(len(bias))
        sizes = [axis.size for axis in self._rows]
        self._row_strides = dense_strides(sizes)
        self.out = Buffer(x.buffer.type, math.prod(sizes) * self.width)
        self.reads = dict.fromkeys([x.buffer, self._weights])
        self.writes[self.out] = None

        axes = dict(enumerate([*self._rows, *inner]))
        x_strides = tuple((dim, axis.stride) for dim, axis in axes.items() if axis.stride)
        out_strides = tuple(enumerate(stride * self.width for stride in self._row_strides))
        self.footprint = Footprint(
            tuple((dim, axis.size) for dim, axis in axes.items()),
            loads=[x._replace(strides=x_strides)],
            stores=[Place(self.out, 0, out_strides)],
        )

    @abstractmethod
    def _plan(self, weights: np.ndarray, bias: np.ndarray) -> tuple[Block, np.ndarray]:
        """Lay the work out, and return its block and its packed weights."""

    def _row_number(self) -> str:
        """C for the number of the row that the counters i0, i1 … point to."""
        return index((f"i{n}", stride) for n, stride in enumerate(self._row_strides))

    def _first_input(self, names: dict[Buffer, str]) -> str:
        """C for the address of that row's first input."""
        terms = [(f"i{n}", axis.stride) for n, axis in enumerate(self._rows)]
        return f"{names[self._x.buffer]} + {index(terms, self._x.offset)}"

    def _skip_unless_needed(self, names: dict[Buffer, str], steps: Iterable[int]) -> list[str]:
        """C that goes on to the next block if no row is needed, of those `steps` past that one."""
        if not self.flags:
            return []
        (flag,) = self.flags  # one for each row, in their order
        any_needed = " | ".join(f"needed[{step}]" for step in steps)
        return [
            f"const int *needed = {names[flag.buffer]} + {self._row_number()};",
            f"if (!({any_needed})) continue;",
        ]


class DirectProduct(Product):
    """A product that takes each sum as it is written, for a block of consecutive rows at a time."""

    def _plan(self, weights: np.ndarray, bias: np.ndarray) -> tuple[Block, np.ndarray]:
        self._rows = _joined(self._rows)
        # The axis that is cut into blocks is the last ample one, or else the longest.
        sizes = [axis.size for axis in self._rows]
        self._blocked = max(
            range(len(sizes)), key=lambda n: (min(sizes[n], _AMPLE_ROWS_FOR_THE_AXIS), n)
        )
        block = Block.fastest(self._x.buffer.type, sizes[self._blocked], len(bias))
        return block, block.packed(weights, bias)

    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C. `block` counts the blocks of columns, and `part` those of rows."""
        block, blocked = self._block, self._rows[self._blocked]
        row_step, blocks = self._row_strides[self._blocked], self.width // block.columns
        loops: list[tuple[str, object]] = [
            (f"i{n}", axis.size) for n, axis in enumerate(self._rows) if n != self._blocked
        ]
        one_block = block.lines(
            self._first_input(names),
            f"{names[self._weights]} + {self._weights.size // blocks} * block",
            f"{names[self.out]} + {self.width} * ({self._row_number()}) + {block.columns} * block",
            self._inner,
            x_row=blocked.stride,
            out_row=self.width * row_step,
        )
        first = start_of_part("part", blocked.size, block.rows)
        one_part = [
            f"const ptrdiff_t i{self._blocked} = {first};",
            *self._skip_unless_needed(names, (p * row_step for p in range(block.rows))),
        ]
        parts = ("part", count_of_parts(blocked.size, block.rows))
        if not loops:  # one long axis would not stay in the cache from one block to the next
            return nest([parts], one_part + nest([("block", blocks)], one_block))
        return nest([*loops, ("block", blocks), parts], one_part + one_block)


def _joined(axes: Sequence[Axis]) -> list[Axis]:
    """The same elements on fewer axes: one that goes on where the next ends is joined to it."""
    joined: list[Axis] = []
    for axis in axes:
        if joined and joined[-1].stride == axis.size * axis.stride:
            joined[-1] = Axis(joined[-1].size * axis.size, axis.stride)
        else:
            joined.append(axis)
    return joined
