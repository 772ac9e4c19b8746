"""The training runs behind the docs' tables. A finished run is kept, and a stopped one resumed."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

FOLDER = Path("runs/paper")
PLUGIN_CONFIGS = {path.stem: str(path) for path in Path("plugins").glob("*/src/*/conf/*.yaml")}


def _advection(cfl: float, interval: int) -> str:
    """`interval` divides the number of steps to t = 2."""
    mild = {"class_path": "ExponentialFilter", "init_args": {"cutoff": 1.4, "order": 2}}
    before = json.dumps([] if cfl < 1 else [mild], separators=(",", ":"))
    return (
        f"conf/advection.yaml --problem.dt {cfl / 256} --model.finetune.interval {interval} "
        f"--data.times [2] --data.train 512 --model.finetune.steps 1200 --model.finetune.epochs 2 "
        f"--search.interval [5,10,20] --search.samples 8 --compare.long_run 1 "
        f"--model.finetune.before {before}"
    )


RUNS = {
    **{name: f"conf/{name}.yaml" for name in ("burgers", "advection", "kdv", "nls", "oscillator")},
    **{
        name: f"conf/{name}.yaml"
        for name in ("advection_two_box", "advection_box", "advection_gaussian")
    },
    "advection_0.2": _advection(0.2, 32),
    "advection_0.5": _advection(0.5, 16),
    "advection_0.8": _advection(0.8, 10),
    "advection_1.1": _advection(1.1, 15),
    "burgers_small_step": f"conf/burgers.yaml --problem.dt {1 / 300} --model.finetune.steps 3000",
    "nls_small_step": (
        "conf/nls.yaml --problem.dt 0.2 --model.finetune.interval 2 --model.finetune.steps 1500 "
        "--model.finetune.epochs 3 --data.train 96 --data.validation 4 --data.test 4 "
        "--compare.long_run 1"
    ),
    **{
        name: f"conf/paper/{name}.yaml"
        for name in ("kdv_score_only", "kdv_autoencoder", "kdv_residual")
    },
}


def results(name: str) -> dict[str, Any]:
    """The run's results.json, after training whatever is left to train."""
    path = FOLDER / name / "results.json"
    if not path.exists():
        print(f"== {name}", flush=True)
        arguments = (RUNS | PLUGIN_CONFIGS)[name]
        command = f"-m scorestab fit --config {arguments} --run_dir {path.parent} --ckpt_path last"
        subprocess.run([sys.executable, *command.split()], check=True)
    return json.loads(path.read_text())
