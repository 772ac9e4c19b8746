"""What `simulate` is asked to do, and the way from there to a finished file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.correction.simulation import retarget
from scorestab.correction.simulation.initial_states import (
    initial_states,
    stored_mesh,
    stored_points,
)
from scorestab.correction.simulation.resume import SimulationState, scheme_stamp
from scorestab.correction.simulation.retarget import Changes
from scorestab.correction.simulation.simulate import Summary, frame_steps, simulate
from scorestab.correction.simulation.watch import Watch
from scorestab.data.reading.settings import Reading
from scorestab.data.vetting import require_sound
from scorestab.data.writer import stored_grid
from scorestab.equations.positivity import require_admissible
from scorestab.grid import Domain, Mesh
from scorestab.problem import Problem
from scorestab.problem.setting import Setting


@dataclass(frozen=True, kw_only=True)
class SimulationRequest:
    """Where a simulation starts, how far it runs, and where it is written.

    Attributes:
        out: The HDF5 file to write or, on a mesh, an XDMF file with its HDF5 file beside it.
        until: The final time.
        every: The time between frames. By default only the first and the last are written.
        initial: The file of the initial conditions, unless the run is resumed.
        reading: How to read that file, where it is ambiguous.
        fixed: NAME=FILE for each fixed field that the file of initial conditions lacks.
        resume: An earlier output to go on from, in place of `initial`.
        keeps_files_origin: Whether the coordinates that are written begin where those of `initial`
            do, rather than at the origin of the problem's grid.
        native: Whether the correction may be compiled to C.
        compiles_solver: Whether the solver's step is compiled too, however short the run.
        audit: Whether a corrected run is now and then compared with the reference scheme.
    """

    out: Path
    until: float
    every: float | None = None
    initial: str = ""
    reading: Reading = field(default_factory=Reading)
    fixed: Sequence[str] = ()
    resume: Path | None = None
    keeps_files_origin: bool = True
    native: bool = True
    compiles_solver: bool = False
    audit: bool = True


class SimulationResult(NamedTuple):
    """How each sample fared, the steps at which frames were written, and the time step."""

    summary: Summary
    steps: list[int]
    dt: float


def simulate_corrector(
    trained: Corrector, asked: Changes, request: SimulationRequest
) -> SimulationResult:
    """Run a corrector under its checks, with the `asked` changes to its problem."""
    if request.resume:
        changes = retarget.changes_to_resume(trained, asked, request.resume)
    else:
        changes = _changes_to_start(trained, asked, request)
    corrector = retarget.changed(trained, changes)
    return simulate_scheme(corrector.problem, corrector.scheme, request, corrector, changes)


def simulate_scheme(
    problem: Problem,
    scheme: Scheme,
    request: SimulationRequest,
    corrector: Corrector | None = None,
    changes: Changes | None = None,
) -> SimulationResult:
    """Run a scheme into the request's file.

    Args:
        problem: What is solved.
        scheme: How it is solved.
        request: The start, the end and the file.
        corrector: The corrector whose scheme this is, if any. Its checks then watch the run.
        changes: Those that gave that corrector, which the file keeps for a later run to go on with.
    """
    start, grid_to_write = _start(problem, scheme, request)
    first_step = start.frame.step if start.frame else 0
    steps = frame_steps(problem, request.until, request.every, first_step)
    if not start.frame:
        setting = Setting(fixed=start.fixed)
        u0 = setting.prepare(problem, start.initial)
        require_admissible(problem.equation, u0)
        require_sound(problem, scheme, u0, setting)
    compiler = _compiler(request)
    watch = Watch(corrector, audit=request.audit) if corrector else None
    summary = simulate(
        problem, scheme, start, steps, request.out, watch, compiler, changes, grid_to_write
    )
    return SimulationResult(summary, steps, problem.dt)


def _changes_to_start(trained: Corrector, asked: Changes, request: SimulationRequest) -> Changes:
    """The asked changes, with the grid and the time step that the initial conditions call for."""
    points = asked["grid"].get("points")
    if isinstance(trained.problem.grid, Mesh):
        if "mesh" not in asked["grid"]:
            mesh = stored_mesh(request.initial, request.reading, trained.problem)
            asked = asked | {"grid": asked["grid"] | {"mesh": mesh}}
    elif trained.local and not points:
        points = stored_points(request.initial, request.reading, trained.problem)
    changes = retarget.with_whole_grid(trained, asked, points)
    corrector = retarget.changed(trained, changes)
    if not corrector.scale_free:
        return changes

    problem = corrector.problem
    u0, fixed, _ = initial_states(
        request.initial, request.reading, problem, request.fixed, quiet=True
    )
    u0 = Setting(fixed=fixed).prepare(problem, u0)
    require_admissible(problem.equation, u0)
    if not changes.get("dt"):
        changes["dt"] = retarget.longest_step(corrector, u0, request.every or request.until)
    retarget.require_step_in_range(retarget.changed(trained, changes), u0)
    return changes


def _start(
    problem: Problem, scheme: Scheme, request: SimulationRequest
) -> tuple[SimulationState, Domain]:
    """The state that the run starts from, and the grid whose coordinates are to be written."""
    if request.resume:
        stamp = scheme_stamp(problem, scheme)
        state = SimulationState.read(request.resume, stamp, problem.equation.fixed)
        return state, stored_grid(request.resume, problem.grid)
    u0, fixed, files_grid = initial_states(request.initial, request.reading, problem, request.fixed)
    return SimulationState(u0, fixed), files_grid if request.keeps_files_origin else problem.grid


def _compiler(request: SimulationRequest) -> Compiler | None:
    if request.compiles_solver:
        return Compiler(quiet=False, steps=True, always=True)
    return Compiler(quiet=True, steps=False, always=False) if request.native else None
