"""Hints by which a network lets its generated C do less work. PyTorch does all of it anyway."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from scorestab.codegen import branching

_uneven_rounding = ContextVar("uneven_rounding", default=False)

# It is registered as an operation, so that the tracer can tell it from any other `where`.
_LIBRARY = torch.library.Library("scorestab", "FRAGMENT")
_LIBRARY.define("only_where(Tensor mask, Tensor values) -> Tensor")
_LIBRARY.impl("only_where", lambda mask, values: values.where(mask, 0), "CPU")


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
