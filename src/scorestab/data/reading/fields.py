"""Working out which arrays of a file are the solution."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from scorestab.data.reading.axes import find_axes, listed_axes
from scorestab.data.reading.contents import Array, Contents
from scorestab.data.reading.coordinates import Clues, find_clues
from scorestab.data.reading.layout import Layout, Part
from scorestab.data.reading.meshes import centred_like, require_on_mesh
from scorestab.data.reading.settings import Reading
from scorestab.data.reading.unsupported_grids import STAGGERED_ADVICE, are_staggered
from scorestab.errors import InputError
from scorestab.grid.axis_names import COORDINATES, ROLES, SPACE, axis_of, is_coordinate, plain_name
from scorestab.problem import Problem

_USUAL_NAMES = (
    "u", "uu", "usol", "tensor", "data", "psi", "solution", "sol", "field", "snapshots",
    "trajectories", "vorticity", "omega", "w", "array",
)  # fmt: skip
_AXES_OF_ONE_SAMPLE = tuple(axis for axis in ROLES if axis != "sample")
_MOST_LISTED = 20  # arrays in a message


class _ChosenFields(NamedTuple):
    """The names of the solution's arrays, and warnings of what that choice leaves open."""

    names: list[str]
    warnings: list[str]


class _Domain(NamedTuple):
    """Where an array lies. Arrays on one domain may be channels of one solution."""

    group: str
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]


def find_layouts(contents: Contents, reading: Reading, problem: Problem | None) -> list[Layout]:
    """Return the file's one layout or, if it has numbered groups, one sample's layout for each.

    Raises:
        InputError: The solution's arrays, or their axes, cannot be told.
    """
    groups, shared = defaultdict[str, dict[str, Array]](dict), {}
    for name, array in contents.arrays.items():
        if re.match(r"\d+/", name):
            groups[name.partition("/")[0]][name] = array
        elif is_coordinate(name) or len(array.shape) == 1:
            shared[name] = array
    if not groups:
        chosen = _choose_fields(contents, reading, problem)
        return [_layout(contents, chosen, reading, problem, ROLES)]

    numbers = sorted(groups, key=int)
    in_first_group = {name.partition("/")[2]: array for name, array in groups[numbers[0]].items()}
    chosen = _choose_fields(replace(contents, arrays=in_first_group), reading, problem)
    layouts = []
    for number in numbers:
        arrays = groups[number] | shared
        group = replace(contents, kind=f"{contents.kind}, in numbered groups", arrays=arrays)
        names = [full_name(arrays, f"{number}/{name}") for name in chosen.names]
        layout = _layout(group, chosen._replace(names=names), reading, problem, _AXES_OF_ONE_SAMPLE)
        layout.label += f", group {number}"
        layouts.append(layout)
    return layouts


def _layout(
    contents: Contents,
    chosen: _ChosenFields,
    reading: Reading,
    problem: Problem | None,
    allowed_axes: tuple[str, ...],
) -> Layout:
    """Find the axes of each chosen field, and check that all of them lie on one grid."""
    contents = centred_like(contents, contents.arrays[chosen.names[0]])
    arrays = [contents.arrays[name] for name in chosen.names]
    _refuse_staggered(contents, arrays)
    parts, clues_of_each = [], []
    for array in arrays:
        clues = find_clues(contents, array, chosen.names, reading.frame_dt is not None, problem)
        if reading.axes:
            axes = listed_axes(reading.axes, array)
            clues.sources["axes"] = "--axes"
        else:
            axes = find_axes(array, clues, problem, allowed_axes)
        for position, axis in enumerate(axes):
            scale = contents.scale(array, position)
            if scale and axis in COORDINATES:
                clues.add_coordinate(axis, scale)
        parts.append(_labelled_part(contents, array, axes))
        clues_of_each.append(clues)
        if contents.mesh:
            require_on_mesh(array, math.prod(parts[-1].points), contents.mesh)
    fullest = _fullest_clues(chosen.names, clues_of_each)
    return Layout(contents.kind, contents, parts, fullest, warnings=list(chosen.warnings))


