"""Programs as C99."""

from collections.abc import Collection, Sequence
from importlib.resources import files

import numpy as np

from scorestab.codegen.expressions import Buffer, literal
from scorestab.codegen.kernels import Kernel, Pointwise
from scorestab.codegen.program import NUMPY_TYPES, Program

PRELUDE = files(__package__).joinpath("prelude.c").read_text(encoding="utf-8")
_SHARED = ["const ptrdiff_t *n", "char *const *work", "const void *const *constants"]


class TranslationUnit:
    """Collects functions, which share their kernels, their constants and their memory.

    Each is `int name(n, work, constants, arguments…)`, and returns whether its program's conditions
    held. `@sizes(n, bytes)` gives the size of each of the `@SLOTS` blocks that `work` points to.
    `n` is for `extents.generalised`. In the text, @ stands for the prefix of every name.

    Attributes:
        constants: What `constants` must point to.
    """

    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self._constant_numbers: dict[tuple[str, bytes], int] = {}
        self._slots: list[list[Buffer]] = []
        self._scratch: list[int] = []
        self._kernels: dict[str, str] = {}
        self._functions: list[str] = []

    @property
    def sizes(self) -> list[int]:
        return [max(map(_bytes, slot)) for slot in self._slots]

    def add(self, name: str, program: Program, steady: Collection[Buffer] | None = None) -> None:
        """With `steady` arguments, `name_once` does all that depends on them alone."""
        kernels, homes = program.needed_kernels(), dict[Buffer, int]()
        if steady is not None:
            once, kernels = _split(kernels, steady, program)
            read = {buffer for kernel in kernels for buffer in kernel.reads}
            for buffer in (b for kernel in once for b in kernel.writes if b in read):
                homes[buffer] = homes[buffer] if buffer in homes else self._new_slot(buffer)
            self._function(
                f"{name}_once", once, [b for b in program.arguments if b in steady], homes
            )
        held = {place.buffer: place.offset for place in program.conditions}
        self._function(name, kernels, program.arguments, homes, held)

    def _function(
        self,
        name: str,
        kernels: Sequence[Kernel],
        arguments: Sequence[Buffer],
        homes: dict[Buffer, int],
        conditions: dict[Buffer, int] | None = None,
    ) -> None:
        names, conditions = (
            {buffer: f"a{n}" for n, buffer in enumerate(arguments)},
            conditions or {},
        )
        written = {buffer for kernel in kernels for buffer in kernel.writes}
        parameters = [f"{'const ' * (b not in written)}{b.type} *{n}" for b, n in names.items()]
        lines = [" ".join(f"(void){n};" for n in ["n", "work", "constants", *names.values()])]
        for buffer, slot in self._housed(kernels, [*arguments, *homes], conditions).items():
            names[buffer] = f"({buffer.type} *)(void *)work[{slot}]"
        names |= {b: f"({b.type} *)(void *)work[{slot}]" for b, slot in homes.items()}
        for kernel in kernels:
            for buffer in kernel.reads:
                if buffer.data is not None:
                    names[buffer] = f"(const {buffer.type} *)constants[{self._number(buffer)}]"
            given = ", ".join(names[buffer] for buffer in kernel.writes | kernel.reads)
            lines.append(f"{self._kernel(kernel)}(n, {given});")
        held = [f"({names[buffer]})[{offset}]" for buffer, offset in conditions.items()]
        lines.append(f"return {' && '.join(held) or 1};")
        self._functions.append(_text(f"static int @{name}", _SHARED + parameters, lines))

    def _housed(
        self, kernels: Sequence[Kernel], others: Sequence[Buffer], lasting: Collection[Buffer]
    ) -> dict[Buffer, int]:
        """A slot for each temporary. The one that was freed last is taken first, while in cache."""
        last = {b: n for n, kernel in enumerate(kernels) for b in kernel.reads | kernel.writes}
        slots, free = dict[Buffer, int](), self._scratch[::-1]
        for n, kernel in enumerate(kernels):
            for buffer in (b for b in kernel.writes if b not in slots and b not in others):
                if free:
                    slots[buffer] = free.pop()
                    self._slots[slots[buffer]].append(buffer)
                else:
                    slots[buffer] = self._new_slot(buffer)
                    self._scratch.append(slots[buffer])
            done = (b for b in kernel.writes | kernel.reads if last[b] == n and b not in lasting)
            free += [slots[buffer] for buffer in done if buffer in slots]
        return slots

    def _new_slot(self, buffer: Buffer) -> int:
        self._slots.append([buffer])
        return len(self._slots) - 1

    def text(self) -> str:
        """All but the prelude and the constants."""
        kernels = (body.replace("@KERNEL", name) for body, name in self._kernels.items())
        lines = ["(void)n;", "for (int slot = 0; slot < @SLOTS; slot++) bytes[slot] = 0;"]
        for n, slot in enumerate(self._slots):
            lines += [
                f"@at_least(bytes + {n}, {size});" for size in dict.fromkeys(map(_bytes, slot))
            ]
        sizes = _text("@INLINE void @sizes", [_SHARED[0], "ptrdiff_t *bytes"], lines)
        slots = f"enum {{ @SLOTS = {max(len(self._slots), 1)} }};\n"
        return "\n".join([*kernels, *self._functions, slots, sizes])

    def constants_text(self) -> str:
        """The definition of `@constants`."""
        arrays = []
        for n, data in enumerate(self.constants):
            type = next(name for name, dtype in NUMPY_TYPES.items() if dtype == data.dtype)
            numbers = [literal(x, type) for x in data.tolist()]
            rows = (", ".join(numbers[i : i + 6]) for i in range(0, len(numbers), 6))
            head = f"static const {type} @constant{n}[] @ALIGNED"
            arrays.append(head + " = {\n  " + ",\n  ".join(rows) + "\n};\n")
        names = "".join(f"  @constant{n},\n" for n in range(len(arrays)))
        return "".join(arrays) + f"static const void *const @constants[] = {{\n{names}  0\n}};\n"

    def _number(self, buffer: Buffer) -> int:
        assert buffer.data is not None
        if (key := (buffer.type, buffer.data.tobytes())) not in self._constant_numbers:
            self._constant_numbers[key] = len(self.constants)
            self.constants.append(buffer.data)
        return self._constant_numbers[key]

    def _kernel(self, kernel: Kernel) -> str:
        names = {buffer: f"b{n}" for n, buffer in enumerate(kernel.writes | kernel.reads)}
        parameters = [
            f"{'const ' * (buffer not in kernel.writes)}{buffer.type} *restrict {name}"
            for buffer, name in names.items()
        ]
        body = ["(void)n;", *kernel.body(names)]
        text = _text("@APART static void @KERNEL", [_SHARED[0], *parameters], body)
        return self._kernels.setdefault(text, f"@kernel{len(self._kernels)}")


