"""Following a function through PyTorch's dispatcher."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from scorestab.codegen import branching as tracing
from scorestab.codegen import operations
from scorestab.codegen.expressions import BOOL, Buffer
from scorestab.codegen.operations import Untraceable, c_type, parts, shape_of
from scorestab.codegen.pointwise import OPERATIONS
from scorestab.codegen.program import Program
from scorestab.codegen.rewrites import REWRITES
from scorestab.codegen.values import Region, Shape, Value, View

_OF_SHAPE_ALONE = ("_like", "new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full")


def trace(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], any_extent: bool = False
) -> Program:
    """What `function` does to tensors like `inputs`. All else that it reads becomes a constant."""
    inputs = [x.detach().clone(memory_format=torch.contiguous_format) for x in inputs]
    tracer = Tracer(program := Program(any_extent))
    for x in inputs:
        tracer.note(x, program.argument(c_type(x.dtype), shape_of(x)))
    with torch.no_grad(), tracing.active(), tracer:
        outputs = function(*inputs)
    for x in outputs:
        program.assign(program.argument(c_type(x.dtype), shape_of(x)), tracer.read(x))
    return program


@dataclass
class _Storage:
    """What a storage holds: `value`, which lies in it with these strides."""

    value: Value
    strides: Shape

    def view(self, x: Tensor) -> View | None:
        """None where an axis of `x` runs through several of ours."""
        sizes = self.value.shape
        axes = sorted((d for d, n in enumerate(sizes) if n > 1), key=lambda d: -self.strides[d])

        def index(offset: int) -> np.ndarray:
            point = np.zeros(len(sizes), int)
            for dim in axes:
                point[dim], offset = divmod(offset, self.strides[dim])
            return point

        shape, strides = shape_of(x), _strides(x)
        steps = np.array([index(s * (n > 1)) for n, s in zip(shape, strides, strict=True)])
        view = View(shape, index(int(x.storage_offset()) * parts(x)), steps)
        return view if (view.start + (np.array(shape) - 1) @ steps < sizes).all() else None


class Tracer(TorchDispatchMode):
    """Knows what each storage holds, so that views need no code of their own."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program, self._storages = program, WeakIdKeyDictionary()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else the first trace imports it, which takes seconds

    def varies(self, x: Any) -> bool:
        return isinstance(x, Tensor) and x.untyped_storage() in self._storages

    def note(self, x: Tensor, value: Value) -> None:
        """`x` is all of its storage, and holds `value`."""
        if value.shape != shape_of(x) or not _is_whole(x):
            raise Untraceable("a result that is part of a larger array")
        self._storages[x.untyped_storage()] = _Storage(value, _strides(x))

    def read(self, x: Tensor) -> Value:
        if not self.varies(x):
            return self.program.constant(operations.numbers(x), c_type(x.dtype, constant=True))
        storage = self._storages[x.untyped_storage()]
        if view := storage.view(x):
            value = self.program.view(storage.value, view)
        else:
            value = self._in_torchs_order(storage, x, fresh=False)
        if x.is_conj() or x.is_neg():
            lanes = value.lanes.copy()
            lanes[..., -1] = -lanes[..., -1]
            return Value(value.shape, lanes)
        return value

    def _in_torchs_order(self, storage: _Storage, x: Tensor, fresh: bool) -> Value:
        """`x`, out of memory that is laid out as PyTorch's is."""
        old, found = storage.value, storage.value.region()
        if fresh or not found or not _same_layout(found, storage.strides):
            buffer = Buffer(old.type, int(np.prod(old.shape)))
            found = Region(buffer, 0, old.shape, storage.strides)
            storage.value = found.value()
            self.program.assign(storage.value, old)
        offset = found.offset + int(x.storage_offset()) * parts(x)
        return Region(found.buffer, offset, shape_of(x), _strides(x)).value()

    def _write(self, x: Tensor, value: Value) -> None:
        if _is_whole(x):
            return self.note(x, value)
        if not self.varies(x):
            with _disable_current_modes():
                flat = x.new_empty(0).set_(x.untyped_storage())
            self.note(flat, self.read(flat))
        # Into a copy, since arithmetic that was put off may yet read the old numbers.
        storage = self._storages[x.untyped_storage()]
        if view := storage.view(x):
            storage.value = self.program.copy(storage.value)
            return self.program.assign(view.of(storage.value), value)
        return self.program.assign(self._in_torchs_order(storage, x, fresh=True), value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if not any(map(self.varies, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        with self:  # `reshape`, for one, is called a view but may copy
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if func.is_view:
            return func(*args, **kwargs)
        if name == "_assert_async":
            condition = self.program.region(self.read(args[0]))
            assert condition.buffer.type == BOOL
            return self.program.conditions.append(condition.value().lanes.flat[0].form)
        if name in ("_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "detach_"):
            return func(*args, **kwargs)
        if name.endswith(_OF_SHAPE_ALONE):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in name else result
        if "out" in kwargs:
            raise Untraceable(f"{name} with `out`")
        if name.endswith("_"):
            self._write(args[0], *self._values(name[:-1], args[0], args, kwargs))
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else [result]
        if not isinstance(results[0], Tensor):
            raise Untraceable("a Python number or branch that depends on the state")
        try:
            values, missing = self._values(name, results[0], args, kwargs), f"the indices of {name}"
        except Untraceable as error:  # which matters only if an output depends on it
            values, missing = [], str(error)
        for n, x in enumerate(results):
            if n < len(values) and x.numel():
                self.note(x, values[n])
            elif x.numel():
                self._storages[x.untyped_storage()] = _Unknown(missing)
        return result

    def _values(self, name: str, result: Tensor, args: Any, kwargs: Any) -> list[Value]:
        try:
            if name in OPERATIONS:
                return [operations.pointwise(self, OPERATIONS[name], result, args, kwargs)]
            if name in operations.OTHERS:
                return [operations.OTHERS[name](self, result, *args, **kwargs)]
            if name in REWRITES:
                with self, torch.no_grad():
                    return [self.read(REWRITES[name](*args, **kwargs).to(result.dtype))]
        except (TypeError, AttributeError) as error:  # as with complex numbers, or rare options
            raise Untraceable(f"this use of {name}") from error
        raise Untraceable(f"the operation {name}")


@dataclass
class _Unknown:
    cause: str

    def view(self, _: Tensor) -> View:
        raise Untraceable(self.cause)


def _is_whole(x: Tensor) -> bool:
    return x.numel() * x.element_size() == x.untyped_storage().nbytes()


def _same_layout(region: Region, strides: Shape) -> bool:
    return all(
        n == 1 or a == b for n, a, b in zip(region.shape, region.strides, strides, strict=True)
    )


def _strides(x: Tensor) -> Shape:
    return (*(stride * parts(x) for stride in x.stride()), 1)
