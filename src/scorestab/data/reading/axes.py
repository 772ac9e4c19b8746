"""Working out what each axis of an array means, and saying so when that cannot be known.

Every way to name the unnamed axes is a guess. Sizes rule some guesses out, and evidence and custom
choose among the rest. A choice that rests on custom alone gets a warning, and a tie is an error.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations

from scorestab.data.reading.contents import Array
from scorestab.data.reading.coordinates import Clues
from scorestab.data.reading.meshes import MESH_AXES
from scorestab.errors import InputError, suggest
from scorestab.grid.axis_names import ROLES, SPACE, is_placeholder
from scorestab.problem import Problem

UNUSED = "_"
"""The name of an axis of size 1 that stands for nothing."""
_MOST_LIKELY_CHANNELS = 8  # a longer axis is taken for channels only if the equation has as many
_MOST_SWEPT_DIMENSIONS = 2  # beside that of samples. Each one more multiplies the guesses
_SYNONYMS = {"time": "t", "batch": "sample", "samples": "sample", "channels": "channel"}
_SYNONYMS |= dict.fromkeys(MESH_AXES, "x")
_REMEDY = "--axes (data.axes)"


@dataclass(frozen=True)
class _Guess:
    """A name for each axis of an array of that shape."""

    shape: tuple[int, ...]
    names: tuple[str, ...]

    def __contains__(self, axis: str) -> bool:
        return axis in self.names

    def __str__(self) -> str:
        return ",".join(self.names)

    def position(self, axis: str) -> int:
        return self.names.index(axis)

    def size(self, axis: str) -> int:
        """Return the product of the sizes of the axes of that name, which is 1 if there is none."""
        return math.prod(n for n, name in zip(self.shape, self.names, strict=True) if name == axis)

    def starts_with(self, *axes: str) -> bool:
        """Whether these axes come first, in this order. One of size 1 stands for any it lacks."""
        return all(
            self.position(axis) == n if axis in self else self.shape[n] == 1
            for n, axis in enumerate(axes)
        )

    def lacks_or_follows(self, axis: str, previous: str) -> bool:
        """Whether `axis` comes straight after `previous`, if it is there at all."""
        return axis not in self or self.position(axis) == self.position(previous) + 1


_Preference = Callable[[_Guess], bool]


def find_axes(
    array: Array, clues: Clues, problem: Problem | None, allowed: Sequence[str] = ROLES
) -> tuple[str, ...]:
    """Return the name of each axis of `array`. How that is known, and any doubt, go into `clues`.

    Args:
        array: A field.
        clues: What its file says of it.
        problem: What it is meant for, if that is known.
        allowed: The names that an unnamed axis may get.

    Raises:
        InputError: No order of the axes fits, or several fit equally well.
    """
    unnamed = [n for n, size in enumerate(array.shape) if size > 1 and n not in clues.named]
    # These have names in the file, but names that mean nothing to us, such as "viscosity".
    unknown = [n for n in unnamed if array.dims and not is_placeholder(array.dims[n])]
    guesses = _all_guesses(array, clues, unnamed, _free_names(clues, problem, allowed, unknown))
    if not unnamed and "x" in clues.named.values():
        clues.sources["axes"] = "the file's own names for them"
        return guesses[0].names

    possible = [guess for guess in guesses if _is_possible(guess, clues, problem)]
    best = _narrowed(possible, _evidence_and_customs(array, clues, problem))
    if len(best) != 1:
        raise InputError(_question(array, clues, best, problem))
    (chosen,) = best
    if clues.order:
        clues.sources["axes"] = "the meshgrids"
    elif len(possible) == 1 and clues.values:
        clues.sources["axes"] = "the coordinates' sizes"
    else:
        clues.sources["axes"] = "the usual order"
    plausible = _narrowed(possible, _evidence(clues, problem))
    clues.warnings += _doubts_about_names(array, clues, chosen, plausible, unknown) or (
        _doubts_about_x_and_y(array, clues, chosen, plausible)
    )
    return chosen.names


def _free_names(
    clues: Clues, problem: Problem | None, allowed: Sequence[str], unknown: list[int]
) -> list[str]:
    """Return the names that are left for the unnamed axes. One may be listed several times."""
    # Sizes alone cannot tell a third axis of space from one of time or of samples.
    has_depth = "z" in clues.values or (problem is not None and len(problem.grid.shape) == 3)
    free = [axis for axis in allowed if axis not in clues.named.values()]
    if "z" in free and not has_depth:
        free.remove("z")
    if "sample" in allowed:  # a sweep has a dimension for each thing that it varies
        free += ["sample"] * min(len(unknown), _MOST_SWEPT_DIMENSIONS)
    return free


def _all_guesses(array: Array, clues: Clues, unnamed: list[int], free: list[str]) -> list[_Guess]:
    guesses = []
    for order in dict.fromkeys(permutations(free, len(unnamed))):
        meanings = clues.named | dict(zip(unnamed, order, strict=True))
        names = tuple(meanings.get(n, UNUSED) for n in range(len(array.shape)))
        guesses.append(_Guess(array.shape, names))
    return guesses


def _is_possible(guess: _Guess, clues: Clues, problem: Problem | None) -> bool:
    """Whether a guess has the problem's axes of space, and agrees with the coordinates' sizes."""
    counts, space = clues.counts, [axis for axis in SPACE if axis in guess]
    ndim = len(problem.grid.shape) if problem else max(len(space), 1)
    if space != list(SPACE[:ndim]):
        return False
    if any(guess.size(axis) != counts[axis] for axis in SPACE if axis in counts):
        return False
    # An axis with no coordinates of its own borrows those of x.
    borrowing = [
        axis for axis in space if axis not in counts and guess.position(axis) not in clues.scaled
    ]
    if "x" in counts and any(guess.size(axis) != counts["x"] for axis in borrowing):
        return False
    channels = problem.equation.channels if problem else 0
    if guess.size("channel") > max(_MOST_LIKELY_CHANNELS, channels):
        return False
    # PDEBench stores one time more than it has frames.
    return "t" not in counts or counts["t"] - guess.size("t") in (0, 1)


def _narrowed(guesses: list[_Guess], preferences: list[_Preference]) -> list[_Guess]:
    """Return the guesses that meet each preference in turn. One that none meets is passed over."""
    for preference in preferences:
        guesses = list(filter(preference, guesses)) or guesses
    return guesses


def _follows_meshgrids(clues: Clues) -> _Preference:
    return lambda guess: all(
        guess.position(a) < guess.position(b) for a, b in clues.order if a in guess and b in guess
    )


def _has_points_of(problem: Problem) -> _Preference:
    """Prefer the problem's number of points in x, or one more, for a repeated end point."""
    return lambda guess: guess.size("x") - problem.grid.shape[0] in (0, 1)


