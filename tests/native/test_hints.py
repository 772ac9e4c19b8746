"""Skipped cells and Winograd's method: each saves work, and gives PyTorch's answer."""

import ctypes
import shlex
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from scorestab.codegen import build, extents
from scorestab.codegen.function import NativeFunction
from scorestab.codegen.hints import only_where, uneven_rounding
from scorestab.codegen.products import Product
from scorestab.codegen.runtime import Library
from scorestab.codegen.source import TranslationUnit
from scorestab.codegen.tracer import trace
from scorestab.codegen.winograd import WinogradProduct
from scorestab.networks.local import LocalNetwork

pytestmark = pytest.mark.usefixtures("compiler")
CHANNELS = 9  # a vector and one more


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        yield


def network(ndim, patch=1, outputs=8):
    """A local network with random weights as a function of its input, and its reach."""
    layers = LocalNetwork(CHANNELS, outputs, 1, ndim, channels=[8], kernel=3, patch=patch)
    nn.init.normal_(layers.head.weight)
    return partial(layers, conditions=torch.ones(1, 1)), layers.reach


def gated(layers):
    def function(x, gate):
        with uneven_rounding():
            values = layers(x)
        return [only_where(gate > 0, values)]

    return function


def inputs(points, reach, samples=1):
    x = torch.randn(samples, CHANNELS, *(n + 2 * reach for n in points))
    return [x, torch.ones(samples, 1, *points)]


def products(function, example):
    return [k for k in trace(function, example).needed_kernels() if isinstance(k, Product)]


@pytest.mark.parametrize(
    ("points", "patch", "outputs"),
    [((41,), 1, 2), ((18, 13), 2, 8), pytest.param((9, 8, 3), 1, 8, marks=pytest.mark.slow)],
)
def test_skipping_changes_no_digit(points, patch, outputs):
    layers, reach = network(len(points), patch, outputs)
    function, (x, everywhere) = gated(layers), inputs(points, reach, samples=12)
    assert all(kernel.flags for kernel in products(function, [x[:1], everywhere[:1]]))
    compiled = NativeFunction(function, [x, everywhere])
    (whole,) = compiled(x, everywhere)
    torch.testing.assert_close(whole, layers(x))

    shares = torch.linspace(0, 1, len(x)).view(-1, *[1] * (x.ndim - 1)) ** 3
    gate = (torch.rand_like(everywhere) < shares).float()
    for n in range(len(x)):
        compiled(x[:1] * torch.nan, everywhere[:1])  # so that a cell left out wrongly would show
        (skipped,) = compiled(x[n : n + 1], gate[n : n + 1])
        assert torch.equal(skipped[0], whole[n] * gate[n])


