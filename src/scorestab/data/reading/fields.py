"""Working out which arrays of a file are the solution."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from scorestab.data.reading.axes import find_axes, given_axes
from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import Clues, find_clues
from scorestab.data.reading.layout import Layout, Part
from scorestab.data.reading.settings import Reading
from scorestab.data.reading.unsupported_grids import STAGGERED, are_staggered
from scorestab.errors import InputError
from scorestab.grid.axis_names import AXES, COORDINATES, SPACE, is_coordinate, plain, role
from scorestab.problem import Problem

_USUAL = (
    "u", "uu", "usol", "tensor", "data", "psi", "solution", "sol", "field", "snapshots",
    "trajectories", "vorticity", "omega", "w", "array",
)  # fmt: skip


def find_layouts(contents: Contents, reading: Reading, problem: Problem | None) -> list[Layout]:
    """The file's one layout, or one for each numbered group."""
    groups, shared = defaultdict[str, dict[str, Array]](dict), {}
    for name, array in contents.arrays.items():
        if re.match(r"\d+/", name):
            groups[name.partition("/")[0]][name] = array
        elif is_coordinate(name) or len(array.shape) == 1:
            shared[name] = array
    if not groups:
        names, warnings = _choose_fields(contents, reading, problem)
        return [_layout(contents, names, reading, problem, AXES, warnings)]
    numbers = sorted(groups, key=int)
    first = {name.partition("/")[2]: array for name, array in groups[numbers[0]].items()}
    names, warnings = _choose_fields(replace(contents, arrays=first), reading, problem)
    layouts = []
    for number in numbers:
        kind, arrays = f"{contents.kind}, in numbered groups", groups[number] | shared
        fields = [named(arrays, f"{number}/{name}") for name in names]
        group = replace(contents, kind=kind, arrays=arrays)
        layouts.append(_layout(group, fields, reading, problem, AXES[1:], warnings))
        layouts[-1].label += f", group {number}"
    return layouts


def _layout(
    contents: Contents,
    names: list[str],
    reading: Reading,
    problem: Problem | None,
    allowed: tuple[str, ...],
    warnings: list[str],
) -> Layout:
    arrays = [contents.arrays[name] for name in names]
    _refuse_staggered(contents, arrays)
    parts, clues_of_each = [], []
    for array in arrays:
        clues = find_clues(contents, array, names, reading.frame_dt is not None, problem)
        if reading.axes:
            axes, clues.sources["axes"] = given_axes(reading.axes, array), "--axes"
        else:
            axes = find_axes(array, clues, problem, allowed)
        parts.append(_part(contents, array, axes, clues))
        clues_of_each.append(clues)
    clues = max(clues_of_each, key=lambda clues: len(clues.values))
    for name, other in zip(names, clues_of_each, strict=True):
        for axis in other.values.keys() & clues.values.keys():
            if other.values[axis].tobytes() != clues.values[axis].tobytes():
                raise InputError(f"'{name}' has its own {axis}, and all channels need one grid.")
    return Layout(contents.kind, contents, parts, clues, warnings=list(warnings))


def _part(contents: Contents, array: Array, axes: tuple[str, ...], clues: Clues) -> Part:
    """The array with the names of its channels. Its scales are noted in `clues`."""
    for position, axis in enumerate(axes):
        if axis in COORDINATES and (scale := contents.scale(array, position)):
            clues.take(axis, scale)
    if array.is_of_dedalus:
        space = [axis for axis in axes if axis in SPACE]
        return Part.of_tensor(array, axes, axes.count("channel"), space)
    if axes.count("channel") != 1 or not array.scales:
        return Part(array, axes)
    position = axes.index("channel")
    labels = contents.words.get(array.scales[position] or "", [])
    if len(set(labels)) != array.shape[position] or len(labels) == 1:
        return Part(array, axes)
    if set(labels) <= set(SPACE):
        labels = [f"{array.short_name}_{axis}" for axis in labels]
    return Part(array, axes, labels)


def _refuse_staggered(contents: Contents, arrays: list[Array]) -> None:
    for other in arrays[1:]:
        if are_staggered(contents, arrays[0], other):
            raise InputError(f"'{arrays[0].name}' and '{other.name}' {STAGGERED}")


