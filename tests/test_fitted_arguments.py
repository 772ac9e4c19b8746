"""A corrector that was trained on a solver with fitted arguments."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import scorestab
from scorestab import InputError, Scheme
from scorestab.integrators import FiniteVolume, Function, Richardson
from scorestab.integrators.arguments import with_arguments

U0 = np.sin(4 * np.pi * np.arange(256) / 256)
FITTED = {"damping": 0.123456789}
ADVICE = "Run your solver with damping = 0.123456789"


def decay(u, dt, damping=1.0, other=0):
    return u * (1 - damping * dt)


@pytest.fixture
def solver():
    """The user's solver, after a corrector has been saved with a fitted copy of it."""
    solver = Function(step=decay, arguments={"other": 1})
    replace(
        scorestab.load("advection"),
        integrator=with_arguments(solver, FITTED),
        fallback=Scheme(solver),
        fitted_arguments=FITTED,
    ).save("fitted.safetensors")
    return solver


@pytest.mark.filterwarnings("error")
def test_loading_gives_the_values_to_the_solver_and_not_to_the_reference(solver):
    assert scorestab.load("fitted.safetensors").fitted_arguments == FITTED
    corrector = scorestab.load("fitted.safetensors", own=[solver])
    assert corrector.integrator.arguments == {"other": 1} | FITTED
    assert corrector.fallback.integrator.arguments == solver.arguments == {"other": 1}


def test_the_values_reach_a_wrapped_solver_and_a_built_in_one():
    wrapped = with_arguments(Richardson(integrator=Function(step=decay)), FITTED)
    assert wrapped.integrator.arguments == FITTED
    assert with_arguments(FiniteVolume(), {"cfl": 0.25}).cfl == 0.25


@pytest.mark.usefixtures("solver")
def test_inspect_and_the_exported_c_give_the_values(cli):
    assert json.loads(cli("inspect fitted.safetensors --json").out)["fitted_arguments"] == FITTED
    assert ADVICE in cli("inspect fitted.safetensors").out
    assert ADVICE in cli("export --corrector fitted.safetensors --out ours.c").out
    assert ADVICE in Path("ours.h").read_text()
    assert ADVICE in Path("ours.f90").read_text()


def test_the_audit_names_the_values(solver):
    corrector = scorestab.load("fitted.safetensors", own=[solver])
    correct = corrector.start(U0, audit=True)
    for _ in range(corrector.score.every - 1):
        correct(U0)
    with pytest.warns(RuntimeWarning, match="audit .* Run the solver with damping = 0.123456789"):
        correct(-U0)


@pytest.mark.usefixtures("solver")
def test_it_holds_for_the_fitted_values_alone():
    corrector = scorestab.load("fitted.safetensors")
    assert corrector.on(**FITTED).fitted_arguments == FITTED
    with pytest.raises(InputError, match="the fitted damping"):
        corrector.on(damping=1.0)


@pytest.mark.parametrize("values", [{"*/ int x; /*": 1.0}, {"damping": float("nan")}])
def test_only_names_and_numbers_can_reach_exported_code(values):
    with pytest.raises(InputError, match="no fitted argument"):
        replace(scorestab.load("advection"), fitted_arguments=values)


def test_a_corrector_that_was_pickled_without_the_values_has_none():
    corrector = scorestab.load("advection")
    del corrector.fitted_arguments
    assert pickle.loads(pickle.dumps(corrector)).fitted_arguments == {}


def test_inspect_tells_a_corrector_from_data_and_refuses_idle_flags(cli, refusal):
    assert "Call `correct` after every step of dt = 0.004." in cli("inspect burgers").out
    assert "--axes has no effect" in refusal("inspect burgers --axes t,x")
    Path("burgers").mkdir()
    np.save("burgers/u.npy", np.ones((2, 3, 8)))
    assert "frames" in cli("inspect burgers --axes sample,t,x").out
