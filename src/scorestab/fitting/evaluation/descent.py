"""A search for the best point of a small grid of settings, along one axis at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any

from scorestab._util.progress import Progress

Axes = dict[str, Sequence[Any]]
"""The values that each setting may take, by its name."""

Point = dict[str, Any]
"""A value for each setting."""

_Index = tuple[int, ...]  # a point, as the place of its value on each axis


def descend(
    axes: Axes, guess: Point, cost: Callable[[Point], float], trials: int, label: str
) -> list[Point]:
    """Search for the point of least cost, and return all that were tried, best first.

    The search tries every value on one axis, moves to the best, and goes on to the next axis.
    Where no axis helps it tries the diagonal neighbours, since a valley may run between two axes.

    Args:
        guess: Where to begin. An axis that it leaves out begins in the middle.
        trials: The most points to try.
        label: What the progress bar says.
    """
    sizes = [len(values) for values in axes.values()]
    costs: dict[_Index, float] = {}

    def point(index: _Index) -> Point:
        return {name: axes[name][place] for name, place in zip(axes, index, strict=True)}

    def best_after_trying(candidates: Iterable[_Index]) -> _Index:
        for index in candidates:
            if index not in costs and len(costs) < trials:
                costs[index] = cost(point(index))
                progress.advance()
        return min(costs, key=costs.__getitem__)

    with Progress(label, trials) as progress:
        first = tuple(_first_place(values, name, guess) for name, values in axes.items())
        best, previous = best_after_trying([first]), None
        while best != previous:
            previous = best
            for axis, size in enumerate(sizes):
                best = best_after_trying(_line_through(best, axis, size))
            if best == previous:
                best = best_after_trying(_diagonal_neighbours(best, sizes))
    return [point(index) for index in sorted(costs, key=costs.__getitem__)]


def _first_place(values: Sequence[Any], name: str, guess: Point) -> int:
    """Where the search begins on one axis: at the value nearest the guess, in the logarithm."""
    if name not in guess:
        return (len(values) - 1) // 2
    if guess[name] in values:
        return values.index(guess[name])
    return min(range(len(values)), key=lambda place: abs(math.log(values[place] / guess[name])))


def _line_through(index: _Index, axis: int, size: int) -> list[_Index]:
    return [(*index[:axis], place, *index[axis + 1 :]) for place in range(size)]


def _diagonal_neighbours(index: _Index, sizes: Sequence[int]) -> Iterator[_Index]:
    """The points of the grid that are one place away on each of exactly two axes."""
    for shifts in product((-1, 0, 1), repeat=len(index)):
        neighbour = tuple(place + shift for place, shift in zip(index, shifts, strict=True))
        is_inside = all(0 <= place < size for place, size in zip(neighbour, sizes, strict=True))
        if is_inside and sum(map(abs, shifts)) == 2:
            yield neighbour
