"""The one way to use generated C from this process.

Single steps of a rollout and whole corrections both take this path:

1. Trace the Python code on `decoy(example)`.
2. Build and load the C, as a `Library`.
3. Run both on the example itself, and `require_agreement`.

A `CompiledCache` does that once for each key. Where it fails, the caller keeps to the Python code,
which gives the same answers, and the cache decides what the user is told.
"""

import ctypes
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from scorestab._util.caller import warn
from scorestab.codegen import build
from scorestab.codegen.errors import NoCompilerError, RejectedCodeError, Untraceable
from scorestab.codegen.source import PRELUDE, TranslationUnit, with_prefix

Compiled = TypeVar("Compiled")

PREFIX = "s"
"""The prefix of the names in a `Library`, as in `library.code.s_run`."""

_CACHE_LINE = 64  # bytes
# Of the largest value. It is far above float32's rounding, which differs as sums are reordered.
_TOLERANCE = 1e-4


def decoy(example: Tensor) -> Tensor:
    """A tensor like `example` with other values, on which to trace.

    Code that reads values where the tracer cannot see, as NumPy does, leaves them in the C as
    constants. The check then fails, because it runs on the example itself.
    """
    return 0.9 * example.roll(1, -1)


def require_agreement(from_c: Tensor, from_pytorch: Tensor, likely_cause: str) -> None:
    """Raise Untraceable with `likely_cause`, unless the two results differ by rounding alone."""
    largest = from_pytorch.abs().nan_to_num(0, 0, 0).max().item()
    if not torch.allclose(from_c, from_pytorch, rtol=0, atol=_TOLERANCE * largest, equal_nan=True):
        raise Untraceable(likely_cause)


class Library:
    """Generated C that has been compiled and loaded, with the memory that its functions need.

    Args:
        unit: The generated functions, which are all static.
        entry_points: C that follows them, and defines the functions that Python calls.
        text: Takes the place of the unit's own, as that of `extents.generalised` does.

    Attributes:
        code: The loaded library.
        constants: The argument `constants` of the generated functions.
        work_sizes: The bytes in each block of `work`.
    """

    def __init__(self, unit: TranslationUnit, entry_points: str, text: str | None = None) -> None:
        source = PRELUDE + (text or unit.text()) + entry_points
        self.code = build.library(with_prefix(source, PREFIX))
        self._constant_blocks = [_aligned_bytes(data.nbytes) for data in unit.constants]
        for block, data in zip(self._constant_blocks, unit.constants, strict=True):
            block[:] = data.view(np.uint8)
        self.constants = _pointers_to(self._constant_blocks)
        self.work_sizes = unit.slot_sizes
        self._of_thread = threading.local()

    @property
    def work(self) -> ctypes.Array:
        """The argument `work` of the generated functions: scratch memory for the calling thread."""
        if not hasattr(self._of_thread, "work"):
            self._of_thread.blocks = [_aligned_bytes(size) for size in self.work_sizes]
            self._of_thread.work = _pointers_to(self._of_thread.blocks)
        return self._of_thread.work


def _aligned_bytes(size: int) -> np.ndarray:
    """Zeroed bytes that begin on a cache line."""
    padded = np.zeros(size + _CACHE_LINE, np.uint8)
    first = -padded.ctypes.data % _CACHE_LINE
    return padded[first : first + size]


def _pointers_to(blocks: Sequence[np.ndarray]) -> ctypes.Array:
    return (ctypes.c_void_p * len(blocks))(*(block.ctypes.data for block in blocks))


class CompiledCache(Generic[Compiled]):
    """The outcome of each attempt to compile, so that none is made, or reported, twice.

    Args:
        capacity: The most outcomes to keep. The oldest is dropped first.
    """

    def __init__(self, capacity: int | None = None) -> None:
        self._capacity = capacity
        self._outcomes: dict[Hashable, Compiled | None] = {}
        self._lock = threading.RLock()

    def get(
        self, key: Hashable, compile: Callable[[], Compiled], explain: Callable[[str], None]
    ) -> Compiled | None:
        """The result of `compile` for this key, or None if the caller has to do without C.

        Args:
            key: All on which the compiled code depends.
            compile: Traces, builds and checks the code.
            explain: Tells the user an ordinary cause of failure: a missing compiler, or code that
                has no form in C. It may stay quiet where they did not ask for C. Any other
                failure is taken for a bug, and always brings a warning.
        """
        with self._lock:
            if key not in self._outcomes:
                self._outcomes[key] = _attempt(compile, explain)
                if self._capacity and len(self._outcomes) > self._capacity:
                    del self._outcomes[next(iter(self._outcomes))]
            return self._outcomes[key]


def _attempt(compile: Callable[[], Compiled], explain: Callable[[str], None]) -> Compiled | None:
    try:
        build.compiler()  # so that a machine with none does not wait for the trace
        return compile()
    except RejectedCodeError as error:
        report_bug(error)
    except (Untraceable, NoCompilerError) as error:
        explain(first_line(error))
    except Exception as error:
        report_bug(error)
    return None


def report_bug(error: Exception) -> None:
    """Warn of a failure that should not have happened.

    The user's run goes on, since the tracer rests on private parts of PyTorch that a new release
    may change. The tests replace this function with one that raises the error.
    """
    warn(
        f"compiling to C failed unexpectedly ({type(error).__name__}: {first_line(error)}). The "
        "run goes on in PyTorch, with the same answers. This may be a bug in scorestab."
    )


def first_line(error: Exception) -> str:
    """The first line of an error's message, to be quoted within a sentence."""
    return str(error).strip().partition("\n")[0].rstrip(".")
