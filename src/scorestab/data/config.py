"""The `data` section of a config."""

from dataclasses import dataclass, field
from typing import Any

from scorestab.core.scheme import Scheme
from scorestab.data.reading.settings import Reading
from scorestab.errors import InputError, require_positive
from scorestab.initial import InitialCondition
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
        refine: In place of `points`: how many times finer than the problem's its grid is.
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
        integrator, points = self.integrator or solver, self.points
        if self.refine not in (None, 1):
            if not integrator.takes_any_grid:
                raise InputError(
                    "The reference cannot be refined: its step takes no dx or grid after the "
                    "state. If it takes the grid and returns the step, pass it as "
                    "Function(factory=...)."
                )
            points = list(problem.grid.refined(self.refine).points)
        return Scheme(integrator, self.stabilizers, self.dt, points, self.truncate)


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
        frame_steps: Solver steps between generated frames. By default the interval K.
        warmup: Time to solve for and discard, to reach an attractor.
        warmup_scheme: A cheaper scheme for the warm-up. By default the reference.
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
    frame_steps: int | None = None
    warmup: float = 0.0
    warmup_scheme: Scheme | None = None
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

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(times=self.times, train_until=self.train_until, tolerance=self.tolerance)
        require_positive(train=self.train, validation=self.validation, test=self.test)
        require_positive(frame_steps=self.frame_steps, max_frames=self.max_frames)
        require_positive(check_until=self.check_until)
        require_positive(pool=self.pool, reference_error=self.reference_error)
        for name in ("warmup", "seed", "workers"):
            if not getattr(self, name) >= 0:
                raise InputError(f"{name} must be 0 or more, not {getattr(self, name)}.")
        self._check_training_grids()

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
