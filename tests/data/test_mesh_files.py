"""Meshes and solutions on them, from files. Those in mesh_samples are of Gmsh and of FEniCSx."""

import json
import pickle
import re
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from scorestab import Grid, InputError, Mesh, Problem, Scheme
from scorestab.data.config import Data
from scorestab.data.consistency import consistency
from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading
from scorestab.data.supplied import split_files
from scorestab.equations import Unknown
from scorestab.fitting.config.from_data import mesh_of_files
from scorestab.integrators import Function

SAMPLES = Path(__file__).parent / "mesh_samples"
TIMES = 0.5 * np.arange(4)


def square(n, left=0, centring="node"):
    """Triangles on a unit square, with n cells along each side."""
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2, indexing="ij")
    node = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (k.ravel() for k in (node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]))
    return Mesh(np.c_[left + x.ravel(), y.ravel()], np.r_[np.c_[a, b, c], np.c_[a, c, d]], centring)


def centred(mesh, centring):
    return Mesh(mesh.points, mesh.cells, centring)


def ramp(mesh, t=0.0):
    x, y = (axis.numpy() for axis in mesh.coordinates())
    return x + 2 * y + t


def ramps(mesh, start=0):
    return np.stack([ramp(mesh, start + t) for t in TIMES])


MESH = square(3)
IN_3D = np.pad(MESH.points, [(0, 0), (0, 1)])


def write_frame(path, mesh, fields, **options):
    at_nodes = {name: u for name, u in fields.items() if len(u) == len(mesh.points)}
    in_cells = {name: [u] for name, u in fields.items() if name not in at_nodes}
    points = np.pad(mesh.points, [(0, 0), (0, 1)])
    meshio.Mesh(points, [("triangle", mesh.cells)], at_nodes, in_cells).write(path, **options)


def write_pvd(stem, mesh, frames, times=TIMES):
    entries = ""
    for n, (t, fields) in enumerate(zip(times, frames, strict=True)):
        write_frame(f"{stem}_{n}.vtu", mesh, fields)
        entries += f'<DataSet timestep="{t}" file="{stem}_{n}.vtu"/>'
    text = f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>'
    Path(f"{stem}.pvd").write_text(text)


def write_xdmf(stem, mesh, frames, times=TIMES, data_format="HDF"):
    with meshio.xdmf.TimeSeriesWriter(f"{stem}.xdmf", data_format) as writer:
        writer.write_points_cells(mesh.points, [("triangle", mesh.cells)])
        for t, fields in zip(times, frames, strict=True):
            at_nodes = {name: u for name, u in fields.items() if len(u) == len(mesh.points)}
            in_cells = {name: [u] for name, u in fields.items() if name not in at_nodes}
            writer.write_data(t, at_nodes, in_cells)


def write_run(write, stem, mesh, start=0):
    write(stem, mesh, [{"u": u} for u in ramps(mesh, start)])


each_series = pytest.mark.parametrize("write", [write_pvd, write_xdmf])


def opened(source, problem=None, **options):
    return Archive(str(source) if isinstance(source, Path) else source, Reading(**options), problem)


def frames(archive, sample=0):
    return archive.read(sample, range(archive.frames))


def on(mesh, **equation):
    return Problem(equation=Unknown(**equation), grid=mesh, dt=0.5, precision="float64")


def split(source, problem, training_meshes=()):
    trained = [on(mesh) for mesh in training_meshes]
    return split_files(problem, Data(), None, {}, True, source, trained)


@pytest.mark.parametrize("name", ["all_4.1", "all_2.2_binary", "groups_2.2", "groups_4.1_binary"])
def test_gmsh_files_give_each_triangle_once_and_no_stray_node(name, capfd):
    mesh = Mesh.read(SAMPLES / f"{name}.msh")
    assert capfd.readouterr() == ("", "")
    stored = meshio.read(SAMPLES / "all_4.1.msh")
    np.testing.assert_allclose(mesh.points, stored.points[1:, :2])  # the first is the arcs' centre
    np.testing.assert_array_equal(mesh.cells, stored.cells_dict["triangle"] - 1)
    assert mesh.volumes.sum() == pytest.approx(3 * np.pi / 4, rel=0.02)
    assert Mesh.read(SAMPLES / f"{name}.msh", centring="cell").size == len(mesh.cells)


