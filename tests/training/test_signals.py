"""A command's handler of SIGTERM is in force throughout training."""

import signal

import torch
from lightning import LightningModule, Trainer
from torch.utils.data import DataLoader

from scorestab.fitting.training.signals import ExitOnSigterm


class Watcher(LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())

    def training_step(self, batch):
        self.handler = signal.getsignal(signal.SIGTERM)
        return self.weight * batch.sum()


def test_lightnings_handler_is_replaced_before_the_first_step():
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_steps=1, callbacks=[ExitOnSigterm()], **quiet)
    watcher, before = Watcher(), signal.getsignal(signal.SIGTERM)
    try:
        trainer.fit(watcher, DataLoader([1.0]))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert watcher.handler.__module__ == ExitOnSigterm.__module__
