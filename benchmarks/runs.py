"""Train the runs behind the docs' tables, and record their figures.

    python benchmarks/runs.py train [NAME ...]      by default, every run
    python benchmarks/runs.py record NAME FOLDER    a run that you trained yourself

A run's figures go to `results/fit/NAME.json` when its training ends. A finished run is not trained
again, and a stopped one is resumed, so delete its folder in runs/paper to measure it afresh.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import recorder
import yaml
from arguments import add_choices
from processes import run_measured
from recorder import ROOT, Figures

if TYPE_CHECKING:
    from scorestab.fitting.experiment import Experiment

FOLDER = Path("runs/paper")
AT_ONCE = min(os.cpu_count() or 1, 8)  # a run on each core, but each takes about 1 GB

_PULSES = ("advection_two_box", "advection_box", "advection_gaussian")
_PERIODIC = ("nls", "kdv", "burgers", "advection", "oscillator", *_PULSES)
_FLUIDS = ("euler", "euler_2d", "shallow_water")
_STUDIES = ("burgers_sweep", "advection_sweep", "cahn_hilliard_obstacles", "cahn_hilliard_3d")
_PLUGIN_CONFIGS = sorted(
    path.relative_to(ROOT) for path in ROOT.glob("plugins/*/src/*/conf/*.yaml")
)

# The configs as they are shipped. The docs give the time and memory of these.
CONFIGS = {
    **{name: f"conf/{name}.yaml" for name in (*_PERIODIC, *_FLUIDS, *_STUDIES)},
    **{path.stem: str(path) for path in _PLUGIN_CONFIGS},
    "cahn_hilliard": "examples/fipy/cahn_hilliard.yaml",
}
# Configs that are cut down to these sections, so that `fit` chooses the rest.
_UNTUNED = {"untuned_ks": CONFIGS["ks"]}
_UNTUNED_SECTIONS = ("problem", "integrator", "data")
_SCRIPTS = {name: f"examples/{name}.py" for name in ("quickstart", "py_pde")}

# For each CFL number, a number of steps between corrections that divides the steps to t = 2.
_CFL_INTERVALS = {0.2: 32, 0.5: 16, 0.8: 10, 1.1: 15}
_SMALL_STEP = f"--problem.dt {1 / 300}"


def _at_cfl(cfl: float) -> str:
    return f"--problem.dt {cfl / 256} --data.times [2] --data.train 512 --compare.long_run 1"


def _finetuned_advection(cfl: float, interval: int) -> str:
    """The arguments for advection at that CFL number. Above 1, upwinding needs a filter."""
    mild_filter = {"class_path": "ExponentialFilter", "init_args": {"cutoff": 1.4, "order": 2}}
    before = json.dumps([] if cfl < 1 else [mild_filter], separators=(",", ":"))
    return (
        f"conf/advection.yaml {_at_cfl(cfl)} --model.finetune.interval {interval} "
        f"--model.finetune.steps 1200 --model.finetune.epochs 2 --model.finetune.before {before} "
        f"--search.interval [5,10,20] --search.samples 8"
    )


# Each value follows `lightning fit --config`.
PAPER_RUNS = {
    **{name: CONFIGS[name] for name in ("nls", "kdv", "burgers", "advection")},
    **{
        f"score_{name}": f"conf/score/{name}.yaml"
        for name in ("nls", "burgers", "kdv", "burgers_previous", *_PULSES, "advection")
    },
    "score_nls_seed_1": "conf/score/nls.yaml --seed_everything 1",
    "score_nls_small_step": "conf/score/nls.yaml --problem.dt 0.2 --data.frame_steps 5",
    "score_nls_seed_2": "conf/score/nls.yaml --seed_everything 2",
    "score_burgers_small_step": f"conf/score/burgers.yaml {_SMALL_STEP}",
    "score_burgers_white": (
        "conf/score/burgers.yaml --model.dsm.spread 1 --model.dsm.noise [0.02,0.8] "
        "--search.sigma [0.05,0.1,0.2,0.4] --search.interval [1,2,3,5]"
    ),
    **{f"advection_{cfl}": _finetuned_advection(cfl, k) for cfl, k in _CFL_INTERVALS.items()},
    **{
        f"score_advection_{cfl}": f"conf/score/advection.yaml {_at_cfl(cfl)} --data.frame_steps {k}"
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
_VARIANTS = {
    "nls_seed_1": "conf/nls.yaml --seed_everything 1",
    "burgers_seed_1": "conf/burgers.yaml --seed_everything 1",
    "nls_seed_2": "conf/nls.yaml --seed_everything 2",
    "burgers_seed_2": "conf/burgers.yaml --seed_everything 2",
    "burgers_black_box": "examples/black_box.yaml",
    "kdv_long_search": "conf/paper/base/kdv.yaml",  # for its filter, which is tuned up to t = 2
    "ks_large_test": f"{CONFIGS['ks']} --data.test 2048",
    "public_kdv": "examples/public_kdv.yaml",  # last, since it fails without KdV_sine.mat
}
RUNS = CONFIGS | PAPER_RUNS | _UNTUNED | _SCRIPTS | _VARIANTS
_TIMED = {*CONFIGS, *_UNTUNED, *_SCRIPTS}

# What is recorded of results.json.
_OF_A_METHOD = ("diverged", "blowup_time", "mean_error", "correlated_until")
_METRICS = re.compile(r"relative_l2|l1|l_infinity|peak|peak_error|drift_.*")


def finish(names: Iterable[str]) -> None:
    """Train those of these runs that are not finished, one on each core."""
    print(f"Training. The logs are in {FOLDER}.", flush=True)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        list(pool.map(finished, names))


def finished(name: str) -> Path:
    """The folder of a run, which is first trained and recorded if it is not finished."""
    folder = FOLDER / name
    if not (folder / "results.json").exists():
        commit = recorder.current_commit()
        cost = _train(name)
        recorder.record(
            f"fit/{name}",
            cost | figures_of(folder),
            threads=1,
            command=command(name),
            commit=commit,
        )
    return folder


def results(name: str) -> dict[str, Any]:
    """The content of a run's results.json, after any training that is left."""
    return json.loads((finished(name) / "results.json").read_text())