@pytest.mark.parametrize("name", ["fenicsx.xdmf", "fenicsx_vtk"])
def test_the_files_of_fenicsx_are_read(name):
    archive = opened(SAMPLES / name, field="u,v")
    x, y = archive.mesh.points.T
    assert (archive.times.tolist(), archive.channel_names) == ([0, 0.5], ["u", "v_x", "v_y"])
    expected = [[x + 2 * y + t, x + t, -y] for t in (0, 0.5)]
    np.testing.assert_allclose(frames(archive), expected, atol=1e-12)
    in_cells = opened(SAMPLES / name, field="c")
    np.testing.assert_allclose(frames(in_cells)[1, 0], in_cells.mesh.coordinates()[0] + 0.5)


CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh", "inp"])
@pytest.mark.parametrize(
    ("kind", "corners", "volume"),
    [
        ("line", [0, 3], 1),
        ("triangle", [0, 1, 5], 1 / 2),  # in the plane of x and z
        ("quad", [0, 1, 2, 3], 1),
        ("tetra", [0, 1, 3, 4], 1 / 6),
        ("hexahedron", list(range(8)), 1),
    ],
)
def test_each_kind_of_cell_is_read(suffix, kind, corners, volume):
    meshio.Mesh(np.array(CUBE, float), [(kind, [corners])]).write(f"m.{suffix}")
    mesh = Mesh.read(f"m.{suffix}")
    assert (mesh.size, mesh.volumes.sum()) == (len(corners), pytest.approx(volume))


@given(st.randoms(use_true_random=False))
def test_the_files_order_is_kept_and_fields_follow_it(random):
    order = np.array(random.sample(range(MESH.size + 1), MESH.size + 1))
    points = np.r_[IN_3D, [[9, 9, 9]]][order]  # with a node of no cell
    cells = np.argsort(order)[random.sample(MESH.cells.tolist(), len(MESH.cells))]
    cut = random.randrange(1, len(cells))
    blocks = [("triangle", cells[:cut]), ("line", cells[:2, :2]), ("triangle", cells[cut:])]
    first_x = [points[nodes[:, 0], 0] for _, nodes in blocks]
    meshio.Mesh(points, blocks, {"u": points[:, 1]}, {"c": first_x}).write("m.vtu")

    mesh = Mesh.read("m.vtu")
    np.testing.assert_array_equal(mesh.points, points[order != MESH.size, :2])
    np.testing.assert_array_equal(mesh.points[mesh.cells], points[cells, :2])
    np.testing.assert_array_equal(frames(opened("m.vtu", field="u"))[0, 0], mesh.points[:, 1])
    np.testing.assert_array_equal(frames(opened("m.vtu", field="c"))[0, 0], points[cells[:, 0], 0])


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([("triangle", [[0, 1, 2]]), ("quad", [[0, 1, 2, 3]])], "mixes triangles and quadrilat"),
        ([("triangle", [[0, 1, 2], [0, 1, 4]])], "triangles form a surface in 3D"),
        ([("line", [[0, 1], [1, 2]])], "intervals form a curve"),
        ([("triangle6", [[0, 1, 2, 3, 4, 5]])], "higher-order triangles, of 6 nodes"),
        ([("wedge", [[0, 1, 2, 4, 5, 6]])], "prisms"),
        ([("vertex", [[0], [1]])], "no cells"),
        ([("triangle", [[0, 1, 2], [0, 2, 8]])], "cell 1 .* names a node that the file lacks"),
    ],
)
def test_other_cells_are_refused_by_name(suffix, blocks, message):
    meshio.Mesh(np.array(CUBE, float), blocks).write(f"m.{suffix}")
    with pytest.raises(InputError, match=f"m.{suffix}: .*{message}"):
        Mesh.read(f"m.{suffix}")


