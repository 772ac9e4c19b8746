"""Every argument of Trainer, and every stock callback, works or is refused before any work."""

import csv
import inspect
import json
import os
import sys
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from lightning.pytorch import callbacks

import scorestab

CONFIG = "conf/oscillator.yaml"  # at smoke size: 10 steps, and then two epochs of 5

# Each of these runs to the end of the plan. Those in one group run together.
WORKING = [
    {
        "accelerator": "cpu",
        "strategy": "auto",
        "devices": 1,
        "num_nodes": 1,
        "precision": "bf16-mixed",
        "min_epochs": 3,
        "min_steps": 20,
        "max_time": "00:01:00:00",
        "limit_predict_batches": 1,
        "val_check_interval": 0.5,
        "num_sanity_val_steps": 1,
        "log_every_n_steps": 1,
        "enable_progress_bar": True,
        "enable_model_summary": True,
        "gradient_clip_val": 0.1,
        "gradient_clip_algorithm": "value",
        "sync_batchnorm": True,
        "enable_autolog_hparams": False,
        "max_epochs": 10,
    },
    {
        "logger": False,
        "enable_checkpointing": False,
        "deterministic": False,
        "benchmark": False,
        "detect_anomaly": True,
        "plugins": [{"class_path": "lightning.pytorch.plugins.TorchCheckpointIO"}],
    },
]
REFUSED = {
    "accumulate_grad_batches": (2, "model.finetune.batch"),
    "barebones": (True, "trainer.logger"),
    "check_val_every_n_epoch": (2, "model.finetune.epochs"),
    "inference_mode": (True, "Leave the key out"),
    "model_registry": ("somewhere", "corrector.safetensors"),
    "overfit_batches": (1, "data.train"),
    "reload_dataloaders_every_n_epochs": (0, "model.finetune.epochs"),
    "use_distributed_sampler": (True, "model.finetune.batch"),
    "min_steps": (21, "model.finetune.steps"),
    "min_epochs": (4, "model.finetune.epochs"),
    "val_check_interval": (6, "model.finetune.epochs"),
    "limit_train_batches": (0, "model.dsm.steps"),
    "strategy": ("fsdp", "Use ddp"),
    "accelerator": ("mps", "trainer.accelerator to cpu"),
}
# The setting, the steps that are then trained, and the steps after which validation runs.
SHORTENING = [
    ("max_steps", 13, 13, [10, 13]),
    ("max_epochs", 2, 15, [10, 15]),
    ("limit_train_batches", 0.5, 10, [5, 7, 10]),
    ("limit_train_batches", 2, 6, [2, 4, 6]),
    ("limit_val_batches", 0, 20, []),
    ("limit_val_batches", 0.5, 20, [10, 15, 20]),
    ("fast_dev_run", True, 2, [1, 2]),
]
TESTED_ALONE = {"callbacks", "default_root_dir", "profiler", "limit_test_batches"}

WORKING_CALLBACKS = {
    "Callback": {},
    "Checkpoint": {},
    "DeviceStatsMonitor": {"cpu_stats": False},
    "EarlyStopping": {"monitor": "val/cost"},
    "LambdaCallback": {},
    "LearningRateMonitor": {},
    "ModelCheckpoint": {"monitor": "val/cost", "save_top_k": 3},
    "ModelSummary": {},
    "OnExceptionCheckpoint": {"dirpath": "crashes"},
    "RichModelSummary": {},
    "Timer": {"duration": "00:01:00:00"},
}
BARS = ["ProgressBar", "RichProgressBar", "TQDMProgressBar"]
REFUSED_CALLBACKS = {
    "BackboneFinetuning": {},
    "BaseFinetuning": {},
    "BasePredictionWriter": {},
    "BatchSizeFinder": {},
    "EMAWeightAveraging": {},
    "GradientAccumulationScheduler": {"scheduling": {0: 2}},
    "LearningRateFinder": {},
    "ModelPruning": {"pruning_fn": "l1_unstructured"},
    "SpikeDetection": {},
    "StochasticWeightAveraging": {"swa_lrs": 0.1},
    "ThroughputMonitor": {"batch_size_fn": "builtins.len"},
    "WeightAveraging": {},
}


def trainer(**settings):
    Path("trainer.yaml").write_text(json.dumps({"trainer": settings}))
    return "--config trainer.yaml"


def specs(**arguments):
    return [
        {"class_path": f"lightning.pytorch.callbacks.{name}", "init_args": values}
        for name, values in arguments.items()
    ]


