"""A corrector whose network takes the whole step, from its file to its exports."""

import json
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import scorestab
from scorestab import Scheme
from scorestab.correction.description import when_to_call
from scorestab.correction.export import onnx
from scorestab.integrators import Function
from scorestab.integrators.no_step import NoStep
from scorestab.stabilizers.constraint import Constraint

U0 = np.sin(4 * np.pi * np.arange(256) / 256)


def shift(u):
    return np.roll(u, 1, -1)


@pytest.fixture
def alone():
    """Burgers' network with no solver, and with a reference that is the user's own code."""
    trained = scorestab.load("burgers")
    corrector = replace(
        trained,
        integrator=NoStep(),
        before=[],
        score=replace(trained.score, every=1),
        fallback=Scheme(Function(step=shift)),
        calibration=trained.calibration._replace(roughest={}),
    )
    corrector.save("alone.safetensors")
    return scorestab.load("alone.safetensors")


def test_the_file_needs_none_of_the_users_code_but_for_the_reference(alone):
    assert (alone.needs_solver, alone.fallback) == (False, None)
    assert scorestab.load("burgers").needs_solver
    with_reference = scorestab.load("alone.safetensors", own=[Function(step=shift)])
    assert not with_reference.needs_solver
    assert with_reference.fallback.integrator.step is shift


@pytest.mark.filterwarnings("error")
def test_a_loop_of_bare_calls_gives_what_simulate_does(alone, cli):
    np.save("u0.npy", U0)
    cli("simulate --corrector alone.safetensors --initial u0.npy --until 0.012 --out run.h5")
    cli("simulate --corrector alone.safetensors --resume run.h5 --until 0.02 --out more.h5")
    correct = alone.start(U0)
    u = correct(correct(correct(U0.astype(np.float32))))
    correct = pickle.loads(pickle.dumps(correct))
    u = correct(correct(torch.from_numpy(u))).numpy()
    with h5py.File("more.h5") as file:
        assert np.allclose(file["u"][0, -1, 0], u, atol=1e-5)
    assert not np.allclose(u, U0, atol=1e-4)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_user_who_calls_a_solver_too_is_told_once(alone, resumed):
    correct, u = alone.start(U0), U0
    if resumed:
        u = correct(u)
        correct = alone.resume(correct.state_dict())
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(4):
            u = correct(shift(u))
    assert ["u = correct(u)" in str(warning.message) for warning in caught] == [True]
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="training range"):  # the other checks go on
        correct(10 * u)


@pytest.mark.filterwarnings("error")
def test_a_later_change_of_the_state_is_not_taken_for_a_solver(alone):
    correct = alone.start(U0)
    correct(shift(correct(correct(U0))))


def test_the_audit_blames_no_solver(alone):
    correct = scorestab.load("alone.safetensors", [Function(step=shift)]).start(U0, audit=True)
    with pytest.warns(RuntimeWarning, match="the audit finds .* needs no solver"):
        correct(U0)


def test_simulate_refuses_to_leave_out_a_constraint(alone, refusal):
    replace(alone, after=[Constraint(function=shift)]).save("constrained.safetensors")
    options = "--initial u0.npy --until 1 --out run.h5"
    assert "needs your own code" in refusal("simulate --corrector constrained.safetensors", options)


@pytest.mark.usefixtures("alone")
def test_inspect_and_the_exported_c_say_to_call_no_solver(cli):
    facts = json.loads(cli("inspect alone.safetensors --json").out)
    assert (facts["needs_solver"], facts["solver"]) == (False, "none")
    texts = [
        cli("inspect alone.safetensors").out,
        cli("export --corrector alone.safetensors --out ours.c").out,
        Path("ours.h").read_text(),
        Path("ours.f90").read_text(),
    ]
    for text in texts:
        assert "a whole step of dt = 0.004. Do not call a solver." in text
        assert "after every step" not in text


def test_the_onnx_graph_says_that_it_takes_the_steps(alone):
    alone = replace(alone, score=replace(alone.score, every=3))
    assert "advances by t = 0.012, with no solver" in onnx._how_to_run(alone, {"u": 1})[0]
    assert "- the time step itself" not in onnx._left_to_do(alone)
    assert "- the time step itself" in onnx._left_to_do(scorestab.load("burgers"))
    assert "changes once in 3 calls" in when_to_call(alone, "correct")[-1]