def _split(
    kernels: Sequence[Kernel], steady: Collection[Buffer], program: Program
) -> tuple[list[Kernel], list[Kernel]]:
    """Those that give the same result in every call, and the others."""
    pieces = [
        [Pointwise(k.loops, [store]) for store in k.stores] if isinstance(k, Pointwise) else [k]
        for k in kernels
    ]
    changing, known = {b for b in program.arguments if b not in steady}, 0
    while known < len(changing):  # a sum begins as a constant, and changes only later
        known = len(changing)
        for piece in (piece for kernel in pieces for piece in kernel):
            changing |= piece.writes.keys() if changing & piece.reads.keys() else set()
    halves: tuple[list[Kernel], list[Kernel]] = [], []
    for kernel in kernels:
        if isinstance(kernel, Pointwise):
            for varies, half in enumerate(halves):
                stores = [s for s in kernel.stores if (s[0].buffer in changing) == varies]
                half += [Pointwise(kernel.loops, stores)] if stores else []
        else:
            halves[kernel.out in changing].append(kernel)
    return halves


def _bytes(buffer: Buffer) -> int:
    return buffer.size * np.dtype(NUMPY_TYPES[buffer.type]).itemsize


def _text(head: str, parameters: Sequence[str], lines: Sequence[str]) -> str:
    return f"{head}({', '.join(parameters)}) {{\n" + "".join(f"  {x}\n" for x in lines) + "}\n"
