"""Euler's equations, shallow water and their finite volumes, against exact solutions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from scorestab import Grid, InputError, Problem, Scheme, solve, testing
from scorestab.equations import Euler, Oscillator, ShallowWater
from scorestab.equations.symmetries import mirrored
from scorestab.initial import DamBreak, EulerCase, EulerRegions, ShallowWaterRegions
from scorestab.initial.textbook import CASES
from scorestab.integrators import FiniteVolume, ForwardEuler, Function, Richardson, TimeFilter

GAMMA = 1.4
RECONSTRUCTIONS = ["constant", "mc", "superbee", "weno5"]


def across_wave(p, state):
    """The change of velocity across a shock or a rarefaction to the pressure p, and the density."""
    rho, _, p0 = state
    ratio, mu = p / p0, (GAMMA - 1) / (GAMMA + 1)
    if ratio > 1:
        jump = (p - p0) * math.sqrt(2 / ((GAMMA + 1) * rho * (p + mu * p0)))
        return jump, rho * (ratio + mu) / (mu * ratio + 1)
    jump = 2 * math.sqrt(GAMMA * p0 / rho) / (GAMMA - 1) * (ratio ** ((GAMMA - 1) / 2 / GAMMA) - 1)
    return jump, rho * ratio ** (1 / GAMMA)


def star(left, right):
    p = brentq(
        lambda p: across_wave(p, left)[0] + across_wave(p, right)[0] + right[1] - left[1], 1e-9, 1e5
    )
    return p, left[1] - across_wave(p, left)[0], across_wave(p, left)[1], across_wave(p, right)[1]


def exact_density(left, right, speeds):
    p, v, *densities = star(left, right)

    def on_the_left(state, behind, v, s):
        rho, v0, p0 = state
        if p > p0:
            return np.where(s < (behind * v - rho * v0) / (behind - rho), rho, behind)
        sound = math.sqrt(GAMMA * p0 / rho)
        fan = np.clip((2 + (GAMMA - 1) * (v0 - s) / sound) / (GAMMA + 1), 0, None)
        return np.clip(rho * fan ** (2 / (GAMMA - 1)), behind, rho)

    image = (right[0], -right[1], right[2])
    sides = (
        on_the_left(left, densities[0], v, speeds),
        on_the_left(image, densities[1], -v, -speeds),
    )
    return np.where(speeds < v, *sides)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("sod", (0.30313, 0.92745, 0.42632, 0.26557)),
        ("toro_2", (0.00189, 0, 0.02185, 0.02185)),
        ("toro_3", (460.894, 19.5975, 0.57506, 5.99924)),
        ("toro_4", (46.0950, -6.19633, 5.99242, 0.57511)),
        ("toro_5", (1691.64, 8.68975, 14.2823, 31.0426)),
    ],
)
def test_the_exact_solver_gives_toros_star_values(name, values):
    assert star(*CASES[name].states) == pytest.approx(values, rel=2e-5, abs=1e-5)


def run(equation, grid, u0, until, **scheme):
    problem = Problem(equation=equation, grid=grid, dt=until, precision="float64")
    return solve(problem, Scheme(FiniteVolume(**scheme)), u0, [until]).u[:, 0]


@pytest.mark.parametrize("flux", ["rusanov", "hllc"])
@pytest.mark.parametrize("reconstruction", RECONSTRUCTIONS)
def test_each_scheme_converges_to_the_exact_solutions(reconstruction, flux):
    names = ["sod", "lax", "toro_2", "toro_3", "toro_5"]

    def errors(n):
        grid = Grid(n, boundary="outflow")
        starts, exact = [], []
        for name in names:  # each in the unit of time in which it ends at 1
            case, w = CASES[name], Euler(ndim=1).to_primitive(EulerCase(name=name).sample(grid))
            starts.append(w * case.until ** torch.arange(3.0, dtype=torch.float64)[:, None])
            speeds = (grid.refined(8).coordinates()[0].numpy() - 0.5) / case.until
            exact.append(exact_density(*case.states, speeds).reshape(n, 8).mean(1))
        u0 = Euler(ndim=1).from_primitive(torch.cat(starts))
        u = run(Euler(), grid, u0, 1.0, reconstruction=reconstruction, flux=flux)
        return np.abs(u[:, 0].numpy() - exact).mean(1) / np.mean(exact, 1)

    # At a contact, a scheme of order p converges at p / (p + 1) at best.
    coarse, fine = errors(40), errors(160)
    assert (fine < coarse / (1.4 if reconstruction == "constant" else 2)).all()
    assert fine.max() < (0.25 if reconstruction == "constant" else 0.1)


@pytest.mark.parametrize(("reconstruction", "order"), [("constant", 1), ("mc", 2), ("weno5", 3)])
def test_orders_on_a_smooth_wave_that_crosses_the_grid_at_an_angle(reconstruction, order):
    def error(n):
        grid = Grid([n, n], centring="cell")
        density = 1 + 0.2 * (2 * math.pi * sum(grid.coordinates())).sin()
        u0 = Euler(ndim=2).from_primitive(torch.stack([density, *[0 * density + 1] * 3])[None])
        u = run(Euler(), grid, u0, 0.125, reconstruction=reconstruction)
        return (u - u0.roll(n // 4, -1)).abs().mean()

    assert math.log2(error(24) / error(48)) > order - 0.25


def test_a_dam_break_has_stokers_middle_depth():
    def mismatch(h):
        return 2 * (math.sqrt(2) - math.sqrt(h)) - (h - 1) * math.sqrt((h + 1) / (2 * h))

    grid = Grid(200, boundary="outflow")
    u = run(ShallowWater(), grid, DamBreak(radius=0.25).sample(grid), 0.1)
    assert u[0, 0, 150].item() == pytest.approx(brentq(mismatch, 1, 2), rel=2e-3)


FLUIDS = [(Euler(), EulerRegions()), (ShallowWater(), ShallowWaterRegions())]


@pytest.mark.parametrize("reconstruction", RECONSTRUCTIONS)
@pytest.mark.parametrize(("equation", "family"), FLUIDS, ids=["Euler", "ShallowWater"])
def test_a_walled_run_equals_the_mirrored_periodic_one(equation, family, reconstruction):
    grid = Grid([12, 8], boundary="wall")
    u0 = whole = family.sample(grid, 2)
    for axis in (0, 1):
        whole = torch.cat([whole, mirrored(equation.in_dimensions(2), whole, axis)], 2 + axis)
    walled = run(equation, grid, u0, 0.3, reconstruction=reconstruction)
    periodic = run(equation, Grid([24, 16], 2), whole, 0.3, reconstruction=reconstruction)
    torch.testing.assert_close(walled, periodic[:, :, :12, :8])


@given(seed=st.integers(0, 1000), mass=st.floats(-6, 6), time=st.floats(-3, 3))
def test_units_and_other_samples_change_nothing(seed, mass, time):
    grid = Grid(16, boundary="wall")
    u0 = EulerRegions().sample(grid, 3, seed)
    units = 10 ** (mass - time * torch.arange(3, dtype=torch.float64))[:, None]
    rescaled = run(Euler(), grid, units * u0, 0.2 * 10**time) / units
    torch.testing.assert_close(rescaled[1:2], run(Euler(), grid, u0[1:2], 0.2))


def test_a_finer_grid_starts_with_positive_pressure():
    problem = Problem(
        equation=Euler(), grid=Grid(3, boundary="outflow"), dt=1e-3, precision="float64"
    )
    w = torch.tensor([[[1, 1, 1], [-1, 0, 1], [1e-3] * 3]], dtype=torch.float64)
    u0 = problem.equation.from_primitive(w)
    assert problem.equation.pressure(problem.grid.resample(u0, [24])).min() < 0
    assert solve(problem, Scheme(FiniteVolume(), points=24), u0, [1e-3]).u.isfinite().all()


def test_a_supersonic_inflow_fills_the_domain():
    inflow = [2.0, 6.0, 11.5]  # ρ = 2, v = 3, p = 1
    grid = Grid(20, boundary={"x-": {"value": inflow}, "x+": "outflow"})
    u = run(Euler(), grid, torch.tensor([1, 3, 5.0])[:, None].expand(3, 20), 2.0)
    torch.testing.assert_close(
        u[0].T, torch.tensor(inflow).double().expand(20, 3), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("points", [[32], [12, 10]])
@pytest.mark.parametrize(("equation", "family"), FLUIDS, ids=["Euler", "ShallowWater"])
def test_the_checks_pass_on_a_system_and_its_boundaries(equation, family, points):
    problem = Problem(equation=equation, grid=Grid(points, boundary="wall"), dt=0.05)
    testing.check_equation(problem, family.sample(problem.grid, 3))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"wave_speeds": lambda self, u, axis: (0 * u[:, :1], 0.1 + 0 * u[:, :1])}, "wave_speeds"),
        ({"from_primitive": lambda self, w: 2 * w}, "from_primitive"),
        ({"flux_along": lambda self, u, a: ShallowWater.flux_along(self, u, a) + 1}, "mirror_x"),
    ],
)
def test_the_checks_find_faults_in_a_system(fault, message):
    problem = Problem(equation=type("Faulty", (ShallowWater,), fault)(), grid=Grid(16), dt=0.05)
    with pytest.raises(AssertionError, match=message):
        testing.check_equation(problem, ShallowWaterRegions().sample(problem.grid, 3))


def test_a_start_with_negative_pressure_is_refused():
    u0 = torch.tensor([1.0, 0, 1])[:, None].repeat(1, 8)
    u0[1, 5] = 2
    with pytest.raises(InputError, match=r"pressure must be positive, but is -0.4 .* point \[5\]"):
        run(Euler(), Grid(8), u0, 1.0)


def test_richardson_and_the_time_filter_each_gain_an_order():
    problem = Problem(equation=Oscillator(), grid=Grid(1), dt=0.02)
    testing.check_integrator(Richardson(integrator=ForwardEuler()), problem, torch.rand(2, 2, 1))

    def error(dt):
        backward_euler = TimeFilter(integrator=Function(step=lambda u, dt: u / (1 + dt)))
        problem = Problem(grid=Grid(1), dt=dt, precision="float64")
        return abs(solve(problem, Scheme(backward_euler), np.ones(1), [1]).u.item() - 1 / math.e)

    assert math.log2(error(0.002) / error(0.001)) == pytest.approx(2, abs=0.1)
