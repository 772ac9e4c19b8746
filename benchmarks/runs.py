"""The training runs behind the docs' tables. A finished run is kept, and a stopped one resumed."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

FOLDER = Path("runs/paper")
_OTHERS = [
    *(Path("conf", f"{name}.yaml") for name in ("euler", "euler_2d", "shallow_water")),
    *Path("plugins").glob("*/src/*/conf/*.yaml"),
    Path("examples/fipy/cahn_hilliard.yaml"),
]
OTHER_CONFIGS = {path.stem: str(path) for path in _OTHERS}
_ONE_THREAD = {"OMP_NUM_THREADS": "1"}
_MOST_AT_ONCE = 8  # each takes about 1 GB


def _cfl(cfl: float) -> str:
    return f"--problem.dt {cfl / 256} --data.times [2] --data.train 512 --compare.long_run 1"


def _advection(cfl: float, interval: int) -> str:
    """`interval` divides the number of steps to t = 2."""
    mild = {"class_path": "ExponentialFilter", "init_args": {"cutoff": 1.4, "order": 2}}
    before = json.dumps([] if cfl < 1 else [mild], separators=(",", ":"))
    return (
        f"conf/advection.yaml {_cfl(cfl)} --model.finetune.interval {interval} "
        f"--model.finetune.steps 1200 --model.finetune.epochs 2 --model.finetune.before {before} "
        f"--search.interval [5,10,20] --search.samples 8"
    )


_CFL_INTERVALS = {0.2: 32, 0.5: 16, 0.8: 10, 1.1: 15}
_PULSES = ("advection_two_box", "advection_box", "advection_gaussian")
_SMALL_STEP = f"--problem.dt {1 / 300}"
SEEDS = (0, 1, 2)

# Those that share their data stand apart, so that the later one finds it in the cache.
RUNS = {
    **{name: f"conf/{name}.yaml" for name in ("nls", "kdv", "burgers", "advection", "oscillator")},
    **{
        f"score_{name}": f"conf/score/{name}.yaml"
        for name in ("nls", "burgers", "kdv", "burgers_previous", *_PULSES, "advection")
    },
    **{
        f"{run}_seed_{seed}": f"{config} --seed_everything {seed}"
        for seed in SEEDS[1:]
        for run, config in (("score_nls", "conf/score/nls.yaml"), ("nls", "conf/nls.yaml"))
    },
    "score_nls_small_step": "conf/score/nls.yaml --problem.dt 0.2 --data.frame_steps 5",
    "score_burgers_small_step": f"conf/score/burgers.yaml {_SMALL_STEP}",
    "score_burgers_white": (
        "conf/score/burgers.yaml --model.dsm.spread 1 --model.dsm.noise [0.02,0.8] "
        "--search.sigma [0.05,0.1,0.2,0.4] --search.interval [1,2,3,5]"
    ),
    **{name: f"conf/{name}.yaml" for name in _PULSES},
    **{f"advection_{cfl}": _advection(cfl, interval) for cfl, interval in _CFL_INTERVALS.items()},
    **{
        f"score_advection_{cfl}": f"conf/score/advection.yaml {_cfl(cfl)} --data.frame_steps {k}"
        for cfl, k in _CFL_INTERVALS.items()
    },
    "burgers_small_step": f"conf/burgers.yaml {_SMALL_STEP} --model.finetune.steps 3000",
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
    """The run's results.json, after training whatever is left to train.

    On one thread, so that the figures do not depend on the number of cores.
    """
    path, log = FOLDER / name / "results.json", FOLDER / f"{name}.log"
    if not path.exists():
        arguments, started = (RUNS | OTHER_CONFIGS)[name], time.monotonic()
        command = f"-m scorestab fit --config {arguments} --run_dir {path.parent} --ckpt_path last"
        FOLDER.mkdir(parents=True, exist_ok=True)
        with log.open("a") as output:
            options = {"stdout": output, "stderr": output, "env": os.environ | _ONE_THREAD}
            if subprocess.run([sys.executable, *command.split()], **options).returncode:
                raise SystemExit(f"{name} failed. See {log}.")
        print(f"{name}: {(time.monotonic() - started) / 60:.1f} minutes", flush=True)
    return json.loads(path.read_text())


def finish(names: Iterable[str]) -> None:
    """Train these, one on each core."""
    print(f"Training. The logs are in {FOLDER}.", flush=True)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_AT_ONCE)) as pool:
        list(pool.map(results, names))
