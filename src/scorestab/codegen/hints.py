"""What a network tells the generator: where its C may do less work, and its sparse products."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.nn import functional

from scorestab.codegen import branching

_uneven_rounding = ContextVar("uneven_rounding", default=False)

# It is registered as an operation, so that the tracer can tell it from any other `where`.
_LIBRARY = torch.library.Library("scorestab", "FRAGMENT")
_LIBRARY.define("only_where(Tensor mask, Tensor values) -> Tensor")
_LIBRARY.impl("only_where", lambda mask, values: values.where(mask, 0), "CPU")
_LIBRARY.define("sparse_product(Tensor starts, Tensor columns, Tensor weights, Tensor x) -> Tensor")


def only_where(mask: Tensor, values: Tensor) -> Tensor:
    """Return `values` where `mask` is true, and 0 elsewhere.

    Compiled code runs the convolutions behind `values`, and the layers between them, only at the
    cells on which that result depends.

    Args:
        mask: Truth values [sample, 1, *space].
        values: [sample, channel, *space].
    """
    if branching.is_tracing():
        return torch.ops.scorestab.only_where(mask.expand_as(values[:, :1]), values)
    return values.where(mask, 0)


def sparse_product(starts: Tensor, columns: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """Multiply by a sparse matrix in CSR form, as one operation that has a form in C.

    It is for use while a trace is recorded: it runs on the CPU alone, and has no gradient. The
    matrix may be a constant, or an input of the traced function.

    Args:
        starts: Where each row's entries begin, and then where the last row's end, as int32.
        columns: The column of each entry, as int32.
        weights: The value of each entry.
        x: Real numbers [..., column, feature].

    Returns:
        [..., row, feature], in the dtype of `x`.
    """
    return torch.ops.scorestab.sparse_product(starts, columns, weights, x)


def multiply_csr(starts: Tensor, columns: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """Work out `sparse_product` in PyTorch, on any device. The result need not be contiguous."""
    by_column = x.movedim(-2, 0)
    rows = functional.embedding_bag(  # a weighted sum of rows for each run of indices
        columns,
        by_column.reshape(len(by_column), -1).contiguous(),
        starts,
        mode="sum",
        per_sample_weights=weights.to(x.dtype),
        include_last_offset=True,
    )
    return rows.view(-1, *by_column.shape[1:]).movedim(0, -2)


_LIBRARY.impl("sparse_product", lambda *arguments: multiply_csr(*arguments).contiguous(), "CPU")


@contextmanager
def uneven_rounding() -> Iterator[None]:
    """Let the convolutions in this block round differently from one cell to the next.

    Compiled code then takes those of size 3 by Winograd's method, which is faster and as accurate.
    But equal neighbourhoods may give results that differ in the last digit. So it is not for a
    flux, which must be the same at both ends of a periodic axis if totals are to be kept.
    """
    token = _uneven_rounding.set(True)
    try:
        yield
    finally:
        _uneven_rounding.reset(token)


def rounding_may_be_uneven() -> bool:
    """Whether the caller is inside `uneven_rounding`."""
    return _uneven_rounding.get()
