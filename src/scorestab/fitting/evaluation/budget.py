"""How a budget of solver calls is shared out. A call is one step of one sample."""

import math
from typing import NamedTuple

from scorestab.data.splits import Truth
from scorestab.errors import InputError
from scorestab.fitting.experiment import Experiment

_SEARCHES = 3  # the score step, the filter, and the solver's own step
_SHARE_OF_A_SEARCH = 0.05
_FOR_FINALISTS = 1.25  # a search's share, with what it may spend on further finalists
# The bare solver, two searches' winners, the calibration, and two for a run that stops early.
_OTHER_VALIDATIONS = 6
SHARE_OF_PROBES = 0.02
_SHARE_LEFT = 1 - _SEARCHES * _FOR_FINALISTS * _SHARE_OF_A_SEARCH - SHARE_OF_PROBES
_CHECKS = 32  # of the step itself


class OutOfCallsError(Exception):
    """The probes and the forecast have had their share of `calls`."""


class Budget(NamedTuple):
    """The calls for each search, and for training. Validation has the rest."""

    search: float = math.inf
    training: float = math.inf


def rollout_calls(truth: Truth) -> int:
    return len(truth.u) * truth.steps[-1]


def share_out(experiment: Experiment, validation_calls: int) -> Budget:
    """`validation_calls` are those of one rollout of the validation set."""
    if (calls := experiment.calls) is None:
        return Budget()
    fixed, least = (
        _fixed_calls(experiment, validation_calls),
        least_calls(experiment, validation_calls),
    )
    if calls < least:
        raise InputError(
            f"calls is {calls}, which leaves none for training: validation alone takes {fixed}. "
            f"Raise it well above {least}, or lower data.validation or the epochs."
        )
    return Budget(_SHARE_OF_A_SEARCH * calls, math.floor(_SHARE_LEFT * calls) - fixed)


def least_calls(experiment: Experiment, validation_calls: int) -> int:
    """The budget that leaves one rollout for training."""
    finetune = experiment.model.finetune
    one_rollout = max(finetune.unroll) * finetune.interval
    return math.ceil((_fixed_calls(experiment, validation_calls) + one_rollout) / _SHARE_LEFT)


def calls_for_searches(experiment: Experiment, horizon: int) -> int:
    """The budget at which each search can scan as many settings as it then tries."""
    search = experiment.search
    steps = min(experiment.problem.step_at(search.until), horizon) if search.until else horizon
    return math.ceil(2 * search.trials * search.samples * steps / _SHARE_OF_A_SEARCH)


def _fixed_calls(experiment: Experiment, validation_calls: int) -> int:
    dsm, finetune = experiment.model.dsm, experiment.model.finetune
    epochs = sum(min(stage.epochs, stage.steps) for stage in (dsm, finetune))
    return validation_calls * (epochs + _OTHER_VALIDATIONS) + _CHECKS * finetune.interval
