import json
import os
import re
from pathlib import Path

import pytest
import torch
import yaml

import scorestab
from scorestab.cli.usage import about
from scorestab.fitting.config.overrides import parse_overrides
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.request import read_request

FOLDER = Path(__file__).parents[2] / "conf"
# Those in paper/base run as a part of the configs that extend them.
CONFIGS = sorted([*FOLDER.glob("*.yaml"), *FOLDER.glob("*/*.yaml")])
EXPERIMENTS = [
    pytest.param(path, marks=[] if path.parent.name == "conf" else pytest.mark.slow)
    for path in CONFIGS
    if path.stem not in ("smoke", "multi_gpu")
]
ONE_OF_EACH_PICTURE = ("oscillator", "burgers_sweep", "cahn_hilliard_obstacles", "euler_2d")
METHODS = "baseline tvd weno5 spectral_filter tuned_filter score score_finetuned classical_best"


def results(folder="run"):
    return json.loads(Path(folder, "results.json").read_text(), parse_constant=pytest.fail)


def test_the_main_job_through_the_real_command(shell, tmp_path_factory, monkeypatch):
    programs = tmp_path_factory.mktemp("bin")
    (programs / "srun").touch(0o755)  # as on a login node, where Lightning has advice to give
    monkeypatch.setenv("PATH", str(programs), prepend=os.pathsep)
    done = shell("lightning fit --config conf/nls.yaml --config conf/smoke.yaml")
    run = Path("runs/nls/0")
    assert {p.name for p in run.iterdir()} == {
        "config.yaml", "checkpoints", "corrector.safetensors", "results.json", "report.html", "logs"
    }  # fmt: skip
    assert {p.name for p in Path().iterdir()} == {"conf", "runs"}
    stored = results(run)
    assert list(stored["methods"]) == METHODS.split()
    assert stored["methods"]["weno5"]["status"] == "not_applicable"
    assert "WENO5 needs the form ConservationLaw" in done.stdout
    assert done.stdout.count("weno5") == (run / "report.html").read_text().count("weno5 ") == 1
    assert stored["verdict"] in done.stdout
    assert "run conf/score/nls.yaml" in (run / "report.html").read_text()
    assert stored["verdict"].startswith("Do not judge this corrector: the run was a trial")
    assert "\x1b" not in done.stdout + done.stderr
    assert "Warning" not in done.stderr
    assert not re.search(r"<script|https?://", (run / "report.html").read_text())
    for name in ("best", "last"):
        assert torch.load(run / f"checkpoints/{name}.ckpt", weights_only=True)["global_step"] > 0

    # The saved corrector gives the figures in results.json.
    corrector = scorestab.load(run / "corrector.safetensors")
    test = read_experiment(["--config", str(run / "config.yaml")]).splits().test
    bench = Bench(corrector.problem)
    errors = bench.errors(bench.run(corrector.scheme, test.u[:, 0], test.steps).u, test)
    reported = stored["methods"][stored["saved"]]["metrics"]["relative_l2"]["2"]
    assert errors[:, -1].mean().item() == pytest.approx(reported, rel=1e-4)


