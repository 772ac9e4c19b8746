"""The Learner and its callback under a user's own Trainer."""

import numpy as np
import pytest
import torch
from lightning import Trainer

import scorestab
from scorestab import workers

CONFIG = {
    "calls": None,
    "data": {"train": 4, "validation": 2, "test": 2, "max_frames": 2, "check": False},
    "model": {
        "network": {"channels": [8]},
        "dsm": {"steps": 0},
        "finetune": {"steps": 4, "epochs": 1, "batch": 2, "interval": 1},
    },
    "search": {"trials": 1, "cutoff": [0.6], "order": [4]},
    "compare": {"long_run": 1, "refine": 1, "native": False},
}


def prepare(step):
    states = np.random.default_rng(0).uniform(1, 2, (8, 1, 16))
    return scorestab.lightning.prepare(
        step, grid=scorestab.Grid(16), dt=0.5, until=1, initial=states, config=CONFIG
    )


def decay(u, dt):
    return u - dt * u


@pytest.mark.filterwarnings("ignore:scorestab")
def test_the_report_has_the_failures_of_its_own_run_and_why_that_stopped():
    def step(u, dt):
        if torch.is_grad_enabled() and mode["training"]:
            raise ArithmeticError("in training")
        return decay(u, dt)

    mode = {"training": False}
    module, data, rollouts = prepare(step)
    trainer = Trainer(callbacks=[rollouts], max_steps=3, logger=False, enable_checkpointing=False)
    mode["training"] = True
    trainer.fit(module, data)
    mode["training"] = False
    assert workers.current_failure_log().count == 0
    trainer.test(module, data)
    results = rollouts.run.results
    assert results["solver_failures"]["count"] > 0
    assert "in training" in results["solver_failures"]["first"]
    assert results["stopped"] == "trainer.max_steps stopped training at step 3 of 4."


def test_only_the_entries_of_a_gradient_that_are_not_finite_are_zeroed():
    module, _, _ = prepare(decay)
    weight = max(module.parameters(), key=torch.numel)
    weight.grad = torch.ones(weight.shape)
    weight.grad.view(-1)[:3] = torch.tensor([np.nan, np.inf, -np.inf])
    module.on_before_optimizer_step(torch.optim.Adam(module.parameters()))
    assert weight.grad.view(-1)[:4].tolist() == [0, 0, 0, 1]