def results(folder="run"):
    return json.loads(Path(folder, "results.json").read_text())


def validated(said):
    return [int(line.split()[1][:-1]) for line in said.err.splitlines() if line.startswith("Step ")]


def weights(folder):
    return torch.load(f"{folder}/checkpoints/last.ckpt")["state_dict"]["denoiser.unet.head.weight"]


def test_the_tables_cover_lightning():
    covered = {*WORKING[0], *WORKING[1], *REFUSED, *(row[0] for row in SHORTENING), *TESTED_ALONE}
    assert covered == set(inspect.signature(Trainer).parameters)
    assert {*WORKING_CALLBACKS, *BARS, *REFUSED_CALLBACKS} == set(callbacks.__all__)


@pytest.mark.parametrize("settings", WORKING)
def test_settings_that_work(smoke, settings):
    assert "Fine-tuning: done" in smoke(CONFIG, trainer(**settings)).err
    assert results()["methods"]["score_finetuned"]["status"] == "ok"
    assert results()["stopped"] is None


@pytest.mark.parametrize("key", REFUSED)
def test_settings_that_are_refused(smoke, key):
    value, advice = REFUSED[key]
    assert advice in smoke(CONFIG, trainer(**{key: value}), status=2).err
    assert not Path("run").exists()


@pytest.mark.parametrize(("key", "value", "steps", "validations"), SHORTENING)
def test_a_shorter_run_keeps_its_fine_tuning(smoke, key, value, steps, validations):
    said = smoke(CONFIG, trainer(**{key: value}))
    assert validated(said) == validations
    assert torch.load("run/checkpoints/last.ckpt")["global_step"] == steps
    assert results()["methods"]["score_finetuned"]["status"] == "ok"
    assert (f"trainer.{key} stopped training at step {steps}" in said.out) == key.startswith("max")


def test_a_limit_on_the_test_takes_a_share_or_skips_it(smoke):
    smoke(CONFIG, trainer(limit_test_batches=0.7))
    assert results()["samples"] == 2
    smoke(CONFIG, trainer(limit_test_batches=0), folder="untested")
    assert scorestab.load("untested").method
    assert not Path("untested/results.json").exists()


def test_the_root_folder_and_the_profiler(cli):
    fit = f"fit --config {CONFIG} --config conf/smoke.yaml --wandb off --ckpt_path last"
    cli(fit, trainer(default_root_dir="scratch", profiler="simple"))
    assert "training_step" in Path("scratch/oscillator/0/logs/fit-profile.txt").read_text()
    assert validated(cli(fit, trainer(default_root_dir="scratch"))) == []
    assert [path.name for path in Path("scratch/oscillator").iterdir()] == ["0"]
    assert not Path("runs").exists()


def test_callbacks_that_work(smoke, cli):
    smoke(CONFIG, trainer(callbacks=specs(**WORKING_CALLBACKS), log_every_n_steps=1))
    assert results()["methods"]["score_finetuned"]["status"] == "ok"
    users_checkpoints = list(Path("run/checkpoints/own").iterdir())
    assert len(users_checkpoints) == 3
    assert "lr-SOAP" in next(Path("run").rglob("metrics.csv")).read_text()
    cli("test --config run/config.yaml --wandb off --ckpt_path", users_checkpoints[0])
    assert Path("run/test/0/results.json").exists()


@pytest.mark.parametrize("bar", BARS[1:])
def test_progress_bars(smoke, bar):
    said = smoke(CONFIG, trainer(callbacks=specs(**{bar: {}})))
    assert "Epoch" in said.out + said.err


@pytest.mark.parametrize("name", REFUSED_CALLBACKS)
def test_callbacks_that_are_refused(smoke, name):
    said = smoke(CONFIG, trainer(callbacks=specs(**{name: REFUSED_CALLBACKS[name]})), status=2)
    assert f"{name} is not supported. Use" in said.err
    assert not Path("run").exists()


def test_early_stopping_watches_the_last_stage_and_what_was_trained_is_kept(smoke):
    hopeless = {"monitor": "val/cost", "patience": 1, "min_delta": 1e9}
    epochs = "--model.dsm.epochs 5 --model.finetune.epochs 5"
    said = smoke(CONFIG, epochs, trainer(callbacks=specs(EarlyStopping=hopeless)))
    assert validated(said) == [2, 4, 6, 8, 10, 12, 14]
    assert results()["stopped"] == "EarlyStopping stopped training at step 14 of 20."
    assert results()["methods"]["score_finetuned"]["status"] == "ok"
    wrong = trainer(callbacks=specs(EarlyStopping={"monitor": "val_loss"}))
    assert "Did you mean 'val/cost'" in smoke(CONFIG, wrong, folder="other", status=2).err


