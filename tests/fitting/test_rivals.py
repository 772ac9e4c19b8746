"""The two rivals that an expert would raise: the network alone, and a solver that is fitted."""

import numpy as np
import pytest

import scorestab
from scorestab import InputError
from scorestab.fitting.fit import request_for


def test_the_network_alone_runs_without_the_solver_which_is_still_the_rival(trial):
    run = trial(solver=False, config={"model": {"dsm": {"steps": 0}}})
    assert run.results["solver"] is False
    assert "upwind" in run.results["speedup"]["rival"]
    assert "upwind" in run.results["methods"]["baseline"]["scheme"]
    assert "upwind" not in run.results["methods"]["score_finetuned"]["scheme"]

    loaded, u0 = scorestab.load(run.report.parent), np.sin(2 * np.pi * np.arange(16) / 16)
    assert not loaded.needs_solver
    correct, u = loaded.start(u0, native=False), u0
    for _ in range(4):
        u = correct(u)
    solved = scorestab.solve(run.corrector.problem, run.corrector.scheme, u0, [4 / 32])
    np.testing.assert_allclose(u, solved.u[0, 0, 0], atol=1e-6)
    assert not np.allclose(u, u0)


def experiment_for(step, config=None, **arguments):
    problem = {"grid": scorestab.Grid(16), "dt": 0.1, "until": 1, "initial": np.ones((6, 1, 16))}
    return request_for(config, step=step, **problem | arguments).experiment


@pytest.mark.parametrize(
    ("step", "finetune", "cause"),
    [
        (lambda u: u, {"steps": 0}, "steps cannot be 0"),
        (lambda u: u, {"before": ["TwoThirdsFilter"]}, "no solver for model.finetune.before"),
        (lambda u, t: u + t, {}, "depends on t"),
    ],
)
def test_the_network_alone_refuses_what_it_cannot_do(step, finetune, cause):
    with pytest.raises(InputError, match=cause):
        experiment_for(step, {"model": {"finetune": finetune}}, solver=False)
