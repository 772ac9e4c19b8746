"""The examples on meshes, and their guide. FEniCSx is not installed, so its solver is not run."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from scorestab import Mesh

EXAMPLES = Path(__file__).parents[1] / "examples"
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(EXAMPLES / "skfem")
    patch.syspath_prepend(EXAMPLES / "fenicsx")
    import patches
    import phase_field
    import porous

    # By path, since the heart example has modules of these names too.
    waves = runpy.run_path(str(EXAMPLES / "fenicsx/waves.py"))
    settings = runpy.run_path(str(EXAMPLES / "skfem/train.py"))["settings"]


def error(c, true, mesh):
    return np.sqrt(mesh.volumes @ (c - true) ** 2 / (mesh.volumes @ true**2))


@pytest.mark.parametrize(
    ("make_mesh", "width", "holes"), [(porous.plate, 32, 2), (patches.patch, 22, 1)]
)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_random_mesh_is_one_piece_with_its_holes(make_mesh, width, holes, seed):
    mesh = Mesh(*make_mesh(width, seed))
    assert not mesh.pieces.any()
    assert len(mesh.points) - len(mesh.edges) + len(mesh.cells) == 1 - holes  # Euler's formula


@pytest.mark.parametrize(("make_mesh", "side"), [(porous.plate, 12), (porous.block, 5)])
def test_both_solvers_follow_the_equation_and_keep_the_total(make_mesh, side):
    mesh = Mesh(*make_mesh(side, seed=0))
    laplacian, step = phase_field.assemble_laplacian(mesh), phase_field.make_step(mesh)
    c0 = phase_field.make_accurate_step(mesh, 0.5)(np.cos(mesh.points[:, 0] / 2))

    def tendency(_, c):
        return laplacian @ (c**3 - c - laplacian @ c)

    exact = solve_ivp(tendency, (0, 0.5), c0, rtol=1e-5).y[:, -1]
    accurate, stepped = phase_field.make_accurate_step(mesh, 0.5)(c0), c0
    for _ in range(10):
        stepped = step(stepped, 0.05)
    change = error(c0, exact, mesh)
    assert error(accurate, exact, mesh) < change / 200
    assert error(stepped, exact, mesh) < change / 10
    assert np.array([accurate, stepped]) @ mesh.volumes == pytest.approx(c0 @ mesh.volumes)


def test_the_hearts_initial_condition_has_a_front_and_resting_tissue():
    mesh = Mesh(*patches.patch(22, seed=1)).refined(2)
    v, h = state = waves["initial"](mesh, np.random.default_rng(3))
    assert state.shape == (2, mesh.size)
    assert 0 <= state.min() <= state.max() <= 1
    assert v[h.argmax()] < 0.01 < 0.8 < v.max()
