"""The `data` section of a config."""

from dataclasses import dataclass, field
from typing import Any

from scorestab.core.scheme import Scheme, refined
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError, require_positive
from scorestab.grid import Mesh
from scorestab.initial import InitialCondition
from scorestab.initial.from_user import DrawnBy, Listed
from scorestab.integrators import Integrator
from scorestab.problem import Problem
from scorestab.stabilizers import Stabilizer


@dataclass(kw_only=True)
class Reference:
    """The scheme that makes the reference solutions.

    Args:
        integrator: How to take a step. By default the solver that is being corrected.
        stabilizers: Applied in this order, each after every `every`-th step.
        dt: Its step, shortened where the frames need that. By default the problem's.
        points: Its grid. Frames come back on the problem's.
        refine: In place of `points`: how many times finer than the problem's its grid or mesh is.
            For a mesh it is a whole number, that of the parts into which each edge is cut.
        truncate: Bring frames back by dropping modes, rather than by taking point values.
        coarse_start: Call an `initial` function on the problem's grid and interpolate, rather than
            on this grid. For one that draws white noise, which would be averaged away.
        extrapolate: For a first-order scheme: solve again at twice the step and, if it has a grid
            of its own, twice the spacing, and extrapolate from the two solutions.
    """

    integrator: Integrator | None = None
    stabilizers: list[Stabilizer] = field(default_factory=list)
    dt: float | None = None
    points: int | list[int] | None = None
    refine: float | None = None
    truncate: bool = False
    coarse_start: bool = False
    extrapolate: bool = False

    def __post_init__(self) -> None:
        require_positive(dt=self.dt, points=self.points, refine=self.refine)
        if self.points and self.refine:
            raise InputError("The reference takes `points` or `refine`, not both.")

    def scheme(self, problem: Problem, solver: Integrator) -> Scheme:
        """Build the scheme for a problem, with `solver` if no integrator is named."""
        integrator = self.integrator or solver
        scheme = Scheme(integrator, self.stabilizers, self.dt, self.points, self.truncate)
        if self.refine is None or self.refine == 1:
            return scheme
        if not integrator.takes_any_grid:
            raise InputError(
                "The reference cannot be refined: its step takes no dx or grid after the "
                "state. If it takes the grid or mesh and returns the step, pass it as "
                "Function(factory=...)."
            )
        if (nearest := problem.grid.nearest_factor(self.refine)) != self.refine:
            raise InputError(
                f"The reference cannot refine {problem.grid} by {self.refine:g}. Give `refine` a "
                f"whole number, such as {nearest:g}."
            )
        return refined(scheme, problem.grid, self.refine)


