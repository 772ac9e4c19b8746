"""Training on a list of grids."""

from collections import Counter

import numpy as np
import pytest
import torch
from lightning import Trainer

import scorestab
from scorestab import Grid
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.fit import request_for
from scorestab.fitting.training.batches import Batches
from scorestab.fitting.training.plan import Plan
from scorestab.networks.fluxes import FluxDenoiser

pytestmark = pytest.mark.filterwarnings("ignore:scorestab")

CONFIG = {
    "data": {"train": 5, "validation": 2, "test": 2, "check": False, "reference_error": 0.001},
    "model": {
        "network": {"channels": [4], "kernel": 3},
        "dsm": {"steps": 2, "batch": 2},
        "finetune": {"steps": 8, "epochs": 1, "batch": 2, "interval": 2, "unroll": [1, 2]},
    },
    "search": {"trials": 1, "cutoff": [0.6], "order": [4]},
    "compare": {"long_run": 1, "refine": 1, "native": False},
}


def upwind(u, dt, dx):
    return u - dt / dx * (u - np.roll(u, 1, -1))


def wave(grid, rng):
    """A wave that is far higher on the second training grid than on any other."""
    (x,), (length,) = grid.coordinates(), grid.length
    return (10 if length == 12 else 1) * np.sin(2 * np.pi * (x.numpy() / length + rng.uniform()))


PROBLEM = {
    "step": upwind,
    "grid": Grid(16, 16),
    "train_on": [Grid(8, 8), Grid(12, 12)],
    "dt": 0.5,
    "until": 2,
    "initial": wave,
    "reference": {"refine": 2, "dt": 0.25},
}


@pytest.mark.parametrize("calls", [None, 400])
def test_every_grid_is_trained_on_and_measured(calls, monkeypatch):
    config = [CONFIG, {"calls": calls}]
    learner, data, rollouts = scorestab.lightning.prepare(**PROBLEM, config=config)
    steps_by_points, correction = {8: set(), 12: set()}, FluxDenoiser._correction

    def spy(self, u, previous, inputs, outputs):
        if outputs.requires_grad:
            outputs.register_hook(lambda _: steps_by_points[u.shape[-1]].add(learner.global_step))
        return correction(self, u, previous, inputs, outputs)

    monkeypatch.setattr(FluxDenoiser, "_correction", spy)
    trainer = Trainer(callbacks=[rollouts], max_epochs=-1, logger=False, enable_checkpointing=False)
    trainer.fit(learner, data)
    assert sorted([*steps_by_points[8], *steps_by_points[12]]) == list(range(10))
    assert len(steps_by_points[8]) == 5
    (limits,) = learner.corrector("score").limits.values()
    assert limits.peak > 9
    assert 3 < learner.denoiser.scale < 6  # the grids alone would give 0.7 and 7
    if calls:
        assert [part.entries.shape[-1] for part in learner.replay.domains] == [8, 12]
        assert 0.7 * learner.budget.training < learner.replay.calls <= learner.budget.training


def test_a_stopped_run_resumes_to_the_same_weights():
    def weights(run_dir, max_steps=-1, **settings):
        trainer = {"limit_test_batches": 0, "max_steps": max_steps}
        config = [CONFIG, {"calls": 400, "trainer": trainer, **settings}]
        scorestab.fit(**PROBLEM, config=config, run_dir=run_dir)
        state = torch.load(f"{run_dir}/checkpoints/last.ckpt")["state_dict"]
        return torch.cat([x.flatten() for x in state.values() if torch.is_tensor(x)])

    whole = weights("whole")
    assert not torch.equal(weights("parts", max_steps=5), whole)
    assert torch.equal(weights("parts", ckpt_path="last"), whole)


def test_the_grids_share_the_samples_and_no_random_stream():
    first_draws = []

    def noted(grid, rng):
        first_draws.append((grid.length[0], rng.uniform()))
        return wave(grid, rng)

    experiment = request_for(CONFIG, **PROBLEM | {"initial": noted}).experiment
    first_draws.clear()
    experiment.generator().plan(experiment.training_problems)
    lengths, draws = zip(*set(first_draws), strict=True)
    # Two of those on the problem's grid only try `initial`, with the first grid's stream.
    assert Counter(lengths) == {8: 3, 12: 2, 16: 2 + 2 + 2}
    assert len(set(draws)) == 3 + 2 + 2 + 2


def test_each_batch_has_the_fixed_fields_and_values_of_one_grid_on_every_rank():
    options = (
        "--config conf/cahn_hilliard_obstacles.yaml --config conf/smoke.yaml --data.train 6 "
        "--problem.grid.points [12,12] --problem.grid.length 12 --problem.dt 1 --data.warmup 0 "
        "--data.times [1] --data.train_until 1 --data.train_points [[12,12],[10,14]] "
        "--data.reference_error 0.01 --model.finetune.interval 1 --data.frame_steps 1 "
        "--model.network.kind local"
    )
    ranges = "--ranges={dt: {low: 0.5, high: 1}}"
    experiment = read_experiment([*options.split(), ranges])
    sets = experiment.splits().train
    values = [set(train.setting.values["dt"].tolist()) for train in sets]
    assert len(values[0] | values[1]) == 6
    assert all(min(of_one) < 0.75 < max(of_one) for of_one in values)
    ranks = [Batches(sets, Plan(experiment.model), 0, rank) for rank in range(2)]
    for step in range(8):
        batch, other = (batches[step] for batches in ranks)
        domain = batch["domain"]
        assert other["domain"] == domain
        assert batch["values"]["dt"] in values[domain]
        problem, _ = ranks[0].domains[domain].unpack(batch)
        assert problem.fixed["fluid"].shape[2:] == [(12, 12), (10, 14)][domain]


def test_a_stationary_spectrum_is_compared_on_the_problems_own_grid():
    run = scorestab.fit(**PROBLEM, config=[CONFIG, {"compare": {"stationary": True}}])
    assert run.results["long_run"]["compared_with"] == "the test data"
