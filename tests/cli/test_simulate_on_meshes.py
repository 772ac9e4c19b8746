"""`scorestab simulate` on a mesh: what it starts from, and the XDMF that it writes."""

import json
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import torch
import xarray as xr

import scorestab
from scorestab import Grid, Mesh, Problem
from scorestab.data import writer
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.equations import Unknown
from scorestab.integrators import Function
from tests import meshes

MESH = meshes.box(n=4)
SIMULATE = "simulate --config decay.yaml --method baseline"


def write_vtu(path, mesh, **fields):
    points = np.pad(mesh.points, [(0, 0), (0, 1)])
    meshio.Mesh(points, [("triangle", mesh.cells)], fields).write(path)


@pytest.fixture
def decay():
    """A config whose step multiplies the state by the fixed field `keep`, and files for it."""
    Path("decaying.py").write_text("def step(u, keep):\n    return keep * u\n")
    write_vtu("mesh.vtu", MESH)
    equation = {"class_path": "Unknown", "init_args": {"fixed": ["keep"]}}
    config = {"step": "decaying.step", "grid": {"mesh": "mesh.vtu"}, "dt": 0.5}
    Path("decay.yaml").write_text(json.dumps(config | {"equation": equation}))
    fine = meshes.box(n=8)
    write_vtu("start.vtu", fine, c=np.full(fine.size, 8.0), keep=np.full(fine.size, 0.5))


def read_with_meshio(path):
    """The nodes, the block of cells, and (time, at nodes, in cells) for each frame."""
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, (block,) = reader.read_points_cells()
        return points, block, [reader.read_data(n) for n in range(reader.num_steps)]


def test_a_run_is_written_as_xdmf_and_goes_on_from_there(cli, decay):
    printed = cli(SIMULATE, "--initial start.vtu --until 1 --every 0.5 --out runs/a.xdmf").out
    assert "runs/a.xdmf and runs/a.h5" in printed
    Path("runs").rename("moved")
    cli(SIMULATE, "--resume moved/a.xdmf --until 2 --out b.xdmf")
    for path, values in {"moved/a.xdmf": {0: 8, 0.5: 4, 1: 2}, "b.xdmf": {1: 2, 2: 0.5}}.items():
        _, _, frames = read_with_meshio(path)
        assert [time for time, _, _ in frames] == list(values)
        for time, at_nodes, _ in frames:
            np.testing.assert_allclose(at_nodes["u0"], np.full(MESH.size, values[time]))
            np.testing.assert_allclose(at_nodes["keep"], 0.5)
    assert Mesh.read("b.xdmf") == MESH
    with xr.open_dataset("b.h5", engine="netcdf4") as run:
        assert run.u.dims == ("sample", "t", "channel", "node")


@pytest.mark.slow
def test_a_bare_state_takes_a_fixed_field_from_another_mesh(cli, refusal, decay):
    np.save("u0.npy", MESH.points[:, 0])
    cli(SIMULATE, "--initial u0.npy --fixed keep=start.vtu --until 0.5 --out a.h5")
    with h5py.File("a.h5") as file:
        np.testing.assert_allclose(file["u"][0, 1, 0], MESH.points[:, 0] / 2)
    assert not Path("a.xdmf").exists()
    write_vtu("far.vtu", Mesh(MESH.points + 7, MESH.cells), u=np.ones(MESH.size))
    options = "--initial far.vtu --fixed keep=start.vtu --until 1 --out b.h5"
    assert "far.vtu does not fit the solver's mesh" in refusal(SIMULATE, options)


@pytest.mark.slow
def test_neither_file_is_replaced_unasked(cli, refusal, decay):
    Path("a.h5").write_text("mine")
    options = "--initial start.vtu --until 1 --out a.xdmf"
    assert "a.h5 exists" in refusal(SIMULATE, options)
    cli(SIMULATE, options, "--overwrite")
    assert "would lose" in refusal(SIMULATE, "--resume a.h5 --until 2 --out a.xdmf --overwrite")


def test_a_run_that_fails_leaves_no_file():
    problem = Problem(grid=MESH, dt=1)
    with pytest.raises(KeyboardInterrupt), writer.new_file(Path("out/a.xdmf"), problem, 1, [0]):
        raise KeyboardInterrupt
    assert list(Path("out").iterdir()) == []


