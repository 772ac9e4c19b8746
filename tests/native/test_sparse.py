"""Sparse products in C, against dense ones, and code that takes its sizes at run time."""

import ctypes

import pytest
import torch
from torch import nn

from scorestab.codegen import extents
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.function import NativeFunction
from scorestab.codegen.hints import sparse_product
from scorestab.codegen.runtime import Library
from scorestab.codegen.source import TranslationUnit
from scorestab.codegen.tracer import trace

pytestmark = pytest.mark.usefixtures("compiler")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        yield


def matrix(rows, columns):
    """A random matrix with some empty rows, in full and as its three arrays."""
    dense = torch.randn(rows, columns) * (torch.rand(rows, columns) < 1.5 / columns)
    dense[0, 0] = 1
    starts = nn.functional.pad((dense != 0).sum(1).cumsum(0), (1, 0)).int()
    return dense, (starts, dense.nonzero()[:, 1].int(), dense[dense != 0])


def test_a_constant_matrix_takes_any_shape_and_layout():
    cases = [(matrix(rows, 13), features) for rows in (1, 20) for features in (2, 9)]

    def products(u):  # of [sample, feature, column], with and without a further axis
        x = u.mT
        first = [sparse_product(*parts, x[..., :n] * 2) for (_, parts), n in cases]
        return [*first, sparse_product(*cases[-1][0][1], torch.stack([x, -x], 1))]

    u = torch.randn(2, 9, 13, dtype=torch.float64)
    expected = [dense.double() @ u.mT[..., :n] * 2 for (dense, _), n in cases]
    expected.append(cases[-1][0][0].double() @ torch.stack([u.mT, -u.mT], 1))
    torch.testing.assert_close(NativeFunction(products, [u])(u), expected)


def test_the_code_holds_for_any_counts_and_any_matrices():
    encode, convolve = nn.Linear(2, 8), nn.Conv1d(8, 8, 1)

    def function(u, *arrays):
        raster = convolve(sparse_product(*arrays[:3], encode(u.mT)).mT)
        return [sparse_product(*arrays[3:], raster.mT) + u.mean()]

    def inputs(cells, values, edges):
        (first, to_raster), (second, to_edges) = matrix(cells, values), matrix(edges, cells)
        return [torch.randn(1, 2, values), *to_raster, *to_edges], first, second

    def unit_for(sizes):
        unit = TranslationUnit()
        unit.add("f", trace(function, inputs(*sizes)[0], any_extent=True))
        return unit

    general = extents.generalised(lambda sizes: unit_for(sizes).text(), 1, 1, counts=2)
    unit = unit_for((67, 1009, 2311))  # for its constants, and for memory enough
    unit.text = lambda: general
    arguments = ", ".join(f"a[{n}]" for n in range(8))
    head = "void @run(ptrdiff_t *n, char **w, const void **c, void **a)"
    library = Library(unit, f"{head} {{ @f(n, w, c, {arguments}); }}")
    for sizes in [(12, 12, 1), (40, 23, 90)]:
        (u, *arrays), first, second = inputs(*sizes)
        result = torch.empty(1, sizes[2], 8)
        tensors = [x.contiguous() for x in (u, *arrays, result)]
        pointers = (ctypes.c_void_p * 8)(*(x.data_ptr() for x in tensors))
        n = (ctypes.c_ssize_t * 3)(*sizes)
        library.code.s_run(n, library.work, library.constants, pointers)
        expected = second @ convolve((first @ encode(u.mT)).mT).mT + u.mean()
        torch.testing.assert_close(result, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lambda n: f"x[{n[0] * n[1]}]", "not linear"),
        (lambda n: f"x * {1 / n[1]}", "a factor"),
    ],
)
def test_other_dependence_on_a_count_is_refused(text, cause):
    with pytest.raises(Untraceable, match=cause):
        extents.generalised(text, 1, 1, counts=1)
