"""Equations and steps that depend on time, against exact solutions."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from scorestab import Grid, InputError, Problem, Scheme, integrators, on_field, solve, testing
from scorestab.equations import Equation
from scorestab.integrators import Function, Integrator


class Swelling(Equation):
    """u_t = u cos t, so u = u₀ exp(sin t)."""

    def symbol(self, fourier):
        return 0 * fourier.k_squared

    def nonlinear(self, u_hat, fourier, t):
        return torch.cos(t) * u_hat

    def tendency(self, u, grid, t):
        return math.cos(t) * u

    def flux(self, u):
        return 0 * u

    wave_speed = flux

    def source(self, u, grid, t):
        return torch.cos(t) * u

    def laplacian_coefficient(self):
        return 0.0

    def pointwise_flow(self, u, dt, t):
        return u * (1 + dt * torch.cos(t))


def error(integrator, dt):
    problem = Problem(equation=Swelling(), grid=Grid(8), dt=dt, precision="float64")
    return abs(solve(problem, Scheme(integrator), np.ones(8), [2]).u.mean() - math.exp(math.sin(2)))


@pytest.mark.parametrize(
    "name",
    [
        "ETDRK4",
        "IFRK4",
        "ForwardEuler",
        "Midpoint",
        "LeapFrog",
        "FTCS",
        "Upwind",
        "Superbee",
        "WENO5",
        "SplitStep",
    ],
)
def test_every_integrator_keeps_its_order(name):
    integrator = getattr(integrators, name)()
    order = math.log2(error(integrator, 1 / 50) / error(integrator, 1 / 100))
    assert order == pytest.approx(integrator.order, abs=0.2)


def test_a_function_is_told_the_time_even_where_it_has_a_default():
    def exact(u, dt, t=0.0):
        return u * math.exp(math.sin(t + dt) - math.sin(t))

    assert error(Function(step=exact), 0.1) < 1e-14


def test_what_cannot_take_the_time_is_refused():
    class Timeless(Integrator):
        def bind(self, problem, u0):
            return on_field(lambda u: u)

    class Symbol(Swelling):
        def symbol(self, fourier, t):
            return t * fourier.k_squared

    with pytest.raises(InputError, match="Timeless has no argument t"):
        error(Timeless(), 0.1)
    with pytest.raises(InputError, match=r"Symbol\.symbol cannot depend on t"):
        Problem(equation=Symbol(), grid=Grid(8), dt=1)


def test_the_checks_take_such_an_equation():
    problem = Problem(equation=Swelling(), grid=Grid(8), dt=0.01)
    testing.check_equation(problem, 1 + torch.rand(2, 8))


FORCED = """
import torch
from scorestab.equations import Equation

class Forced(Equation):
    def symbol(self, fourier): return 0 * fourier.k_squared
    def nonlinear(self, u_hat, fourier, t): return torch.cos(3 * t) * u_hat
    def tendency(self, u, grid, t): return torch.cos(3 * t) * u
"""


@pytest.mark.parametrize("source", ["warm-up", "file"])
def test_training_and_testing_start_at_the_time_of_their_frames(smoke, source):
    Path("forced.py").write_text(FORCED)
    t, x = 1 + 0.05 * np.arange(40), np.arange(16) / 16
    np.savez("u.npz", t=t, x=x, u=np.exp(np.sin(3 * t) / 3)[:, None] * (2 + np.sin(2 * np.pi * x)))
    data = {"initial": "RandomModes", "times": [1], "warmup": 0.2}
    config = {
        "problem": {"equation": "forced.Forced", "grid": {"points": 16}, "dt": 0.01},
        "integrator": "Midpoint",
        "data": {"path": "u.npz"} if source == "file" else data,
        "model": {
            "network": {"channels": [4]},
            "finetune": {"lr": 1e-9, "start_noise": [1e-9] * 2},
        },
    }
    Path("forced.yaml").write_text(json.dumps(config))
    smoke("forced.yaml", "--model.dsm.steps 0 --trainer.log_every_n_steps 1")
    rows = json.loads(Path("run/results.json").read_text())["methods"]
    assert rows["baseline"]["mean_error"] < 1e-4
    logged = np.genfromtxt(next(Path("run").rglob("metrics.csv")), delimiter=",", names=True)
    assert np.nanmax(logged["trainrollout_loss"]) < 1e-4
