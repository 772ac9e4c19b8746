"""The end of a run: the corrector is saved, compared with the classical methods, and reported."""

import json
from pathlib import Path

from scorestab import workers
from scorestab._util import files
from scorestab._util.parallel import shared_map, world_size
from scorestab._util.progress import say
from scorestab.core.scheme import Scheme
from scorestab.correction.location import FILE_IN_A_RUN
from scorestab.fitting.evaluation.checks import with_checks
from scorestab.fitting.evaluation.compare import compare
from scorestab.fitting.evaluation.measure import has_own_step
from scorestab.fitting.evaluation.methods import Method
from scorestab.fitting.evaluation.results import Measurements, Results, SolverFailures
from scorestab.fitting.evaluation.verdict import summary, verdict
from scorestab.fitting.experiment import LEARNED
from scorestab.fitting.report import plots
from scorestab.fitting.report.page import write_report
from scorestab.fitting.report.run import Run
from scorestab.fitting.report.score_config import score_config_for
from scorestab.fitting.training import logs
from scorestab.fitting.training.judge import Judge
from scorestab.fitting.training.module import Learner


def conclude(judge: Judge, folder: Path, name: str, compares: bool) -> Run:
    """Save the best corrector, compare it with the classical methods, and write the report.

    Every rank must call this. The first writes the run's files into `folder`.

    Args:
        name: The title of the report.
        compares: If false, the corrector is only saved.
    """
    learner, bench = judge.learner, judge.bench
    trainer, experiment, splits = learner.trainer, learner.experiment, learner.splits
    saved = with_checks(judge.winner(), experiment, splits, bench)
    corrector_path, report_path = folder / FILE_IN_A_RUN, folder / "report.html"
    if trainer.is_global_zero:
        saved.save(corrector_path, overwrite=True)
        logs.log_saved_cost(trainer, learner.best_costs[saved.method])
    if not compares:
        say(f"Saved {corrector_path}. trainer.limit_test_batches 0 skips the comparison.")
        return Run(saved, {}, None)

    measured, traces = compare(experiment, _methods(judge), saved, splits, bench, learner.seconds)
    results = _results(measured, learner)
    text = results.to_json()
    if trainer.is_global_zero:
        pictures = plots.pictures(results, traces)
        write_report(results, pictures, name, report_path)
        logs.log_results(trainer, results, pictures, corrector_path)
        files.write(folder / "results.json", text)  # last, since it marks a complete run
        bench.journal.discard()
    return Run(saved, json.loads(text), report_path)


def _methods(judge: Judge) -> dict[str, Method]:
    """Every method of the comparison. Those with a time step or a grid of their own come last."""
    learner = judge.learner
    methods = judge.classical | {
        "score": "Score matching was not run.",
        "score_finetuned": learner.why_stopped or learner.why_not_finetuned,
    }
    for name in learner.best_costs:
        methods[name] = learner.best(name).scheme

    def comes_last(name: str) -> bool:
        method = methods[name]
        return isinstance(method, Scheme) and has_own_step(method)

    return {name: methods[name] for name in sorted(methods, key=comes_last)}


def _results(measured: Measurements, learner: Learner) -> Results:
    """The measurements with their verdict, and with what only training knows."""
    experiment = learner.experiment
    ran_both_stages = all(method in measured.ran for method in LEARNED)
    return Results(
        **vars(measured),
        verdict=verdict(
            measured, timed=experiment.integrator.needs_time(experiment.problem.equation)
        ),
        summary=summary(measured),
        stopped=learner.why_stopped,
        score_config=score_config_for(experiment) if ran_both_stages else None,
        solver_failures=_solver_failures(),
    )


def _solver_failures() -> SolverFailures:
    """The calls of the user's step that failed, on all ranks."""
    log = workers.current_failure_log()
    by_rank = shared_map(lambda _: (log.count, log.first), range(world_size()))
    first = next((text for _, text in by_rank if text), None)
    return SolverFailures(count=sum(count for count, _ in by_rank), first=first)
