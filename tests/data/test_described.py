"""What a file says of its values, axes and times. The writers are the real libraries."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from scorestab import InputError
from scorestab._util import registry
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading

X, T = np.arange(16) / 16, np.arange(16) * 0.02  # as many times as points, so sizes tell nothing


def wave(t=T, x=X, phase=1.0):
    return np.sin(2 * np.pi * (x - t[:, None]) + phase)


U = wave()
PLANE = U[:, :, None] * (2 + np.cos(2 * np.pi * X + 1))  # [t, x, y]
RUN = xr.Dataset({"u": (("time", "x"), U)}, {"time": T, "x": X})
WRITERS = {
    "netCDF-4": lambda data, path, **more: data.to_netcdf(path, engine="netcdf4", **more),
    "netCDF-3": lambda data, path, **more: data.to_netcdf(path, engine="scipy", **more),
    "Zarr": lambda data, path, **more: data.to_zarr(path, consolidated=False, **more),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def read(source, **options):
    archive = Archive(str(source), Reading(**options))
    return archive, np.stack([archive.read(n, range(archive.frames)) for n in range(len(archive))])


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@each_writer
def test_packed_values_are_unpacked(write):
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.1, "_FillValue": -32767}
    write(RUN, "f", encoding={"u": packing})
    np.testing.assert_allclose(read("f")[1][0, :, 0], U, atol=6e-5)


@each_writer
@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_a_fill_value_is_no_data(write, key):
    write(RUN.where((RUN.x != X[10]) | (RUN.time != T[3])), "f", encoding={"u": {key: -999.0}})
    with pytest.raises(InputError, match=r"missing value at sample 0, frame 3, .* point \[10\]"):
        read("f")


def test_a_value_outside_the_valid_range_is_no_data():
    RUN.assign(u=RUN.u.where(RUN.x != X[2], 99).assign_attrs(valid_range=[-2, 2])).to_netcdf("f")
    with pytest.raises(InputError, match=r"missing value .* point \[2\]"):
        read("f")


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_frames_that_were_never_written_are_left_out(version, dtype):
    with netCDF4.Dataset("f", "w", format=version) as file:
        for name, values in {"time": T, "x": X}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:11] = values[:11]
        file["x"][:] = X
        file.createVariable("u", dtype, ("time", "x"))[:11] = np.round(100 * U[:11])
    archive, u = read("f")
    np.testing.assert_array_equal(u[0, :, 0], np.round(100 * U[:11]))
    np.testing.assert_allclose(archive.times, T[:11])
    assert "last 5 of 16 frames" in archive.warnings[0]


@each_writer
@pytest.mark.parametrize(
    "times",
    [
        ("time", 1000 * T, {"units": "milliseconds"}),
        ("time", T / 60, {"units": "min"}),
        pd.to_timedelta(T, "s").round("ms"),
        pd.Timestamp("2020-02-29") + pd.to_timedelta(T, "s").round("ms"),
    ],
    ids=["ms", "min", "durations", "dates"],
)
def test_times_are_in_seconds(write, times):
    write(RUN.assign_coords(time=times), "f")
    np.testing.assert_allclose(read("f")[0].times, T)


@each_writer
@pytest.mark.parametrize("order", ["time y x", "x time y", "y x time"])
@pytest.mark.parametrize("names", [{}, {"x": "lon", "y": "lat"}, {"y": "z"}])
def test_axes_go_by_their_names(write, order, names):
    data = xr.Dataset({"u": (("time", "x", "y"), PLANE)}, {"time": T, "x": X, "y": 3 * X})
    write(data.transpose(*order.split()).rename(names), "f")
    archive, u = read("f")
    np.testing.assert_array_equal(u[0, :, 0], PLANE)
    assert archive.grid.length == (1, 3)


@pytest.mark.parametrize("indexing", ["xy", "ij"])
def test_meshgrids_tell_the_order(indexing):
    x, y = np.meshgrid(X, 3 * X, indexing=indexing)
    np.savez("f", u=PLANE.swapaxes(1, 2) if indexing == "xy" else PLANE, X=x, Y=y, t=T)
    np.testing.assert_array_equal(read("f.npz")[1][0, :, 0], PLANE)
    x, t = np.meshgrid(X, T, indexing=indexing)
    np.savez("g", u=U if indexing == "xy" else U.T, X=x, T=t)
    np.testing.assert_array_equal(read("g.npz")[1][0, :, 0], U)


def test_dedalus_takes_the_simulations_time_and_not_the_wall_clock():
    with h5py.File("f", "w") as file:
        file["tasks/u"] = U
        for axis, name, values in [(0, "wall_time", T**2), (0, "sim_time", T), (1, "x_hash_0a", X)]:
            file[f"scales/{name}"] = values
            file[f"scales/{name}"].make_scale(name.partition("_hash")[0])
            file["tasks/u"].dims[axis].attach_scale(file[f"scales/{name}"])
    archive, u = read("f")
    np.testing.assert_array_equal(u[0, :, 0], U)
    assert (archive.grid.length, archive.times[-1]) == ((1,), T[-1])


def test_coordinates_are_the_fields_own(refusal):
    run = {"u": U[:9], "t": T[:9]}
    groups = {"a": run | {"x": 5 * X}, "b": run | {"x": X}, "c": run}
    hdf5("f", {f"{g}/{name}": v for g, arrays in groups.items() for name, v in arrays.items()})
    assert [read("f", field=f"{g}/u")[0].grid.length for g in "ab"] == [(5,), (1,)]
    assert read("f", field="c/u")[0].grid is None
    assert "could be a/u or b/u or c/u" in refusal("inspect f --field u")


def test_a_row_of_coordinates_for_each_sample(refusal):
    arrays = {"u": np.stack([U[:9]] * 4), "x": np.tile(X, (4, 1)), "t": np.tile(T[:9], (4, 1))}
    for values in arrays.values():
        values[2] = 0  # a solve that failed
    hdf5("f", arrays)
    assert (read("f")[0].grid.length, read("f")[0].times[-1]) == ((1,), T[8])
    arrays["x"][1] *= 1.1
    hdf5("g", arrays)
    assert "differs by sample: it spans from 0.9375 to 1.031" in refusal("inspect g")
    hdf5("h", {f"{n}/{k}": v[n] for n in (0, 1) for k, v in arrays.items()})
    assert "group 1: its x coordinates differ" in refusal("inspect h")


def test_inspect_says_where_each_figure_came_from(cli):
    np.save("bare.npy", U[:9])
    RUN.assign_coords(time=("time", 1000 * T, {"units": "ms"})).to_netcdf("f.nc")
    config = "--json --config conf/advection.yaml --axes t,x"
    bare, full = (
        json.loads(cli("inspect", f, config).out)["sources"] for f in ("bare.npy", "f.nc")
    )
    assert "the config" in bare["length"]
    assert (full["length"], full["t_last"]) == ("'x'", "'time', from ms to seconds")


@pytest.mark.parametrize("cuts", [(0, 6, 6, 11, 11, 16), (0, 7, 6, 12, 9, 16)], ids=["", "again"])
@pytest.mark.parametrize("dated", [False, True])
def test_files_that_follow_in_time_are_one_run(cuts, dated):
    Path("d").mkdir()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(T, "s").round("ms")
    run = RUN.assign_coords(time=dates) if dated else RUN
    for name, first, last in zip("cab", cuts[::2], cuts[1::2], strict=True):
        run.isel(time=slice(first, last)).to_netcdf(f"d/{name}.nc")
    archive, u = read("d")
    np.testing.assert_array_equal(u[:, :, 0], U[None])
    np.testing.assert_allclose(archive.times, T)
    np.testing.assert_array_equal(archive.read(0, range(1, 16, 4))[:, 0], U[1::4])


@pytest.mark.parametrize("timed", [True, False])
def test_a_file_for_each_frame_of_two_runs(timed):
    Path("d").mkdir()
    for run in (1, 2):
        for n, u in enumerate(wave(phase=run)):
            np.savez(f"d/run{run}_u{n}.npz", u=u, x=X, **({"t": T[n]} if timed else {}))
    np.testing.assert_array_equal(read("d")[1][:, :, 0], [wave(phase=1), wave(phase=2)])
    assert len(read("d", files="samples")[0]) == 32


def test_runs_that_only_start_at_other_times_stay_samples():
    for n in range(3):
        np.savez(f"run{n}.npz", u=wave(T[:9], phase=n), x=X, t=T[:9] + T[8] * n)
    assert len(read("run*.npz")[0]) == 3


def test_several_variables_are_channels():
    RUN.rename(u="h").assign(q=2 * RUN.u).to_netcdf("f.nc")
    archive, u = read("f.nc")
    assert archive.channel_names == ["h", "q"]
    np.testing.assert_array_equal(u[0], np.stack([U, 2 * U], 1))
    RUN.assign(v=2 * RUN.u).to_netcdf("g.nc")
    assert "only 'u' is read, and not v" in read("g.nc")[0].warnings[0]


@pytest.mark.parametrize(
    "content",
    [
        lambda u: u,
        lambda u: {"u": u.requires_grad_(), "x": torch.tensor(X), "note": "a run"},
        lambda u: list(u),
    ],
)
def test_torch_files(content):
    torch.save(content(torch.tensor(U[None].repeat(2, 0))), "f.pt")
    axes = "t,x" if isinstance(content(torch.ones(1)), list) else "sample,t,x"
    np.testing.assert_array_equal(read("f.pt", axes=axes)[1][:, :, 0], [U, U])


def test_no_container_runs_code(refusal):
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    torch.save({"u": Trap()}, "f.pt")
    assert "never loaded" in refusal("inspect f.pt")
    RUN.to_zarr("f.zarr", zarr_format=2, consolidated=False)
    about = json.loads(Path("f.zarr/u/.zarray").read_text()) | {"filters": [{"id": "pickle"}]}
    Path("f.zarr/u/.zarray").write_text(json.dumps(about))
    assert "never loaded" in refusal("inspect f.zarr")
    assert not Path("sprung").exists()


def test_vtk_image_data():
    pyvista = pytest.importorskip("pyvista")
    for n in range(3):
        image = pyvista.ImageData(dimensions=(17, 17, 1), spacing=(1 / 16, 3 / 16, 1))
        image.cell_data["c"], image.field_data["TimeValue"] = PLANE[n].ravel("F"), [T[n]]
        image.save(f"c{n}.vti")
    archive, u = read("c*.vti")
    np.testing.assert_array_equal(u[0, :, 0], PLANE[:3])
    assert (archive.grid.length, archive.grid.origin) == ((1, 3), (0, 0))


def test_a_file_that_another_program_has_open():
    hdf5("f.h5", {"u": U[:9], "x": X, "t": T[:9]})
    script = "import h5py; f = h5py.File('f.h5', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        np.testing.assert_array_equal(read("f.h5")[1][0, :, 0], U[:9])
        writer.communicate(b"\n")


def test_a_package_adds_its_own_format(tmp_path, monkeypatch, cli):
    (about := tmp_path / "lab-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[scorestab.readers]\nraw = lab_reader:open_raw\n")
    Path("lab_reader.py").write_text(
        "import numpy, xarray\n"
        "def open_raw(path):\n"
        "    return xarray.Dataset({'u': (('t', 'x'), numpy.fromfile(path).reshape(-1, 16))})\n"
    )
    U.tofile("run.raw")
    monkeypatch.syspath_prepend(tmp_path)
    registry.entries.cache_clear()
    try:
        np.testing.assert_array_equal(read("run.raw")[1][0, :, 0], U)
    finally:
        registry.entries.cache_clear()


@pytest.mark.parametrize("corrector", ["burgers", "nls"])
def test_simulates_output_opens_in_xarray(cli, corrector):
    import scorestab

    problem = scorestab.load(corrector).problem
    np.save("u0.npy", 0.1 * np.ones((2, *problem.grid.points)))
    cli(f"simulate --corrector {corrector} --initial u0.npy --until {5 * problem.dt} --out out.h5")
    with xr.open_dataset("out.h5", engine="netcdf4", auto_complex=True) as out:
        assert out.u.dims == ("sample", "t", "channel", "x")
        assert out.blowup_time.dims == ("sample",)
        np.testing.assert_allclose(out.u.sel(t=0), 0.1, rtol=1e-6)


@pytest.mark.parametrize("kind", ["netCDF-4", "netCDF-3", "text"])
def test_memory_stays_flat_at_ten_times_the_size(kind, monkeypatch):
    monkeypatch.setattr(checks, "_VALUES_AT_ONCE", 2**14)

    def peak(frames):
        x, t, name = np.arange(256) / 256, np.arange(frames) / 1000, f"f{frames}"
        if kind == "text":
            np.savetxt(name, wave(t, x), "%.3f")
        else:
            WRITERS[kind](xr.Dataset({"u": (("t", "x"), wave(t, x))}, {"t": t, "x": x}), name)
        tracemalloc.start()
        checks.scan(Archive(name, Reading(axes="t,x")), None)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(20)  # imports
    assert peak(2000) < 1.5 * peak(200)


@pytest.mark.system
@pytest.mark.parametrize(("kind", "source"), [("ascii", "out"), ("hdf5", "out/*.hdf")])
def test_pyclaws_own_output_is_one_run(kind, source):
    script = f"""
import numpy as np
from scorestab_pyclaw.solver import import_clawpack
pyclaw, _ = import_clawpack()
domain = pyclaw.Domain([pyclaw.Dimension(-1, 1, 8, name="x"), pyclaw.Dimension(0, 3, 8, name="y")])
solution = pyclaw.Solution(pyclaw.State(domain, 3), domain)
for n, q in enumerate(np.load("q.npy")):
    solution.state.q[...], solution.t = q, 0.25 * n
    solution.write(n, "out", "{kind}")
"""
    np.save("q.npy", q := np.random.default_rng(0).normal(size=(4, 3, 8, 8)))
    subprocess.run([sys.executable, "-c", script], check=True)
    archive = Archive(source, Reading())
    np.testing.assert_allclose(archive.read(0, range(4)), q, rtol=1e-7)
    np.testing.assert_allclose(archive.times, 0.25 * np.arange(4))
    assert (len(archive), archive.grid.length, archive.grid.origin) == (1, (2, 3), (-1, 0))
