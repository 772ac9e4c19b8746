"""The device in Lightning."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from lightning import Callback, fabric, pytorch

from .device import install
from .tally import Tally, counting


@contextmanager
def found_by_lightning() -> Iterator[None]:
    """Let Lightning take the device for the machine's one GPU, which it then picks unasked."""
    answers = {
        "is_available": True,
        "auto_device_count": 1,
        "parse_devices": [0],
        "get_parallel_devices": [install()],
        "setup_device": None,
        "setup": None,
        "teardown": None,
    }
    with ExitStack() as patches:
        for name, answer in answers.items():
            cuda = pytorch.accelerators.CUDAAccelerator
            patches.enter_context(patch.object(cuda, name, return_value=answer))
        cuda = fabric.accelerators.CUDAAccelerator  # which `accelerator: auto` asks
        patches.enter_context(patch.object(cuda, "is_available", return_value=True))
        yield


class StepCosts(Callback):
    """Counts what each training step costs, once its batch is on the device.

    Attributes:
        steps: A tally for each step so far.
    """

    def __init__(self) -> None:
        self.steps: list[Tally] = []
        self._counting = ExitStack()

    def on_train_batch_start(self, *_: Any) -> None:
        self.steps.append(self._counting.enter_context(counting()))

    def on_train_batch_end(self, *_: Any) -> None:
        self._counting.close()

    def on_exception(self, *_: Any) -> None:
        self._counting.close()
