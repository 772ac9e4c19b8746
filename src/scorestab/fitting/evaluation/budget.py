"""How the config's budget `calls` is shared out. A call is one solver step of one sample.

The probes and three searches each get a fixed share. Validation and calibration take what they need
from the rest, and training gets all that is left.
"""

import math
from typing import NamedTuple

from scorestab.data.splits import ReferenceSolutions
from scorestab.errors import InputError
from scorestab.fitting.experiment import Experiment

# The shares are small, so that most calls go to training. Larger ones would tune better.
SHARE_OF_PROBES = 0.02
_SHARE_OF_A_SEARCH = 0.05
_SEARCHES = 3  # for the score step, the tuned filter, and the step of `classical_best`
EXTRA_FOR_FINALISTS = 0.25  # of a search's share, to check its runners-up on all of validation
_SHARE_OF_SEARCHES = _SEARCHES * (1 + EXTRA_FOR_FINALISTS) * _SHARE_OF_A_SEARCH
_SHARE_LEFT = 1 - _SHARE_OF_SEARCHES - SHARE_OF_PROBES

# Rollouts of the validation set, besides one for each epoch: of the bare solver, of two searches'
# winners, for setting the checks, and two for a run that stops early.
_OTHER_VALIDATIONS = 6
_VALIDATIONS_OF_RIVALS = 2  # of those: all that is left to pay for if the network steps alone
_INTERVALS_OF_VETTING = 32  # set aside for the checks of the step itself, before training

# Calibration runs a few training samples, several times for each argument that it fits.
CALIBRATION_SAMPLES = 4
_CALIBRATION_RUNS, _RUNS_FOR_AN_ARGUMENT = 8, 10
_MOST_STEPS_OF_A_FILE = 100  # where the config does not say how long the user's solutions are


class OutOfCallsError(Exception):
    """The probes and the forecast have spent their share of `calls`."""


class Budget(NamedTuple):
    """The calls that each search may take, and those that training may."""

    search: float = math.inf
    training: float = math.inf


def rollout_calls(references: ReferenceSolutions) -> int:
    """The calls that it takes to run every sample to the last frame."""
    return len(references.u) * references.steps[-1]


def share_out(experiment: Experiment, validation_calls: int) -> Budget:
    """Share out the experiment's `calls`. If it sets none, there are no limits.

    Args:
        validation_calls: Those of one rollout of the validation set.

    Raises:
        InputError: If no calls would be left for training.
    """
    calls = experiment.calls
    if calls is None:
        return Budget()
    unavoidable = _unavoidable_calls(experiment, validation_calls)
    least = least_calls(experiment, validation_calls)
    if calls < least:
        calibrating = _calibration_calls(experiment)
        also = f", and calibrate {calibrating}" if calibrating else ""
        raise InputError(
            f"calls is {calls}, which leaves none for training: validation alone takes "
            f"{unavoidable - calibrating}{also}. Raise it well above {least}, or lower "
            "data.validation or the epochs."
        )
    training = math.floor(_SHARE_LEFT * calls) - unavoidable
    return Budget(search=_SHARE_OF_A_SEARCH * calls, training=training)


def least_calls(experiment: Experiment, validation_calls: int) -> int:
    """The smallest budget that leaves training one rollout on each of its domains."""
    finetune = experiment.model.finetune
    rollouts = len(experiment.training_problems) * max(finetune.unroll) * finetune.interval
    rollouts *= experiment.corrected_integrator.solver_calls_per_step
    return math.ceil((_unavoidable_calls(experiment, validation_calls) + rollouts) / _SHARE_LEFT)


def calls_for_searches(experiment: Experiment, horizon: int) -> int:
    """The budget at which a search can afford all its trials, and as many again to scan first.

    Args:
        horizon: The steps of a validation rollout.
    """
    search = experiment.search
    steps = min(experiment.problem.step_at(search.until), horizon) if search.until else horizon
    return math.ceil(2 * search.trials * search.samples * steps / _SHARE_OF_A_SEARCH)


def calibration_runs(experiment: Experiment) -> int:
    """How many values of the solver's arguments one calibration may try."""
    return _CALIBRATION_RUNS + _RUNS_FOR_AN_ARGUMENT * len(experiment.calibrate)


def calibration_steps(experiment: Experiment) -> int:
    """The most steps in one of calibration's runs: those of a training trajectory."""
    data = experiment.data
    until = data.train_until or max(data.times or [0])
    return experiment.problem.step_at(until) or _MOST_STEPS_OF_A_FILE


def _calibration_calls(experiment: Experiment) -> int:
    """The most calls that it takes to calibrate the solver on the problem's own grid."""
    if not experiment.calibrate:
        return 0
    return calibration_runs(experiment) * CALIBRATION_SAMPLES * calibration_steps(experiment)


def _unavoidable_calls(experiment: Experiment, validation_calls: int) -> int:
    """The calls for validating, calibrating and vetting the step, which no budget shrinks."""
    dsm, finetune = experiment.model.dsm, experiment.model.finetune
    epochs = sum(min(stage.epochs, stage.steps) for stage in (dsm, finetune))
    rollouts = epochs + _OTHER_VALIDATIONS if experiment.solver else _VALIDATIONS_OF_RIVALS
    validating = validation_calls * rollouts
    return validating + _calibration_calls(experiment) + _INTERVALS_OF_VETTING * finetune.interval
