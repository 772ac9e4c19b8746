"""What the local corrector keeps whatever its weights, and where it holds."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scorestab
from scorestab import Grid, InputError, Problem, State, testing
from scorestab.equations import Euler, ShallowWater, Unknown
from scorestab.initial import EulerCase, EulerRegions, ShallowWaterRegions
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ScoreStep


def wild_step(problem, spread=0.25):
    torch.manual_seed(0)
    network = Architecture(kind="local", channels=[6, 6], kernel=3, previous=True)
    denoiser = build_denoiser(problem.equation, problem.grid, network).requires_grad_(False)
    for weight in denoiser.parameters():
        torch.nn.init.normal_(weight, std=spread)
    return ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.1**2)


def correct(problem, u, step=None):
    return (step or wild_step(problem)).bind(problem, u)(State(u, u)).u


GAS = Unknown(channels=4, vectors=[[1, 2]], conserved=[0, 1, 2], positive=[0, 3])
CASES = st.sampled_from(
    [
        (Euler(), EulerRegions(), [9]),
        (Euler(), EulerRegions(), [7, 5]),
        (ShallowWater(), ShallowWaterRegions(), [6, 9]),
        (GAS, EulerRegions(), [7, 5]),
    ]
)


@given(case=CASES, boundary=st.sampled_from(["wall", "periodic"]), seed=st.integers(0, 100))
def test_totals_and_positivity_hold_for_any_weights(case, boundary, seed):
    equation, family, points = case
    problem = Problem(equation=equation, grid=Grid(points, boundary=boundary), dt=0.3)
    equation, u = problem.equation, family.sample(problem.grid, 3, seed)
    new = correct(problem, u)
    assert (new - u).abs().max() > 1e-3
    before, after = (equation.invariants(v, problem.grid) for v in (u, new))
    assert before
    torch.testing.assert_close(after, before, atol=1e-13, rtol=1e-13)
    for name, values in equation.positive_quantities(new).items():
        assert (values > 0.099 * equation.positive_quantities(u)[name]).all()


@given(case=CASES, boundary=st.sampled_from(["wall", "outflow", "periodic"]))
def test_a_uniform_state_at_rest_stays_exactly_so(case, boundary):
    problem = Problem(equation=case[0], grid=Grid(case[2], boundary=boundary), dt=0.3)
    u = torch.full((1, *problem.shape), 1.7)
    u[:, list(problem.equation.vectors[0])] = 0
    assert torch.equal(correct(problem, u), u)


@given(mass=st.floats(-6, 6), time=st.floats(-3, 3), length=st.floats(-3, 3))
def test_the_units_of_a_gas_change_nothing(mass, time, length):
    problem = Problem(equation=Euler(), grid=Grid(12, boundary="wall"), dt=0.2)
    other = Problem(equation=Euler(), grid=Grid(12, 10**length, boundary="wall"), dt=0.2 * 10**time)
    units = 10 ** (mass + (length - time) * torch.arange(3, dtype=torch.float64))[:, None]
    u, step = EulerRegions().sample(problem.grid, 2), wild_step(problem, 0.1)
    rescaled = correct(other, units * u, step) / units
    torch.testing.assert_close(rescaled, correct(problem, u, step), atol=1e-5, rtol=1e-5)


def test_it_passes_the_checks_of_a_stabilizer():
    problem = Problem(equation=ShallowWater(), grid=Grid([6, 9], boundary="wall"), dt=0.3)
    testing.check_stabilizer(
        wild_step(problem), problem, ShallowWaterRegions().sample(problem.grid, 3)
    )


@pytest.mark.parametrize("kind", ["unet", "local"])
def test_rescaling_a_channel_rescales_its_result_and_changes_nothing_else(smoke, kind):
    Path("upwinding.py").write_text(
        "import numpy as np\ndef step(u): return (u + np.roll(u, 1, -1)) / 2"
    )
    t, x = np.arange(6) / 32, np.arange(16) / 16
    phases = np.random.default_rng(0).uniform(size=(6, 1, 2, 1))
    u = np.sin(2 * np.pi * (x - t[:, None, None] + phases))
    config = {
        "problem": {"equation": {"class_path": "Unknown", "init_args": {"channels": 2}}},
        "integrator": {"class_path": "Function", "init_args": {"step": "upwinding.step"}},
        "data": {"axes": "sample,t,channel,x"},
        "model": {"network": {"kind": kind, "channels": [4]}, "finetune": {"interval": 1}},
    }
    config["problem"] |= {"grid": {"points": 16}, "dt": 1 / 32}
    Path("two.yaml").write_text(json.dumps(config))
    runs = []
    for name, sizes in (("even", np.ones((2, 1))), ("uneven", np.array([[2.0**17], [1]]))):
        np.savez(f"{name}.npz", u=sizes * u, t=t, x=x)
        smoke("two.yaml", f"--data.path {name}.npz", folder=name)
        row = json.loads(Path(name, "results.json").read_text())["methods"]["score_finetuned"]
        corrector, u0 = scorestab.load(name), sizes * u[0, 0]
        runs.append((row["metrics"]["relative_l2_u1"], corrector.start(u0)(u0) / sizes))
    assert runs[0][0] == pytest.approx(runs[1][0], rel=1e-3)
    np.testing.assert_allclose(runs[0][1], runs[1][1], atol=1e-4)
    with pytest.warns(RuntimeWarning, match="the u1 is outside"):
        corrector.start(u0 * [[1], [2]])


def test_a_file_between_walls_is_read_whole(smoke):
    Path("walled_heat.py").write_text(
        "from scorestab.equations import Equation\n"
        "class Heat(Equation):\n"
        "    def tendency(self, u, grid): return 0.1 * grid.second_difference(u)\n"
    )
    x, t = np.linspace(0, 1, 65), np.arange(9) / 200
    decay = np.linspace(0.5, 1, 6)[:, None, None] * np.exp(-0.1 * np.pi**2 * t[:, None])
    np.savez("walls.npz", u=decay * np.sin(np.pi * x), x=x, t=t)
    Path("heat.yaml").write_text(
        "problem:\n  equation: walled_heat.Heat\n  dt: 0.001\n"
        "  grid: {points: 65, boundary: {value: 0}, centring: node}\n"
        "integrator: ForwardEuler\ndata: {path: walls.npz}\nmodel: {network: {channels: [4]}}\n"
    )
    assert "periodic in" not in smoke("heat.yaml").err
    rows = json.loads(Path("run/results.json").read_text())["methods"]
    assert rows["baseline"]["mean_error"] < 2e-5
    assert "LocalFilter" in rows["tuned_filter"]["scheme"]
    assert scorestab.load("run").problem.grid == Grid(65, boundary={"value": 0}, centring="node")


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("burgers", {"grid": Grid(128)}, "its own grid alone"),
        ("burgers", {"grid": Grid(256, boundary="wall")}, "its own grid alone"),
        ("burgers", {"dt": 0.002}, "dt = 0.004 alone"),
        ("burgers", {"viscosity": 0.1}, "viscosity = 0.00318"),
        ("euler", {"gamma": 1.67}, "gamma = 1.4 alone"),
        ("euler", {"gama": 1.4}, "Did you mean 'gamma'"),
        ("euler", {"grid": Grid([8, 8])}, "1D grids"),
    ],
)
def test_a_corrector_says_what_it_holds_for(name, changes, message):
    with pytest.raises(InputError, match=message):
        scorestab.load(name).on(**changes)


def test_a_fluids_corrector_moves_to_any_spacing_and_warns_of_a_step_too_long():
    corrector = scorestab.load("euler").on(Grid(64, 10, boundary="outflow"))
    assert corrector.problem.dt == pytest.approx(20 * scorestab.load("euler").problem.dt)
    corrector.start(EulerCase(speed=1).sample(corrector.problem.grid))
    with pytest.warns(RuntimeWarning, match="Courant number"):
        corrector.start(EulerCase(speed=10).sample(corrector.problem.grid))


def test_simulate_takes_its_points_from_the_start_and_its_step_from_the_waves(cli, refusal):
    u0 = EulerCase(name="toro_3").sample(Grid(100, boundary="outflow"))[0].numpy()
    np.save("u0.npy", u0)
    simulate = "simulate --corrector euler --initial u0.npy --until 0.012 --out out.h5"
    assert "no boundary condition" in refusal(simulate, "--problem.grid.boundary open")
    assert "Courant" in refusal(simulate, "--problem.dt 0.012")
    assert "Warning" not in cli(simulate, "--problem.grid.boundary outflow").err
    cli("simulate --corrector euler --resume out.h5 --until 0.02 --out more.h5")
    with h5py.File("out.h5") as out:
        assert out["t"][-1] == pytest.approx(0.012)
        assert out["x"][0] == pytest.approx(0.005)
        assert out["u"][0, -1, 0, 50:65].mean() == pytest.approx(0.57506, rel=0.03)
    np.save("u0.npy", -u0)
    assert "density must be positive" in refusal(simulate, "--overwrite")


def test_shallow_water_in_a_channel_trains_small_and_is_tested_large(smoke):
    Path("channel.yaml").write_text(
        "extends: conf/euler.yaml\n"
        "problem:\n"
        "  equation: ShallowWater\n"
        "  grid: {points: [12, 8], boundary: {x-: {value: [1, 0.5, 0]}, x+: outflow, y: wall}}\n"
        "  dt: 0.1\n"
        "data:\n"
        "  initial: ShallowWaterRegions\n"
        "  cases: {dam: DamBreak}\n"
        "  train_points: [6, 8]\n"
        "  reference: {integrator: FiniteVolume, points: [24, 16]}\n"
        "  tolerance: 0.5\n"
        "model: {network: {channels: [4]}}\n"
        "compare: {methods: {classical_best: null}}\n"
    )
    assert smoke("channel.yaml").out.count("speed-up") == 1
    results = json.loads(Path("run/results.json").read_text())
    assert results["fields"] == ["depth", "momentum"]
    assert results["methods"]["score_finetuned"]["status"] == "ok"
    assert scorestab.load("run").problem.grid.sides[0][0].amount == (1, 0.5, 0)
    lopsided = '--problem.grid.boundary={"x+":"wall"}'
    assert "Only one side" in smoke("channel.yaml", lopsided, folder="other", status=2).err