def _fullest_clues(names: list[str], clues_of_each: list[Clues]) -> Clues:
    """Return the clues of the field with the most coordinates, which all others must share."""
    fullest = max(clues_of_each, key=lambda clues: len(clues.values))
    for name, clues in zip(names, clues_of_each, strict=True):
        for axis in clues.values.keys() & fullest.values.keys():
            if clues.values[axis].tobytes() != fullest.values[axis].tobytes():
                raise InputError(f"'{name}' has its own {axis}, and all channels need one grid.")
    return fullest


def _labelled_part(contents: Contents, array: Array, axes: tuple[str, ...]) -> Part:
    """Return the array with the names that its file gives its channels, if any."""
    if array.is_of_dedalus:
        space = [axis for axis in axes if axis in SPACE]
        return Part.of_tensor(array, axes, axes.count("channel"), space)
    if axes.count("channel") != 1 or not array.scales:
        return Part(array, axes)
    position = axes.index("channel")
    labels = contents.words.get(array.scales[position] or "", [])
    if len(set(labels)) != array.shape[position] or len(labels) == 1:
        return Part(array, axes)
    if set(labels) <= set(SPACE):  # the components of a vector
        labels = [f"{array.short_name}_{axis}" for axis in labels]
    return Part(array, axes, labels)


def _refuse_staggered(contents: Contents, arrays: list[Array]) -> None:
    for other in arrays[1:]:
        if are_staggered(contents, arrays[0], other):
            raise InputError(f"'{arrays[0].name}' and '{other.name}' {STAGGERED_ADVICE}")


def _choose_fields(contents: Contents, reading: Reading, problem: Problem | None) -> _ChosenFields:
    """Choose the solution's arrays: by --field, by the equation's channels, or else by a guess."""
    if reading.field:
        return _ChosenFields(listed_fields(contents.arrays, reading.field), [])
    candidates = _candidates(contents.arrays)
    channel_names = problem.equation.channel_names if problem else ()
    if holders := _holders_of_channels(candidates, channel_names):
        return _ChosenFields(holders, [])
    return _guess_fields(contents, candidates, problem)


