"""The operations on whole tensors that the generator knows at first hand.

Each function takes the tracer, PyTorch's own result, and then the operation's arguments as PyTorch
names them. It returns the result's `Value`, after adding to the program any kernels that it needs.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from scorestab.codegen.convolutions import spread_into_patches, sum_over_windows
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.expressions import BOOL, INDEX, TYPES, Buffer, Complex, Expression, number
from scorestab.codegen.pointwise import maximum, minimum
from scorestab.codegen.program import Join, Program
from scorestab.codegen.tensors import c_type, data_of, parts, shape_of
from scorestab.codegen.values import Shape, Value, View, lane_shape, lanes_of, loops_of


class TracerInterface(Protocol):
    """What the operations need of the tracer."""

    program: Program

    def read(self, x: Tensor) -> Value: ...

    def varies(self, x: Any) -> bool: ...


def pointwise(
    tracer: TracerInterface, operation: Callable[..., Any], result: Tensor, args: Any, kwargs: Any
) -> Value:
    """Apply an operation on single points to each lane, with PyTorch's broadcasting."""
    shape, result_type = shape_of(result), c_type(result.dtype)
    arguments = [*args, *kwargs.values()]
    type = _comparison_type(arguments) if result_type == BOOL else result_type

    def at_one_point(*operands: Any) -> Any:
        named = dict(zip(kwargs, operands[len(args) :], strict=True))
        return operation(*operands[: len(args)], **named)

    operands = [_points_of(tracer, argument, shape, type) for argument in arguments]
    points = np.asarray(np.frompyfunc(at_one_point, len(operands), 1)(*operands), object)
    points = np.broadcast_to(points, lane_shape(shape[:-1]))

    def lane(index: tuple[int, ...]) -> Expression:
        point, part = points[index[:-1]], index[-1]
        pair = (point.real, point.imag) if isinstance(point, Complex) else (point, number(0, type))
        return pair[part].to(result_type)

    return Value(shape, lanes_of(shape, lane))


def _comparison_type(arguments: Sequence[Any]) -> str:
    """The widest type among the tensors. As in PyTorch, those with no axes give way to others."""
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    deciding = [x for x in tensors if x.ndim] or tensors
    return max((c_type(x.dtype, constant=True) for x in deciding), key=TYPES.index)


def _points_of(
    tracer: TracerInterface, argument: Any, result_shape: Shape, type: str
) -> np.ndarray:
    """An argument as an array over its short axes, of one `Expression` or `Complex` each."""
    if not isinstance(argument, Tensor):
        point = np.empty((), object)
        point[()] = _scalar(argument, type)
        return point
    value = tracer.read(argument)
    if value.loops != loops_of(result_shape):  # broadcasting would repeat its arithmetic
        value = tracer.program.stored(value)

    def point_at(index: tuple[int, ...]) -> Any:
        real, *imag = (lane if lane.type == BOOL else lane.to(type) for lane in value.lanes[index])
        return Complex(real, *imag) if imag else real

    return lanes_of(value.lanes.shape[:-1], point_at)


def _scalar(argument: Any, type: str) -> Any:
    """A Python number as an expression. An option, such as a rounding mode, stays as it is."""
    if isinstance(argument, complex):
        return Complex(number(argument.real, type), number(argument.imag, type))
    return number(argument, type) if isinstance(argument, int | float) else argument


def _converted(tracer: TracerInterface, x: Tensor, dtype: torch.dtype) -> Value:
    with _disable_current_modes():
        result = torch.empty(x.shape, dtype=dtype, device="meta")
    return pointwise(tracer, lambda point: point, result, [x], {})


def _value_dim(x: Tensor, dim: int) -> int:
    """An axis of `x` as its `Value` counts it: from the end, where the axis of parts is -1."""
    return dim % max(x.ndim, 1) - x.ndim - 1