@dataclass(kw_only=True)
class Data(Reading):
    """Where reference solutions come from: the files at `path`, or else runs from `initial`.

    Args:
        path: A data file, a folder of them, or a glob.
        check: Stop if the files do not obey the equation, or your step does not keep their pace.
        initial: The distribution of initial conditions to solve from.
        train_initial: A wider one for training and validation. The test set keeps `initial`.
        fixed: The distribution of each of the equation's fields that do not evolve.
        reference: The scheme that solves from them. By default ETDRK4 at a quarter of dt, or finer
            finite volumes for a system, or else the solver itself, refined until it is good enough.
        reference_error: That scheme's error, if it is known. It is then not checked again.
        times: When errors are reported. The last is the horizon. For files, by default their end.
        train_until: The length of the training trajectories. By default the horizon.
        train_points: Train on a smaller domain of this many points, at the same spacing. A list of
            lists, such as [[32, 32], [16, 64]] or in 1D [[32], [48]], gives several domains, which
            share the training trajectories. It needs a local network.
        train_meshes: Train on these meshes, which share the training trajectories, and keep the
            problem's own for validation and the test. It is a file, a glob, or a list of those,
            each beside the config or in the current folder.
        frame_steps: Solver steps between generated frames. By default the interval K.
        warmup: Time to solve for and discard, to reach an attractor.
        warmup_scheme: A cheaper scheme for the warm-up. By default the reference.
        settle: Also train on a few uniform states, which are followed for this long as they settle.
            A network that steps alone needs them, or it may start a front in a quiet medium.
        train: The number of training trajectories to generate. Of files, all the rest are used.
        validation: The number of validation trajectories; of files, at most a sixth.
        test: The number of test trajectories; of files, at most a sixth.
        pool: Above 1, draw this many times as many initial conditions for training and validation,
            and give a quarter of each set to those on which the solver errs most in one interval.
        cases: Named initial conditions, reported beside the test set and never trained on.
        seed: Chooses the initial conditions, or the split of the files.
        tolerance: The relative change allowed when the reference's step is halved. If it is left
            out, a reference that is your own step only has to be well below the bare error.
        check_until: How far that is checked. By default all the way; less for chaos.
        max_frames: Cut every trajectory, and the warm-up, to this many frames. For trial runs.
        workers: Processes that load training batches.
    """

    path: str | None = None
    check: bool = True
    initial: InitialCondition | None = None
    train_initial: InitialCondition | None = None
    fixed: dict[str, InitialCondition] = field(default_factory=dict)
    reference: Reference | None = None
    reference_error: float | None = None
    times: list[float] | None = None
    train_until: float | None = None
    train_points: int | list[int] | list[list[int]] | None = None
    train_meshes: str | list[str] | None = None
    frame_steps: int | None = None
    warmup: float = 0.0
    warmup_scheme: Scheme | None = None
    settle: float = 0.0
    train: int = 64
    validation: int = 16
    test: int = 32
    pool: int = 1
    cases: dict[str, InitialCondition] = field(default_factory=dict)
    seed: int = 0
    tolerance: float = 1e-3
    check_until: float | None = None
    max_frames: int | None = None
    workers: int = 0
    _in_memory: Any = field(default=None, repr=False, compare=False)  # solutions, in place of files
    _meshes: tuple[Mesh, ...] = field(default=(), repr=False)  # `train_meshes`, once they are read

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(times=self.times, train_until=self.train_until, tolerance=self.tolerance)
        require_positive(train=self.train, validation=self.validation, test=self.test)
        require_positive(frame_steps=self.frame_steps, max_frames=self.max_frames)
        require_positive(check_until=self.check_until)
        require_positive(pool=self.pool, reference_error=self.reference_error)
        for name in ("warmup", "settle", "seed", "workers"):
            if not getattr(self, name) >= 0:
                raise InputError(f"{name} must be 0 or more, not {getattr(self, name)}.")
        self.fixed, self.cases = _distributions(self.fixed), _distributions(self.cases)
        self._check_training_grids()
        self._check_training_meshes()

    def _check_training_grids(self) -> None:
        """Refuse a `train_points` that names no grid, or more than the samples can cover."""
        if self.train_points in ([], ()):
            raise InputError("train_on (data.train_points) is empty. Give a grid, or leave it out.")
        grids = self.points_of_training_grids
        for number, points in enumerate(grids):
            require_positive(train_points=points)
            if points in grids[:number]:
                raise InputError(f"train_on (data.train_points) has the grid {points} twice.")
        if self.train < len(grids):
            raise InputError(
                f"data.train is {self.train}, but each of the {len(grids)} grids to train on needs "
                "a sample. Raise it, or give fewer grids."
            )

    def _check_training_meshes(self) -> None:
        """Refuse meshes to train on that are repeated, or on which no samples can be made."""
        meshes = self.training_meshes
        for number, mesh in enumerate(meshes):
            if mesh in meshes[:number]:
                raise InputError(
                    f"train_on (data.train_meshes) has one mesh twice, at {meshes.index(mesh)} and "
                    f"at {number}."
                )
        if self.supplied or not meshes:
            return
        if isinstance(self.initial, Listed):
            raise InputError(
                "The states in `initial` are on the problem's mesh, so there are none for those of "
                "train_on (data.train_meshes). Leave that out, or give `initial` a function."
            )
        if self.train < len(meshes):
            raise InputError(
                f"data.train is {self.train}, but each of the {len(meshes)} meshes to train on "
                "needs a sample. Raise it, or give fewer meshes."
            )

    @property
    def training_meshes(self) -> tuple[Mesh, ...]:
        """The meshes to train on. There are none if training is on the problem's own."""
        return self._meshes

    @property
    def points_of_training_grids(self) -> list[Any]:
        """The points of each grid that `train_points` names: one number, or one for each axis."""
        points = self.train_points
        if points is None:
            return []
        if isinstance(points, list | tuple) and all(isinstance(n, list | tuple) for n in points):
            return list(points)
        return [points]

    @property
    def source(self) -> Any:
        """The user's own solutions: those in memory, or a path. None if they are to be made."""
        return (self.path or None) if self._in_memory is None else self._in_memory

    @property
    def supplied(self) -> bool:
        """Whether the user brings the solutions."""
        return self.source is not None


def _distributions(by_name: dict[str, Any]) -> dict[str, InitialCondition]:
    """The same distributions, with any plain function taken as `initial` would take it."""
    return {
        name: DrawnBy(function=x) if callable(x) and not isinstance(x, InitialCondition) else x
        for name, x in by_name.items()
    }
