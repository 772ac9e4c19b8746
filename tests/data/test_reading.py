import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading

X, T = np.arange(33) * 2 / 33, np.arange(7) * 0.1


def waves(x=X, t=T, samples=3):
    """[sample, t, x]."""
    return np.sin(np.pi * (x - t[:, None]) + np.arange(1, samples + 1)[:, None, None])


U = waves()


def hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in arrays.items():
            file[name] = values


def mat73(path, arrays):
    def stored(a):
        a = np.atleast_2d(a).T
        return np.rec.fromarrays([a.real, a.imag], names="real,imag") if a.dtype.kind == "c" else a

    hdf5(path, {name: stored(a) for name, a in arrays.items()}, userblock_size=512)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def npz(path, arrays, save=np.savez):
    with Path(path).open("wb") as file:
        save(file, **arrays)


def compressed(path, arrays):
    npz(path, arrays, np.savez_compressed)


def mat5(path, arrays):
    savemat(path, arrays, appendmat=False)


def read(source, **options):
    archive = Archive(str(source), Reading(**options))
    return archive, np.stack([archive.read(n, range(archive.frames)) for n in range(len(archive))])


ENDS = np.append(X, 2)
HABITS = {
    "clean": ({"u": U, "x": X, "t": T}, U),
    "x first": ({"usol": U[0].T, "x": X[:, None], "t": T[None]}, U[:1]),
    "other names": ({"Height": U[0], "X": X, "Time": T}, U[:1]),
    "uu and tt": ({"uu": U[0].T, "x": X, "tt": T}, U[:1]),
    "end point": ({"u": waves(ENDS), "x": ENDS, "t": T}, U),
    "starts at dx": ({"u": U, "x": X + X[1], "t": T}, U),
    "descending": ({"u": U[..., ::-1], "x": X[::-1], "t": T}, U),
    "stored complex": ({"u": U + 1e-7j, "x": X, "t": T}, U),
    "complex": ({"psi": U * (1 + 1j), "x": X, "t": T}, U * (1 + 1j)),
    "big-endian": ({"u": U.astype(">f4"), "x": X.astype(">f4"), "t": T}, U),
    "meshgrid": ({"u": U[0], "X": X + 0 * T[:, None], "T": T[:, None] + 0 * X}, U[:1]),
    "samples last": ({"u": waves(samples=9).T, "x": X, "t": T}, waves(samples=9)),
}


@pytest.mark.parametrize("save", [hdf5, mat5, mat73, npz, compressed])
@pytest.mark.parametrize("habit", HABITS)
def test_files_as_people_save_them(save, habit):
    arrays, expected = HABITS[habit]
    save("données [1] brutes", arrays)
    archive, u = read("données [1] brutes")
    assert archive.complex == np.iscomplexobj(expected)
    assert archive.grid.length == pytest.approx((2,))
    np.testing.assert_allclose(archive.times, T)
    np.testing.assert_allclose(u[:, :, 0], expected, atol=1e-6)


def test_pdebench_tensor_with_its_extra_time():
    hdf5(
        "f",
        {
            "tensor": U.astype("f2"),
            "x-coordinate": X + X[1] / 2,
            "t-coordinate": np.arange(8) * 0.1,
        },
    )
    archive, u = read("f")
    np.testing.assert_allclose(archive.times, T)
    np.testing.assert_allclose(u[:, :, 0], U, atol=1e-3)


def test_pdebench_groups_in_2d():
    data = np.random.default_rng(0).normal(size=(2, 7, 33, 33, 2))
    grids = {"grid/x": X, "grid/y": X, "grid/t": T}
    hdf5("f", {f"{n:04}/{k}": v for n in range(2) for k, v in (grids | {"data": data[n]}).items()})
    np.testing.assert_array_equal(read("f")[1], np.moveaxis(data, -1, 2))


def test_the_well():
    with h5py.File("f", "w") as file:
        file["dimensions/time"], file["dimensions/x"] = np.tile(T, (3, 1)), X
        file["t0_fields/density"], file["t0_fields/depth"] = U, U[0, 0]
        file["t0_fields/depth"].attrs.update(sample_varying=False, time_varying=False)
        file["t1_fields/velocity"] = U[0, ..., None]
        file["t1_fields/velocity"].attrs["sample_varying"] = False
        file.create_group("boundary_conditions/x").attrs["bc_type"] = "PERIODIC"
    np.testing.assert_array_equal(read("f")[1], np.stack([U, U[:1] + 0 * U], axis=2))
    np.testing.assert_array_equal(read("f", field="density,depth")[1][2, 5, 1], U[0, 0])


