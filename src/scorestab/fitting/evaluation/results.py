"""The results of the comparison, which evaluation builds and the verdict, report and logs read.

`Results` is results.json, field for field and in the same order. Users' programs read that file,
so a field may be added here, but none may be renamed or removed. A field that an earlier release
did not write needs a default.

Unless it says otherwise, an error is the relative L2 error of the equation's observable. One over
all frames is by the config's `compare.error`, if it has that. A figure that could not be measured,
such as the error of a run that lost every sample, is NaN.
"""

import math
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

from scorestab._util import files
from scorestab._util.registry import Spec
from scorestab.correction.outline import MeshOutline
from scorestab.fitting.evaluation.serialise import from_plain, to_plain
from scorestab.grid import Domain, Grid
from scorestab.problem.ranges import ValueRange

FORMAT = 1


def median_of(errors: Iterable[float]) -> float:
    """The median error of the samples that never blew up."""
    return statistics.median([error for error in errors if not math.isnan(error)] or [math.nan])


def worst_of(errors: Iterable[float]) -> float:
    """The largest error of the samples that never blew up."""
    return max((error for error in errors if not math.isnan(error)), default=math.nan)


@dataclass(frozen=True, kw_only=True)
class MethodResult:
    """How one method did on one set of test samples.

    Attributes:
        status: "diverged" if any sample blew up.
        scheme: The method's scheme in one line.
        own_step: Whether the scheme has a time step or a grid of its own.
        projected: The invariants that the scheme restores by projection.
        diverged: How many samples blew up.
        blowup_time: The mean time at which they did.
        seconds: The time of one pass over the test set and the cases together.
        mean_error: The error over all frames, of the samples that never blew up.
        correlated_until: When the mean correlation with the reference fell to 0.95.
        metrics: Each metric by its name, and then by the label of a reported time.
        errors: Each sample's error over all frames, or NaN if it blew up.
        median_error: The median of those, beside `mean_error`.
        worst_error: The largest.
    """

    status: Literal["ok", "diverged"]
    scheme: str
    own_step: bool
    projected: list[str]
    diverged: int
    blowup_time: float
    seconds: float
    mean_error: float
    correlated_until: float
    metrics: dict[str, dict[str, float]]
    errors: list[float] = field(default_factory=list)
    median_error: float = math.nan
    worst_error: float = math.nan

    def at_horizon(self, metric: str) -> float:
        """The value of a metric at the last reported time."""
        return list(self.metrics[metric].values())[-1]


@dataclass(frozen=True, kw_only=True)
class NotApplicable:
    """A method that was not run, and the reason.

    The blank figures let a reader of results.json look them up for every method alike.
    """

    status: Literal["not_applicable"] = "not_applicable"
    reason: str
    diverged: int = 0
    blowup_time: None = None
    seconds: None = None
    metrics: dict[str, dict[str, float]] = field(default_factory=dict)


MethodResults = dict[str, MethodResult | NotApplicable]


def methods_that_ran(methods: MethodResults) -> dict[str, MethodResult]:
    """The results by method, without the methods that do not apply."""
    return {name: result for name, result in methods.items() if isinstance(result, MethodResult)}


@dataclass(frozen=True, kw_only=True)
class CaseResults:
    """How every method did on a case, which is a further test set with a name."""

    samples: int
    methods: MethodResults


