"""C for any extent, from C for a few.

In local code every bound, stride and size is linear in each axis's extent. So the code is written
for the corners of a box of extents, and each whole number in it is interpolated between them.
"""

import math
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import product

from scorestab.codegen.operations import Untraceable

# Far apart, and no multiple of a vector's length, so that no two sizes agree by chance.
_CORNERS = ((67, 71), (101, 107), (37, 39))
_ELSEWHERE = (73, 109, 41)
_NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d*)?(?:e[-+]?\d+)?f?)(?![\w.])")


def generalised(code: Callable[[tuple[int, ...]], str], ndim: int, unit: int) -> str:
    """`code(points)`, with the extents read from `n`. They are multiples of `unit`."""
    extents = [*product(*_CORNERS[:ndim]), _ELSEWHERE[:ndim]]
    texts = [_NUMBER.split(code(tuple(unit * n for n in size))) for size in extents]
    if any(text[::2] != texts[0][::2] for text in texts):
        raise Untraceable("loops that differ from one extent to another")
    pieces = texts[0].copy()
    for position in range(1, len(pieces), 2):
        numbers = [text[position] for text in texts]
        if len(set(numbers)) > 1 and all(map(str.isdigit, numbers)):
            pieces[position] = _formula(list(map(int, numbers)), extents, unit)
        elif not all(math.isclose(_real(x), _real(numbers[0]), rel_tol=1e-12) for x in numbers):
            raise Untraceable("a factor that depends on the extent")
    return "".join(pieces)


def _formula(values: Sequence[int], extents: Sequence[tuple[int, ...]], unit: int) -> str:
    """The multilinear polynomial through the corners, if it meets the last value too."""
    ndim = len(extents[0])
    terms = dict(zip(product((0, 1), repeat=ndim), map(Fraction, values), strict=False))
    for axis, (low, high) in enumerate(_CORNERS[:ndim]):
        for powers in [powers for powers in terms if powers[axis]]:
            without = (*powers[:axis], 0, *powers[axis + 1 :])
            terms[powers] = (terms[powers] - terms[without]) / (high - low)
            terms[without] -= low * terms[powers]
    elsewhere = sum(c * math.prod(map(pow, extents[-1], powers)) for powers, c in terms.items())
    if elsewhere != values[-1] or any(c.denominator > 1 for c in terms.values()):
        raise Untraceable("a size that is not linear in the extent")
    names = [f"n[{a}]" if unit == 1 else f"(n[{a}] / {unit})" for a in range(ndim)]
    written = [
        " * ".join(
            [str(c)] * (c != 1 or not any(powers)) + [names[a] for a in range(ndim) if powers[a]]
        )
        for powers, c in reversed(terms.items())
        if c
    ]
    return f"({' + '.join(written)})".replace("+ -", "- ")


def _real(number: str) -> float:
    return float(number.removesuffix("f"))