def test_bare_arrays(cli, refusal):
    np.save("ape.npy", U[:, :, None])
    np.testing.assert_array_equal(read("ape.npy")[1][:, :, 0], U)
    np.save("two.npy", np.asfortranarray(U[0].T))
    assert "t,x or x,t. Say which with --axes" in refusal("inspect two.npy")
    np.testing.assert_array_equal(read("two.npy", axes="x,t")[1][0, :, 0], U[0])
    Path("c.yaml").write_text(
        "problem: {grid: {points: 33, length: 2}, dt: 0.1}\n"
        "integrator: {class_path: Function, init_args: {step: numpy.copy}}"
    )
    found = json.loads(cli("inspect two.npy --json --config c.yaml --frame_dt 0.5").out)
    assert (found["frames"], found["points"], found["length"], found["t_last"]) == (7, [33], [2], 3)


@pytest.mark.parametrize(
    ("x", "profile", "points"),
    [
        (X + X[1] / 2, lambda x: np.cos(np.pi * x), 33),  # symmetric, so its two ends are equal
        (X, lambda x: abs(x - 1) < 0.3, 33),
        (ENDS, lambda x: abs(x - 1) < 0.3, 33),
    ],
)
def test_equal_ends_are_not_always_a_duplicate(x, profile, points):
    npz("f", {"u": profile(x) * (1 + T[:, None]), "x": x, "t": T})
    assert read("f")[0].points == (points,)


def test_a_square_array_is_ambiguous(refusal):
    npz("f", {"u": waves(t=X)[0], "x": X, "t": X})
    assert "--axes" in refusal("inspect f")


def test_a_folder_or_a_glob_in_natural_order(refusal):
    Path("d").mkdir()
    for n, name in enumerate(["run2.mat", "run9.npz", "run10.h5"]):
        [mat5, npz, hdf5][n](f"d/{name}", {"u": U[n], "x": X, "t": T})
    for source in ("d", "d/run*"):
        np.testing.assert_array_equal(read(source)[1][:, :, 0], U)
    hdf5("d/run11.h5", {"u": U[0], "x": 2 * X, "t": T})
    assert "run11.h5: its x coordinates differ" in refusal("inspect d")


@pytest.mark.parametrize(
    "save", [hdf5, mat5, mat73, npz, lambda p, a: (np.save("a", a["u"]), Path("a.npy").rename(p))]
)
@pytest.mark.parametrize("kept", [0.3, 0.97])
def test_a_truncated_file(refusal, save, kept):
    save("cut", HABITS["clean"][0])
    content = Path("cut").read_bytes()
    Path("cut").write_bytes(content[: int(kept * len(content))])
    assert "cut is truncated" in refusal("inspect cut")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"Not found\n", "not an HDF5"),
    ],
)
def test_a_file_that_is_no_data(refusal, content, message):
    Path("f.h5").write_bytes(content)
    assert message in refusal("inspect f.h5")


@pytest.mark.parametrize(
    ("changes", "option", "message"),
    [
        ({}, "--field v", "no dataset 'v'. It holds t [7], u [3, 7, 33], x [33]"),
        ({"u": X, "a": U, "b": U}, "", "several datasets"),
        (
            {"u": np.where(U[2, 4, 9] == U, np.nan, U)},
            "",
            "NaN at sample 2, frame 4, channel 0, point [9]",
        ),
        ({"x": X**2}, "", "uneven"),
        ({"t": 0 * T + [0, 1, 2, 2, 3, 4, 5]}, "", "do not increase"),
        ({}, "--axes t,x", "do not fit"),
    ],
)
def test_bad_content_is_named(refusal, changes, option, message):
    hdf5("f.h5", HABITS["clean"][0] | changes)
    error = refusal("inspect f.h5", option)
    assert message in error
    assert "f.h5" in error


def test_a_declared_array_that_cannot_fit(refusal):
    with h5py.File("f.h5", "w") as file:
        file.create_dataset("u", (2, 5, 10**12), "f4", chunks=(1, 1, 1000))
    assert "cannot fit" in refusal("inspect f.h5")


def test_pickles_are_not_loaded(refusal):
    np.save("f.npy", np.array([{}, {}]))
    assert "never loaded" in refusal("inspect f.npy")


def test_warnings(cli):
    hdf5("f", {"u": np.concatenate([U + 3 * X, 0 * U[:1]]), "x": X, "t": T})
    warnings = cli("inspect f").err
    assert "does not look periodic" in warnings
    assert "1 of 4 trajectories are all zero" in warnings
