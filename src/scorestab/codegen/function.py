"""A function of tensors, compiled for one sample and run on each of a batch."""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from scorestab.codegen import build
from scorestab.codegen.operations import Untraceable
from scorestab.codegen.source import PRELUDE, TranslationUnit
from scorestab.codegen.tracer import trace

TensorFunction = Callable[..., Sequence[Tensor]]
_BYTES_WORTH_A_THREAD = 2**20

_ENTRY = """
void run(char **work, const void **constants, void **arrays, int first, int last, char *held) {{
  for (ptrdiff_t i = first; i < last; i++) held[i] = (char)@function(NULL, work, constants, {});
}}
"""


def agrees(ours: Tensor, theirs: Tensor) -> bool:
    size = theirs.abs().nan_to_num(0, 0, 0).max().item()
    return torch.allclose(ours, theirs, rtol=0, atol=1e-4 * size, equal_nan=True)


def _aligned(size: int) -> np.ndarray:
    """Bytes that begin on a cache line."""
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size]


class Library:
    """Compiled source, with the constants that it reads and each thread's memory to work in."""

    def __init__(self, source: TranslationUnit, ending: str) -> None:
        self.code = build.library((PRELUDE + source.text() + ending).replace("@", "s_"))
        self.constants, self._copies = _blocks([data.nbytes for data in source.constants])
        for copy, data in zip(self._copies, source.constants, strict=True):
            copy[:] = data.view(np.uint8)
        self.sizes, self._threads = source.sizes, threading.local()

    @property
    def work(self) -> ctypes.Array:
        if not hasattr(self._threads, "work"):
            self._threads.work, self._threads.memory = _blocks(self.sizes)
        return self._threads.work


def _blocks(sizes: Sequence[int]) -> tuple[ctypes.Array, list[np.ndarray]]:
    """Pointers to new memory, and that memory."""
    blocks = list(map(_aligned, sizes))
    return (ctypes.c_void_p * len(blocks))(*(block.ctypes.data for block in blocks)), blocks


class NativeFunction:
    """`function` of tensors [sample, …], which must keep samples apart.

    A sample for which something that `tracing.usually` assumed is false is left to `function`.
    """

    def __init__(self, function: TensorFunction, example: Sequence[Tensor]) -> None:
        if not example[0].is_cpu:
            raise Untraceable("the state is not on the CPU")
        self._function, given = function, [x[:1].detach().clone() for x in example]
        # The trace runs on other values than the check, which so finds any that were baked into it.
        program = trace(function, [0.9 * x.roll(1, -1) for x in given])
        (source := TranslationUnit()).add("function", program)
        arrays = [
            f"({buffer.type} *)arrays[{n}] + {buffer.size} * i"
            for n, buffer in enumerate(program.arguments)
        ]
        self._library = Library(source, _ENTRY.format(", ".join(arrays)))
        with torch.no_grad():
            found = function(*(x.clone() for x in given))
        self._outputs = [
            x.resolve_conj().clone(memory_format=torch.contiguous_format) for x in found
        ]
        self._pointers = ctypes.c_void_p * len(arrays)
        if any(len(x) != 1 for x in self._outputs):
            raise Untraceable("it holds something of each sample")
        for ours, theirs in zip(self(*given), self._outputs, strict=True):
            if not agrees(ours, theirs):
                raise Untraceable("code that reads the state behind PyTorch's back, as NumPy does")

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        count, library = inputs[0].shape[0], self._library
        given = [x if _is_plain(x) else x.resolve_conj().resolve_neg().contiguous() for x in inputs]
        outputs = [
            torch.empty_like(x) if count == 1 else x.new_empty((count, *x.shape[1:]))
            for x in self._outputs
        ]
        arrays = self._pointers(*map(Tensor.data_ptr, given + outputs))
        held = (ctypes.c_char * count)()
        if count == 1:
            library.code.run(library.work, library.constants, arrays, 0, 1, held)
        else:
            self._share_out(arrays, held)
        if 0 in held.raw:
            unusual = [n for n, flag in enumerate(held.raw) if not flag]
            for output, plain in zip(
                outputs, self._function(*(x[unusual] for x in given)), strict=True
            ):
                output[unusual] = plain
        return outputs

    def _share_out(self, arrays: ctypes.Array, held: ctypes.Array) -> None:
        count, library = len(held), self._library

        def run(first: int, last: int) -> None:
            library.code.run(library.work, library.constants, arrays, first, last, held)

        worth = count * sum(library.sizes) // _BYTES_WORTH_A_THREAD
        threads = max(min(torch.get_num_threads(), count, worth), 1)
        cuts = [count * n // threads for n in range(threads + 1)]
        others = [_helpers().submit(run, *pair) for pair in pairwise(cuts[1:])]
        try:
            run(*cuts[:2])
        finally:
            for other in others:
                other.result()


def _is_plain(x: Tensor) -> bool:
    return x.is_contiguous() and not (x.is_conj() or x.is_neg())


def _helpers() -> ThreadPoolExecutor:
    return _helpers_of(os.getpid())


@cache
def _helpers_of(process: int) -> ThreadPoolExecutor:
    """A fork does not inherit threads."""
    return ThreadPoolExecutor()
