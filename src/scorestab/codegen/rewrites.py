"""PyTorch's other operations, written in terms of those that have a form in C.

Each function here is plain PyTorch, with the arguments of the operation that it stands for. The
tracer runs it in that operation's place, and records what it does.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode

from scorestab.codegen.errors import Untraceable

# A Fourier transform up to this length is one product with a matrix. A larger limit would mean
# more arithmetic, and a smaller one more passes over memory.
_LARGEST_RADIX = 48
_LARGEST_REAL_RADIX = 2 * _LARGEST_RADIX  # real data need only half of the modes
_LARGEST_PRIME = 1100  # a prime length cannot be split, and its matrix grows as its square

# The product with a constant matrix is registered as an operation, so that the tracer sees it
# whole. With `real`, only the real part of the result is computed.
_LIBRARY = torch.library.Library("scorestab", "FRAGMENT")
_LIBRARY.define("times_constant(Tensor x, Tensor matrix, bool real) -> Tensor")


def _product(x: Tensor, matrix: Tensor, real: bool) -> Tensor:
    dtype = torch.promote_types(x.dtype, matrix.dtype)
    product = x.to(dtype) @ matrix.to(dtype)
    return product.real.contiguous() if real else product


_LIBRARY.impl("times_constant", _product, "CPU")
_times_constant = torch.ops.scorestab.times_constant


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, by the fast kernel if `b` is one constant matrix, and else as a sum of products."""
    tracer: Any = _get_current_dispatch_mode()
    if b.ndim == 2 and not tracer.varies(b):
        return _times_constant(a, b, False)
    if b.ndim == 3 and not tracer.varies(b) and (b == b[:1]).all():
        return _times_constant(a, b[0], False)
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _transform(x: Tensor, sign: int) -> Tensor:
    """Σ xⱼ exp(sign 2πi j k / n) along the last axis, by Cooley and Tukey's rule.

    The short transforms are products with a matrix, which run at the processor's full speed.
    """
    n, dtype = x.shape[-1], x.dtype.to_complex()
    inner = max(f for f in range(1, math.isqrt(n) + 1) if n % f == 0)
    if n <= _LARGEST_RADIX or inner == 1:
        if n > _LARGEST_PRIME:
            raise Untraceable(f"a Fourier transform with the prime factor {n}")
        return _times_constant(x, _roots(n, n, sign * n).to(dtype), False)
    columns = _transform(x.unflatten(-1, (inner, -1)).mT, sign)
    twiddled = columns * _roots(n // inner, inner, sign * n).to(dtype)
    return _transform(twiddled.mT, sign).mT.flatten(-2)


@cache
def _roots(rows: int, columns: int, order: int) -> Tensor:
    """The matrix of exp(2πi row column / order). The order may be negative."""
    powers = torch.outer(torch.arange(rows), torch.arange(columns)) % abs(order)
    return torch.polar(torch.ones((), dtype=torch.float64), powers.double() * (2 * math.pi / order))


def _normalised(x: Tensor, sizes: Sequence[int], mode: int) -> Tensor:
    """A transform scaled as PyTorch's `mode` says: not at all for 0, by 1/√n for 1, 1/n for 2."""
    return x * math.prod(sizes) ** (-mode / 2) if mode else x


def _fft_c2c(x: Tensor, dims: Sequence[int], normalization: int, forward: bool) -> Tensor:
    for dim in dims:
        x = _transform(x.movedim(dim, -1), -1 if forward else 1).movedim(-1, dim)
    return _normalised(x, [x.shape[dim] for dim in dims], normalization)


def _fft_r2c(x: Tensor, dims: Sequence[int], normalization: int, onesided: bool) -> Tensor:
    sizes, line = [x.shape[dim] for dim in dims], x.movedim(dims[-1], -1)
    n = sizes[-1]
    modes = n // 2 + 1 if onesided else n
    if n <= _LARGEST_REAL_RADIX:
        line = _times_constant(line, _roots(n, modes, -n).to(x.dtype.to_complex()), False)
    else:
        line = _transform(line, -1)[..., :modes]
    spectrum = _fft_c2c(line.movedim(-1, dims[-1]), dims[:-1], normalization=0, forward=True)
    return _normalised(spectrum, sizes, normalization)


def _fft_c2r(x: Tensor, dims: Sequence[int], normalization: int, n: int) -> Tensor:
    line = _fft_c2c(x, dims[:-1], normalization=0, forward=False)
    line = line.movedim(dims[-1], -1)[..., : n // 2 + 1]
    modes = torch.arange(line.shape[-1])
    # Each mode but the mean and the shortest wave stands for its conjugate too.
    counts = torch.where((modes == 0) | (2 * modes == n), 1, 2)
    if n <= _LARGEST_REAL_RADIX:
        line = _times_constant(line, (counts[:, None] * _roots(len(modes), n, n)).to(x.dtype), True)
    else:
        line = _transform(_pad(line * counts, [0, n - len(modes)]), 1).real
    sizes = [n, *(x.shape[dim] for dim in dims[:-1])]
    return _normalised(line.movedim(-1, dims[-1]), sizes, normalization)


def _pad(x: Tensor, widths: Sequence[int], value: float = 0) -> Tensor:
    """Pad with a constant. `widths` are pairs, from the last axis on, and a negative one crops."""
    for dim, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        x = x.movedim(-1 - dim, -1)
        ends = [x.new_full((*x.shape[:-1], max(n, 0)), value) for n in (before, after)]
        middle = x[..., max(-before, 0) : x.shape[-1] + min(after, 0)]
        x = torch.cat([ends[0], middle, ends[1]], -1).movedim(-1, -1 - dim)
    return x


def _roll(x: Tensor, shifts: Sequence[int], dims: Sequence[int] = ()) -> Tensor:
    if not dims:
        return _roll(x.flatten(), shifts, [0]).view(x.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        x = torch.cat(x.tensor_split([-shift % x.shape[dim]], dim)[::-1], dim)
    return x


def _only_index(indices: Sequence[Tensor | None]) -> tuple[int, Tensor]:
    """The one axis that is indexed, and its list of indices."""
    (dim, index), *others = [(n, index) for n, index in enumerate(indices) if index is not None]
    if others or index.ndim != 1 or index.dtype == torch.bool:
        raise Untraceable("indexing by a mask, or along several axes at once")
    return dim, index


def _index_put(x: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Tensor:
    dim, index = _only_index(indices)
    slices = list(x.unbind(dim))
    new = values.expand(*x.shape[:dim], len(index), *x.shape[dim + 1 :]).unbind(dim)
    for n, value in zip(index.tolist(), new, strict=True):
        slices[n] = slices[n] + value if accumulate else value
    return torch.stack(slices, dim)


def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    x = x.clone()
    for n, part in zip(index.tolist(), source.unbind(dim), strict=True):
        x.select(dim, n).add_(part, alpha=alpha)
    return x


def _scatter(view: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The operation that copies a tensor, and overwrites the part that `view` picks."""

    def scatter(x: Tensor, source: Tensor, *place: Any, **named: Any) -> Tensor:
        copy = x.clone()
        view(copy, *place, **named).copy_(source)
        return copy

    return scatter


def _gradient_of(view: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The backward pass of a view: zeros, with the gradient in the part that the view picks."""
    return lambda part, sizes, *place: _scatter(view)(part.new_zeros(sizes), part, *place)


def _solve(matrix: Tensor, right: Tensor, *_: Any, **__: Any) -> Tensor:
    """Solve for a few unknowns, by Gauss–Jordan elimination with partial pivoting.

    Rows are exchanged with `where`, since a trace cannot branch on which pivot is largest.
    """
    is_vector, n = right.ndim < matrix.ndim, matrix.shape[-1]
    columns = [*matrix.unbind(-1), *([right] if is_vector else right.unbind(-1))]
    rows = [list(row) for row in zip(*(column.unbind(-1) for column in columns), strict=True)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = rows[i][k].abs() > rows[k][k].abs()
            for j in range(k, len(columns)):
                a, b = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = b.where(swap, a), a.where(swap, b)
        pivot = rows[k][k]
        for j in range(k + 1, len(columns)):
            rows[k][j] = rows[k][j] / pivot
            for i in set(range(n)) - {k}:
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j]
    solution = torch.stack([torch.stack(row[n:], -1) for row in rows], -2)
    return solution[..., 0] if is_vector else solution


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _norm(x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if ord == math.inf:
        return x.abs().amax(dim or (), keepdim)
    return (x.abs() ** ord).sum(dim, keepdim) ** (1 / ord)


def _add_product(x: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return alpha * _matmul(a, b) + (beta * x if beta else 0)


_ATEN = torch.ops.aten
REWRITES: dict[str, Callable[..., Tensor]] = {
    "mm": _matmul,
    "bmm": _matmul,
    "addmm": _add_product,
    "baddbmm": _add_product,
    "mv": lambda a, b: _matmul(a, b[:, None])[:, 0],
    "dot": lambda a, b: (a * b).sum(),
    "vdot": lambda a, b: (a.conj() * b).sum(),
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "_linalg_solve_ex": _solve,
    "_fft_c2c": _fft_c2c,
    "_fft_r2c": _fft_r2c,
    "_fft_c2r": _fft_c2r,
    "stack": lambda parts, dim=0: torch.cat([x.unsqueeze(dim) for x in parts], dim),
    "roll": _roll,
    "constant_pad_nd": _pad,
    "index": lambda x, indices: x.index_select(*_only_index(indices)),
    "index_put": _index_put,
    "index_add": _index_add,
    "slice_scatter": _scatter(_ATEN.slice),
    "select_scatter": _scatter(_ATEN.select),
    "diagonal_scatter": _scatter(_ATEN.diagonal),
    "slice_backward": _gradient_of(_ATEN.slice),
    "select_backward": _gradient_of(_ATEN.select),
    "diagonal_backward": _gradient_of(_ATEN.diagonal),
}
"""The stand-in for each operation, by its name in PyTorch's dispatcher."""
