"""What CUDA refuses, and what each of PyTorch's operations costs there."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .tally import Cost

_INDEXING = {"index", "index_put", "_index_put_impl"}
# Pointwise operations take a CPU tensor of no axes as a number. These are the exceptions.
_ALSO_TAKE_NUMBERS = {"fill", "masked_fill", *_INDEXING}
_TAKE_NO_NUMBERS = {"clamp", "clamp_min", "clamp_max"}
_FLOATS_ONLY = {"addmm", "baddbmm", "bmm", "convolution", "dot", "mm", "mv"}

# The host needs their result: as a number, as the size of a tensor, or as a code of error.
_WAITING = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "allclose",
    "bincount",
    "equal",
    "is_nonzero",
    "masked_select",
    "nonzero",
    "unique_dim",
}
_NO_KERNEL = {"_unsafe_view", "detach", "squeeze", "unsqueeze"}  # beside views and `empty`

# From the documentation of `torch.use_deterministic_algorithms`. See also `_is_unordered`.
_UNORDERED = {
    "_adaptive_avg_pool2d_backward",
    "_adaptive_avg_pool3d_backward",
    "_ctc_loss_backward",
    "adaptive_max_pool2d_backward",
    "avg_pool3d_backward",
    "fractional_max_pool2d_backward",
    "fractional_max_pool3d_backward",
    "grid_sampler_2d_backward",
    "grid_sampler_3d_backward",
    "histc",
    "max_unpool2d",
    "max_unpool3d",
    "nll_loss2d_forward",
    "put",
    "reflection_pad1d_backward",
    "reflection_pad2d_backward",
    "reflection_pad3d_backward",
    "upsample_bicubic2d_backward",
    "upsample_bilinear2d_backward",
    "upsample_linear1d_backward",
    "upsample_trilinear3d_backward",
}


@dataclass
class Call:
    """One call of an operation that involves the device.

    Attributes:
        tensors: All the tensors among its arguments.
    """

    operation: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    tensors: list[Tensor]

    def __post_init__(self) -> None:
        self.name = self.operation.overloadpacket.__name__.removesuffix("_")  # in place or not
        self.writes = self.operation._schema.is_mutable
        device = self.kwargs.get("device")
        self.leaves_the_device = device is not None and device.type == "cpu"

    def check(self) -> None:
        """Raise RuntimeError if CUDA would."""
        if self.name == "copy":
            return
        for x in self.tensors:
            if x.is_cpu and not self._accepts_from_the_cpu(x):
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but {self.operation} got "
                    f"one of shape {list(x.shape)} on the CPU."
                )
        if self.kwargs.get("generator") is not None:
            raise RuntimeError(f"{self.operation} got a generator that is on the CPU.")
        if self.name in _FLOATS_ONLY and not _is_inexact(self.tensors[0]):
            raise RuntimeError(f"{self.operation} is not implemented for {self.tensors[0].dtype}.")
        if _must_be_deterministic() and self._is_unordered():
            raise RuntimeError(f"{self.operation} does not have a deterministic implementation.")

    def costs(self) -> Counter[Cost]:
        """The launches, waits and uploads that it would take."""
        if self.leaves_the_device:
            return Counter(waits=int(self.name == "_to_copy"))
        if self.name == "copy" and any(x.is_cpu for x in self.tensors):
            return Counter(waits=1) if self.args[0].is_cpu else Counter(uploads=1)
        indices = self._indices()
        masks = sum(index.dtype == torch.bool and not index.is_cpu for index in indices)
        return Counter(
            launches=self._kernels(),
            waits=masks + (self.name in _WAITING),
            uploads=sum(index.is_cpu for index in indices),
        )

    def _indices(self) -> list[Tensor]:
        if self.name not in _INDEXING:
            return []
        return [index for index in self.args[1] if index is not None]

    def _accepts_from_the_cpu(self, x: Tensor) -> bool:
        if any(x is index for index in self._indices()):
            return True
        if self.name == "cat":
            return x.shape == (0,)
        is_written = self.writes and x is self.kwargs.get("out", self.args[0])
        takes_numbers = self.name not in _TAKE_NO_NUMBERS and (
            torch.Tag.pointwise in self.operation.tags
            or self.name in _ALSO_TAKE_NUMBERS
            or self.name.startswith("_foreach")
        )
        return x.ndim == 0 and takes_numbers and not is_written

    def _is_unordered(self) -> bool:
        """Whether CUDA has only a kernel whose result depends on the order of its threads."""
        match self.name:
            case "cumsum":
                return _is_inexact(self.args[0])
            case "median" | "nanmedian":  # along an axis, it gives indices too
                return len(self.args) > 1
            case "bincount":  # with weights
                return len(self.tensors) > 1
            case "scatter_reduce":
                return "prod" in self.args[4:]
        return self.name in _UNORDERED

    def _kernels(self) -> int:
        if self.operation.is_view or self.name in _NO_KERNEL or "empty" in self.name:
            return 0
        if self.name.startswith("_foreach") and not self._lists_are_alike():
            return len(self.args[0])
        return 1

    def _lists_are_alike(self) -> bool:
        """Whether one kernel can serve all the tensors of a `foreach` operation."""
        lists = [x for x in self.args if isinstance(x, list) and isinstance(x[0], Tensor)]
        one_dtype = len({x.dtype for tensors in lists for x in tensors}) == 1
        return one_dtype and all(
            len(set(map(_layout, row))) == 1 for row in zip(*lists, strict=True)
        )


def _layout(x: Tensor) -> tuple[tuple[int, int], ...]:
    return tuple((n, stride) for n, stride in zip(x.shape, x.stride(), strict=True) if n > 1)


def _is_inexact(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


def _must_be_deterministic() -> bool:
    return torch.get_deterministic_debug_mode() == 2  # and not 1, which only warns