def _has_channels_of(problem: Problem) -> _Preference:
    return lambda guess: guess.size("channel") == problem.equation.channels


def _evidence(clues: Clues, problem: Problem | None) -> list[_Preference]:
    """Return what the meshgrids, and then the problem's points and channels, say of the axes."""
    preferences = [_follows_meshgrids(clues)]
    if problem:
        preferences.append(_has_points_of(problem))
        if problem.equation.channels > 1:
            preferences.append(_has_channels_of(problem))
    return preferences


def _evidence_and_customs(array: Array, clues: Clues, problem: Problem | None) -> list[_Preference]:
    """Return what settles a tie, strongest first. Only sizes settle [t, x] against [x, t]."""
    counts, rank = clues.counts, len(array.shape)
    preferences = [
        _follows_meshgrids(clues),
        # An array with no axis of time needs an excuse: a time in its file, or an axis of size 1.
        lambda guess: "t" in guess or "t" in counts or UNUSED in guess,
    ]
    if counts.get("t") == 1:  # one frame of one run
        preferences.append(lambda guess: "sample" not in guess)
    if "t" in counts and array.name != "tensor":  # which is PDEBench's, and has a time too many
        preferences.append(lambda guess: guess.size("t") == counts["t"])
    if problem:
        preferences.append(_has_points_of(problem))
    preferences.append(lambda guess: guess.lacks_or_follows("y", "x"))
    preferences.append(lambda guess: guess.lacks_or_follows("z", "y"))
    if rank > 2:
        preferences.append(lambda guess: guess.starts_with("sample", "t"))
        preferences.append(lambda guess: guess.starts_with("t"))
    if problem:
        preferences.append(_has_channels_of(problem))
    # Channels seldom have coordinates, and a second axis of space usually has.
    preferences.append(
        lambda guess: "channel" not in guess or guess.position("channel") not in clues.scaled
    )
    preferences.append(lambda guess: "y" in counts or "y" not in guess)
    if rank > 3:
        preferences.append(lambda guess: guess.starts_with("sample", "t", "channel"))
    preferences.append(lambda guess: guess.names.count("sample") < 2)
    return preferences


