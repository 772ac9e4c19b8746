"""A run that is interrupted goes on, and ends as an unbroken one does."""

import json
import resource
import signal
import subprocess
from pathlib import Path

import pytest
import torch

import scorestab
from scorestab.fitting.experiment import FineTuning, Model, ScoreMatching
from scorestab.fitting.training.plan import Plan

FIT = (
    "fit --config conf/burgers.yaml --config conf/smoke.yaml --wandb off --ckpt_path last "
    "--model.dsm.steps 40 --model.dsm.epochs 2 --model.finetune.steps 45 --model.finetune.epochs 3 "
    "--search.trials 12 --data.train 40"
)
WITH_EVERY_LINE = (
    "from scorestab import cli; from scorestab._util import progress; "
    "progress._SECONDS_WORTH_A_LINE = 0; exit(cli.main())"
)


def outcome(folder):
    rows = json.loads(Path(folder, "results.json").read_text())["methods"]
    weights = scorestab.load(folder).score.denoiser.state_dict()
    return {name: row["metrics"] for name, row in rows.items()}, {
        k: w.tolist() for k, w in weights.items()
    }


def interrupt(number, cue):
    command = ["python", "-c", WITH_EVERY_LINE, *FIT.split(), "--run_dir", "run"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        assert any(line.startswith(cue) for line in job.stderr)
        job.send_signal(number)
        assert "Traceback" not in job.stderr.read()
        assert job.wait(30) != 0
    assert not Path("run/results.json").exists()


@pytest.mark.slow
@pytest.mark.longest
def test_a_run_killed_in_every_stage_ends_like_one_that_never_stopped(cli, monkeypatch, tmp_path):
    cli(FIT, "--run_dir whole")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cold"))
    interrupt(signal.SIGKILL, "Training data: started")
    interrupt(signal.SIGINT, "Step 40")
    interrupt(signal.SIGTERM, "Tuning σ, η and K: started")
    interrupt(signal.SIGKILL, "Step 70")
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] >= 55
    interrupt(signal.SIGTERM, "Long run: done")
    said = cli(FIT, "--run_dir run").err
    assert "Fine-tuning" not in said
    assert "Testing" not in said
    assert outcome("run") == outcome("whole")


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, shell):
    cli(FIT, "--run_dir run --trainer.max_epochs 1")
    last = Path("run/checkpoints/last.ckpt")
    before = last.read_bytes()

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)

    done = shell("scorestab", FIT, "--run_dir run", status=1, preexec_fn=small_disk)
    assert "no space left to write" in done.stderr
    assert "Traceback" not in done.stderr
    assert last.read_bytes() == before
    assert not list(last.parent.glob(".*"))


@pytest.mark.parametrize("steps", [(7, 3, 5, 9), (0, 1, 4, 2), (4, 2, 0, 1)])
def test_epochs_cover_every_step_once(steps):
    a, b, c, d = steps
    plan = Plan(Model(dsm=ScoreMatching(steps=a, epochs=b), finetune=FineTuning(steps=c, epochs=d)))
    epochs = [plan.rest_of_epoch(start) for start in [0, *plan.epoch_ends[:-1]]]
    assert [step for epoch in epochs for step in epoch] == list(range(a + c))
    assert all(plan.finetuning(epoch[0]) == plan.finetuning(epoch[-1]) for epoch in epochs)
