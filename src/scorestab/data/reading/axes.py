"""Working out what each axis of an array means, and saying so when that cannot be known."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations

from scorestab.data.reading.contents import Array
from scorestab.data.reading.coordinates import Clues
from scorestab.errors import InputError, suggest
from scorestab.grid.axis_names import AXES, SPACE, is_placeholder
from scorestab.problem import Problem

_MOST_LIKELY_CHANNELS = 8
_REMEDY = "--axes (data.axes)"


@dataclass(frozen=True)
class _Guess:
    """A name for each axis. One of size 1 says nothing, and is called "_"."""

    shape: tuple[int, ...]
    names: tuple[str, ...]

    def __contains__(self, axis: str) -> bool:
        return axis in self.names

    def at(self, axis: str) -> int:
        return self.names.index(axis)

    def size(self, axis: str) -> int:
        return math.prod(n for n, name in zip(self.shape, self.names, strict=True) if name == axis)

    def starts_with(self, *axes: str) -> bool:
        return all(
            self.at(axis) == n if axis in self else self.shape[n] == 1
            for n, axis in enumerate(axes)
        )


Rule = Callable[[_Guess], bool]


def find_axes(
    array: Array, clues: Clues, problem: Problem | None, allowed: Sequence[str] = AXES
) -> tuple[str, ...]:
    """The name of each axis of `array`. How that is known, and any doubt, are noted in `clues`."""
    names = clues.named
    unnamed = [n for n, size in enumerate(array.shape) if size > 1 and n not in names]
    titled = [n for n in unnamed if array.dims and not is_placeholder(array.dims[n])]
    # Sizes alone cannot tell a third axis of space from one of time or of samples.
    deep = "z" in clues.values or (problem and problem.grid.ndim == 3)
    free = [axis for axis in allowed if axis not in names.values() and (axis != "z" or deep)]
    if "sample" in allowed:  # a sweep has a dimension for each thing that it varies
        free += ["sample"] * min(len(titled), 2)
    guesses = []
    for order in dict.fromkeys(permutations(free, len(unnamed))):
        chosen = names | dict(zip(unnamed, order, strict=True))
        guesses.append(
            _Guess(array.shape, tuple(chosen.get(n, "_") for n in range(len(array.shape))))
        )
    if not unnamed and "x" in names.values():
        clues.sources["axes"] = "the file's own names for them"
        return guesses[0].names

    possible = [guess for guess in guesses if _is_possible(guess, clues, problem)]
    guesses = _narrowed(possible, _customs(array, clues, problem))
    if len(guesses) != 1:
        raise InputError(_question(array, clues, guesses, problem))
    by_sizes = len(possible) == 1 and clues.values
    how = "the coordinates' sizes" if by_sizes else "the usual order"
    clues.sources["axes"] = "the meshgrids" if clues.order else how
    rivals = _narrowed(possible, _evidence(clues, problem))
    clues.warnings += _doubts(array, clues, guesses[0], rivals, titled)
    return guesses[0].names


def _narrowed(guesses: list[_Guess], rules: list[Rule]) -> list[_Guess]:
    """Those that follow each rule in turn. A rule that none follows is passed over."""
    for rule in rules:
        guesses = list(filter(rule, guesses)) or guesses
    return guesses


def _is_possible(guess: _Guess, clues: Clues, problem: Problem | None) -> bool:
    counts, space = clues.counts, [axis for axis in SPACE if axis in guess]
    if space != list(SPACE[: problem.grid.ndim if problem else max(len(space), 1)]):
        return False
    if any(guess.size(axis) != counts[axis] for axis in SPACE if axis in counts):
        return False
    # An axis with no coordinates of its own borrows those of x.
    borrowing = [
        axis for axis in space if axis not in counts and guess.at(axis) not in clues.scaled
    ]
    if "x" in counts and any(guess.size(axis) != counts["x"] for axis in borrowing):
        return False
    channels = problem.equation.channels if problem else 0
    if guess.size("channel") > max(_MOST_LIKELY_CHANNELS, channels):
        return False
    return counts.get("t", guess.size("t")) - guess.size("t") in (0, 1)  # PDEBench has one more


def _evidence(clues: Clues, problem: Problem | None) -> list[Rule]:
    """What the meshgrids, and then the problem's points and channels, say of the axes."""
    rules: list[Rule] = [
        lambda g: all(g.at(a) < g.at(b) for a, b in clues.order if a in g and b in g)
    ]
    if problem:
        rules.append(lambda g: g.size("x") - problem.grid.points[0] in (0, 1))
    if problem and problem.equation.channels > 1:
        rules.append(lambda g: g.size("channel") == problem.equation.channels)
    return rules


