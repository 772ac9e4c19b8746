"""The LightningModule."""

import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.correction import file as corrector_file
from scorestab.correction.corrector import Corrector
from scorestab.correction.limits import Limits, StoredLimits, limits_of
from scorestab.data.splits import Splits
from scorestab.errors import InputError
from scorestab.fitting.evaluation.budget import Budget, rollout_calls, share_out
from scorestab.fitting.experiment import LEARNED, Experiment
from scorestab.fitting.training import finetuning
from scorestab.fitting.training.batches import Batch, Batches, span
from scorestab.fitting.training.objectives import rollout_loss, score_matching_loss
from scorestab.fitting.training.plan import Plan
from scorestab.fitting.training.replay import Replay
from scorestab.fitting.training.soap import SOAP
from scorestab.fitting.training.stopping import cause_of_early_stop
from scorestab.networks import build_denoiser
from scorestab.stabilizers import ScoreStep

CHECKPOINT_FORMAT = 3


class Learner(LightningModule):
    """The LightningModule. It trains one denoiser: by score matching, and then through the solver.

    Args:
        began: When work on this run began, by `time.monotonic`. By default, now.

    Attributes:
        kept: For each learned row, the weights and settings that have done best on validation.
        settings: Those that a config may leave open, which checkpoints keep.
    """

    def __init__(
        self,
        experiment: Experiment,
        settings: dict[str, Any] | None = None,
        began: float | None = None,
    ) -> None:
        super().__init__()
        self.experiment, self.plan = experiment, Plan(experiment.model)
        self.settings, problem = settings or {}, experiment.problem
        self.denoiser = build_denoiser(
            problem.equation, problem.grid, experiment.model.network, experiment.ranges
        )
        self.kept: dict[str, dict[str, Any]] = {}
        self.replay = Replay()
        self.steps_done = 0
        self._began: float | None = began or time.monotonic()
        self.why_not_finetuned = "Fine-tuning has not been run."
        self._why_stopped: str | None = None
        self._survey: Tensor | None = None
        self._known_units: tuple[float, StoredLimits] | None = None

    @property
    def seconds(self) -> float | None:
        """Of the whole run so far, its data included. Format 1 did not keep them."""
        return self._began and time.monotonic() - self._began

    @property
    def in_last_stage(self) -> bool:
        """Whether the latest step belonged to the stage that ends the plan."""
        return self.plan.finetuning(self.steps_done - 1) or not self.plan.model.finetune.steps

    @property
    def why_stopped(self) -> str | None:
        return self._why_stopped

    @property
    def budget(self) -> Budget:
        return share_out(self.experiment, rollout_calls(self.splits.validation))

    @property
    def best_costs(self) -> dict[str, float]:
        return {method: best["cost"] for method, best in self.kept.items()}

    def regrade(self, cost_of: Callable[[Corrector], float]) -> None:
        for method, best in self.kept.items():
            best["cost"] = cost_of(self.best(method))

    def drop_stale_best(self) -> None:
        if not self.plan.finetuning(self.steps_done):
            self.kept.clear()

    def on_fit_end(self) -> None:
        self._why_stopped = cause_of_early_stop(self.trainer, self.steps_done, self.plan.steps)

    def require_storable(self) -> None:
        for method in LEARNED:
            corrector_file.require_storable(self.corrector(method), self.experiment.components)

    @property
    def splits(self) -> Splits:
        return self.trainer.datamodule.splits  # type: ignore[attr-defined]

    @property
    def batches(self) -> Batches:
        return self.trainer.datamodule.batches  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        # Each epoch has its own steps, whoever built the Trainer.
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
        _ = self.budget  # which refuses too few calls
        train, model = self.splits.train, self.experiment.model
        if not self.steps_done:  # a trained network keeps the units that it has learned in
            self.denoiser.calibrate(train.survey, model.scale, train.given.fixed)
        self._survey, self._known_units = train.survey, None
        if span(train, model.finetune.interval) is None and model.finetune.steps:
            self.why_not_finetuned = (
                f"No two frames are a whole multiple of {model.finetune.interval} × dt = "
                f"{model.finetune.interval * self.experiment.problem.dt:g} apart, so there is "
                "nothing to fine-tune on. Change problem.dt or model.finetune.interval."
            )
            if not model.dsm.steps:
                raise InputError(self.why_not_finetuned)
            say(f"Warning: {self.why_not_finetuned}")
            self.plan.model = replace(model, finetune=replace(model.finetune, steps=0))

    def _units(self) -> tuple[float, StoredLimits]:
        """The network's scale, and the range of the training data as the network measures it."""
        if self._survey is None:  # there is no data yet
            return 1.0, Limits(1.0, 1.0)
        if self._known_units is None:
            interval = self.experiment.model.finetune.interval
            denoiser = self.denoiser.on(self.experiment.training_problem, interval)
            self._known_units = denoiser.scale.item(), limits_of(denoiser.guarded(self._survey))
        return self._known_units

    def corrector(self, method: str) -> Corrector:
        """The row `method` with the weights that are being trained, before any tuning."""
        experiment, finetune = self.experiment, self.experiment.model.finetune
        scale, limits = self._units()
        finetuned, sigma = method == "score_finetuned", finetune.sigma * scale
        own_integrator = Scheme(experiment.integrator) if experiment.integrator.adjustable else None
        return Corrector(
            problem=experiment.problem,
            integrator=experiment.integrator,
            before=finetune.before if finetuned else [],
            score=ScoreStep(
                denoiser=self.denoiser, sigma=sigma, eta=sigma**2, every=finetune.interval
            ),
            after=[
                *(finetune.after if finetuned else experiment.model.dsm.after),
                *experiment.constraints,
            ],
            limits=limits,
            fallback=experiment.reference or own_integrator,
            method=method,
        )

    def keep_if_better(self, corrector: Corrector, cost: float) -> None:
        if cost < self.kept.get(corrector.method, {"cost": float("inf")})["cost"]:
            settings = {k: v for k, v in vars(corrector.score).items() if k != "denoiser"}
            weights = {k: w.to("cpu", copy=True) for k, w in self.denoiser.state_dict().items()}
            self.kept[corrector.method] = {"cost": cost, "settings": settings, "weights": weights}

    def best(self, method: str) -> Corrector:
        denoiser = deepcopy(self.denoiser).requires_grad_(False)
        denoiser.load_state_dict(self.kept[method]["weights"])
        score = ScoreStep(denoiser=denoiser, **self.kept[method]["settings"])
        return replace(self.corrector(method), score=score)

    def on_train_batch_start(self, *_: object) -> None:
        if self.batches.replayed and self.plan.finetuning(step := self.global_step):
            corrector, calls = self.corrector("score_finetuned"), self.budget.training
            finetuning.spend_calls(corrector, self.batches, step, self.replay, calls)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        with self.denoiser.confining_autocast():
            if not self.plan.finetuning(self.global_step):
                self.log("train/dsm_loss", loss := self._score_matching_loss(batch))
                return loss
            self.log("train/rollout_loss", loss := self.rollout_loss(batch))
            weight = self.experiment.model.finetune.dsm_weight
            return loss + weight * self._score_matching_loss(batch) if weight else loss

    def _score_matching_loss(self, batch: Batch) -> Tensor:
        problem, frames = self.batches.opened(batch)
        denoiser = self.denoiser.on(problem, self.plan.model.finetune.interval)
        previous, clean, sigma = frames[:, 0], frames[:, :2][:, -1], batch["sigma"] * denoiser.scale
        return score_matching_loss(
            denoiser, clean, sigma, batch["noise"], previous, batch["weight"]
        )

    def rollout_loss(self, batch: Batch) -> Tensor:
        corrector, batches = self.corrector("score_finetuned"), self.batches
        if batches.replayed:
            u, targets = finetuning.replayed(corrector, batches, self.global_step, self.replay)
        else:
            u, targets = finetuning.unrolled(corrector, batches, batch)
        return rollout_loss(self.denoiser, u, targets, self.plan.model.finetune.norm)

    def validation_step(self, *_: object) -> None:
        """The rollout callback does the work."""

    def test_step(self, *_: object) -> None:
        """The rollout callback does the work."""

    def configure_optimizers(self) -> OptimizerLRScheduler:
        kind = SOAP if self.experiment.model.optimizer == "soap" else torch.optim.Adam
        optimizer = kind(self.parameters(), lr=1.0)
        # A lambda, because the scheduler would store a bound method's attributes in checkpoints.
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda n: self.plan.learning_rate(n)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["replay"] = self.replay.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on as from the start of an epoch. The step alone says which batches are left."""
        self.replay = Replay(**checkpoint.get("replay", {}))
        loop = checkpoint["loops"]["fit_loop"]
        batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
        finished = sum(end <= checkpoint["global_step"] for end in self.plan.epoch_ends)
        for counts, value in (
            (batches["total"], checkpoint["global_step"]),
            (batches["current"], 0),
            (epochs["total"], finished),
            (epochs["current"], finished),
        ):
            counts.update(dict.fromkeys(counts, value))
        batches["is_last_batch"] = False
        self.trainer.should_stop = checkpoint["global_step"] >= self.plan.steps

    def on_train_start(self) -> None:
        # A checkpoint holds the rate of its own plan, which may have been shorter.
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.plan.learning_rate(self.global_step)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.steps_done = self.global_step + 1
        if self.global_step == self.experiment.model.dsm.steps:
            optimizer.state.clear()  # the first stage's moments do not suit the second's loss
        # Gradients are already averaged over the ranks, so all drop a bad one alike, with no wait.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def on_train_batch_end(self, *_: object) -> None:
        # Lightning validates before it obeys this, but not when it reaches max_steps by itself.
        if self.steps_done >= self.plan.steps or self.steps_done == self.trainer.max_steps:
            self.trainer.should_stop = True

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format": CHECKPOINT_FORMAT,
            "kept": self.kept,
            "steps_done": self.steps_done,
            "dsm_steps": self.plan.model.dsm.steps,
            "settings": self.settings,
            "seconds": self.seconds,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.kept, self.steps_done = state["kept"], state["steps_done"]
        self._known_units = None
        self._began = state.get("seconds") and time.monotonic() - state["seconds"]
