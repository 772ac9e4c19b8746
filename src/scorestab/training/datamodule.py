"""The LightningDataModule."""

from functools import cached_property
from typing import cast

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader

from scorestab.data.splits import Splits
from scorestab.experiment import Experiment
from scorestab.training.batches import Batches
from scorestab.training.plan import Plan


class Solutions(LightningDataModule):
    """Training batches by step. Validation and test are one item each: a whole set of rollouts.

    The rollouts share their samples among the ranks themselves, so that none is padded.
    """

    def __init__(self, experiment: Experiment, plan: Plan, seed: int) -> None:
        super().__init__()
        self._experiment, self._plan, self._seed = experiment, plan, seed
        self._make_splits = experiment.plan_splits()

    @cached_property
    def splits(self) -> Splits:
        return self._make_splits(cast(Trainer, self.trainer).strategy.root_device)

    def train_dataloader(self) -> DataLoader:
        trainer, experiment = cast(Trainer, self.trainer), self._experiment
        problem, train = experiment.training_problem, self.splits.train
        timed = experiment.integrator.needs_time(problem.equation)
        return DataLoader(
            Batches(train, problem, self._plan, self._seed, trainer.global_rank, timed),
            sampler=self._plan.rest_of_epoch(trainer.global_step),
            batch_size=None,
            num_workers=experiment.data.workers,
        )

    def val_dataloader(self) -> DataLoader:
        return DataLoader(torch.utils.data.TensorDataset(torch.zeros(1)))

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()