def _doubts_about_names(
    array: Array, clues: Clues, chosen: _Guess, plausible: list[_Guess], unknown: list[int]
) -> list[str]:
    """Warn of each dimension with an unknown name whose meaning only custom has decided."""
    doubts = []
    for position in unknown:
        name, axis = (array.dims[position] or "").rpartition("/")[2], chosen.names[position]
        is_sweep = axis == "sample" and position in clues.scaled
        if is_sweep or any(other.names[position] != axis for other in plausible):
            advice = " If it is a parameter, put it in `ranges`." if is_sweep else ""
            doubts.append(
                f"its dimension '{name}' is read as {axis}, in the order {chosen}. "
                f"Confirm or change that with {_REMEDY}.{advice}"
            )
    return doubts


def _doubts_about_x_and_y(
    array: Array, clues: Clues, chosen: _Guess, plausible: list[_Guess]
) -> list[str]:
    """Warn if x and y could as well be the other way round. PDEBench's order is known."""
    swapped = tuple({"x": "y", "y": "x"}.get(axis, axis) for axis in chosen.names)
    is_of_pdebench = clues.sources.get("x", "").endswith(("x-coordinate'", "grid/x'"))
    if "y" not in clues.values or is_of_pdebench or _Guess(chosen.shape, swapped) not in plausible:
        return []
    return [
        f"x and y have the same size, and nothing tells them apart in '{array.name}'. It is "
        f"read as {chosen}. Confirm or change that with {_REMEDY}."
    ]


def _question(array: Array, clues: Clues, tied: list[_Guess], problem: Problem | None) -> str:
    """Return the message for an array of which several guesses, or none, are left."""
    facts = f"'{array.name}' has the shape {list(array.shape)}"
    facts += "".join(f", {axis} has {count} values" for axis, count in clues.counts.items())
    if tied:
        choices = " or ".join(map(str, tied))
        return f"{facts}: its axes could be {choices}. Say which with {_REMEDY}."
    for axis, count in clues.counts.items():
        if axis in SPACE and count not in array.shape and {count - 1, count + 1} & {*array.shape}:
            return (
                f"{facts}. So one lies on cells and the other on their faces, as on a staggered "
                f"grid. Give {axis} at the field's own points."
            )
    wanted = f" a {problem.grid.ndim}D problem" if problem else ""
    return f"{facts}: no order of its axes fits{wanted}. Give it with {_REMEDY}."


def listed_axes(listing: str, array: Array) -> tuple[str, ...]:
    """Return the axes that the user has listed in --axes.

    A scalar field with named dimensions may lack the axis of channels that other fields have.

    Raises:
        InputError: A word is no axis, or the axes do not fit the array.
    """
    axes = tuple(_SYNONYMS.get(word, word) for word in re.findall(r"\w+", listing.lower()))
    for axis in axes:
        if axis not in (*ROLES, UNUSED):
            raise InputError(f"there is no axis '{axis}'. {suggest(axis, ROLES)}")
    if array.dims and all(array.dims) and len(axes) > len(array.shape):
        axes = tuple(axis for axis in axes if axis != "channel")
    if (
        len(axes) != len(array.shape)
        or any(axes.count(axis) > 1 for axis in ("t", *SPACE))
        or "x" not in axes
        or any(size > 1 for axis, size in zip(axes, array.shape, strict=True) if axis == UNUSED)
    ):
        raise InputError(
            f"the axes '{listing}' do not fit '{array.name}', of shape {list(array.shape)}. Name "
            "each axis once, with x among them, or node or cell on a mesh."
        )
    return axes
