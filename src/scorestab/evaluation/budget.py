"""How a budget of solver calls is shared out. A call is one step of one sample."""

import math
from typing import NamedTuple

from scorestab.data.splits import Truth
from scorestab.errors import InputError
from scorestab.experiment import Experiment

_SEARCHES = 3  # the score step, the filter, and the solver's own step
_SHARE_OF_A_SEARCH = 0.05
_FOR_FINALISTS = 1.25  # a search's share, with what it may spend on further finalists
# The bare solver, two searches' winners, the calibration, and two for a run that stops early.
_OTHER_VALIDATIONS = 6
SHARE_OF_PROBES = 0.02
_CHECKS = 32  # of the step itself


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
    dsm, finetune = experiment.model.dsm, experiment.model.finetune
    epochs = sum(min(stage.epochs, stage.steps) for stage in (dsm, finetune))
    fixed = validation_calls * (epochs + _OTHER_VALIDATIONS) + _CHECKS * finetune.interval
    left = 1 - _SEARCHES * _FOR_FINALISTS * _SHARE_OF_A_SEARCH - SHARE_OF_PROBES
    if calls < (least := math.ceil((fixed + max(finetune.unroll) * finetune.interval) / left)):
        raise InputError(
            f"calls is {calls}, which leaves none for training: validation alone takes {fixed}. "
            f"Raise it well above {least}, or lower data.validation or the epochs."
        )
    return Budget(_SHARE_OF_A_SEARCH * calls, math.floor(left * calls) - fixed)
