"""Corrected states and their references, for the one loss of fine-tuning.

They come from fresh rollouts or, where solver calls are too costly for that, from stored ones.
"""

from dataclasses import replace

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from scorestab.core.rollout import rollout
from scorestab.correction.corrector import Corrector
from scorestab.errors import InputError
from scorestab.fitting.training.batches import Batch, Batches
from scorestab.fitting.training.replay import Replay
from scorestab.problem.setting import Given
from scorestab.stabilizers import Projection


def unrolled(corrector: Corrector, batches: Batches, batch: Batch) -> tuple[Tensor, Tensor]:
    """With gradients through the solver, if it gives any."""
    start, targets, steps, given = _windows(corrector, batches, batch)
    problem, scheme = batches.problem._at(batch["values"]), _as_trained(corrector, batches).scheme
    u = torch.stack([frame.u for frame in rollout(problem, scheme, start, steps, given=given)], 1)
    return u.flatten(0, 1), targets.flatten(0, 1)


def replayed(
    corrector: Corrector, batches: Batches, step: int, replay: Replay
) -> tuple[Tensor, Tensor]:
    rng = np.random.default_rng([batches.seed, step, batches.rank, 2])
    return replay.corrected(_as_trained(corrector, batches), batches.plan.model.finetune.batch, rng)


def spend_calls(
    corrector: Corrector, batches: Batches, step: int, replay: Replay, budget: float
) -> None:
    """Add to the replay buffer as many rollouts as are due."""
    stage, done = batches.plan.stage(step)
    calls = batches.spans(step) * batches.span[1]
    count = replay.calls_due(budget, done / stage.steps) // calls
    if not len(replay.entries):  # as at first, with a small budget
        count = max(count, int(replay.calls + calls <= budget))
    if count > 0:
        device = corrector.score.denoiser.scale.device
        batch = move_data_to_device(batches.rollouts(step, count), device)
        whole = replace(corrector, problem=batches.problem._at(batch["values"]))
        replay.add(whole, *_windows(corrector, batches, batch), batch["values"])
    if not len(replay.entries):
        raise InputError(
            "Every training rollout blew up before its first correction. Lower "
            "model.finetune.interval, or put a filter in model.finetune.before."
        )


def _as_trained(corrector: Corrector, batches: Batches) -> Corrector:
    projects = batches.plan.model.finetune.train_projection
    after = [s for s in corrector.after if projects or not isinstance(s, Projection)]
    return replace(corrector, problem=batches.problem, after=after)


def _windows(
    corrector: Corrector, batches: Batches, batch: Batch
) -> tuple[Tensor, Tensor, list[int], Given]:
    """Noisy starts, the references that follow, the steps to those, and what else they need."""
    problem, frames = batches.opened(batch)
    denoiser = corrector.score.denoiser.on(problem, corrector.score.every)
    start, targets = frames[:, 0], frames[:, 1:]
    noise, _ = denoiser.shape_noise(start, denoiser.scale, batch["start_noise"])
    steps = [batches.span[1] * (n + 1) for n in range(targets.shape[1])]
    given = replace(
        batches.train.given, values={}, fixed=dict(denoiser.fixed), skipped=batch["skipped"]
    )
    return start + denoiser.scale * noise, targets, steps, given
