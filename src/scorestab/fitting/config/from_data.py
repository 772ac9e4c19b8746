"""The settings that a config may leave out, because its data say what they are."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from jsonargparse import Namespace

from scorestab.data.config import Data
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.equations import Equation, Unknown
from scorestab.grid import Domain, Grid, Mesh
from scorestab.problem import Problem


def mesh_of_files(source: Any, reading: Reading) -> Mesh | None:
    """The mesh of the first of the data files, or None if they lie on no mesh.

    Raises:
        InputError: The files cannot be read.
    """
    return Archive(source, reading).mesh


def completed_from_files(
    problem: Problem, source: Any, reading: Reading, stated: Collection[str], settings: Namespace
) -> Problem:
    """The problem with the channels and the boundary of its data files, unless those are `stated`.

    What it takes from them is noted in `settings` too, from which the run's config is written.
    """
    equation, grid = problem.equation, problem.grid
    needs_channels = _channels_are_open(equation, stated)
    needs_boundary = isinstance(grid, Grid) and "problem.grid.boundary" not in stated
    if not (needs_channels or needs_boundary):
        return problem
    archive = Archive(source, reading, problem)
    if archive.ndim != grid.ndim:
        return problem  # the check of the data refuses this, with a message of its own
    if needs_channels:
        arguments = {
            name: value
            for name, value in _equation_arguments(archive).items()
            if f"problem.equation.{name}" not in stated
        }
        equation = _with_arguments(equation, arguments, settings)
    boundary = archive.layout.boundary
    if needs_boundary and isinstance(grid, Grid) and boundary and not all(archive.periodic):
        centring = settings["problem.grid.centring"]
        grid = Grid(grid.points, grid.length, grid.origin, boundary, centring)
        settings["problem.grid.boundary"] = boundary
    return replace(problem, equation=equation, grid=grid)


def completed_from_initial_conditions(
    equation: Equation, grid: Domain, data: Data, stated: Collection[str], settings: Namespace
) -> Equation:
    """The equation with the channels of a drawn initial condition, if nothing else gives them.

    What it takes from that is noted in `settings` too, from which the run's config is written.
    """
    if not _channels_are_open(equation, stated) or equation.channels > 1:
        return equation
    if data.supplied or data.initial is None:
        return equation
    u0 = data.initial.sample(grid)
    arguments: dict[str, Any] = {}
    if u0.shape[1] > 1:
        arguments["channels"] = u0.shape[1]
    if u0.is_complex():
        arguments["complex"] = True
    return _with_arguments(equation, arguments, settings) if arguments else equation


def _channels_are_open(equation: Equation, stated: Collection[str]) -> bool:
    return type(equation) is Unknown and "problem.equation.channels" not in stated


def _equation_arguments(archive: Archive) -> dict[str, Any]:
    """The arguments of `Unknown` that describe the files' field, where the defaults do not."""
    arguments: dict[str, Any] = {"complex": True} if archive.complex else {}
    if archive.channels > 1:
        arguments |= {"channels": archive.channels, "vectors": archive.vectors}
        if len(set(archive.channel_names)) == archive.channels:
            arguments["channel_names"] = archive.channel_names
    return arguments


def _with_arguments(equation: Equation, arguments: dict[str, Any], settings: Namespace) -> Equation:
    """An unknown equation with other arguments, which are also noted in `settings`."""
    assert isinstance(equation, Unknown)
    equation = replace(equation, **arguments)
    for name, value in arguments.items():
        settings[f"problem.equation.init_args.{name}"] = value
    return equation
