"""The tests on the pretend GPU: `pytest tests/pretend_gpu/checks.py`, with no other file."""

import json
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import scorestab
from scorestab import Grid, Problem, Scheme, equations, integrators, stabilizers
from scorestab.core.rollout import rollout
from scorestab.data import reference_runs
from scorestab.integrators.no_step import NoStep
from scorestab.problem.scales import DataScales
from scorestab.problem.setting import Setting

from .accelerator import StepCosts, found_by_lightning
from .device import NAME, install
from .tally import counting

CPU = torch.device("cpu")


@pytest.fixture(scope="module", autouse=True)
def gpu():
    return install()


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


# The device itself


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: x.clamp(torch.tensor(0.0)), "same device"),
        (lambda x: torch.ones(3)[x.long()], "same device"),
        (lambda x: x.long() @ x.long(), "not implemented"),
        (lambda x: x.normal_(generator=torch.Generator()), "generator"),
        (lambda x: np.asarray(x), "NumPy"),
    ],
)
def test_the_device_refuses_what_cuda_does(gpu, mistake, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        mistake(torch.ones(3, device=gpu))


@pytest.mark.parametrize("unordered", [lambda x: x.cumsum(0), lambda x: x.median(0), torch.histc])
def test_unordered_kernels_are_refused_only_in_deterministic_mode(gpu, unordered, request):
    unordered(torch.ones(3, device=gpu))
    request.getfixturevalue("deterministic")
    with pytest.raises(RuntimeError, match="deterministic"):
        unordered(torch.ones(3, device=gpu))


@pytest.mark.parametrize(
    ("work", "launches_waits_uploads"),
    [
        (lambda x: x[1:].view(1, 2), (0, 0, 0)),
        (lambda x: x * torch.tensor(2.0) + 1, (2, 0, 0)),
        (lambda x: torch._foreach_sqrt([x, x]), (1, 0, 0)),
        (lambda x: x.tolist(), (0, 1, 0)),
        (lambda x: x[x > 0], (2, 1, 0)),
        (lambda x: x.new_tensor([1, 2]), (0, 0, 1)),
        (lambda x: x[[0, 2]], (1, 0, 1)),
    ],
)
def test_the_device_counts_costs(gpu, work, launches_waits_uploads):
    x = torch.ones(3, device=gpu)
    with counting() as tally:
        work(x)
    counts = tally.launches.total(), tally.waits.total(), tally.uploads.total()
    assert counts == launches_waits_uploads


# Schemes, as fine-tuning runs them


@dataclass(kw_only=True)
class Forced(equations.Equation):
    def tendency(self, u, grid, t):
        return grid.second_difference(u) + t.sin()


LINE = Grid(16, length=16)
ROD = Grid(16, length=16, boundary={"x-": {"gradient": 1}, "x+": {"value": 1, "transfer": 2}})
BOX = Grid([8, 6], length=8, boundary="wall")
TWO_VECTORS = equations.Unknown(channels=4, vectors=((0, 2), (1, 3)))
FILTERS = [stabilizers.ExponentialFilter(), stabilizers.LocalFilter(), stabilizers.Projection()]
SCHEMES = {
    "spectral": (equations.KdV(), LINE, Scheme(integrators.ETDRK4(), FILTERS)),
    "splitting": (equations.NLS(), LINE, Scheme(integrators.SplitStep(), FILTERS)),
    "leapfrog": (equations.KdV(), LINE, Scheme(integrators.LeapFrog())),
    "resampled": (equations.Burgers(), ROD, Scheme(integrators.WENO5(), points=[23])),
    "forced": (Forced(), ROD, Scheme(integrators.Midpoint(), [stabilizers.Clamp(upper=[1.0])])),
    "implicit": (equations.CahnHilliard(), BOX, Scheme(integrators.StabilisedSplitting())),
    "vectors": (TWO_VECTORS, BOX, Scheme(NoStep(), FILTERS[1:2])),
}


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize("name", SCHEMES)
def test_a_scheme_gives_the_cpus_answer_with_no_upload_and_no_wait(gpu, name):
    equation, grid, scheme = SCHEMES[name]
    problem = Problem(equation=equation, grid=grid, dt=0.01)
    u0 = torch.randn(2, *problem.shape, dtype=problem.dtype)
    setting = Setting(scales=DataScales.of(equation, u0))

    def run(u):
        return next(rollout(problem, scheme, u, [2], setting=setting)).u

    on_gpu = u0.to(gpu)
    run(on_gpu)  # which uploads the constants
    with counting() as tally:
        u = run(on_gpu)
    assert (tally.uploads, tally.waits) == ({}, {})
    torch.testing.assert_close(u.cpu(), run(u0))


def test_a_gass_corrector_gives_the_cpus_answer_where_its_limiter_acts(gpu):
    corrector = scorestab.load("euler")
    denoiser = corrector.score.denoiser_for(corrector.problem)
    u = corrector.problem.equation.from_primitive(0.1 + torch.rand(2, 3, 128))
    white, sigma = torch.randn_like(u), torch.tensor([1e-4, 1.0]) * denoiser.scale
    expected, unit = denoiser.shape_noise(u, sigma, white)
    assert (expected / unit)[1].std() < 0.8 * (expected / unit)[0].std()  # the louder was cut back

    arguments = [x.to(gpu) for x in (u, sigma, white)]
    denoiser.to(gpu)
    with counting() as tally:
        noise, _ = denoiser.shape_noise(*arguments)
    assert not tally.waits
    torch.testing.assert_close(noise.cpu(), expected)


# Reference data


@pytest.fixture
def solve_on(monkeypatch, tmp_path):
    """Solve some samples in chunks of two. Gives the frames, and the samples of each run."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(reference_runs, "_CHUNK_POINTS", 2 * 40)
    problem = Problem(equation=equations.Burgers(), grid=LINE, dt=0.01)
    scheme, u0 = Scheme(integrators.ETDRK4(), points=[40]), torch.randn(8, 1, 16)

    def solve(device, samples):
        runs = []

        def noted(problem, scheme, u, *others):
            runs.append(len(u))
            return rollout(problem, scheme, u, *others)

        monkeypatch.setattr(reference_runs, "rollout", noted)
        u = reference_runs.solve_in_chunks(problem, scheme, device, u0[samples], [0, 2], "Solving")
        return u, runs

    return solve


def test_a_gpu_solves_at_once_the_chunks_that_a_cpu_has_not(gpu, solve_on):
    on_cpu, runs = solve_on(CPU, [2, 3, 6, 7])
    assert runs == [2, 2]
    on_gpu, runs = solve_on(gpu, slice(8))
    assert runs == [4]
    assert torch.equal(on_gpu[[2, 3, 6, 7]], on_cpu)

    for device in (CPU, gpu):
        with counting() as tally:
            recalled, runs = solve_on(device, slice(8))
        assert (runs, tally.launches) == ([], {})  # nor does the probe use the device
        assert torch.equal(recalled, on_gpu)


def test_a_gpus_batch_is_bounded_and_keeps_the_order(gpu, solve_on, monkeypatch):
    monkeypatch.setattr(reference_runs, "_VALUES_ON_A_GPU", 6 * 40)
    on_gpu, runs = solve_on(gpu, slice(8))
    assert runs == [6, 2]
    monkeypatch.setenv("XDG_CACHE_HOME", "another")
    torch.testing.assert_close(on_gpu, solve_on(CPU, slice(8))[0])


# Whole fits

TINY = {
    "data": {"train": 4, "validation": 2, "test": 2, "max_frames": 2},
    "model": {"dsm": {"steps": 2}, "finetune": {"steps": 4, "epochs": 1}},
    "search": {"trials": 1, "sigma": [0.01], "gain": [1], "interval": [1], "cutoff": [0.6]},
    "wandb": "off",
}


@pytest.fixture
def fit(capsys):
    """Fit where Lightning picks the device unasked, and give what the last step cost."""

    def run(base, changes, **arguments):
        costs = StepCosts()
        trainer = {"trainer": {"deterministic": True, "callbacks": [costs]}}
        with found_by_lightning():
            config = [*base, "conf/smoke.yaml", TINY, trainer, changes]
            run = scorestab.fit(config=config, run_dir="run", **arguments)

        results = json.loads((run.report.parent / "results.json").read_text())
        assert results["methods"]["score_finetuned"]["status"] == "ok"
        assert results["device"] == results["speedup"]["device"] == NAME
        assert f"Running on the {NAME}" in capsys.readouterr().err
        assert f"measured on the {NAME}" in run.report.read_text()
        assert scorestab.load("run").score.denoiser.device == CPU
        assert costs.steps[-1].launches
        return costs.steps[-1]

    return run


def modules(lines):
    """Counts by line, as counts by module."""
    return Counter(re.sub(r"^scorestab\.|:\d+$", "", line) for line in lines.elements())


def test_a_unet_for_a_range(fit):
    step = fit(
        ["conf/burgers_sweep.yaml"],
        {
            "problem": {"grid": {"points": 32, "centring": "cell"}},
            "data": {"reference": {"points": 80, "dt": 2e-3}, "tolerance": 1},
            "model": {"network": {"kind": "unet", "channels": [4, 4]}, "finetune": {"interval": 2}},
        },
    )
    assert (step.uploads, step.waits) == ({}, {})


def test_a_local_network_for_a_solver_that_takes_its_own_steps(fit):
    step = fit(
        ["conf/euler.yaml"],
        {
            "problem": {"grid": {"points": 24}},
            "data": {"train_points": 24, "tolerance": 1, "reference": {"points": 36}},
            "model": {"network": {"kind": "local", "channels": [4]}},
            "compare": {"methods": {"classical_best": {"points": 48}}},
        },
    )
    assert step.uploads == {}
    # The solver asks how much time is left, and whether it must fall back to first order.
    assert set(modules(step.waits)) == {"integrators.base", "codegen.branching"}


def diffuse(u, dt, fluid):
    """A step of the heat equation, with no flux into an obstacle."""
    change = 0
    for axis in (0, 1):
        flux = fluid * np.roll(fluid, -1, axis) * (np.roll(u, -1, axis) - u)
        change = change + flux - np.roll(flux, 1, axis)
    return u + dt * change


@pytest.mark.parametrize(
    ("conserved", "network", "finetune", "batch_maker"),
    [
        ((0,), {}, {}, "replay"),
        (
            (),
            {"predicts": "increment", "previous": True, "keeps_still": True},
            {"crop": 4},
            "crops",
        ),
    ],
    ids=["fluxes on whole states", "increments on crops"],
)
def test_a_numpy_step_round_obstacles_with_a_budget_of_calls(
    fit, conserved, network, finetune, batch_maker
):
    model = {
        "network": {"kind": "local", "channels": [4], **network},
        "finetune": {"interval": 1, "steps": 14, **finetune},  # the last step follows the last call
    }
    step = fit(
        [],
        {"calls": 2000, "data": {"fixed": {"fluid": "Obstacles"}, "tolerance": 1}, "model": model},
        step=diffuse,
        equation=equations.Unknown(fixed=("fluid",), conserved=conserved),
        grid=Grid([12, 12], length=12),
        dt=0.2,
        until=0.8,
        initial=lambda grid, rng: rng.normal(size=grid.points),
        reference={"dt": 0.1},
    )
    assert (modules(step.uploads), step.waits) == ({f"fitting.training.{batch_maker}": 1}, {})
