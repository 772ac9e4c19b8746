"""What happens at each optimiser step. All of it follows from the step's number."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

from scorestab.fitting.experiment import Model, Stage

# The learning rate rises over these, or over a tenth of a short stage, while the optimiser's
# moments rest on few gradients.
_WARMUP_STEPS = 50

AnyStage = TypeVar("AnyStage", bound=Stage)


def with_shorter_epochs(model: Model, limit: float) -> Model:
    """Cut each epoch to `limit` steps or, if that is a float, to that share of its steps.

    That is how Lightning reads `limit_train_batches`. Each stage still runs its whole schedule.
    """

    def shortened(stage: AnyStage) -> AnyStage:
        most = math.ceil(limit * stage.steps) if isinstance(limit, float) else limit * stage.epochs
        return replace(stage, steps=min(stage.steps, most))

    return replace(model, dsm=shortened(model.dsm), finetune=shortened(model.finetune))


@dataclass
class Plan:
    """Score matching and then fine-tuning, numbered as one sequence of steps."""

    model: Model

    @property
    def steps(self) -> int:
        """The steps of both stages together."""
        return self.model.dsm.steps + self.model.finetune.steps

    @property
    def epoch_ends(self) -> list[int]:
        """The steps done at the end of each epoch. No epoch is empty, or lies in both stages."""
        dsm, finetune = self.model.dsm, self.model.finetune
        ends = {
            first + stage.steps * epoch // stage.epochs
            for first, stage in ((0, dsm), (dsm.steps, finetune))
            for epoch in range(1, stage.epochs + 1)
        }
        return sorted(ends - {0})

    @property
    def last_method(self) -> str:
        """The learned method that the last stage gives."""
        return "score_finetuned" if self.model.finetune.steps else "score"

    def rest_of_epoch(self, step: int) -> range:
        """The steps from `step` to the end of its epoch."""
        # Past the end, Lightning still wants a loader that is not empty.
        return range(step, next((end for end in self.epoch_ends if end > step), step + 1))

    def finetuning(self, step: int) -> bool:
        """Whether `step` belongs to fine-tuning. Steps past the end belong to the last stage."""
        return step >= self.model.dsm.steps and self.model.finetune.steps > 0

    def stage(self, step: int) -> tuple[Stage, int]:
        """The stage that `step` is in, and how many of its steps came before."""
        if self.finetuning(step):
            return self.model.finetune, step - self.model.dsm.steps
        return self.model.dsm, step

    def learning_rate(self, step: int) -> float:
        """The rate at `step`. In each stage it warms up, and then follows the schedule."""
        stage, done = self.stage(step)
        warmup = min((done + 1) / min(_WARMUP_STEPS, math.ceil(stage.steps / 10)), 1)
        cosine = (1 + math.cos(math.pi * min(done / stage.steps, 1))) / 2
        return stage.lr * warmup * (cosine if stage.schedule == "cosine" else 1)

    def unroll(self, step: int) -> int:
        """The number of corrections in a fine-tuning rollout at `step`.

        It grows geometrically, since short rollouts are cheap and teach the most at first.
        """
        stage, done = self.stage(step)
        first, last = self.model.finetune.unroll
        return round(first * (last / first) ** min(done / stage.steps, 1))
