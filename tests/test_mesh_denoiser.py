"""The denoiser for meshes, with random weights."""

import pickle

import numpy as np
import pytest
import torch

from scorestab import InputError, Mesh, Problem
from scorestab.equations import Unknown
from scorestab.networks import Architecture, build_denoiser, restore_denoiser
from scorestab.networks.local import trim
from scorestab.networks.meshes.layout import Raster, layout_of
from scorestab.networks.meshes.network import as_image, as_list
from scorestab.networks.meshes.spacing import raster_spacing
from scorestab.problem.poses import in_random_pose
from tests import meshes

EQUATION = Unknown(channels=2, conserved=(0,))
CPU = torch.device("cpu")


def architecture(**settings):
    usual = {"kind": "local", "channels": [8], "kernel": 3, "previous": True}
    return Architecture(**usual | {"predicts": "increment"} | settings)


def states(mesh, seed=0):
    shape, generator = (3, 2, mesh.size), torch.Generator().manual_seed(seed)
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def stirred(mesh, **settings):
    torch.manual_seed(0)
    denoiser = build_denoiser(EQUATION, mesh, architecture(**settings)).requires_grad_(False)
    denoiser.calibrate([states(mesh)], None, grids=[mesh])
    for parameter in denoiser.parameters():
        parameter.add_(torch.randn_like(parameter), alpha=0.1)
    return denoiser


def increment(denoiser, mesh, u, previous):
    on_mesh = denoiser.on(Problem(equation=EQUATION, grid=mesh, dt=1), 1)
    return -0.1 * on_mesh.at(0.1)(u, previous)


@pytest.mark.parametrize("centring", ["node", "cell"])
@pytest.mark.parametrize("kind", meshes.KINDS)
def test_an_increment_keeps_the_total_and_the_range_whatever_the_numbering(kind, centring):
    mesh = meshes.box(kind, n=4, centring=centring)
    denoiser, u, previous = stirred(mesh, kind="front", patch=2), states(mesh), states(mesh, 1)
    change = increment(denoiser, mesh, u, previous)
    totals = (change @ torch.tensor(mesh.volumes)).abs() / mesh.volumes.sum()
    assert change[:, 0].abs().max() > 1e-3
    assert totals[:, 0].max() < 1e-15 < 1e-5 < totals[:, 1].max()
    assert (u + change >= denoiser.lowest - 1e-7).all()
    assert (u + change <= denoiser.highest + 1e-7).all()

    other, order = meshes.renumbered(mesh)
    again = increment(denoiser, other, u[..., order], previous[..., order])
    torch.testing.assert_close(again, change[..., order], atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["local", "front"])
def test_one_wild_value_spoils_no_distant_one(kind):
    mesh = meshes.box("interval", n=4000)
    denoiser, u, previous = stirred(mesh, kind=kind), states(mesh), states(mesh, 1)
    x, wild = mesh.coordinates()[0], previous.clone()
    wild[..., x.argmin()] = 1e4
    harm = increment(denoiser, mesh, u, wild) - increment(denoiser, mesh, u, previous)
    assert harm[..., x > x.median()].abs().max() < 0.05


def test_the_unit_and_the_origin_of_length_change_nothing():
    mesh = meshes.box(n=8)
    moved = Mesh(1e-3 * mesh.points + 7, mesh.cells)
    first, second = (increment(stirred(m), m, states(m), states(m, 1)) for m in (mesh, moved))
    torch.testing.assert_close(first, second, atol=1e-5, rtol=0)


def test_each_piece_keeps_its_own_total():
    piece = meshes.box(n=4)
    shift = [1.05 * piece.length[0], 0]
    points, cells = [piece.points, piece.points + shift], [piece.cells, piece.cells + piece.size]
    mesh = Mesh(np.concatenate(points), np.concatenate(cells))
    change = increment(stirred(mesh), mesh, states(mesh), states(mesh, 1))[:, 0]
    assert (change.unflatten(1, (2, -1)) @ torch.tensor(piece.volumes)).abs().max() < 1e-15


