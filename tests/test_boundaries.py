"""Boundaries and cell averages, against exact solutions."""

import math
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorestab import Grid, InputError, Problem, Scheme, State, solve
from scorestab.equations import Burgers, Equation, Unknown
from scorestab.integrators import ETDRK4, FTCS, WENO5, Midpoint, Superbee
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ExponentialFilter, LocalFilter


@dataclass
class Heat(Equation):
    def tendency(self, u, grid):
        return sum(grid.second_difference(u, axis) for axis in range(grid.ndim))


def heat(x, t, phase, slope):
    """It solves the heat equation for any phase, and its line fixes what the boundaries hold."""
    return math.exp(-(math.pi**2) * t) * (math.pi * x + phase).cos() + slope * x + 0.5


def robin(x, t):
    """cos(k (x - ½)) meets ∂u/∂n = -h u where h = k tan(k / 2)."""
    return math.exp(-4 * t) * (2 * (x - 0.5)).cos() + 0.3


CONDITIONS = {
    "wall": ("wall", lambda x, t: heat(x, t, 0, 0)),
    "outflow": ("outflow", lambda x, t: heat(x, t, 0, 0)),
    "value": (
        {"x-": {"value": 0.5}, "x+": {"value": 2.5}},
        lambda x, t: heat(x, t, math.pi / 2, 2),
    ),
    "gradient": ({"x-": {"gradient": -2}, "*": {"gradient": 2}}, lambda x, t: heat(x, t, 0, 2)),
    "robin": ({"value": 0.3, "transfer": 2 * math.tan(1)}, robin),
}


@pytest.mark.parametrize("centring", ["cell", "node"])
@pytest.mark.parametrize("name", CONDITIONS)
def test_each_condition_has_its_order_on_the_heat_equation(name, centring):
    boundary, exact = CONDITIONS[name]

    def error(n):
        grid = Grid(n + (centring == "node"), boundary=boundary, centring=centring)
        problem = Problem(equation=Heat(), grid=grid, dt=0.25 / n**2, precision="float64")
        (x,) = grid.coordinates()
        return (
            (solve(problem, Scheme(Midpoint()), exact(x, 0), [1 / 16]).u - exact(x, 1 / 16))
            .abs()
            .max()
        )

    # A copy of the last node puts the wall half a spacing too far out.
    order = 1 if (name, centring) == ("outflow", "node") else 2
    assert math.log2(error(16) / error(32)) == pytest.approx(order, abs=0.15)


def test_the_most_specific_key_wins():
    grid = Grid([4, 4], boundary={"*": "outflow", "y": "wall", "y+": {"value": [1, 2]}})
    kinds = [[side.kind for side in pair] for pair in grid.sides]
    assert kinds == [["outflow", "outflow"], ["wall", "value"]]
    assert grid.pad(torch.zeros(1, 2, 4, 4), 1, 1)[0, :, 0, -1].tolist() == [2, 4]
    assert Grid(4, boundary={"x": "wall"}) == Grid(4, boundary="wall", centring="cell")


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ("walls", "Did you mean 'wall'"),
        ({"left": "wall"}, "no side 'left'"),
        ({"y": "wall"}, "1D grid has no side 'y'"),
        ({"x-": "wall"}, "Only one side of x is periodic"),
        ({"value": "hot"}, "takes a number"),
        ({"transfer": 1}, "no boundary condition"),
        ({"value": [1, 2]}, "has 1 channel"),
    ],
)
def test_bad_boundaries_are_named(boundary, message):
    with pytest.raises(InputError, match=message):
        Problem(grid=Grid(8, boundary=boundary), dt=1)


@given(
    old=st.integers(1, 40),
    new=st.integers(1, 40),
    boundary=st.sampled_from(["periodic", "wall", "outflow"]),
    ndim=st.sampled_from([1, 2]),
)
def test_resampling_cells_keeps_totals_and_bounds_at_any_ratio(old, new, boundary, ndim):
    grid = Grid([old] * ndim, boundary=boundary, centring="cell")
    u = torch.rand(2, 1, *grid.points, dtype=torch.float64)
    v = grid.resample(u, [new] * ndim)
    torch.testing.assert_close(grid.with_points(new).integrate(v), grid.integrate(u))
    assert u.min() - 1e-12 <= v.min() <= v.max() <= u.max() + 1e-12


@given(old=st.integers(4, 30), new=st.integers(2, 30))
def test_nodes_hold_both_ends_and_resample_a_cubic_exactly(old, new):
    grid = Grid(old, 2, -1, "wall", "node")
    (x,), (y,) = grid.coordinates(), grid.with_points(new).coordinates()
    assert [x[0].item(), x[-1].item()] == pytest.approx([-1, 1])
    torch.testing.assert_close(grid.resample(x[None, None] ** 3, [new])[0, 0], y**3)
    assert grid.integrate(1 + x[None, None]).item() == pytest.approx(2)


@pytest.mark.parametrize(
    "integrator", [FTCS(), Superbee(), WENO5()], ids=lambda i: type(i).__name__
)
def test_a_scalar_law_between_fixed_values_equals_the_odd_periodic_run(integrator):
    walled, doubled = Grid(32, boundary={"value": 0}), Grid(64, 2, centring="cell")
    runs = []
    for grid in (walled, doubled):
        problem = Problem(
            equation=Burgers(viscosity=0.02), grid=grid, dt=0.005, precision="float64"
        )
        runs.append(
            solve(problem, Scheme(integrator), (math.pi * grid.coordinates()[0]).sin(), [0.5]).u
        )
    torch.testing.assert_close(runs[0], runs[1][..., :32])


@pytest.mark.parametrize("scheme", [Scheme(ETDRK4()), Scheme(FTCS(), [ExponentialFilter()])])
def test_spectral_methods_say_that_they_do_not_apply(scheme):
    with pytest.raises(InputError, match="need a periodic grid, and x is bounded"):
        scheme.check(Problem(equation=Burgers(), grid=Grid(8, boundary="wall"), dt=1))


def test_the_local_filter_has_its_transfer_function_at_a_wall():
    problem = Problem(grid=Grid(64, boundary="wall"), dt=1)
    u = (16 * math.pi * problem.grid.coordinates()[0]).cos()[None, None]
    gain = math.exp(-((2 * math.sin(math.pi / 8) / (0.3 * math.pi)) ** 4))
    smoothed = LocalFilter(cutoff=0.3, order=4).bind(problem, u)(State(u, u)).u
    torch.testing.assert_close(smoothed, gain * u, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "network",
    [
        Architecture(channels=[4, 4], patch=2),
        Architecture(channels=[4, 4, 4], kernel=3),
        Architecture(kind="local", channels=[4, 4], previous=True),
    ],
    ids=["patches", "levels", "local"],
)
def test_nothing_reaches_across_a_wall(network):
    denoiser = build_denoiser(Unknown(), Grid(128, boundary="wall"), network)
    for weight in denoiser.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    u = torch.rand(1, 1, 128)
    bumped = u + (torch.arange(128) < 4)
    change = (denoiser(bumped, torch.ones(1)) - denoiser(u, torch.ones(1))).abs().flatten()
    assert change[:4].min() > 1e-4
    assert change[64:].max() == 0