def _is_temperature(name: str, array: Array, arrays: dict[str, Array]) -> bool:
    """Whether an array that is named like time is a field, as a temperature T is.

    Times have fewer axes than the solution or, if they are on a mesh grid, vary along one alone.
    """
    most_axes = max(len(other.shape) for other in arrays.values())
    if role(name) != "t" or len(array.shape) < max(most_axes, 2):
        return False
    # The line along each axis, through the middle of the array.
    middle = [slice(size // 2, size // 2 + 1) for size in array.shape]
    lines = (array.read((*middle[:n], slice(None), *middle[n + 1 :])) for n in range(len(middle)))
    return sum(bool((line != line.flat[0]).any()) for line in lines if line.size) > 1


def _choose_fields(
    contents: Contents, reading: Reading, problem: Problem | None
) -> tuple[list[str], list[str]]:
    """The names of the solution's arrays, and warnings of what that choice leaves open."""
    arrays = contents.arrays
    if reading.field:
        return listed_fields(arrays, reading.field), []
    scales = {scale for array in arrays.values() for scale in array.scales}
    candidates = {
        name: array
        for name, array in arrays.items()
        if array.shape
        and not (array.is_mask or name in scales)
        and (not is_coordinate(name) or _is_temperature(name, array, arrays))
    }
    unbounded = {n: a for n, a in candidates.items() if not n.endswith(("_bnds", "_bounds"))}
    candidates = unbounded or candidates
    channel_names = problem.equation.channel_names if problem else ()
    if holders := _holders(candidates, channel_names):
        return holders, []

    tables = [name for name, a in candidates.items() if sum(size > 1 for size in a.shape) > 1]
    usual = [name for name in tables or candidates if plain(name) in _USUAL]
    grids = {name: _grid_of(array) for name, array in candidates.items()}
    rank = max((len(shape) for _, shape, _ in grids.values()), default=0)
    largest = [name for name, (_, shape, _) in grids.items() if len(shape) == rank]
    # Variables on the same named dimensions are channels, unless one alone has a usual name.
    are_channels = len({grids[name] for name in largest}) == 1 and any(grids[largest[0]][2])
    all_are_needed = problem is not None and problem.equation.channels == len(largest) > 1
    choices = [list(candidates), tables, usual]
    chosen = next((names for names in choices if len(names) == 1), None)
    if are_channels and not channel_names and (all_are_needed or len(usual) != 1):
        chosen = largest
    if not chosen:
        _refuse_staggered(contents, [arrays[name] for name in largest])
        trouble = "several datasets could be the" if tables else "no dataset looks like a"
        raise InputError(
            f"{trouble} solution. It holds {_listing(arrays)}. Name one with --field "
            "(data.field), or several in the order of the channels."
        )
    if len(chosen) > 1 and all_are_needed:
        order = f"its channels are read in the order {', '.join(chosen)}."
        return chosen, [f"{order} Confirm or change that with --field (data.field)."]
    return chosen, _left_out(contents, chosen, candidates)


def _holders(candidates: dict[str, Array], channel_names: Sequence[str]) -> list[str]:
    """The arrays named after the channels, or after their vectors, if there is one for each."""
    present = set(map(plain, candidates))
    wanted = [name if plain(name) in present else name.rpartition("_")[0] for name in channel_names]
    if not set(map(plain, wanted)) <= present:
        return []
    return [named(candidates, name) for name in dict.fromkeys(wanted)]


def _left_out(contents: Contents, chosen: list[str], candidates: dict[str, Array]) -> list[str]:
    """Warnings of fields beside the chosen ones that may be further channels."""
    first, others = candidates[chosen[0]], {n: a for n, a in candidates.items() if n not in chosen}
    grid, warnings = _grid_of(first, of_any_format=True), []
    if beside := [name for name, a in others.items() if _grid_of(a, of_any_format=True) == grid]:
        warnings.append(
            f"only '{', '.join(chosen)}' is read, and not {', '.join(beside)}. For several "
            "channels, list them in --field (data.field)."
        )
    if shifted := [name for name, a in others.items() if are_staggered(contents, first, a)]:
        warnings.append(f"only '{chosen[0]}' is read. It and {', '.join(shifted)} {STAGGERED}")
    return warnings


def _grid_of(array: Array, of_any_format: bool = False) -> tuple[str, tuple, tuple]:
    """The array's group, shape and dimensions, without those of a Dedalus field's components."""
    dims = array.dims or (None,) * len(array.shape)
    kept = [
        n
        for n, name in enumerate(dims)
        if role(name) != "channel" or not (array.is_of_dedalus or of_any_format)
    ]
    group = array.name.rpartition("/")[0]
    return group, tuple(array.shape[n] for n in kept), tuple(dims[n] for n in kept)


def _listing(arrays: dict[str, Array]) -> str:
    shown = [f"{name} {list(array.shape)}" for name, array in list(arrays.items())[:20]]
    return ", ".join(shown) + (", …" if len(arrays) > 20 else "") if shown else "no numeric array"


def listed_fields(arrays: dict[str, Array], listed: str) -> list[str]:
    """The full names of the arrays that --field lists."""
    return [named(arrays, name.strip().strip("/")) for name in listed.split(",")]


def named(arrays: dict[str, Array], name: str) -> str:
    """The full name of the one array that `name` can mean."""
    matches = [other for other in arrays if plain(other) == plain(name) and "/" not in name]
    if name in arrays or len(matches) == 1:
        return name if name in arrays else matches[0]
    if matches:
        raise InputError(
            f"'{name}' could be {' or '.join(matches)}. Give one to --field (data.field)."
        )
    raise InputError(f"there is no dataset '{name}'. It holds {_listing(arrays)}.")