def test_a_shut_gate_leaves_the_networks_memory_nearly_untouched():
    layers, reach = network(2)
    x, gate = inputs((64, 64), reach)
    unit = TranslationUnit()
    unit.add("f", trace(gated(layers), [x, gate]))
    library = Library(
        unit, "void @run(char **w, const void **c, void **a) { @f(0, w, c, a[0], a[1], a[2]); }"
    )

    def numbers_written(gate):
        arrays = [x, gate, torch.empty(1, 8, 64, 64)]
        slots = [
            np.ctypeslib.as_array((ctypes.c_float * (size // 4)).from_address(address))
            for address, size in zip(library.work, library.work_sizes, strict=True)
        ]
        for slot in slots:
            slot[:] = 0
        pointers = (ctypes.c_void_p * 3)(*(array.data_ptr() for array in arrays))
        library.code.s_run(library.work, library.constants, pointers)
        return sum(map(np.count_nonzero, slots))

    one_spot = torch.zeros_like(gate)
    one_spot[..., 20:28, 30:38] = 1
    assert 0 < numbers_written(one_spot) < 0.1 * numbers_written(gate)


def test_what_is_also_used_outside_the_mask_is_computed_whole():
    first, second, head = nn.Conv2d(CHANNELS, 8, 3), nn.Conv2d(8, 8, 1), nn.Conv2d(8, 8, 1)

    def function(x, gate):
        hidden = functional.silu(first(x))
        inner = only_where(gate > 0, second(hidden).flip(-1))
        # This mask depends on the first masked result.
        outer = only_where(inner[:, :1] > 0.1, head(inner) - hidden.mean((2, 3), keepdim=True))
        return [inner, outer]

    x, gate = inputs((11, 14), reach=1)
    assert [bool(kernel.flags) for kernel in products(function, [x, gate])] == [False, True, True]
    compiled = NativeFunction(function, [x, gate])
    gate = torch.randn_like(gate) - 1
    torch.testing.assert_close(compiled(x, gate), function(x, gate))


def test_only_where_has_the_gradient_of_where():
    with torch.enable_grad():
        values = torch.ones(1, 2, 3, requires_grad=True)
        only_where(torch.tensor([[[True, False, True]]]), values).sum().backward()
    assert values.grad.tolist() == [[[1, 0, 1], [1, 0, 1]]]


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
def test_winograds_method_is_as_accurate_as_the_direct_sum(dtype):
    shapes = [((3, 3, 3), 1), ((3, 3, 1), 1), ((2, 6, 3), (1, 2, 1))]
    layers = [nn.Conv3d(20, 11, kernel, stride, dtype=dtype) for kernel, stride in shapes]

    def direct(x):
        return [layer(x) for layer in layers]

    x = 1 + torch.randn(1, 20, 7, 12, 3, dtype=dtype)
    winograd = uneven_rounding()(direct)
    assert [type(kernel) for kernel in products(winograd, [x])] == [WinogradProduct] * 3
    assert WinogradProduct not in map(type, products(direct, [x]))
    results = zip(NativeFunction(winograd, [x])(x), NativeFunction(direct, [x])(x), strict=True)
    for layer, (by_winograd, by_sums) in zip(layers, results, strict=True):
        exact = layer.double()(x.double())
        assert (by_winograd - exact).norm() <= 1.5 * (by_sums - exact).norm() + 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["-U__AVX__", "-DSCORESTAB_PLAIN"])
def test_shorter_vectors_give_the_same_answer(flag, monkeypatch):
    monkeypatch.setenv("CC", f"{shlex.join(build.compiler())} {flag}")
    layers, reach = network(2)
    x, gate = inputs((9, 14), reach)
    compiled = NativeFunction(gated(layers), [x, gate])
    gate = torch.randn_like(gate) - 1
    torch.testing.assert_close(compiled(x, gate), gated(layers)(x, gate))


@pytest.mark.slow
@pytest.mark.parametrize("patch", [1, 2])
def test_the_code_holds_for_any_extent(patch):
    layers, reach = network(2, patch)

    def unit_for(points):
        unit = TranslationUnit()
        unit.add("f", trace(gated(layers), inputs(points, reach), any_extent=True))
        return unit

    general = extents.generalised(lambda points: unit_for(points).text(), 2, patch)
    unit = unit_for((67 * patch, 101 * patch))  # for its constants, and for memory enough
    unit.text = lambda: general
    library = Library(
        unit,
        "void @run(ptrdiff_t *n, char **w, const void **c, void **a) "
        "{ @f(n, w, c, a[0], a[1], a[2]); }",
    )
    for points in [(12 * patch, 13 * patch), (31 * patch, 20 * patch)]:
        x, gate = inputs(points, reach)
        arrays = [x, torch.randn_like(gate) - 1.5, torch.empty(1, 8, *points)]
        pointers = (ctypes.c_void_p * 3)(*(array.data_ptr() for array in arrays))
        n = (ctypes.c_ssize_t * 2)(*points)
        library.code.s_run(n, library.work, library.constants, pointers)
        torch.testing.assert_close(arrays[2], gated(layers)(*arrays[:2])[0])
