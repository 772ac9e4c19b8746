"""The parts in `scorestab.lightning`, under a Trainer that the user builds."""

import json
import sys
from pathlib import Path

import pytest
import torch
from lightning import Trainer

import scorestab
from scorestab import InputError

CONFIGS = ["conf/oscillator.yaml", "conf/smoke.yaml"]
PROJECTED = {"model": {"finetune": {"after": ["Projection"]}}}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_plain_trainer_gives_the_weights_that_fit_gives():
    module, data, rollouts = scorestab.lightning.prepare(config=[*CONFIGS, PROJECTED])
    trainer = Trainer(callbacks=[rollouts], max_epochs=-1, gradient_clip_val=1.0, logger=False)
    trainer.fit(module, data)
    trainer.test(module, data)
    by_fit = scorestab.fit(config=[*CONFIGS, PROJECTED])
    assert trainer.global_step == 20
    assert rollouts.run.report.is_file()
    weights, fits_weights = (
        run.corrector.score.denoiser.state_dict() for run in (rollouts.run, by_fit)
    )
    torch.testing.assert_close(weights, fits_weights, rtol=0, atol=0)


def test_a_trainers_settings_in_the_config_are_refused():
    with pytest.raises(InputError, match="your own Trainer"):
        scorestab.lightning.prepare(config=[*CONFIGS, {"trainer": {"max_steps": 3}}])


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures_in_subprocesses")
def test_two_processes_share_one_run(shell):
    Path("train.py").write_text(f"""
import scorestab
from lightning import Trainer

module, data, rollouts = scorestab.lightning.prepare(config={CONFIGS})
trainer = Trainer(
    callbacks=[rollouts], accelerator="cpu", devices=2, strategy="ddp", max_epochs=-1, logger=False
)
trainer.fit(module, data)
trainer.test(module, data)
with open(f"rank{{trainer.global_rank}}.txt", "w") as file:
    print(trainer.global_step, rollouts.run.corrector.score.denoiser.digest().hex(), file=file)
""")
    shell(Path(sys.executable), "train.py")
    digest = scorestab.load("runs/oscillator/0").score.denoiser.digest().hex()
    assert {Path(f"rank{n}.txt").read_text() for n in (0, 1)} == {f"20 {digest}\n"}
    assert [path.name for path in Path("runs/oscillator").iterdir()] == ["0"]
    assert json.loads(Path("runs/oscillator/0/results.json").read_text())["samples"] == 3
