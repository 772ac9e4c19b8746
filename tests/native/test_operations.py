"""Each operation in C against PyTorch, on axes that are written out and on axes that are loops."""

import math

import numpy as np
import pytest
import torch
from torch.nn import functional

from scorestab.codegen.branching import usually
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.function import NativeFunction
from scorestab.codegen.products import Product
from scorestab.codegen.tracer import trace

pytestmark = pytest.mark.usefixtures("compiler")
GENERATOR = torch.Generator().manual_seed(0)


def constant(*shape):
    return torch.randn(shape, generator=GENERATOR, dtype=torch.float64)


W, B, UP, MATRIX = constant(9, 3, 3, 2), constant(9), constant(3, 7, 2, 2), constant(11, 6)


def in_place(u):
    v, later = u + 1, (u + 1) * 2
    v[:, 1] = u[:, 0]
    v[..., 2:9:3].mul_(3)
    w = torch.zeros_like(u)
    w[:, [2, 0]] = v[:, :2]
    return torch.cat([v.add_(w), later, w], 1)


def solved(u):
    rows = u.flatten(2)
    return torch.linalg.solve_ex(rows @ rows.flip(1).mT, rows[..., :1]).result


def gradient(u):
    with torch.enable_grad():
        u = u.clone().requires_grad_()
        value = (u[:, 1:].roll(1, -1) * u[:, 0, None].tanh()).diff(dim=-2).pow(3).mean((1, 2, 3))
        return torch.autograd.grad(value.sum(), u)[0]


FUNCTIONS = {
    "views": lambda u: (2 * u).permute(0, 3, 1, 2).flatten(2)[:, 1::2].unfold(2, 7, 4) + 1,
    "joined": lambda u: torch.cat([u.flip(2, 3), u.exp().roll((2, -3), (2, 3)), u[..., :1]], 3),
    "channels last": lambda u: torch.cat([u.movedim(1, -1)] * 3, -1).movedim(-1, 1) * 2,
    "indexed": lambda u: functional.pad(u[..., [0, 0, 0, 5, 4, 3, 9]], [2, 1, 0, 3], value=0.5),
    "in place": in_place,
    "reduced": lambda u: u.amax((2, 3), True) + u.sum(2, True) * u.mean(1, True) - u.amin(3, True),
    "chosen": lambda u: u.where((u > 0) & ~(u[:, :1] > 1), u.clamp(-0.5, None).sign()),
    "convolved": lambda u: functional.silu(functional.conv2d(u, W, B, stride=(1, 2))),
    "transposed": lambda u: functional.conv_transpose2d(u, UP, B[:7], stride=2)[..., 1:],
    "multiplied": lambda u: u @ MATRIX,
    "solved": solved,
    "complex": lambda u: (z := torch.complex(u, u.flip(1))).conj() * (1j * z).exp() / (z + 9),
    "transformed": lambda u: torch.fft.irfft2(torch.fft.rfft2(u) * 1j, u.shape[2:]),
    "gradient": gradient,
}


@pytest.mark.parametrize("rows", [4, 13])
def test_operations(rows):
    u = constant(3, 3, rows, 11)
    compiled = NativeFunction(lambda u: [f(u) for f in FUNCTIONS.values()], [u])
    for (name, function), in_c in zip(FUNCTIONS.items(), compiled(u), strict=True):
        torch.testing.assert_close({name: in_c}, {name: function(u)}, rtol=1e-9, atol=1e-10)


def test_long_transforms_and_sums():
    def each(u):
        lines = [u[..., :n] for n in (256, 255, 101, 194)]
        real = [torch.fft.irfft(torch.fft.rfft(x)[..., :-1], x.shape[-1]) for x in lines]
        return [*real, torch.fft.ifft(torch.complex(u, -u.flip(-1)), norm="ortho"), u.sum(-1)]

    u = constant(2, 2, 256)
    torch.testing.assert_close(NativeFunction(each, [u])(u), each(u), rtol=0, atol=1e-12)


def test_a_repeated_transform_is_computed_once_unless_its_input_or_options_differ():
    def transforms(u):
        u = u.clone()
        first, again, scaled = torch.fft.rfft(u), torch.fft.rfft(u), torch.fft.rfft(u, norm="ortho")
        first[:, 0] = 0
        u[:, 1] = 0
        return [first, again, scaled, torch.fft.rfft(u)]

    u = constant(1, 2, 16)
    assert sum(isinstance(k, Product) for k in trace(transforms, [u]).needed_kernels()) == 3
    torch.testing.assert_close(NativeFunction(transforms, [u])(u), transforms(u))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_our_own_exp_and_log_are_exact_to_a_few_units(dtype):
    def each(x):
        return [x.clamp(-80, 80).exp(), x.log(), x.log1p(), x.asinh(), x.maximum(-x)]

    sizes = torch.logspace(-15, 15, 2001, dtype=dtype)
    x = torch.cat([sizes, -sizes, 1 + sizes, torch.tensor([0, math.nan])])[None]
    in_c = NativeFunction(each, [x.abs().clamp(1, 2)])(x)
    torch.testing.assert_close(
        in_c, each(x), rtol=5 * torch.finfo(dtype).eps, atol=0, equal_nan=True
    )


def test_our_own_silu_is_exact_to_a_few_units():
    x = torch.cat([torch.linspace(-87, 100, 20001), torch.logspace(-30, 30, 601)])[None]
    silu = NativeFunction(lambda x: [functional.silu(x)], [x])
    exact = functional.silu(x.double()).float()
    torch.testing.assert_close(silu(x)[0], exact, rtol=3 * torch.finfo(x.dtype).eps, atol=0)
    x[0, :6] = torch.tensor([-89, -1e30, -math.inf, math.inf, math.nan, -math.nan])
    edges = silu(x)[0][0, :6]
    torch.testing.assert_close(edges, functional.silu(x)[0, :6], rtol=0, atol=0, equal_nan=True)


def test_an_unusual_sample_is_left_to_pytorch():
    def root(u):
        return [u.sqrt() if usually(u >= 0) else u.abs().sqrt()]

    u = torch.stack([torch.full((8,), 4.0), torch.full((8,), -9.0)])
    assert NativeFunction(root, [u])(u)[0][:, 0].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda u: u.cumprod(-1), "cumprod"),
        (lambda u: u * u.max().item(), "a Python number"),
        (lambda u: torch.from_numpy(np.sin(u.numpy())), "behind PyTorch's back"),
    ],
)
def test_what_has_no_form_in_c_is_named(function, cause):
    with pytest.raises(Untraceable, match=cause):
        NativeFunction(lambda u: [function(u)], [constant(1, 9)])


def test_a_function_that_is_tied_to_its_batch_is_refused():
    u = constant(3, 9)
    with pytest.raises(Untraceable, match="holds data for each sample"):
        NativeFunction(lambda x: [x + u], [u])
    with pytest.raises(Untraceable, match=r"fails on a single sample \(RuntimeError"):
        NativeFunction(lambda x: [x.view(3, 9)], [u])
