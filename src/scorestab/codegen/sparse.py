"""Products with a sparse matrix, by which values pass between the parts of a mesh."""

import math

from scorestab.codegen.expressions import Buffer, Place
from scorestab.codegen.kernels import Footprint, Kernel
from scorestab.codegen.loops import braced, index, nest
from scorestab.codegen.values import Region


class SparseProduct(Kernel):
    """A kernel for out[…, row, f] = Σ weights[k] x[…, columns[k], f], over the entries k of a row.

    The number of entries does not appear in the C, so the matrix may be given at run time.

    Args:
        starts: Where each row's entries begin, and then where the last row's end.
        columns: The column of each entry.
        weights: The value of each entry.
        x: [..., column, feature, part].

    Attributes:
        out: The result [..., row, feature, part], with the features of each row together.
    """

    def __init__(self, starts: Buffer, columns: Buffer, weights: Buffer, x: Region) -> None:
        self._matrix, self._x = (starts, columns, weights), x
        *batch, _, features, parts = x.shape
        shape = (*batch, starts.size - 1, features, parts)
        buffer = Buffer(x.buffer.type, math.prod(shape), cell_size=features * parts)
        self.out = Region.dense(buffer, shape)
        self.reads, self.writes = dict.fromkeys([*self._matrix, x.buffer]), {buffer: None}
        # No loop's index tells which rows of x are read, so all of them are needed.
        self.footprint = Footprint((), [Place(read, 0, ()) for read in self.reads], stores=[])

    def body(self, names: dict[Buffer, str]) -> list[str]:
        """The lines of C, which keep the sums of one row in registers."""
        x, out, type = self._x, self.out, self._x.buffer.type
        starts, columns, weights = (names[buffer] for buffer in self._matrix)
        *batch, rows, features, _ = out.shape
        counters = [f"i{n}" for n in range(len(batch))]
        # An axis of one point is left out, since its stride could be any number.
        x_strides = [stride * (size > 1) for size, stride in zip(x.shape, x.strides, strict=True)]
        x_index = index(zip([*counters, "column", "f"], x_strides, strict=False), x.offset)
        out_index = index(zip([*counters, "row", "f"], out.strides, strict=False))
        each_feature = [("f", features)]
        one_entry = [
            f"const ptrdiff_t column = {columns}[k];",
            *nest(each_feature, [f"sums[f] += {weights}[k] * {names[x.buffer]}[{x_index}];"]),
        ]
        each_entry = f"@ROLLED for (ptrdiff_t k = {starts}[row]; k < {starts}[row + 1]; k++)"
        one_row = [
            f"{type} sums[{features}] = {{0}};",
            *braced(each_entry, one_entry),
            *nest(each_feature, [f"{names[out.buffer]}[{out_index}] = sums[f];"]),
        ]
        return nest([*zip(counters, batch, strict=True), ("row", rows)], one_row, "@ROLLED ")
