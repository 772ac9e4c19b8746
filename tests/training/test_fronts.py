"""The method for thin fronts: increments, crops, and the rules that choose them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Corrector, Grid, InputError, Problem, State
from scorestab.correction.limits import Limits
from scorestab.equations import Euler, Unknown
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.rules import choices
from scorestab.fitting.fit import request_for
from scorestab.fitting.training import crops
from scorestab.networks import Architecture, build_denoiser
from scorestab.problem.setting import Setting, append_fixed_channels
from scorestab.stabilizers import ScoreStep
from scorestab.testing import check_network

pytestmark = pytest.mark.filterwarnings("ignore:scorestab")

FRONTS = {"channels": [8], "kernel": 3, "previous": True, "predicts": "increment"}


def untrained(problem, data, fixed=(), **settings):
    """A corrector with random weights, which has taken its units and its range from `data`."""
    architecture = Architecture(kind="front", **FRONTS | settings)
    denoiser = build_denoiser(problem.equation, problem.grid, architecture).requires_grad_(False)
    denoiser.calibrate([data], None, fixed)
    generator = torch.Generator().manual_seed(0)
    for weight in denoiser.parameters():
        weight.copy_(0.2 * torch.randn(weight.shape, generator=generator))
    sigma = 0.01 * denoiser.scale.item()
    score = ScoreStep(denoiser=denoiser, sigma=sigma, eta=sigma**2)
    return Corrector(
        problem=problem,
        integrator=None,
        before=[],
        score=score,
        after=[],
        limits=Limits(1.0, 1.0),
        fallback=None,
        method="score_finetuned",
    )


def corrected(corrector, u, previous, setting=Setting()):  # noqa: B008
    return corrector.score.bind(setting.attach(corrector.problem), u)(State(u, previous)).u


def sheet(points=(16, 12), boundary="wall", **equation):
    grid = Grid(points, length=points, boundary=boundary)
    return Problem(equation=Unknown(channels=2, **equation), grid=grid, dt=1, precision="float64")


def states(problem, count=2):
    return torch.rand(count, *problem.shape, dtype=torch.float64)


@pytest.mark.parametrize("patch", [1, 2])
def test_the_denoiser_passes_the_checks_of_any_network(patch):
    problem = sheet((24, 24))
    check_network("front", problem, states(problem), patch=patch, **FRONTS)


def test_nothing_changes_beyond_the_reach_of_what_the_solver_moved():
    problem = sheet()
    previous = states(problem)
    u = previous.clone()
    u[:, 1, 3, 4] = 1 - u[:, 1, 3, 4]
    changed = corrected(untrained(problem, previous, keeps_still=True), u, previous) != u
    near = torch.zeros(16, 12, dtype=torch.bool)
    near[1:6, 2:7] = True
    assert torch.equal(changed.any(1).any(0), near)


@given(st.floats(0.1, 30))
def test_a_value_never_moves_further_out_of_the_range_of_the_data(spread):
    problem = sheet()
    data = states(problem)
    u = 0.5 + spread * (states(problem) - 0.5)
    result = corrected(untrained(problem, data), u, data)
    assert (result != u).float().mean() > 0.2
    assert (result <= u.clamp(min=data.max()) + 1e-6).all()
    assert (result >= u.clamp(max=data.min()) - 1e-6).all()


def test_each_channel_may_have_any_unit_and_any_zero():
    problem = sheet()
    u, previous = states(problem), states(problem)
    unit, zero = torch.tensor([[120, 1e-4], [-85, 2e-4]]).double().view(2, 2, 1, 1)

    def in_units(x):
        return unit * x + zero

    plain = corrected(untrained(problem, u, keeps_still=True), u, previous)
    corrector = untrained(problem, in_units(u), keeps_still=True)
    scaled = corrected(corrector, in_units(u), in_units(previous))
    torch.testing.assert_close((scaled - zero) / unit, plain, atol=1e-5, rtol=0)


def with_a_scar(problem, count):
    fluid = torch.ones(count, 1, *problem.grid.points, dtype=torch.float64)
    fluid[:, :, 4:7, :3] = 0
    return Setting(fixed={"fluid": fluid})


def test_an_obstacle_is_left_alone_and_is_no_part_of_the_range():
    problem = sheet(fixed=("fluid",))
    setting = with_a_scar(problem, 2)
    u, previous = (setting.prepare(problem, 5 + states(problem)) for _ in range(2))
    result = corrected(untrained(problem, u, [setting.fixed]), u, previous, setting)
    inside = setting.fixed["fluid"].expand_as(u) == 0
    assert (result[inside] == 0).all()
    assert result[~inside].min() >= 5


@pytest.mark.parametrize(
    ("equation", "network", "cause"),
    [(Euler(), {"kind": "local"}, "fluid needs fluxes"), (Unknown(), {}, "needs a local network")],
)
def test_increments_are_refused_where_they_cannot_work(equation, network, cause):
    with pytest.raises(InputError, match=cause):
        build_denoiser(equation, Grid(16, centring="cell"), Architecture(**FRONTS | network))


@pytest.mark.parametrize(
    ("boundary", "fixed", "predicts"),
    [
        ("wall", ("fluid",), "increment"),
        ("periodic", (), "increment"),
        ({"value": 0.5}, (), "increment"),
        ("periodic", ("fluid",), "noise"),
    ],
)
def test_a_crop_is_corrected_as_its_cells_are_in_the_whole_state(boundary, fixed, predicts):
    problem = sheet(boundary=boundary, fixed=fixed)
    setting = with_a_scar(problem, 12) if fixed else Setting()
    u, previous = (setting.prepare(problem, states(problem, 12)) for _ in range(2))
    corrector = untrained(problem, u, [setting.fixed], predicts=predicts)
    whole = corrected(corrector, u, previous, setting)
    parts = [append_fixed_channels(setting.attach(problem), x) for x in (u, previous, whole)]
    result, targets = crops.corrected_crops(
        corrector, torch.stack(parts, 1), torch.ones(12, 16, 12), 5, np.random.default_rng(0)
    )
    assert result.shape == (36, 2, 5, 5)
    torch.testing.assert_close(result, targets, atol=1e-5, rtol=0)


def test_crops_and_states_are_drawn_where_the_corrector_was_wrong():
    problem, rng = sheet((32, 32)), np.random.default_rng(0)
    u = states(problem, 40)
    marked = torch.zeros_like(u)
    marked[:, :, 31, 7] = 1
    entries = torch.stack([u, u, marked], 1)
    _, targets = crops.corrected_crops(untrained(problem, u), entries, marked[:, 0], 4, rng)
    assert (targets.flatten(1).amax(1) == 1).sum() >= 96  # two would, by chance

    misses = torch.cat([torch.ones(2, 4), torch.full((2, 4), 81.0)])
    drawn = crops.draw_states(misses, torch.arange(4), 1000, rng)
    assert (drawn >= 2).float().mean() == pytest.approx(0.9, abs=0.03)


# Nagumo's equation, u_t = D u_xx + u (1 - u) (u - a), has the front 1 / (1 + exp(x / √(2 D))),
# which moves at √(2 D) (1/2 - a).
THRESHOLD = 0.2


def nagumo(u, dt, dx, diffusivity=0.02):
    for _ in range(steps := int(2.2 * diffusivity * dt / dx**2 + dt) + 1):
        curvature = np.diff(np.concatenate([u[:1], u, u[-1:]]), 2) / dx**2
        u = u + dt / steps * (diffusivity * curvature + u * (1 - u) * (u - THRESHOLD))
    return u


def front(grid, rng):
    x = grid.coordinates()[0].numpy() - rng.uniform(0.1, 0.4) * grid.length[0]
    return (1 - np.tanh(x / 0.2 / 2)) / 2


def ripple(grid, rng):
    x = grid.coordinates()[0].numpy() / grid.length[0]
    return 0.1 + 0.05 * np.cos(2 * np.pi * (4 * x + rng.uniform()))


NAGUMO = {
    "step": nagumo,
    "grid": Grid(32, length=32, boundary="wall"),
    "dt": 8,
    "until": 256,
    "reference": {"refine": 8},
}
FEW = {"data": {"train": 8, "validation": 2, "test": 4, "reference_error": 0.003}}


def chosen(initial, config=None, **arguments):
    experiment = request_for([FEW, config or {}], initial=initial, **NAGUMO | arguments).experiment
    stated = ("data.train", "model.finetune.before", "calls")
    return {key: x for choice in choices(experiment, stated) for key, x in choice.values.items()}


def test_thin_fronts_get_the_whole_method_and_a_smooth_field_none_of_it():
    values = chosen(front)
    assert values["model.network.kind"] == "front"
    assert values["model.network.predicts"] == "increment"
    assert values["model.network.previous"]
    assert values["model.network.keeps_still"]
    assert values["model.finetune.crop"] < 32
    assert values["model.finetune.interval"] == 4  # in which the front crosses 1.9 cells

    values = chosen(ripple, until=16, dt=1)
    assert values["model.network.kind"] == "unet"
    assert "model.finetune.crop" not in values


def test_the_network_alone_gets_increments_with_no_gate():
    values = chosen(ripple, until=16, dt=1, solver=False)
    assert values["model.network.predicts"] == "increment"
    assert (values["model.finetune.interval"], values["model.network.previous"]) == (1, False)
    assert "model.network.keeps_still" not in values


def test_the_network_alone_skips_score_matching_even_if_its_steps_are_stated():
    config = [FEW, {"model": {"finetune": {"steps": 7}}}]
    experiment = request_for(config, initial=ripple, **NAGUMO, solver=False).experiment
    stated = ("data.train", "model.network.kind", "model.finetune.steps")
    assert {"model.dsm.steps": 0} in [choice.values for choice in choices(experiment, stated)]


def test_a_budget_too_small_to_look_for_fronts_still_gets_the_local_network_that_it_needs():
    small = Grid(16, length=16, boundary="wall")
    assert chosen(front, {"calls": 40}, train_on=small)["model.network.kind"] == "local"


def test_the_probe_finds_the_exact_speed_of_a_front():
    probes = Probes(request_for(FEW, initial=front, **NAGUMO).experiment)
    assert probes.cells_crossed(4) == pytest.approx(0.2 * (0.5 - THRESHOLD) * 32, rel=0.03)


@pytest.mark.slow
def test_a_front_that_the_coarse_solver_slows_moves_at_its_exact_speed():
    training = {"model": {"finetune": {"steps": 1000, "epochs": 1}}}
    search = {"trials": 1, "cutoff": [1.5], "order": [8]}
    config = [FEW, training, {"search": search, "trainer": {"limit_test_batches": 0}}]
    problem = NAGUMO | {"reference": {"refine": 16}}  # at 8, the reference is itself 2% slow
    corrector = scorestab.fit(initial=front, config=config, **problem).corrector
    u0 = np.clip(8.4 - np.arange(32), 0, 1)

    def distance(scheme):
        u = scorestab.solve(corrector.problem, scheme, u0, [32, 288]).u[0, :, 0]
        return (u[1] - u[0]).sum()

    exact = 0.2 * (0.5 - THRESHOLD) * 256
    assert distance(replace(corrector.scheme, stabilizers=[])) < 0.6 * exact
    assert distance(corrector.scheme) == pytest.approx(exact, rel=0.03)
