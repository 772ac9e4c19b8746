"""The end of a run: the corrector is saved, compared with the classical methods, and reported."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

from scorestab._util import files
from scorestab._util.parallel import shared_map, world_size
from scorestab._util.progress import say
from scorestab.fitting.evaluation.calibrate import calibrated
from scorestab.fitting.evaluation.compare import compare
from scorestab.fitting.evaluation.methods import Method
from scorestab.fitting.report.page import write_report
from scorestab.fitting.report.run import Run
from scorestab.fitting.training import logs
from scorestab.fitting.training.judge import Judge
from scorestab.workers.shared_pools import failures


def conclude(judge: Judge, folder: Path, name: str, compares: bool) -> Run:
    """Every rank must call this. The first writes the run's files."""
    learner, bench = judge.learner, judge.bench
    trainer, experiment = learner.trainer, learner.experiment
    saved = calibrated(judge.winner(), experiment, learner.splits, bench)
    corrector_path, report = folder / "corrector.safetensors", folder / "report.html"
    if trainer.is_global_zero:
        saved.save(corrector_path, overwrite=True)
        logs.log_saved_cost(trainer, learner.kept[saved.method]["cost"])
    if not compares:
        say(f"Saved {corrector_path}. trainer.limit_test_batches 0 skips the comparison.")
        return Run(saved, {}, None)

    findings = compare(experiment, _methods(judge), saved, learner.splits, bench, learner.seconds)
    findings.results.update(
        stopped=learner.why_stopped,
        score_config=_score_config(name) if len(learner.kept) > 1 else None,
        solver_failures=_solver_failures(),
    )
    results = files.strict_json(findings.results)
    if trainer.is_global_zero:
        pictures = write_report(findings, name, report)
        logs.log_findings(trainer, findings, pictures, corrector_path)
        files.write(folder / "results.json", results)
        bench.journal.discard()
    return Run(saved, json.loads(results), report)


def _methods(judge: Judge) -> dict[str, Method]:
    """Every row of the comparison, with those that have a step or a grid of their own last."""
    learner = judge.learner
    methods = judge.classical | {
        "score": "Score matching was not run.",
        "score_finetuned": learner.why_stopped or learner.why_not_finetuned,
    }
    methods |= {name: learner.best(name).scheme for name in learner.kept}
    own_step = [n for n, m in methods.items() if not isinstance(m, str) and (m.dt or m.points)]
    return dict(sorted(methods.items(), key=lambda item: item[0] in own_step))


def _score_config(name: str) -> str | None:
    """The shipped config that gives this experiment to score matching alone, if any."""
    config = f"conf/score/{name}.yaml"
    return config if (resources.files("scorestab") / config).is_file() else None


def _solver_failures() -> dict[str, Any]:
    """The calls of the user's step that failed, on all ranks."""
    each = shared_map(lambda _: (failures.count, failures.first), range(world_size()))
    first = next((text for _, text in each if text), None)
    return {"count": sum(count for count, _ in each), "first": first}
