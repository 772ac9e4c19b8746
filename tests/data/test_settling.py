"""Training runs in which a uniform medium settles."""

import numpy as np
import pytest
import torch

from scorestab import Grid, InputError
from scorestab.equations import Unknown
from scorestab.fitting.fit import request_for
from scorestab.initial import Obstacles
from tests.training.test_fronts import chosen, ripple

RATE = 0.02


def decay(u, dt, dx, fluid=1):
    """Each cell decays by itself, exactly."""
    return u * np.exp(-RATE * dt)


def ramp(grid, rng):
    return rng.uniform(1, 2) + grid.coordinates()[0].numpy() / 16


def training_runs(step=decay, data=None, **arguments):
    sizes = {"train": 8, "validation": 1, "test": 1, "frame_steps": 1, "reference_error": 1e-6}
    config = {"data": sizes | {"settle": 128} | (data or {}), "problem": {"precision": "float64"}}
    problem = {"grid": Grid(16, length=16, boundary="wall"), "dt": 1, "until": 3, "initial": ramp}
    request = request_for(config, step=step, reference={"refine": 2}, **problem | arguments)
    train = request.experiment.splits().train[0]
    u = torch.stack([train.source.read(sample, range(train.frames)) for sample in train.samples])
    return u[:, :, 0], train.setting


def test_uniform_runs_are_added_from_early_and_from_late_times():
    u, _ = training_runs()
    usual, settling = u[:8], u[8:]
    assert torch.equal(usual, training_runs(data={"settle": 0})[0])
    assert settling.shape == (2, 4, 16)
    # Each began as the first cell of a usual run's last frame.
    ages = (usual[[0, 7], -1:, :1] / settling).log() / RATE
    expected = torch.tensor([9.0, 53.0])[:, None, None] + torch.arange(4)[:, None]
    torch.testing.assert_close(ages, expected.double().expand_as(ages))


def test_they_are_uniform_round_the_obstacles_of_their_own_sample():
    scars = {"fixed": {"fluid": Obstacles(share=0.3)}}
    u, setting = training_runs(data=scars, equation=Unknown(fixed=("fluid",)))
    assert len(u) == 10
    for state, fluid in zip(u[8:, -1], setting.fixed["fluid"][8:, 0], strict=True):
        assert state.max() > 0
        assert torch.equal(state, state.max() * fluid)


def test_a_run_that_grows_a_pattern_is_unused_since_it_would_need_the_fine_grid(capsys):
    def heated_at_one_end(u, dt, dx):
        return np.concatenate([[3.0], decay(u, dt, dx)[1:]])

    assert len(training_runs(heated_at_one_end, {"check": False})[0]) == 8
    assert "2 of 2 settling runs did not stay uniform" in "".join(capsys.readouterr())


def test_a_step_that_takes_the_time_is_refused():
    with pytest.raises(InputError, match="does not depend on t"):
        training_runs(lambda u, dt, dx, t: u)


@pytest.mark.parametrize(("solver", "settle"), [(True, None), (False, 160)])
def test_they_are_chosen_for_a_network_that_steps_alone(solver, settle):
    assert chosen(ripple, until=16, dt=1, solver=solver).get("data.settle") == settle
