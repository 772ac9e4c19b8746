"""Moving states from one mesh to another."""

import numpy as np
import pytest
import torch

from scorestab import Problem, Scheme, solve
from scorestab.errors import InputError
from scorestab.grid import Grid, Mesh
from scorestab.integrators import Function
from tests import meshes

each_kind = pytest.mark.parametrize("kind", meshes.KINDS)
each_centring = pytest.mark.parametrize("centring", ["node", "cell"])
close = np.testing.assert_allclose


def noise(mesh):
    return torch.from_numpy(np.random.default_rng(0).normal(size=(2, 1, mesh.size)))


def wave(mesh):
    return torch.sin(2 * sum(mesh.coordinates()))[None, None]


def assert_keeps_means_and_constants(fine, coarse):
    u = noise(fine)
    close(coarse.weighted(fine.resample(u, coarse)).mean(2), fine.weighted(u).mean(2), atol=1e-14)
    for source, target in ((fine, coarse), (coarse, fine)):
        close(source.resample(torch.full(source.shape, 3.0).double(), target), 3, rtol=1e-14)


def test_hat_functions_are_the_weights():
    coarse = Mesh([0, 2, 4], [[0, 1], [1, 2]])
    fine = coarse.refined()
    spike = (fine.coordinates()[0] == 2).double()
    close(fine.resample(spike, coarse), [1 / 12, 5 / 12, 1 / 12])


@each_kind
@each_centring
def test_nested_meshes(kind, centring):
    coarse = meshes.box(kind, 2, centring=centring, grading=2)
    fine = coarse.refined(3)
    assert_keeps_means_and_constants(fine, coarse)
    u = noise(coarse)
    close(fine.integrate(coarse.resample(u, fine)), coarse.integrate(u), atol=1e-14)
    if centring == "node":
        close(coarse.resample(coarse.coordinates()[0], fine), fine.coordinates()[0], atol=1e-14)
        close(coarse.resample(u, fine)[..., : coarse.size], u, rtol=1e-14)
    else:
        close(fine.resample(fine.coordinates()[0], coarse), coarse.coordinates()[0])


@pytest.mark.parametrize("source", ["node", "cell"])
@pytest.mark.parametrize("target", ["node", "cell"])
@pytest.mark.parametrize("kind", ["interval", "quadrilateral"])
def test_meshes_that_are_not_nested(kind, source, target):
    fine = meshes.box("triangle" if kind != "interval" else kind, 28, centring=source, hole=True)
    coarse = meshes.box(kind, 12, centring=target, hole=True, seed=1)
    assert_keeps_means_and_constants(fine, coarse)
    assert coarse.weighted(fine.resample(wave(fine), coarse) - wave(coarse)).abs().mean() < 0.025


@each_centring
def test_a_target_that_is_finer_in_places(centring):
    fine = meshes.box("triangle", 16, centring=centring)
    graded = meshes.box("triangle", 12, centring=centring, grading=100)
    assert_keeps_means_and_constants(fine, graded)
    step = (fine.coordinates()[0] > 0.1).double()
    moved = fine.resample(step, graded)
    assert -1e-12 < moved.min() < moved.max() < 1 + 1e-12


@each_centring
def test_curved_boundaries_may_differ_slightly(centring):
    fine, coarse = meshes.disc(18, centring=centring), meshes.disc(4, centring=centring, seed=1)
    assert_keeps_means_and_constants(fine, coarse)
    x = fine.coordinates()[0]
    assert (fine.resample(x, coarse) - coarse.coordinates()[0]).abs().max() < 0.25
    bump = (x > 0.8).double()
    assert not fine.resample(bump, coarse)[coarse.coordinates()[0] < -0.6].any()


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] * (n == 3)) for kind, n in meshes.KINDS.items()],
)
@each_centring
def test_nothing_crosses_a_slit(kind, centring):
    coarse = meshes.box(kind, 4, centring=centring, slit=True)
    fine = coarse.refined()

    def sides(mesh):
        """Which values lie left and right of the slit, far from its tip."""
        x, *others = mesh.geometry.centres.T
        top = others[0] > 0.85 if others else True
        left, right = (x < 0.75) & top, (x > 0.75) & top
        return [mesh.cells[side].ravel() if centring == "node" else side for side in (left, right)]

    for source, target in ((coarse, fine), (fine, coarse)):
        u = torch.zeros(source.size, dtype=torch.float64)
        u[sides(source)[0]] = 1
        left, right = (source.resample(u, target)[side] for side in sides(target))
        assert left.max() > 0.5
        assert right.abs().max() < 1e-12


