"""A fluid's shipped corrector is at most a tenth worse than its solver, or warns."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, Problem, Scheme, State, solve
from scorestab._util.fingerprint import fingerprint
from scorestab.core.rollout import Frame
from scorestab.correction import tiles
from scorestab.correction.corrector import guard_of, spec_of
from scorestab.correction.simulation.watch import Watch
from scorestab.equations import Euler, ShallowWater
from scorestab.fitting.config.parser import read_experiment
from scorestab.initial import EulerCase, EulerRegions
from scorestab.networks import Architecture, build_denoiser
from scorestab.networks.fade import RADIUS, Fade
from scorestab.problem.setting import DEFAULT_SETTING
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


def streams(mach):
    """Two streams that part at this Mach number each, or collide if it is negative."""
    return 1 + 0 * X, mach * (X - 0.5).sign(), 1 / 1.4 + 0 * X


@pytest.mark.parametrize(("name", "machs"), [("euler", [1.6, 3.5, 4.5]), ("euler_2d", [1.5, 1.8])])
def test_a_strong_rarefaction_is_unharmed(name, machs):
    """The exact density is that of two fans with gas at rest between them."""
    gains = []
    for mach in machs:
        until = 0.35 / (1 + mach)
        x = (torch.arange(16 * CELLS).double() + 0.5) / (16 * CELLS) - 0.5
        sound = ((5 - mach + x.abs() / until) / 6).clamp(1 - mach / 5, 1)
        exact = (sound**5).view(CELLS, 16).mean(1)
        gains += planar_gains(name, [streams(mach)], exact, "outflow", 8, until).tolist()
    assert min(gains) > 1 / 1.1


def planar_start(name, profile):
    """The shipped corrector on a grid and a step that suit this profile, and its state."""
    corrector, (density, velocity, pressure) = scorestab.load(name), profile
    points = [CELLS, 8][: corrector.problem.grid.ndim]
    grid = Grid(points, [n / CELLS for n in points], boundary="outflow")
    corrector = corrector.on(grid, dt=1.5 / CELLS / (1.2 + velocity.abs().max().item()))
    equation = corrector.problem.equation
    w = torch.stack([density, velocity, *[0 * X] * (grid.ndim - 1), pressure])[: equation.channels]
    if grid.ndim == 2:
        w = w[..., None].expand(-1, *points)
    return corrector, equation.from_primitive(w[None])


def waves(amplitude):
    wave = amplitude * (4 * torch.pi * X).sin()
    return 1 + wave, wave, 1 / 1.4 + wave


@pytest.mark.parametrize(
    ("name", "mild", "harmful", "cause"),
    [
        ("euler", waves(0.05), waves(0.2), "large waves and, unlike those in training, no jump"),
        ("euler_2d", waves(0.05), waves(0.2), "large waves"),
        ("shallow_water", waves(0.02), waves(0.1), "large waves"),
        ("euler", streams(-1.5), streams(-2.6), "two streams collide at 5.2 times"),
        ("shallow_water", streams(-0.3), streams(-0.6), "two streams collide at 1.2 times"),
        ("shallow_water", streams(0.3), streams(0.7), "two streams part at 1.4 times"),
    ],
)
def test_a_start_that_may_lose_gets_a_warning(name, mild, harmful, cause):
    corrector, u0 = planar_start(name, harmful)
    both = torch.cat([planar_start(name, mild)[1], u0])
    with pytest.warns(RuntimeWarning, match=f"sample 1 at t = 0, .*{cause}.*bare solver.$"):
        corrector.start(both, native=False)
    frame = Frame(both, torch.full([2], torch.nan), 0, State(both, both))
    assert list(Watch(corrector).flagged(frame, {}, DEFAULT_SETTING)) == [1]


@pytest.mark.parametrize("name", FLUIDS)
def test_few_of_the_usual_starts_get_that_warning(name):
    corrector, data = scorestab.load(name), read_experiment([f"--config=conf/{name}.yaml"]).data
    u0 = data.initial.sample(corrector.problem.grid, 100, data.seed, 1)
    assert len(guard_of(corrector).start_causes(u0)) <= 3


def test_tiles_give_the_whole_states_answer_and_warning(monkeypatch):
    corrector = scorestab.load("euler_2d").on(
        Grid([100, 80], boundary={"x": "wall"}, length=[1, 0.8])
    )
    u0 = EulerRegions(density_ratio=12, pressure_ratio=100).sample(corrector.problem.grid, 1, 3)
    u = solve(corrector.problem, Scheme(corrector.integrator), u0, [corrector.problem.dt]).u[:, 0]
    whole = corrector.start(u0, native=False)(u)
    monkeypatch.setattr(tiles, "LEAST_POINTS", 1)
    monkeypatch.setattr(tiles, "POINTS_OF_A_TILE", 1)
    assert len(list(tiles.tiles(spec_of(corrector)))) >= 4
    assert (whole - u).abs().max() > 1e-3
    torch.testing.assert_close(corrector.start(u0)(u), whole, atol=1e-6, rtol=0)
    corrector, smooth = planar_start("euler_2d", waves(0.2))
    with pytest.warns(RuntimeWarning, match="large waves"):
        corrector.start(smooth)


def random_step(problem, fade):
    torch.manual_seed(0)
    network = Architecture(kind="local", channels=[4], kernel=3, previous=True)
    denoiser = build_denoiser(problem.equation, problem.grid, network).requires_grad_(False)
    denoiser.fade = fade
    for weight in denoiser.parameters():
        torch.nn.init.normal_(weight, std=0.04)
    return ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.1**2)


def change(problem, fade, u, previous=None):
    state = State(u, u if previous is None else previous)
    return random_step(problem, fade).bind(problem, u)(state).u - u


GAS = Problem(equation=Euler(), grid=Grid(CELLS, boundary="wall"), dt=0.02)


def test_training_data_give_a_fluid_a_fade_that_spares_them():
    frames = EulerRegions().sample(GAS.grid, 32, 0)
    denoiser = random_step(GAS, None).denoiser
    denoiser.calibrate([frames], None)
    whole, faded = change(GAS, None, frames), change(GAS, denoiser.fade, frames)
    assert (whole - faded).norm() < 0.05 * whole.norm()
    cold_streams = 1 + 0 * X, (0.5 - X).sign(), 1e-6 + 0 * X
    for profile in (waves(1e-3), cold_streams):
        u = GAS.equation.from_primitive(torch.stack(profile)[None])
        assert change(GAS, None, u).any()
        assert not change(GAS, denoiser.fade, u).any()


def test_weights_keep_their_fade_or_their_lack_of_one():
    fade = Fade(mach=(2.0, 6.0), strength=0.9)
    faded, plain = random_step(GAS, fade).denoiser, random_step(GAS, None).denoiser
    assert fingerprint(faded) != fingerprint(plain)
    with_fade, without = faded.state_dict(), plain.state_dict()
    faded.load_state_dict(without)
    plain.load_state_dict(with_fade)
    assert (faded.fade, plain.fade) == (None, fade)


@pytest.mark.parametrize("name", ["euler", "shallow_water"])
def test_a_fluids_config_takes_another_network(name):
    overrides = ["--model.network.kind=unet", "--data.train_points=null"]
    experiment = read_experiment([f"--config=conf/{name}.yaml", *overrides])
    assert experiment.model.network.kind == "unet"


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


def test_the_reach_covers_the_fade():
    problem = Problem(equation=Euler(), grid=Grid(32, centring="cell"), dt=0.1)
    torch.manual_seed(0)
    u = problem.equation.from_primitive(1 + 0.1 * torch.rand(1, 3, 32, dtype=torch.float64))
    fade = Fade(roughness=(0.01, 100), expansion=(0.001, 100))
    slopes = torch.autograd.functional.jacobian(lambda v: change(problem, fade, v)[0, 0], u)
    rows, columns = slopes[:, 0, 0].nonzero().T
    farthest = ((rows - columns + 16) % 32 - 16).abs().max()
    assert RADIUS < farthest <= random_step(problem, fade).denoiser.reach
