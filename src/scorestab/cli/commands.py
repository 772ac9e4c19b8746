"""The commands that use a corrector or a data file."""

import sys
import warnings
from argparse import Namespace
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

import scorestab
from scorestab import files
from scorestab.cli import config
from scorestab.cli.inspection import inspection, lines
from scorestab.cli.parser import read_experiment
from scorestab.cli.retarget import is_movable, retargeted, with_overrides
from scorestab.compiling import Compiler
from scorestab.correction import file as corrector_file
from scorestab.correction.corrector import Corrector
from scorestab.data.initial_states import initial_states
from scorestab.data.restart import Restart
from scorestab.data.vetting import require_sound
from scorestab.errors import InputError, suggest
from scorestab.evaluation import methods
from scorestab.evaluation.calibrate import calibrated
from scorestab.evaluation.diagnose import DISTANCE, diagnose
from scorestab.evaluation.simulate import frame_steps, maker, simulate
from scorestab.evaluation.trial import Bench
from scorestab.evaluation.tune import tune_score
from scorestab.evaluation.watch import Watch
from scorestab.experiment import Experiment
from scorestab.given import Given
from scorestab.reading.settings import Reading
from scorestab.rollout import Scheme

_TUNED = ("tuned_filter", "classical_best")


def _experiment(options: Namespace, choose: bool = False) -> Experiment | None:
    if options.overrides and not options.config:
        raise InputError(f"{options.overrides[0]} overrides a config, so it needs --config.")
    arguments = [f"--config={path}" for path in options.config]
    inspected = (options.file, partial(_reading, options)) if "file" in options else None
    arguments += options.overrides
    return read_experiment(arguments, inspected, choose) if arguments else None


def _corrector(options: Namespace, experiment: Experiment | None) -> Corrector:
    return corrector_file.load(options.corrector, experiment.components if experiment else ())


def _corrector_with_experiment(options: Namespace) -> tuple[Corrector, Experiment]:
    """Without --config, the shipped config of the corrector's name, or the one in its folder."""
    if not options.config:
        path = corrector_file.locate(options.corrector)
        if path.parent == corrector_file.SHIPPED:
            options.config = [Path(scorestab.__file__).parent / "conf" / f"{path.stem}.yaml"]
        elif (beside := path.with_name("config.yaml")).exists() and config.is_registered(beside):
            options.config = [beside]
        else:
            raise InputError(
                f"{options.command} needs validation data: name a config with --config."
            )
    experiment = _experiment(options, choose=True)
    assert experiment is not None
    corrector = _corrector(options, experiment)
    ours, theirs = corrector.problem, experiment.problem
    same_field = ours.shape == theirs.shape and ours.equation.complex == theirs.equation.complex
    if ours.grid != theirs.grid or not same_field:
        raise InputError(
            f"{options.corrector} was trained on another grid or field than the config's."
        )
    return corrector, experiment


def _reading(options: Namespace, defaults: Reading | None = None) -> Reading:
    given = {name: getattr(options, name) for name in asdict(Reading())}
    given["endpoint"] = {"true": True, "false": False}.get(options.endpoint)
    defaults = defaults or Reading()
    return Reading(**{k: getattr(defaults, k) if v is None else v for k, v in given.items()})


