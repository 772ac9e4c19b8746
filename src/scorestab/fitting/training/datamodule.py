"""The LightningDataModule, which holds the reference solutions."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, DistributedSampler

from scorestab.data.splits import Splits
from scorestab.fitting.evaluation.budget import share_out
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.batches import Batches
from scorestab.fitting.training.plan import Plan


class _Steps(DistributedSampler):
    """The numbers of an epoch's steps, for each of which every rank draws its own batch.

    A Trainer would deal out among the ranks the items of any other kind of sampler.
    """

    def __init__(self, steps: range) -> None:
        super().__init__(steps, num_replicas=1, rank=0, shuffle=False)  # type: ignore[arg-type]
        self._steps = steps

    def __iter__(self) -> Iterator[int]:
        return iter(self._steps)


class Solutions(LightningDataModule):
    """The LightningDataModule. It makes or reads the reference solutions, and cuts batches.

    `scorestab.lightning.prepare` makes one. The solutions are made when a Trainer first needs them,
    on its device.

    Args:
        experiment: The problem, and where its solutions come from.
        plan: The plan of the `Learner` that is trained on them.
        seed: With the step and the rank, this decides each batch.

    Raises:
        InputError: The data cannot serve the experiment, or its budget of calls is too small.
    """

    def __init__(self, experiment: Experiment, plan: Plan, seed: int) -> None:
        super().__init__()
        self._experiment, self._plan, self._seed = experiment, plan, seed
        self._make_splits = experiment.plan_splits()
        data = experiment.data
        if data.times and not (data.supplied or data.max_frames):
            # Too few calls should not wait for the data to be made.
            share_out(experiment, data.validation * experiment.problem.step_at(max(data.times)))

    @cached_property
    def splits(self) -> Splits:
        """The reference solutions for training, validation and test."""
        return self._make_splits(cast(Trainer, self.trainer).strategy.root_device)

    @cached_property
    def batches(self) -> Batches:
        """The training batch of each step, for this rank."""
        experiment, rank = self._experiment, cast(Trainer, self.trainer).global_rank
        timed = experiment.corrected_integrator.needs_time(experiment.problem.equation)
        budgeted = experiment.calls is not None and experiment.solver
        replayed = budgeted or bool(experiment.model.finetune.crop)
        return Batches(self.splits.train, self._plan, self._seed, rank, timed, replayed)

    def train_dataloader(self) -> DataLoader:
        """The batches from the Trainer's step to the end of that epoch."""
        return DataLoader(
            self.batches,
            sampler=_Steps(self._plan.rest_of_epoch(cast(Trainer, self.trainer).global_step)),
            batch_size=None,
            num_workers=self._experiment.data.workers,
        )

    def val_dataloader(self) -> DataLoader:
        """One item, which stands for all the rollouts that `Rollouts` makes.

        Those share their samples among the ranks themselves, so that none is padded.
        """
        return DataLoader(torch.utils.data.TensorDataset(torch.zeros(1)))

    def test_dataloader(self) -> DataLoader:
        """One item, as for validation."""
        return self.val_dataloader()
