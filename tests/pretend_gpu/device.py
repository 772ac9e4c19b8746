"""The device's tensors, and its place in PyTorch. This rests on private parts of PyTorch 2.13."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch._C import DispatchKey
from torch.utils import _foreach_utils, backend_registration

from .rules import Call
from .tally import charge

NAME = "Pretend GPU"

# These have no tensor among their arguments, so they never reach `__torch_dispatch__`.
_FACTORIES = [
    "arange",
    "empty",
    "empty_strided",
    "eye",
    "fft_fftfreq",
    "fft_rfftfreq",
    "linspace",
    "rand",
    "randn",
    "randperm",
]
_kernels = torch.library.Library("aten", "IMPL")  # they stay registered while this lives


class DeviceTensor(Tensor):
    """A tensor on the device. Its values are in `host`, which is on the CPU."""

    host: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host: Tensor) -> "DeviceTensor":
        tensor = Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            host.stride(),
            host.storage_offset(),
            dtype=host.dtype,
            device=install(),
        )
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, args: Any = (), kwargs: Any = None):
        return _run(operation, *args, **kwargs or {})

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"Can't convert a tensor on {self.device} to NumPy. Use Tensor.cpu().")
        return self._downloaded().numpy(force=True)

    def tolist(self) -> Any:
        return self._downloaded().tolist()

    def __format__(self, spec: str) -> str:
        return format(self._downloaded(), spec)

    def __repr__(self) -> str:
        return f"DeviceTensor({self.host})"

    def __reduce_ex__(self, protocol: int) -> Any:
        """Pickle it as a tensor on the CPU, which is how Lightning loads a checkpoint."""
        return self._downloaded().__reduce_ex__(protocol)

    def _downloaded(self) -> Tensor:
        return self.detach().cpu()


class _Backend(backend_registration._DummyBackendModule):
    """`torch.pretend`, which stands where `torch.cuda` does."""

    def get_device_name(self, device: object = None) -> str:
        return NAME

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device: object = None) -> Tensor:
        return torch.get_rng_state()

    def set_rng_state(self, state: Tensor, device: object = None) -> None:
        """Do nothing, since the device draws from the CPU's generator."""


@cache
def install() -> torch.device:
    """Register the device with PyTorch, and return it.

    A process must do so before its first backward pass, when autograd counts the devices, and
    cannot undo it.
    """
    from torch.optim import optimizer

    backend_registration._setup_privateuseone_for_python_backend("pretend", _Backend())
    for name in _FACTORIES:
        overloads = getattr(torch.ops.aten, name)
        for operation in (getattr(overloads, overload) for overload in overloads.overloads()):
            if any(argument.name == "device" for argument in operation._schema.arguments):
                _kernels.impl(operation, partial(_run, operation), "PrivateUse1")
    _kernels.impl("_copy_from", _copy_from, "PrivateUse1")  # as `torch.tensor` calls it

    # As on CUDA, a parameter stays the same object when it moves, and `foreach` is preferred.
    torch.__future__.set_swap_module_params_on_conversion(True)
    _foreach_utils._foreach_supported_types.append(DeviceTensor)
    optimizer._foreach_supported_types.append(DeviceTensor)
    return torch.device("pretend", 0)


def _copy_from(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    return _run(torch.ops.aten.copy_.default, target, source)


def _run(operation: Any, *args: Any, **kwargs: Any) -> Any:
    """Check an operation, charge its costs, and carry it out on the CPU."""
    tensors: list[Tensor] = []

    def on_host(x: Tensor) -> Tensor:
        tensors.append(x)
        return _host(x)

    host_args = _map_tensors(on_host, args)
    host_kwargs = {name: _map_tensors(on_host, x) for name, x in kwargs.items()}
    if kwargs.get("device"):
        host_kwargs["device"] = torch.device("cpu")

    call = Call(operation, args, kwargs, tensors)
    call.check()
    for cost, count in call.costs().items():
        if count:
            charge(cost, count)
    with _lazy_signs():
        result = operation(*host_args, **host_kwargs)
    if call.leaves_the_device:
        return result

    arguments = {id(_host(x)): x for x in tensors} if call.writes else {}

    def on_device(x: Tensor) -> Tensor:
        return _laid_out_as(x, arguments[id(x)]) if id(x) in arguments else DeviceTensor(x)

    return _map_tensors(on_device, result)


def _host(x: Tensor) -> Tensor:
    return x.host if isinstance(x, DeviceTensor) else x


def _map_tensors(function: Callable[[Tensor], Tensor], x: Any) -> Any:
    """Apply a function to each tensor in nested lists. PyTorch's `tree_map` is far slower."""
    if isinstance(x, list | tuple):
        return type(x)([_map_tensors(function, item) for item in x])
    return function(x) if isinstance(x, Tensor) else x


def _laid_out_as(host: Tensor, x: Tensor) -> Tensor:
    """Give `x` the shape of its values, which an operation such as `squeeze_` may have changed."""
    if (x.shape, x.stride()) != (host.shape, host.stride()):
        with torch._C._DisableTorchDispatch():
            shapes_only = torch._C.DispatchKeySet(DispatchKey.Meta)
            torch.ops.aten.as_strided_.default.redispatch(shapes_only, x, host.shape, host.stride())
    return x


@contextmanager
def _lazy_signs() -> Iterator[None]:
    """Honour pending conjugations and negations, which `__torch_dispatch__` would ignore."""
    with (
        torch._C._SetExcludeDispatchKeyGuard(DispatchKey.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(DispatchKey.Negative, False),
    ):
        yield
