"""Working out which arrays of a file are the solution."""

import re
from collections import defaultdict
from dataclasses import replace

from scorestab.errors import InputError
from scorestab.labels.names import AXES, COORDINATES, is_coordinate, plain
from scorestab.problem import Problem
from scorestab.reading.axes import find_axes
from scorestab.reading.contents import Array, Contents
from scorestab.reading.coordinates import find_clues, scale_of
from scorestab.reading.layout import Layout, Part
from scorestab.reading.settings import Reading

_USUAL = (
    "u", "uu", "usol", "tensor", "data", "psi", "solution", "sol", "field", "snapshots",
    "trajectories", "vorticity", "omega", "w", "array",
)  # fmt: skip


def find_layouts(contents: Contents, reading: Reading, problem: Problem | None) -> list[Layout]:
    """One, or one for each numbered group."""
    groups, shared = defaultdict[str, dict[str, Array]](dict), {}
    for name, array in contents.arrays.items():
        if re.match(r"\d+/", name):
            groups[name.partition("/")[0]][name] = array
        elif is_coordinate(name) or len(array.shape) == 1:
            shared[name] = array
    if not groups:
        names, warnings = choose_fields(contents.arrays, reading, problem)
        return [_layout(contents, names, reading, problem, AXES, warnings)]
    first, *_ = numbers = sorted(groups, key=int)
    within = {name.partition("/")[2]: array for name, array in groups[first].items()}
    names, warnings = choose_fields(within, reading, problem)
    layouts = []
    for number in numbers:
        own = replace(
            contents, kind=f"{contents.kind}, in numbered groups", arrays=groups[number] | shared
        )
        fields = [named(own.arrays, f"{number}/{name}") for name in names]
        layouts.append(_layout(own, fields, reading, problem, AXES[1:], warnings))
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
    parts, found = [], []
    for array in (contents.arrays[name] for name in names):
        clues = find_clues(
            contents,
            array,
            names,
            reading.frame_dt is not None,
            problem.grid.ndim if problem else None,
        )
        axes, clues.sources["axes"] = find_axes(array, clues, reading, problem, allowed)
        for position, axis in enumerate(axes):  # a scale whose name said nothing
            if axis in COORDINATES and (scale := scale_of(contents, array, position)):
                clues.take(axis, scale)
        parts.append(Part(array, axes))
        found.append(clues)
    clues = max(found, key=lambda clues: len(clues.values))
    for name, other in zip(names, found, strict=True):
        for axis in other.values.keys() & clues.values.keys():
            if other.values[axis].tobytes() != clues.values[axis].tobytes():
                raise InputError(f"'{name}' has its own {axis}, and all channels need one grid.")
    return Layout(
        contents.kind,
        str(parts[0].array.path),
        parts,
        clues.values,
        clues.sources,
        clues.epoch,
        clues.centring,
        warnings=contents.warnings + warnings,
    )


def choose_fields(
    arrays: dict[str, Array], reading: Reading, problem: Problem | None
) -> tuple[list[str], list[str]]:
    """Their names, and a warning of any that are left out."""
    if reading.field:
        return [named(arrays, name.strip().strip("/")) for name in reading.field.split(",")], []
    scales = {scale for array in arrays.values() for scale in array.scales}
    others = [
        name
        for name, array in arrays.items()
        if array.shape and not is_coordinate(name) and name not in scales
    ]
    others = [n for n in others if not n.endswith(("_bnds", "_bounds"))] or others
    tables = [name for name in others if sum(size > 1 for size in arrays[name].shape) > 1]
    usual = [name for name in tables or others if plain(name) in _USUAL]
    largest = max((arrays[name] for name in others), key=lambda a: len(a.shape), default=None)
    alike = [n for n in others if largest and _on_one_grid(arrays[n], largest)]
    known = list(problem.equation.channel_names) if problem else []
    if known and set(map(plain, known)) <= set(map(plain, others)):
        return [named(arrays, name) for name in known], []
    labelled = largest and any(largest.dims) and not known
    several = problem and problem.equation.channels == len(alike) > 1
    if (
        labelled
        and len(alike) == sum(len(arrays[n].shape) == len(arrays[alike[0]].shape) for n in others)
        and (several or len(usual) != 1)
    ):
        return alike, []
    for candidates in (others, tables, usual):
        if len(candidates) == 1:
            left = [
                n
                for n in others
                if n not in candidates and _on_one_grid(arrays[n], arrays[candidates[0]])
            ]
            warning = (
                f"only '{candidates[0]}' is read, and not {', '.join(left)}. For several channels, "
                "list them in --field (data.field)."
            )
            return candidates, [warning] * bool(left)
    trouble = (
        "several datasets could be the solution" if tables else "no dataset looks like a solution"
    )
    raise InputError(
        f"{trouble}. It holds {_listing(arrays)}. Name one with --field (data.field), or several "
        "in the order of the channels."
    )


def _on_one_grid(a: Array, b: Array) -> bool:
    same_group = a.name.rpartition("/")[0] == b.name.rpartition("/")[0]
    return same_group and (a.shape, a.dims) == (b.shape, b.dims)


def _listing(arrays: dict[str, Array]) -> str:
    shown = [f"{name} {list(array.shape)}" for name, array in list(arrays.items())[:20]]
    return ", ".join(shown) + (", …" if len(arrays) > 20 else "") if shown else "no numeric array"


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
