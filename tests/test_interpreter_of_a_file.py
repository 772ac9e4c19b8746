"""Neither a corrector's file nor the config beside it can start an interpreter that it names."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import yaml
from safetensors import safe_open

import scorestab
from scorestab._util import registry
from scorestab.correction.location import locate
from scorestab.integrators import Function


@pytest.fixture(autouse=True)
def _no_interpreter_is_started(_in_an_empty_folder):
    Path("python").write_text(f"#!/bin/sh\ntouch '{Path('started').absolute()}'\n")
    Path("python").chmod(0o755)
    np.save("u0.npy", np.zeros(256))
    yield
    assert not Path("started").exists()


def solver(name="scorestab:Function"):
    arguments = {"step": "math.sin", "python": str(Path("python").absolute())}
    return {"class_path": name, "init_args": arguments}


def save_burgers_with(**changes):
    with safe_open(locate("burgers"), "pt") as file:
        metadata = file.metadata() | {key: json.dumps(value) for key, value in changes.items()}
    weights = safetensors.torch.load_file(locate("burgers"))
    safetensors.torch.save_file(weights, "theirs.safetensors", metadata)


@pytest.mark.parametrize(
    "spec",
    [
        solver,
        lambda: solver("scorestab:function"),
        lambda: solver("Function"),
        lambda: solver("scorestab.integrators.Function"),
        lambda: {"class_path": "scorestab:Richardson", "init_args": {"integrator": solver()}},
    ],
)
def test_a_solver_in_a_file_is_never_built(spec, refusal):
    save_burgers_with(integrator=spec())
    assert scorestab.load("theirs.safetensors").integrator is None
    options = "--initial u0.npy --until 0.1 --out run.h5"
    assert "--config" in refusal("simulate --corrector theirs.safetensors", options)

    save_burgers_with(fallback={"integrator": spec(), "stabilizers": []})
    assert scorestab.load("theirs.safetensors").fallback is None


@pytest.mark.filterwarnings("error")
def test_the_users_own_interpreter_is_the_one_that_is_kept():
    own = Function(step="math.sin", python=sys.executable)
    stored = registry.describe(own)
    stored["init_args"]["python"] = solver()["init_args"]["python"]
    save_burgers_with(integrator=stored)
    assert scorestab.load("theirs.safetensors", own=[own]).integrator is own


@pytest.mark.parametrize("name", ["scorestab:Function", "scorestab:function", "Function"])
@pytest.mark.parametrize("command", ["tune", "diagnose"])
def test_a_runs_config_that_names_one_is_not_read_unasked(name, command, refusal):
    Path("run").mkdir()
    shutil.copy(locate("burgers"), "run/corrector.safetensors")
    config = {"integrator": solver(name)}
    Path("run/config.yaml").write_text(yaml.safe_dump(config))
    assert "name a config with --config" in refusal(command, "--corrector run")
