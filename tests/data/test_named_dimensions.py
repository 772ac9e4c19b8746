"""What a file's names, coordinates and attributes decide, and what is said where they do not."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import torch
import xarray as xr

from scorestab import Grid, InputError, Problem
from scorestab.data.reading import checks
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.equations import Advection, Unknown
from scorestab.problem import with_values

X, T = (np.arange(8) + 0.5) / 8, np.arange(5) / 10
U = np.random.default_rng(0).uniform(1, 2, (5, 8, 8))  # [t, x, y]
PLANE = xr.Dataset({"u": (("time", "x", "y"), U)}, {"time": T, "x": X, "y": X})
LINE = PLANE.isel(y=0, drop=True)


def problem_of(points=(8, 8), boundary="periodic", **equation):
    return Problem(equation=Unknown(**equation), grid=Grid(points, boundary=boundary), dt=0.1)


def opened(source, problem=None, **reading):
    return Archive(source, Reading(**reading), problem)


def frames(archive):
    return np.stack([archive.read(n, range(archive.frames)) for n in range(len(archive))])


@pytest.fixture(params=["netcdf4", "scipy", "memory"])
def stored(request):
    """Gives a source that holds a Dataset."""

    def store(data):
        if request.param == "memory":
            return data
        data.to_netcdf("f.nc", engine=request.param)
        return "f.nc"

    return store


@pytest.mark.parametrize(
    ("x", "y", "attributes"),
    [
        ("x_caa", "y_aca", {}),
        ("xh", "yh", {}),
        ("x", "depth", {}),
        ("x", "sigma", {"positive": "down"}),
        ("x", "p", {"units": "hPa"}),
        ("x", "j", {"units": "degrees_north"}),
    ],
)
def test_the_second_axis_of_space_under_other_names(stored, x, y, attributes):
    data = PLANE.assign_coords(y=("y", X, attributes)).transpose("time", "y", "x")
    archive = opened(stored(data.rename(x=x, y=y)))
    np.testing.assert_array_equal(frames(archive), U[None, :, None])
    assert not archive.warnings


def test_a_guess_at_a_dimension_is_told_until_it_is_confirmed():
    data = PLANE.rename(x="b", y="a")
    assert "'b' is read as x, in the order t,x,y" in opened(data, problem_of()).warnings[0]
    assert not opened(data, problem_of(), axes="t,x,y").warnings
    assert not opened(data.isel(a=slice(6)), problem_of((8, 6))).warnings  # the sizes tell
    np.savez("f.npz", u=U, x=X, y=X, t=T)
    assert "x and y have the same size" in opened("f.npz").warnings[0]


def test_a_sweep_has_a_sample_for_each_value_and_start(stored):
    speed, scale = xr.DataArray([0.5, 0.7, 0.9], dims="speed"), xr.DataArray([1, 10], dims="sample")
    source = stored((speed * scale * LINE).assign_coords(speed=speed).transpose("speed", ...))
    problem = Problem(equation=Advection(), grid=Grid(8), dt=1)
    archive = opened(source, with_values(problem, {"speed": 1.0}))
    speeds = [archive.value(n, "speed") for n in range(len(archive))]
    assert speeds == [0.5, 0.5, 0.7, 0.7, 0.9, 0.9]
    np.testing.assert_allclose(frames(archive)[:, 0, 0, 0] / U[0, 0, 0], [0.5, 5, 0.7, 7, 0.9, 9])
    assert not archive.warnings
    without_ranges = opened(source)
    assert (len(without_ranges), without_ranges.channels) == (6, 1)
    assert "put it in `ranges`" in without_ranges.warnings[0]


def test_channels_go_by_their_labels(stored):
    source = stored(LINE * xr.DataArray([1, 2, 3], {"channel": ["c", "a", "b"]}))
    assert opened(source).channel_names == ["c", "a", "b"]
    u = frames(opened(source, problem_of(8, channels=3, channel_names=("a", "b", "c"))))
    np.testing.assert_allclose(u[0, 0, :, 0] / U[0, 0, 0], [2, 3, 1])
    with pytest.raises(InputError, match="neither in the order"):
        opened(source, problem_of(8, channels=3, channel_names=("a", "b", "d")))


def test_bare_arrays_in_memory():
    for source in (U[None], U[None, :, None], torch.tensor(U[None])):
        archive = opened(source, problem_of(), frame_dt=0.5)
        np.testing.assert_array_equal(frames(archive), U[None, :, None])
        assert (archive.times[-1], archive.warnings) == (2, [])
    with pytest.raises(InputError, match=r"need the axes \[sample, time, channel, x, y\]"):
        opened(U, problem_of())


@pytest.mark.parametrize(
    ("calendar", "february"), [("noleap", 28), ("360_day", 30), ("julian", 29)]
)
def test_files_follow_each_other_in_their_own_calendar(calendar, february):
    for month, days in ((2, february), (3, 4)):
        about = {"units": f"days since 2000-{month}-1", "calendar": calendar}
        data = LINE.isel(time=np.arange(days) % 5)
        data.assign_coords(time=("time", np.arange(days), about)).to_netcdf(f"{month}.nc")
    decoded = xr.concat([xr.load_dataset(f"{month}.nc") for month in (2, 3)], "time")
    for source in ("*.nc", decoded):
        np.testing.assert_array_equal(opened(source).times, 86400 * np.arange(february + 4))


@pytest.mark.parametrize(("unit", "seconds"), [("weeks", 604800), ("ps", 1e-12), ("years", None)])
def test_a_unit_of_time_is_converted_or_named(unit, seconds):
    archive = opened(LINE.assign_coords(time=("time", T, {"units": unit})))
    np.testing.assert_allclose(archive.times, T * (seconds or 1))
    assert any("not converted" in warning for warning in archive.warnings) == (seconds is None)


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i1", {"_Unsigned": "true", "valid_range": np.array([0, 250], "u1").view("i1")}),
        ("i2", {"valid_range": np.array([0, 25], "f4")}),
        ("i2", {"valid_max": np.int16(250)}),
    ],
)
def test_the_valid_range_of_packed_values(dtype, attributes):
    def write(numbers):
        with netCDF4.Dataset("f.nc", "w", format="NETCDF3_CLASSIC") as file:
            file.createDimension("x", len(numbers))
            variable = file.createVariable("u", dtype, "x")
            variable[:] = np.array(numbers).astype(dtype)
            variable.setncatts({"scale_factor": 0.1, **attributes})
        return "f.nc"

    np.testing.assert_allclose(frames(opened(write([10, 200, 240]))).ravel(), [1, 20, 24])
    with pytest.raises(InputError, match=r"missing value .* point \[2\]"):
        frames(opened(write([10, 200, 252])))


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.mark.parametrize(
    ("path", "save"),
    [
        ("f.npz", lambda path, arrays: np.savez(path, **arrays)),
        ("f.mat", scipy.io.savemat),
        ("f.h5", save_hdf5),
        (
            "f.pt",
            lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
        ),
    ],
)
def test_a_mask_of_booleans_is_a_fixed_field_and_never_the_solution(path, save):
    fluid = U[0] < 1.8
    save(path, {"c": np.where(fluid, U, np.nan), "fluid": fluid, "wet": fluid, "t": T})
    archive = opened(path, problem_of(fixed=("fluid",)))
    np.testing.assert_array_equal(archive.fixed(0, "fluid")[0, 0], fluid)
    np.testing.assert_array_equal(frames(archive)[0, :, 0], U * fluid)


def test_a_fixed_field_with_dimensions_of_its_own():
    problem, bed = problem_of(fixed=("bed",)), xr.DataArray(U[0], {"xc": X, "yc": X})
    np.testing.assert_array_equal(
        opened(PLANE.assign(bed=bed.T), problem).fixed(0, "bed")[0, 0], U[0]
    )
    with pytest.raises(InputError, match="staggered"):
        opened(PLANE.assign(bed=bed.assign_coords(xc=X - X[0])), problem).fixed(0, "bed")


def test_a_fixed_field_with_an_axis_of_time_must_not_change(stored):
    problem, bed = problem_of(fixed=("bed",)), np.stack([np.where(U[0] < 1.8, U[0], np.nan)] * 5)
    archive = opened(stored(PLANE.assign(bed=PLANE.u.copy(data=bed))), problem)
    np.testing.assert_array_equal(archive.fixed(0, "bed")[0, 0], bed[0])
    bed[3] += 0.01
    archive = opened(stored(PLANE.assign(bed=PLANE.u.copy(data=bed))), problem)
    with pytest.raises(InputError, match="'bed' changes in time: at frame 3"):
        archive.fixed(0, "bed")


def test_a_fixed_field_must_be_real_and_have_one_channel():
    problem, bed = problem_of(fixed=("bed",)), PLANE.u.isel(time=0, drop=True)
    with pytest.raises(InputError, match="is complex, and must be real"):
        opened(PLANE.assign(bed=bed + 1j), problem).fixed(0, "bed")
    pair = PLANE.expand_dims(channel=2).assign(bed=bed.expand_dims(channel=2))
    with pytest.raises(InputError, match="'bed' has 2 channels"):
        opened(pair, problem_of(fixed=("bed",), channels=2)).fixed(0, "bed")


def test_a_fixed_field_must_not_change_from_file_to_file():
    problem = problem_of(fixed=("bed",))
    for n in range(3):
        np.savez(f"frame_{n}", u=U[n], bed=U[0], x=X, y=X, t=T[n])
    np.testing.assert_array_equal(opened("frame_*", problem).fixed(0, "bed")[0, 0], U[0])
    np.savez("frame_3", u=U[3], bed=U[1], x=X, y=X, t=T[3])
    with pytest.raises(InputError, match=r"'bed' changes in time: .* of frame_3\.npz"):
        opened("frame_*", problem).fixed(0, "bed")


def test_a_fixed_field_may_end_where_its_run_was_cut_short():
    cut = PLANE.assign(bed=0 * PLANE.u + 2).where(PLANE.time < T[3], 0)
    assert (opened(cut, problem_of(fixed=("bed",))).fixed(0, "bed") == 2).all()


def dedalus(tasks, grid_space=True):
    with h5py.File("d.h5", "w") as file:
        for name, values in tasks.items():
            task = file.create_dataset(f"tasks/{name}", data=values)
            task.attrs["grid_space"] = [True, grid_space]
            for position, label, scale in [
                (0, "t", "sim_time"),
                (-2, "x", "x_hash_1"),
                (-1, "z", "z_hash_2"),
            ]:
                file.require_dataset(
                    f"scales/{scale}", values.shape[position], "f8", data=X if position else T
                ).make_scale(label)
                task.dims[position % values.ndim].label = label
                task.dims[position % values.ndim].attach_scale(file[f"scales/{scale}"])
    return "d.h5"


def test_a_dedalus_vector_is_channels_and_its_coefficients_are_refused():
    path = dedalus({"salt": U, "velocity": np.stack([2 * U, 3 * U], 1)})
    names = ["salt", "velocity_x", "velocity_y"]
    for archive in (
        opened(path),
        opened(path, problem_of(channels=3, channel_names=names)),
        opened(path, field="salt,velocity", axes="t,channel,x,y"),
    ):
        assert (archive.channel_names, archive.vectors) == (names, [[1, 2]])
        np.testing.assert_array_equal(frames(archive)[0], np.stack([U, 2 * U, 3 * U], 1))
    stress = opened(dedalus({"s": U[:, None, None] * np.reshape([1, 2, 3, 4], (2, 2, 1, 1))}))
    assert stress.channel_names == ["s_xx", "s_xy", "s_yx", "s_yy"]
    np.testing.assert_array_equal(frames(stress)[0, :, 1], 2 * U)
    with pytest.raises(InputError, match="coefficients"):
        opened(dedalus({"salt": U}, grid_space=False))


@pytest.mark.parametrize(
    "direction",
    [np.diag([1, -1, 1]), [[0, -1, 0], [1, 0, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, -1], [0, 1, 0]]],
    ids=["flipped", "turned", "upright"],
)
def test_vtk_values_lie_where_vtk_puts_them(direction):
    pyvista = pytest.importorskip("pyvista")
    image = pyvista.ImageData(dimensions=(8, 6, 1), spacing=(0.1, 0.2, 1), origin=(1, 2, 3))
    image.direction_matrix = direction
    image.point_data["place"] = image.points
    image.save("f.vti")
    archive = opened("f.vti")
    (vector,) = archive.vectors
    coordinates = np.broadcast_arrays(*(x.numpy() for x in archive.grid.coordinates()))
    np.testing.assert_allclose(archive.read(0, [0])[0, vector], coordinates, atol=1e-6)
    image.direction_matrix = [[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]]
    image.save("oblique.vti")
    with pytest.raises(InputError, match="oblique"):
        opened("oblique.vti")


@pytest.mark.parametrize("faces", [X - X[0], np.arange(9) / 8], ids=["periodic", "bounded"])
def test_a_staggered_grid_is_named(faces):
    flow = xr.DataArray(np.ones((5, len(faces), 8)), {"time": T, "x_f": faces, "y": X})
    data = PLANE.assign(flow=flow)
    assert "It and flow lie on different points of a staggered grid" in opened(data).warnings[0]
    for source, field in ((data, "u,flow"), (data.rename(u="h"), None)):
        with pytest.raises(InputError, match="staggered grid"):
            opened(source, field=field)


def test_coordinates_of_faces_are_named(refusal):
    np.savez("f.npz", u=U[:, 0], x=np.arange(9) / 8, t=T)
    assert "on their faces" in refusal("inspect f.npz")


NODES = np.random.default_rng(0).uniform(size=(64, 2))
ON_NODES = np.sin(9 * NODES.sum(1) + T[:, None])


@pytest.mark.parametrize(
    ("arrays", "status"),
    [
        ({"x": NODES[:, 0], "y": NODES[:, 1]}, 2),
        ({"x": X.repeat(8), "y": np.tile(X, 8)}, 2),
        ({"points": NODES}, 0),
        ({"triangles": np.ones((90, 3), int)}, 0),
        ({}, 0),
    ],
)
def test_a_flattened_mesh_is_named(cli, arrays, status):
    np.savez("f.npz", u=ON_NODES, t=T, **arrays)
    assert "looks like a flattened mesh" in cli("inspect f.npz", status=status).err


def test_a_table_of_a_mesh_is_named(refusal):
    np.savetxt("f.txt", np.c_[NODES, ON_NODES[0]], header="x y u")
    assert "flattened mesh" in refusal("inspect f.txt")


def complaints(u, boundary, equation=None):
    """Of u(x, t), on 32 cells."""
    x, t = (np.arange(32) + 0.5) / 32, np.linspace(0, 1, 22)
    problem = Problem(equation=equation or Unknown(), grid=Grid(32, boundary=boundary), dt=0.1)
    data = xr.DataArray(u(x, t[:, None]), {"t": t, "x": x})
    return " ".join(checks.scan(opened(data, problem), problem).contradictions)


@pytest.mark.parametrize("offset", [0, 300])
def test_a_fixed_value_must_hold_at_all_times(offset):
    def swinging(x, t):
        return offset + 1 + 0.8 * np.sin(2 * np.pi * (x - t))

    def held(x, t):
        return offset + 1 + 0.8 * np.sin(np.pi * x) * np.sin(2 * np.pi * t)

    assert "at x-: its value there is not" in complaints(swinging, {"value": offset + 1})
    assert not complaints(held, {"value": offset + 1})


def test_a_pulse_may_flow_out_past_a_fixed_value():
    def pulse(x, t):
        return np.maximum(np.sin(np.pi * (x - t / 2)), 0) * (x > t / 2) * (t < 0.7)

    assert "x+" in complaints(pulse, {"value": 0})
    assert not complaints(pulse, {"value": 0}, Advection())


def test_a_fixed_slope_is_checked():
    def heated(x, t):
        return x**2 + 2 * t

    assert not complaints(heated, {"x-": {"gradient": 0}, "x+": {"gradient": 2}})
    assert "x+: its slope" in complaints(heated, {"x-": {"gradient": 0}, "x+": {"gradient": -2}})


def test_another_origin_is_told():
    archive = opened(LINE.assign_coords(x=X - 0.5), problem_of(8, "wall"))
    assert "begins at [-0.5], but is solved as if" in archive.warnings[0]
