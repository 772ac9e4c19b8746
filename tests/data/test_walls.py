"""Boundaries and channels that files state or show, and frames that are unevenly spaced."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.training.batches import Batches
from scorestab.fitting.training.plan import Plan

T, SIZES = 0.02 * np.arange(21), np.linspace(0.5, 1, 6)[:, None, None]
NODES, CELLS = np.linspace(0, 1, 33), (np.arange(32) + 0.5) / 32
IDLE = "integrator: {class_path: Function, init_args: {step: numpy.copy, processes: 0}}\n"


def heat(profile, x):
    u = SIZES * profile(np.pi * x) * np.exp(-0.1 * np.pi**2 * T[:, None])
    np.savez("f.npz", u=u, x=x, t=T)


def config(grid):
    Path("c.yaml").write_text(f"problem: {{grid: {grid}, dt: 0.01}}\n{IDLE}data: {{path: f.npz}}")
    return "c.yaml"


@pytest.mark.parametrize(
    ("profile", "x", "boundary", "sign"),
    [
        (np.sin, NODES, "periodic", "its slope jumps"),
        (np.sin, CELLS, "periodic", "its slope jumps"),
        (np.cos, CELLS, "periodic", "it jumps from the last point"),
        (np.sin, CELLS, "wall", "a slope at the wall"),
        (np.cos, CELLS, "{value: 0}", "its value there is not [0.0]"),
    ],
)
def test_data_that_contradicts_its_boundary_stops_fit(refusal, profile, x, boundary, sign):
    heat(profile, x)
    message = refusal("fit --config", config(f"{{points: 32, boundary: {boundary}}}"))
    assert sign in message
    assert "problem.grid.boundary" in message
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("profile", "x", "grid"),
    [
        (np.sin, NODES, "{points: 33, boundary: {value: 0}, centring: node}"),
        (np.sin, CELLS, "{points: 32, boundary: {value: 0}}"),
        (np.cos, CELLS, "{points: 32, boundary: wall}"),
        (lambda z: np.sin(2 * z), CELLS, "{points: 32}"),
    ],
)
def test_data_that_fits_its_boundary_gets_no_warning(cli, profile, x, grid):
    heat(profile, x)
    assert not json.loads(cli("inspect f.npz --json --config", config(grid)).out)["warnings"]


def test_a_wall_is_not_dropped_and_a_shock_does_not_hide_one(cli):
    heat(np.sin, NODES)
    report = json.loads(cli("inspect f.npz --json").out)
    assert report["points"] == [33]
    assert "not look periodic" in report["warnings"][0]
    np.savez("g.npz", u=SIZES * np.where(0.3 + T[:, None] > CELLS, 1, 0.5), x=CELLS, t=T)
    assert "in every frame" in cli("inspect g.npz").err


@pytest.fixture
def well():
    rng, space = np.random.default_rng(0), (8, 12)
    fields = {
        "t0_fields/density": rng.uniform(1, 2, (6, 21, *space)),
        "t0_fields/layers": rng.uniform(1, 2, (6, 21, 12)),
        "t1_fields/velocity": rng.normal(size=(6, 21, *space, 2)),
        "t2_fields/stress": rng.normal(size=(6, 21, *space, 2, 2)),
    }
    with h5py.File("well.h5", "w") as file:
        file.update(fields | {"dimensions/time": T})
        for name, n in zip("xy", space, strict=True):
            file[f"dimensions/{name}"] = (np.arange(n) + 0.5) / n
        file["t0_fields/layers"].attrs["dim_varying"] = [False, True]
        for name, kind, ends in [("x", "periodic", [0, -1]), ("y", "WALL", 0), ("y", "open", -1)]:
            side = file.create_group(f"boundary_conditions/{name}_{kind}")
            side.attrs.update(bc_type=kind, associated_dims=[name])
            side["mask"] = np.zeros(space["xy".index(name)], bool)
            side["mask"][np.arange(len(side["mask"]))[ends]] = True
    Path("c.yaml").write_text(
        f"problem: {{grid: {{points: [8, 12]}}, dt: 0.01}}\n{IDLE}data: {{path: well.h5}}"
    )
    return list(fields.values())


def test_the_wells_tensors_and_fields_that_lack_an_axis(well):
    density, layers, velocity, stress = (field[2, 5] for field in well)
    u = Archive("well.h5", Reading()).read(2, [5])[0]
    expected = [density, layers + 0 * density, *np.moveaxis(velocity, 2, 0)]
    np.testing.assert_array_equal(u, [*expected, *np.moveaxis(stress.reshape(8, 12, 4), 2, 0)])


def test_channels_and_boundaries_need_not_be_declared_again(well, smoke, refusal):
    smoke("c.yaml", "--trainer.limit_test_batches 0")
    stored = yaml.safe_load(Path("run/config.yaml").read_text())["problem"]
    field = stored["equation"]["init_args"]
    assert field["channel_names"][:5] == [
        "density",
        "layers",
        "velocity_x",
        "velocity_y",
        "stress_xx",
    ]
    assert (field["channels"], field["vectors"]) == (8, [[2, 3]])
    sides = {"x-": "periodic", "x+": "periodic", "y-": "wall", "y+": "outflow"}
    assert stored["grid"]["boundary"] == sides
    message = refusal("fit --config c.yaml --problem.grid.boundary periodic")
    assert "Set problem.grid.boundary" in message


@pytest.mark.parametrize(
    "t",
    [np.append(T, 0.407), np.insert(T, 9, 0.167), np.where(T[9] == T, 0.187, T), np.delete(T, 9)],
    ids=["last", "extra", "moved", "absent"],
)
def test_one_odd_frame_spoils_no_other(t):
    np.savez("f.npz", u=SIZES * 0 + 1 + t[:, None] + 0 * CELLS, x=CELLS, t=t)
    options = "--data.check=false --model.finetune.interval=2 --model.finetune.unroll=[4,4]"
    experiment = read_experiment([f"--config={config('{points: 32}')}", *options.split()])
    splits, plan = experiment.splits(), Plan(experiment.model)
    batches = Batches(splits.train, plan, 0, 0)
    windows = np.concatenate([batches[plan.steps - n]["frames"][..., 0, 0] for n in range(1, 9)])
    assert windows.shape[1] == 5
    np.testing.assert_allclose(np.diff(windows), 0.02, atol=1e-6)  # each state is 1 + its time
    assert windows.max() > 1.35
    np.testing.assert_allclose(
        splits.test.u[0, :, 0, 0] - 1, 0.01 * np.array(splits.test.steps), atol=1e-6
    )
