"""A sequence of kernels, and the operations that add to it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from scorestab.codegen.expressions import BOOL, DOUBLE, FLOAT, Buffer, Expression, Place, number
from scorestab.codegen.kernels import Kernel, Pointwise, Product
from scorestab.codegen.values import Region, Shape, Value, View, lanes_of, loops_of

_PARTIAL_SUMS = 16
NUMPY_TYPES = {BOOL: np.intc, FLOAT: np.float32, DOUBLE: np.float64}


class Program:
    """Arithmetic is put off until its result must be in memory, so that loops fuse.

    Attributes:
        any_extent: Whether loops must not depend on what their lengths are divisible by.
        arguments: The caller's arrays: inputs, and then outputs.
        conditions: Each must be true, or else the outputs mean nothing.
    """

    def __init__(self, any_extent: bool = False) -> None:
        self.any_extent = any_extent
        self.kernels: list[Kernel] = []
        self.arguments: list[Buffer] = []
        self.conditions: list[Place] = []
        self._constants: dict[tuple[str, bytes], Buffer] = {}
        self._stored: dict[tuple[object, ...], Value] = {}

    def argument(self, type: str, shape: Shape) -> Value:
        self.arguments.append(Buffer(type, math.prod(shape)))
        return Region.dense(self.arguments[-1], shape).value()

    def constant(self, data: np.ndarray, type: str) -> Value:
        shape = data.shape
        for dim in loops_of(shape):
            if np.array_equal(data, np.broadcast_to(first := data.take([0], dim), data.shape)):
                data = first
        if not loops_of(data.shape):
            return Value(shape, lanes_of(shape, lambda index: number(data[index], type)))
        order = sorted(range(-data.ndim, 0), key=lambda dim: dim in loops_of(shape))
        flat = data.transpose(order).astype(NUMPY_TYPES[type], order="C").ravel()
        buffer = self._constants.setdefault((type, flat.tobytes()), Buffer(type, flat.size, flat))
        strides = np.array(Region.dense(buffer, data.shape, order).strides) * (
            np.array(data.shape) > 1
        )
        return Region(buffer, 0, shape, tuple(strides.tolist())).value()

    def empty(self, shape: Shape, like: Value) -> Value:
        """New memory, whose long axes lie innermost, in the order of those of `like`."""
        order, loops = like.loop_order(), loops_of(shape)
        dims = sorted(
            range(-len(shape), 0),
            key=lambda d: (d in loops, order.index(d) if d in order and d in loops else -1),
        )
        return Region.dense(Buffer(like.type, math.prod(shape)), shape, dims).value()

    def assign(self, target: Value, source: Value, loops: dict[int, int] | None = None) -> None:
        """Write `source` to the places that `target` reads."""
        loops, order = loops or target.loops, source.loop_order()
        strides = dict(target.lanes.flat[0].form.strides)
        dims = order if loops != target.loops else sorted(loops, key=lambda d: -abs(strides[d]))
        pairs = np.broadcast(target.lanes, source.lanes)
        stores = [(place.form, lane.to(target.type)) for place, lane in pairs]
        self._add(Pointwise(tuple((dim, loops[dim]) for dim in dims), stores))

    def _add(self, new: Pointwise) -> None:
        """Into an earlier nest of the same loops if it can, where the two may share arithmetic."""
        for n, old in reversed(list(enumerate(self.kernels))):
            if old.writes.keys() & (new.reads | new.writes) or old.reads.keys() & new.writes:
                break
            if isinstance(old, Pointwise) and old.loops == new.loops:
                self.kernels[n] = Pointwise(new.loops, old.stores + new.stores)
                return
        self.kernels.append(new)

    def copy(self, value: Value) -> Value:
        self.assign(target := self.empty(value.shape, value), value)
        return target

    def stored(self, value: Value) -> Value:
        """With its arithmetic done, once."""
        if value.is_stored:
            return value
        if (key := (value.shape, *value.lanes.flat)) not in self._stored:
            self._stored[key] = self.copy(value)
        return self._stored[key]

    def region(self, value: Value) -> Region:
        found = value.region() or self.stored(value).region() or self.copy(value).region()
        assert found
        return found

    def view(self, value: Value, view: View) -> Value:
        return view.of(value if view.repeats_no_work(value) else self.stored(value))

    def concatenate(self, parts: Sequence[Value], dim: int) -> Value:
        sizes = list(parts[0].shape)
        sizes[dim] = sum(part.shape[dim] for part in parts)
        if dim not in loops_of(shape := tuple(sizes)):
            return Value(shape, np.concatenate([part.lanes for part in parts], dim))
        whole, start = self.empty(shape, max(parts, key=lambda part: part.shape[dim])), 0
        for part in parts:
            self.assign(View.along(shape, dim, start, part.shape[dim]).of(whole), part)
            start += part.shape[dim]
        return whole

    def reduce(
        self, value: Value, dims: Sequence[int], join: Callable[..., Expression], neutral: float
    ) -> Value:
        """Over `dims`, counted from the end, which are left with one point."""
        for dim in set(dims) - set(value.loops):
            lanes = np.frompyfunc(join, 2, 1).reduce(value.lanes, dim, keepdims=True)
            value = Value(_with(value.shape, dim, 1), lanes)
        # The innermost axis goes last, so that the others' sums are taken in vectors.
        for dim in (dim for dim in value.loop_order() if dim in dims):
            parts, rest = divmod(value.shape[dim], _PARTIAL_SUMS)
            if dim == value.loop_order()[-1] and parts > 5 and not (rest or self.any_extent):
                value = self._partial_sums(value, dim, join, neutral)
            value = self._accumulate(value, dim, join, neutral)
        return value

    def _partial_sums(self, value: Value, dim: int, join: Callable, neutral: float) -> Value:
        first = View.along(value.shape, dim, 0, _PARTIAL_SUMS)
        steps = np.vstack([_PARTIAL_SUMS * first.steps[dim], first.steps])
        folded = View((value.shape[dim] // _PARTIAL_SUMS, *first.shape), first.start, steps)
        sums = self._accumulate(folded.of(value), -len(folded.shape), join, neutral)
        return Value(first.shape, sums.lanes[0])

    def _accumulate(self, value: Value, dim: int, join: Callable, neutral: float) -> Value:
        total = self.empty(shape := _with(value.shape, dim, 1), value)
        self.assign(total, Value(shape, lanes_of(shape, lambda _: number(neutral, value.type))))
        joined = np.frompyfunc(lambda old, new: join(new, old), 2, 1)(total.lanes, value.lanes)
        self.assign(total, Value(value.shape, joined), value.loops)
        return total

    def product(
        self, x: Region, summed: int, weights: np.ndarray, bias: np.ndarray | None = None
    ) -> Region:
        """Sum the last axes of `x` against as many first axes of `weights`."""
        axes, outputs = list(zip(x.shape, x.strides, strict=True)), weights.shape[summed:]
        rows, inner = ([a for a in part if a[0] > 1] for part in (axes[:-summed], axes[-summed:]))
        bias = np.broadcast_to(0.0 if bias is None else bias, outputs).ravel()
        place = Place(x.buffer, x.offset, ())
        self.kernels.append(k := Product(place, rows, inner, weights.reshape(-1, bias.size), bias))
        pitches = Region.dense(k.out, (*x.shape[:-summed], k.width)).strides[:-1]
        strides = (*pitches, *Region.dense(k.out, outputs).strides)
        return Region(k.out, 0, (*x.shape[:-summed], *outputs), strides)

    def needed_kernels(self) -> list[Kernel]:
        """Those on which an output or a condition depends."""
        needed, kept = {*self.arguments, *(place.buffer for place in self.conditions)}, []
        for kernel in reversed(self.kernels):
            if isinstance(kernel, Pointwise):
                kernel = Pointwise(
                    kernel.loops, [s for s in kernel.stores if s[0].buffer in needed]
                )
            if needed & kernel.writes.keys():
                needed |= kernel.reads.keys()
                kept.append(kernel)
        return kept[::-1]


def _with(shape: Shape, dim: int, size: int) -> Shape:
    return tuple(size if n == dim % len(shape) else old for n, old in enumerate(shape))
