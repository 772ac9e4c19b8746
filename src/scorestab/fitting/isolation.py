"""Keeping a fit from changing the program that called it."""

import os
import random
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from scorestab.fitting.config.imports import restoring_import_path

# The signals that Lightning handles while it trains, or ignores once it has been interrupted.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1")


@contextmanager
def isolated() -> Iterator[None]:
    """Put back, when the context ends, the global state that Lightning, W&B and configs change."""
    with ExitStack() as stack:
        stack.callback(_restore_environment, dict(os.environ))
        stack.enter_context(restoring_import_path())
        stack.enter_context(_restoring_random_generators())
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        stack.callback(
            torch.use_deterministic_algorithms,
            torch.are_deterministic_algorithms_enabled(),
            warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
        )
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        for number, handler in _signal_handlers().items():
            stack.callback(signal.signal, number, handler)
        stack.callback(_finish_new_wandb_run, _wandb_run())
        yield


@contextmanager
def _restoring_random_generators() -> Iterator[None]:
    """Let Python, NumPy and PyTorch draw after the context what they would have without it."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices=devices):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _signal_handlers() -> dict[int, Any]:
    """The present handlers that can be put back: those set from Python, in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    return {number: handler for number, handler in handlers.items() if handler is not None}


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)


def _wandb_run() -> Any:
    """W&B's current run, if there is one, found without importing W&B."""
    return getattr(sys.modules.get("wandb"), "run", None)


def _finish_new_wandb_run(earlier: object) -> None:
    run = _wandb_run()
    if run and run is not earlier:
        run.finish()
