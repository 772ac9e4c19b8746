"""The docs' examples run. `make docs` checks their links.

A block that is marked `python` is run. One that is marked `py` is a fragment, and is not.
"""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
GUIDES = ROOT / "docs/guides"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def run_python(page):
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    return names


def test_the_readmes_example_is_the_quickstart_and_part_of_the_tutorial():
    """The README shows the tutorial's output as its own, and the tutorial's test covers both."""
    (example,) = blocks(ROOT / "README.md", "python")
    assert (ROOT / "examples/quickstart.py").read_text().endswith(example)
    tutorial = "".join(blocks(ROOT / "docs/tutorial.md", "python"))
    assert set(example.splitlines()) <= set(tutorial.splitlines())


@pytest.mark.slow
@pytest.mark.longest
def test_the_tutorial_cuts_the_true_error_tenfold(tmp_path):
    outputs = runpy.run_path(str(ROOT / "docs/tools/tutorial.py"))["run_tutorial"](tmp_path)
    assert outputs["verdict"].startswith("Use this corrector")
    # These are errors against a spectral solution, which owes nothing to `fit`'s reference.
    uncorrected, corrected = map(float, re.findall(r"([\d.]+)%", outputs["errors"]))
    assert corrected < uncorrected / 10
    assert "training range" in outputs["warning"]
    assert (tmp_path / "runs/fit/0/report.html").is_file()


@pytest.mark.parametrize(("page", "bound"), [("own-loop.md", 1), ("shocks.md", 3)])
def test_the_corrected_runs_stay_bounded(page, bound):
    assert abs(run_python(GUIDES / page)["u"]).max() < bound


def test_the_example_of_solve_gives_a_rotation():
    u = run_python(GUIDES / "simulate.md")["u"]
    assert u[0, -1, :, 0] == pytest.approx(np.cos(1) + np.array([1, -1]) * np.sin(1), abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_example_of_a_trainer_writes_a_report():
    assert run_python(GUIDES / "trainer.md")["rollouts"].run.report.is_file()


def test_the_commands_that_simulate_and_export(cli):
    np.save("u0.npy", np.sin(np.arange(256) * np.pi / 128))
    for page in ("simulate.md", "export.md"):
        for line in "".join(blocks(GUIDES / page, "sh")).splitlines():
            cli(line.removeprefix("scorestab"))
    written = {path.name for path in Path().iterdir()}
    assert {"out.h5", "later.h5", "true.h5", "burgers.onnx", "burgers.c"} <= written


@pytest.fixture
def guide(_in_an_empty_folder):
    page = ROOT / "docs/plugins.md"
    for block in blocks(page, "python") + blocks(page, "yaml"):
        if named := re.match(r"# (\S+)\n", block):
            Path(named[1]).write_text(block)
    return page


@pytest.mark.slow
def test_the_guides_system_gets_walls_rivals_and_a_conservative_corrector(cli, guide):
    cli("fit --config acoustics.yaml --run_dir run --wandb off --search.trials 3")
    rows = json.loads(Path("run/results.json").read_text())["methods"]
    assert rows["tvd"]["status"] == rows["weno5"]["status"] == "ok"
    assert rows["score_finetuned"]["mean_error"] < 0.7 * rows["baseline"]["mean_error"]
    assert rows["score_finetuned"]["metrics"]["drift_pressure"]["0.5"] < 1e-6


@pytest.mark.slow
def test_the_guide_leads_from_nothing_to_a_report(cli, monkeypatch, guide):
    (command,) = blocks(guide, "sh")
    cli(command.split(maxsplit=1)[1], "--wandb off")
    rows = json.loads(Path("runs/fisher/0/results.json").read_text())["methods"]
    assert rows["score_finetuned"]["status"] == "ok"
    assert rows["score_finetuned"]["mean_error"] < rows["tuned_filter"]["mean_error"] / 5
    monkeypatch.syspath_prepend(".")
    run_python(guide)