@dataclass(frozen=True, kw_only=True)
class Speedup:
    """What the user's solver costs when it is refined to the corrected solver's error.

    Attributes:
        times: That cost, over the corrected solver's. Below 1, refining wins.
        rival: The scheme of the refinement that is as accurate. For a bound, it is the most
            accurate that was tried.
        rival_in_words: The same refinement, as a sentence calls it.
        bound: Whether no refinement was as accurate, so that `times` is a lower bound.
        error: The corrected solver's mean error.
        rival_error: The rival's, on the same samples.
        samples: How many test samples were used, counting from the first.
        beats_bare_solver: If not, the rival is the bare solver, and `times` is at most 1.
        interpolated: Whether `times` lies between the rival's cost and a less accurate run's.
        last_time_only: Whether the errors are those at the horizon, and no mean over time.
        median_error: The corrected solver's median error, on the same samples.
        worst_error: Its largest.
        rival_median_error: The rival's median error.
        rival_worst_error: The rival's largest.
        rival_arguments: The values that `calibrate` found for the rival.
        device: Where both were timed: "CPU", or a GPU's model. Older files do not say.
    """

    times: float
    rival: str
    rival_in_words: str
    bound: bool
    error: float
    rival_error: float
    samples: int
    beats_bare_solver: bool
    interpolated: bool
    last_time_only: bool
    median_error: float = math.nan
    worst_error: float = math.nan
    rival_median_error: float = math.nan
    rival_worst_error: float = math.nan
    rival_arguments: dict[str, float] = field(default_factory=dict)
    device: str | None = None


@dataclass(frozen=True, kw_only=True)
class RefinementRun:
    """One of the runs on which the speed-up rests.

    Attributes:
        family: The name of its sequence of refinements, or "corrector", or "reference".
        cost: Its time, over the corrected solver's.
        arguments: The values that `calibrate` found for this run of the solver.
    """

    family: str
    scheme: str
    error: float
    diverged: int
    cost: float
    median_error: float = math.nan
    worst_error: float = math.nan
    arguments: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Payback:
    """When training has paid for itself.

    Attributes:
        fit_seconds: The time that the fit took up to the saved corrector, if that is known.
        seconds_saved: What one corrected run to the horizon saves over the refined solver.
        runs: How many such runs repay the fit. None if they never do, or it is not known.
    """

    fit_seconds: float | None
    seconds_saved: float
    runs: int | None


@dataclass(frozen=True, kw_only=True)
class FinalError:
    """A scheme's mean error at the horizon, and how many samples blew up before it."""

    error: float
    diverged: int


@dataclass(frozen=True, kw_only=True)
class SweepPoint:
    """The corrector at one value in a range, beside a filter that is tuned for that value."""

    value: float
    samples: int
    corrector: FinalError
    tuned_filter: FinalError


@dataclass(frozen=True, kw_only=True)
class LongRun:
    """How the saved corrector did far past the horizon.

    Attributes:
        until: The time at which the run ended.
        out_of_range: How many samples left the range of the training data.
        out_of_range_within_horizon: How many had left it by the horizon.
    """

    until: float
    samples: int
    diverged: int
    out_of_range: int
    out_of_range_within_horizon: int


@dataclass(frozen=True, kw_only=True)
class StationaryLongRun(LongRun):
    """A long run of a statistically steady solution, with its statistics against true ones.

    Attributes:
        mean_square_ratio: The run's mean square about its mean, over the true one.
        spectrum_modes: How many of the lowest modes hold nearly all of the true energy. On a mesh,
            which has no spectrum, it is 0.
        spectrum_gap: The largest relative error of the mean energy in any of those modes.
        compared_with: Where the true statistics came from, in words.
    """

    mean_square_ratio: float
    spectrum_modes: int
    spectrum_gap: float
    compared_with: str


@dataclass(frozen=True, kw_only=True)
class SummaryLine:
    """One line of the verdict's small table. Its cost is relative to the corrected solver's."""

    method: str
    error: float
    diverged: int
    cost: float
    median_error: float = math.nan
    worst_error: float = math.nan


