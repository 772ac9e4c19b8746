"""The examples on meshes, and their guide. FEniCSx is not installed, so its solver is not run."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import scorestab
from scorestab import Mesh
from tests.test_docs import GUIDES, run_python

EXAMPLES = Path(__file__).parents[1] / "examples"
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(EXAMPLES / "skfem")
    patch.syspath_prepend(EXAMPLES / "fenicsx")
    import patches
    import phase_field
    import porous

    # By path, since the heart example has modules of these names too.
    waves = runpy.run_path(str(EXAMPLES / "fenicsx/waves.py"))
    train = runpy.run_path(str(EXAMPLES / "skfem/train.py"))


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


def trial(steps, **data):
    """A config that cuts a fit down to that many steps of training, and little else."""
    return {
        "data": {"validation": 1, "test": 2, "reference_error": 1e-4} | data,
        "model": {
            "dsm": {"steps": 0},
            "finetune": {"steps": steps, "epochs": 1, "batch": 1, "unroll": [1, 1]},
        },
        "search": {"trials": 1, "samples": 1, "cutoff": [1.0], "order": [4], "interval": [1]},
        "compare": {"long_run": 1, "refine": 1, "native": False},
    }


def test_the_small_scikit_fem_example_improves_a_run_on_a_new_mesh(monkeypatch):
    monkeypatch.setitem(train["CASES"], "small", (porous.plate, 16, 16, 4, 2))
    brief = trial(250, train=8) | {"calls": 200}
    arguments = train["settings"]("small") | {"until": 32, "config": brief}
    arguments["step"].processes = arguments["reference"]["step"].processes = 0
    corrector = scorestab.fit(**arguments).corrector

    mesh = Mesh(*porous.plate(28, seed=100))
    c0 = bare = corrected = phase_field.initial(mesh, np.random.default_rng(100))
    step, correct = phase_field.make_step(mesh), corrector.on(mesh).start(c0)
    for _ in range(4):
        bare, corrected = step(bare, 8), correct(step(corrected, 8))
    true = phase_field.make_accurate_step(mesh, 32)(c0)
    assert error(corrected, true, mesh) < error(bare, true, mesh) / 2
    assert mesh.volumes @ (corrected - c0) == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_the_guide_leads_to_a_corrected_run_on_another_mesh(monkeypatch):
    brief = trial(5, train=3, max_frames=2)
    monkeypatch.setattr(scorestab, "fit", partial(scorestab.fit, config=brief))
    names = run_python(GUIDES / "meshes.md")
    assert names["run"].report.is_file()
    assert 0.9 < abs(names["c"]).max() < 1.2
