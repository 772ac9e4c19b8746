"""The sentences under the table of methods."""

import math
from collections.abc import Iterator

from scorestab.fitting.evaluation.calibrate import at_their_bounds, bound_warning
from scorestab.fitting.evaluation.describe import describe_arguments
from scorestab.fitting.evaluation.long_run import SHARE_OF_ENERGY_COMPARED
from scorestab.fitting.evaluation.results import (
    FinalError,
    MethodResults,
    NotApplicable,
    Results,
    StationaryLongRun,
)
from scorestab.fitting.report.table import PROJECTED_MARK, has_drifts, number
from scorestab.problem.scales import FAINT


def notes(results: Results) -> list[str]:
    """What the reader needs in order to trust the table, and what the table leaves out."""
    return [
        *_on_errors(results),
        *_on_calibration(results),
        *_on_the_device(results),
        *_on_mishaps(results),
        *_on_projections(results),
        *_on_ranges(results),
        *_on_payback(results),
        *_on_score_matching(results),
        *_on_the_long_run(results),
    ]


def why_not_run(methods: MethodResults) -> list[str]:
    """The methods that do not apply, with a line for each reason."""
    names_by_reason: dict[str, list[str]] = {}
    for name, result in methods.items():
        if isinstance(result, NotApplicable):
            names_by_reason.setdefault(result.reason, []).append(name)
    lines = []
    for reason, names in names_by_reason.items():
        verb = "does" if len(names) == 1 else "do"
        lines.append(f"{' and '.join(names)} {verb} not apply: {reason}")
    return lines


def _on_errors(results: Results) -> Iterator[str]:
    """How the errors were measured."""
    drifts = " Drifts are at the last time." if has_drifts(results.methods) else ""
    yield (
        f"Each error is the relative L2 error of {results.observable}, averaged over the samples "
        f"that had not yet diverged.{drifts}"
    )
    if results.own_error:
        yield f"The errors of the verdict, its table and its plot are by {results.own_error}."
    if len(results.fields) > 1:
        yield "An error is the mean over the fields. Each field's own error is at the last time."
    for name, offset in results.offsets.items():
        mean = ", ".join(f"{component:.5g}" for component in offset)
        yield (
            f"The {name} varies little about {mean}, its mean in training. That offset was taken "
            "off, so errors are relative to the variation."
        )
    for name in results.faint_fields:
        yield (
            f"The {name} nearly vanishes in some frames. In those, its error is relative to "
            f"{FAINT:.0%} of its size in training."
        )


def _on_calibration(results: Results) -> Iterator[str]:
    """The values that were fitted for each run of the solver, and any that met a bound."""
    _corrected, *runs = results.refinement
    for run in runs:
        if run.arguments:
            yield f"The solver {run.scheme} was calibrated to {describe_arguments(run.arguments)}."
        for name in at_their_bounds(results.calibrate, run.arguments):
            yield f"Warning: there {bound_warning(name, run.arguments[name])}"


def _on_the_device(results: Results) -> Iterator[str]:
    """That times on a GPU say little about a loop on a CPU."""
    if results.device not in (None, "CPU"):
        yield (
            f"Times were measured on the {results.device}, where a step in NumPy also pays for "
            "copies to the CPU and back. For the speed-up on a CPU, test the run's checkpoint with "
            "--trainer.accelerator cpu."
        )


def _on_mishaps(results: Results) -> Iterator[str]:
    """That training stopped early, or that the user's solver failed."""
    if results.stopped:
        yield results.stopped
    failures = results.solver_failures
    if failures.first:
        exception = failures.first.strip().splitlines()[-1]
        yield (
            f"The solver raised, crashed or hung in {failures.count} call(s), and each of those "
            f"samples counts as diverged. The first failure: {exception}"
        )


def _on_projections(results: Results) -> Iterator[str]:
    if any(result.projected for result in results.ran.values()):
        yield (
            f"{PROJECTED_MARK} The method restores this invariant by projection, so a small drift "
            "is no evidence of accuracy."
        )


def _on_ranges(results: Results) -> Iterator[str]:
    """The errors at each tested value of a number that has a range."""

    def figure(final: FinalError) -> str:
        lost = f" ({final.diverged} diverged)" if final.diverged else ""
        return number(final.error) + lost

    for name, points in results.sweep.items():
        values = ", ".join(f"{point.value:.3g}" for point in points)
        corrected = ", ".join(figure(point.corrector) for point in points)
        filtered = ", ".join(figure(point.tuned_filter) for point in points)
        yield (
            f"At {name} = {values}, the corrector's error at the last time is {corrected}. With a "
            f"filter that is tuned for each value, it is {filtered}."
        )


def _on_payback(results: Results) -> Iterator[str]:
    payback, is_bound = results.payback, results.speedup.bound
    if payback.runs:
        runs = f"at most {payback.runs:,}" if is_bound else f"{payback.runs:,}"
        yield (
            f"Training took {payback.fit_seconds:.0f} s, and each run saves "
            f"{number(payback.seconds_saved)} s over the refined solver, so training has paid for "
            f"itself after {runs} runs."
        )
    elif payback.seconds_saved <= 0 and not is_bound:
        yield "Training never pays for itself here, since the corrector saves no time."


def _on_score_matching(results: Results) -> Iterator[str]:
    """That this run is no fair test of the paper's method, where a shipped config is one."""
    if results.score_config:
        yield (
            "Here the method score is only the starting point of fine-tuning. A denoiser can "
            "restore no more than all its training states have in common, and by itself it needs "
            f"long training. For the paper's method at its best, run {results.score_config}."
        )


def _on_the_long_run(results: Results) -> Iterator[str]:
    run = results.long_run
    yield (
        f"Run on to t = {run.until:g}, the saved corrector ({results.saved}) diverged on "
        f"{run.diverged} of {run.samples} samples, and {run.out_of_range} left its training range."
    )
    if not isinstance(run, StationaryLongRun):
        return
    if not math.isfinite(run.mean_square_ratio):
        yield f"The statistics of that run could not be compared with {run.compared_with}."
        return
    spectrum = ""
    if math.isfinite(run.spectrum_gap):
        spectrum = (
            f", and its mean spectrum within {run.spectrum_gap:.0%} in the first "
            f"{run.spectrum_modes} modes, which hold {SHARE_OF_ENERGY_COMPARED:.1%} of the energy"
        )
    yield (
        f"Over that run its mean square was {run.mean_square_ratio:.3f} times the reference's"
        f"{spectrum}. The reference here is {run.compared_with}."
    )
