"""Warnings that point at the user's own line."""

import inspect
import warnings

_MODULES_PASSED_OVER = ("scorestab.", "contextlib")  # the second wraps our decorated functions


def warn(message: str) -> None:
    """Issue a RuntimeWarning at the nearest line outside scorestab.

    There may be none, as when a C program that embeds Python calls scorestab directly.
    """
    frame = inspect.currentframe()
    level = 1
    while frame and _is_ours(frame.f_globals):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"scorestab: {message}", RuntimeWarning, stacklevel=level)


def _is_ours(namespace: dict[str, object]) -> bool:
    # An exported module holds a copy of this file, and has all of its code in that one namespace.
    return namespace is globals() or str(namespace.get("__name__")).startswith(_MODULES_PASSED_OVER)
