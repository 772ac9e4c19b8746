"""The C solver agrees with Finitewave, so it may stand in for it. `make check` runs this."""

from dataclasses import replace

import expert
import measures
import numpy as np
import pytest
import train
import waves

from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import Unknown
from scorestab.integrators import Function

FINITEWAVE = train.settings("sheet")["reference"]["step"]
IN_C = train.settings("slab")["reference"]["step"]
SEED_OF_A_SPIRAL = 4


def solved(solver, u0, grid, until, fluid):
    """A run's frames, 2 ms apart, averaged over cells of 1 mm."""
    problem = Problem(equation=Unknown(channels=8, fixed=("fluid",)), grid=grid, dt=2)
    times = range(0, until + 1, 2)
    u = solve(problem, Scheme(solver), u0 * fluid, times, fixed={"fluid": fluid}).u[0]
    return waves.averaged(np.asarray(u), [round(length) for length in grid.length])


def spiral(length):
    """A grid of that size in mm at the reference's spacing, and a spiral or a scroll on it."""
    grid = Grid([round(side / waves.SPACING) for side in length], length=length, boundary="wall")
    return grid, waves.initial(grid, np.random.default_rng(SEED_OF_A_SPIRAL))


@pytest.mark.parametrize(
    ("length", "scarred", "until"),
    [([20, 20], False, 30), ([20, 20], True, 30), ([20, 20, 2], True, 6)],
    ids=["sheet", "scars", "slab"],
)
def test_the_voltage_and_the_gates_agree(length, scarred, until):
    grid, u0 = spiral(length)
    fluid = np.ones(grid.points)
    if scarred:
        fluid[16:32, 24:56], fluid[48:64, 8:24] = 0, 0
    true, u = (solved(solver, u0, grid, until, fluid) for solver in (FINITEWAVE, IN_C))
    assert measures.activation_times(true, 2).size
    assert measures.voltage_error(u, true) < 0.015
    assert measures.activation_error(u, true, 2) < 0.15
    for ours, theirs in zip(u.swapaxes(0, 1), true.swapaxes(0, 1), strict=True):
        assert np.linalg.norm(ours - theirs) < 0.04 * np.linalg.norm(theirs)


def test_a_spirals_period_agrees():
    grid, u0 = spiral([20, 20])
    fluid = np.ones(grid.points)
    true, u = (solved(solver, u0, grid, 120, fluid) for solver in (FINITEWAVE, IN_C))
    assert measures.survives(true, 2)
    assert measures.period(u, 2) == pytest.approx(measures.period(true, 2), rel=0.003)


def test_the_fitted_coefficients_mean_the_same_to_both():
    grid, u0 = spiral([20, 20])
    fluid, fitted = np.ones(grid.points), {"diffusivity": 0.15, "gna": 20}
    in_c = Function(step=expert.step, arguments=fitted | {"inner_dt": 0.01})
    solvers = replace(FINITEWAVE, arguments=fitted), in_c
    true, u = (solved(solver, u0, grid, 10, fluid) for solver in solvers)
    assert measures.voltage_error(u, true) < 0.015
