"""Rollouts during training, and the final comparison."""

from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer

import scorestab
from scorestab import files
from scorestab.correction import file as corrector_file
from scorestab.correction.corrector import Corrector
from scorestab.data.probe import probe
from scorestab.equations.base import by_field
from scorestab.evaluation.calibrate import calibrated
from scorestab.evaluation.compare import compare
from scorestab.evaluation.journal import Journal
from scorestab.evaluation.methods import Method, classical_methods, fixed_methods
from scorestab.evaluation.trial import Bench
from scorestab.evaluation.tune import tune_score
from scorestab.experiment import Experiment
from scorestab.fingerprint import fingerprint
from scorestab.metrics.stability import drifts
from scorestab.parallel import shared_map, world_size
from scorestab.progress import say, track
from scorestab.report.page import write_report
from scorestab.report.terminal import print_comparison
from scorestab.scheme import Scheme
from scorestab.training import logs
from scorestab.training.module import Learner
from scorestab.workers.staff import failures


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


class Rollouts(Callback):
    """Judges the corrected scheme by full-length rollouts, beside the classical methods.

    On validation it chooses the weights to keep. On test it writes the run's results.
    """

    def __init__(self, folder: Path, name: str, compares: bool = True) -> None:
        self._folder, self._name, self._compares = folder, name, compares
        self._classical: dict[str, Method] = {}
        self._journal: Journal | None = None
        self._validated_step: int | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = cast(Learner, pl_module)
        if not learner.plan.finetuning(learner.steps_done):
            learner.kept.clear()  # score matching goes on, so it will be tuned again
        self._regrade(learner)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = cast(Learner, pl_module)
        # Both come just after a checkpoint, so an interruption here costs no training.
        self._classical_methods(learner)
        if learner.plan.finetuning(trainer.global_step):
            self._tune_once(learner)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = cast(Learner, pl_module)
        bench, truth = self._bench(learner), learner.splits.validation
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
        for name, method in self._rivals(learner).items():
            rival = bench.try_out(method, truth)
            values |= {f"val/{key}/{name}": float(rival[key]) for key in ("error", "diverged")}
        learner.log_dict(values)  # on every rank, where the values are the same
        say(
            f"Step {learner.steps_done}: validation error {grade['error']:.3g}, "
            f"{grade['diverged']} of {len(truth.u)} diverged "
            f"(tuned filter: {values['val/error/tuned_filter']:.3g}, "
            f"{values['val/diverged/tuned_filter']:.0f} diverged)"
        )

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner = cast(Learner, pl_module)
        bench = self._bench(learner)
        saved = calibrated(self._choose(learner), learner.experiment, learner.splits, bench)
        corrector_path = self._folder / "corrector.safetensors"
        if trainer.is_global_zero:
            corrector_file.write(saved, corrector_path)
            logs.log_saved_cost(trainer, learner.kept[saved.method]["cost"])
        if not self._compares:
            say(f"Saved {corrector_path}. trainer.limit_test_batches 0 skips the comparison.")
            return

        methods = self._classical_methods(learner) | {
            "score": "Score matching was not run.",
            "score_finetuned": learner.why_stopped or learner.why_not_finetuned,
        }
        methods |= {name: learner.best(name).scheme for name in learner.kept}
        own_step = [n for n, m in methods.items() if not isinstance(m, str) and (m.dt or m.points)]
        methods = dict(sorted(methods.items(), key=lambda item: item[0] in own_step))
        findings = compare(
            learner.experiment, methods, saved, learner.splits, bench, learner.seconds
        )
        findings.results.update(
            stopped=learner.why_stopped,
            score_config=self._score_config(learner),
            solver_failures=_solver_failures(),
        )
        if trainer.is_global_zero:
            pictures = write_report(findings, self._name, self._folder / "report.html")
            logs.log_findings(trainer, findings, pictures, corrector_path)
            files.write(self._folder / "results.json", files.strict_json(findings.results))
            bench.journal.discard()
            print_comparison(findings.results)
            say(f"Report: {self._folder / 'report.html'}")

    def _score_config(self, learner: Learner) -> str | None:
        """The shipped config that gives this experiment to score matching alone, if any."""
        name = f"conf/score/{self._name}.yaml"
        shipped = (Path(scorestab.__file__).parent / name).is_file()
        return name if shipped and len(learner.kept) > 1 else None

    def _choose(self, learner: Learner) -> Corrector:
        """The better learned row. The latest weights compete, however training ended."""
        self._tune_once(learner)
        if self._validated_step != learner.steps_done:
            self._regrade(learner)
            if learner.plan.finetuning(learner.steps_done - 1):
                latest = learner.corrector("score_finetuned")
                learner.keep_if_better(latest, self._cost(learner, latest))
        return learner.best(min(learner.kept, key=lambda name: learner.kept[name]["cost"]))

    def _regrade(self, learner: Learner) -> None:
        """A checkpoint's costs may come from another validation set, or another version."""
        for name, kept in learner.kept.items():
            kept["cost"] = self._cost(learner, learner.best(name))

    def _cost(self, learner: Learner, corrector: Corrector) -> float:
        return self._bench(learner).try_out(corrector.scheme, learner.splits.validation)["cost"]

    def _bench(self, learner: Learner) -> Bench:
        experiment, truth = learner.experiment, learner.splits.validation
        if self._journal is None:
            # What was found before the user's equation or step was edited no longer holds.
            steps = probe(experiment.problem, Scheme(experiment.integrator), truth.first(2))
            subject = fingerprint(experiment.problem, truth.u, steps, len(learner.splits.test.u))
            self._journal = Journal(self._folder / "checkpoints" / "journal", subject)
        return Bench(
            experiment.problem,
            learner.device,
            self._journal,
            learner.budget.search,
            experiment.compare.native,
        )

    def _classical_methods(self, learner: Learner) -> dict[str, Method]:
        if not self._classical:
            bench, truth = self._bench(learner), learner.splits.validation
            self._classical = classical_methods(learner.experiment, truth, bench)
            if not learner.trainer.testing:
                rivals = self._rivals(learner).values()
                for method in track(rivals, "Classical rows on validation", len(rivals)):
                    bench.try_out(method, truth)
        return self._classical

    def _rivals(self, learner: Learner) -> dict[str, Scheme]:
        methods, wanted = self._classical_methods(learner), _validated_rows(learner.experiment)
        return {n: m for n, m in methods.items() if n in wanted and not isinstance(m, str)}

    def _tune_once(self, learner: Learner) -> None:
        """Fix the row `score` while the weights are still those of score matching."""
        if "score" in learner.kept or not learner.experiment.model.dsm.steps:
            return
        bench, truth = self._bench(learner), learner.splits.validation
        tuned = tune_score(learner.corrector("score"), learner.experiment.search, truth, bench)
        learner.keep_if_better(tuned, self._cost(learner, tuned))


def _solver_failures() -> dict[str, Any]:
    """The calls of the user's step that failed, on all ranks."""
    each = shared_map(lambda _: (failures.count, failures.first), range(world_size()))
    first = next((text for _, text in each if text), None)
    return {"count": sum(count for count, _ in each), "first": first}
