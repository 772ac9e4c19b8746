"""Each check fails on a component that is wrong."""

import pytest
import torch
from torchmetrics import MeanSquaredError, Metric

from scorestab import Grid, Problem, on_field, testing
from scorestab.equations import Burgers
from scorestab.initial import RandomModes
from scorestab.integrators import FTCS
from scorestab.stabilizers import Stabilizer

GRID = Grid(128)
U0 = RandomModes(highest=2).sample(GRID, 3)
PROBLEM = Problem(equation=Burgers(), grid=GRID, dt=1e-3)


def test_an_overstated_order():
    boastful = type("Boastful", (FTCS,), {"order": 2})
    with pytest.raises(AssertionError, match="declares order 2"):
        testing.check_integrator(boastful(), PROBLEM, U0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"flux": lambda self, u: u * u}, "forms Semilinear and ConservationLaw differ"),
        ({"wave_speed": lambda self, u: u.abs()}, "wave_speed"),
        ({"invariants": lambda self, u, grid: {"energy": grid.integrate(u * u)}}, "'energy'"),
        ({"invariant_gradients": lambda self, u, grid: {"mass": u}}, "wrong for 'mass'"),
        ({"symmetries": ("phase",)}, "no phase"),
        (
            {
                "source": lambda self, u, grid: (
                    Burgers.source(self, u, grid) + 0.01 * grid.coordinates()[0]
                )
            },
            "lacks the symmetry 'shift_x'",
        ),
    ],
)
def test_a_wrong_equation(fault, message):
    equation = type("Wrong", (Burgers,), fault)()
    with pytest.raises(AssertionError, match=message):
        testing.check_equation(Problem(equation=equation, grid=GRID, dt=1e-3), U0)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: u[..., ::2], "shape"),
        (lambda u: u.double(), "turns torch.float32"),
        (lambda u: u / u.abs().max(), "mixes samples"),
        (lambda u: u.mul_(0.5), "in place"),
        (lambda u: u * torch.ones(128), "device"),
    ],
)
def test_a_wrong_stabilizer(function, message):
    wrong = type("Wrong", (Stabilizer,), {"bind": lambda self, problem, u0: on_field(function)})
    with pytest.raises(AssertionError, match=message):
        testing.check_stabilizer(wrong(), PROBLEM, U0)


class LastBatchOnly(Metric):
    def __init__(self):
        super().__init__()
        self.add_state("error", torch.zeros(()))

    def update(self, prediction, reference):
        self.error = (prediction - reference).abs().mean()

    def compute(self):
        return self.error


def test_a_metric_that_forgets():
    testing.check_metric(MeanSquaredError(), PROBLEM, U0)
    with pytest.raises(AssertionError, match="on one batch"):
        testing.check_metric(LastBatchOnly(), PROBLEM, U0)
