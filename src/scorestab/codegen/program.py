"""A traced function as a list of kernels, and the steps that add to that list."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from scorestab.codegen.expressions import (
    BOOL,
    NUMPY_TYPES,
    Buffer,
    Expression,
    Place,
    choose,
    number,
    places,
)
from scorestab.codegen.kernels import Kernel, Pointwise
from scorestab.codegen.products import Axis, DirectProduct, Product
from scorestab.codegen.skipping import skipping
from scorestab.codegen.sparse import SparseProduct
from scorestab.codegen.values import Region, Shape, Value, View, lanes_of, loops_of

Join = Callable[..., Expression]
"""The operation of a reduction on two expressions, such as their sum or maximum."""

# A compiler may not reorder a sum of floats, so one running total would not be vectorised. A long
# sum is therefore taken as this many totals side by side: two vectors of floats with AVX2.
_PARTIAL_SUMS = 16
_LEAST_TERMS_A_PARTIAL_SUM = 6  # with fewer, the terms would be written out and not a loop


class Program:
    """The kernels that compute a function's outputs from its inputs, in order.

    Pointwise arithmetic adds no kernel, and only makes a `Value`'s formulas longer. A kernel is
    added once a result has to be in memory, so a chain of operations becomes one loop.

    Attributes:
        any_extent: Whether loops must not depend on what their lengths are divisible by.
        kernels: All that were added, needed or not.
        arguments: The caller's arrays: the inputs, and then the outputs.
        conditions: The places that must hold true at the end, or else the outputs mean nothing.
    """

    def __init__(self, any_extent: bool = False) -> None:
        self.any_extent = any_extent
        self.kernels: list[Kernel] = []
        self.arguments: list[Buffer] = []
        self.conditions: list[Place] = []
        self._constants: dict[tuple[str, bytes], Buffer] = {}
        self._masked: list[Buffer] = []  # those that are written at some cells only
        self._kept_apart: set[Kernel] = set()  # no kernel is merged with these, or across them
        self._stored: dict[tuple[object, ...], Value] = {}

    def argument(self, type: str, shape: Shape) -> Value:
        """Add an array of the caller's, in C order."""
        buffer = Buffer(type, math.prod(shape))
        self.arguments.append(buffer)
        return Region.dense(buffer, shape).value()

    def constant(self, data: np.ndarray, type: str) -> Value:
        """`data` as literals in the code or, if it varies along a loop, as a table."""
        shape = data.shape
        for dim in loops_of(shape):
            first = data.take([0], dim)
            if np.array_equal(data, np.broadcast_to(first, data.shape)):
                data = first
        if not loops_of(data.shape):
            return Value(shape, lanes_of(shape, lambda index: number(data[index], type)))
        loops_last = sorted(range(-data.ndim, 0), key=lambda dim: dim in loops_of(shape))
        buffer = self.table(data.transpose(loops_last), type)
        dense = Region.dense(buffer, data.shape, loops_last)
        strides = np.where(np.array(data.shape) > 1, dense.strides, 0)
        return Region(buffer, 0, shape, tuple(strides.tolist())).value()

    def table(self, data: np.ndarray, type: str) -> Buffer:
        """`data` as a table of constants in C order. Equal tables are kept once."""
        table = data.astype(NUMPY_TYPES[type], order="C").ravel()
        return self._constants.setdefault((type, table.tobytes()), Buffer(type, table.size, table))

    def empty(self, shape: Shape, like: Value) -> Value:
        """New memory, whose long axes lie innermost, in the order that they have in `like`."""
        order, loops = like.loop_order(), loops_of(shape)
        short_axes = [dim for dim in range(-len(shape), 0) if dim not in loops]
        new_loops = [dim for dim in loops if dim not in order]
        shared_loops = [dim for dim in order if dim in loops]
        buffer = Buffer(like.type, math.prod(shape))
        if shared_loops and shared_loops[-1] == like.channel_loop():
            buffer.cell_size = shape[shared_loops[-1]]
        return Region.dense(buffer, shape, short_axes + new_loops + shared_loops).value()

    def assign(self, target: Value, source: Value, loops: dict[int, int] | None = None) -> None:
        """Write `source` to the places that `target` loads.

        A reduction gives its own `loops`, in which it writes each place many times.
        """
        loops = loops or target.loops
        if loops == target.loops:
            strides = dict(target.lanes.flat[0].form.strides)
            order = sorted(loops, key=lambda dim: -abs(strides[dim]))
        else:
            order = source.loop_order()
        self._add(_assignment(target, source, {dim: loops[dim] for dim in order}))

    def _add(self, new: Pointwise) -> None:
        """Add a kernel, or merge it into an earlier one with the same loops to share arithmetic."""
        for position, earlier in reversed(list(enumerate(self.kernels))):
            if earlier in self._kept_apart or earlier.conflicts_with(new):
                break
            if isinstance(earlier, Pointwise) and earlier.loops == new.loops:
                self.kernels[position] = Pointwise(new.loops, earlier.stores + new.stores)
                return
        self.kernels.append(new)

    def copy(self, value: Value) -> Value:
        """`value` in new memory."""
        target = self.empty(value.shape, value)
        self.assign(target, value)
        return target

    def stored(self, value: Value) -> Value:
        """`value` with its arithmetic done. Equal values are computed once."""
        if value.is_stored:
            return value
        key = (value.shape, *value.lanes.flat)
        if key not in self._stored:
            self._stored[key] = self.copy(value)
        return self._stored[key]

    def region(self, value: Value) -> Region:
        """`value` evenly spaced in one buffer, to which it is copied only if need be."""
        region = value.region() or self.stored(value).region() or self.copy(value).region()
        assert region
        return region

    def view(self, value: Value, view: View) -> Value:
        """A view of `value`, which is stored first if its arithmetic might else be repeated."""
        return view.of(value if view.repeats_no_work(value) else self.stored(value))

    def concatenate(self, parts: Sequence[Value], dim: int) -> Value:
        """`parts` joined along `dim`. On a short axis, that only regroups their lanes."""
        shape = _resized(parts[0].shape, dim, sum(part.shape[dim] for part in parts))
        if dim not in loops_of(shape):
            return Value(shape, np.concatenate([part.lanes for part in parts], dim))
        whole = self.empty(shape, like=max(parts, key=lambda part: part.shape[dim]))
        start = 0
        for part in parts:
            self.assign(View.along(shape, dim, start, part.shape[dim]).of(whole), part)
            start += part.shape[dim]
        return whole

    def reduce(self, value: Value, dims: Sequence[int], join: Join, neutral: float) -> Value:
        """Reduce `value` over `dims`, which count from the end and are each left with one point."""
        for dim in set(dims) - set(value.loops):
            lanes = np.frompyfunc(join, 2, 1).reduce(value.lanes, dim, keepdims=True)
            value = Value(_resized(value.shape, dim, 1), lanes)
        # The innermost axis goes last, so that the others' sums are taken in vectors.
        for dim in [dim for dim in value.loop_order() if dim in dims]:
            if self._suits_partial_sums(value, dim):
                value = self._partial_sums(value, dim, join, neutral)
            value = self._accumulate(value, dim, join, neutral)
        return value

    def _suits_partial_sums(self, value: Value, dim: int) -> bool:
        terms, left_over = divmod(value.shape[dim], _PARTIAL_SUMS)
        if self.any_extent or left_over or terms < _LEAST_TERMS_A_PARTIAL_SUM:
            return False
        return dim == value.loop_order()[-1]

    def _partial_sums(self, value: Value, dim: int, join: Join, neutral: float) -> Value:
        """Fold `dim` into rows of `_PARTIAL_SUMS` points, and reduce over the rows."""
        row = View.along(value.shape, dim, 0, _PARTIAL_SUMS)
        steps = np.vstack([_PARTIAL_SUMS * row.steps[dim], row.steps])
        rows = View((value.shape[dim] // _PARTIAL_SUMS, *row.shape), row.start, steps)
        sums = self._accumulate(rows.of(value), -len(rows.shape), join, neutral)
        return Value(row.shape, sums.lanes[0])

    def _accumulate(self, value: Value, dim: int, join: Join, neutral: float) -> Value:
        """Reduce over one long axis: set a total to `neutral`, and join each point to it."""
        shape = _resized(value.shape, dim, 1)
        total = self.empty(shape, like=value)
        self.assign(total, Value(shape, lanes_of(shape, lambda _: number(neutral, value.type))))
        joined = np.frompyfunc(join, 2, 1)(value.lanes, total.lanes)
        self.assign(total, Value(value.shape, joined), value.loops)
        return total

    def product(
        self,
        x: Region,
        summed: int,
        weights: np.ndarray,
        bias: np.ndarray | None = None,
        method: type[Product] = DirectProduct,
    ) -> Region:
        """Sum the last `summed` axes of `x` against as many first axes of constant `weights`."""
        axes = [Axis(*axis) for axis in zip(x.shape, x.strides, strict=True)]
        rows = [axis for axis in axes[:-summed] if axis.size > 1]
        inner = [axis for axis in axes[-summed:] if axis.size > 1]
        row_shape, column_shape = x.shape[:-summed], weights.shape[summed:]
        bias = np.broadcast_to(0.0 if bias is None else bias, column_shape).ravel()
        matrix = weights.reshape(-1, bias.size)
        kernel = method(Place(x.buffer, x.offset, ()), rows, inner, matrix, bias)
        self.kernels.append(kernel)
        row_strides = Region.dense(kernel.out, (*row_shape, kernel.width)).strides[:-1]
        column_strides = Region.dense(kernel.out, column_shape).strides
        return Region(kernel.out, 0, row_shape + column_shape, row_strides + column_strides)

    def sparse_product(self, starts: Buffer, columns: Buffer, weights: Buffer, x: Value) -> Value:
        """A matrix in CSR form, times `x` [..., column, feature]."""
        kernel = SparseProduct(starts, columns, weights, self.region(x))
        self.kernels.append(kernel)
        return kernel.out.value()

    def only_where(self, mask: Value, value: Value) -> Value:
        """`value` [sample, channel, *space] where `mask` [sample, 1, *space] holds, and else 0."""
        flags = Region.dense(Buffer(BOOL, math.prod(mask.shape)), mask.shape).value()
        result = Region.dense(Buffer(value.type, math.prod(value.shape)), value.shape)
        # The value is copied cell by cell, so the loop over its channels is the innermost.
        loops = flags.loops | value.loops
        copying = _assignment(result.value(), value, loops).only_at(places(flags.lanes.flat))
        # Merged with other work, the mask might not come first, and the copy could not be skipped.
        kernels = [_assignment(flags, mask, flags.loops), copying]
        self.kernels += kernels
        self._kept_apart.update(kernels)
        self._masked.append(result.buffer)
        lanes = np.frompyfunc(choose, 3, 1)(flags.lanes, result.value().lanes, 0)
        return Value(value.shape, lanes)

    def needed_kernels(self) -> list[Kernel]:
        """The kernels on which an output or a condition depends, without their needless work."""
        results = {*self.arguments, *(place.buffer for place in self.conditions)}
        kernels = _leading_to(results, self.kernels)
        for masked in self._masked:
            kernels = _leading_to(results, skipping(kernels, masked, results))
        return kernels


def _assignment(target: Value, source: Value, loops: dict[int, int]) -> Pointwise:
    """The kernel that writes `source` to the places that `target` loads, in those loops."""
    pairs = np.broadcast(target.lanes, source.lanes)
    stores = [(load.form, lane.to(target.type)) for load, lane in pairs]
    return Pointwise(tuple(loops.items()), stores)


def _leading_to(results: set[Buffer], kernels: Sequence[Kernel]) -> list[Kernel]:
    """The kernels on which `results` depend, without their needless stores."""
    needed, last_first = set(results), []
    for kernel in reversed(kernels):
        if isinstance(kernel, Pointwise):
            kernel = kernel.writing_only(needed)
        if needed & kernel.writes.keys():
            needed |= kernel.reads.keys()
            last_first.append(kernel)
    return last_first[::-1]


def _resized(shape: Shape, dim: int, size: int) -> Shape:
    sizes = list(shape)
    sizes[dim] = size
    return tuple(sizes)
