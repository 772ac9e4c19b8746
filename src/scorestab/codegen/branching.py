"""Branches on the state, written so that they also have a form in C.

A trace follows one path through a function, so a plain `if` on a tensor cannot be compiled. Each
function here gives the true answer in PyTorch, and a safe one while a trace is being recorded.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor, _assert_async

_is_tracing = ContextVar("is_tracing", default=False)


@contextmanager
def tracing() -> Iterator[None]:
    """Tell the branches in this block that a trace is being recorded."""
    token = _is_tracing.set(True)
    try:
        yield
    finally:
        _is_tracing.reset(token)


def is_tracing() -> bool:
    """Whether a trace is being recorded."""
    return _is_tracing.get()


def usually(condition: Tensor) -> bool:
    """Whether `condition` holds everywhere, as it does in all but rare cases.

    Compiled code takes the usual branch and tests the condition too. A sample that fails the test
    is computed again in PyTorch.
    """
    if _is_tracing.get():
        _assert_async(condition.all())  # which the tracer records as a condition
        return True
    return condition.is_meta or bool(condition.all())


def may_skip(needed: Tensor) -> bool:
    """Whether `needed` is false everywhere, so that some work would change nothing.

    Compiled code never skips the work.
    """
    return not _is_tracing.get() and (needed.is_meta or not needed.any())