@pytest.mark.parametrize("kind", meshes.KINDS)
@pytest.mark.parametrize(("centring", "is_complex"), [("node", False), ("cell", True)])
def test_what_is_written_is_read_back(kind, centring, is_complex):
    mesh = meshes.box(kind, n=4, centring=centring)
    equation = Unknown(channels=2, channel_names=["a<b", "c"], complex=is_complex)
    problem = Problem(equation=equation, grid=mesh, dt=0.25, precision="float64")
    u = np.random.default_rng(0).normal(size=(2, 3, *problem.shape)) * (1 + 2j if is_complex else 1)
    with writer.new_file(Path("a.xdmf"), problem, samples=2, steps=[0, 1, 4]) as file:
        file["u"][:] = u

    archive = Archive("a.*", Reading())
    assert (archive.mesh, archive.channel_names) == (mesh, ["a<b", "c"])
    assert archive.times.tolist() == [0, 0.25, 1]
    np.testing.assert_array_equal([archive.read(n, range(3)) for n in range(len(archive))], u)

    points, block, frames = read_with_meshio("a.xdmf")
    np.testing.assert_array_equal(points[block.data, : mesh.ndim], mesh.points[mesh.vtk_cells])
    _, at_nodes, in_cells = frames[2]
    if is_complex:
        np.testing.assert_array_equal(in_cells["c_imag_sample_1"][0], u[1, 2, 1].imag)
    else:
        np.testing.assert_array_equal(at_nodes["a<b_sample_1"], u[1, 2, 0])


def write_decay(path, mesh, phase):
    """A wave that halves in each unit of time."""
    wave = np.sin(3 * mesh.points[:, 0] + phase) + mesh.points[:, 1]
    with meshio.xdmf.TimeSeriesWriter(path) as series:
        series.write_points_cells(mesh.points, [("triangle", mesh.cells)])
        for time in 0.5 * np.arange(5):
            series.write_data(time, {"u": wave / 2**time})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:scorestab")
def test_a_corrector_is_trained_on_files_and_run_on_other_meshes(cli, refusal):
    trained_on, other = meshes.box(n=8), meshes.box(n=8, hole=True, seed=1)
    for n, mesh in enumerate([trained_on, *(meshes.box(n=12, seed=seed) for seed in range(3))]):
        write_decay(f"run{n}.xdmf", mesh, phase=n)
    Path("euler.py").write_text("def step(u, dt):\n    return u - 0.693 * dt * u\n")
    finetune = {"steps": 4, "epochs": 1, "batch": 2, "interval": 1, "unroll": [1, 2]}
    config = {
        "step": "euler.step",
        "dt": 0.5,
        "solutions": "run*.xdmf",
        "model": {"network": {"channels": [8]}, "dsm": {"steps": 0}, "finetune": finetune},
        "search": {"trials": 1, "cutoff": [0.6], "order": [4]},
        "compare": {"long_run": 1, "native": False, "seconds": 1},
    }
    Path("euler.yaml").write_text(json.dumps(config))
    cli("fit --config euler.yaml --wandb off --run_dir trained")
    corrector = scorestab.load("trained", [Function(step="euler.step")])
    assert corrector.problem.grid == trained_on

    def frames(path):
        archive = Archive(path, Reading())
        return archive.mesh, archive.read(0, range(archive.frames))

    simulate = "simulate --corrector trained --config euler.yaml --every 0.5"
    write_decay("start.xdmf", other, phase=0.5)
    cli(simulate, "--initial start.xdmf --until 1 --out a.xdmf")
    cli(simulate, "--resume a.xdmf --until 2 --out b.xdmf")
    moved, u0 = corrector.on(other), frames("start.xdmf")[1][0]
    expected = scorestab.solve(moved.problem, moved.scheme, u0, times=[1, 1.5, 2]).u[0]
    assert frames("b.xdmf")[0] == other
    np.testing.assert_allclose(frames("b.xdmf")[1], expected, atol=1e-6)

    write_vtu("other.vtu", other)
    write_decay("fine.xdmf", meshes.box(n=16, hole=True), phase=0.5)
    cli(simulate, "--initial fine.xdmf --problem.grid.mesh other.vtu --until 1 --out c.xdmf")
    assert frames("c.xdmf")[0] == other
    fine, u = frames("fine.xdmf")
    np.testing.assert_allclose(frames("c.xdmf")[1][0], fine.resample(torch.tensor(u[0]), other))
    for options, message in {
        "--resume a.xdmf --problem.grid.mesh run0.xdmf": "Leave the overrides out",
        "--initial start.xdmf --problem.grid.mesh run0.xdmf": "does not fit the solver's mesh",
        "--initial start.xdmf --problem.grid.points 8": "has no problem.grid.points",
        "--initial run*.xdmf": "lie on different meshes",
    }.items():
        assert message in refusal(simulate, options, "--until 2 --out d.xdmf")


def test_on_a_grid_any_name_gets_hdf5_that_is_read_back(cli, capsys):
    problem, path = Problem(grid=Grid(8), dt=1), Path("a.xdmf")
    with writer.new_file(path, problem, samples=1, steps=[0, 1]) as file:
        file["u"][...] = np.arange(16).reshape(1, 2, 1, 8)
    assert "will be an HDF5 file" in capsys.readouterr().err
    assert h5py.is_hdf5(path)
    assert not Path("a.h5").exists()
    assert "8" in cli("inspect a.xdmf").out
