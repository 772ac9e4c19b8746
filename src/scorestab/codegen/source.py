"""Writing programs as C99, and giving their temporary arrays a place in memory.

In all C text here and in the templates, @ stands for the prefix of a name and ^ for that prefix in
capitals. Several exported correctors can so be linked into one solver.
"""

from collections.abc import Collection, Sequence
from importlib.resources import files

import numpy as np

from scorestab.codegen.expressions import NUMPY_TYPES, Buffer, Place, literal
from scorestab.codegen.kernels import Kernel, Pointwise
from scorestab.codegen.program import Program

PRELUDE = files(__package__).joinpath("prelude.c").read_text(encoding="utf-8")
"""The C that must come before any generated code."""

_EXTENTS = "const ptrdiff_t *n"
_FIRST_PARAMETERS = [_EXTENTS, "char *const *work", "const void *const *constants"]
_NUMBERS_A_LINE = 6


def with_prefix(text: str, prefix: str) -> str:
    """C text with its marks @ and ^ filled in."""
    return text.replace("@", f"{prefix}_").replace("^", f"{prefix.upper()}_")


class TranslationUnit:
    """The C functions of one file, which share their kernels, their constants and their memory.

    Each program becomes `int name(n, work, constants, arguments…)`, which returns whether the
    program's conditions held. It allocates nothing. Its caller provides:

    - `n`, the extents of the grid, which are read only after `extents.generalised`;
    - `work`, pointers to `@SLOTS` blocks of memory, whose sizes `@sizes(n, bytes)` gives;
    - `constants`, pointers to the tables.

    Temporary arrays that are never needed at the same time share a block, or *slot*.

    Attributes:
        constants: The tables, in order.
    """

    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self._constant_numbers: dict[tuple[str, bytes], int] = {}
        self._buffers_by_slot: list[list[Buffer]] = []
        self._scratch_slots: list[int] = []  # those that keep nothing from one call to the next
        self._kernel_names: dict[str, str] = {}  # by their text, so that equal kernels are one
        self._functions: list[str] = []

    @property
    def slot_sizes(self) -> list[int]:
        """The bytes that each slot needs, on the grid of the trace."""
        return [max(map(_bytes, buffers)) for buffers in self._buffers_by_slot]

    def add(self, name: str, program: Program, steady: Collection[Buffer] | None = None) -> None:
        """Add a program as the function `name`.

        `steady` are arguments that stay the same throughout a run, as its initial condition does.
        All that depends on them alone goes into a function `name_once`, to be called first.
        """
        kernels = program.needed_kernels()
        lasting_slots: dict[Buffer, int] = {}
        if steady is not None:
            changing = [buffer for buffer in program.arguments if buffer not in steady]
            once, kernels = _split_off_steady(kernels, changing)
            lasting_slots = {buffer: self._new_slot(buffer) for buffer in _passed_on(once, kernels)}
            arguments = [buffer for buffer in program.arguments if buffer in steady]
            self._add_function(f"{name}_once", once, arguments, lasting_slots)
        self._add_function(name, kernels, program.arguments, lasting_slots, program.conditions)

    def text(self) -> str:
        """All of the C but the prelude and the constants."""
        kernels = [text.replace("@KERNEL", name) for text, name in self._kernel_names.items()]
        lines = ["(void)n;", "for (int slot = 0; slot < @SLOTS; slot++) bytes[slot] = 0;"]
        # Each size is listed, since which one is largest may depend on the extents.
        for slot, buffers in enumerate(self._buffers_by_slot):
            for size in dict.fromkeys(map(_bytes, buffers)):
                lines.append(f"@at_least(bytes + {slot}, {size});")
        sizes = _definition("@INLINE void @sizes", [_EXTENTS, "ptrdiff_t *bytes"], lines)
        count = f"enum {{ @SLOTS = {max(len(self._buffers_by_slot), 1)} }};\n"
        return "\n".join([*kernels, *self._functions, count, sizes])

    def constants_text(self) -> str:
        """The C that defines the tables, and `@constants` as the pointers to them."""
        tables = "".join(_table(f"@constant{n}", data) for n, data in enumerate(self.constants))
        names = "".join(f"  @constant{n},\n" for n in range(len(self.constants)))
        return tables + f"static const void *const @constants[] = {{\n{names}  0\n}};\n"

    def _add_function(
        self,
        name: str,
        kernels: Sequence[Kernel],
        arguments: Sequence[Buffer],
        lasting_slots: dict[Buffer, int],
        conditions: Sequence[Place] = (),
    ) -> None:
        pointers = {buffer: f"a{n}" for n, buffer in enumerate(arguments)}
        written = {buffer for kernel in kernels for buffer in kernel.writes}
        parameters = [_parameter(b, pointer, b in written) for b, pointer in pointers.items()]
        maybe_unused = ["n", "work", "constants", *pointers.values()]
        lines = [" ".join(f"(void){parameter};" for parameter in maybe_unused)]

        tested = {place.buffer: place.offset for place in conditions}
        slots = self._assign_slots(kernels, [*arguments, *lasting_slots], tested) | lasting_slots
        for buffer, slot in slots.items():
            pointers[buffer] = f"({buffer.type} *)(void *)work[{slot}]"
        for kernel in kernels:
            for table in (buffer for buffer in kernel.reads if buffer.data is not None):
                pointers[table] = f"(const {table.type} *)constants[{self._constant_number(table)}]"
            passed = ", ".join(pointers[buffer] for buffer in kernel.writes | kernel.reads)
            lines.append(f"{self._kernel_name(kernel)}(n, {passed});")
        tests = [f"({pointers[buffer]})[{offset}]" for buffer, offset in tested.items()]
        lines.append(f"return {' && '.join(tests) or 1};")
        head = f"static int @{name}"
        self._functions.append(_definition(head, _FIRST_PARAMETERS + parameters, lines))

    def _assign_slots(
        self, kernels: Sequence[Kernel], placed: Sequence[Buffer], read_at_end: Collection[Buffer]
    ) -> dict[Buffer, int]:
        """A slot for each buffer that the kernels write, apart from those already `placed`.

        A slot is free again after the last use of its buffer. The one that was freed last is taken
        first, since it is likely to be in the processor's cache.
        """
        last_use = {b: n for n, kernel in enumerate(kernels) for b in kernel.reads | kernel.writes}
        slots: dict[Buffer, int] = {}
        free = self._scratch_slots[::-1]
        for n, kernel in enumerate(kernels):
            for buffer in kernel.writes:
                if buffer not in slots and buffer not in placed:
                    slots[buffer] = self._take_scratch_slot(buffer, free)
            for buffer in kernel.writes | kernel.reads:
                if buffer in slots and last_use[buffer] == n and buffer not in read_at_end:
                    free.append(slots[buffer])
        return slots

    def _take_scratch_slot(self, buffer: Buffer, free: list[int]) -> int:
        if free:
            slot = free.pop()
            self._buffers_by_slot[slot].append(buffer)
        else:
            slot = self._new_slot(buffer)
            self._scratch_slots.append(slot)
        return slot

    def _new_slot(self, buffer: Buffer) -> int:
        self._buffers_by_slot.append([buffer])
        return len(self._buffers_by_slot) - 1

    def _constant_number(self, buffer: Buffer) -> int:
        """The position of a table in `constants`, to which it is added if it is new."""
        assert buffer.data is not None
        key = buffer.type, buffer.data.tobytes()
        if key not in self._constant_numbers:
            self._constant_numbers[key] = len(self.constants)
            self.constants.append(buffer.data)
        return self._constant_numbers[key]

    def _kernel_name(self, kernel: Kernel) -> str:
        """The name of a kernel's own C function, which is added if it is new."""
        names = {buffer: f"b{n}" for n, buffer in enumerate(kernel.writes | kernel.reads)}
        parameters = [
            _parameter(buffer, f"restrict {name}", buffer in kernel.writes)
            for buffer, name in names.items()
        ]
        body = ["(void)n;", *kernel.body(names)]
        text = _definition("@APART static void @KERNEL", [_EXTENTS, *parameters], body)
        return self._kernel_names.setdefault(text, f"@kernel{len(self._kernel_names)}")


