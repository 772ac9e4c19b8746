"""Judging a network that is being trained, by full-length rollouts beside the classical methods."""

from functools import cached_property
from pathlib import Path

import torch

from scorestab._util.fingerprint import fingerprint
from scorestab._util.progress import say, track
from scorestab.core.scheme import Scheme
from scorestab.correction.corrector import Corrector
from scorestab.data.scheme_response import scheme_response
from scorestab.equations.base import by_field
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.fitting.evaluation.grade import Grade
from scorestab.fitting.evaluation.journal import Journal
from scorestab.fitting.evaluation.methods import Method, classical_methods, fixed_methods
from scorestab.fitting.evaluation.tune import tune_score
from scorestab.fitting.experiment import Experiment
from scorestab.fitting.training.module import Learner
from scorestab.metrics.stability import drifts


def logged_keys(experiment: Experiment, validating: bool) -> list[str]:
    """The keys that training will log, and so that a callback can monitor."""
    problem, model = experiment.problem, experiment.model
    stages = {"train/dsm_loss": model.dsm, "train/rollout_loss": model.finetune}
    keys = ["step", "epoch", *(key for key, stage in stages.items() if stage.steps)]
    if not validating:
        return keys
    any_state = torch.ones(1, *problem.shape, dtype=problem.dtype)
    invariants = drifts(problem, any_state, any_state)
    fields = by_field(problem.equation, problem.equation.observable(any_state))
    keys.append("val/cost")
    keys += [f"val/drift/{invariant}" for invariant in invariants]
    keys += [f"val/error_of/{field}" for field in fields]
    for key in ("val/error", "val/diverged"):
        keys += [key, *(f"{key}/{method}" for method in _validated_methods(experiment))]
    return keys


def _validated_methods(experiment: Experiment) -> list[str]:
    """The classical methods that are logged beside the corrector. A budget pays for only two."""
    if experiment.calls:
        return ["baseline", "tuned_filter"]
    return list(dict.fromkeys([*fixed_methods(experiment), "classical_best", "tuned_filter"]))


class Judge:
    """Grades a learner's weights on the validation set, and has the learner keep the best.

    Args:
        folder: The run's folder, where finished work is kept for a run that is resumed.
    """

    def __init__(self, learner: Learner, folder: Path) -> None:
        self.learner, self._folder = learner, folder
        self._validated_step: int | None = None

    @property
    def bench(self) -> Bench:
        """A bench on the learner's present device, with the run's journal and budget."""
        learner, allowance = self.learner, self.learner.budget.search
        return Bench.of(
            learner.experiment, device=learner.device, journal=self._journal, allowance=allowance
        )

    @cached_property
    def _journal(self) -> Journal:
        experiment, splits = self.learner.experiment, self.learner.splits
        # The solver's own results are part of the subject, so that nothing is recalled from before
        # an edit to a file that it reads.
        solver = Scheme(experiment.integrator)
        response = scheme_response(experiment.problem, solver, splits.validation.first(2))
        data = splits.validation.u, len(splits.test.u)
        judged_by = experiment.compare.error, experiment.calibrate, experiment.fitted_arguments
        subject = fingerprint(experiment.problem, data, response, judged_by)
        return Journal(self._folder / "checkpoints" / "journal", subject)

    @cached_property
    def classical(self) -> dict[str, Method]:
        """The classical methods. The first use tunes them."""
        learner = self.learner
        return classical_methods(learner.experiment, learner.splits.validation, self.bench)

    @cached_property
    def rival_grades(self) -> dict[str, Grade]:
        """The grades of the classical methods that are logged beside the corrector's."""
        logged = _validated_methods(self.learner.experiment)
        schemes = {
            name: method
            for name, method in self.classical.items()
            if name in logged and isinstance(method, Scheme)
        }
        names = track(schemes, "Validating the classical methods", len(schemes))
        validation = self.learner.splits.validation
        return {name: self.bench.try_out(schemes[name], validation) for name in names}

    def validate(self) -> dict[str, float]:
        """Grade the latest weights, keep them if they are the best, and return what to log.

        The weights of score matching are kept later, by `tune_once`, since they need tuning first.
        """
        learner, bench, validation = self.learner, self.bench, self.learner.splits.validation
        corrector = learner.corrector("score_finetuned" if self._is_finetuned else "score")
        outcome = bench.run_beside(corrector.scheme, validation)
        grade = bench.grade(outcome, validation)
        if self._is_finetuned:
            learner.keep_if_better(corrector, grade.cost)
        self._validated_step = learner.steps_done

        figures = {
            "val/error": grade.error,
            "val/diverged": float(grade.diverged),
            "val/cost": grade.cost,
            **self._figures_at_horizon(outcome),
        }
        for name, rival in self.rival_grades.items():
            figures[f"val/error/{name}"] = rival.error
            figures[f"val/diverged/{name}"] = float(rival.diverged)
        filtered = self.rival_grades["tuned_filter"]
        say(
            f"Step {learner.steps_done}: validation error {grade.error:.3g}, "
            f"{grade.diverged} of {len(validation.u)} diverged "
            f"(tuned filter: {filtered.error:.3g}, {filtered.diverged} diverged)"
        )
        return figures

    def tune_once(self) -> None:
        """Tune and keep the method `score`, while the weights are still those of score matching."""
        learner = self.learner
        if "score" in learner.best_costs or not learner.experiment.model.dsm.steps:
            return
        search, validation = learner.experiment.search, learner.splits.validation
        tuned = tune_score(learner.corrector("score"), search, validation, self.bench)
        learner.keep_if_better(tuned, self._cost(tuned))

    def regrade(self) -> None:
        """Grade the kept weights again, since a checkpoint's grades may be of other samples."""
        self.learner.regrade(self._cost)

    def winner(self) -> Corrector:
        """The better learned method. The latest weights compete, however training ended."""
        learner = self.learner
        self.tune_once()
        if self._validated_step != learner.steps_done:
            self.regrade()
            if self._is_finetuned:
                latest = learner.corrector("score_finetuned")
                learner.keep_if_better(latest, self._cost(latest))
        costs = learner.best_costs
        return learner.best(min(costs, key=lambda method: costs[method]))

    @property
    def _is_finetuned(self) -> bool:
        """Whether the latest step of training was one of fine-tuning."""
        return self.learner.plan.finetuning(self.learner.steps_done - 1)

    def _cost(self, corrector: Corrector) -> float:
        return self.bench.try_out(corrector.scheme, self.learner.splits.validation).cost

    def _figures_at_horizon(self, outcome: Outcome) -> dict[str, float]:
        """The mean drift of each invariant and the mean error of each field, by logged key."""
        problem, validation = self.learner.experiment.problem, self.learner.splits.validation
        observe, last = problem.equation.observable, outcome.u[:, -1]
        scales = validation.scales(problem.equation).reported
        by_invariant = validation.setting.each(drifts, problem, last, validation.u[:, 0])
        errors = scales.errors_by_field(observe(last), observe(validation.u[:, -1]), problem.grid)
        by_sample = {f"val/drift/{name}": drift for name, drift in by_invariant.items()}
        by_sample |= {f"val/error_of/{name}": error for name, error in errors.items()}
        return {key: values.nanmean().item() for key, values in by_sample.items()}