@pytest.mark.parametrize("name", ["m.msh", "m.vtu", "m.vtk", "m.xdmf", "m.tec", "m.npz"])
def test_a_damaged_file_is_named_and_nothing_is_printed(name, capfd):
    if name == "m.npz":
        np.savez(name, points=MESH.points, cells=MESH.cells)
    else:
        write_frame(name, MESH, {}, file_format="gmsh" if name == "m.msh" else None)
    assert Mesh.read(name) == MESH
    content, _ = Path(name).read_bytes(), capfd.readouterr()
    for damaged in (content[: len(content) // 2], b"some notes\n"):
        Path(name).write_bytes(damaged)
        with pytest.raises(InputError, match=f"{name} is truncated or damaged"):
            Mesh.read(name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["m.vtu", "m.xdmf", "m.pvd", "m.pvtu", "m.xml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_refused(name, encoding):
    Path("notes.txt").write_text("private")
    Path(name).write_text('<!DOCTYPE a [<!ENTITY e SYSTEM "notes.txt">]><a>&e;</a>', encoding)
    with pytest.raises(InputError, match="declares the XML entity 'e'"):
        Mesh.read(name)


def test_a_stretched_grid_in_legacy_vtk_is_a_mesh():
    Path("m.vtk").write_text(
        "# vtk DataFile Version 5.1\ntitle\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 3 2 1\n"
        "X_COORDINATES 3 double\n0 1 4\nY_COORDINATES 2 double\n0 2\nZ_COORDINATES 1 double\n0\n"
        "CELL_DATA 2\nSCALARS u double\nLOOKUP_TABLE default\n5 7\n"
    )
    archive = opened("m.vtk")
    np.testing.assert_allclose(archive.mesh.volumes, [2, 6])
    assert frames(archive).tolist() == [[[5, 7]]]


def test_a_mesh_in_pieces_is_refused():
    write_frame("m.vtu", MESH, {})
    text = Path("m.vtu").read_text()
    Path("two.vtu").write_text(re.sub("<Piece.*</Piece>", r"\g<0>\g<0>", text, flags=re.S))
    Path("two.pvtu").write_text("<VTKFile>" + '<Piece Source="m.vtu"/>' * 2 + "</VTKFile>")
    for name in ("two.vtu", "two.pvtu"):
        with pytest.raises(InputError, match="in 2 pieces"):
            Mesh.read(name)


@pytest.mark.parametrize("data_format", ["XML", "Binary"])
def test_xdmf_may_hold_its_values_in_text_or_in_raw_files(data_format):
    write_xdmf("run", MESH, [{"u": u} for u in ramps(MESH)], data_format=data_format)
    np.testing.assert_allclose(frames(opened("run.xdmf"))[:, 0], ramps(MESH))


def test_xdmf_as_people_write_it_by_hand():
    with h5py.File("values.h5", "w") as file:
        file.update(x=MESH.points[:, 0], y=MESH.points[:, 1], t=MESH.cells + 1, u=ramps(MESH))
    step = """<Grid><Topology Reference="/Xdmf/Domain/Topology[1]"/><Geometry Reference="XML"/>
        <Attribute Name="u"><DataItem ItemType="HyperSlab" Dimensions="1 16">
            <DataItem Dimensions="3 2">{} 0 1 1 1 16</DataItem>
            <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="all"]</DataItem>
        </DataItem></Attribute></Grid>"""
    Path("run.xmf").write_text(f"""<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf><Domain>
        <DataItem Name="all" Format="HDF" Dimensions="4 16">values.h5:/u</DataItem>
        <Topology Type="triangle" BaseOffset="1"><DataItem Format="HDF">values.h5:t</DataItem>
        </Topology><Geometry Type="X_Y"><DataItem Format="HDF">values.h5:/x</DataItem>
        <DataItem Format="HDF">values.h5:/y</DataItem></Geometry>
        <Grid GridType="Collection" CollectionType="Temporal">
        <Time TimeType="HyperSlab"><DataItem Dimensions="3">0 0.5 4</DataItem></Time>
        {"".join(map(step.format, range(4)))}</Grid></Domain></Xdmf>""")
    archive = opened("run.xmf")
    assert (archive.mesh, archive.times.tolist()) == (MESH, TIMES.tolist())
    np.testing.assert_array_equal(frames(archive)[:, 0], ramps(MESH))


@each_series
def test_fields_are_chosen_by_name_and_vectors_become_channels(write):
    flows = [{"T": ramp(MESH, t), "velocity": t * IN_3D, "p": np.full(18, t)} for t in TIMES]
    write("run", MESH, flows)
    archive = opened(".", field="velocity,T,p")
    assert archive.channel_names == ["velocity_x", "velocity_y", "T", "p"]
    assert (archive.mesh, archive.times.tolist()) == (MESH, TIMES.tolist())
    expected = [*(1.5 * MESH.points.T), ramp(MESH, 1.5), np.full(16, 1.5)]
    np.testing.assert_allclose(frames(pickle.loads(pickle.dumps(archive)))[-1], expected)

    named = on(MESH, channels=3, channel_names=["T", "velocity_y", "velocity_x"])
    np.testing.assert_allclose(frames(opened(".", named))[-1], expected[2::-1])
    assert opened(".", field="p").mesh == centred(MESH, "cell")
    with pytest.raises(InputError, match="several datasets could be the solution"):
        opened(".")


def test_a_component_out_of_the_plane_is_never_lost():
    def write_swirling_at(times):
        write_pvd("run", MESH, [{"v": IN_3D + np.array([0, 0, t in times])} for t in TIMES])

    write_swirling_at([1.5])
    assert opened("run.pvd").channel_names == ["v_x", "v_y", "v_z"]
    write_swirling_at([0.5])
    with pytest.raises(InputError, match=r"frame 1 .* out of the mesh's plane"):
        frames(opened("run.pvd"))


@each_series
@pytest.mark.parametrize("source", [".", "run*"])
def test_each_trajectory_may_have_its_own_finer_mesh(write, source):
    for n, mesh in enumerate([square(7), square(8, centring="cell"), square(10)]):
        write_run(write, f"run{n}", mesh, start=10 * n)
    meshio.Mesh(IN_3D, [("triangle", MESH.cells)]).write("mesh.xdmf")  # is no trajectory
    coarse = centred(MESH, "cell")
    splits = split(source, on(coarse))
    (train,) = splits.train
    runs = [train.source.read(train.samples[0], range(4)), *splits.validation.u, *splits.test.u]
    for n, u in enumerate(sorted(runs, key=torch.mean)):
        np.testing.assert_allclose(u[:, 0], ramps(coarse, 10 * n), atol=0.05)
        np.testing.assert_allclose(coarse.integrate(u), 1.5 + 10 * n + TIMES)
    assert mesh_of_files(source, Reading()) == square(7)


def test_trajectories_are_dealt_to_the_meshes_of_their_regions():
    for n, left in enumerate([0, 0, 5, 9, 5]):
        write_run(write_xdmf, f"run{n}", square(6, left))
    meshes = [square(3, left, "cell") for left in (0, 5, 9, 20)]
    splits = split(".", on(meshes[0]), meshes[1:3])
    assert [list(train.samples) for train in splits.train] == [[2, 4], [3]]
    for train, mesh in zip(splits.train, meshes[1:3], strict=True):
        assert train.problem.grid == mesh
        np.testing.assert_allclose(train.source.read(train.samples[0], [0])[0, 0], ramp(mesh))
    np.testing.assert_allclose(splits.test.u[:, :, 0], [ramps(meshes[0])])

    with pytest.raises(InputError, match=r"run2.xdmf does not fit .* same region.* train_on"):
        split(".", on(meshes[0]))
    with pytest.raises(InputError, match=r"train_on\[2\].* gets no trajectory"):
        split(".", on(meshes[0]), meshes[1:])
    with pytest.raises(InputError, match=r"train_on\[0\].* gets no trajectory"):
        split("run[01].xdmf", on(meshes[0]), meshes[1:2])
    with pytest.raises(InputError, match=r"has 1 trajectories that lie where problem\.grid does"):
        split(".", on(meshes[2]), meshes[:2])


@each_series
def test_a_fixed_field_may_lie_in_the_cells_of_the_first_frame(write):
    fine, coarse = square(6), centred(MESH, "cell")
    for n in range(3):
        run = [{"c": u} for u in ramps(fine)]
        run[0]["conductivity"] = np.full(72, 3.0)
        write(f"run{n}", fine, run)
    setting = split(".", on(coarse, fixed=["conductivity"])).test.setting
    np.testing.assert_allclose(setting.fixed["conductivity"], np.full((1, 1, 18), 3))


def test_a_field_that_stops_being_written_is_not_taken_for_static():
    write_xdmf(
        "run", MESH, [{"u": u, "v": u} if n < 3 else {"u": u} for n, u in enumerate(U[0, :, 0])]
    )
    with pytest.raises(InputError, match="'v' changes, but the last frame lacks it"):
        opened("run.xdmf", field="u,v")


def test_loose_frames_are_joined_by_their_names():
    for n in range(2):
        write_run(write_pvd, f"run{n}", MESH, start=n)
        Path(f"run{n}.pvd").unlink()
    Path("log.txt").write_text("1 2\n3 4\n")
    archive = opened(".", frame_dt=0.5)
    np.testing.assert_array_equal(frames(archive, 1)[:, 0], ramps(MESH, 1))


def test_a_folder_of_grids_is_read_in_spite_of_files_for_paraview():
    np.savez("run.npz", u=np.ones((4, 8)), t=TIMES, x=np.arange(8) / 8)
    grid = '<Grid><Topology TopologyType="2DCoRectMesh"/><Geometry/></Grid>'
    Path("run.xdmf").write_text(f"<Xdmf><Domain>{grid}</Domain></Xdmf>")
    assert opened(".").points == (8,)
    write_run(write_pvd, "preview", MESH)
    assert opened(".", on(Grid(8))).points == (8,)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path("run_2.vtu").unlink(), "run.pvd lists 'run_2.vtu'. There is no file"),
        (lambda: write_frame("run_2.vtu", square(4), {}), "frame 2 .* has another mesh"),
        (lambda: write_frame("run_2.vtu", MESH, {}), "frame 2 .* lacks the field 'u'"),
        (
            lambda: write_frame("run_2.vtu", MESH, {"u": np.where(np.arange(16) == 5, np.nan, 1)}),
            "NaN at sample 0, frame 2, channel 0, node 5",
        ),
        (lambda: write_pvd("run", MESH, [{"u": ramp(MESH)}] * 3, [0, 1, 1]), "do not increase"),
        (lambda: write_pvd("run2", MESH, [{"u": ramp(MESH)}] * 4, 2 * TIMES), "t coordinates"),
    ],
)
def test_a_faulty_series_is_named(spoil, message):
    write_run(write_pvd, "run", MESH)
    spoil()
    with pytest.raises(InputError, match=message):
        frames(opened("."))


def test_a_mesh_file_is_not_taken_for_a_grid():
    write_run(write_xdmf, "run", MESH)
    with pytest.raises(InputError, match=r"lies on a mesh, but problem\.grid is a uniform grid"):
        opened("run.xdmf", on(Grid([4, 4])))


U = np.stack([ramps(MESH, n) for n in range(3)])[:, :, None]


def saved(**arrays):
    with h5py.File("u.h5", "w") as file:
        file.update(arrays)
    return "u.h5"


@pytest.mark.parametrize(
    "source",
    [
        lambda: U,
        lambda: U[:, :, 0],
        lambda: xr.DataArray(U[:, :, 0].T, dims=["node", "time", "run"]),
        lambda: np.save("u.npy", U) or "u.npy",
        lambda: saved(u=U, t=TIMES, x=MESH.points[:, 0], y=MESH.points[:, 1]),
        lambda: saved(u=U, points=IN_3D),
    ],
)
def test_arrays_lie_on_the_problems_mesh(source):
    archive = opened(source(), on(MESH), frame_dt=0.5)
    np.testing.assert_array_equal([frames(archive, n) for n in range(len(archive))], U)
    assert archive.warnings == []


def test_arrays_that_miss_the_problems_mesh_are_refused():
    with pytest.raises(InputError, match="the 18 cells of the mesh"):
        opened(U, on(centred(MESH, "cell")))
    with pytest.raises(InputError, match="the 16 nodes of the mesh"):
        opened(U.swapaxes(1, 3), on(MESH))
    with pytest.raises(InputError, match="'y' differs from the mesh's y"):
        opened(saved(u=U, y=MESH.points[::-1, 1]), on(MESH))


@pytest.mark.parametrize("centring", ["node", "cell"])
def test_arrays_may_bring_their_mesh_as_two_tables(centring):
    fine = square(5, centring=centring)
    as_matlab = saved(u=ramps(fine).T, t=TIMES, nodes=fine.points.T, elements=fine.cells.T + 1.0)
    archive = opened(as_matlab, on(MESH))
    assert archive.mesh == fine
    np.testing.assert_array_equal(frames(archive)[:, 0], ramps(fine))


@pytest.mark.parametrize("speed", [1, 2])
def test_data_on_a_mesh_are_checked_against_the_reference(speed):
    def step(u, dt, mesh):
        return u + speed * dt * np.ones(mesh.size)

    write_run(write_xdmf, "run", square(5))
    problem = on(centred(MESH, "cell"))
    check = consistency(opened(".", problem), problem, Scheme(Function(step=step), refine=2))
    assert check.time_scale == pytest.approx(1 / speed, rel=0.01)
    assert (check.cause is None) == (speed == 1)


def test_the_guide_makes_a_mesh_of_a_curvilinear_grid():
    guide = (Path(__file__).parents[2] / "docs/guides/data.md").read_text()
    (code,), names = re.findall(r"```python\n(.*?)```", guide, re.S), {}
    exec(code, names)
    assert names["mesh"].volumes.sum() == pytest.approx((4**2 - 1) / 2, rel=0.01)
    assert opened(names["solutions"], on(names["mesh"])).frames == 20


def test_inspect_describes_the_meshes(cli):
    write_run(write_pvd, "run0", square(4))
    write_run(write_pvd, "run1", MESH)
    facts = json.loads(cli("inspect . --json").out)
    expected = {"layout": "PVD", "axes": "t,node", "samples": 2, "meshes": 2, "t_last": 1.5}
    expected |= {"nodes": 25, "cells": 32, "centring": "node", "spacing": pytest.approx(0.25)}
    assert {name: facts[name] for name in expected} == expected