def _split_off_steady(
    kernels: Sequence[Kernel], changing_arguments: Sequence[Buffer]
) -> tuple[list[Kernel], list[Kernel]]:
    """The kernels that give the same result in every call, and the others."""
    changing = _dependents(changing_arguments, kernels)
    once: list[Kernel] = []
    every_call: list[Kernel] = []
    for kernel in kernels:
        if kernel.writes.keys() <= changing:
            every_call.append(kernel)
        elif changing.isdisjoint(kernel.writes):
            once.append(kernel)
        else:
            assert isinstance(kernel, Pointwise)  # a product has one result
            once.append(kernel.writing_only(kernel.writes.keys() - changing))
            every_call.append(kernel.writing_only(changing))
    return once, every_call


def _dependents(buffers: Sequence[Buffer], kernels: Sequence[Kernel]) -> set[Buffer]:
    """`buffers`, and all that the kernels compute from them."""
    single_stores: list[Kernel] = []
    for kernel in kernels:
        if isinstance(kernel, Pointwise):
            single_stores += [
                Pointwise(kernel.loops, [store]).only_at(kernel.flags) for store in kernel.stores
            ]
        else:
            single_stores.append(kernel)
    dependents, count = set(buffers), 0
    while count < len(dependents):  # a sum begins as a constant, and comes to depend only later
        count = len(dependents)
        for kernel in single_stores:
            if not dependents.isdisjoint(kernel.reads):
                dependents.update(kernel.writes)
    return dependents


def _passed_on(earlier: Sequence[Kernel], later: Sequence[Kernel]) -> list[Buffer]:
    """The buffers that the earlier kernels write and the later ones read."""
    written = dict.fromkeys(buffer for kernel in earlier for buffer in kernel.writes)
    read = {buffer for kernel in later for buffer in kernel.reads}
    return [buffer for buffer in written if buffer in read]


def _bytes(buffer: Buffer) -> int:
    return buffer.size * np.dtype(NUMPY_TYPES[buffer.type]).itemsize


def _parameter(buffer: Buffer, declarator: str, is_written: bool) -> str:
    pointer = f"{buffer.type} *{declarator}"
    return pointer if is_written else f"const {pointer}"


def _definition(head: str, parameters: Sequence[str], lines: Sequence[str]) -> str:
    body = "".join(f"  {line}\n" for line in lines)
    return f"{head}({', '.join(parameters)}) {{\n{body}}}\n"


def _table(name: str, data: np.ndarray) -> str:
    type = next(type for type, dtype in NUMPY_TYPES.items() if dtype == data.dtype)
    numbers = [literal(x, type) for x in data.tolist()]
    starts = range(0, len(numbers), _NUMBERS_A_LINE)
    rows = ",\n  ".join(", ".join(numbers[i : i + _NUMBERS_A_LINE]) for i in starts)
    return f"static const {type} {name}[] @ALIGNED = {{\n  {rows}\n}};\n"
