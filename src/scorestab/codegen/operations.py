"""PyTorch's operations on whole tensors, as additions to a program."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from scorestab.codegen.expressions import (
    BOOL,
    DOUBLE,
    FLOAT,
    TYPES,
    Buffer,
    Complex,
    Expression,
    number,
)
from scorestab.codegen.pointwise import maximum, minimum
from scorestab.codegen.program import Program
from scorestab.codegen.values import Region, Shape, Value, View, lanes_of, loops_of
from scorestab.errors import InputError

_C_TYPES = {torch.bool: BOOL, torch.float32: FLOAT, torch.float64: DOUBLE}


class Untraceable(InputError):
    """Something that has no form in C. The message names it."""


class Reader(Protocol):
    program: Program

    def read(self, x: Tensor) -> Value: ...

    def varies(self, x: Any) -> bool: ...


def c_type(dtype: torch.dtype, constant: bool = False) -> str:
    if (real := dtype.to_real()) not in _C_TYPES and not constant:
        raise Untraceable(f"a tensor of {dtype} that depends on the state")
    return _C_TYPES.get(real, DOUBLE)


def parts(x: Tensor) -> int:
    return 1 + x.is_complex()


def shape_of(x: Tensor) -> Shape:
    return (*x.shape, parts(x))


def numbers(x: Tensor) -> np.ndarray:
    """With a last axis of parts."""
    with _disable_current_modes():
        data = x.numpy(force=True)
    return np.stack([data.real, data.imag][: parts(x)], -1)


def pointwise(
    tracer: Reader, operation: Callable[..., Any], result: Tensor, args: Any, kwargs: Any
) -> Value:
    shape, wanted = shape_of(result), c_type(result.dtype)
    tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
    type = wanted
    if type == BOOL:  # a comparison is made in its operands' type
        sized = [x for x in tensors if x.ndim] or tensors
        type = max((c_type(x.dtype, constant=True) for x in sized), key=TYPES.index)

    def points(x: Any) -> np.ndarray:
        if not isinstance(x, Tensor):
            held = np.empty((), object)
            held[()] = scalar(x)
            return held
        value = tracer.read(x)
        if value.loops != loops_of(shape):  # or else its arithmetic would be repeated
            value = tracer.program.stored(value)
        return lanes_of(value.lanes.shape[:-1], lambda index: joined(*value.lanes[index]))

    def scalar(x: Any) -> Any:
        if isinstance(x, complex):
            return Complex(number(x.real, type), number(x.imag, type))
        return number(x, type) if isinstance(x, int | float) else x

    def joined(*lanes: Expression) -> Any:
        real, *imag = (lane if lane.type == BOOL else lane.to(type) for lane in lanes)
        return Complex(real, *imag) if imag else real

    def at_a_point(*operands: Any) -> Any:
        named = dict(zip(kwargs, operands[len(args) :], strict=True))
        return operation(*operands[: len(args)], **named)

    given = [points(x) for x in (*args, *kwargs.values())]
    found = np.asarray(np.frompyfunc(at_a_point, len(given), 1)(*given), object)
    found = np.broadcast_to(found, lanes_of(shape[:-1], lambda _: None).shape)

    def lane(index: tuple[int, ...]) -> Expression:
        point = found[index[:-1]]
        pair = (point.real, point.imag) if isinstance(point, Complex) else (point, number(0, type))
        return pair[index[-1]].to(wanted)

    return Value(shape, lanes_of(shape, lane))


def _as(tracer: Reader, x: Tensor, like: Tensor) -> Value:
    """`x` in the dtype of `like`."""
    with _disable_current_modes():
        model = torch.empty(x.shape, dtype=like.dtype, device="meta")
    return pointwise(tracer, lambda point: point, model, [x], {})


def _dim(x: Tensor, dim: int) -> int:
    """As a value counts it: from the end, where the parts are."""
    return dim % max(x.ndim, 1) - x.ndim - 1


def _reduction(
    join: Callable[..., Expression],
    neutral: float,
    tracer: Reader,
    result: Tensor,
    x: Tensor,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Value:
    chosen = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    dims, value = [_dim(x, d) for d in chosen if x.ndim], _as(tracer, x, result)
    value = tracer.program.reduce(value, dims, join, neutral)
    kept = [d for d in range(-len(value.shape), 0) if keepdim or d not in dims]
    return tracer.program.view(value, View.of_axes(value.shape, kept))


def _cat(tracer: Reader, result: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> Value:
    values = [_as(tracer, x, result) for x in tensors if x.numel()]
    return tracer.program.concatenate(values, _dim(result, dim))


def _flip(tracer: Reader, result: Tensor, x: Tensor, dims: Sequence[int]) -> Value:
    value = tracer.program.stored(tracer.read(x))
    for dim in dims:
        n = x.shape[dim]
        value = View.along(value.shape, _dim(x, dim), n - 1, n, -1).of(value)
    return value


def _index_select(tracer: Reader, result: Tensor, x: Tensor, dim: int, index: Tensor) -> Value:
    """Each evenly spaced run of the index is a view."""
    value, left, runs = tracer.read(x), (numbers(index).ravel() % x.shape[dim]).tolist(), []
    while left:
        step = left[1] - left[0] if left[1:] else 0
        count = next((n for n, i in enumerate(left) if i != left[0] + n * step), len(left))
        runs.append(
            tracer.program.view(value, View.along(value.shape, _dim(x, dim), left[0], count, step))
        )
        left = left[count:]
    return tracer.program.concatenate(runs, _dim(x, dim)) if runs[1:] else runs[0]


def _convolution(
    tracer: Reader,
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
    ndim, kernel, program = x.ndim - 2, list(weight.shape[2:]), tracer.program
    usual = groups == 1 and not (any(padding) or any(output_padding) or x.is_complex())
    if not usual or max(dilation) > 1 or (transposed and kernel != list(stride)):
        raise Untraceable("a convolution with padding, groups, dilation or overlap")
    if tracer.varies(weight) or tracer.varies(bias):
        raise Untraceable("a convolution whose weights depend on the state")
    w, b = numbers(weight)[..., 0], None if bias is None else numbers(bias)[..., 0]
    source = program.region(tracer.read(x))
    sample, channel, *space, _ = source.strides
    if transposed:
        shape, strides = (len(x), *x.shape[2:], x.shape[1]), (sample, *space, channel)
        found = program.product(
            source._replace(shape=shape, strides=strides), 1, np.moveaxis(w, 1, -1), b
        )
        whole = Region.dense(
            Buffer(found.buffer.type, result.numel()),
            shape_of(result),
            [0, *range(2, 2 + ndim), 1, -1],
        )
        pitches = whole.strides[2:-1]
        spread = (n * pitch for n, pitch in zip(kernel, pitches, strict=True))
        target = whole._replace(
            shape=found.shape, strides=(whole.strides[0], *spread, *pitches, whole.strides[1])
        )
        program.assign(target.value(), found.value())
        return whole.value()
    moves = (n * pitch for n, pitch in zip(stride, space, strict=True))
    windows = source._replace(
        shape=(len(x), *result.shape[2:], *kernel, x.shape[1]),
        strides=(sample, *moves, *space, channel),
    )
    found = program.product(windows, ndim + 1, w.transpose(*range(2, 2 + ndim), 1, 0), b)
    first, *middle, last = found.strides
    return found._replace(shape=shape_of(result), strides=(first, last, *middle, 0)).value()


def _matmul(tracer: Reader, result: Tensor, x: Tensor, matrix: Tensor, real: bool) -> Value:
    """x [..., k] times a constant [k, n]. Either may be complex."""
    data = numbers(matrix)
    re, im = data[..., 0], data[..., -1] * matrix.is_complex()
    # [k, the part of x, the part of the result, n]
    weights = np.array([[re, im], [-im, re]]).transpose(2, 0, 1, 3)[:, : parts(x), : parts(result)]
    found = tracer.program.product(tracer.program.region(tracer.read(x)), 2, weights)
    *rows, part, column = found.strides
    return found._replace(shape=shape_of(result), strides=(*rows, column, part)).value()


OTHERS: dict[str, Callable[..., Value]] = {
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
    "times_constant": _matmul,
}
