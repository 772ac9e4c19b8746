"""A fluid gives the same answer in any units that float32 can hold, and others are refused."""

from dataclasses import replace

import pytest
import torch

import scorestab
from scorestab import Grid, InputError, Problem, Scheme, solve
from scorestab.correction.corrector import guard_of
from scorestab.equations import ShallowWater
from scorestab.initial import DamBreak, EulerCase
from scorestab.integrators import FiniteVolume


def sod(length=1.0, speed=1.0, density=1.0, scheme=None, precision="float32"):
    """Sod's tube solved in these units: its end in plain units, and the guard's measure of it."""
    grid = Grid(32, length, boundary="outflow")
    corrector = scorestab.load("euler").on(grid, dt=0.05 * length / speed)
    problem = replace(corrector.problem, precision=precision)
    units = density * torch.tensor([[1], [speed], [speed**2]], dtype=torch.float64)
    u0 = units * EulerCase().sample(grid)
    u = solve(problem, scheme or corrector.scheme, u0, [3 * problem.dt]).u[:, 0]
    return u / units, guard_of(corrector).excess_roughness(u)


@pytest.mark.parametrize("scheme", [None, Scheme(FiniteVolume(reconstruction="weno5"))])
@pytest.mark.parametrize(
    "units", [(3e21, 1e6, 1e-28), (1e8, 1e9, 1e9), (1, 1, 1e-34), (1, 1e-12, 1e20)], ids=str
)
def test_a_gas_gives_the_same_answer_in_extreme_units(units, scheme):
    torch.testing.assert_close(sod(*units, scheme), sod(scheme=scheme), atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("speed", "density", "cause"),
    [
        (1, 1e-40, "density is about 1e-40"),
        (1e-5, 1e-25, "flux of energy is about 2e-40"),
        (1e10, 1e10, r"flux of energy is about 2e\+40"),
        (1, 1e-50, "must be positive"),
        (1e6, 1e30, "infinite"),
    ],
)
def test_units_beyond_float32_are_refused_and_work_in_float64(speed, density, cause):
    with pytest.raises(InputError, match=f"{cause}.*float64"):
        sod(1, speed, density)
    rescaled = sod(1, speed, density, precision="float64")[0]
    torch.testing.assert_close(rescaled, sod()[0], atol=2e-5, rtol=1e-4)


def test_water_gives_the_same_answer_at_any_depth():
    grid, scheme = Grid(32, boundary="wall"), Scheme(FiniteVolume())

    def end(depth):
        problem = Problem(equation=ShallowWater(gravity=1 / depth), grid=grid, dt=0.1)
        return solve(problem, scheme, depth * DamBreak().sample(grid), [0.1]).u / depth

    for depth in (1e-25, 1e25):
        torch.testing.assert_close(end(depth), end(1.0))


def test_a_dam_breaks_onto_a_film_of_any_thinness_in_float32():
    corrector = scorestab.load("shallow_water")
    corrector = corrector.on(Grid([96, 1], [1, 1 / 96], boundary={"x": "outflow"}), dt=0.0125)
    x = (torch.arange(96) + 0.5) / 96
    u0 = torch.zeros(4, 3, 96, 1)
    u0[:, 0, :, 0] = torch.where(x < 0.5, 1, torch.tensor([[1e-10], [1e-20], [1e-28], [1e-37]]))
    depth = solve(corrector.problem, corrector.scheme, u0, [0.2]).u[:, 0, 0, :, 0]
    ritter = ((2 - (x - 0.5) / 0.2) / 3).clamp(0, 1) ** 2
    assert ((depth - ritter).norm(dim=1) < 0.01 * ritter.norm()).all()
