"""Convolutions of size 3 with fewer multiplications, by Winograd's method F(2, 3).

Along one axis, two neighbouring results y of the weights g on the inputs d take four *terms*:

    m0 = (d0 - d2) g0                      y0 = m0 + m1 + m2
    m1 = (d1 + d2) (g0 + g1 + g2) / 2      y1 = m1 - m2 - m3
    m2 = (d2 - d1) (g0 - g1 + g2) / 2
    m3 = (d1 - d3) g2

That is done along each axis in turn. So a *tile* of 2 × 2 results takes 16 products in place of 36,
and one of 2 × 2 × 2 takes 64 in place of 216. Each is a product with a matrix over the channels,
beside which the additions are cheap. (Lavin and Gray, "Fast algorithms for convolutional neural
networks", 2016.)

Larger tiles would save more, but they lose digits, and a result would take in inputs from outside
its own window. With these tiles it does not, so no result reads a cell that `skipping` has left
unwritten.
"""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from scorestab.codegen.expressions import Buffer
from scorestab.codegen.loops import (
    braced,
    count_of_parts,
    dense_strides,
    index,
    nest,
    start_of_part,
)
from scorestab.codegen.products import AMPLE_ROWS_FOR_THE_BLOCK, Axis, Block, Product

TAPS = 3
_RESULTS, _TERMS = 2, 4  # of a tile, along one axis
_TERMS_OF_WEIGHTS = np.array([[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]])
_TERMS_OF_INPUTS = ("v0 - v2", "v1 + v2", "v2 - v1", "v1 - v3")
_RESULTS_OF_TERMS = ("v0 + v1 + v2", "v1 - v2 - v3")