@each_centring
def test_the_same_mesh_in_another_order_and_precision_is_not_smoothed(centring):
    mesh = meshes.box(centring=centring, slit=True)
    other, order = meshes.renumbered(mesh, seed=3)
    other = Mesh(other.points.astype(np.float32), other.cells, centring)
    assert torch.equal(mesh.resample(noise(mesh), other), noise(mesh)[..., order])


def test_different_regions_are_refused_both_ways():
    whole, finer = meshes.box(n=8), meshes.box(n=16)
    for other in (
        meshes.box(n=16, hole=True),
        meshes.box(n=16, length=2.0),
        meshes.box(n=16, length=1.04),
        meshes.box(n=16, length=0.96),
        Mesh(np.add(finer.points, [0.1, 0]), finer.cells),
        meshes.box("interval"),
    ):
        for source, target in ((whole, other), (other, whole)):
            with pytest.raises(InputError, match="do not cover the same region"):
                source.resample(noise(source), target)
    with pytest.raises(InputError, match="only to a mesh"):
        whole.resample(noise(whole), Grid([8, 8]))
    with pytest.raises(InputError, match=r"\(2, 1, 289\) does not fit a mesh of 81 nodes"):
        whole.resample(noise(finer), finer)


@each_centring
def test_a_reconstructed_state_comes_back_as_it_was(centring):
    coarse = meshes.box(n=11, centring=centring)
    fine = coarse.refined()
    front = torch.tanh(22 * (fine.coordinates()[0] - 0.5))
    u = fine.resample(torch.stack([front, 0 * front + 2])[None], coarse)
    rebuilt = coarse.reconstruct(u, fine)
    assert (fine.resample(rebuilt, coarse) - u).abs().max() < 0.03  # interpolation leaves 0.2
    assert rebuilt[0, 0].abs().max() < 1 + 1e-12
    close(rebuilt[0, 1], 2)
    close(fine.integrate(rebuilt), coarse.integrate(u), atol=1e-14)
    assert torch.equal(fine.reconstruct(rebuilt, coarse), fine.resample(rebuilt, coarse))


def test_fewer_values_keep_the_total_even_in_more_cells():
    assert_keeps_means_and_constants(meshes.box("quadrilateral", 6), meshes.box("triangle", 5))


@pytest.mark.slow
def test_tensors_stay_on_their_device():
    mesh = meshes.box(n=2)
    u = noise(mesh).to("meta")
    results = mesh.resample(u, mesh.refined()), mesh.weighted(u), *mesh.differences(u, 3)
    assert all(x.is_meta for x in (*results, *mesh.coordinates(u)))


def test_any_tensor_moves():
    coarse = meshes.box(n=2)
    fine = coarse.refined()
    with torch.inference_mode():
        u = noise(fine)
        expected = fine.resample(u, coarse)
    assert torch.autograd.gradcheck(fine.resample, (noise(fine).requires_grad_(), coarse))
    for dtype in (torch.float16, torch.float32):
        assert fine.resample(u.to(dtype), coarse).dtype == dtype
    close(fine.resample(u * (1 + 2j), coarse), expected * (1 + 2j))
    close(fine.resample(u > -99, coarse), 1)
    assert fine.resample(u[:0], coarse).shape == (0, 1, 9)
    spoilt = u.clone()
    spoilt[0, 0, 0] = torch.nan
    assert torch.equal(fine.resample(spoilt, coarse)[1], expected[1])


def test_a_refined_scheme_starts_from_the_state_without_blurring_it():
    mesh = meshes.box(n=11)
    front = torch.tanh(22 * (mesh.refined().coordinates()[0] - 0.5))
    u0 = mesh.refined().resample(front[None, None], mesh)
    scheme = Scheme(Function(step=lambda u, dt, mesh: u), refine=2)
    solution = solve(Problem(grid=mesh, dt=1.0), scheme, u0, [1.0])
    assert (solution.u[:, -1] - u0).abs().max() < 0.03