def _candidates(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays that are no scalars, masks, coordinates, or bounds of CF's cells."""
    scales = {scale for array in arrays.values() for scale in array.scales}
    candidates = {
        name: array
        for name, array in arrays.items()
        if array.shape
        and not (array.is_mask or name in scales)
        and (
            not is_coordinate(name) or array.is_of_mesh_file or _is_temperature(name, array, arrays)
        )
    }
    without_bounds = {
        name: array for name, array in candidates.items() if not name.endswith(("_bnds", "_bounds"))
    }
    return without_bounds or candidates


def _is_temperature(name: str, array: Array, arrays: dict[str, Array]) -> bool:
    """Whether an array that is named like time is a field, as a temperature T is.

    Times have fewer axes than the solution or, if they are on a meshgrid, vary along one alone.
    """
    most_axes = max(len(other.shape) for other in arrays.values())
    if axis_of(name) != "t" or len(array.shape) < max(most_axes, 2):
        return False
    middle = [slice(size // 2, size // 2 + 1) for size in array.shape]
    varying_axes = 0
    for position in range(len(middle)):
        line = array.read((*middle[:position], slice(None), *middle[position + 1 :]))
        if line.size and (line != line.flat[0]).any():
            varying_axes += 1
    return varying_axes > 1


def _holders_of_channels(candidates: dict[str, Array], channel_names: Sequence[str]) -> list[str]:
    """Return the arrays named after the channels or their vectors, if each channel has one."""
    present = set(map(plain_name, candidates))
    wanted = [
        name if plain_name(name) in present else name.rpartition("_")[0] for name in channel_names
    ]
    if not set(map(plain_name, wanted)) <= present:
        return []
    return [full_name(candidates, name) for name in dict.fromkeys(wanted)]


def _guess_fields(
    contents: Contents, candidates: dict[str, Array], problem: Problem | None
) -> _ChosenFields:
    """Choose the one candidate that stands out, or several on the same named dimensions."""
    matrices = [name for name, array in candidates.items() if _is_matrix_or_more(array)]
    usual = [name for name in matrices or candidates if plain_name(name) in _USUAL_NAMES]
    domains = {
        name: _domain(array, ignore_components=array.is_of_dedalus or array.is_of_mesh_file)
        for name, array in candidates.items()
    }
    most_axes = max((len(domain.shape) for domain in domains.values()), default=0)
    largest = [name for name, domain in domains.items() if len(domain.shape) == most_axes]

    # Variables on the same named dimensions are channels, unless one alone has a usual name. An
    # equation that names its channels would have found them by those names.
    share_named_dims = len({domains[name] for name in largest}) == 1 and any(
        domains[largest[0]].dims
    )
    has_channel_names = problem is not None and bool(problem.equation.channel_names)
    all_are_needed = problem is not None and problem.equation.channels == len(largest) > 1
    if share_named_dims and not has_channel_names and (all_are_needed or len(usual) != 1):
        names = largest
    else:
        names = next((few for few in (list(candidates), matrices, usual) if len(few) == 1), [])

    if not names:
        _refuse_staggered(contents, [candidates[name] for name in largest])
        trouble = "several datasets could be the" if matrices else "no dataset looks like a"
        raise InputError(
            f"{trouble} solution. It holds {_listing(contents.arrays)}. Name one with --field "
            "(data.field), or several in the order of the channels."
        )
    if len(names) > 1 and all_are_needed:
        order = f"its channels are read in the order {', '.join(names)}."
        return _ChosenFields(names, [f"{order} Confirm or change that with --field (data.field)."])
    return _ChosenFields(names, _warnings_of_left_out(contents, names, candidates))


def _is_matrix_or_more(array: Array) -> bool:
    """Whether an array has several axes that count, or would have with more frames."""
    return sum(size > 1 for size in array.shape) > 1 or (
        array.is_of_mesh_file and "t" in array.dims
    )


def _warnings_of_left_out(
    contents: Contents, chosen: list[str], candidates: dict[str, Array]
) -> list[str]:
    """Warn of fields beside the chosen ones that may be further channels."""
    first = candidates[chosen[0]]
    others = {name: array for name, array in candidates.items() if name not in chosen}
    domain = _domain(first, ignore_components=True)
    alike = [
        name
        for name, other in others.items()
        if _domain(other, ignore_components=True) == domain
        or (other.is_of_mesh_file and "t" in other.dims)
    ]
    staggered = [name for name in others if are_staggered(contents, first, others[name])]
    warnings = []
    if alike:
        warnings.append(
            f"only '{', '.join(chosen)}' is read, and not {', '.join(alike)}. For several "
            "channels, list them in --field (data.field)."
        )
    if staggered:
        warnings.append(
            f"only '{chosen[0]}' is read. It and {', '.join(staggered)} {STAGGERED_ADVICE}"
        )
    return warnings


def _domain(array: Array, ignore_components: bool) -> _Domain:
    """Return where an array lies. With `ignore_components`, a vector lies where a scalar does."""
    dims = array.dims or (None,) * len(array.shape)
    positions = [
        n for n, name in enumerate(dims) if not (ignore_components and axis_of(name) == "channel")
    ]
    return _Domain(
        group=array.name.rpartition("/")[0],
        shape=tuple(array.shape[n] for n in positions),
        dims=tuple(dims[n] for n in positions),
    )


def _listing(arrays: dict[str, Array]) -> str:
    """Return the arrays' names and shapes, for a message."""
    entries = [f"{name} {list(array.shape)}" for name, array in arrays.items()]
    if len(entries) > _MOST_LISTED:
        entries[_MOST_LISTED:] = ["…"]
    return ", ".join(entries) or "no numeric array"


def listed_fields(arrays: dict[str, Array], listing: str) -> list[str]:
    """Return the full names of the arrays that --field lists."""
    return [full_name(arrays, name.strip().strip("/")) for name in listing.split(",")]


def full_name(arrays: dict[str, Array], name: str) -> str:
    """Return the full name of the one array that `name` can mean.

    A name without a group matches in any group, and in any case.

    Raises:
        InputError: It can mean none, or several.
    """
    if name in arrays:
        return name
    matches = [
        other for other in arrays if "/" not in name and plain_name(other) == plain_name(name)
    ]
    if not matches:
        raise InputError(f"there is no dataset '{name}'. It holds {_listing(arrays)}.")
    if len(matches) > 1:
        raise InputError(
            f"'{name}' could be {' or '.join(matches)}. Give one to --field (data.field)."
        )
    return matches[0]
