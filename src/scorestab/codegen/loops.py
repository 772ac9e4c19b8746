"""The C text of loops and of array indices."""

import math
from collections.abc import Iterable, Sequence


def index(terms: Iterable[tuple[str, int]], offset: int = 0) -> str:
    """C for offset + Σ stride × counter, from (counter, stride)."""
    parts = [name if stride == 1 else f"{stride} * {name}" for name, stride in terms if stride]
    if offset or not parts:
        parts.append(str(offset))
    return " + ".join(parts)


def dense_strides(sizes: Sequence[int], unit: int = 1) -> list[int]:
    """The strides of an array of those sizes in C order, each of whose elements is `unit` long."""
    return [unit * math.prod(sizes[n + 1 :]) for n in range(len(sizes))]


def braced(head: str, lines: Iterable[str]) -> list[str]:
    """`lines` as the body of a loop or a branch."""
    return [f"{head} {{", *(f"  {line}" for line in lines), "}"]


def nest(loops: Sequence[tuple[str, object]], lines: list[str], hint: str = "") -> list[str]:
    """`lines` inside a loop for each (counter, size), the outermost first."""
    for counter, size in reversed(loops):
        head = f"{hint}for (ptrdiff_t {counter} = 0; {counter} < {size}; {counter}++)"
        lines = braced(head, lines)
    return lines


def count_of_parts(size: int, part: int) -> str:
    """C for the number of parts that cover an axis.

    The division is left to C, so that each number in the text is linear in the grid's extent.
    """
    return f"{size + part - 1} / {part}"


def start_of_part(number: str, size: int, part: int) -> str:
    """C for where a part begins. The last overlaps the one before, so as not to be short."""
    last = size - part
    return f"{number} * {part} < {last} ? {number} * {part} : {last}"
