"""Count what training would cost a GPU, on the tests' pretend device: python benchmarks/gpu.py

The counts are of PyTorch's operations, each of which is at least one kernel on a real GPU. Nothing
here says how fast a GPU would be.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import recorder
import torch
from lightning import Trainer
from recorder import ROOT, Figures

from scorestab.data.drawing import TRAINING
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.training.soap import SOAP
from scorestab.lightning import prepare

sys.path.append(str(ROOT / "tests"))
from pretend_gpu.accelerator import StepCosts, found_by_lightning
from pretend_gpu.device import install
from pretend_gpu.tally import counting

TRAINED = ("nls", "burgers", "euler")
SOLVED = ("nls", "burgers")  # whose references take a fixed number of steps
CORRECTIONS = 4  # in each training rollout
SAMPLES = 512  # of reference data
_TIMED_STEPS = 60  # of each optimiser, which is three of SOAP's cycles


def fine_tuning_step(config: str, folder: Path) -> Figures:
    """What a step costs beside the upload of its batch, once the constants are on the device."""
    stages = {"dsm": {"steps": 0}, "finetune": {"steps": 3, "epochs": 1}}
    stages["finetune"]["unroll"] = [CORRECTIONS, CORRECTIONS]
    configs = [f"conf/{config}.yaml", "conf/smoke.yaml", {"model": stages}]
    module, data, _ = prepare(config=configs, run_dir=folder / config)
    costs = StepCosts()
    with found_by_lightning():
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(
            callbacks=[costs], max_epochs=-1, limit_val_batches=0, gradient_clip_val=1.0, **quiet
        )
        trainer.fit(module, data)
    step = costs.steps[-1]
    return {
        "launches": step.launches.total(),
        "soap_launches": sum(n for line, n in step.launches.items() if ".soap:" in line),
        "waits": step.waits.total(),
        "uploads": step.uploads.total(),
        "soap_over_adam_on_a_cpu": soap_over_adam([w.cpu() for w in module.parameters()]),
    }


def soap_over_adam(weights: list[torch.Tensor]) -> float:
    """The ratio of the two optimisers' CPU times, in alternate steps with random gradients."""
    weights = [weight.detach().requires_grad_() for weight in weights]
    soap, adam = SOAP(weights, lr=1e-3), torch.optim.Adam(weights, lr=1e-3)
    seconds = {soap: 0.0, adam: 0.0}
    for _ in range(_TIMED_STEPS):
        for weight in weights:
            weight.grad = torch.randn_like(weight)
        for optimizer in seconds:
            began = time.process_time()
            optimizer.step()
            seconds[optimizer] += time.process_time() - began
    return seconds[soap] / seconds[adam]


def reference_launches(config: str) -> int:
    """The launches that take the reference solutions of all samples one time step further."""
    generator = read_experiment([f"--config=conf/{config}.yaml"]).generator()
    u0, setting = generator.draw(SAMPLES, TRAINING)

    def launches(steps: int) -> int:
        with counting() as tally:
            generator.solved(u0, [steps], setting, "Reference data", install())
        return tally.launches.total()

    launches(1)  # which also makes the constants
    return launches(3) - launches(2)


def main() -> None:
    torch.set_num_threads(1)
    install()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["XDG_CACHE_HOME"] = name  # so that the reference data must be made
        figures = {
            "corrections": CORRECTIONS,
            "samples": SAMPLES,
            "step": {config: fine_tuning_step(config, folder) for config in TRAINED},
            "reference_launches": {config: reference_launches(config) for config in SOLVED},
        }
    recorder.record("gpu", figures, command="python benchmarks/gpu.py", threads=1)


if __name__ == "__main__":
    main()
