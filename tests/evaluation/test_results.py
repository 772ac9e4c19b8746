"""The typed results: their file, their journal, the verdict on them and the notes."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from scorestab.fitting.config.dotted import walk
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.journal import Journal
from scorestab.fitting.evaluation.results import (
    LongRun,
    NotApplicable,
    Results,
    StationaryLongRun,
    Trace,
)
from scorestab.fitting.evaluation.verdict import summary, verdict
from scorestab.fitting.report.score_config import score_config_for
from scorestab.fitting.report.terminal import print_comparison

STORED = Path(__file__).parents[1] / "stored"


def stored(folder="3"):
    return Results.from_mapping(json.loads((STORED / folder / "results.json").read_text()))


@pytest.mark.parametrize("folder", ["3", "3/fade"])
def test_a_stored_file_is_written_again_with_all_that_it_held(folder):
    results = stored(folder)
    held = json.loads((STORED / folder / "results.json").read_text())
    written = dict(walk(json.loads(results.to_json())))
    for path, value in walk(held):
        if isinstance(value, list) and value and isinstance(value[0], dict):
            pairs = zip(value, written[path], strict=True)
            assert all(old.items() <= new.items() for old, new in pairs)
        elif not isinstance(value, dict):
            assert written[path] == value
    assert verdict(results).partition(". ")[0] == results.verdict.partition(". ")[0]
    assert [line.method for line in summary(results)] == [line.method for line in results.summary]


def test_the_terminal_prints_statistics_that_could_not_be_measured(capsys):
    results = stored()
    unmeasured = StationaryLongRun(
        **vars(results.long_run),
        mean_square_ratio=math.nan,
        spectrum_modes=3,
        spectrum_gap=math.nan,
        compared_with="the training data",
    )
    print_comparison(json.loads(replace(results, long_run=unmeasured).to_json()))
    printed = capsys.readouterr().out
    assert "could not be compared with the training data" in printed
    assert results.verdict in printed


def test_the_journal_gives_back_dataclasses_and_their_tensors():
    trace = Trace(error=torch.ones(2), drift={}, spectrum=torch.ones(1), pictured=[torch.zeros(1)])
    long_run, either = stored().long_run, LongRun | StationaryLongRun
    Journal(Path("journal")).remember("trace", lambda: trace, Trace)
    Journal(Path("journal")).remember("long run", lambda: long_run, either)

    resumed = Journal(Path("journal"))
    torch.testing.assert_close(vars(resumed.remember("trace", pytest.fail, Trace)), vars(trace))
    assert resumed.remember("long run", pytest.fail, either) == long_run


def method(error, seconds, diverged=0, scheme=None):
    return replace(
        stored().ran["baseline"],
        status="diverged" if diverged else "ok",
        mean_error=error,
        seconds=seconds,
        diverged=diverged,
        own_step=bool(scheme),
        scheme=scheme,
    )


def verdict_on(methods, run=None, bare_cost=0.2, timed=False, **speedup):
    """By default the corrector beats both baselines, and is 8 times as fast as refining."""
    results = stored()
    corrected, bare, *_ = results.refinement
    usual = {"times": 8, "bound": False, "beats_bare_solver": True}
    baselines = {"baseline": method(1, 1), "tuned_filter": method(0.5, 2)}
    changed = replace(
        results,
        methods=baselines | {"score_finetuned": method(0.1, 5)} | methods,
        saved="score" if "score" in methods else "score_finetuned",
        speedup=replace(results.speedup, **usual | speedup),
        refinement=[corrected, replace(bare, cost=bare_cost, diverged=0), replace(bare, cost=8)],
        **run or {},
    )
    return verdict(changed, timed)


@pytest.mark.parametrize(
    ("methods", "speedup", "advice"),
    [
        ({}, {}, "Use this corrector: it is 8 times as fast as refining the solver"),
        ({}, {"bound": True}, "Use this corrector: no refinement of the solver that was tried"),
        ({}, {"times": 0.5}, "Do not use this corrector: refining the solver is the cheaper"),
        ({}, {"times": 1.1}, "Do not use this corrector: refining the solver to its error costs"),
        ({"baseline": method(0.09, 1)}, {}, "Do not use this corrector: it (mean error 0.1) is no"),
        ({"tuned_filter": method(0.05, 9)}, {}, "is no better than the tuned filter"),
        ({"classical_best": method(0.01, 1, scheme="ETDRK4")}, {}, "but ETDRK4 is both more"),
        ({"weno5": method(0.01, 9)}, {}, "Use this corrector: "),
        (
            {
                "baseline": method(1, 1, 9),
                "tuned_filter": method(1, 1, 9),
                "score_finetuned": method(0.1, 5, 2),
            },
            {},
            "but it diverged on 2 test sample(s)",
        ),
    ],
)
def test_the_verdict_begins_with_its_advice_whoever_wins(methods, speedup, advice):
    assert advice in verdict_on(methods, **speedup).partition(". ")[0]


@pytest.mark.parametrize("interpolated", [False, True])
def test_the_verdict_states_the_speedup_once(interpolated):
    assert verdict_on({}, times=6700, interpolated=interpolated).count("6700") == 1


def test_a_trial_gives_no_advice():
    assert verdict_on({}, {"trial": True}).startswith("Do not judge this corrector")


@pytest.mark.parametrize(
    ("solver", "share", "suggested"), [(True, 0.9, True), (True, 0.3, False), (False, 90, False)]
)
def test_the_network_alone_is_suggested_where_the_solver_is_most_of_the_cost(
    solver, share, suggested
):
    assert ("solver=False" in verdict_on({}, {"solver": solver}, share)) == suggested
    assert "solver=False" not in verdict_on({}, {"solver": solver}, share, timed=True)


@pytest.mark.parametrize(
    ("learned", "said"),
    [
        ({"score_finetuned": method(0.1, 5)}, "Use this corrector"),
        ({"score_finetuned": method(0.43, 5)}, "than the tuned filter (mean error 0.2). Raise"),
        (
            {"score_finetuned": method(5e-4, 5, diverged=2)},
            "2 diverged) is no better than the tuned filter (mean error 0.2). Put",
        ),
        ({"score": method(0.43, 5), "score_finetuned": NotApplicable(reason="")}, "Fine-tune it"),
    ],
)
def test_a_corrector_that_does_not_help_is_called_so_with_a_remedy(learned, said):
    baselines = {"baseline": method(math.nan, 1, diverged=32), "tuned_filter": method(0.2, 2)}
    assert said in verdict_on(baselines | learned)


@pytest.mark.parametrize(
    ("content", "score_config"),
    [
        ("advection_gaussian", "conf/score/advection_gaussian.yaml"),  # the boxes share its problem
        ("oscillator", None),
    ],
)
def test_the_score_config_follows_from_the_experiment_and_not_its_name(content, score_config):
    Path("burgers.yaml").write_text(f"extends: conf/{content}.yaml")
    assert score_config_for(read_experiment(["--config=burgers.yaml"])) == score_config


def test_a_shipped_config_may_inherit_its_time_step(monkeypatch):
    Path("mine/score").mkdir(parents=True)
    Path("mine/score/child.yaml").touch()
    Path("mine/child.yaml").write_text("extends: ../conf/oscillator.yaml")
    monkeypatch.setattr("scorestab.fitting.report.score_config.SHIPPED_CONFIGS", Path("mine"))
    experiment = read_experiment(["--config=conf/oscillator.yaml"])
    assert score_config_for(experiment) == "conf/score/child.yaml"
