"""The settings of an experiment. A config file is one `Experiment`, key for key.

The lines under `Args:` are what `fit --help` and the manual's page of config keys show, so each has
to make sense by itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, cast

import torch
from torchmetrics import Metric

from scorestab._util.fingerprint import fingerprint
from scorestab.core.scheme import Scheme, refined
from scorestab.data import vetting
from scorestab.data.config import Data
from scorestab.data.generate import DataGenerator
from scorestab.data.splits import Splits
from scorestab.data.supplied import split_files
from scorestab.equations import Semilinear, System
from scorestab.errors import InputError, require_positive, suggest
from scorestab.grid import Domain, require_grid
from scorestab.integrators import ETDRK4, Integrator
from scorestab.integrators.arguments import with_arguments
from scorestab.integrators.finite_volume import finite_volumes
from scorestab.integrators.function import argument_names
from scorestab.integrators.no_step import NoStep
from scorestab.networks import Architecture
from scorestab.problem import Problem, with_values
from scorestab.problem.ranges import Ranges, ValueRange, arguments_of
from scorestab.stabilizers import Stabilizer
from scorestab.stabilizers.constraint import Constraint

LEARNED = ("score", "score_finetuned")
"""The methods of the comparison that use the network: after each of the two stages of training."""

# The default reference solutions. Each factor trades their accuracy against the time to make them.
_REFERENCE_STEPS_PER_STEP = 4  # of ETDRK4, whose error then falls 256-fold
_REFERENCE_REFINEMENT = 8  # of a system's grid, since shocks converge at first order at best


@dataclass(kw_only=True)
class Stage:
    """One stage of training.

    Args:
        steps: The number of optimiser steps in this stage. 0 skips the stage.
        epochs: The number of equal parts into which the steps are divided. After each, the weights
            are validated and a checkpoint is written.
        batch: The number of samples in each optimiser step, for each training process.
        lr: The peak learning rate, which is reached after a short warm-up.
        schedule: What the learning rate does after its warm-up: fall to zero along a cosine, or
            stay constant.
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
    """The first stage of training, in which the network learns to remove noise from solutions.

    This is denoising score matching. It gives the method that the report calls `score`.

    Args:
        noise: The smallest and the largest standard deviation σ of the noise that is added, as
            multiples of `model.scale`.
        spread: How many times larger or smaller the added noise may be than the level σ that the
            network is told. Above 1, half of the noise also comes in local bursts, as a solver's
            errors do, so the network learns to judge its size and to leave clean states alone.
        after: Stabilizers, such as `Projection`, that are applied after each correction of the
            method `score`.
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
    """The second stage of training, in which the network learns to cancel the solver's error.

    It trains on rollouts: short runs of the corrected solver, each compared with a reference
    solution. It gives the method that the report calls `score_finetuned`.

    Args:
        interval: The number K of solver steps from one correction to the next.
        sigma: The noise level σ that the network is told at every correction, as a multiple of
            `model.scale`.
        unroll: The number of corrections in one training rollout, at the start of this stage and
            at its end. It grows geometrically in between.
        before: Stabilizers, such as a filter, that keep the solver from blowing up between
            corrections. Each is applied at its own interval, ahead of the network.
        after: Stabilizers, such as `Projection`, that are applied after each correction of the
            method `score_finetuned`.
        train_projection: Whether a `Projection` in `after` is applied in training rollouts too.
            By default it is left out of them, so the network learns to keep the invariants itself.
        start_noise: The smallest and the largest standard deviation of the noise that is added to
            the first state of a training rollout, as multiples of `model.scale`.
        norm: The norm in which the loss measures the error: 1 or 2. Choose 1 for shocks, since the
            2-norm would rather smear a shock than misplace it.
        dsm_weight: The weight with which the first stage's loss, that of score matching, is added
            to this stage's. 0 leaves it out.
        early: How strongly training favours early times. At 1, a rollout begins at any time of a
            solution alike. Raise it for solutions that decay.
        crop: Train a local network on windows of this many cells a side, drawn where the corrector
            was most wrong, in place of whole states. It suits thin fronts. Fine-tuning then takes
            no gradients through the solver.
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
    crop: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(interval=self.interval, sigma=self.sigma, unroll=self.unroll)
        require_positive(start_noise=self.start_noise, early=self.early, crop=self.crop)


