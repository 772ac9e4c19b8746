"""Recording what a function does to its tensors, as a `Program`.

The function runs for real, while a dispatch mode sees each of PyTorch's operations. A tensor
*varies* if it depends on the function's inputs. An operation on tensors that do not vary just
runs, and its result enters the C as a constant: so do weights, wavenumbers and filters.

The tracer notes what each *storage* holds, and not each tensor. A view is only another way to index
a storage, so views need no code of their own, and a write through one is seen through all others.

`torch.export` would give a graph without views and writes, but importing its machinery takes
seconds, which every process that starts a correction would pay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from scorestab.codegen import branching, operations
from scorestab.codegen.errors import Untraceable
from scorestab.codegen.expressions import BOOL, INDEX, Buffer
from scorestab.codegen.pointwise import POINTWISE
from scorestab.codegen.program import Program
from scorestab.codegen.rewrites import REWRITES
from scorestab.codegen.tensors import c_type, data_of, offset_of, shape_of, strides_of
from scorestab.codegen.values import Region, Shape, Value, View

TensorFunction = Callable[..., Sequence[Tensor]]

# These change only how a storage is indexed, though PyTorch does not mark them as views.
_UNMARKED_VIEWS = ("_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "detach_")
# Operations with these endings read only the shape of their argument, so they give constants.
_OF_SHAPE_ALONE = ("_like", "new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full")
_TRANSFORMS = ("_fft_c2c", "_fft_r2c", "_fft_c2r")


def trace(function: TensorFunction, inputs: Sequence[Tensor], any_extent: bool = False) -> Program:
    """Record what `function` does to tensors like `inputs`. All else that it reads is constant.

    With `any_extent`, the loops do not depend on what their lengths are divisible by.
    """
    inputs = [x.detach().clone(memory_format=torch.contiguous_format) for x in inputs]
    program = Program(any_extent)
    tracer = Tracer(program)
    for x in inputs:
        type = INDEX if x.dtype == torch.int32 else c_type(x.dtype)
        tracer.note(x, program.argument(type, shape_of(x)))
    with torch.no_grad(), branching.tracing(tracer.varies), tracer:
        outputs = function(*inputs)
    for x in outputs:
        program.assign(program.argument(c_type(x.dtype), shape_of(x)), tracer.read(x))
    return program


@dataclass
class _Storage:
    """The contents of one of PyTorch's storages: `value`, which lies in it with these strides."""

    value: Value
    strides: Shape

    def view(self, x: Tensor) -> View | None:
        """`x` as a view of `value`, or None if one axis of `x` runs through several of `value`."""
        sizes = self.value.shape
        axes = [dim for dim, size in enumerate(sizes) if size > 1]
        axes.sort(key=lambda dim: -self.strides[dim])

        def index_at(offset: int) -> np.ndarray:
            index = np.zeros(len(sizes), int)
            for dim in axes:
                index[dim], offset = divmod(offset, self.strides[dim])
            return index

        shape = shape_of(x)
        steps = [
            index_at(stride if size > 1 else 0)
            for size, stride in zip(shape, strides_of(x), strict=True)
        ]
        view = View(shape, index_at(offset_of(x)), np.array(steps))
        last_index = view.start + (np.array(shape) - 1) @ view.steps
        return view if (last_index < sizes).all() else None


@dataclass
class _UntraceableStorage:
    """Contents that have no form in C. That is an error only once something reads them."""

    cause: str

    def view(self, _: Tensor) -> View:
        raise Untraceable(self.cause)


