"""Keeping a fit from changing the program that called it."""

import os
import random
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

# Those that Lightning handles while it trains, or ignores once it has been interrupted.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1")


@contextmanager
def isolated() -> Iterator[None]:
    """Afterwards, put back the global state that Lightning, W&B and the configs change."""
    with ExitStack() as stack:
        stack.callback(_restore_environment, dict(os.environ))
        stack.callback(sys.path.__setitem__, slice(None), list(sys.path))
        stack.enter_context(_own_random_numbers())
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        stack.callback(
            torch.use_deterministic_algorithms,
            torch.are_deterministic_algorithms_enabled(),
            warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
        )
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        if threading.current_thread() is threading.main_thread():
            for number in filter(None, (getattr(signal, name, None) for name in _SIGNALS)):
                if (handler := signal.getsignal(number)) is not None:
                    stack.callback(signal.signal, number, handler)
        stack.callback(_finish_new_wandb_run, _wandb_run())
        yield


@contextmanager
def _own_random_numbers() -> Iterator[None]:
    """Afterwards, Python, NumPy and PyTorch draw what they would have drawn."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices=devices):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)


def _wandb_run() -> object:
    return getattr(sys.modules.get("wandb"), "run", None)


def _finish_new_wandb_run(earlier: object) -> None:
    if (run := _wandb_run()) and run is not earlier:
        run.finish()  # type: ignore[attr-defined]