@pytest.mark.parametrize("config", EXPERIMENTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_config_runs(smoke, config, request):
    if config.stem in ONE_OF_EACH_PICTURE:
        request.getfixturevalue("pictures")
    small = "--model.dsm.steps 2 --model.finetune.steps 2 --data.max_frames 2"
    if config.stem in ("euler_2d", "shallow_water"):
        small += " --problem.grid.points [16,16] --problem.dt 0.1 --data.train_points [12,12]"
        small += ' --data.reference {"integrator":"FiniteVolume","points":[32,32]}'
        small += " --compare.methods {}"
    if config.stem.startswith("cahn_hilliard"):
        ndim = 3 if config.stem.endswith("3d") else 2
        points = str([6] * ndim).replace(" ", "")
        small += f" --problem.grid.points {points} --problem.grid.length 6 --problem.dt 0.5"
        small += f" --data.train_points {points} --model.network.channels [4]"
    smoke(config, small)
    saved = results()["methods"][results()["saved"]]
    assert saved["diverged"] == 0
    # The configs in subfolders fix a step of the score that suits a trained network only.
    most = 0.5 if config.parent.name == "conf" else 10
    errors = list(saved["metrics"]["relative_l2"].values())
    assert errors
    assert all(error is not None and 0 < error < most for error in errors)


@pytest.mark.slow
def test_the_oscillator_learns_to_stay_on_its_circle(cli):
    # Shorter than the defaults, and with no projection, which would hold the circle by itself.
    Path("quick.yaml").write_text(
        "data: {train: 64}\n"
        "model:\n"
        "  dsm: {steps: 400, batch: 64, lr: 1e-2}\n"
        "  finetune: {steps: 400, epochs: 2, batch: 32, interval: 1, after: [], unroll: [1, 3]}\n"
        "search: {interval: [1, 2], cutoff: [1], order: [2], trials: 15}\n"
        "compare: {refine: 1, long_run: 1}\n"
    )
    cli("fit --config conf/oscillator.yaml --config quick.yaml --run_dir run --wandb off")
    rows = results()["methods"]
    assert rows["baseline"]["metrics"]["drift_energy"]["20"] == pytest.approx(
        1.04**100 - 1, rel=1e-3
    )
    assert rows["score"]["metrics"]["drift_energy"]["20"] < 0.1
    assert rows["score_finetuned"]["metrics"]["relative_l2"]["20"] < 0.02


def test_a_second_run_never_overwrites_the_first(cli, smoke):
    for _ in range(2):
        cli("fit --config conf/oscillator.yaml --config conf/smoke.yaml --wandb off")
    first, second = (scorestab.load(f"runs/oscillator/{n}").score.denoiser for n in (0, 1))
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    before = Path("runs/oscillator/0/results.json").read_bytes()
    assert (
        "already holds a run"
        in smoke("conf/oscillator.yaml", folder="runs/oscillator/0", status=2).err
    )
    changed = smoke(
        "conf/oscillator.yaml",
        "--ckpt_path last --problem.dt 0.1",
        folder="runs/oscillator/0",
        status=2,
    )
    assert "problem.dt was 0.2" in changed.err
    assert Path("runs/oscillator/0/results.json").read_bytes() == before


def test_validate_and_test_take_a_checkpoint(cli, smoke, refusal):
    smoke("conf/paper/base/burgers.yaml")
    assert "val/error/tuned_filter" in cli("validate --run_dir run --ckpt_path best").out
    cli("test --ckpt_path run/checkpoints/last.ckpt")
    for name, row in results("run/test/0")["methods"].items():
        assert row["metrics"] == results()["methods"][name]["metrics"]
    assert "--ckpt_path" in refusal("test --config conf/burgers.yaml")
    assert "another network" in refusal(
        "test --config conf/nls.yaml --ckpt_path run/checkpoints/last.ckpt"
    )
    Path("cut.ckpt").write_bytes(Path("run/checkpoints/last.ckpt").read_bytes()[:5000])
    assert "damaged" in refusal("test --config conf/burgers.yaml --ckpt_path cut.ckpt")


def test_stopping_early_still_reports(smoke):
    smoke("conf/oscillator.yaml", "--trainer.max_steps 4")
    assert results()["saved"] == "score"
    assert results()["methods"]["score_finetuned"]["status"] == "not_applicable"


def test_mixed_precision_leaves_the_classical_rows_as_they_were(smoke):
    smoke("conf/paper/base/nls.yaml", "--trainer.precision bf16-mixed", folder="mixed")
    smoke("conf/paper/base/nls.yaml")
    mixed, full = results("mixed")["methods"], results()["methods"]
    for name in ("baseline", "tuned_filter", "classical_best"):
        assert mixed[name]["metrics"] == full[name]["metrics"]
    assert mixed["score_finetuned"]["mean_error"] < mixed["baseline"]["mean_error"]


def test_print_config_shows_overrides_and_reads_back(cli):
    printed = cli(
        "fit --config conf/burgers.yaml --problem.equation.viscosity 2e-2 --print_config"
    ).out
    assert yaml.safe_load(printed)["problem"]["equation"]["init_args"]["viscosity"] == 0.02
    Path("printed.yaml").write_text(printed)
    assert read_experiment(["--config", "printed.yaml"]).problem.equation.viscosity == 0.02


def test_a_command_leaves_nothing_behind_for_the_next(cli, refusal):
    options = ["--config", "conf/burgers.yaml"]
    printed = cli("fit", *options, "--print_config").out
    refusal("fit", *options, "--print_config --problem.dt fast")
    assert "must be positive" in refusal("fit", *options, "--problem.dt -1")
    for experiment in (
        read_experiment(options),
        read_request("fit", "run", parse_overrides(options), None, **about("fit")).experiment,
    ):
        experiment.search.repeats.append(7)
    assert read_experiment(options).search.repeats == [1]
    assert cli("fit", *options, "--print_config").out == printed


def test_names_stay_text_in_the_report(smoke, pictures):
    Path("<script>.yaml").write_text(
        "extends: conf/oscillator.yaml\ndata: {cases: {'<b>$x': Circle}}"
    )
    smoke("<script>.yaml", "--compare.methods", '{"<i>$_$":{"integrator":"Midpoint"}}')
    page = Path("run/report.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search("<script>|<b>|<i>", page)
