"""What `fit` chooses where a config is silent."""

import json
import math
from pathlib import Path

import pytest
import torch
import yaml

import scorestab
from scorestab.fitting.config.dotted import value_at
from scorestab.fitting.config.parser import read_experiment
from scorestab.stabilizers import Clamp, ExponentialFilter, Projection, Restart

THREE_LINES = """
problem: {equation: Burgers, grid: {points: 256}, dt: 4e-3}
integrator: FTCS
data: {initial: PDEBench, times: [0.5]}
"""


def chosen(config, *overrides):
    """The experiment of a config's `problem`, `integrator` and `data` alone."""
    content = yaml.safe_load(THREE_LINES if config is None else Path(config).read_text())
    Path("bare.yaml").write_text(
        json.dumps({k: content[k] for k in ("problem", "integrator", "data")})
    )
    return read_experiment(["--config=bare.yaml", *overrides], choose=True)


def test_a_solver_that_blows_up_gets_a_filter_and_more_of_the_hard_starts():
    experiment = chosen(None)
    (found,) = experiment.model.finetune.before
    assert isinstance(found, ExponentialFilter)
    # Each step multiplies the shortest wave by 1 - 4 × 0.8344, which the filter must undo.
    assert 2.34 * math.exp(-(found.cutoff**-found.order)) < 1
    assert 125 % experiment.model.finetune.interval == 0
    assert experiment.data.pool > 1


def test_the_pool_gives_a_quarter_of_each_set_to_hard_starts_and_leaves_the_test_set():
    sizes = "--data={train: 32, validation: 16, test: 4, max_frames: 1}"
    plain, pooled = (chosen(None, sizes, f"--data.pool={n}").splits() for n in (1, 16))
    assert torch.equal(plain.test.u[:, 0], pooled.test.u[:, 0])
    assert torch.equal(plain.validation.u[:12, 0], pooled.validation.u[:12, 0])
    experiment, (start, true) = chosen(None, sizes), pooled.train[0].source.u.unbind(1)
    finetune, problem = experiment.model.finetune, experiment.problem
    scheme = scorestab.Scheme(experiment.integrator, finetune.before)
    ours = scorestab.solve(problem, scheme, start, [finetune.interval * problem.dt]).u[:, 0]
    errors = (ours - true).abs().amax((1, 2))
    assert errors[24:].min() > errors[:24].quantile(0.8)


def test_leapfrog_is_restarted_and_a_long_run_projected():
    experiment = chosen("conf/kdv.yaml", "--data.train_until=0.1")
    assert [type(s) for s in experiment.model.finetune.after] == [Restart, Projection]
    assert not experiment.model.finetune.before


def test_only_what_the_solutions_keep_is_projected_and_a_fine_grid_is_coarsened():
    model = chosen("conf/nls.yaml", "--data.validation=3").model
    assert model.finetune.after[0].invariants == ["mass", "momentum", "hamiltonian", "hirota"]
    assert (model.network.points, model.finetune.interval) == (256, 1)


@pytest.mark.parametrize(("name", "clamped"), [("box", True), ("gaussian", False)])
def test_a_field_is_clamped_if_it_sits_at_both_its_bounds(name, clamped):
    after = chosen(f"conf/advection_{name}.yaml").model.finetune.after
    assert any(isinstance(stabilizer, Clamp) for stabilizer in after) == clamped


def test_a_system_gets_a_local_network():
    network = chosen("conf/euler.yaml").model.network
    assert (network.kind, network.previous) == ("local", True)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.finetune.interval", 3),
        ("model.finetune.before", []),
        ("model.finetune.batch", 3),
        ("model.network.previous", True),
        ("model.network.kernel", 7),
        ("data.validation", 5),
    ],
)
def test_what_a_config_states_is_kept(key, value):
    assert (
        value_at(chosen(None, f"--{key}={json.dumps(value)}", "--data.times=[0.1]"), key) == value
    )


def test_choices_are_printed_stored_and_recalled(cli, smoke):
    Path("three.yaml").write_text(THREE_LINES)
    short = "--trainer.limit_test_batches 0"
    said = smoke("three.yaml", short).err
    assert "Chose model.finetune.before [ExponentialFilter(" in said
    stored = yaml.safe_load(Path("run/config.yaml").read_text())["model"]["finetune"]
    corrector = scorestab.load("run")
    assert stored["before"][0]["class_path"] == "scorestab:ExponentialFilter"

    # The stored config says all, and the silent one takes a checkpoint's choices.
    again = cli("fit --config run/config.yaml --run_dir again --wandb off")
    assert "Chose" not in again.err
    assert scorestab.load("again").score.denoiser.digest() == corrector.score.denoiser.digest()
    assert "Chose" not in smoke("three.yaml", short, "--ckpt_path last").err
    assert yaml.safe_load(Path("run/config.yaml").read_text())["model"]["finetune"] == stored
