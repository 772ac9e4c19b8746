"""The LightningModule, which trains a denoiser and keeps its best weights."""

import math
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypedDict

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.correction import file as corrector_file
from scorestab.correction.corrector import Corrector
from scorestab.correction.limits import Limits, StoredLimits, limits_of
from scorestab.data.splits import Splits, TrainingSet
from scorestab.errors import InputError
from scorestab.fitting.evaluation.budget import Budget, rollout_calls, share_out
from scorestab.fitting.experiment import LEARNED, Experiment
from scorestab.fitting.training import finetuning
from scorestab.fitting.training.batches import Batch, Batches, window_span
from scorestab.fitting.training.objectives import rollout_loss, score_matching_loss
from scorestab.fitting.training.plan import Plan
from scorestab.fitting.training.replay import Replay, training_calls
from scorestab.fitting.training.soap import SOAP
from scorestab.fitting.training.stopping import cause_of_early_stop
from scorestab.networks import build_denoiser
from scorestab.stabilizers import ScoreStep

CHECKPOINT_FORMAT = 3


class _Snapshot(TypedDict):
    """A learned method at its best, as checkpoints hold it.

    Attributes:
        cost: Its cost on validation.
        settings: The arguments of its `ScoreStep`, apart from the denoiser.
        weights: The denoiser's state, on the CPU.
    """

    cost: float
    settings: dict[str, Any]
    weights: dict[str, Tensor]