def _reduction(
    join: Join,
    neutral: float,
    tracer: TracerInterface,
    result: Tensor,
    x: Tensor,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Value:
    chosen = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    dims = [_value_dim(x, axis) for axis in chosen] if x.ndim else []
    value = tracer.program.reduce(_converted(tracer, x, result.dtype), dims, join, neutral)
    remaining = [axis for axis in range(-len(value.shape), 0) if keepdim or axis not in dims]
    return tracer.program.view(value, View.of_axes(value.shape, remaining))


def _cat(tracer: TracerInterface, result: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> Value:
    values = [_converted(tracer, x, result.dtype) for x in tensors if x.numel()]
    return tracer.program.concatenate(values, _value_dim(result, dim))


def _flip(tracer: TracerInterface, result: Tensor, x: Tensor, dims: Sequence[int]) -> Value:
    value = tracer.program.stored(tracer.read(x))
    for dim in dims:
        size = x.shape[dim]
        value = View.along(value.shape, _value_dim(x, dim), size - 1, size, step=-1).of(value)
    return value


def _index_select(
    tracer: TracerInterface, result: Tensor, x: Tensor, dim: int, index: Tensor
) -> Value:
    """Select by a constant index, as slices that are joined. An irregular index makes long code."""
    value, axis = tracer.read(x), _value_dim(x, dim)
    indices = (data_of(index).ravel() % x.shape[dim]).tolist()
    slices = [
        tracer.program.view(value, View.along(value.shape, axis, *run))
        for run in _even_runs(indices)
    ]
    return tracer.program.concatenate(slices, axis) if len(slices) > 1 else slices[0]


def _even_runs(indices: list[int]) -> Iterator[tuple[int, int, int]]:
    """(start, count, step) of each evenly spaced run in `indices`."""
    while indices:
        start = indices[0]
        step = indices[1] - start if len(indices) > 1 else 0
        count = 1
        while count < len(indices) and indices[count] == start + count * step:
            count += 1
        yield start, count, step
        indices = indices[count:]


def _convolution(
    tracer: TracerInterface,
    result: Tensor,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Value:
    is_padded = any(padding) or any(output_padding)
    overlaps = transposed and list(weight.shape[2:]) != list(stride)
    if is_padded or overlaps or groups != 1 or max(dilation) > 1 or x.is_complex():
        raise Untraceable("a convolution with padding, groups, dilation or overlap")
    if tracer.varies(weight) or tracer.varies(bias):
        raise Untraceable("a convolution whose weights depend on the state")
    weights = data_of(weight)[..., 0]
    biases = None if bias is None else data_of(bias)[..., 0]
    program, value, shape = tracer.program, tracer.read(x), shape_of(result)
    if transposed:
        return spread_into_patches(program, value, weights, biases, shape)
    return sum_over_windows(program, value, weights, biases, stride, shape)


def _only_where(tracer: TracerInterface, result: Tensor, mask: Tensor, values: Tensor) -> Value:
    return tracer.program.only_where(tracer.read(mask), tracer.read(values))


def _sparse_product(
    tracer: TracerInterface,
    result: Tensor,
    starts: Tensor,
    columns: Tensor,
    weights: Tensor,
    x: Tensor,
) -> Value:
    program = tracer.program

    def whole_array(part: Tensor, type: str) -> Buffer:
        if not tracer.varies(part):
            return program.table(data_of(part), type)
        value = tracer.read(part)
        region = program.region(value)
        if region.buffer.size != part.numel() or region.offset or region.strides[0] not in (0, 1):
            region = program.region(program.copy(value))
        return region.buffer

    indices = whole_array(starts, INDEX), whole_array(columns, INDEX)
    entries = whole_array(weights, c_type(weights.dtype))
    return program.sparse_product(*indices, entries, tracer.read(x))


def _times_constant(
    tracer: TracerInterface, result: Tensor, x: Tensor, matrix: Tensor, real: bool
) -> Value:
    """x [..., k] times a constant [k, n], as one product of real numbers. Either may be complex."""
    data = data_of(matrix)
    re = data[..., 0]
    im = data[..., 1] if matrix.is_complex() else 0 * re
    # [k, the part of x, the part of the result, n]
    weights = np.array([[re, im], [-im, re]]).transpose(2, 0, 1, 3)[:, : parts(x), : parts(result)]
    product = tracer.program.product(tracer.program.region(tracer.read(x)), 2, weights)
    *row_strides, part_stride, column_stride = product.strides
    strides = (*row_strides, column_stride, part_stride)
    return product._replace(shape=shape_of(result), strides=strides).value()


ON_WHOLE_TENSORS: dict[str, Callable[..., Value]] = {
    "sum": partial(_reduction, operator.add, 0),
    "amax": partial(_reduction, maximum, -math.inf),
    "amin": partial(_reduction, minimum, math.inf),
    "max": partial(_reduction, maximum, -math.inf),
    "min": partial(_reduction, minimum, math.inf),
    "any": partial(_reduction, maximum, 0),
    "all": partial(_reduction, minimum, 1),
    "cat": _cat,
    "flip": _flip,
    "index_select": _index_select,
    "convolution": _convolution,
    "times_constant": _times_constant,  # our own operation, which `rewrites` defines
    "only_where": _only_where,  # and two more, from `hints`
    "sparse_product": _sparse_product,
}
"""The operations of this module, by their names in PyTorch's dispatcher."""
