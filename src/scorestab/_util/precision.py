"""PyTorch's global settings, kept from changing our answers and left as the caller had them."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

# Each backend may trade float32 for TF32 or bfloat16, and cuDNN does so by default. Three digits
# are too few: a correction is a small difference, and is applied hundreds of times.
_BACKENDS_UNDER_MATMUL_SWITCH: list[Any] = [
    torch.backends.cuda.matmul,
    torch.backends.mkldnn.conv,  # type: ignore[attr-defined]
    torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
]
_BACKENDS: list[Any] = [
    torch.backends.cudnn.conv,  # type: ignore[attr-defined]
    torch.backends.cudnn.rnn,
    *_BACKENDS_UNDER_MATMUL_SWITCH,
]
_FULL = ("ieee", "none")  # the values of `fp32_precision` that lose nothing


@contextmanager
def standard_torch_settings() -> Iterator[None]:
    """Run a block under the settings that scorestab's answers assume, whatever the caller's are.

    They are full float32, no autocast or inference mode, and the usual default dtype and device.
    """
    with ExitStack() as stack:
        stack.enter_context(_full_float32())
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        dtype = torch.get_default_dtype()
        if dtype != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def _full_float32() -> Iterator[None]:
    """Keep every backend from rounding float32 to fewer bits, for the length of a block."""
    to_restore = [(b, b.fp32_precision) for b in _BACKENDS if b.fp32_precision not in _FULL]
    # PyTorch has an older switch for each of these too, and refuses to run where the two disagree.
    # It may even refuse to read one, which is then left alone.
    cudnn_allowed_tf32, matmul_precision = False, "highest"
    with suppress(RuntimeError):
        cudnn_allowed_tf32 = bool(to_restore) and torch.backends.cudnn.allow_tf32
    with suppress(RuntimeError):
        matmul_precision = torch.get_float32_matmul_precision()

    if cudnn_allowed_tf32:
        torch.backends.cudnn.allow_tf32 = False
    if matmul_precision != "highest":
        to_restore = [(b, b.fp32_precision) for b in _BACKENDS_UNDER_MATMUL_SWITCH] + to_restore
        torch.set_float32_matmul_precision("highest")
    for backend, _ in to_restore:
        backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        if cudnn_allowed_tf32:
            torch.backends.cudnn.allow_tf32 = True
        if matmul_precision != "highest":
            torch.set_float32_matmul_precision(matmul_precision)
        for backend, precision in to_restore:
            backend.fp32_precision = "none"  # which inherits, as it may have done before
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


def keep_in_backward(result: Tensor, inputs: Iterable[Tensor]) -> Tensor:
    """Make the standard settings hold in the backward pass too, from `result` back to `inputs`.

    That pass runs later, under the caller's settings. So each convolution and matrix product in
    the graph gets hooks, which switch to the standard ones and back. Returns `result`.
    """
    settings = ExitStack()

    def enter(_: object) -> None:
        settings.enter_context(standard_torch_settings())

    visited = {x.grad_fn for x in inputs}
    pending = [result.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in visited:
            continue
        visited.add(node)
        pending += [earlier for earlier, _ in node.next_functions]
        if node.name().startswith(("Convolution", "Mm", "Bmm", "Baddbmm")):
            node.register_prehook(enter)
            node.register_hook(lambda *_: settings.close())
    return result
