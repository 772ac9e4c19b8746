"""PyTorch's global settings, kept from changing our answers and left as the caller had them."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

# Each may trade float32 for TF32 or bfloat16, and cuDNN does so by default. Three digits are too
# few: a correction is a small difference, and is applied hundreds of times.
_BACKENDS: list[Any] = [
    torch.backends.cudnn.conv,  # type: ignore[attr-defined]
    torch.backends.cudnn.rnn,
    torch.backends.cuda.matmul,
    torch.backends.mkldnn.conv,  # type: ignore[attr-defined]
    torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
]
_FULL = ("ieee", "none")


@contextmanager
def standard_torch_settings() -> Iterator[None]:
    """Full float32, no autocast or inference mode, and the usual default dtype and device."""
    with ExitStack() as stack:
        stack.enter_context(_full_float32())
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def _full_float32() -> Iterator[None]:
    reduced = [(b, was) for b in _BACKENDS if (was := b.fp32_precision) not in _FULL]
    # PyTorch has an older switch for each of these too, and refuses to run where the two disagree.
    cudnn, matmul = False, "highest"
    with suppress(RuntimeError):
        cudnn = bool(reduced) and torch.backends.cudnn.allow_tf32
    with suppress(RuntimeError):
        matmul = torch.get_float32_matmul_precision()
    if cudnn:
        torch.backends.cudnn.allow_tf32 = False
    if matmul != "highest":
        reduced = [*((b, b.fp32_precision) for b in _BACKENDS[2:]), *reduced]
        torch.set_float32_matmul_precision("highest")
    for backend, _ in reduced:
        backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        if cudnn:
            torch.backends.cudnn.allow_tf32 = True
        if matmul != "highest":
            torch.set_float32_matmul_precision(matmul)
        for backend, was in reduced:
            backend.fp32_precision = "none"  # which inherits, as it may have done before
            if backend.fp32_precision != was:
                backend.fp32_precision = was


def keep_in_backward(result: Tensor, inputs: Iterable[Tensor]) -> Tensor:
    """Let our settings hold in the backward pass too, from `result` back to `inputs`."""
    stack, seen, nodes = ExitStack(), {None, *(x.grad_fn for x in inputs)}, [result.grad_fn]

    def enter(_: object) -> None:
        stack.enter_context(standard_torch_settings())

    while nodes:
        if (node := nodes.pop()) not in seen:
            assert node is not None
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
            if node.name().startswith(("Convolution", "Mm", "Bmm", "Baddbmm")):
                node.register_prehook(enter)
                node.register_hook(lambda *_: stack.close())
    return result


own_settings = standard_torch_settings  # TRANSITION
