"""A corrector on a mesh: its file, other meshes, a solver's loop, and the checks."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from safetensors import safe_open
from scipy.spatial import Delaunay

import scorestab
from scorestab import Corrector, Grid, InputError, Mesh, Problem, Scheme
from scorestab.correction import tiles
from scorestab.correction.audit import Auditor, Calibration
from scorestab.correction.corrector import guard_of, spec_of
from scorestab.correction.description import facts_of
from scorestab.correction.limits import Limits, limits_of
from scorestab.equations import Unknown
from scorestab.integrators import Function
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ScoreStep
from tests import meshes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def square(side, spacing=1.0, centring="node"):
    points = np.indices([side, side], dtype=float).reshape(2, -1).T
    cells = Delaunay(points).simplices
    points += np.random.default_rng(side).uniform(-0.15, 0.15, points.shape)
    return Mesh(spacing * points, cells, centring=centring)


def waves(mesh, phase=0.0):
    x, y = (axis.numpy() for axis in mesh.coordinates())
    return np.stack([np.sin(x / 2 + y / 3 + phase), np.cos(y / 2 + phase)])


def untrained(mesh):
    problem = Problem(equation=Unknown(channels=2, conserved=(0,)), grid=mesh, dt=0.5)
    network = Architecture(
        kind="local", predicts="increment", channels=[4], kernel=3, previous=True
    )
    torch.manual_seed(0)
    denoiser = build_denoiser(problem.equation, mesh, network).requires_grad_(False)
    for weight in denoiser.parameters():
        weight.normal_(0, 0.1)
    u = torch.tensor(np.stack([waves(mesh, phase) for phase in range(6)]), dtype=torch.float32)
    denoiser.calibrate([u], None)
    roughest = {name: (2 * x.amax(0)).tolist() for name, x in denoiser.roughness(u).items()}
    return Corrector(
        problem=problem,
        integrator=None,
        before=[],
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01, every=2),
        after=[],
        limits=limits_of(denoiser.guarded(u), mesh),
        fallback=None,
        method="score",
        calibration=Calibration(roughest, []),
    )


def run(correct, mesh, steps):
    """The last of the corrected states, where a step moves the waves along."""
    return [correct(waves(mesh, 0.1 * step)) for step in steps][-1]


def four_steps(corrector):
    mesh = corrector.problem.grid
    return run(corrector.start(waves(mesh), native=False), mesh, range(1, 5))


@pytest.fixture(scope="module")
def corrector():
    return untrained(square(9))


@pytest.mark.parametrize("centring", ["node", "cell"])
def test_it_comes_back_whole_from_its_file(centring, tmp_path):
    mesh, path = square(9, centring=centring), tmp_path / "corrector.safetensors"
    saved = untrained(square(8, centring=centring)).on(mesh)
    saved.save(path)
    loaded = scorestab.load(path)
    assert loaded.problem == saved.problem
    assert spec_of(loaded).stamp == spec_of(saved).stamp
    assert np.array_equal(four_steps(loaded), four_steps(saved))
    assert not np.allclose(four_steps(loaded), waves(mesh, 0.4), atol=1e-5)
    facts = json.loads(json.dumps(facts_of(loaded)))
    assert (facts["nodes"], facts["cells"], facts["centring"]) == (81, 128, centring)


DAMAGE = {
    "no cells": lambda tensors, _: tensors.pop("mesh.cells"),
    "a missing node": lambda tensors, _: tensors["mesh.cells"][3].fill_(10**6),
    "NaN": lambda tensors, _: tensors["mesh.points"][5].fill_(torch.nan),
    "flat points": lambda tensors, _: tensors.update({"mesh.points": torch.zeros(7)}),
    "no centring": lambda _, metadata: metadata.update(mesh="{}"),
    "no mesh": lambda _, metadata: metadata.pop("mesh"),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_mesh_gets_one_message(corrector, damage, tmp_path):
    path = tmp_path / "corrector.safetensors"
    corrector.save(path)
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load(path.read_bytes())
    damage(tensors, metadata)
    safetensors.torch.save_file(tensors, path, metadata)
    with pytest.raises(InputError, match=r"corrector.safetensors is damaged \(.*\)\.$"):
        scorestab.load(path)


def test_a_run_goes_on_from_a_pickle_or_its_arrays_but_not_on_another_mesh(corrector):
    mesh = square(11)
    moved = corrector.on(mesh)
    correct = moved.start(waves(mesh), native=False)
    run(correct, mesh, [1, 2, 3])
    saved = correct.state_dict()
    for later in (pickle.loads(pickle.dumps(correct)), moved.resume(saved, native=False)):
        assert np.array_equal(run(later, mesh, [4]), four_steps(moved))
    with pytest.raises(InputError, match="saved by another corrector"):
        corrector.on(square(11, spacing=1.01)).resume(saved, native=False)


def test_a_batch_is_corrected_as_its_samples_are_and_keeps_its_totals(corrector):
    mesh = square(11)
    moved = corrector.on(mesh)
    correct = moved.start(np.stack([waves(mesh), waves(mesh, 2)]), native=False)
    for step in range(1, 5):
        given = np.stack([waves(mesh, 0.1 * step), waves(mesh, 2 + 0.2 * step)])
        corrected = correct(given)
    assert corrected.dtype == given.dtype
    assert np.allclose(corrected[0], four_steps(moved), atol=1e-6)
    assert np.allclose(corrected[:, 0] @ mesh.volumes, given[:, 0] @ mesh.volumes, atol=1e-11)


@pytest.mark.parametrize("centring", ["node", "cell"])
def test_numbering_a_mesh_anew_changes_nothing(centring):
    mesh = square(9, centring=centring)
    corrector, (renumbered, order) = untrained(mesh), meshes.renumbered(mesh)
    expected = four_steps(corrector)[:, order]
    assert np.allclose(four_steps(corrector.on(renumbered)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ([2, 80], r"81 nodes.*corrector\.on\(mesh\)"),
        ([81, 2], "come last"),
        ([2, 128], "centring"),
        ([81], "2 channel"),
    ],
)
def test_a_state_of_another_shape_is_refused(corrector, shape, message):
    correct = corrector.start(waves(corrector.problem.grid), native=False)
    for call in (corrector.start, correct):
        with pytest.raises(InputError, match=message):
            call(np.zeros(shape))


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (lambda: Grid([9, 9], 9), "trained on a mesh, so it does not hold on a grid"),
        (lambda: square(9, centring="cell"), "at the nodes, and this mesh has them in the cells"),
        (lambda: Mesh([[0.0], [1.0]], [[0, 1]]), "2D meshes, not 1D"),
        (lambda: "plate.msh", r"takes a scorestab\.Mesh, not a str"),
    ],
)
def test_a_domain_of_another_kind_is_refused(corrector, domain, message):
    with pytest.raises(InputError, match=message):
        corrector.on(domain())


def test_a_grids_corrector_refuses_a_mesh():
    with pytest.raises(InputError, match="trained on a grid, so it does not hold on a mesh"):
        scorestab.load("euler").on(Mesh([[0.0], [1.0]], [[0, 1]]))


@pytest.mark.parametrize(("spacing", "word"), [(0.2, "finer"), (5, "coarser")])
def test_a_mesh_of_another_spacing_gets_one_warning_at_the_users_line(corrector, spacing, word):
    mesh = square(9, spacing)
    with warnings.catch_warnings(record=True, action="always") as caught:
        corrector.on(mesh).on(dt=0.5).start(np.zeros([2, 81]), native=False)
    (warning,) = caught
    assert word in str(warning.message)
    assert warning.filename == __file__


def test_the_guard_notices_a_large_a_rough_and_a_lost_state(corrector):
    u = waves(corrector.problem.grid)
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, u.shape)
    for state, cause in ((3 * u, "training range"), (noise, "shape"), (np.nan * u, "finite")):
        correct = corrector.start(u, native=False)
        with pytest.warns(RuntimeWarning, match=cause):
            correct(correct(state))


def test_the_checks_count_by_volume(corrector):
    x = np.append(np.linspace(0, 1, 10), 100)  # one cell has 99% of the volume
    mesh = Mesh(x[:, None], [[n, n + 1] for n in range(10)], centring="cell")
    in_large_cell = torch.eye(10, dtype=torch.float64)[None, -1:]
    in_small_cells = 1 - in_large_cell
    assert Limits.of(in_small_cells, mesh) == pytest.approx((1, 0.1))

    guard = guard_of(corrector).without_shape()._replace(limits=Limits(1, 0.5), grid=mesh)
    assert list(guard.causes(torch.cat([in_small_cells, in_large_cell]))) == [1]

    problem, ones = Problem(grid=mesh, dt=1), in_large_cell + in_small_cells
    auditor = Auditor(problem, Scheme(Function(step=lambda u: u)), 1, [])
    assert auditor.errors(ones, in_large_cell, 1).item() == pytest.approx(0.1)


def test_the_audit_runs_on_another_mesh_refined(corrector):
    sizes = set()

    def decay(u, dt, mesh):
        sizes.add(len(mesh.points))
        return u * np.exp(-0.1 * dt)

    solver, mesh = Function(step=decay), square(11)
    calibration = Calibration({}, [0.25])
    audited = replace(corrector, fallback=Scheme(solver, refine=2), calibration=calibration)
    u = waves(mesh)
    correct = audited.on(mesh).start(u, native=False, audit=True)
    correct(decay(correct(decay(u, 0.5, mesh)), 0.5, mesh))
    assert sizes == {11**2, 21**2}
    correct = audited.on(mesh).start(u, native=False, audit=True)
    with pytest.warns(RuntimeWarning, match="the audit finds"):
        correct(decay(correct(decay(u, 5, mesh)), 5, mesh))


def test_a_mesh_is_never_cut_into_tiles(corrector, monkeypatch):
    monkeypatch.setattr(tiles, "LEAST_POINTS", 1)
    assert not tiles.is_tiled(spec_of(corrector))
