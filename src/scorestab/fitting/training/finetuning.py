"""Corrected states and their references, for the one loss of fine-tuning.

They come from fresh rollouts or, where solver calls are too costly for that, from stored ones.
"""

from dataclasses import replace

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from scorestab.core.rollout import rollout
from scorestab.correction.corrector import Corrector
from scorestab.errors import InputError
from scorestab.fitting.training.batches import Batch, DomainBatches
from scorestab.fitting.training.replay import DomainReplay, Windows
from scorestab.problem import with_values
from scorestab.stabilizers import Projection


def unrolled(corrector: Corrector, batches: DomainBatches, batch: Batch) -> tuple[Tensor, Tensor]:
    """Roll out a batch, and return the states that it reaches and their references.

    Both are [sample × frame, channel, *space]. Gradients pass through the solver, if it gives any.
    """
    windows = _noisy_windows(corrector, batches, batch)
    problem = with_values(batches.problem, batch["values"])
    scheme = _as_trained(corrector, batches).scheme
    frames = rollout(problem, scheme, windows.u0, windows.steps, setting=windows.setting)
    u = torch.stack([frame.u for frame in frames], 1)
    return u.flatten(0, 1), windows.targets.flatten(0, 1)


def replayed(
    corrector: Corrector, batches: DomainBatches, step: int, replay: DomainReplay
) -> tuple[Tensor, Tensor]:
    """Correct a batch of states from the replay buffer, and return them and their references."""
    finetune, rng = batches.plan.model.finetune, batches.replay_rng(step)
    corrector = _as_trained(corrector, batches)
    if finetune.crop:
        return replay.corrected_crops(corrector, finetune.batch, finetune.crop, rng)
    return replay.corrected(corrector, finetune.batch, rng)


def spend_calls(
    corrector: Corrector, batches: DomainBatches, step: int, replay: DomainReplay, budget: float
) -> None:
    """Add to the replay buffer as many rollouts as are due at `step`, from `budget` solver calls.

    Raises:
        InputError: The buffer is still empty, since every rollout blew up.
    """
    stage, done = batches.plan.stage(step)
    calls_a_rollout = batches.span_count(step) * batches.window_span.steps
    count = replay.calls_due(budget, done / stage.steps) // calls_a_rollout
    # With a small budget, not even one rollout may be due at first.
    if replay.is_empty and replay.calls + calls_a_rollout <= budget:
        count = max(count, 1)
    if count > 0:
        batch = move_data_to_device(batches.rollouts(step, count), corrector.score.denoiser.device)
        at_values = replace(corrector, problem=with_values(batches.problem, batch["values"]))
        replay.add(at_values, _noisy_windows(corrector, batches, batch), batch["values"])
    if replay.is_empty:
        raise InputError(
            "Every training rollout blew up before its first correction. Lower "
            "model.finetune.interval, or put a filter in model.finetune.before."
        )


def _as_trained(corrector: Corrector, batches: DomainBatches) -> Corrector:
    """The corrector on the batches' domain, without its projections unless those are trained."""
    projects = batches.plan.model.finetune.train_projection
    after = [part for part in corrector.after if projects or not isinstance(part, Projection)]
    return replace(corrector, problem=batches.problem, after=after)


def _noisy_windows(corrector: Corrector, batches: DomainBatches, batch: Batch) -> Windows:
    """The rollouts that a batch asks for, with its noise on their initial conditions."""
    problem, frames = batches.unpack(batch)
    denoiser = corrector.score.denoiser_for(problem)
    u0, targets = frames[:, 0], frames[:, 1:]
    noise, _ = denoiser.shape_noise(u0, denoiser.scale, batch["start_noise"])
    steps = [batches.window_span.steps * (n + 1) for n in range(targets.shape[1])]
    setting = replace(
        batches.train.setting, values={}, fixed=dict(denoiser.fixed), skipped=batch["skipped"]
    )
    return Windows(u0 + denoiser.scale * noise, targets, steps, setting)
