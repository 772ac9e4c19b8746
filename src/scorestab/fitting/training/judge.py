"""Judging a network that is being trained, by full-length rollouts beside the classical methods."""

from functools import cached_property
from pathlib import Path

import torch

from scorestab._util.fingerprint import fingerprint
from scorestab._util.progress import say, track
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.scheme_response import probe
from scorestab.equations.base import by_field
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.journal import Journal
from scorestab.fitting.evaluation.methods import Method, classical_methods, fixed_methods
from scorestab.fitting.evaluation.tune import tune_score
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.module import Learner
from scorestab.metrics.stability import drifts


def logged_keys(experiment: Experiment, validating: bool) -> list[str]:
    """What a callback can monitor."""
    problem, model = experiment.problem, experiment.model
    stages = {"train/dsm_loss": model.dsm, "train/rollout_loss": model.finetune}
    keys = ["step", "epoch", *(key for key, stage in stages.items() if stage.steps)]
    if not validating:
        return keys
    u = torch.ones(1, *problem.shape, dtype=problem.dtype)
    rows = ["", *(f"/{row}" for row in _validated_rows(experiment))]
    keys += ["val/cost", *(f"val/drift/{name}" for name in drifts(problem, u, u))]
    observed = by_field(problem.equation, problem.equation.observable(u))
    keys += [f"val/error_of/{name}" for name in observed]
    return keys + [f"val/{key}{row}" for key in ("error", "diverged") for row in rows]


def _validated_rows(experiment: Experiment) -> list[str]:
    """The classical rows that are logged beside the corrector. A budget pays for two."""
    others = ["baseline"] if experiment.calls else [*fixed_methods(experiment), "classical_best"]
    return list(dict.fromkeys([*others, "tuned_filter"]))


class Judge:
    """Grades a learner's weights on validation, and has it keep the best.

    Args:
        folder: The run's, where finished work is kept for a run that is resumed.
    """

    def __init__(self, learner: Learner, folder: Path) -> None:
        self.learner, self._folder = learner, folder
        self._validated_step: int | None = None

    @property
    def bench(self) -> Bench:
        learner, experiment = self.learner, self.learner.experiment
        allowance, native = learner.budget.search, experiment.compare.native
        return Bench(experiment.problem, learner.device, self._journal, allowance, native)

    @cached_property
    def _journal(self) -> Journal:
        problem, splits = self.learner.experiment.problem, self.learner.splits
        # What was found before a file that the solver reads was edited no longer holds.
        solver = Scheme(self.learner.experiment.integrator)
        steps = probe(problem, solver, splits.validation.first(2))
        subject = fingerprint(problem, splits.validation.u, steps, len(splits.test.u))
        return Journal(self._folder / "checkpoints" / "journal", subject)

    @cached_property
    def classical(self) -> dict[str, Method]:
        """The classical rows, each tuned."""
        learner = self.learner
        return classical_methods(learner.experiment, learner.splits.validation, self.bench)

    @cached_property
    def rival_grades(self) -> dict[str, dict[str, float]]:
        """The grades of the classical rows that are logged beside the corrector's."""
        wanted, truth = _validated_rows(self.learner.experiment), self.learner.splits.validation
        rivals = {n: m for n, m in self.classical.items() if n in wanted and isinstance(m, Scheme)}
        names = track(rivals, "Classical rows on validation", len(rivals))
        return {name: self.bench.try_out(rivals[name], truth) for name in names}

    def validate(self) -> dict[str, float]:
        """Grade the latest weights, keep them if they are the best, and return what is logged."""
        learner, bench, truth = self.learner, self.bench, self.learner.splits.validation
        finetuned = learner.plan.finetuning(learner.steps_done - 1)
        corrector = learner.corrector("score_finetuned" if finetuned else "score")
        outcome = bench.run(corrector.scheme, truth.u[:, 0], truth.steps, given=truth.given)
        grade = bench.grade(outcome, truth)
        if finetuned:
            learner.keep_if_better(corrector, grade["cost"])
        self._validated_step = learner.steps_done

        values = {f"val/{key}": float(value) for key, value in grade.items()}
        equation, last = bench.problem.equation, outcome.u[:, -1]
        observed = map(equation.observable, (last, truth.u[:, -1]))
        for key, by_name in (
            ("drift", truth.given.each(drifts, bench.problem, last, truth.u[:, 0])),
            ("error_of", truth.scales(equation).reported.errors_by_field(*observed)),
        ):
            values |= {f"val/{key}/{name}": x.nanmean().item() for name, x in by_name.items()}
        for name, rival in self.rival_grades.items():
            values |= {f"val/{key}/{name}": float(rival[key]) for key in ("error", "diverged")}
        say(
            f"Step {learner.steps_done}: validation error {grade['error']:.3g}, "
            f"{grade['diverged']} of {len(truth.u)} diverged "
            f"(tuned filter: {values['val/error/tuned_filter']:.3g}, "
            f"{values['val/diverged/tuned_filter']:.0f} diverged)"
        )
        return values

    def tune_once(self) -> None:
        """Fix the row `score` while the weights are still those of score matching."""
        learner = self.learner
        if "score" in learner.kept or not learner.experiment.model.dsm.steps:
            return
        search, truth = learner.experiment.search, learner.splits.validation
        tuned = tune_score(learner.corrector("score"), search, truth, self.bench)
        learner.keep_if_better(tuned, self._cost(tuned))

    def regrade(self) -> None:
        """Grade the kept weights again, since a checkpoint's grades may be of other samples."""
        for name, kept in self.learner.kept.items():
            kept["cost"] = self._cost(self.learner.best(name))

    def winner(self) -> Corrector:
        """The better learned row. The latest weights compete, however training ended."""
        learner = self.learner
        self.tune_once()
        if self._validated_step != learner.steps_done:
            self.regrade()
            if learner.plan.finetuning(learner.steps_done - 1):
                latest = learner.corrector("score_finetuned")
                learner.keep_if_better(latest, self._cost(latest))
        return learner.best(min(learner.kept, key=lambda name: learner.kept[name]["cost"]))

    def _cost(self, corrector: Corrector) -> float:
        return self.bench.try_out(corrector.scheme, self.learner.splits.validation)["cost"]
