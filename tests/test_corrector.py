import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from safetensors import safe_open

import scorestab
from scorestab import InputError, Scheme, solve
from scorestab.correction.corrector import guard_of
from scorestab.correction.location import SHIPPED
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.bench import Bench

SINE = np.sin(2 * np.pi * np.arange(256) / 256)


@pytest.mark.parametrize(
    ("name", "time"),
    [("advection", 2), ("burgers", 0.5), ("euler", 0.375), ("kdv", 2), ("nls", 20)],
)
@pytest.mark.usefixtures("compiler")
def test_a_shipped_corrector_has_the_accuracy_in_the_docs(root, name, time):
    figures = json.loads((root / f"benchmarks/results/fit/{name}.json").read_text())["figures"]
    documented = figures["methods"]["score_finetuned"]["relative_l2"][str(time)]
    assert (SHIPPED / f"{name}.safetensors").stat().st_size < 1e6
    small = ["--data.train=1", "--data.validation=2", f"--data.times=[{time}]", "--data.cases={}"]
    small.append("--model.finetune.before=[]")  # the corrector has its filter, so seek none
    test = read_experiment([f"--config=conf/{name}.yaml", *small], choose=True).splits().test
    corrector = scorestab.load(name)
    bench = Bench(corrector.problem)
    u = bench.run(corrector.scheme, test.u[:, 0], test.steps).u
    assert bench.errors(u, test)[:, -1].mean().item() == pytest.approx(documented, rel=0.1)
    assert not guard_of(corrector).exceeded(u.flatten(0, 1)).any()


@pytest.mark.parametrize("name", ["burgers", "nls"])
def test_start_in_a_users_loop_is_the_same_scheme(name):
    corrector = scorestab.load(name)
    problem = corrector.problem
    u0 = (
        read_experiment([f"--config=conf/{name}.yaml"])
        .data.initial.sample(problem.grid, 2)
        .to(problem.dtype)
    )
    correct, u = corrector.start(u0.numpy()), u0.numpy()
    for _ in range(12):
        u = correct(
            solve(problem, Scheme(corrector.integrator), torch.from_numpy(u), [problem.dt])
            .u[:, 0]
            .numpy()
        )
    np.testing.assert_allclose(
        u, solve(problem, corrector.scheme, u0, [12 * problem.dt]).u[:, 0], atol=1e-5
    )


@pytest.mark.parametrize(
    "u",
    [
        SINE,
        SINE[::-1],
        SINE.astype(">f4"),
        SINE.astype("f2"),
        np.stack([SINE] * 3),
        torch.tensor(SINE)[None, None],
    ],
)
def test_what_comes_in_goes_out(u):
    correct, original = scorestab.load("burgers").start(u), u * 1
    for _ in range(5):
        result = correct(u)
    assert (type(result), result.shape, result.dtype) == (type(u), u.shape, u.dtype)
    assert 0 < abs(result - u).max() < 0.1
    assert (u == original).all()


def test_out_of_range_warns_once_and_a_wrong_grid_is_an_error():
    corrector = scorestab.load("kdv")
    u = 3 * np.cos(np.pi * np.arange(200) / 100)
    with warnings.catch_warnings(record=True, action="always") as caught:
        correct = corrector.start(u)
        for _ in range(80):
            correct(u)
    assert ["amplitude is outside" in str(w.message) for w in caught] == [True]
    with pytest.raises(InputError, match="200"):
        corrector.start(SINE)
    with pytest.raises(InputError, match="started with 1"):
        correct(np.stack([u, u]))


def test_loading_imports_no_framework_and_no_unused_plugin(shell):
    Path("use.py").write_text(
        "import sys, numpy, scorestab\n"
        "u = numpy.zeros(1000, complex)\n"
        "scorestab.load('nls').start(u)(u)\n"
        "print(*sys.modules)"
    )
    modules = set(shell("python use.py").stdout.split())
    assert "torch" in modules
    assert not modules & {"lightning", "wandb", "scorestab_ks"}


def edited(**changes):
    with safe_open(SHIPPED / "burgers.safetensors", "pt") as file:
        metadata = file.metadata() | {key: json.dumps(value) for key, value in changes.items()}
    weights = safetensors.torch.load_file(SHIPPED / "burgers.safetensors")
    safetensors.torch.save_file(weights, "edited.safetensors", metadata)
    return "edited.safetensors"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 99}, "newer scorestab"),
        ({"network": {"channels": [10**6]}}, "damaged"),
        ({"grid": None}, "damaged"),
        ({"equation": {"class_path": "gone:Heat", "init_args": {}}}, "gone:Heat"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(changes, message):
    with pytest.raises(InputError, match=f"edited.safetensors.*{message}"):
        scorestab.load(edited(**changes))


def test_a_truncated_file():
    Path("cut").write_bytes((SHIPPED / "burgers.safetensors").read_bytes()[:-100])
    with pytest.raises(InputError, match="cut is truncated"):
        scorestab.load("cut")


@pytest.mark.parametrize(
    "spec",
    [
        {"class_path": "planted.Step", "init_args": {}},
        {"class_path": "scorestab:Function", "init_args": {"step": "planted.step"}},
    ],
)
def test_a_file_cannot_choose_what_is_imported(refusal, monkeypatch, spec):
    Path("planted.py").write_text("open('imported', 'w')")
    Path("config.yaml").write_text(json.dumps({"integrator": spec}))
    monkeypatch.syspath_prepend(".")
    path = edited(integrator=spec)
    assert scorestab.load(path).start(SINE)(SINE).shape == (256,)
    assert "--config" in refusal("diagnose --corrector", path)
    assert not Path("imported").exists()


def test_a_black_box_trains_and_needs_its_config_to_simulate(root, cli, smoke, refusal):
    # The filter is stated, since choosing one takes thousands of calls of the solver.
    before = '[{"class_path":"ExponentialFilter","init_args":{"cutoff":0.3,"order":2}}]'
    more = f"--model.finetune.steps 40 --model.finetune.before {before}"
    smoke(root / "examples/black_box.yaml", more)
    rows = json.loads(Path("run/results.json").read_text())["methods"]
    assert rows["score_finetuned"]["status"] == "ok"
    assert scorestab.load("run").start(SINE)(SINE).shape == (256,)
    np.save("u0.npy", SINE)
    command = "simulate --corrector run --initial u0.npy --until 0.1 --out out.h5"
    assert "--config" in refusal(command)
    cli(command, "--config", root / "examples/black_box.yaml")
