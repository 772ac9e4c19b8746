"""Branches on the state, written so that they also have a form in C.

A trace follows one path through a function, so a plain `if` on a tensor cannot be compiled. Each
function here gives the true answer in PyTorch, and a safe one while a trace is being recorded.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor, _assert_async

# While a trace is recorded, this tells which tensors depend on the traced function's inputs.
_varies = ContextVar[Callable[[Tensor], bool] | None]("varies", default=None)


@contextmanager
def tracing(varies: Callable[[Tensor], bool]) -> Iterator[None]:
    """Tell the branches in this block that a trace is being recorded."""
    token = _varies.set(varies)
    try:
        yield
    finally:
        _varies.reset(token)


def is_tracing() -> bool:
    """Whether a trace is being recorded."""
    return _varies.get() is not None


def may_become_weights(x: Tensor) -> bool:
    """Whether `x` may be folded into a layer's weights, which compiled code holds as constants."""
    varies = _varies.get()
    return varies is None or not varies(x)


def usually(condition: Tensor) -> bool:
    """Whether `condition` holds everywhere, as it does in all but rare cases.

    Compiled code takes the usual branch and tests the condition too. A sample that fails the test
    is computed again in PyTorch.
    """
    if is_tracing():
        _assert_async(condition.all())  # which the tracer records as a condition
        return True
    return condition.is_meta or bool(condition.all())


def may_skip(needed: Tensor) -> bool:
    """Whether `needed` is false everywhere, so that some work would change nothing.

    Compiled code never skips the work.
    """
    return not is_tracing() and (needed.is_meta or not needed.any())
