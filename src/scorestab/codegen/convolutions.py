"""Convolutions without padding, as products with their weights."""

from collections.abc import Sequence

import numpy as np

from scorestab.codegen.hints import rounding_may_be_uneven
from scorestab.codegen.products import NUMBERS_A_VECTOR, DirectProduct
from scorestab.codegen.program import Program
from scorestab.codegen.values import Region, Shape, Value
from scorestab.codegen.winograd import TAPS, WinogradProduct


def sum_over_windows(
    program: Program,
    x: Value,
    weights: np.ndarray,
    bias: np.ndarray | None,
    stride: Sequence[int],
    shape: Shape,
) -> Value:
    """A convolution, as a product of the windows [sample, *space, *kernel, channel] of `x`.

    The windows overlap in memory, so they are not copied out. `weights` are [out, in, *kernel].
    """
    samples, _, *result_points, _ = shape
    _, channels, *kernel = weights.shape
    # Winograd's method needs whole vectors of channels, and an axis along which windows overlap.
    axes = zip(kernel, stride, result_points, strict=True)
    by_winograd = (
        rounding_may_be_uneven()
        and channels >= NUMBERS_A_VECTOR[x.type]
        and any(size == TAPS * step and points > 1 for size, step, points in axes)
    )
    source = _by_cells(program, x) if by_winograd else program.region(x)
    sample_stride, channel_stride, *space_strides, _ = source.strides
    window_strides = [n * step for n, step in zip(stride, space_strides, strict=True)]
    windows = source._replace(
        shape=(samples, *result_points, *kernel, channels),
        strides=(sample_stride, *window_strides, *space_strides, channel_stride),
    )
    kernel_first = weights.transpose(*range(2, weights.ndim), 1, 0)
    method = WinogradProduct if by_winograd else DirectProduct
    product = program.product(windows, len(kernel) + 1, kernel_first, bias, method)
    _note_cells(product, len(result_points))
    sample_stride, *space_strides, channel_stride = product.strides
    strides = (sample_stride, channel_stride, *space_strides, 0)
    return product._replace(shape=shape, strides=strides).value()


def spread_into_patches(
    program: Program, x: Value, weights: np.ndarray, bias: np.ndarray | None, shape: Shape
) -> Value:
    """A transposed convolution without overlap, in which each point becomes a patch of its own.

    `weights` are [in, out, *kernel]. The product is [sample, *space, *kernel, out], and is copied
    so that each axis of the kernel interleaves with its axis of space.
    """
    source = program.region(x)
    samples, channels, *points, _ = source.shape
    sample_stride, channel_stride, *space_strides, _ = source.strides
    channels_last = source._replace(
        shape=(samples, *points, channels), strides=(sample_stride, *space_strides, channel_stride)
    )
    product = program.product(channels_last, 1, np.moveaxis(weights, 1, -1), bias)
    _note_cells(product, len(points))

    result = Region.by_cells(x.type, shape)
    sample_stride, channel_stride, *space_strides, _ = result.strides
    patch_strides = [n * step for n, step in zip(weights.shape[2:], space_strides, strict=True)]
    patches = result._replace(
        shape=product.shape, strides=(sample_stride, *patch_strides, *space_strides, channel_stride)
    )
    program.assign(patches.value(), product.value())
    return result.value()


def _note_cells(product: Region, ndim: int) -> None:
    """Record that each row of a product [sample, *space, …] is a cell."""
    product.buffer.cell_size = product.strides[ndim]


def _by_cells(program: Program, x: Value) -> Region:
    """`x` in memory with each cell's channels together, to which it is copied only if need be."""
    region = program.region(x)
    if region.strides[1] == 1:
        return region
    copy = Region.by_cells(x.type, x.shape)
    program.assign(copy.value(), region.value())
    return copy
