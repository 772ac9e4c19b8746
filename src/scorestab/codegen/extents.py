"""C for a grid of any extent or a mesh of any size, inferred from the C for a few.

A trace has its sizes as plain numbers. But in local code every bound, stride and size is linear in
each axis's extent. So the code is traced at the corners of a box of extents, and each whole number
in its text is interpolated between them. One more trace, elsewhere, tests the formulas.

A mesh also has *counts*, such as those of its nodes and of its edges. No array has two of them, or
one of them and an axis of the grid, so each count takes just one more trace.

This is an inference from examples, and no proof. It cannot see code that takes another path at an
extent that was not tried, so its callers use it for local correctors only.
"""

import math
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import product

import numpy as np

from scorestab.codegen.errors import Untraceable
from scorestab.codegen.source import TranslationUnit

Extents = tuple[int, ...]

_Polynomial = dict[tuple[int, ...], Fraction]
"""The coefficient of each term, by the power of each extent in it, which is 0 or 1."""

# The two extents of each axis, and one more for the test. The axes differ widely, and no extent is
# a multiple of a vector's length, so that no two sizes agree by chance.
_OF_AXES = ((67, 71, 73), (101, 107, 109), (37, 39, 41))
# A network on a mesh's raster takes its blocks along the last axis, so the others may be short.
# That makes its traces in three dimensions thirty times smaller.
_OF_RASTER_AXES = ((11, 13, 17), (19, 23, 29), (37, 39, 41))
_OF_COUNTS = ((1009, 1013, 1021), (2311, 2333, 2339), (557, 563, 569), (1601, 1607, 1619))
_NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d*)?(?:e[-+]?\d+)?f?)(?![\w.])")


def generalised(code_for: Callable[[Extents], str], ndim: int, unit: int, counts: int = 0) -> str:
    """The text of `code_for(extents)`, with the extents read at run time from the array `n`.

    Args:
        code_for: Gives the C for the points on each axis of a grid, followed by the counts.
        ndim: The number of axes.
        unit: The points on each axis are a multiple of this.
        counts: The number of counts, if the grid is a mesh's raster.

    Raises:
        Untraceable: The texts differ in more than whole numbers that are linear in the extents.
    """
    of_axes = _OF_RASTER_AXES[-ndim:] if counts else _OF_AXES[:ndim]
    choices, units = [*of_axes, *_OF_COUNTS[:counts]], [unit] * ndim + [1] * counts
    corners = [
        corner
        for corner in product((0, 1), repeat=ndim + counts)
        if sum(corner) == 1 or not any(corner[ndim:])
    ]
    trials = [
        tuple(unit * sizes[n] for unit, sizes, n in zip(units, choices, picks, strict=True))
        for picks in [*corners, (2,) * len(choices)]
    ]
    # Split at its numbers, a text has them at the odd positions, and all else at the even ones.
    texts = [_NUMBER.split(code_for(extents)) for extents in trials]
    if any(text[::2] != texts[0][::2] for text in texts):
        raise Untraceable("loops that differ from one extent to another")
    pieces = texts[0].copy()
    for position in range(1, len(pieces), 2):
        literals = [text[position] for text in texts]
        *at_corners, at_test = numbers = [float(text.removesuffix("f")) for text in literals]
        if len(set(numbers)) > 1 and all(map(float.is_integer, numbers)):
            polynomial = _interpolated(dict(zip(corners, at_corners, strict=True)), choices)
            _require_exact(polynomial, choices, at_test)
            pieces[position] = _in_the_type_of(literals[0], _as_c(polynomial, units))
        # A spacing that is found from other lengths and points may differ in its last digit.
        elif not all(math.isclose(x, at_test, rel_tol=1e-12) for x in at_corners):
            raise Untraceable("a factor that depends on the extent")
    return "".join(pieces)


def generalised_unit(
    unit_for: Callable[[Extents], TranslationUnit], ndim: int, unit: int, counts: int = 0
) -> tuple[TranslationUnit, str]:
    """One of the units that were traced, for its constants, and their `generalised` text."""
    units: list[TranslationUnit] = []

    def code_for(extents: Extents) -> str:
        units.append(unit_for(extents))
        for first, latest in zip(units[0].constants, units[-1].constants, strict=False):
            if first.shape != latest.shape or not np.allclose(first, latest, rtol=1e-6, atol=0):
                raise Untraceable("constants that depend on the extent")
        return units[-1].text()

    text = generalised(code_for, ndim, unit, counts)
    return units[0], text


def _interpolated(
    at_corners: dict[tuple[int, ...], float], choices: Sequence[Extents]
) -> _Polynomial:
    """The multilinear polynomial with those values, by divided differences along each axis."""
    terms = {corner: Fraction(value) for corner, value in at_corners.items()}
    for axis, (low, high, _) in enumerate(choices):
        for slope in [powers for powers in terms if powers[axis]]:
            intercept = (*slope[:axis], 0, *slope[axis + 1 :])
            terms[slope] = (terms[slope] - terms[intercept]) / (high - low)
    # Each slope is now that at the first corner. Move from there to the origin.
    for axis, (low, _, _) in enumerate(choices):
        for slope in [powers for powers in terms if powers[axis]]:
            terms[*slope[:axis], 0, *slope[axis + 1 :]] -= low * terms[slope]
    return terms


def _require_exact(polynomial: _Polynomial, choices: Sequence[Extents], at_test: float) -> None:
    """Refuse a polynomial that misses the test's value, or has a fractional coefficient."""
    extents = [sizes[-1] for sizes in choices]
    predicted = sum(
        coefficient * math.prod(map(pow, extents, powers))
        for powers, coefficient in polynomial.items()
    )
    if predicted != at_test or any(c.denominator > 1 for c in polynomial.values()):
        raise Untraceable("a size that is not linear in the extent")


def _as_c(polynomial: _Polynomial, units: Sequence[int]) -> str:
    extents = [f"n[{i}]" if unit == 1 else f"(n[{i}] / {unit})" for i, unit in enumerate(units)]
    terms = []
    for powers, coefficient in reversed(polynomial.items()):
        if not coefficient:
            continue
        factors = [extent for extent, power in zip(extents, powers, strict=True) if power]
        if coefficient != 1 or not factors:
            factors.insert(0, str(coefficient))
        terms.append(" * ".join(factors))
    return f"({' + '.join(terms)})".replace("+ -", "- ")


def _in_the_type_of(literal: str, formula: str) -> str:
    """A formula for a whole number, converted if it stands for a real one, as in a mean."""
    if literal.isdigit():
        return formula
    return f"(({'float' if literal.endswith('f') else 'double'}){formula})"
