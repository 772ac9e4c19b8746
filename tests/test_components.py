"""Every built-in component meets the checks that plugins are offered."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorestab import Grid, Problem, Scheme, solve, testing
from scorestab._util import registry
from scorestab.equations import NLS, Advection, Burgers, CahnHilliard, KdV, Oscillator
from scorestab.initial import Circle, KdVSolitons, NLSSolitons, PDEBench, RandomModes, TwoBoxes
from scorestab.integrators import ETDRK4, WENO5, LeapFrog, Superbee
from scorestab.metrics import relative_l2
from scorestab.metrics.stability import drifts
from scorestab.networks import Architecture, Denoiser


def built_in(kind, but=()):
    entries = registry.entries(kind)
    return [e.name for e in entries if e.package == "scorestab" and e.name not in but]


def make(kind, name, **arguments):
    return registry.find(kind, name).load()(**arguments)


def case(equation, grid, dt, family):
    problem = Problem(equation=equation, grid=grid, dt=dt, precision="float64")
    return problem, family.sample(grid, 3)


# test_systems.py and test_fixed_fields.py have the rest.
OTHERS = ["Function", "FiniteVolume", "Richardson", "TimeFilter", "ConvexSplitting"]
OTHERS += ["Unknown", "Euler", "ShallowWater", "ObstructedCahnHilliard"]
PLAIN = built_in("integrators", but=OTHERS)
WAVES = RandomModes(highest=2, mean=(0.1, 0.5))
CASES = {
    "Advection": case(Advection(speed=-0.7), Grid(128), 1e-3, WAVES),
    "Burgers": case(Burgers(viscosity=0.01, convection=0.8), Grid(128), 1e-3, WAVES),
    "CahnHilliard": case(CahnHilliard(diffusivity=2, width=0.9), Grid(128, 30), 0.01, WAVES),
    "KdV": case(KdV(convection=0.9, dispersion=1e-3), Grid(128, 2), 1e-3, WAVES),
    "NLS": case(
        NLS(dispersion=0.9, nonlinearity=1.2),
        Grid(512, 100, -20),
        0.01,
        NLSSolitons(amplitude=(0.8, 1.2), centre=20, separation=(3, 6)),
    ),
    "Oscillator": case(Oscillator(frequency=2), Grid(1), 0.05, Circle(angle=(0, 6))),
}


@pytest.mark.parametrize("name", built_in("equations", but=OTHERS))
def test_equation(name):
    problem, u0 = CASES[name]
    testing.check_equation(problem, u0)
    u = solve(problem, Scheme(ETDRK4()), u0, [100 * problem.dt]).u[:, 0]
    assert relative_l2(u, u0).min() > 0.05
    drift = drifts(problem, u, u0)
    assert all(drift[name].max() < 1e-5 for name in problem.equation.invariants(u0, problem.grid))


@pytest.mark.parametrize("name", PLAIN)
def test_integrator(name):
    integrator = make("integrators", name)
    # Dispersive equations come first: they are the ones that expose a wrong ETDRK4.
    order = ("KdV", "NLS", "Advection", "CahnHilliard")
    problem, u0 = next(CASES[n] for n in order if isinstance(CASES[n][0].equation, integrator.form))
    if name in ("Superbee", "Upwind"):  # their switches make the error rough in time
        problem, u0 = replace(CASES["Burgers"][0], dt=2e-5), CASES["Burgers"][1]
    testing.check_integrator(integrator, problem, u0)


@pytest.mark.parametrize("equation", CASES)
def test_every_pair_stays_on_the_states_device(equation):
    problem, u0 = CASES[equation]
    for name in PLAIN:
        integrator = make("integrators", name)
        if isinstance(problem.equation, integrator.form):
            scheme = Scheme(integrator, [make("stabilizers", "Projection", iterations=1)])
            assert solve(problem, scheme, u0.to("meta"), [problem.dt]).u.is_meta


@pytest.mark.parametrize("start", ["copy", "euler", "rk3"])
def test_leapfrog_starts(start):
    testing.check_integrator(LeapFrog(start=start), *CASES["KdV"])


@pytest.mark.parametrize("name", built_in("stabilizers"))
@pytest.mark.parametrize("equation", ["KdV", "NLS"])
def test_stabilizer(name, equation):
    problem, u0 = CASES["Burgers" if (name, equation) == ("Clamp", "NLS") else equation]
    arguments = {}
    if name == "ScoreStep":
        network = Architecture(channels=[4, 4], points=64, previous=True)
        denoiser = Denoiser(problem.equation, problem.grid, network)
        torch.nn.init.normal_(denoiser.unet.head.weight, std=0.1)
        arguments = {"denoiser": denoiser, "sigma": 0.1, "eta": 0.01}
    testing.check_stabilizer(make("stabilizers", name, **arguments), problem, u0)


@pytest.mark.parametrize("name", built_in("networks"))
@pytest.mark.parametrize("patch", [1, 2])
def test_network(name, patch):
    settings = {"channels": [4, 4], "kernel": 3, "patch": patch, "previous": True}
    testing.check_network(name, *CASES["Burgers"], **settings)


@pytest.mark.parametrize("name", built_in("metrics"))
def test_metric(name):
    testing.check_metric(make("metrics", name), *CASES["NLS"])


@pytest.mark.parametrize("name", built_in("initial_conditions", but=["Mixture"]))
def test_initial_condition(name):
    u0 = make("initial_conditions", name).sample(Grid(255, 2), 2)
    assert u0.shape[::2] == (2, 255)
    assert 0 < u0.abs().max() < 5


def test_a_family_is_seeded_and_its_streams_are_disjoint():
    family, grid = PDEBench(), Grid(32)
    assert torch.equal(family.sample(grid, 3), family.sample(grid, 5)[:3])
    states = torch.cat(
        [family.sample(grid, 20, seed, stream) for seed in (0, 1) for stream in (0, 1)]
    )
    assert len(states.unique(dim=0)) == 80


def test_a_kdv_soliton_travels_at_a_third_of_its_height():
    problem = Problem(equation=KdV(), grid=Grid(256, 2), dt=5e-4, precision="float64")

    def pair(centre):
        return KdVSolitons(second_amplitude=2, centre=centre, separation=1).sample(problem.grid)

    u = solve(problem, Scheme(ETDRK4()), pair(0.5), [0.3]).u[:, 0]
    assert relative_l2(u, pair(0.7)) < 1e-5


def test_burgers_matches_the_cole_hopf_solution():
    nu, k = 0.02, 2 * math.pi
    problem = Problem(equation=Burgers(viscosity=nu), grid=Grid(128), dt=0.01, precision="float64")
    (x,) = problem.grid.coordinates()

    def exact(t):
        decay = 0.9 * math.exp(-nu * k * k * t)
        return 2 * nu * k * decay * (k * x).sin() / (1 + decay * (k * x).cos())

    u = solve(problem, Scheme(ETDRK4()), exact(0), [1]).u.flatten()
    torch.testing.assert_close(u, exact(1), atol=1e-6, rtol=0)


@pytest.mark.parametrize("speed", [1.0, -1.0])
def test_weno5_is_fifth_order_in_space(speed):
    def error(n):
        grid = Grid(n)
        u = (2 * math.pi * grid.coordinates()[0]).sin()[None, None]
        return (
            (WENO5().tendency(Advection(speed=speed), u, grid) + speed * grid.derivative(u))
            .abs()
            .mean()
        )

    assert math.log2(error(40) / error(80)) == pytest.approx(5, abs=0.2)


@given(
    seed=st.integers(0, 1000),
    cfl=st.floats(0.05, 0.45),
    equation=st.sampled_from([Advection(), Advection(speed=-1), Burgers(viscosity=0)]),
    family=st.sampled_from([RandomModes(highest=12), TwoBoxes(start=(0, 1))]),
)
def test_tvd_never_raises_total_variation(seed, cfl, equation, family):
    problem = Problem(equation=equation, grid=Grid(48), dt=cfl / 48, precision="float64")
    times = [n * problem.dt for n in range(25)]
    u = solve(problem, Scheme(Superbee()), family.sample(problem.grid, seed=seed), times).u[0, :, 0]
    assert (u - u.roll(1, -1)).abs().sum(-1).diff().max() < 1e-12