def experiment(name: str, *overrides: str, choose: bool = False) -> "Experiment":
    """Read one of `CONFIGS`. With `choose`, what it leaves open is chosen as `fit` would."""
    return _read_experiment([f"--config={CONFIGS[name]}", *overrides], choose)


def trained_experiment(name: str) -> "Experiment":
    """Read the settings of a run, after any training that is left."""
    return _read_experiment([f"--config={finished(name) / 'config.yaml'}"], choose=False)


def _read_experiment(arguments: list[str], choose: bool) -> "Experiment":
    # Imported here, so that recording a run need not wait for PyTorch.
    from scorestab.fitting.config.parser import read_experiment

    return read_experiment(arguments, choose=choose)


def command(name: str) -> str:
    """How to train a run, as a reader of its result file would type it."""
    if name in _SCRIPTS:
        return f"python {RUNS[name]}"
    if name in _UNTUNED:
        return f"python benchmarks/runs.py train {name}"
    return f"lightning fit --config {RUNS[name]}"


def figures_of(folder: Path) -> Figures:
    """The part of a finished run's results.json that the docs draw on."""
    content = json.loads((folder / "results.json").read_text())
    return {
        **{
            key: content[key]
            for key in ("saved", "reference_error", "speedup", "long_run", "sweep")
        },
        "payback_runs": content["payback"]["runs"],
        **_test_set(content),
        "cases": {name: _test_set(case) for name, case in content["cases"].items()},
    }


def _test_set(content: dict[str, Any]) -> Figures:
    methods = {}
    for name, method in content["methods"].items():
        if method["status"] != "not_applicable":
            metrics = {key: x for key, x in method["metrics"].items() if _METRICS.fullmatch(key)}
            methods[name] = {key: method[key] for key in _OF_A_METHOD} | metrics
    return {"samples": content["samples"], "methods": methods}


def _train(name: str) -> Figures:
    """Train a run. Returns its time and memory, if it ran whole and made its own data.

    It takes one thread, because the number of threads changes the rounding, and so the weights.
    """
    folder = FOLDER / name
    is_timed = name in _TIMED and not folder.exists()
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        if is_timed:
            environment["XDG_CACHE_HOME"] = scratch
        if name in _SCRIPTS:
            cost = _run_python(name, [str(ROOT / RUNS[name])], environment, scratch)
            shutil.move(Path(scratch, "runs/fit/0"), folder)
        else:
            config = _cut_down(name) if name in _UNTUNED else RUNS[name]
            arguments = f"-m scorestab fit --config {config} --run_dir {folder} --ckpt_path last"
            cost = _run_python(name, arguments.split(), environment, ".")
    return cost if is_timed else {}


def _cut_down(name: str) -> Path:
    config = yaml.safe_load(Path(RUNS[name]).read_text())
    path = FOLDER / f"{name}.yaml"
    path.write_text(yaml.safe_dump({section: config[section] for section in _UNTUNED_SECTIONS}))
    return path


def _run_python(name: str, arguments: list[str], environment: dict[str, str], cwd: str) -> Figures:
    """Run Python with its output in the run's log. Returns the wall time and the peak memory."""
    log = FOLDER / f"{name}.log"
    with log.open("a") as output:
        try:
            cost = run_measured(
                [sys.executable, *arguments], stdout=output, stderr=output, env=environment, cwd=cwd
            )
        except subprocess.CalledProcessError:
            raise SystemExit(f"{name} failed. See {log}.") from None
    return {"minutes": cost.seconds / 60, "gigabytes": cost.peak_bytes / 1e9}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    actions = parser.add_subparsers(dest="action", required=True)
    train = actions.add_parser("train", help="train runs, and record their figures")
    add_choices(train, "names", RUNS)
    record = actions.add_parser("record", help="record the figures of a finished run")
    record.add_argument("name", choices=RUNS, metavar="NAME")
    record.add_argument("folder", type=Path)
    record.add_argument("--command", help="what trained it, if not the usual command for NAME")
    record.add_argument("--commit", help="the code that trained it, if not this checkout")
    record.add_argument("--threads", type=int, default=1, help="that it trained on (default: 1)")
    record.add_argument("--minutes", type=float, help="its wall time, with an empty cache")
    record.add_argument("--gigabytes", type=float, help="its peak memory")
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.action == "train":
        finish(options.names)
        return
    if not (options.folder / "results.json").is_file():
        parser.error(f"{options.folder} holds no finished run: it has no results.json.")
    recorder.record(
        f"fit/{options.name}",
        {"minutes": options.minutes, "gigabytes": options.gigabytes} | figures_of(options.folder),
        threads=options.threads,
        command=options.command or command(options.name),
        commit=options.commit,
    )


if __name__ == "__main__":
    main()