def test_a_checkpoint_from_any_step_ends_as_the_whole_run_did(smoke):
    often = specs(
        ModelCheckpoint={"every_n_train_steps": 4, "save_top_k": -1, "filename": "{step}"}
    )
    smoke(CONFIG, trainer(callbacks=often))
    for step in (4, 12):
        smoke(CONFIG, f"--ckpt_path run/checkpoints/own/step={step}.ckpt", folder=f"from{step}")
        assert torch.equal(weights(f"from{step}"), weights("run"))
    smoke(CONFIG, "--trainer.max_steps 13", folder="halted")
    smoke(CONFIG, "--ckpt_path last", folder="halted")
    assert torch.equal(weights("halted"), weights("run"))
    assert validated(smoke(CONFIG, "--ckpt_path last --trainer.max_epochs 9")) == []


def test_a_checkpoint_trains_for_longer(smoke):
    smoke(CONFIG)
    more = "--ckpt_path run/checkpoints/last.ckpt --model.finetune.steps 40"
    assert validated(smoke(CONFIG, more, folder="more")) == [30, 50]
    assert not torch.equal(weights("more"), weights("run"))
    assert "To train on from this run" in smoke(CONFIG, more, status=2).err
    said = smoke(CONFIG, more, "--model.dsm.steps 12", folder="other", status=2).err
    assert "has had 10 steps of score matching" in said


def test_a_sweep_gets_the_saved_correctors_cost_and_may_pass_none(smoke):
    smoke(CONFIG, "--model.finetune.lr=0.5 --model.network.points=None --model.scale=None")
    rows = csv.DictReader(next(Path("run").rglob("metrics.csv")).read_text().splitlines())
    (logged,) = (float(row["val/saved_cost"]) for row in rows if row["val/saved_cost"])
    best = torch.load("run/checkpoints/last.ckpt")["state_dict"]["_extra_state"]["kept"]
    assert logged == best["score"]["cost"] < best["score_finetuned"]["cost"]


def test_a_mac_runs_a_config_from_elsewhere_on_its_processor(smoke, monkeypatch):
    from scorestab.fitting import trainer as module

    asked = []
    monkeypatch.setattr(module, "sys", type(sys)("sys"))
    module.sys.platform = "darwin"
    monkeypatch.setattr(
        module,
        "Trainer",
        lambda **settings: asked.append(settings["accelerator"]) or Trainer(**settings),
    )
    smoke(CONFIG, "--trainer.accelerator auto")
    assert set(asked) == {"cpu"}


def test_a_checkpoint_that_slurm_left_behind_is_not_loaded(smoke, monkeypatch):
    smoke(CONFIG, "--trainer.max_steps 4", folder="early")
    smoke(CONFIG, folder="plain")
    Path("run").mkdir()
    Path("early/checkpoints/last.ckpt").rename("run/hpc_ckpt_1.ckpt")
    for name in ("NTASKS", "JOB_ID", "PROCID", "LOCALID", "NODEID"):
        monkeypatch.setenv(f"SLURM_{name}", "1" if name in ("NTASKS", "JOB_ID") else "0")
    smoke(CONFIG)
    with_leftover, plain = (scorestab.load(run).score.denoiser.digest() for run in ("run", "plain"))
    assert with_leftover == plain


def test_any_torchmetrics_metric_works_or_is_refused_first(smoke):
    metrics = [f"torchmetrics.{n}" for n in ("R2Score", "PearsonCorrCoef", "ExplainedVariance")]
    smoke("conf/advection_box.yaml", "--compare.metrics", json.dumps(metrics, separators=",:"))
    figures = results()["methods"]["classical_best"]["metrics"]
    for name in ("r2_score", "pearson_corr_coef"):
        assert list(figures[name].values()) == pytest.approx([1], abs=1e-5)
    wrong = "--compare.metrics [torchmetrics.classification.BinaryAccuracy]"
    assert "BinaryAccuracy cannot compare" in smoke(CONFIG, wrong, folder="other", status=2).err
    assert not Path("other").exists()


@pytest.mark.parametrize("command", ["--help", "fit --help"])
def test_an_output_without_greek_letters_gets_their_names(shell, command):
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "sigma" in shell("scorestab", command, env=narrow, encoding="cp1252").stdout
