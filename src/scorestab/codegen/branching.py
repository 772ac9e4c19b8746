"""Branches on the state, written so that they also have a form in C."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_tracing = ContextVar("tracing", default=False)


@contextmanager
def active() -> Iterator[None]:
    token = _tracing.set(True)
    try:
        yield
    finally:
        _tracing.reset(token)


def usually(condition: Tensor) -> bool:
    """Whether all of it holds. Compiled code assumes so, and leaves other samples to PyTorch."""
    if _tracing.get():
        torch._assert_async(condition.all())
        return True
    return condition.is_meta or bool(condition.all())


def may_skip(needed: Tensor) -> bool:
    """Whether none of it holds, for work that then changes nothing. Compiled code does it all."""
    return not _tracing.get() and (needed.is_meta or not needed.any())
