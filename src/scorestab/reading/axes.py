"""Working out what each axis of an array means, and saying so when that cannot be known."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations

from scorestab.errors import InputError, suggest
from scorestab.labels.names import AXES, SPACE
from scorestab.problem import Problem
from scorestab.reading.contents import Array
from scorestab.reading.coordinates import Clues
from scorestab.reading.settings import Reading

_MOST_LIKELY_CHANNELS = 8


@dataclass
class _Guess:
    """A position for some of the axes. An axis of size 1 says nothing, and is given no name."""

    shape: tuple[int, ...]
    at: dict[str, int]

    def size(self, axis: str) -> int:
        return self.shape[self.at[axis]] if axis in self.at else 1

    def starts_with(self, *axes: str) -> bool:
        return all(
            self.at[axis] == n if axis in self.at else self.shape[n] == 1
            for n, axis in enumerate(axes)
        )

    @property
    def names(self) -> tuple[str, ...]:
        by_position = {n: axis for axis, n in self.at.items()}
        return tuple(by_position.get(n, "_") for n in range(len(self.shape)))


def find_axes(
    array: Array,
    clues: Clues,
    reading: Reading,
    problem: Problem | None,
    allowed: Sequence[str] = AXES,
) -> tuple[tuple[str, ...], str]:
    """The name of each axis of `array`, or "_" for one of size 1, and how that is known."""
    if reading.axes:
        return _given_axes(reading.axes, array), "--axes"
    known = {axis: len(values) for axis, values in clues.values.items()}
    long = [n for n, size in enumerate(array.shape) if size > 1 and n not in clues.named.values()]
    # Sizes alone cannot tell a third axis of space from one of time or of samples.
    deep = "z" in known or (problem and problem.grid.ndim == 3)
    free = [axis for axis in allowed if axis not in clues.named and (axis != "z" or deep)]
    guesses = [
        _Guess(array.shape, clues.named | dict(zip(order, long, strict=True)))
        for order in permutations(free, len(long))
    ]
    if not long and "x" in clues.named:
        return guesses[0].names, "the file's own names for them"
    guesses = [guess for guess in guesses if _possible(guess, known, problem)]
    how = "the coordinates' sizes" if len(guesses) == 1 and known else "the usual order"
    for preferred in _customs(array, clues, known, problem):
        guesses = list(filter(preferred, guesses)) or guesses
    if len(guesses) == 1:
        return guesses[0].names, "the meshgrids" if clues.order else how

    found = f"'{array.name}' has the shape {list(array.shape)}"
    found += "".join(f", {axis} has {count} values" for axis, count in known.items())
    if guesses:
        choices = " or ".join(",".join(guess.names) for guess in guesses)
        raise InputError(
            f"{found}: its axes could be {choices}. Say which with --axes (data.axes)."
        )
    wanted = f" a {problem.grid.ndim}D problem" if problem else ""
    raise InputError(
        f"{found}: no order of its axes fits{wanted}. Give it with --axes (data.axes)."
    )


def _possible(guess: _Guess, known: dict[str, int], problem: Problem | None) -> bool:
    if "x" not in guess.at or any(
        guess.size(axis) != known[axis] for axis in SPACE if axis in known
    ):
        return False
    if problem and problem.grid.ndim != 1 + ("y" in guess.at) + ("z" in guess.at):
        return False
    if "z" in guess.at and "y" not in guess.at:
        return False
    if "x" in known and any(
        guess.size(a) != known.get(a, known["x"]) for a in "yz" if a in guess.at
    ):
        return False
    channels = problem.equation.channels if problem else 0
    if guess.size("channel") > max(_MOST_LIKELY_CHANNELS, channels):
        return False
    return known.get("t", guess.size("t")) - guess.size("t") in (0, 1)  # PDEBench has one too many


def _customs(
    array: Array, clues: Clues, known: dict[str, int], problem: Problem | None
) -> list[Callable[[_Guess], bool]]:
    """What settles a tie, strongest first. Nothing settles [t, x] against [x, t] but sizes."""
    customs: list[Callable[[_Guess], bool]] = [
        lambda g: all(g.at[a] < g.at[b] for a, b in clues.order if a in g.at and b in g.at),
        lambda g: "t" in g.at or "t" in known or len(g.at) < len(g.shape),
    ]
    if known.get("t") == 1:  # one frame of a run
        customs.append(lambda g: "sample" not in g.at)
    if "t" in known and array.name != "tensor":
        customs.append(lambda g: g.size("t") == known["t"])
    if problem:
        customs.append(lambda g: g.size("x") - problem.grid.points[0] in (0, 1))
    customs.append(lambda g: "y" not in g.at or g.at["y"] == g.at["x"] + 1)
    customs.append(lambda g: "z" not in g.at or g.at["z"] == g.at["y"] + 1)
    if len(array.shape) > 2:
        customs += [lambda g: g.starts_with("sample", "t"), lambda g: g.starts_with("t")]
    if problem:
        customs.append(lambda g: g.size("channel") == problem.equation.channels)
    customs.append(lambda g: "y" in known or "y" not in g.at)
    if len(array.shape) > 3:
        customs.append(lambda g: g.starts_with("sample", "t", "channel"))
    return customs


def _given_axes(given: str, array: Array) -> tuple[str, ...]:
    synonyms = {"time": "t", "batch": "sample", "samples": "sample", "channels": "channel"}
    axes = tuple(synonyms.get(word, word) for word in re.findall(r"\w+", given.lower()))
    for axis in axes:
        if axis not in (*AXES, "_"):
            raise InputError(f"there is no axis '{axis}'. {suggest(axis, AXES)}")
    named = [axis for axis in axes if axis != "_"]
    if (
        len(axes) != len(array.shape)
        or len(set(named)) != len(named)
        or "x" not in axes
        or any(size > 1 for axis, size in zip(axes, array.shape, strict=True) if axis == "_")
    ):
        raise InputError(
            f"the axes '{given}' do not fit '{array.name}', of shape {list(array.shape)}. Name "
            "each axis once, x among them."
        )
    return axes
