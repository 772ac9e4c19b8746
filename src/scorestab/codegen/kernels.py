"""The two kinds of loop nest: a pointwise one, and a product with constant weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scorestab.codegen.expressions import (
    DOUBLE,
    FLOAT,
    Buffer,
    Expression,
    Place,
    in_order,
    literal,
    places,
)

_MANY = 37  # from this many points on the blocks are the same, so that the code holds for any
_REGISTERS = 12  # vectors that hold sums, of the 16 that AVX2 has
_NUMBERS_A_VECTOR = {FLOAT: 8, DOUBLE: 4}


@dataclass
class Pointwise:
    """`loops` are (dim, size), the outermost first."""

    loops: tuple[tuple[int, int], ...]
    stores: list[tuple[Place, Expression]]

    def __post_init__(self) -> None:
        self.reads = dict.fromkeys(p.buffer for p in places(x for _, x in self.stores))
        self.writes = dict.fromkeys(place.buffer for place, _ in self.stores)

    def body(self, names: dict[Buffer, str]) -> list[str]:
        counters = {dim: f"i{n}" for n, (dim, _) in enumerate(self.loops)}

        def at(place: Place) -> str:
            moves = [stride * (dict(self.loops)[dim] - 1) for dim, stride in place.strides]
            ends = (place.offset + sum(pick(move, 0) for move in moves) for pick in (min, max))
            assert all(0 <= end < place.buffer.size for end in ends), "a loop leaves its array"
            terms = [(counters[dim], stride) for dim, stride in place.strides]
            return f"{names[place.buffer]}[{_sum(terms, place.offset)}]"

        lines, text = list[str](), dict[Expression, str]()
        for x in in_order(x for _, x in self.stores):
            if isinstance(x.form, float):
                text[x] = literal(x.form, x.type)
                text[x] = f"({text[x]})" if "-" in text[x] else text[x]
                continue
            operands = (text[operand] for operand in x.operands)
            value = at(x.form) if isinstance(x.form, Place) else x.form.format(*operands)
            text[x] = f"v{len(lines)}"
            lines.append(f"const {x.type} {text[x]} = {value};")
        lines += [f"{at(place)} = {text[x]};" for place, x in self.stores]
        return _nest([(counters[dim], size) for dim, size in self.loops], lines)


class Product:
    """out[row, n] = bias[n] + Σ x[row, k] weights[k, n], with a block of sums in registers.

    Args:
        rows: (size, stride in x) of each of the axes that are kept.
        inner: The same for those that are summed over.

    Attributes:
        width: The stride of a row in `out`, which is a whole number of blocks.
    """

    def __init__(
        self,
        x: Place,
        rows: Sequence[tuple[int, int]],
        inner: Sequence[tuple[int, int]],
        weights: np.ndarray,
        bias: np.ndarray,
    ) -> None:
        self.x, self.rows, self.inner, type = x, list(rows) or [(1, 0)], inner, x.buffer.type
        self.blocked = max(range(len(self.rows)), key=lambda n: (min(self.rows[n][0], 24), n))
        count, lanes = self.rows[self.blocked][0], _NUMBERS_A_VECTOR[type]

        def cycles(block: tuple[int, int]) -> float:
            points, vectors = block
            blocks = (math.ceil(count / points) if count < _MANY else count / points) * math.ceil(
                len(bias) / (vectors * lanes)
            )
            return blocks * (max(points * vectors, points + vectors, 8) + 0.5)

        blocks = [(p, v) for v in (1, 2, 3, 4) for p in range(1, _REGISTERS // v + 1)]
        fitting = [(p, v) for p, v in blocks if p <= count and p * v + v < 16]
        self.points, vectors = min(fitting, key=cycles)
        self.columns = vectors * lanes
        self.width = math.ceil(len(bias) / self.columns) * self.columns
        table = np.pad(np.vstack([bias, weights]), [(0, 0), (0, self.width - len(bias))])
        packed = table.reshape(len(table), -1, self.columns).swapaxes(0, 1).ravel()
        self.weights = Buffer(type, packed.size, packed.astype(type[0]))
        self.out = Buffer(type, math.prod(size for size, _ in self.rows) * self.width)
        self.reads, self.writes = dict.fromkeys([x.buffer, self.weights]), {self.out: None}

    def body(self, names: dict[Buffer, str]) -> list[str]:
        type, points, columns = self.out.type, self.points, self.columns
        sizes, vector = [size for size, _ in self.rows], f"@{type}s"
        pitches = [math.prod(sizes[n + 1 :]) * self.width for n in range(len(sizes))]
        (count, step), pitch = self.rows[self.blocked], pitches[self.blocked]
        counters = ["first" if n == self.blocked else f"i{n}" for n in range(len(sizes))]
        source = _sum([*zip(counters, (s for _, s in self.rows), strict=True)], self.x.offset)
        target = _sum([*zip(counters, pitches, strict=True), ("block", columns)], 0)
        taps = [(f"k{n}", size) for n, (size, _) in enumerate(self.inner)]
        tap = _sum([*((f"k{n}", s) for n, (_, s) in enumerate(self.inner)), ("p", step)], 0)
        depth = 1 + math.prod(size for _, size in taps)

        def for_each_sum(line: str) -> list[str]:
            head = "@UNROLL for (int {0} = 0; {0} < {1}; {0}++)"
            return [head.format("p", points), f"  {head.format('v', 'VECTORS')} {line}"]

        block = [
            # The last block overlaps the one before, rather than being shorter.
            f"const ptrdiff_t first = part * {points} < {count - points} ? part * {points} : "
            f"{count - points};",
            f"const {type} *x = {names[self.x.buffer]} + {source};",
            f"const {vector} *w = (const {vector} *)({names[self.weights]} + "
            f"{depth * columns} * block);",
            f"{type} *y = {names[self.out]} + {target};",
            f"{vector} sums[{points}][VECTORS];",
            *for_each_sum("sums[p][v] = w[v];"),
            *_nest(
                taps,
                ["w += VECTORS;", *for_each_sum(f"sums[p][v] += w[v] * x[{tap}];")],
                "@ROLLED ",
            ),
            *for_each_sum(f"(({vector} *)(y + {pitch} * p))[v] = sums[p][v];"),
        ]
        outer: list[tuple[str, object]] = [
            (name, n) for name, n in zip(counters, sizes, strict=True) if name != "first"
        ]
        outer += [("block", self.width // columns), ("part", f"{count + points - 1} / {points}")]
        return [
            f"enum {{ VECTORS = {columns} * sizeof({type}) / sizeof({vector}) }};",
            *_nest(outer, block),
        ]


Kernel = Pointwise | Product


def _sum(terms: Sequence[tuple[str, int]], offset: int) -> str:
    parts = [name if stride == 1 else f"{stride} * {name}" for name, stride in terms if stride]
    return " + ".join([*parts, str(offset)] if offset or not parts else parts)


def _nest(loops: Sequence[tuple[str, object]], lines: list[str], hint: str = "") -> list[str]:
    for name, size in reversed(loops):
        head = f"{hint}for (ptrdiff_t {name} = 0; {name} < {size}; {name}++) {{"
        lines = [head, *(f"  {line}" for line in lines), "}"]
    return lines
