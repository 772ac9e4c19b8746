"""The docs' examples run, and their links lead somewhere."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import scorestab
from scorestab.equations import Burgers
from scorestab.integrators import ETDRK4

ROOT = Path(__file__).parents[1]
QUICKSTART = ROOT / "examples/quickstart.py"
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("plugins/*/README.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def run_python(page):
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        if block in QUICKSTART.read_text():  # which has a long test of its own
            continue
        exec(compile(block, str(page), "exec"), names)
    return names


@pytest.mark.parametrize("page", ["README.md", "docs/solver.md", "docs/boundaries.md"])
def test_the_python_examples_stay_finite(page):
    assert abs(run_python(ROOT / page)["u"]).max() < (3 if "boundaries" in page else 1)


@pytest.mark.slow
def test_the_readmes_first_example_cuts_the_true_error_tenfold():
    assert blocks(ROOT / "README.md", "python")[0] in QUICKSTART.read_text()
    names = runpy.run_path(str(QUICKSTART))
    step, run = names["step"], names["run"]
    assert str(run).startswith("Use this corrector")

    # The truth is a spectral solution, which owes nothing to the reference that `fit` made.
    grid, fine = scorestab.Grid(64), scorestab.Grid(1024)
    rngs = (np.random.default_rng(seed) for seed in range(8))
    u0 = np.stack([names["initial"](fine, rng) for rng in rngs])
    problem = scorestab.Problem(equation=Burgers(viscosity=0.005), grid=fine, dt=5e-4)
    true = scorestab.solve(problem, scorestab.Scheme(ETDRK4()), u0, [0.5]).u[:, 0, 0, ::16]
    corrector = scorestab.load("burgers.safetensors")
    assert corrector.problem.grid == grid
    errors = []
    for correct in (lambda u: u, corrector.start(u0[:, ::16], native=False)):
        u = u0[:, ::16]
        for _ in range(100):
            u = correct(np.stack([step(sample, 0.005, 1 / 64) for sample in u]))
        errors.append((np.linalg.norm(u - true, axis=1) / np.linalg.norm(true, axis=1)).mean())
    print("true errors, bare and corrected:", errors)
    assert errors[1] < errors[0] / 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_of_solve_and_of_a_trainer():
    names = run_python(ROOT / "docs/python.md")
    assert names["u"][0, -1, :, 0] == pytest.approx(
        np.cos(1) + np.array([1, -1]) * np.sin(1), abs=0.01
    )
    assert names["rollouts"].run.report.is_file()


def test_the_solver_and_export_pages_commands(cli):
    np.save("u0.npy", np.sin(np.arange(256) * np.pi / 128))
    pages = [ROOT / "docs/solver.md", ROOT / "docs/native.md"]
    for line in "".join(block for page in pages for block in blocks(page, "sh")).splitlines():
        cli(line.removeprefix("scorestab"))
    assert {"out.h5", "true.h5", "burgers.onnx", "burgers.c"} <= {
        path.name for path in Path().iterdir()
    }


@pytest.fixture
def guide(_in_an_empty_folder):
    page = ROOT / "docs/plugins.md"
    for block in blocks(page, "python") + blocks(page, "yaml"):
        if named := re.match(r"# (\S+)\n", block):
            Path(named[1]).write_text(block)
    return page


def test_the_guides_system_gets_walls_rivals_and_a_conservative_corrector(cli, guide):
    cli("fit --config acoustics.yaml --run_dir run --wandb off --search.trials 3")
    rows = json.loads(Path("run/results.json").read_text())["methods"]
    assert rows["tvd"]["status"] == rows["weno5"]["status"] == "ok"
    assert rows["score_finetuned"]["mean_error"] < 0.7 * rows["baseline"]["mean_error"]
    assert rows["score_finetuned"]["metrics"]["drift_pressure"]["0.5"] < 1e-6


@pytest.mark.slow
def test_the_guide_leads_from_nothing_to_a_report(cli, monkeypatch, guide):
    (command,) = blocks(guide, "sh")
    cli(command.removeprefix("lightning"), "--wandb off")
    rows = json.loads(Path("runs/fisher/0/results.json").read_text())["methods"]
    assert rows["score_finetuned"]["status"] == "ok"
    assert rows["score_finetuned"]["mean_error"] < rows["tuned_filter"]["mean_error"] / 5
    monkeypatch.syspath_prepend(".")
    run_python(guide)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