class WinogradProduct(Product):
    """A product over windows that overlap, whose last inner axis is the channels.

    A *row* is one cell of the result, and its *window* is the inputs that it reads. The channels
    must be contiguous, and fill a vector or more. The kernel gathers as many tiles as a block has
    rows, passing over any that are not needed, and multiplies each term by its own matrix.
    """

    def _plan(self, weights: np.ndarray, bias: np.ndarray) -> tuple[Block, np.ndarray]:
        # An axis of rows is tiled if its windows are three of its steps long. The cells within a
        # step, of which a patch has several, count as further channels. So do untiled windows.
        *window, channels = self._inner
        self._tiled: list[int] = []
        self._further: list[Axis] = []
        shape: list[int] = []
        tap_dims = []
        for axis in window:
            row = self._row_to_tile(axis)
            if row is None:
                self._further.append(axis)
            else:
                self._tiled.append(row)
                self._further.append(Axis(axis.size // TAPS, axis.stride))
                tap_dims.append(len(shape))
                shape.append(TAPS)
            shape.append(self._further[-1].size)
        split = weights.reshape(*shape, channels.size, len(bias))
        taps_first = np.moveaxis(split, tap_dims, range(len(tap_dims)))
        matrices, biases = _terms_of(taps_first, bias, len(tap_dims))

        block = Block.fastest(self._x.buffer.type, AMPLE_ROWS_FOR_THE_BLOCK, len(bias))
        self._terms, self._depth, _ = matrices.shape
        self._gathered = Buffer(block.type, self._terms * block.rows * self._depth)
        self._products = Buffer(block.type, self._terms * block.rows * block.width_for(len(bias)))
        self.writes |= dict.fromkeys([self._gathered, self._products])
        return block, np.concatenate(list(map(block.packed, matrices, biases)))

    def _row_to_tile(self, window: Axis) -> int | None:
        """The number of a further axis of rows, three of whose steps span that axis of a window."""
        if window.size % TAPS:
            return None
        step = window.size // TAPS * window.stride
        fitting = (n for n, row in enumerate(self._rows) if row.stride == step)
        return next((n for n in fitting if n not in self._tiled), None)

    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C. `count` tiles have been gathered, whose first rows are in `firsts`."""
        type, batch = self.out.type, self._block.rows
        counts = [
            f"({count_of_parts(row.size, _RESULTS)})" if n in self._tiled else str(row.size)
            for n, row in enumerate(self._rows)
        ]
        corners = product(*((0, self._row_strides[n]) for n in self._tiled))
        gather = [
            *self._find_tile(counts),
            *self._skip_unless_needed(names, map(sum, corners)),
            *self._gather_terms(names),
            f"firsts[count++] = {self._row_number()};",
        ]
        one_batch = [
            f"ptrdiff_t firsts[{batch}], count = 0;",
            *braced(f"for (; tile < tiles && count < {batch}; tile++)", gather),
            "if (!count) break;",
            *self._multiply(names),
            *nest([("p", "count")], self._sum_terms(names), hint="@ROLLED "),
        ]
        return [
            f"enum {{ LANES = sizeof(@{type}s) / sizeof({type}) }};",
            f"const ptrdiff_t tiles = (ptrdiff_t){' * '.join(counts)};",
            *braced("for (ptrdiff_t tile = 0; tile < tiles;)", one_batch),
        ]

    def _find_tile(self, counts: Sequence[str]) -> list[str]:
        """C that sets the counters i0, i1 … to the first row of `tile`."""
        lines = []
        for n, row in enumerate(self._rows):
            number = " / ".join(["tile", *counts[n + 1 :]]) + f" % {counts[n]}"
            start = start_of_part(f"t{n}", row.size, _RESULTS) if n in self._tiled else f"t{n}"
            lines.append(f"const ptrdiff_t t{n} = {number}, i{n} = {start};")
        return lines

    def _gather_terms(self, names: dict[Buffer, str]) -> list[str]:
        """C that fills row `count` of the gathered [term, row, depth] from a tile's inputs."""
        type, channels = self.out.type, self._inner[-1].size
        further = {f"k{n}": axis for n, axis in enumerate(self._further) if axis.size > 1}
        sizes = [axis.size for axis in further.values()]
        source = index([*((k, axis.stride) for k, axis in further.items()), ("channel", 1)])
        target = index([*zip(further, dense_strides(sizes, channels), strict=True), ("channel", 1)])
        one_vector = [
            f"const ptrdiff_t channel = c < {channels} - LANES ? c : {channels} - LANES;",
            f"const {type} *x = {self._first_input(names)} + {source};",
            f"{type} *y = {names[self._gathered]} + {self._depth} * count + {target};",
            *_along_each_axis(
                _TERMS_OF_INPUTS,
                type,
                x_strides=[self._rows[n].stride for n in self._tiled],
                y_strides=dense_strides(
                    [_TERMS] * len(self._tiled), self._block.rows * self._depth
                ),
            ),
        ]
        vectors = _for_each_vector(channels, one_vector)
        return nest(list(zip(further, sizes, strict=True)), vectors, hint="@ROLLED ")

    def _multiply(self, names: dict[Buffer, str]) -> list[str]:
        """C that takes the gathered [term, row, depth] to the products [term, row, column]."""
        block, blocks = self._block, self.width // self._block.columns
        weights_a_block = self._weights.size // (self._terms * blocks)
        products = index([("term", block.rows * self.width), ("block", block.columns)])
        one_block = block.lines(
            f"{names[self._gathered]} + {block.rows * self._depth} * term",
            f"{names[self._weights]} + {weights_a_block} * ({blocks} * term + block)",
            f"{names[self._products]} + {products}",
            [Axis(self._depth, 1)],
            x_row=self._depth,
            out_row=self.width,
        )
        return nest([("term", self._terms), ("block", blocks)], one_block, hint="@ROLLED ")

    def _sum_terms(self, names: dict[Buffer, str]) -> list[str]:
        """C that sums row `p` of the products into its tile's results."""
        type = self.out.type
        one_vector = [
            f"const {type} *x = {names[self._products]} + {self.width} * p + c;",
            f"{type} *y = {names[self.out]} + {self.width} * firsts[p] + c;",
            *_along_each_axis(
                _RESULTS_OF_TERMS,
                type,
                x_strides=dense_strides([_TERMS] * len(self._tiled), self._block.rows * self.width),
                y_strides=[self.width * self._row_strides[n] for n in self._tiled],
            ),
        ]
        return _for_each_vector(self.width, one_vector)


def _terms_of(weights: np.ndarray, bias: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices [term, depth, column] and biases [term, column], from [*taps, …, column]."""
    for dim in range(ndim):
        weights = np.moveaxis(np.tensordot(_TERMS_OF_WEIGHTS, weights, (1, dim)), 0, dim)
    biases = np.zeros((*[_TERMS] * ndim, len(bias)))
    biases[(1,) * ndim] = bias  # m1 goes into each result once
    return weights.reshape(_TERMS**ndim, -1, len(bias)), biases.reshape(-1, len(bias))


def _along_each_axis(
    formulas: Sequence[str], type: str, x_strides: Sequence[int], y_strides: Sequence[int]
) -> list[str]:
    """C that takes a tile of vectors from `x` to `y`, by `formulas` along one axis after another.

    Between two axes, the tile is held in `d`.
    """
    vector, counters = f"@{type}s", [f"a{n}" for n in range(len(x_strides))]

    def element(array: str, axis: int, position: int) -> str:
        strides = {"x": x_strides, "y": y_strides, "d": dense_strides([_TERMS] * len(counters))}[
            array
        ]
        across = [(a, strides[n]) for n, a in enumerate(counters) if n != axis]
        at = index(across, position * strides[axis])
        qualifier = "const " if array == "x" else ""
        return f"d[{at}]" if array == "d" else f"*({qualifier}{vector} *)({array} + {at})"

    arrays = ["x", *["d"] * (len(counters) - 1), "y"]
    lines = [f"{vector} d[{_TERMS ** len(counters)}];"] if "d" in arrays else []
    for axis, (source, target) in enumerate(pairwise(arrays)):
        one_line = [f"const {vector} v{n} = {element(source, axis, n)};" for n in range(_TERMS)]
        one_line += [f"{element(target, axis, n)} = {x};" for n, x in enumerate(formulas)]
        loops = [(a, len(formulas)) for a in counters[:axis]]
        loops += [(a, _TERMS) for a in counters[axis + 1 :]]
        # A tile in 3D would not fit in the registers, so unrolling it would only slow the compiler.
        lines += nest(loops[:-1], nest(loops[-1:], one_line, hint="@UNROLL "), hint="@ROLLED ")
    return lines


def _for_each_vector(numbers: int, lines: list[str]) -> list[str]:
    return braced(f"@ROLLED for (ptrdiff_t c = 0; c < {numbers}; c += LANES)", lines)