def test_nothing_changes_far_from_where_the_solver_moved():
    mesh = meshes.box("interval", n=64)
    x, previous = mesh.coordinates()[0] / mesh.length[0], states(mesh)
    u = torch.where(x < 0.2, states(mesh, 1), previous)
    change = increment(stirred(mesh, keeps_still=True), mesh, u, previous)
    assert change[..., x < 0.2].abs().max() > 1e-3
    assert not change[..., x > 0.4].any()


def test_the_raster_gives_back_a_linear_field_away_from_the_boundary():
    mesh = meshes.box(n=8, length=8)
    layout = layout_of(mesh, Raster(spacing=1.0, ghosts=2, patch=1), CPU)
    x, y = mesh.coordinates()
    field = (x - 2 * y).float()[None, :, None]
    back = layout.from_raster(as_list(trim(as_image(layout.to_raster(field), layout), 2)))
    inner = ((x - 4).abs() < 3) & ((y - 4).abs() < 3)
    torch.testing.assert_close(back[:, inner], field[:, inner], atol=1e-5, rtol=0)


def test_a_sparse_product_has_the_right_gradient():
    mesh = meshes.box(n=4)
    to_pieces = layout_of(mesh, Raster(mesh.spacing[0], 1, 1), CPU).to_pieces
    assert torch.autograd.gradcheck(to_pieces, states(mesh).mT.requires_grad_())


def test_the_raster_is_as_coarse_as_the_solutions_allow():
    mesh = meshes.box("interval", n=100, length=100, jitter=0)
    x = mesh.coordinates()[0][None, None]
    spacings = [raster_spacing([mesh], [slope * x]) for slope in (10, 0.2, 0)]
    assert spacings == pytest.approx([1, 2, 4], rel=0.01)


def test_unlike_meshes_and_slits_are_doubted():
    denoiser = stirred(meshes.box(n=8))
    assert denoiser.doubts_about(meshes.box(n=8, seed=5)) == []
    assert "far finer" in denoiser.doubts_about(meshes.box(n=16))[0]
    assert "far coarser" in denoiser.doubts_about(meshes.box(n=4))[0]
    assert "a slit" in denoiser.doubts_about(meshes.box(n=8, slit=True))[0]


def test_too_large_a_raster_is_refused_at_once():
    mesh = meshes.box(n=8)
    in_other_units = Problem(equation=EQUATION, grid=Mesh(1e3 * mesh.points, mesh.cells), dt=1)
    with pytest.raises(InputError, match="same unit of length"):
        stirred(mesh).on(in_other_units, 1)


def test_stored_and_pickled_weights_keep_their_raster():
    mesh, other = meshes.box(n=8), meshes.box(n=12)
    denoiser, inputs = stirred(mesh), (states(other), states(other, 1))
    restored = restore_denoiser(EQUATION, other, architecture(), {}, denoiser.state_dict())
    for copy in (restored, pickle.loads(pickle.dumps(denoiser))):
        assert torch.equal(increment(copy, other, *inputs), increment(denoiser, other, *inputs))


def test_a_network_that_cannot_take_a_mesh_is_refused():
    with pytest.raises(InputError, match="A mesh needs a local network"):
        build_denoiser(EQUATION, meshes.box(), Architecture())


def test_a_mesh_is_turned_over_only_by_the_equations_symmetries():
    mesh, rng = meshes.box(n=4), np.random.default_rng(0)

    def poses(*symmetries):
        problem = Problem(equation=Unknown(symmetries=symmetries), grid=mesh, dt=1)
        return {in_random_pose(problem, rng).grid for _ in range(60)}

    assert poses() == {mesh}
    assert poses("mirror_y") == {mesh, mesh.mirrored(1)}
    assert len(poses("mirror_x", "mirror_y", "swap_xy")) == 8
