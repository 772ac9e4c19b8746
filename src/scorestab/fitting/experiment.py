"""The settings of an experiment. A config file is one `Experiment`, key for key."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torchmetrics import Metric

from scorestab._util.fingerprint import fingerprint
from scorestab.core.scheme import Scheme
from scorestab.data import vetting
from scorestab.data.generate import Generator
from scorestab.data.settings import Data
from scorestab.data.splits import Splits
from scorestab.data.supplied import split_files
from scorestab.equations import Semilinear, System
from scorestab.errors import InputError, require_positive, suggest
from scorestab.integrators import ETDRK4, Integrator
from scorestab.integrators.finite_volume import finite_volumes
from scorestab.networks import Architecture
from scorestab.problem import Problem
from scorestab.problem.ranges import Span, arguments_of
from scorestab.stabilizers import Stabilizer
from scorestab.stabilizers.constraint import Constraint

LEARNED = ("score", "score_finetuned")
_REFERENCE_REFINEMENT = 8


@dataclass(kw_only=True)
class Stage:
    """One stage of training.

    Args:
        steps: Optimiser steps. 0 skips the stage.
        epochs: How many times to stop for a validation rollout and a checkpoint.
        batch: Samples in a step, on each rank.
        lr: The peak learning rate.
        schedule: How the learning rate falls after its warm-up.
    """

    steps: int = 1000
    epochs: int = 1
    batch: int = 16
    lr: float = 3e-3
    schedule: Literal["cosine", "constant"] = "cosine"

    def __post_init__(self) -> None:
        require_positive(epochs=self.epochs, batch=self.batch, lr=self.lr)
        if self.steps < 0:
            raise InputError(f"steps must be 0 or more, not {self.steps}.")


@dataclass(kw_only=True)
class ScoreMatching(Stage):
    """Denoising score matching, which gives the row `score`.

    Args:
        noise: The range of σ, in units of the data's scale.
        spread: Above 1, the noise is up to this many times larger or smaller than the σ that the
            network is told, and half of it comes in local bursts, as a solver's errors do. The
            denoiser then judges the size itself, and leaves clean states alone.
        after: Stabilizers that follow each of this row's corrections.
    """

    noise: tuple[float, float] = (0.01, 1.0)
    spread: float = 1.0
    after: list[Stabilizer] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(noise=self.noise, spread=self.spread)
        if self.spread < 1:
            raise InputError(f"spread must be 1 or more, not {self.spread}.")


@dataclass(kw_only=True)
class FineTuning(Stage):
    """Training through the solver, which gives the row `score_finetuned`.

    Args:
        interval: K, the solver steps between corrections.
        sigma: The one noise level that is used, in units of the data's scale.
        unroll: The corrections in a training rollout, at the start and at the end.
        before: Stabilizers ahead of the network, each at its own interval.
        after: Stabilizers that follow each correction.
        train_projection: Apply projections in the training rollouts too, at some cost.
        start_noise: The range of the noise on a rollout's first frame, in the data's scale.
        norm: That of the loss. 1 suits shocks, which 2 would rather smear than misplace.
        dsm_weight: How much of the score-matching loss is kept.
        early: Above 1, early frames are drawn more often. For solutions that decay.
    """

    steps: int = 2000
    epochs: int = 6
    batch: int = 8
    interval: int = 5
    sigma: float = 0.1
    unroll: tuple[int, int] = (1, 4)
    before: list[Stabilizer] = field(default_factory=list)
    after: list[Stabilizer] = field(default_factory=list)
    train_projection: bool = False
    start_noise: tuple[float, float] = (1e-5, 1e-3)
    norm: Literal[1, 2] = 2
    dsm_weight: float = 0.0
    early: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(interval=self.interval, sigma=self.sigma, unroll=self.unroll)
        require_positive(start_noise=self.start_noise, early=self.early)


@dataclass(kw_only=True)
class Model:
    """The network and its training.

    Args:
        optimizer: SOAP is Adam in the eigenbasis of each layer's gradients.
        scale: The unit of the noise levels. By default, the training data's root mean square.
    """

    network: Architecture = field(default_factory=Architecture)
    dsm: ScoreMatching = field(default_factory=ScoreMatching)
    finetune: FineTuning = field(default_factory=FineTuning)
    optimizer: Literal["soap", "adam"] = "soap"
    scale: float | None = None

    def __post_init__(self) -> None:
        require_positive(scale=self.scale)
        if self.dsm.steps + self.finetune.steps == 0:
            raise InputError("model.dsm.steps and model.finetune.steps are both 0.")


@dataclass(kw_only=True)
class Search:
    """What tuning tries on validation rollouts, for the score step and the rival filter alike.

    Args:
        sigma: Noise levels, in units of the data's scale.
        gain: Values of η / σ². Tweedie's formula gives 1.
        eta: Values of η, in units of the scale squared, to try in place of `gain`.
        interval: Values of K as an interval. The filter also tries 1.
        repeats: Values of K as a repeat count.
        cutoff: The filter's cut-offs, as fractions of the Nyquist wavenumber.
        order: The filter's orders.
        trials: The most rollouts that one search may take, after a scan of all cut-offs and orders.
        samples: The validation samples in each.
        until: The time at which each ends. By default, the horizon.
    """

    sigma: list[float] = field(default_factory=lambda: [0.02, 0.05, 0.1, 0.3, 0.8])
    gain: list[float] = field(default_factory=lambda: [0.03, 0.1, 0.3, 1.0, 3.0, 12.0])
    eta: list[float] | None = None
    interval: list[int] = field(default_factory=lambda: [1, 5, 10, 20])
    repeats: list[int] = field(default_factory=lambda: [1])
    cutoff: list[float] = field(
        default_factory=lambda: [0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.5]
    )
    order: list[float] = field(default_factory=lambda: [2, 4, 8, 16])
    trials: int = 40
    samples: int = 16
    until: float | None = None

    def __post_init__(self) -> None:
        require_positive(**vars(self))


@dataclass(kw_only=True)
class Comparison:
    """What the verdict compares.

    Args:
        methods: Classical rows to add, or to put in place of the default of that name. Null
            leaves a row out.
        metrics: Metrics to report beside the built-in ones.
        long_run: The saved corrector is also run on to this many times the horizon.
        refine: The solver is refined until it is as accurate as the saved corrector, or would cost
            more than this many times as much.
        native: Let the correction run as C in long rollouts, and when it is timed.
        stationary: The solutions' statistics do not change in time, so compare the long run's
            mean spectrum with the training data's.
        long_reference: Compare it with an equally long run of this scheme instead. For an
            equation whose statistics take longer than the horizon to settle.
    """

    methods: dict[str, Scheme | None] = field(default_factory=dict)
    metrics: list[Metric] = field(default_factory=list)
    long_run: float = 10.0
    refine: float = 4.0
    native: bool = True
    stationary: bool = False
    long_reference: Scheme | None = None

    def __post_init__(self) -> None:
        require_positive(long_run=self.long_run, refine=self.refine)
        if self.long_reference and not self.stationary:
            raise InputError("compare.long_reference needs compare.stationary to be true.")
        if taken := set(self.methods) & {*LEARNED, "tuned_filter", "reference"}:
            raise InputError(f"compare.methods cannot define '{taken.pop()}'. Use another name.")


@dataclass(kw_only=True)
class Experiment:
    """A problem, a cheap solver for it, and how to train and judge a correction.

    Args:
        integrator: The solver to correct.
        calls: For a costly solver: the most steps, of one sample each, that training, tuning and
            validation may take together. Fine-tuning then learns from each many times, and takes no
            gradients through the solver.
        ranges: For dt, the equation's coefficients or the solver's arguments, by name. Samples draw
            their own values, and the corrector holds for all. It is saved at those of `problem`.
        constrain: A function of one NumPy state, named as `module.function`, that is applied after
            each correction. It takes the same optional arguments as a step.
    """

    problem: Problem
    integrator: Integrator
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    search: Search = field(default_factory=Search)
    compare: Comparison = field(default_factory=Comparison)
    calls: int | None = None
    ranges: dict[str, Span] = field(default_factory=dict)
    constrain: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        require_positive(calls=self.calls)
        self.problem = self.problem._at({name: self._own_value(name) for name in self.ranges})
        if isinstance(self.problem.equation, System) and self.problem.grid.centring == "node":
            raise InputError(
                "A system's shocks need cell averages: set problem.grid.centring to cell."
            )
        finetune = self.model.finetune
        stabilizers = [*self.model.dsm.after, *finetune.before, *finetune.after, *self.constraints]
        Scheme(self.integrator, stabilizers).check(self.problem)
        stated_reference = self.reference if self.data.reference else None
        for reference in filter(None, (stated_reference, self.compare.long_reference)):
            reference.check(self.problem)
        state = torch.ones(1, *self.problem.shape, dtype=self.problem.dtype)
        self.problem.equation.invariants(state, self.problem.grid)  # some need a periodic grid

    def _own_value(self, name: str) -> float:
        """That of `problem` or `integrator`, for a name in `ranges`."""
        span, coefficients = self.ranges[name], arguments_of(self.problem.equation)
        value = coefficients.get(name, self.integrator._argument(name))
        if name == "dt":
            value = self.problem.dt
            if self.data.supplied or not self.integrator.adjustable:
                raise InputError("A range of dt needs generated data, and a solver that takes dt.")
            require_positive(**{"ranges.dt.low": span.low})
        value = (span.low + span.high) / 2 if value is ... else value
        if isinstance(value, bool) or not isinstance(value, int | float):
            numbers = ["dt", *(n for n, x in coefficients.items() if isinstance(x, float))]
            raise InputError(
                f"ranges has '{name}', but that is no number of the equation or the solver. "
                + suggest(name, numbers)
            )
        span.require(value, f"The config's own {name}")
        for end in (span.low, span.high):  # the equation checks its own coefficients
            self.problem._at({name: end})
        return value

    @property
    def varies(self) -> bool:
        """Whether samples differ in more than their first state."""
        return bool(self.ranges or self.problem.equation.fixed)

    @property
    def reference(self) -> Scheme | None:
        """The scheme that makes trusted solutions, if the equation has one."""
        if self.data.reference is None and self.spectral:
            return Scheme(ETDRK4(), dt=self.problem.dt / 4)
        if self.data.reference is None and isinstance(self.problem.equation, System):
            points = list(self.problem.grid.refined(_REFERENCE_REFINEMENT).points)
            return Scheme(finite_volumes(self.problem.equation), points=points)
        stated = self.data.reference
        return stated.scheme(self.problem, self.integrator) if stated else None

    @property
    def refines_its_solver(self) -> bool:
        """Whether the good solutions come from the solver itself, at a finer step or grid."""
        stated = self.data.reference
        if stated is None or self.data.supplied:
            return False
        return not stated.integrator or fingerprint(stated.integrator) == fingerprint(
            self.integrator
        )

    @property
    def constraints(self) -> list[Stabilizer]:
        """What follows each correction, after all else."""
        return [Constraint(function=self.constrain)] if self.constrain else []

    @property
    def training_problem(self) -> Problem:
        points = self.data.train_points or self.problem.grid.points
        smaller = self.problem.grid.with_points(points, same_spacing=True)
        return replace(self.problem, grid=smaller) if self.data.train_points else self.problem

    @property
    def spectral(self) -> bool:
        """Whether a spectral solver applies."""
        return isinstance(self.problem.equation, Semilinear) and all(self.problem.grid.periodic)

    @property
    def components(self) -> list[object]:
        """All that a corrector trained by this experiment may refer to."""
        finetune, reference = self.model.finetune, self.reference
        return [
            self.problem.equation,
            self.integrator,
            *self.model.dsm.after,
            *finetune.before,
            *finetune.after,
            *self.constraints,
            *([reference.integrator, *reference.stabilizers] if reference else []),
        ]

    def plan_splits(self) -> Callable[[torch.device], Splits]:
        """Find all that is wrong with the data now. The result gives the solutions."""
        if self.data.train_points and (self.data.supplied or self.model.network.kind != "local"):
            raise InputError(
                "data.train_points needs generated data, and model.network.kind: local."
            )
        if self.data.supplied:
            splits = self.supplied_splits()
            vetting.vet_solver(self.problem, self.integrator, splits.validation.first(2), self.data)
            return lambda _: splits.with_scales(self.problem.equation)
        generate = self.generator().plan(self.training_problem)
        vetting.vet_on_drawn_starts(self.generator())
        return lambda device: generate(device).with_scales(self.problem.equation)

    def supplied_splits(self, quiet: bool = False) -> Splits:
        """The user's own solutions, checked and split. With `quiet`, no warning is printed."""
        data = self.data
        return split_files(self.problem, data, self.reference, self.ranges, quiet, data.source)

    def generator(self) -> Generator:
        if self.data.initial is None or self.data.times is None:
            raise InputError(
                "Set data.path to your files, or data.initial and data.times. To `scorestab.fit`, "
                "these are `solutions`, or `initial` and `until`."
            )
        if self.reference is None:
            remedy = "Set" if self.integrator.adjustable else "Give the step an argument dt, or set"
            raise InputError(
                f"There is no way to make good solutions. {remedy} data.reference to a scheme "
                "that makes them, or give your own. The default, ETDRK4, needs the form Semilinear "
                "and a periodic grid."
            )
        if set(self.data.fixed) != set(names := self.problem.equation.fixed):
            raise InputError(
                f"data.fixed needs one family for each fixed field of the equation, {list(names)}, "
                f"and has {list(self.data.fixed)}."
            )
        finetune = self.model.finetune
        solver = Scheme(self.integrator, finetune.before)
        return Generator(
            self.problem, self.data, self.reference, solver, finetune.interval, self.ranges
        )

    def splits(self) -> Splits:
        return self.plan_splits()(torch.device("cpu"))
