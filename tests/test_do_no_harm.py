"""A fluid's shipped corrector is at most a tenth worse than its solver, and where it fades."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, InputError, Problem, Scheme, State, solve
from scorestab.config.parser import read_experiment
from scorestab.equations import Euler, ShallowWater, Unknown
from scorestab.initial import EulerCase, EulerRegions
from scorestab.networks import Architecture, build_denoiser
from scorestab.networks.fade import Fade
from scorestab.stabilizers import ScoreStep

FLUIDS = ["euler", "euler_2d", "shallow_water"]
CELLS = 64
X = (torch.arange(CELLS, dtype=torch.float64) + 0.5) / CELLS


def planar_gains(name, profiles, exact, boundary, steps, until):
    """The bare solver's L1 error of density over the corrected scheme's, for each profile.

    A profile is the density, the velocity along x and the pressure, which shallow water ignores.
    """
    corrector = scorestab.load(name)
    ndim = corrector.problem.grid.ndim
    points = [CELLS, 1][:ndim]
    grid = Grid(points, [n / CELLS for n in points], boundary={"x": boundary}, centring="cell")
    problem = replace(corrector.on(grid, dt=until / steps).problem, precision="float64")
    w = torch.stack([torch.stack([rho, v, *[0 * v] * (ndim - 1), p]) for rho, v, p in profiles])
    u0 = problem.equation.from_primitive(w[:, : problem.equation.channels].unflatten(-1, points))
    bare, corrected = (
        (solve(problem, scheme, u0, [until]).u[:, 0, 0].flatten(1) - exact).abs().mean(1)
        for scheme in (Scheme(corrector.integrator), corrector.scheme)
    )
    assert (bare < 0.5 * (exact - exact.mean(-1, keepdim=True)).abs().mean(-1)).all()
    return bare / corrected


@pytest.mark.parametrize("name", FLUIDS)
def test_a_faint_wave_goes_round_unharmed(name):
    sizes = [(1e-8, 1), (1e-6, 4), (1e-4, 2), (1e-3, 1)]
    waves = torch.stack([size * (2 * torch.pi * periods * X).sin() for size, periods in sizes])
    profiles = [(1 + wave, wave, 1 / 1.4 + wave) for wave in waves]
    assert (planar_gains(name, profiles, 1 + waves, "periodic", 21, 1.0) > 1 / 1.1).all()


@pytest.mark.parametrize("name", ["euler", "euler_2d"])
def test_two_cold_streams_collide_unharmed(name):
    """Noh's problem: the density rises sixfold, between shocks that move at a fifth."""
    profiles = [(1 + 0 * X, (0.5 - X).sign(), pressure + 0 * X) for pressure in (1e-4, 1e-6)]
    exact = torch.where((X - 0.5).abs() < 12 / CELLS, 6.0, 1.0)
    assert (planar_gains(name, profiles, exact, "outflow", 24, 60 / CELLS) > 1 / 1.1).all()


def dam_break(tailwater, t):
    """Stoker's depth, for a reservoir of depth 1 and g = 1."""
    low, high = tailwater, 1.0
    for _ in range(60):  # for the depth at which the rarefaction and the bore give one velocity
        depth = (low + high) / 2
        velocity = 2 * (1 - depth**0.5)
        behind_bore = (depth - tailwater) * ((1 / depth + 1 / tailwater) / 2) ** 0.5
        low, high = (depth, high) if behind_bore < velocity else (low, depth)
    speed = ((torch.arange(16 * CELLS).double() + 0.5) / (16 * CELLS) - 0.5) / t
    fan = ((2 - speed).clamp(min=0) / 3).square().clamp(depth, 1)
    bore = depth * velocity / (depth - tailwater)
    return fan.where(speed < bore, tailwater).view(CELLS, 16).mean(1)


def test_a_dam_breaks_onto_shallow_water_or_a_nearly_dry_bed_unharmed():
    tailwaters = [0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-10]
    profiles = [(torch.ones_like(X).where(X < 0.5, h), 0 * X, 0 * X) for h in tailwaters]
    exact = torch.stack([dam_break(h, 0.24) for h in tailwaters])
    gains = planar_gains("shallow_water", profiles, exact, "outflow", 6, 0.24)
    assert (gains > 1 / 1.1).all()
    assert gains[0] > 1.3  # as in its training data


def gain_over_one_call(corrector, u0, steps, refinement):
    """The L1 gain in density, with the bare solver in one call, as benchmarks/shocks.py has it."""
    problem = replace(corrector.problem, precision="float64")
    whole, solver = replace(problem, dt=steps * problem.dt), corrector.integrator
    fine = Scheme(solver, points=list(problem.grid.refined(refinement).points))
    true = solve(whole, fine, u0, [whole.dt], compile=True).u[:, 0, 0]
    bare = solve(whole, Scheme(solver), u0, [whole.dt]).u[:, 0, 0]
    corrected = solve(problem, corrector.scheme, u0, [whole.dt]).u[:, 0, 0]
    return ((bare - true).abs().mean() / (corrected - true).abs().mean()).item()


@pytest.mark.slow
@pytest.mark.usefixtures("compiler")
def test_lax_and_lius_third_problem_is_unharmed():
    corrector = scorestab.load("euler_2d").on(Grid([128, 128], boundary="outflow"), dt=0.3 / 28)
    u0 = EulerCase(name="lax_liu_3").sample(corrector.problem.grid)
    assert gain_over_one_call(corrector, u0, 28, refinement=3) > 1 / 1.1


