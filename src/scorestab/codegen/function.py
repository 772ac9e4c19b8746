"""A function of tensors, compiled for one sample and run on each sample of a batch."""

import ctypes
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from scorestab.codegen.errors import Untraceable
from scorestab.codegen.program import Program
from scorestab.codegen.runtime import Library, decoy, first_line, require_agreement
from scorestab.codegen.source import TranslationUnit
from scorestab.codegen.tracer import TensorFunction, trace

# Scratch memory stands for the amount of work. With less, waking a thread costs more than it saves.
_BYTES_WORTH_A_THREAD = 2**20

# valid[i] says whether the conditions of `branching.usually` held for sample i.
_LOOP_OVER_SAMPLES = """
void @run(char **work, const void **constants, void **arrays, int first, int last, char *valid) {{
  for (ptrdiff_t i = first; i < last; i++) valid[i] = (char)@function(NULL, work, constants, {});
}}
"""


class NativeFunction:
    """A function of tensors [sample, …] that runs as C.

    A sample that does not take the branch of `branching.usually` is left to the Python function.

    Args:
        function: It must treat each sample apart from the others.
        example: Inputs with the shapes and dtypes of later calls, for any number of samples.

    Raises:
        Untraceable: The function has no form in C, or the C gives another result.
        NoCompilerError: C cannot be compiled or run here.
    """

    def __init__(self, function: TensorFunction, example: Sequence[Tensor]) -> None:
        if not example[0].is_cpu:
            raise Untraceable("the state is not on the CPU")
        sample = [x[:1].detach().clone() for x in example]
        self._function = function
        self._example_outputs = _outputs_for_one_sample(function, sample)
        program = trace(function, [decoy(x) for x in sample])
        self._library = _library_of(program)
        self._pointer_array = ctypes.c_void_p * len(program.arguments)
        for from_c, from_pytorch in zip(self(*sample), self._example_outputs, strict=True):
            require_agreement(
                from_c,
                from_pytorch,
                "code that reads the state behind PyTorch's back, as NumPy does",
            )

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        samples, library = inputs[0].shape[0], self._library
        arguments = [_as_c_array(x) for x in inputs]
        outputs = [
            torch.empty_like(x) if samples == 1 else x.new_empty((samples, *x.shape[1:]))
            for x in self._example_outputs
        ]
        arrays = self._pointer_array(*map(Tensor.data_ptr, arguments + outputs))
        valid = (ctypes.c_char * samples)()
        if samples == 1:
            library.code.s_run(library.work, library.constants, arrays, 0, 1, valid)
        else:
            self._run_in_threads(arrays, valid)
        if 0 in valid.raw:
            unusual = [sample for sample, is_valid in enumerate(valid.raw) if not is_valid]
            redone = self._function(*(x[unusual] for x in arguments))
            for output, from_pytorch in zip(outputs, redone, strict=True):
                output[unusual] = from_pytorch
        return outputs

    def _run_in_threads(self, arrays: ctypes.Array, valid: ctypes.Array) -> None:
        """Share the samples out among as many threads as PyTorch would use, this one included."""
        samples, library = len(valid), self._library

        def run(first: int, last: int) -> None:
            library.code.s_run(library.work, library.constants, arrays, first, last, valid)

        worthwhile = samples * sum(library.work_sizes) // _BYTES_WORTH_A_THREAD
        threads = max(min(torch.get_num_threads(), samples, worthwhile), 1)
        first_share, *other_shares = pairwise(samples * n // threads for n in range(threads + 1))
        futures = [_thread_pool(os.getpid()).submit(run, *share) for share in other_shares]
        try:
            run(*first_share)
        finally:
            for future in futures:
                future.result()


@torch.no_grad()
def _outputs_for_one_sample(function: TensorFunction, sample: Sequence[Tensor]) -> list[Tensor]:
    """PyTorch's result for one sample, which a function that is tied to its batch cannot give."""
    try:
        outputs = function(*(x.clone() for x in sample))
    except Exception as error:  # the function's own, since no code of the generator has run yet
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise Untraceable(f"it fails on a single sample ({cause})") from error
    if any(len(x) != 1 for x in outputs):
        raise Untraceable("it holds data for each sample, and so cannot run on one alone")
    return [x.resolve_conj().clone(memory_format=torch.contiguous_format) for x in outputs]


def _library_of(program: Program) -> Library:
    unit = TranslationUnit()
    unit.add("function", program)
    arrays_of_sample = [
        f"({buffer.type} *)arrays[{n}] + {buffer.size} * i"
        for n, buffer in enumerate(program.arguments)
    ]
    return Library(unit, _LOOP_OVER_SAMPLES.format(", ".join(arrays_of_sample)))


def _as_c_array(x: Tensor) -> Tensor:
    """`x` in C order, with no conjugation or negation that PyTorch has only noted."""
    if x.is_contiguous() and not (x.is_conj() or x.is_neg()):
        return x
    return x.resolve_conj().resolve_neg().contiguous()


@cache
def _thread_pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor()
