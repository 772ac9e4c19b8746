"""The noise of training batches."""

import torch

from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.training.batches import Batches
from scorestab.fitting.training.plan import Plan


def batch(spread):
    configs = ["--config=conf/advection.yaml", "--config=conf/smoke.yaml"]
    experiment = read_experiment(
        [*configs, "--model.dsm.batch=400", f"--model.dsm.spread={spread}"]
    )
    return Batches(experiment.splits().train, Plan(experiment.model), 0, 0)[0]


def test_spread_noise_covers_its_range_and_half_of_it_comes_in_bursts():
    white, spread = batch(1), batch(7)
    assert white["weight"].eq(1).all()
    assert torch.equal(white["start_noise"], spread["start_noise"])
    envelope = (spread["noise"] / white["noise"]).flatten(1)
    peak, bursts = envelope.amax(1), envelope.std(1) > 1e-4
    assert 0.95 / 7 < peak.min() < 1.2 / 7
    assert 6 < peak.max() <= 7
    assert 0.4 < bursts.float().mean() < 0.6
    assert (envelope.amin(1) / peak)[bursts].max() < 0.1
