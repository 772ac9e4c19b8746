"""Setting the limits of a corrector's run-time checks, from validation runs.

The shape check learns how rough the states of a good run get. The audit learns how far one
corrected interval usually ends from where the reference scheme would take it.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.core import cost
from scorestab.correction.audit import GROWTH, Auditor, Calibration
from scorestab.correction.corrector import Corrector, audit_scales, guard_of
from scorestab.data.drawing import VALIDATION
from scorestab.data.splits import ReferenceSolutions, Splits
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.trial import run_trial
from scorestab.fitting.experiment import Experiment
from scorestab.integrators import Function
from scorestab.integrators.function import takes_samples_singly
from scorestab.problem.setting import Setting

# The audit allows `_MARGIN` times the worst error on validation, and more where the set is small.
# A wider margin gives fewer false alarms, and misses more wrong runs.
_MARGIN = 1.6
_WORST_QUANTILE = 0.997  # stands for the worst, so that one freak in hundreds does not set it
_FEW_SAMPLES = 8  # with this many, the margin doubles
_ROUNDING = 1e-5  # added to every tolerance, for a solver whose error is only float32's

# How much is run. More would give tighter bounds, and take longer.
_SHAPES_OF_A_RUN, _MOST_LATER_AUDITS = 32, 16
_EXTRA_SAMPLES_PER_VALIDATION_SAMPLE = 16  # where more can be drawn
_INTERVALS_OF_EXTRA_SAMPLES = 16
_AUDITS_OF_EXTRA_SAMPLES = 3  # at intervals 1, 4 and 16
_POINT_UPDATES_OF_A_BATCH = 1e8  # that the reference may take, for the audits of one batch
_SECONDS_OF_A_BATCH = 20  # the same limit, for a reference that is the user's own step
_FEWEST_AUDITS = 2  # of a batch, however costly the reference


class _CalibrationRuns(NamedTuple):
    """Initial conditions, and the number of intervals between corrections to run them for."""

    u0: Tensor
    setting: Setting
    intervals: int


def with_checks(
    corrector: Corrector, experiment: Experiment, splits: Splits, bench: Bench
) -> Corrector:
    """The corrector with bounds for its shape check, and tolerances for its audit."""
    roughest, tolerances = bench.journal.remember(
        ("checks", fingerprint(corrector.scheme)),
        lambda: _calibration(corrector, experiment, splits, bench),
    )
    return replace(corrector, calibration=Calibration(roughest, tolerances))


def _calibration(
    corrector: Corrector, experiment: Experiment, splits: Splits, bench: Bench
) -> Calibration:
    """Run the corrector, and note the roughness of its states and the errors of its intervals."""
    problem, interval, reference = corrector.problem, corrector.score.every, experiment.reference
    auditor, updates_of_an_audit = None, 1.0
    if reference:
        auditor = Auditor(problem, reference, interval, [], scales=audit_scales(corrector))
        updates_of_an_audit = cost.point_updates(problem, reference, [interval])
    affordable_audits = _POINT_UPDATES_OF_A_BATCH / updates_of_an_audit
    if reference and takes_samples_singly(reference.integrator):  # a step of it may cost anything
        u, _, setting = splits.validation.first(1, until_step=0)
        audit = run_trial(bench, reference, ReferenceSolutions(u, [0, interval], setting))
        affordable_audits = min(affordable_audits, _SECONDS_OF_A_BATCH / audit.seconds)
    batches = _batches(experiment, splits.validation, interval, affordable_audits)

    roughness = [
        corrector.score.denoiser_for(train.problem).roughness(train.survey)
        for train in splits.train
    ]
    errors: dict[int, list[Tensor]] = defaultdict(list)
    for u0, setting, intervals in track(batches, "Setting the checks", len(batches)):
        audited = _audited_intervals(intervals, int(affordable_audits / len(u0))) if auditor else []
        # An audit needs the states at both ends of its interval.
        ends = sorted(
            {*spread(intervals + 1, _SHAPES_OF_A_RUN), *audited, *(n - 1 for n in audited)}
        )
        steps = [number * interval for number in ends]
        outcome = bench.run(corrector.scheme, u0, steps, setting=setting.later(0))
        u, setting = outcome.u[outcome.survived], setting[outcome.survived]
        if len(u) == 0:
            continue
        roughness.append(guard_of(corrector).roughness(u.flatten(0, 1)))
        for number in audited:
            assert auditor
            before, after = u[:, ends.index(number - 1)], u[:, ends.index(number)]
            errors[number].append(auditor.errors(before, after, number, setting))

    by_interval = {number: torch.cat(parts).nan_to_num(0) for number, parts in errors.items()}
    return Calibration(_roughest(roughness), _tolerances(by_interval))


def _batches(
    experiment: Experiment, validation: ReferenceSolutions, interval: int, affordable_audits: float
) -> list[_CalibrationRuns]:
    """The validation set up to the horizon and, where they are cheap, many more short runs.

    Args:
        affordable_audits: How many audits, of one sample each, a batch can afford.
    """
    intervals = max(validation.steps[-1] // interval, 1)
    batches = [_CalibrationRuns(validation.u[:, 0], validation.setting, intervals)]
    affordable_samples = int(affordable_audits / _AUDITS_OF_EXTRA_SAMPLES)
    extra_samples = min(
        _EXTRA_SAMPLES_PER_VALIDATION_SAMPLE * len(validation.u), affordable_samples
    )
    if extra_samples > len(validation.u) and _can_draw_cheaply(experiment):
        u0, setting = experiment.generator().draw(extra_samples, VALIDATION)
        setting = replace(setting, scales=validation.setting.scales)
        batches.append(_CalibrationRuns(u0, setting, min(intervals, _INTERVALS_OF_EXTRA_SAMPLES)))
    return batches


def _can_draw_cheaply(experiment: Experiment) -> bool:
    """Whether there are further initial conditions to be had, which cost little to run."""
    data = experiment.data
    calls_users_code = any(isinstance(part, Function) for part in experiment.components)
    return not (data.supplied or data.warmup or experiment.calls or calls_users_code)


def _tolerance_beginnings(last: int) -> list[int]:
    """The intervals up to `last` at which a new tolerance begins: 1, 4, 16 and so on."""
    return [GROWTH**n for n in range(last.bit_length()) if GROWTH**n <= last]


def _audited_intervals(last: int, affordable: int) -> list[int]:
    """The intervals at which tolerances begin, and then others, as far as they are affordable."""
    early = _tolerance_beginnings(last)
    spare = min(max(affordable - len(early), 0), _MOST_LATER_AUDITS)
    others = [number for number in spread(last + 1, spare) if number > 0]
    return sorted({*early[: max(affordable, _FEWEST_AUDITS)], *others})


def _roughest(roughness: list[dict[str, Tensor]]) -> dict[str, list[float]]:
    """For each field, the largest of each measure of roughness in any of the sets of states."""
    roughest = {}
    for name in roughness[0]:
        of_all_states = torch.cat([by_field[name] for by_field in roughness])
        roughest[name] = of_all_states.nan_to_num(0).amax(0).tolist()
    return roughest


def _tolerances(errors: dict[int, Tensor]) -> list[float]:
    """The audit's tolerances, which hold from the 1st, 4th, 16th … interval on.

    `errors` has those [sample] of each audited interval. A tolerance covers every error up to twice
    its first interval, and the last covers all.
    """
    if not errors:
        return []
    last = max(errors)
    beginnings, tolerances = _tolerance_beginnings(last), []
    for first in beginnings:
        end = last if first == beginnings[-1] else 2 * first
        covered = [by_sample for number, by_sample in errors.items() if number <= end]
        worst = max(by_sample.quantile(_WORST_QUANTILE).item() for by_sample in covered)
        samples = len(errors.get(first, errors[last]))
        tolerances.append(_MARGIN * (1 + _FEW_SAMPLES / samples) * worst + _ROUNDING)
    return tolerances
