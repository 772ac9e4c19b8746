"""A command uses each setting or refuses it, and `simulate` keeps its file's coordinates."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from scorestab.cli import main
from scorestab.fitting.config.parser import read_experiment

X = np.arange(256) / 256
BURGERS = "--corrector burgers --config conf/burgers.yaml"
SIMULATE = "simulate --initial u0.npy --until 0.02 --out out.h5"
RESUME = "simulate --resume out.h5 --until 0.04 --out later.h5"


@pytest.fixture(autouse=True)
def _initial():
    np.save("u0.npy", np.sin(2 * np.pi * X))


def written(name, path="out.h5"):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        (SIMULATE, "--problem.equation.viscosity 0.5", "holds for viscosity"),
        (SIMULATE, "--problem.dt 0.001", "holds for dt"),
        (SIMULATE, "--data.field u", "cannot change a trained corrector"),
        ("export --out a.c", "--problem.grid.points 128", "its own grid alone"),
        ("export --out a.onnx", "--problem.dt 0.001", "holds for dt"),
        ("export --out a.onnx", "--model.finetune.before []", "cannot change"),
        ("export --out a.c", "--problem.precision float64", "no effect on export"),
        ("diagnose", "--problem.equation.viscosity 0.5", "holds for viscosity"),
        ("tune", "--model.finetune.steps 5", "no effect on tune"),
    ],
)
def test_an_override_that_a_corrector_cannot_take_is_refused(refusal, command, override, message):
    assert message in refusal(command, BURGERS, override)
    assert {path.name for path in Path().iterdir()} == {"conf", "u0.npy"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{SIMULATE} --config conf/burgers.yaml --method tvd --data.seed 1", "no effect"),
        ("inspect u0.npy --config conf/burgers.yaml --search.trials 2", "no effect"),
        (f"{SIMULATE} --corrector burgers --compile --no_native", "--no_native"),
        (f"{SIMULATE} --corrector burgers --field v", "no dataset 'v'"),
        (f"{RESUME} --corrector burgers --axes x", "--axes says how to read --initial"),
    ],
)
def test_a_setting_with_no_effect_is_refused(refusal, command, message):
    assert message in refusal(command)


def test_overrides_may_repeat_the_correctors_own_values(cli):
    said = cli(
        SIMULATE, BURGERS, "--problem.dt 0.004 --integrator FTCS --problem.precision float64"
    )
    assert "config's problem" not in said.err
    assert written("u").dtype == np.float64


def test_a_config_of_another_problem_is_told(cli):
    Path("c.yaml").write_text("problem: {dt: 0.001}")
    assert "problem.dt is not the corrector's" in cli(SIMULATE, BURGERS, "--config c.yaml").err


def test_resume_takes_only_the_overrides_of_its_run(cli, refusal):
    np.save("u0.npy", np.ones((3, 32)) * [[1], [0], [2]])
    cli(SIMULATE, "--corrector euler --no_audit --problem.grid.boundary outflow")
    resume = f"{RESUME} --corrector euler --no_audit --problem.grid.boundary"
    assert "Leave the overrides out" in refusal(resume, "wall")
    cli(resume, "outflow")


def test_simulate_keeps_the_files_origin(cli):
    bump = xr.DataArray(np.exp(-(((X - 0.5) / 0.1) ** 2)), {"x": X - 0.5}, name="u")
    bump.to_netcdf("u0.nc")
    cli(SIMULATE, "--corrector burgers --initial u0.nc")
    np.testing.assert_allclose(written("x"), bump.x)
    np.testing.assert_allclose(written("u")[0, 0, 0], bump, atol=1e-7)
    cli(RESUME, "--corrector burgers")
    np.testing.assert_allclose(written("x", "later.h5"), bump.x)


def test_simulate_orients_its_state_and_its_fixed_fields(cli):
    x = (np.arange(8) + 0.5) / 8
    u = xr.DataArray(np.random.default_rng(0).uniform(size=(8, 8)), {"x": x, "y": x})
    fluid = u < 0.8
    u.where(fluid).T[::-1].to_dataset(name="u").to_netcdf("u0.nc")
    fluid.T[:, ::-1].to_dataset(name="sea").to_netcdf("mask.nc")
    np.save("mask.npy", fluid)
    Path("c.yaml").write_text(
        "problem: {equation: {class_path: Unknown, init_args: {fixed: [fluid]}}, dt: 0.02,"
        " grid: {points: [8, 8], boundary: wall}}\n"
        "integrator: {class_path: Function, init_args: {step: numpy.copy, processes: 0}}"
    )
    for mask in ("mask.nc", "mask.npy"):
        options = f"--initial u0.nc --overwrite --fixed fluid={mask}"
        said = cli(SIMULATE, "--config c.yaml --method baseline", options).err
        assert ("has no labels" in said) == (mask == "mask.npy")
        np.testing.assert_array_equal(written("fluid")[0], fluid)
        np.testing.assert_allclose(written("u")[0, 0, 0], u * fluid, rtol=1e-6)


@pytest.mark.parametrize("value", ["16,16", "None", "many"])
def test_a_correctors_number_is_refused_as_anything_else(refusal, value):
    said = refusal(SIMULATE, "--corrector burgers --problem.grid.points", value)
    assert f"takes a number, not {value}" in said


def test_the_trainers_section_may_be_given_whole(refusal):
    said = refusal("fit --config conf/nls.yaml", "--trainer", Path("{max_steps: 0}"))
    assert "would train nothing" in said


def test_a_command_leaves_the_import_path_as_it_was():
    before = list(sys.path)
    assert main(["inspect", "u0.npy", "--config", "conf/burgers.yaml", "--problem.dtt", "1"]) == 2
    assert sys.path == before


def test_a_stabilizer_that_is_appended_is_not_chosen_away():
    """Where `after` is left open, a leap-frog solver gets a Restart there."""
    Path("c.yaml").write_text(
        "problem: {equation: Oscillator, grid: {points: 1}, dt: 0.2}\n"
        "integrator: LeapFrog\n"
        "data: {initial: {class_path: Circle, init_args: {angle: [0, 6]}}, times: [2]}\n"
        "model: {finetune: {steps: 1, interval: 2, before: []}}"
    )
    arguments = ["--config=c.yaml", "--model.finetune.after+=Projection"]
    after = read_experiment(arguments, choose=True).model.finetune.after
    assert [type(stabilizer).__name__ for stabilizer in after] == ["Projection"]