@dataclass(kw_only=True)
class Model:
    """The network and its training.

    Args:
        network: The network's kind and size.
        dsm: The first stage of training: denoising score matching.
        finetune: The second stage of training: fine-tuning through the solver.
        optimizer: The optimiser of both stages: `adam`, or `soap`, which is Adam in the eigenbasis
            of each layer's gradients.
        scale: The typical size of the solution, of which all noise levels are multiples. By
            default it is the root mean square of the training data.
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
        if self.finetune.crop and not self.network.local:
            raise InputError("model.finetune.crop needs a local network.")


@dataclass(kw_only=True)
class Search:
    """The values that tuning tries on the validation set, for the correction and the rival filter.

    A correction is u + η s(u, σ), where s is the learned score, σ a noise level and η a step size.
    The rival is an exponential filter of the spectrum, which is tuned by the same search.

    Args:
        sigma: The noise levels σ to try for the correction, as multiples of `model.scale`.
        gain: The strengths to try for the correction, as η / σ², where η is its step size and σ its
            noise level. At 1 it removes all the noise that the network sees (Tweedie's formula).
        eta: The step sizes η to try for the correction, as multiples of the square of
            `model.scale`. If given, they take the place of `gain`.
        interval: The numbers of solver steps to try from one correction to the next. The rival
            filter tries them too, and also 1.
        repeats: The numbers of times to try applying the network within one correction.
        cutoff: The cut-offs to try for the rival filter, as fractions of the highest wavenumber
            that the grid holds.
        order: The orders to try for the rival filter. A higher order cuts off more sharply.
        trials: The most combinations of these values that one search may try. The rival filter's
            first scan, of every cut-off with every order, is not counted.
        samples: The number of validation samples on which each combination is tried.
        until: The time up to which each combination is run. By default the last of `data.times`.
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
    """How the trained corrector is compared with classical methods, for the report.

    Args:
        methods: Classical methods to add to the comparison, each a name with a scheme. A built-in
            method's name, such as `weno5`, replaces that method, and null leaves it out.
        metrics: More metrics to report beside the built-in ones: registered names, or classes of
            torchmetrics.
        error: Your own measure of a run's error, named as `module.function`. It is called as
            `error(u, reference)` on NumPy arrays [time, channel, *space] of the frames after the
            first, and returns one number: 0 for no error, and about 1 if the solution is lost.
            A further argument called `grid` or `mesh` is filled in. Calibration, tuning, the choice
            of weights and the speed-up then go by it.
        long_run: The length of the test of long-term stability, in which the saved corrector runs
            on to this multiple of the last of `data.times`.
        refine: The limit of the search for the speed-up. That refines the uncorrected solver until
            it is as accurate as the corrected one, or would cost this many times as much as that or
            as the bare solver, whichever costs more.
        seconds: About how long the runs of that search may take, summed over all workers. With
            more, it compares on more test samples. By default a quarter of the time of the fit.
        native: Whether the correction may be compiled to C, for long rollouts and when it is timed.
        stationary: Whether the solutions' statistics are constant in time, as in steady turbulence.
            If so, the mean spectrum of the long run is compared with that of the training data,
            or of the test data if training is on other grids.
        long_reference: With `stationary`, a scheme whose own long run gives the spectrum to compare
            with, in place of the training data. For statistics that take longer to settle than the
            training solutions last.
    """

    methods: dict[str, Scheme | None] = field(default_factory=dict)
    metrics: list[Metric] = field(default_factory=list)
    error: Callable[..., Any] | None = None
    long_run: float = 10.0
    refine: float = 4.0
    seconds: float | None = None
    native: bool = True
    stationary: bool = False
    long_reference: Scheme | None = None

    def __post_init__(self) -> None:
        require_positive(long_run=self.long_run, refine=self.refine, seconds=self.seconds)
        if self.long_reference and not self.stationary:
            raise InputError("compare.long_reference needs compare.stationary to be true.")
        for name in self.methods:
            if name in (*LEARNED, "tuned_filter", "reference"):
                raise InputError(f"compare.methods cannot define '{name}'. Use another name.")


@dataclass(kw_only=True)
class Experiment:
    """A problem, a cheap solver for it, and how to train and judge a correction.

    Args:
        integrator: The solver to correct: a registered name such as `FTCS`, or `Function` for a
            step of your own.
        calls: A budget for a costly solver: the most solver steps, each of one sample, that
            training, tuning and validation may take together. Fine-tuning then reuses each step
            many times, and takes no gradients through the solver.
        ranges: The numbers that vary from sample to sample, each a name with `low` and `high`:
            `dt`, coefficients of the equation, or arguments of the solver. One corrector is trained
            for the whole range, and is saved at the values in `problem`.
        constrain: A function of one NumPy state, named as `module.function`, that is applied after
            each correction, such as one that sets boundary values. It may take the same optional
            arguments as a solver's step.
        solver: If false, the network is trained to take the whole step alone. `integrator` still
            makes the data, and is still the rival.
        calibrate: Arguments of the solver that may be fitted to the training data, each a name with
            its least and its greatest value. They are fitted for the run that is corrected, and
            again for each refinement that the speed-up tries.
        fitted_arguments: The values of those arguments in the run that is corrected, by name.
            `fit` finds them, unless they are given here. The reference keeps the solver's own.
    """

    problem: Problem
    integrator: Integrator
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    search: Search = field(default_factory=Search)
    compare: Comparison = field(default_factory=Comparison)
    calls: int | None = None
    ranges: dict[str, ValueRange] = field(default_factory=dict)
    constrain: Callable[..., Any] | None = None
    solver: bool = True
    calibrate: dict[str, list[float]] = field(default_factory=dict)
    fitted_arguments: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive(calls=self.calls)
        nominal_values = {name: self._nominal_value(name) for name in self.ranges}
        self.problem = with_values(self.problem, nominal_values)
        if isinstance(self.problem.equation, System) and self.problem.grid.centring == "node":
            raise InputError(
                "A system's shocks need cell averages: set problem.grid.centring to cell."
            )
        self._check_training_domains()
        if self.model.finetune.crop:
            require_grid(self.problem.grid, "Training on crops (model.finetune.crop)")
        Scheme(self.integrator, self._stabilizers).check(self.problem)
        self._check_calibration()
        if not self.solver:
            self._check_network_alone()
        stated_reference = self.reference if self.data.reference else None
        for reference in (stated_reference, self.compare.long_reference):
            if reference:
                reference.check(self.problem)
        state = torch.ones(1, *self.problem.shape, dtype=self.problem.dtype)
        self.problem.equation.invariants(state, self.problem.grid)  # some need a periodic grid

    def _check_training_domains(self) -> None:
        """Refuse a domain to train on whose states are not like those of the problem."""
        axes, centring = self.problem.grid.ndim, self.problem.grid.centring
        for number, mesh in enumerate(self.data.training_meshes):
            if mesh.ndim != axes:
                raise InputError(
                    f"train_on[{number}] is a {mesh.ndim}D mesh, but the problem is {axes}D."
                )
            if mesh.centring != centring:
                raise InputError(
                    f"train_on[{number}] has a value for each {mesh.centring}, but the problem's "
                    f"mesh has one for each {centring}. Give them the same centring."
                )
        if self.data.training_meshes and not self.integrator.takes_any_grid:
            raise InputError(
                "train_on (data.train_meshes) needs a step for each of its meshes, but yours is "
                "not told its mesh. Give it an argument `mesh`, or pass Function(factory=...)."
            )
        if self.data.train_points:
            require_grid(self.problem.grid, "data.train_points")
        for points in self.data.points_of_training_grids:
            if isinstance(points, list | tuple) and len(points) != axes:
                raise InputError(
                    f"data.train_points has a grid of {list(points)} points, but the problem is "
                    f"{axes}D. Several grids are a list of lists, such as "
                    f"{[[32] * axes, [48] * axes]}."
                )

    def _check_calibration(self) -> None:
        """Refuse an argument that cannot be fitted, and bounds that the solver does not allow."""
        for name in {**self.calibrate, **self.fitted_arguments}:
            key = "calibrate" if name in self.calibrate else "fitted_arguments"
            value = self.integrator.argument_value(name)
            if name in self.ranges:
                raise InputError(f"{name} is in both ranges and {key}. Leave it out of one.")
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(
                    f"{key} has '{name}', but the solver has no such argument whose value is a "
                    "number. It must be an argument of a built-in integrator, or one of your step "
                    "or factory that has a default or a value in `arguments`. "
                    + suggest(name, set(argument_names(self.integrator)) - {name})
                )
        for name, bounds in self.bounds.items():
            bounds.require(self.own_arguments[name], f"The solver's own {name}")
            for end in (bounds.low, bounds.high):  # an integrator checks its own arguments
                with_arguments(self.integrator, {name: end})
        fitted = self.fitted_arguments.keys()
        if fitted and self.calibrate and fitted != self.calibrate.keys():
            raise InputError(
                f"fitted_arguments has {list(fitted)}, and calibrate {list(self.calibrate)}. Give "
                "both the same names, or leave fitted_arguments out for a new run to fit them."
            )

    def _check_network_alone(self) -> None:
        """Refuse what has no meaning, or cannot be learned, if the network takes the whole step."""
        finetune = self.model.finetune
        if not finetune.steps:
            raise InputError(
                "With solver false, model.finetune.steps cannot be 0: only fine-tuning teaches the "
                "network to take a step."
            )
        if finetune.before:
            raise InputError(
                "With solver false there is no solver for model.finetune.before to filter. Leave "
                "that out, or move it to model.finetune.after."
            )
        if self.integrator.needs_time(self.problem.equation):
            raise InputError(
                "With solver false the network takes the whole step, and it is not told the time. "
                "This solver's step depends on t."
            )

    def _nominal_value(self, name: str) -> float:
        """The value that `problem` or `integrator` has for a name in `ranges`, once checked."""
        value_range, coefficients = self.ranges[name], arguments_of(self.problem.equation)
        value = coefficients.get(name, self.integrator.argument_value(name))
        if name == "dt":
            value = self.problem.dt
            if self.data.supplied or not self.integrator.adjustable:
                raise InputError("A range of dt needs generated data, and a solver that takes dt.")
            require_positive(**{"ranges.dt.low": value_range.low})
        if value is ...:  # the solver takes this argument, and has no default for it
            value = (value_range.low + value_range.high) / 2
        if isinstance(value, bool) or not isinstance(value, int | float):
            numbers = ["dt", *(n for n, x in coefficients.items() if isinstance(x, float))]
            raise InputError(
                f"ranges has '{name}', but that is no number of the equation or the solver. "
                + suggest(name, numbers)
            )
        value_range.require(value, f"The config's own {name}")
        for end in (value_range.low, value_range.high):  # the equation checks its own coefficients
            with_values(self.problem, {name: end})
        return value

    @property
    def _stabilizers(self) -> list[Stabilizer]:
        """The stabilizers that go with the network, in either learned method."""
        finetune = self.model.finetune
        return [*self.model.dsm.after, *finetune.before, *finetune.after, *self.constraints]

    @property
    def bounds(self) -> Ranges:
        """The range of each argument in `calibrate`. A positive one is logarithmic."""
        ranges = {}
        for name, ends in self.calibrate.items():
            if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
                raise InputError(f"calibrate.{name} takes [low, high], not {list(ends)}.")
            ranges[name] = ValueRange(low=ends[0], high=ends[1], log=ends[0] > 0)
        return ranges

    @property
    def own_arguments(self) -> dict[str, float]:
        """The values that the user's solver has for the arguments in `calibrate`."""
        return {name: cast(float, self.integrator.argument_value(name)) for name in self.calibrate}

    @property
    def fitted_solver(self) -> Integrator:
        """The solver as it runs on the problem's own grid: with `fitted_arguments` in place."""
        return with_arguments(self.integrator, self.fitted_arguments)

    @property
    def corrected_integrator(self) -> Integrator:
        """What each correction follows: the fitted solver, or no step at all."""
        return self.fitted_solver if self.solver else NoStep()

    @property
    def varies(self) -> bool:
        """Whether samples differ in more than their initial conditions."""
        return bool(self.ranges or self.problem.equation.fixed)

    @property
    def reference(self) -> Scheme | None:
        """The scheme that makes reference solutions: the stated one, or the default if any."""
        if self.data.reference:
            return self.data.reference.scheme(self.problem, self.integrator)
        if self.spectral:
            return Scheme(ETDRK4(), dt=self.problem.dt / _REFERENCE_STEPS_PER_STEP)
        if isinstance(self.problem.equation, System):
            scheme = Scheme(finite_volumes(self.problem.equation))
            return refined(scheme, self.problem.grid, _REFERENCE_REFINEMENT)
        return None

    @property
    def refines_its_solver(self) -> bool:
        """Whether the reference solutions come from the solver itself, at a finer step or grid."""
        stated = self.data.reference
        if stated is None or self.data.supplied:
            return False
        if not stated.integrator:
            return True
        return fingerprint(stated.integrator) == fingerprint(self.integrator)

    @property
    def constraints(self) -> list[Stabilizer]:
        """The `constrain` function as a stabilizer, if there is one. It is applied last."""
        return [Constraint(function=self.constrain)] if self.constrain else []

    @property
    def training_problems(self) -> list[Problem]:
        """The problem on each domain of the training data. By default that is its own grid."""
        domains: list[Domain] = list(self.data.training_meshes)
        for points in self.data.points_of_training_grids:
            grid = require_grid(self.problem.grid, "data.train_points")
            domains.append(grid.with_points(points, same_spacing=True))
        return [replace(self.problem, grid=domain) for domain in domains] or [self.problem]

    @property
    def spectral(self) -> bool:
        """Whether a spectral solver can solve the problem."""
        return isinstance(self.problem.equation, Semilinear) and all(self.problem.grid.periodic)

    @property
    def components(self) -> list[object]:
        """The components that a corrector trained by this experiment may refer to."""
        components: list[object] = [self.problem.equation, self.integrator, *self._stabilizers]
        if reference := self.reference:
            components += [reference.integrator, *reference.stabilizers]
        return components

    def plan_splits(self) -> Callable[[torch.device], Splits]:
        """Check the data, and return a function that gives the solutions on a device.

        The checks come ahead of any long work. Solving is left to that function.
        """
        if self.data.train_points and (self.data.supplied or not self.model.network.local):
            raise InputError(
                "data.train_points needs generated data, and model.network.kind: local."
            )
        if self.data.supplied:
            splits = self.supplied_splits()
            vetting.vet_solver(self.problem, self.integrator, splits.validation.first(2), self.data)
            return lambda _: splits.with_scales(self.problem.equation)
        generate = self.generator().plan(self.training_problems)
        vetting.vet_on_drawn_samples(self.generator())
        return lambda device: generate(device).with_scales(self.problem.equation)

    def supplied_splits(self, quiet: bool = False) -> Splits:
        """The user's own solutions, checked and split. With `quiet`, no warning is printed."""
        data = self.data
        trained_on = self.training_problems if data.training_meshes else []
        return split_files(
            self.problem, data, self.reference, self.ranges, quiet, data.source, trained_on
        )

    def generator(self) -> DataGenerator:
        """The generator of reference solutions, for an experiment that is supplied with none."""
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
        names = self.problem.equation.fixed
        if set(self.data.fixed) != set(names):
            raise InputError(
                f"data.fixed needs a distribution for each of the fixed fields, {list(names)}, "
                f"and has {list(self.data.fixed)}."
            )
        finetune = self.model.finetune
        solver = Scheme(self.fitted_solver, finetune.before)
        return DataGenerator(
            self.problem, self.data, self.reference, solver, finetune.interval, self.ranges
        )

    def splits(self) -> Splits:
        """The training, validation and test solutions, on the CPU."""
        return self.plan_splits()(torch.device("cpu"))


SECTIONS = tuple(section.name for section in fields(Experiment))
"""The keys at the top level of a config that describe its experiment."""