@pytest.mark.slow
@pytest.mark.usefixtures("compiler")
@pytest.mark.parametrize(("name", "least"), [("shallow_water", 1.7), ("euler_2d", 1.3)])
def test_a_2d_corrector_gains_on_its_own_kind_of_start(name, least):
    corrector, data = scorestab.load(name), read_experiment([f"--config=conf/{name}.yaml"]).data
    u0 = data.initial.sample(corrector.problem.grid, 6, data.seed, 1)
    assert gain_over_one_call(corrector, u0, 8, refinement=4) > least


@pytest.mark.parametrize("name", FLUIDS)
def test_a_shipped_corrector_fades_as_its_config_says(name):
    fade = read_experiment([f"--config=conf/{name}.yaml"]).model.network.fade
    assert fade
    assert scorestab.load(name).score.denoiser.architecture.fade == fade


def random_step(problem, fade):
    torch.manual_seed(0)
    network = Architecture(kind="local", channels=[4], kernel=3, previous=True, fade=fade)
    denoiser = build_denoiser(problem.equation, problem.grid, network).requires_grad_(False)
    for weight in denoiser.parameters():
        torch.nn.init.normal_(weight, std=0.04)
    return ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.1**2)


def change(problem, fade, u, previous=None):
    state = State(u, u if previous is None else previous)
    return random_step(problem, fade).bind(problem, u)(state).u - u


def test_any_field_is_corrected_at_a_jump_and_left_alone_where_it_is_smooth():
    problem = Problem(equation=Unknown(), grid=Grid(CELLS, boundary="wall"), dt=0.1)
    u = ((torch.pi * X).cos() + (X > 0.5))[None, None]
    whole, faded = change(problem, None, u), change(problem, Fade(roughness=[0.1, 0.2]), u)
    assert whole[..., :27].abs().min() > 0
    assert not faded[..., :27].any()
    torch.testing.assert_close(faded[..., 30:34], whole[..., 30:34])


@pytest.mark.parametrize(
    ("fade", "share"),
    [
        (Fade(strength=0.8), 0.8),
        (Fade(mach=[2, 6]), 0.75),
        (Fade(density_ratio=[2, 6]), 0.5),
        (Fade(roughness=[50, 60]), 0),
        (Fade(roughness=[50, 60], entropy_roughness=[0.1, 0.2]), 1),
    ],
)
def test_each_ramp_gives_its_share_of_the_correction(fade, share):
    problem = Problem(equation=Euler(), grid=Grid(8, centring="cell"), dt=0.1)
    density = torch.tensor([1.0, 4.0] * 4, dtype=torch.float64)
    w = torch.stack([density, torch.full_like(density, 1.5), torch.full_like(density, 1 / 1.4)])
    u = problem.equation.from_primitive(w[None])  # the denser cells are at Mach 3
    whole = change(problem, None, u)
    assert whole.abs().max() > 1e-3
    torch.testing.assert_close(change(problem, fade, u), share * whole)


def test_a_violent_state_before_the_solvers_steps_counts_too():
    problem = Problem(equation=ShallowWater(), grid=Grid(6, boundary="wall"), dt=0.1)
    u = torch.tensor([[[1.0, 1, 1, 2, 2, 2], [0] * 6]])
    fade = Fade(density_ratio=[4, 6])
    assert change(problem, fade, u).any()
    assert not change(problem, fade, u, previous=u**3).any()


RAMPS = Fade(roughness=[0.1, 9], entropy_roughness=[0.1, 9], mach=[0.01, 30], density_ratio=[1, 30])


@given(seed=st.integers(0, 100))
def test_a_faded_correction_keeps_totals_and_stays_within_its_reach(seed):
    problem = Problem(equation=Euler(), grid=Grid(32, centring="cell"), dt=0.1)
    u = EulerRegions().sample(problem.grid, 1, seed)
    nudged = u.clone()
    nudged[..., 0] *= 3
    plain, other = change(problem, RAMPS, u), change(problem, RAMPS, nudged)
    assert other.any()
    assert other.sum(-1).abs().max() < 1e-13
    reach = random_step(problem, RAMPS).denoiser.reach
    assert torch.equal(plain[..., reach + 1 : -reach], other[..., reach + 1 : -reach])


def test_the_reach_covers_the_fade_where_the_network_sees_less_far():
    problem = Problem(equation=Unknown(), grid=Grid(32, centring="cell"), dt=0.1)
    fade, u = Fade(roughness=[0.01, 100]), torch.randn(1, 1, 32, dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(lambda v: change(problem, fade, v)[0, 0], u)
    rows, columns = slopes[:, 0, 0].nonzero().T
    farthest = ((rows - columns + 16) % 32 - 16).abs().max()
    assert farthest == random_step(problem, fade).denoiser.reach


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"roughness": [2, 1]}, "two positive, rising numbers"),
        ({"mach": [1]}, "two positive, rising numbers"),
        ({"strength": 1.5}, "at most 1"),
        ({"mach": [1, 2]}, "for a fluid, not for Unknown"),
    ],
)
def test_a_fade_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        random_step(Problem(equation=Unknown(), grid=Grid(8), dt=0.1), Fade(**settings))
