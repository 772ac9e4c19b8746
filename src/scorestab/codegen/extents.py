"""C for a grid of any extent, inferred from the C for a few.

A trace has its sizes as plain numbers. But in local code every bound, stride and size is linear in
each axis's extent. So the code is traced at the corners of a box of extents, and each whole number
in its text is interpolated between them. One more trace, elsewhere, tests the formulas.

This is an inference from examples, and no proof. It cannot see code that takes another path at an
extent that was not tried, so its callers use it for local correctors only.
"""

import math
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import product

from scorestab.codegen.errors import Untraceable

Extents = tuple[int, ...]

_Polynomial = dict[tuple[int, ...], Fraction]
"""The coefficient of each term, by the power of each axis's extent in it, which is 0 or 1."""

# The two extents of each axis, and one more for the test. The axes differ widely, and no extent is
# a multiple of a vector's length, so that no two sizes agree by chance.
_CORNERS = ((67, 71), (101, 107), (37, 39))
_TEST_EXTENTS = (73, 109, 41)
_NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d*)?(?:e[-+]?\d+)?f?)(?![\w.])")


def generalised(code_for: Callable[[Extents], str], ndim: int, unit: int) -> str:
    """The text of `code_for(points)`, with the points read at run time from the array `n`.

    Args:
        code_for: Gives the C for a grid with those points on each axis.
        ndim: The number of axes.
        unit: Every extent is a multiple of this.

    Raises:
        Untraceable: The texts differ in more than whole numbers that are linear in the extents.
    """
    trials = [*product(*_CORNERS[:ndim]), _TEST_EXTENTS[:ndim]]
    # Split at its numbers, a text has them at the odd positions, and all else at the even ones.
    texts = [_NUMBER.split(code_for(tuple(unit * n for n in extents))) for extents in trials]
    if any(text[::2] != texts[0][::2] for text in texts):
        raise Untraceable("loops that differ from one extent to another")
    pieces = texts[0].copy()
    for position in range(1, len(pieces), 2):
        numbers = [text[position] for text in texts]
        if len(set(numbers)) > 1 and all(map(str.isdigit, numbers)):
            *at_corners, at_test = map(int, numbers)
            polynomial = _interpolated(at_corners, ndim)
            _require_exact(polynomial, at_test)
            pieces[position] = _as_c(polynomial, unit)
        elif not _are_equal_to_rounding(numbers):
            raise Untraceable("a factor that depends on the extent")
    return "".join(pieces)


def _interpolated(at_corners: Sequence[int], ndim: int) -> _Polynomial:
    """The multilinear polynomial with those values, by divided differences along each axis."""
    terms = dict(zip(product((0, 1), repeat=ndim), map(Fraction, at_corners), strict=True))
    for axis, (low, high) in enumerate(_CORNERS[:ndim]):
        for slope in [powers for powers in terms if powers[axis]]:
            intercept = (*slope[:axis], 0, *slope[axis + 1 :])
            terms[slope] = (terms[slope] - terms[intercept]) / (high - low)
            terms[intercept] -= low * terms[slope]
    return terms


def _require_exact(polynomial: _Polynomial, at_test: int) -> None:
    """Refuse a polynomial that misses the test's value, or has a fractional coefficient."""
    predicted = sum(
        coefficient * math.prod(map(pow, _TEST_EXTENTS, powers))
        for powers, coefficient in polynomial.items()
    )
    if predicted != at_test or any(c.denominator > 1 for c in polynomial.values()):
        raise Untraceable("a size that is not linear in the extent")


def _as_c(polynomial: _Polynomial, unit: int) -> str:
    terms = []
    for powers, coefficient in reversed(polynomial.items()):
        if not coefficient:
            continue
        axes = [axis for axis, power in enumerate(powers) if power]
        factors = [f"n[{axis}]" if unit == 1 else f"(n[{axis}] / {unit})" for axis in axes]
        if coefficient != 1 or not factors:
            factors.insert(0, str(coefficient))
        terms.append(" * ".join(factors))
    return f"({' + '.join(terms)})".replace("+ -", "- ")


def _are_equal_to_rounding(literals: Sequence[str]) -> bool:
    """Whether numbers agree, as a spacing does that is found from other lengths and points."""
    first, *others = (float(text.removesuffix("f")) for text in literals)
    return all(math.isclose(other, first, rel_tol=1e-12) for other in others)