class Learner(LightningModule):
    """The LightningModule. It trains one denoiser: by score matching, and then through the solver.

    `scorestab.lightning.prepare` makes one, with the `Solutions` that feed it and the `Rollouts`
    callback that validates and tests it. It ends training by itself when its steps are done. Each
    stage gives a learned method, `score` and then `score_finetuned`, whose best weights it keeps.

    Args:
        experiment: The problem, the solver, the data and the plan of training.
        settings: The settings that a config may leave open. Checkpoints keep them, so that a
            resumed run need not choose them again.
        began: When work on this run began, by `time.monotonic`. By default, now.

    Attributes:
        denoiser: The model that is being trained.
        steps_done: The optimiser steps so far, those before a checkpoint included.
    """

    def __init__(
        self,
        experiment: Experiment,
        settings: dict[str, Any] | None = None,
        began: float | None = None,
    ) -> None:
        super().__init__()
        problem = experiment.problem
        self.experiment = experiment
        self.settings = settings or {}
        self.plan = Plan(experiment.model)
        self.denoiser = build_denoiser(
            problem.equation, problem.grid, experiment.model.network, experiment.ranges
        )
        self.replay = Replay(experiment.training_problems)
        self.steps_done = 0
        self._best: dict[str, _Snapshot] = {}
        self._began: float | None = began or time.monotonic()
        self._why_not_finetuned = "Fine-tuning has not been run."
        self._why_stopped: str | None = None
        self._training_calls = 0.0
        self._training_sets: list[TrainingSet] = []
        self._cached_units: tuple[float, StoredLimits] | None = None

    # The state of the run

    @property
    def splits(self) -> Splits:
        """The reference solutions of the Trainer's data module."""
        return self.trainer.datamodule.splits  # type: ignore[attr-defined]

    @property
    def batches(self) -> Batches:
        """The training batches of the Trainer's data module."""
        return self.trainer.datamodule.batches  # type: ignore[attr-defined]

    @property
    def budget(self) -> Budget:
        """The solver calls that each search, and training, may take beside validation's."""
        return share_out(self.experiment, rollout_calls(self.splits.validation))

    @property
    def seconds(self) -> float | None:
        """How long the run has taken, its data included. A checkpoint of format 1 gives None."""
        return None if self._began is None else time.monotonic() - self._began

    @property
    def in_last_stage(self) -> bool:
        """Whether the latest step belonged to the stage that ends the plan."""
        return self.plan.finetuning(self.steps_done - 1) or not self.plan.model.finetune.steps

    @property
    def why_stopped(self) -> str | None:
        """A sentence that names what ended training before its plan did, if anything has."""
        return self._why_stopped

    @property
    def why_not_finetuned(self) -> str:
        """A sentence for the report, in case there are no fine-tuned weights."""
        return self._why_not_finetuned

    # Correctors, with the latest weights and with the best

    def corrector(self, method: str) -> Corrector:
        """A learned method with the weights that are being trained, before any tuning."""
        experiment, finetune = self.experiment, self.experiment.model.finetune
        if method == "score_finetuned":
            before, after = finetune.before, finetune.after
        else:
            before, after = [], experiment.model.dsm.after
        fallback = experiment.reference
        if fallback is None and experiment.integrator.adjustable:
            fallback = Scheme(experiment.integrator)
        scale, limits = self._units()
        sigma = finetune.sigma * scale
        return Corrector(
            problem=experiment.problem,
            integrator=experiment.corrected_integrator,
            before=before,
            score=ScoreStep(
                denoiser=self.denoiser, sigma=sigma, eta=sigma**2, every=finetune.interval
            ),
            after=[*after, *experiment.constraints],
            limits=limits,
            fallback=fallback,
            method=method,
            fitted_arguments=experiment.fitted_arguments if experiment.solver else {},
        )

    def require_storable(self) -> None:
        """Check, before any training, that each learned method could be saved."""
        for method in LEARNED:
            corrector_file.require_storable(self.corrector(method), self.experiment.components)

    @property
    def best_costs(self) -> dict[str, float]:
        """The validation cost of each learned method whose weights have been kept."""
        return {method: snapshot["cost"] for method, snapshot in self._best.items()}

    def best(self, method: str) -> Corrector:
        """One of the methods in `best_costs`, with a frozen copy of its best weights."""
        snapshot = self._best[method]
        denoiser = deepcopy(self.denoiser).requires_grad_(False)
        denoiser.load_state_dict(snapshot["weights"])
        score = ScoreStep(denoiser=denoiser, **snapshot["settings"])
        return replace(self.corrector(method), score=score)

    def keep_if_better(self, corrector: Corrector, cost: float) -> None:
        """Keep the latest weights and the corrector's settings, if they are its method's best."""
        if cost < self.best_costs.get(corrector.method, math.inf):
            settings = {k: v for k, v in vars(corrector.score).items() if k != "denoiser"}
            weights = {k: w.to("cpu", copy=True) for k, w in self.denoiser.state_dict().items()}
            self._best[corrector.method] = _Snapshot(cost=cost, settings=settings, weights=weights)

    def regrade(self, cost_of: Callable[[Corrector], float]) -> None:
        """Measure `best_costs` again, since those of a checkpoint may be of other samples."""
        for method, snapshot in self._best.items():
            snapshot["cost"] = cost_of(self.best(method))

    def drop_stale_best(self) -> None:
        """Forget the best weights if score matching is to go on, after which it is tuned again."""
        if not self.plan.finetuning(self.steps_done):
            self._best.clear()

    def _units(self) -> tuple[float, StoredLimits]:
        """The network's scale, and the range of the training data as the network measures it."""
        if not self._training_sets:  # there is no data yet
            return 1.0, Limits(1.0, 1.0)
        if self._cached_units is None:
            interval = self.experiment.model.finetune.interval
            limits = [
                limits_of(
                    self.denoiser.on(train.problem, interval).guarded(train.survey),
                    train.problem.grid,
                )
                for train in self._training_sets
            ]
            self._cached_units = self.denoiser.scale.item(), _widest(limits)
        return self._cached_units

    # The losses

    def rollout_loss(self, batch: Batch) -> Tensor:
        """The loss of fine-tuning: on rollouts of the batch, or on those of the replay buffer."""
        corrector, domain = self.corrector("score_finetuned"), batch["domain"]
        batches, replay = self.batches.domains[domain], self.replay.domains[domain]
        if batches.replayed:
            u, targets = finetuning.replayed(corrector, batches, self.global_step, replay)
        else:
            u, targets = finetuning.unrolled(corrector, batches, batch)
        grid, norm = batches.problem.grid, self.plan.model.finetune.norm
        return rollout_loss(self.denoiser, grid, u, targets, norm)

    def _score_matching_loss(self, batch: Batch) -> Tensor:
        problem, frames = self.batches.domains[batch["domain"]].unpack(batch)
        denoiser = self.denoiser.on(problem, self.plan.model.finetune.interval)
        previous = frames[:, 0]
        clean = frames[:, 1] if frames.shape[1] > 1 else previous
        sigma = batch["sigma"] * denoiser.scale
        return score_matching_loss(
            denoiser, clean, sigma, batch["noise"], previous, batch["weight"]
        )

    # Lightning's hooks, in the order in which it calls them

    def setup(self, stage: str) -> None:
        """Take the network's units from the training data, and check the plan against those data.

        Raises:
            InputError: The budget of calls is too small, or the data allow neither stage.
        """
        # Each epoch has its own steps, whoever built the Trainer.
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
        self._training_calls = training_calls(self.experiment, self.budget)  # or refuse too few
        sets, model = self.splits.train, self.experiment.model
        if not self.steps_done:  # a trained network keeps the units that it has learned in
            surveys = [train.survey for train in sets]
            fixed = [train.setting.fixed for train in sets]
            grids = [train.problem.grid for train in sets]
            self.denoiser.calibrate(surveys, model.scale, fixed, grids)
            for doubt in self.denoiser.doubts_about(self.experiment.problem.grid):
                say(f"Warning: {doubt}")
        self._training_sets, self._cached_units = sets, None
        spans = [window_span(train, model.finetune.interval) for train in sets]
        if model.finetune.steps and None in spans:
            self._skip_finetuning()

    def _skip_finetuning(self) -> None:
        """Take fine-tuning out of the plan, since no frame falls on a correction."""
        model = self.experiment.model
        self._why_not_finetuned = (
            f"No two frames are a whole multiple of {model.finetune.interval} × dt = "
            f"{model.finetune.interval * self.experiment.problem.dt:g} apart, so there is "
            "nothing to fine-tune on. Change problem.dt or model.finetune.interval."
        )
        if not model.dsm.steps:
            raise InputError(self._why_not_finetuned)
        say(f"Warning: {self._why_not_finetuned}")
        # In place, since the data module holds the same plan.
        self.plan.model = replace(model, finetune=replace(model.finetune, steps=0))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """One optimiser for both stages, at the learning rate that the plan gives each step."""
        kind = SOAP if self.experiment.model.optimizer == "soap" else torch.optim.Adam
        optimizer = kind(self.parameters(), lr=1.0)
        # A lambda, because the scheduler would store a bound method's attributes in checkpoints.
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: self.plan.learning_rate(step)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        """Set the learning rate. A checkpoint holds that of its own plan, which may be shorter."""
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.plan.learning_rate(self.global_step)

    def on_train_batch_start(self, batch: Batch, *_: object) -> None:
        """Add the rollouts that are due on the batch's domain to the buffer, if one is used.

        Each domain has an equal share of the calls.
        """
        step, domain = self.global_step, batch["domain"]
        batches, replay = self.batches.domains[domain], self.replay.domains[domain]
        if batches.replayed and self.plan.finetuning(step):
            calls = self._training_calls // len(self.batches.domains)
            finetuning.spend_calls(self.corrector("score_finetuned"), batches, step, replay, calls)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        """Return, and log, the loss of the stage that this step belongs to."""
        with self.denoiser.confining_autocast():
            if not self.plan.finetuning(self.global_step):
                loss = self._score_matching_loss(batch)
                self.log("train/dsm_loss", loss)
                return loss
            loss = self.rollout_loss(batch)
            self.log("train/rollout_loss", loss)
            dsm_weight = self.experiment.model.finetune.dsm_weight
            return loss + dsm_weight * self._score_matching_loss(batch) if dsm_weight else loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Count the step, and set to zero each entry of the gradient that is not finite."""
        self.steps_done = self.global_step + 1
        if self.global_step == self.experiment.model.dsm.steps:
            optimizer.state.clear()  # the first stage's moments do not suit the second's loss
        # Gradients are already averaged over the ranks, so all do the same here, with no wait.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(nan=0, posinf=0, neginf=0)

    def on_train_batch_end(self, *_: object) -> None:
        """End training after the last step of the plan, or of the Trainer."""
        # Lightning validates before it obeys this, but not when it reaches max_steps by itself.
        if self.steps_done >= self.plan.steps or self.steps_done == self.trainer.max_steps:
            self.trainer.should_stop = True

    def validation_step(self, *_: object) -> None:
        """Do nothing: `Rollouts` validates, when the epoch ends."""

    def on_fit_end(self) -> None:
        """Note what ended training, if the plan did not."""
        self._why_stopped = cause_of_early_stop(self.trainer, self.steps_done, self.plan.steps)

    def test_step(self, *_: object) -> None:
        """Do nothing: `Rollouts` tests, when the epoch ends."""

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the replay buffer to a checkpoint."""
        checkpoint["replays"] = self.replay.state_dicts()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take back the replay buffer, and go on from the checkpoint's step under this plan."""
        # Older checkpoints have one domain's buffer, as `replay`, or none.
        self.replay.load(checkpoint.get("replays", [checkpoint.get("replay", {})]))
        _resume_at_an_epochs_start(checkpoint, self.plan)
        self.trainer.should_stop = checkpoint["global_step"] >= self.plan.steps

    def get_extra_state(self) -> dict[str, Any]:
        """What a checkpoint holds beside the latest weights."""
        return {
            "format": CHECKPOINT_FORMAT,
            "kept": self._best,
            "steps_done": self.steps_done,
            "dsm_steps": self.plan.model.dsm.steps,
            "settings": self.settings,
            "seconds": self.seconds,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take back what `get_extra_state` gave, in this release or an earlier one."""
        self._best, self.steps_done = state["kept"], state["steps_done"]
        self._cached_units = None
        seconds = state.get("seconds")
        self._began = None if seconds is None else time.monotonic() - seconds


def _widest(limits: list[Any]) -> Any:
    """The `StoredLimits` that take in those of every domain."""
    if isinstance(limits[0], dict):
        return {name: _widest([by_name[name] for by_name in limits]) for name in limits[0]}
    return Limits(peak=max(one.peak for one in limits), rms=max(one.rms for one in limits))


def _resume_at_an_epochs_start(checkpoint: dict[str, Any], plan: Plan) -> None:
    """Rewrite Lightning's counters in a checkpoint, so that it begins a new epoch.

    The step alone says which batches that epoch has left, so Lightning must skip none of them.
    """
    step, loop = checkpoint["global_step"], checkpoint["loops"]["fit_loop"]
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    epochs_done = sum(end <= step for end in plan.epoch_ends)
    for counters, value in (
        (batches["total"], step),
        (batches["current"], 0),
        (epochs["total"], epochs_done),
        (epochs["current"], epochs_done),
    ):
        counters.update(dict.fromkeys(counters, value))
    batches["is_last_batch"] = False