def run_simulate(options: Namespace) -> int:
    files.require_new(options.out, options.overwrite)
    if options.resume and options.fixed:
        raise InputError("--resume takes the fixed fields from that file. Leave --fixed out.")
    if options.resume and options.resume.resolve() == options.out.resolve():
        raise InputError(f"Writing to {options.out} would lose its frames. Choose another --out.")
    if bool(options.corrector) == bool(options.method) or (options.method and not options.config):
        raise InputError("Give either --corrector, or --config with --method.")
    experiment = _experiment(options, options.method in _TUNED) if options.config else None
    corrector, changes = None, None
    if options.corrector:
        corrector = _corrector(options, experiment)
        if is_movable(corrector) or not options.config:  # or else the overrides are the config's
            corrector, changes = retargeted(corrector, options, _reading(options))
        problem, scheme = corrector.problem, corrector.scheme
    else:
        assert experiment is not None
        problem, scheme = experiment.problem, _method(options.method, experiment)
        if options.method == "reference":
            problem = replace(problem, precision="float64")
    if options.resume:
        start = Restart.read(options.resume, maker(problem, scheme), problem.equation.fixed)
    else:
        start = Restart(*initial_states(options.initial, _reading(options), problem, options.fixed))
    steps = frame_steps(
        problem, options.until, options.every, start.frame.step if start.frame else 0
    )
    if not start.frame:
        u0 = problem.with_fixed(start.fixed).cleaned(start.initial)
        problem.require_admissible(u0)
        require_sound(problem, scheme, u0, Given(fixed=start.fixed))

    compiler = None
    if options.compile or not options.no_native:
        compiler = Compiler(
            quiet=not options.compile, steps=options.compile, always=options.compile
        )
    watch = Watch(corrector, audit=not options.no_audit) if corrector else None
    summary = simulate(problem, scheme, start, steps, options.out, watch, compiler, changes)
    print(
        f"Wrote {options.out}: {len(summary.blowup_time)} sample(s), {len(steps)} frames "
        f"to t = {steps[-1] * problem.dt:g}."
    )
    if corrector and any(step % corrector.score.every for step in steps):
        print(
            "Some frames fall between corrections, and are less accurate than those at multiples "
            f"of t = {corrector.score.every * problem.dt:g}."
        )
    if fell_back := int(np.isfinite(summary.fallback_dt).sum()):
        print(f"{fell_back} sample(s) fell back to smaller steps; see `flagged_cause` there.")
    if diverged := int(np.isfinite(summary.blowup_time).sum()):
        first = np.nanmin(summary.blowup_time)
        print(f"{diverged} sample(s) diverged, the first at t = {first:g}.", file=sys.stderr)
    return 3 if diverged else 0


def _method(name: str, experiment: Experiment) -> Scheme:
    known = methods.fixed_methods(experiment)
    known["reference"] = experiment.reference or "There is no data.reference in the config."
    if name in _TUNED and name not in known:
        validation = experiment.splits().validation
        known = methods.classical_methods(experiment, validation, Bench(experiment.problem))
    if name not in known:
        learned = "For a learned row, use --corrector. " * name.startswith("score")
        raise InputError(
            f"There is no method '{name}'. {learned}{suggest(name, {*known, *_TUNED})}"
        )
    if isinstance(method := known[name], str):
        raise InputError(method)
    return method


def run_inspect(options: Namespace) -> None:
    experiment = _experiment(options)
    found = inspection(
        options.file, _reading(options, experiment.data if experiment else None), experiment
    )
    for warning in found["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    print(files.strict_json(found).rstrip() if options.json else "\n".join(lines(found)))


def run_tune(options: Namespace) -> None:
    files.require_new(options.out, options.overwrite)
    corrector, experiment = _corrector_with_experiment(options)
    if options.dt is not None:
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
    corrector_file.write(calibrated(candidates[best], experiment, splits, bench), options.out)
    print(f"Wrote {options.out}, for dt = {experiment.problem.dt:g}, with the settings “{best}”.")


def run_diagnose(options: Namespace) -> None:
    from scorestab.report.diagnosis import plot, statement

    files.require_new(options.out, options.overwrite)
    corrector, experiment = _corrector_with_experiment(options)
    if corrector.problem.equation.fixed or (experiment.ranges and experiment.data.path):
        raise InputError("diagnose does not take fixed fields, nor ranges with data files.")
    experiment.problem, experiment.ranges = corrector.problem, {}
    found = diagnose(corrector, experiment.splits().validation, experiment.reference)
    files.write(options.out, plot(found))
    if options.json:
        content = asdict(found) | {"holds": bool(found.holds_at), "distance": DISTANCE}
        print(files.strict_json(content), end="")
    else:
        print(statement(found), f"Plot: {options.out}", sep="\n")


def run_export(options: Namespace) -> None:
    from scorestab.export import c

    in_c = options.out.suffix == ".c"
    if options.out.suffix.lower() in (".h", ".f90", ".f", ".cpp", ".cc"):
        raise InputError(
            f"Give --out {options.out.with_suffix('.c')}, which writes .h and .f90 too."
        )
    written = c.paths(options.out) if in_c else [options.out]
    for path in written:
        files.require_new(path, options.overwrite)
    experiment = _experiment(options) if options.config or not in_c else None
    with warnings.catch_warnings():
        if in_c:
            warnings.filterwarnings("error", "scorestab: .* is left out", RuntimeWarning)
        try:
            corrector = _corrector(options, experiment)
        except RuntimeWarning as warning:
            part = str(warning).split()[1]
            raise InputError(
                f"{part} needs your own code: name its config with --config."
            ) from None
    if in_c:
        instructions = c.export(with_overrides(corrector, options), options.out)
    else:
        from scorestab.export.onnx import export

        instructions = export(corrector, options.out)
    print(f"Wrote {', '.join(map(str, written))}.", instructions, sep="\n")