@dataclass(frozen=True, kw_only=True)
class SolverFailures:
    """How many calls of the user's step raised, crashed or hung, and the first one's traceback."""

    count: int
    first: str | None


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """Everything that the comparison measured, and on what problem.

    Attributes:
        grid: The problem's grid, or a few figures of its mesh.
        observable: The name of the quantity whose errors are measured.
        fields: The names of its fields. A field is a channel, or the channels of one vector.
        channels: The names of the state's channels.
        offsets: What was taken off each field that has an offset, before errors were measured.
        faint_fields: The fields that nearly vanish in some frames.
        times: By the label of each reported time, the time of the nearest step.
        samples: The size of the test set.
        reference_error: An estimate of the reference solutions' own error, if there is one.
        device: Where the methods ran and were timed: "CPU", or a GPU's model.
        saved: The name of the method that was saved as the corrector.
        refinement: The runs behind the speed-up: first the corrected solver, then the bare
            solver, and then its refinements.
        ranges: The numbers that vary between samples, by name.
        sweep: For each of those, the errors at the values that were tested.
        methods: The results on the test set.
        solver: Whether the corrected run calls the solver. If not, the network takes the step.
        calibrate: The bounds of each argument of the solver that was fitted.
        fitted_arguments: Their values on the problem's own grid, which the corrector needs.
        own_error: The name of the user's function that measured the errors over all frames.
        trial: Whether the runs were cut short by `data.max_frames`, as a smoke test's are.
    """

    format: int = FORMAT
    equation: Spec
    grid: Grid | MeshOutline
    dt: float
    observable: str
    fields: list[str]
    channels: list[str]
    offsets: dict[str, list[float]]
    faint_fields: list[str]
    times: dict[str, float]
    samples: int
    reference_error: float | None
    device: str | None = None
    saved: str
    speedup: Speedup
    refinement: list[RefinementRun]
    payback: Payback
    ranges: dict[str, ValueRange]
    sweep: dict[str, list[SweepPoint]]
    methods: MethodResults
    cases: dict[str, CaseResults]
    long_run: LongRun | StationaryLongRun
    solver: bool = True
    calibrate: dict[str, ValueRange] = field(default_factory=dict)
    fitted_arguments: dict[str, float] = field(default_factory=dict)
    own_error: str | None = None
    trial: bool = False

    @property
    def ran(self) -> dict[str, MethodResult]:
        """The results on the test set, without the methods that do not apply."""
        return methods_that_ran(self.methods)


@dataclass(frozen=True, kw_only=True)
class Results(Measurements):
    """The measurements, the verdict on them, and what else befell the run.

    Attributes:
        verdict: Whether to use the corrector, and why, in a few sentences.
        summary: The few methods that bear on the verdict.
        stopped: What ended training ahead of its plan, if anything did.
        score_config: The shipped config that trains this experiment by score matching alone.
    """

    verdict: str
    summary: list[SummaryLine]
    stopped: str | None
    score_config: str | None
    solver_failures: SolverFailures

    def to_json(self) -> str:
        """The text of results.json, in which every number that is not finite is null."""
        return files.strict_json(to_plain(self))

    @staticmethod
    def from_mapping(content: Mapping[str, Any]) -> "Results":
        """The results that `to_json` wrote, from the parsed file. Its nulls come back as NaN."""
        return from_plain(Results, content)


@dataclass(frozen=True, kw_only=True)
class Trace:
    """What the report draws of one method.

    Attributes:
        error: [frame], as a mean over the test samples that have not yet blown up.
        drift: [frame] for each invariant, as the same mean.
        spectrum: [mode]: the mean energy of the first field at the horizon. None on a mesh.
        pictured: The observable, [frame, channel, *space], of each case's first sample. With no
            cases, it is of the test set's.
    """

    error: Tensor
    drift: dict[str, Tensor]
    spectrum: Tensor | None
    pictured: list[Tensor]


@dataclass(frozen=True, kw_only=True)
class Traces:
    """What the report draws. None of it goes into results.json.

    On a 3D grid, states and fixed fields hold only the middle plane in z.

    Attributes:
        grid: The problem's grid or mesh.
        times: The time of each frame.
        methods: The trace of the reference, as "reference", and of each method that ran.
        fixed_fields: [1, *space] by name, of the first sample that is pictured.
    """

    grid: Domain
    times: Tensor
    methods: dict[str, Trace]
    fixed_fields: dict[str, Tensor]