def _customs(array: Array, clues: Clues, problem: Problem | None) -> list[Rule]:
    """What settles a tie, strongest first. Nothing settles [t, x] against [x, t] but sizes."""
    counts, (by_meshgrids, *by_problem) = clues.counts, _evidence(clues, problem)
    rules: list[Rule] = [by_meshgrids, lambda g: "t" in g or "t" in counts or "_" in g]
    if counts.get("t") == 1:  # one frame of a run
        rules.append(lambda g: "sample" not in g)
    if "t" in counts and array.name != "tensor":
        rules.append(lambda g: g.size("t") == counts["t"])
    rules += by_problem[:1]
    rules.append(lambda g: "y" not in g or g.at("y") == g.at("x") + 1)
    rules.append(lambda g: "z" not in g or g.at("z") == g.at("y") + 1)
    if len(array.shape) > 2:
        rules += [lambda g: g.starts_with("sample", "t"), lambda g: g.starts_with("t")]
    if problem:
        rules.append(lambda g: g.size("channel") == problem.equation.channels)
    rules.append(lambda g: "channel" not in g or g.at("channel") not in clues.scaled)
    rules.append(lambda g: "y" in counts or "y" not in g)
    if len(array.shape) > 3:
        rules.append(lambda g: g.starts_with("sample", "t", "channel"))
    rules.append(lambda g: g.names.count("sample") < 2)
    return rules


def _doubts(
    array: Array, clues: Clues, guess: _Guess, rivals: list[_Guess], titled: list[int]
) -> list[str]:
    """Warnings of what only custom has decided. `titled` are axes with names that say nothing."""
    doubts = []
    for n in titled:
        title, axis = (array.dims[n] or "").rpartition("/")[2], guess.names[n]
        is_sweep = axis == "sample" and n in clues.scaled
        if is_sweep or any(rival.names[n] != axis for rival in rivals):
            advice = " If it is a parameter, put it in `ranges`." if is_sweep else ""
            doubts.append(
                f"its dimension '{title}' is read as {axis}, in the order {','.join(guess.names)}. "
                f"Confirm or change that with {_REMEDY}.{advice}"
            )
    swapped = tuple({"x": "y", "y": "x"}.get(axis, axis) for axis in guess.names)
    of_pdebench = clues.sources.get("x", "").endswith(("x-coordinate'", "grid/x'"))
    if (
        "y" in clues.values
        and _Guess(guess.shape, swapped) in rivals
        and not (doubts or of_pdebench)
    ):
        doubts.append(
            f"x and y have the same size, and nothing tells them apart in '{array.name}'. It is "
            f"read as {','.join(guess.names)}. Confirm or change that with {_REMEDY}."
        )
    return doubts


def _question(array: Array, clues: Clues, guesses: list[_Guess], problem: Problem | None) -> str:
    facts = f"'{array.name}' has the shape {list(array.shape)}"
    facts += "".join(f", {axis} has {count} values" for axis, count in clues.counts.items())
    if guesses:
        choices = " or ".join(",".join(guess.names) for guess in guesses)
        return f"{facts}: its axes could be {choices}. Say which with {_REMEDY}."
    for axis, count in clues.counts.items():
        if axis in SPACE and count not in array.shape and {count - 1, count + 1} & {*array.shape}:
            return (
                f"{facts}. So one lies on cells and the other on their faces, as on a staggered "
                f"grid. Give {axis} at the field's own points."
            )
    wanted = f" a {problem.grid.ndim}D problem" if problem else ""
    return f"{facts}: no order of its axes fits{wanted}. Give it with {_REMEDY}."


def given_axes(given: str, array: Array) -> tuple[str, ...]:
    """The axes that the user has listed. A scalar field may lack the axis of channels."""
    synonyms = {"time": "t", "batch": "sample", "samples": "sample", "channels": "channel"}
    axes = tuple(synonyms.get(word, word) for word in re.findall(r"\w+", given.lower()))
    for axis in axes:
        if axis not in (*AXES, "_"):
            raise InputError(f"there is no axis '{axis}'. {suggest(axis, AXES)}")
    if array.dims and all(array.dims) and len(axes) > len(array.shape):
        axes = tuple(axis for axis in axes if axis != "channel")
    if (
        len(axes) != len(array.shape)
        or any(axes.count(axis) > 1 for axis in ("t", *SPACE))
        or "x" not in axes
        or any(size > 1 for axis, size in zip(axes, array.shape, strict=True) if axis == "_")
    ):
        raise InputError(
            f"the axes '{given}' do not fit '{array.name}', of shape {list(array.shape)}. Name "
            "each axis once, x among them."
        )
    return axes