class Tracer(TorchDispatchMode):
    """A dispatch mode that adds each operation on varying tensors to `program`."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program = program
        self._storages = WeakIdKeyDictionary()
        self._transforms: dict[tuple[object, ...], Value] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else the first trace imports it, which takes seconds

    def varies(self, x: Any) -> bool:
        """Whether `x` is a tensor that depends on the traced function's inputs."""
        return isinstance(x, Tensor) and x.untyped_storage() in self._storages

    def note(self, x: Tensor, value: Value) -> None:
        """Record that `x`, which must fill its storage, holds `value`."""
        if value.shape != shape_of(x) or not _fills_storage(x):
            raise Untraceable("a result that is part of a larger array")
        self._storages[x.untyped_storage()] = _Storage(value, strides_of(x))

    def read(self, x: Tensor) -> Value:
        """The value that `x` holds at this point of the trace."""
        if not self.varies(x):
            return self.program.constant(data_of(x), c_type(x.dtype, constant=True))
        storage = self._storages[x.untyped_storage()]
        if view := storage.view(x):
            value = self.program.view(storage.value, view)
        else:
            value = self._in_pytorchs_layout(storage, x, copy=False)
        if x.is_conj() or x.is_neg():  # PyTorch only notes that the last part has changed sign
            lanes = value.lanes.copy()
            lanes[..., -1] = -lanes[..., -1]
            return Value(value.shape, lanes)
        return value

    def _in_pytorchs_layout(self, storage: _Storage, x: Tensor, copy: bool) -> Value:
        """`x` by its own offset and strides, in memory that is laid out as PyTorch's storage is."""
        contents, region = storage.value, storage.value.region()
        if copy or not region or not _has_strides(region, storage.strides):
            buffer = Buffer(contents.type, int(np.prod(contents.shape)))
            region = Region(buffer, 0, contents.shape, storage.strides)
            storage.value = region.value()
            self.program.assign(storage.value, contents)
        offset = region.offset + offset_of(x)
        return Region(region.buffer, offset, shape_of(x), strides_of(x)).value()

    def _write(self, x: Tensor, value: Value) -> None:
        """Record that `x`, which may be part of a larger tensor, is overwritten with `value`."""
        if _fills_storage(x):
            self.note(x, value)
            return
        if not self.varies(x):  # part of a constant is overwritten, so all of it varies from here
            with _disable_current_modes():
                whole = x.new_empty(0).set_(x.untyped_storage())
            self.note(whole, self.read(whole))
        # The write goes into a copy, since arithmetic that was put off may yet read the old values.
        storage = self._storages[x.untyped_storage()]
        if view := storage.view(x):
            storage.value = self.program.copy(storage.value)
            target = view.of(storage.value)
        else:
            target = self._in_pytorchs_layout(storage, x, copy=True)
        self.program.assign(target, value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if not any(map(self.varies, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        # Composite operations are taken apart first: `reshape` is called a view, but may copy.
        with self:
            result = func.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        if func.is_view or name in _UNMARKED_VIEWS:
            return func(*args, **kwargs)
        if name == "_assert_async":  # from `branching.usually`
            return self._record_condition(args[0])
        if name.endswith(_OF_SHAPE_ALONE):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in name else result
        if "out" in kwargs:
            raise Untraceable(f"{name} with `out`")
        if name.endswith("_"):  # it works in place, on its first argument
            self._write(args[0], self._value_of(name.removesuffix("_"), args[0], args, kwargs))
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        self._record_results(name, result, args, kwargs)
        return result

    def _record_condition(self, condition: Tensor) -> None:
        region = self.program.region(self.read(condition))
        assert region.buffer.type == BOOL
        self.program.conditions.append(region.value().lanes.flat[0].form)

    def _record_results(self, name: str, result: Any, args: Any, kwargs: Any) -> None:
        """Note what an operation returned. Only its first result can have a form in C."""
        first, *others = result if isinstance(result, tuple | list) else [result]
        if not isinstance(first, Tensor):
            raise Untraceable("a Python number or branch that depends on the state")
        try:
            value = self._value_of(name, first, args, kwargs)
        except Untraceable as error:
            self._note_untraceable([first, *others], str(error))
            return
        if first.numel():
            self.note(first, value)
        self._note_untraceable(others, f"the indices of {name}")

    def _note_untraceable(self, tensors: Sequence[Tensor], cause: str) -> None:
        for x in tensors:
            if x.numel():
                self._storages[x.untyped_storage()] = _UntraceableStorage(cause)

    def _value_of(self, name: str, result: Tensor, args: Any, kwargs: Any) -> Value:
        """The value of an operation, for which PyTorch's `result` gives the shape and dtype."""
        try:
            if name in POINTWISE:
                return operations.pointwise(self, POINTWISE[name], result, args, kwargs)
            if name in operations.ON_WHOLE_TENSORS:
                return operations.ON_WHOLE_TENSORS[name](self, result, *args, **kwargs)
            if name in _TRANSFORMS:
                return self._transformed(name, result, args, kwargs)
            if name in REWRITES:
                return self._rewritten(name, result, args, kwargs)
        except (TypeError, AttributeError) as error:  # as with complex numbers, or rare options
            raise Untraceable(f"this use of {name}") from error
        raise Untraceable(f"the operation {name}")

    def _rewritten(self, name: str, result: Tensor, args: Any, kwargs: Any) -> Value:
        with self, torch.no_grad():
            return self.read(REWRITES[name](*args, **kwargs).to(result.dtype))

    def _transformed(self, name: str, result: Tensor, args: Any, kwargs: Any) -> Value:
        """A Fourier transform, which is computed once however often the function asks for it.

        An equation's invariants and their gradients often take the same derivatives of one state.
        """
        x, *options = args
        value = self.read(x)
        key = (name, repr((options, kwargs)), value.shape, *value.lanes.flat)
        if key not in self._transforms:
            self._transforms[key] = self._rewritten(name, result, args, kwargs)
        return self._transforms[key]


def _fills_storage(x: Tensor) -> bool:
    return x.numel() * x.element_size() == x.untyped_storage().nbytes()


def _has_strides(region: Region, strides: Shape) -> bool:
    axes = zip(region.shape, region.strides, strides, strict=True)
    return all(size == 1 or actual == wanted for size, actual, wanted in axes)
