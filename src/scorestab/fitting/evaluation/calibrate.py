"""What the shape check and the audit take for usual."""

from dataclasses import replace

import torch
from torch import Tensor

from scorestab._util.fingerprint import fingerprint
from scorestab._util.progress import track
from scorestab._util.sampling import spread
from scorestab.correction.audit import GROWTH, Auditor, Calibration
from scorestab.correction.corrector import Corrector
from scorestab.data.drawing import VALIDATION
from scorestab.data.solutions import updates
from scorestab.data.splits import Splits
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.experiment import Experiment
from scorestab.integrators import Function

_MARGIN, _QUANTILE = 1.6, 0.997
_FEW_SAMPLES = 8  # with this many, the margin doubles
_ROUNDING = 1e-5
_FRAMES = 32
_MORE_STARTS, _THEIR_INTERVALS = 16, 16
_UPDATES = 1e8  # of the reference, for each of the two sets of starts


def calibrated(
    corrector: Corrector, experiment: Experiment, splits: Splits, bench: Bench
) -> Corrector:
    key = "calibration", fingerprint(corrector.scheme)
    found = bench.journal.remember(key, lambda: _calibration(corrector, experiment, splits, bench))
    return replace(corrector, calibration=Calibration(*found))


def _calibration(
    corrector: Corrector, experiment: Experiment, splits: Splits, bench: Bench
) -> tuple[dict[str, list[float]], list[float]]:
    problem, truth, interval = corrector.problem, splits.validation, corrector.score.every
    last, reference = max(truth.steps[-1] // interval, 1), experiment.reference
    scales = None if corrector.scale_free else corrector.score.denoiser.scales()
    auditor = reference and Auditor(problem, reference, interval, [], scales=scales)
    work = updates(problem, reference, [interval]) if reference else 1
    runs = [(truth.u[:, 0], truth.given, last)]
    more = min(_MORE_STARTS * len(truth.u), int(_UPDATES / work / 3))
    if more > len(truth.u) and _can_draw(experiment):
        u0, given = experiment.generator().draw(more, VALIDATION)
        runs.append((u0, replace(given, scales=truth.given.scales), min(last, _THEIR_INTERVALS)))

    on_training_grid = corrector.score.denoiser.on(experiment.training_problem, interval)
    roughness = [on_training_grid.roughness(splits.train.survey)]
    errors: dict[int, list[Tensor]] = {}
    for u0, given, length in track(runs, "Calibrating the checks", len(runs)):
        audited = _audited(length, int(_UPDATES / work / len(u0))) if auditor else []
        numbers = sorted({*spread(length + 1, _FRAMES), *audited, *(n - 1 for n in audited)})
        outcome = bench.run(
            corrector.scheme, u0, [n * interval for n in numbers], None, given.later(0)
        )
        if not len(u := outcome.u[alive := outcome.blowup_time.isnan()]):
            continue
        roughness.append(corrector._guard.roughness(u.flatten(0, 1)))
        for number in audited:
            assert auditor
            before, after = u[:, numbers.index(number - 1)], u[:, numbers.index(number)]
            errors.setdefault(number, []).append(
                auditor.errors(before, after, number, given[alive])
            )
    roughest = {
        name: torch.cat([each[name] for each in roughness]).nan_to_num(0).amax(0).tolist()
        for name in roughness[0]
    }
    return roughest, _tolerances({n: torch.cat(e).nan_to_num(0) for n, e in errors.items()})


def _can_draw(experiment: Experiment) -> bool:
    """Whether further validation starts are cheap to run."""
    data = experiment.data
    costly = experiment.calls or any(isinstance(c, Function) for c in experiment.components)
    return not (data.supplied or data.warmup or costly)


def _audited(length: int, affordable: int) -> list[int]:
    """The intervals at which audits begin, and then others if there is time for them."""
    early = [GROWTH**n for n in range(length.bit_length()) if GROWTH**n <= length]
    others = spread(length + 1, min(max(affordable - len(early), 0), _FRAMES // 2))
    return sorted({*early[: max(affordable, 2)], *others} - {0})


def _tolerances(errors: dict[int, Tensor]) -> list[float]:
    """Each covers the intervals up to twice its first, and the last one covers all."""
    if not errors:
        return []
    firsts = [GROWTH**n for n in range(max(errors).bit_length()) if GROWTH**n <= max(errors)]
    tolerances = []
    for first, end in zip(firsts, [*(2 * n for n in firsts[:-1]), max(errors)], strict=True):
        worst = max(e.quantile(_QUANTILE).item() for n, e in errors.items() if n <= end)
        samples = len(errors.get(first, errors[max(errors)]))
        tolerances.append(_MARGIN * (1 + _FEW_SAMPLES / samples) * worst + _ROUNDING)
    return tolerances
