"""`inspect`, `tune`, `diagnose` and `export`."""

import sys
import warnings
from argparse import Namespace
from dataclasses import asdict, replace

from scorestab._util import files
from scorestab.cli.loading import (
    corrector_with_experiment,
    named_corrector,
    named_experiment,
    reading_options,
)
from scorestab.errors import InputError
from scorestab.fitting.config.corrector_overrides import warn_of_another_problem, with_overrides
from scorestab.fitting.config.overrides import (
    PROBLEM_AND_PARTS,
    READING,
    VALIDATION,
    overrides_of,
    require_used,
)
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.calibrate import calibrated
from scorestab.fitting.evaluation.diagnose import DISTANCE, diagnose
from scorestab.fitting.evaluation.tune import tune_score
from scorestab.fitting.inspection import inspection, lines


def run_inspect(options: Namespace) -> None:
    experiment = named_experiment(options)
    require_used(options, [*PROBLEM_AND_PARTS, *READING], "inspect")
    found = inspection(
        options.file, reading_options(options, experiment.data if experiment else None), experiment
    )
    for warning in found["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    print(files.strict_json(found).rstrip() if options.json else "\n".join(lines(found)))


def run_tune(options: Namespace) -> None:
    files.require_new(options.out, options.overwrite)
    corrector, experiment = corrector_with_experiment(options)
    require_used(options, [*PROBLEM_AND_PARTS, *VALIDATION, "search", "calls"], "tune")
    if options.dt is not None:
        if any(override.key == "problem.dt" for override in overrides_of(options)):
            raise InputError("Give either --dt or --problem.dt.")
        experiment.problem = replace(experiment.problem, dt=options.dt)
    corrector.problem, corrector.integrator = experiment.problem, experiment.integrator
    splits, bench = experiment.splits(), Bench(experiment.problem)
    validation = splits.validation
    candidates = {
        "as it was": corrector,
        "searched": tune_score(corrector, experiment.search, validation, bench),
    }
    grades = {name: bench.try_out(c.scheme, validation) for name, c in candidates.items()}
    for name, grade in grades.items():
        score = candidates[name].score
        print(
            f"{name:<10} σ {score.sigma:.3g}, η {score.eta:.3g}, K {score.every}: validation error "
            f"{grade['error']:.3g}, {grade['diverged']} of {len(validation.u)} diverged"
        )
    best = min(grades, key=lambda name: grades[name]["cost"])
    calibrated(candidates[best], experiment, splits, bench).save(options.out, options.overwrite)
    print(f"Wrote {options.out}, for dt = {experiment.problem.dt:g}, with the settings “{best}”.")


def run_diagnose(options: Namespace) -> None:
    from scorestab.fitting.report.diagnosis import plot, statement

    files.require_new(options.out, options.overwrite)
    corrector, experiment = corrector_with_experiment(options)
    if corrector.problem.equation.fixed or (experiment.ranges and experiment.data.path):
        raise InputError("diagnose does not take fixed fields, nor ranges with data files.")
    of_the_corrector = [x for x in overrides_of(options) if not x.is_under(*VALIDATION)]
    corrector = with_overrides(corrector, experiment, of_the_corrector)
    experiment.problem, experiment.ranges = corrector.problem, {}
    found = diagnose(corrector, experiment.splits().validation, experiment.reference)
    files.write(options.out, plot(found))
    if options.json:
        content = asdict(found) | {"holds": bool(found.holds_at), "distance": DISTANCE}
        print(files.strict_json(content), end="")
    else:
        print(statement(found), f"Plot: {options.out}", sep="\n")


def run_export(options: Namespace) -> None:
    from scorestab.correction.export import c

    in_c = options.out.suffix == ".c"
    if options.out.suffix.lower() in (".h", ".f90", ".f", ".cpp", ".cc"):
        raise InputError(
            f"Give --out {options.out.with_suffix('.c')}, which writes .h and .f90 too."
        )
    if any(override.key == "problem.precision" for override in overrides_of(options)):
        raise InputError("--problem.precision has no effect on export. Leave it out.")
    written = c.paths(options.out) if in_c else [options.out]
    for path in written:
        files.require_new(path, options.overwrite)
    experiment = named_experiment(options) if options.config else None
    with warnings.catch_warnings():
        if in_c:
            warnings.filterwarnings("error", "scorestab: .* is left out", RuntimeWarning)
        try:
            corrector = named_corrector(options, experiment)
        except RuntimeWarning as warning:
            part = str(warning).split()[1]
            raise InputError(
                f"{part} needs your own code: name its config with --config."
            ) from None
    if experiment:
        warn_of_another_problem(corrector, experiment, options)
    corrector = with_overrides(corrector, experiment, overrides_of(options))
    if in_c:
        instructions = c.export(corrector, options.out)
    else:
        from scorestab.correction.export.onnx import export

        instructions = export(corrector, options.out)
    print(f"Wrote {', '.join(map(str, written))}.", instructions, sep="\n")
