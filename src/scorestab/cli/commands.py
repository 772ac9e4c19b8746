"""The commands that use a corrector or a data file."""

import sys
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import scorestab
from scorestab import files
from scorestab.cli import config
from scorestab.cli.parser import read_experiment
from scorestab.cli.retarget import retargeted
from scorestab.correction import file as corrector_file
from scorestab.correction.corrector import Corrector
from scorestab.data.consistency import consistency
from scorestab.data.initial_states import initial_states
from scorestab.data.restart import Restart
from scorestab.errors import InputError, suggest
from scorestab.evaluation import methods
from scorestab.evaluation.diagnose import DISTANCE, diagnose
from scorestab.evaluation.simulate import frame_steps, maker, simulate
from scorestab.evaluation.trial import Bench
from scorestab.evaluation.tune import tune_score
from scorestab.experiment import Experiment
from scorestab.reading import checks
from scorestab.reading.archive import Archive
from scorestab.reading.settings import Reading
from scorestab.rollout import Scheme


def _experiment(options: Namespace) -> Experiment | None:
    if options.overrides and not options.config:
        raise InputError(f"{options.overrides[0]} overrides a config, so it needs --config.")
    arguments = [f"--config={path}" for path in options.config]
    return read_experiment([*arguments, *options.overrides]) if arguments else None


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
    experiment = _experiment(options)
    assert experiment is not None
    corrector = _corrector(options, experiment)
    ours, theirs = corrector.problem, experiment.problem
    same_field = ours.shape == theirs.shape and ours.equation.complex == theirs.equation.complex
    if ours.grid != theirs.grid or not same_field:
        raise InputError(
            f"{options.corrector} was trained on another grid or field than the config's."
        )
    return corrector, experiment


def _reading(options: Namespace, experiment: Experiment | None) -> Reading:
    given = {name: getattr(options, name) for name in asdict(Reading())}
    given["endpoint"] = {"true": True, "false": False}.get(options.endpoint)
    defaults = experiment.data if experiment else Reading()
    return Reading(**{k: getattr(defaults, k) if v is None else v for k, v in given.items()})


def run_simulate(options: Namespace) -> int:
    files.require_new(options.out, options.overwrite)
    if options.resume and options.resume.resolve() == options.out.resolve():
        raise InputError(f"Writing to {options.out} would lose its frames. Choose another --out.")
    if bool(options.corrector) == bool(options.method) or (options.method and not options.config):
        raise InputError("Give either --corrector, or --config with --method.")
    experiment = _experiment(options) if options.config else None
    corrector, changes = None, None
    if options.corrector:
        corrector = _corrector(options, experiment)
        if corrector.local or not options.config:  # or else the overrides are the config's
            corrector, changes = retargeted(corrector, options, _reading(options, None))
        problem, scheme = corrector.problem, corrector.scheme
    else:
        assert experiment is not None
        problem, scheme = experiment.problem, _method(options.method, experiment)
        if options.method == "reference":
            problem = replace(problem, precision="float64")
    restart = Restart.read(options.resume, maker(problem, scheme)) if options.resume else None
    steps = frame_steps(problem, options.until, options.every, restart.frame.step if restart else 0)
    start = restart or initial_states(options.initial, _reading(options, None), problem)
    if not isinstance(start, Restart):
        problem.require_admissible(start)

    summary = simulate(
        problem, scheme, start, steps, options.out, corrector, options.compile, changes
    )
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
        print(f"{fell_back} sample(s) fell back to smaller steps; see `fallback_dt` there.")
    if diverged := int(np.isfinite(summary.blowup_time).sum()):
        first = np.nanmin(summary.blowup_time)
        print(f"{diverged} sample(s) diverged, the first at t = {first:g}.", file=sys.stderr)
    return 3 if diverged else 0


def _method(name: str, experiment: Experiment) -> Scheme:
    known = methods.fixed_methods(experiment)
    known["reference"] = experiment.reference or "There is no data.reference in the config."
    tuned = ("tuned_filter", "classical_best")
    if name in tuned and name not in known:
        validation = experiment.splits().validation
        known = methods.classical_methods(experiment, validation, Bench(experiment.problem))
    if name not in known:
        learned = "For a learned row, use --corrector. " * name.startswith("score")
        raise InputError(f"There is no method '{name}'. {learned}{suggest(name, {*known, *tuned})}")
    if isinstance(method := known[name], str):
        raise InputError(method)
    return method


def run_inspect(options: Namespace) -> None:
    experiment = _experiment(options)
    problem = experiment.problem if experiment else None
    archive = Archive(options.file, _reading(options, experiment), problem)
    grid, times = archive.grid or (problem.grid if problem else None), archive.times
    found: dict[str, Any] = {
        "layout": archive.layout.name,
        "files": len(archive.paths),
        "field": [part.array.name for part in archive.layout.groups[0]],
        "axes": ",".join(archive.layout.groups[0][0].axes),
        "samples": len(archive),
        "frames": archive.frames,
        "channels": archive.channels,
        "points": list(archive.points),
        "length": grid and list(grid.length),
        "origin": grid and list(grid.origin),
        "dropped_end_point": archive.dropped_end_point,
        "complex": archive.complex,
        "t_first": None if times is None else float(times[0]),
        "t_last": None if times is None else float(times[-1]),
        "warnings": checks.scan(archive).warnings,
    }
    if experiment:
        checks.require_same_field(archive, experiment.problem)
        found |= _consistency(archive, experiment)
    for warning in found["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    if options.json:
        print(files.strict_json(found), end="")
        return
    for key, value in found.items():
        if key != "warnings" and (value is not None or key != "cause"):
            shown = f"{value:.4g}" if isinstance(value, float) else value
            print(f"{key.replace('_', ' '):<18} {'unknown' if value is None else shown}")


def _consistency(archive: Archive, experiment: Experiment) -> dict[str, Any]:
    if experiment.reference is None:
        reason = "there is no equation to check against"
    elif archive.times is None or archive.frames < 2:
        reason = "the check needs two frames, and their times or --frame_dt"
    else:
        check = consistency(archive, experiment.problem, experiment.reference)
        return {"consistent": check.cause is None, **check._asdict()}
    return {"consistent": None, "time_scale": None, "cause": reason}


def run_tune(options: Namespace) -> None:
    files.require_new(options.out, options.overwrite)
    corrector, experiment = _corrector_with_experiment(options)
    if options.dt is not None:
        experiment.problem = replace(experiment.problem, dt=options.dt)
    corrector.problem, corrector.integrator = experiment.problem, experiment.integrator
    validation, bench = experiment.splits().validation, Bench(experiment.problem)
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
    corrector_file.write(candidates[best], options.out)
    print(f"Wrote {options.out}, for dt = {experiment.problem.dt:g}, with the settings “{best}”.")


def run_diagnose(options: Namespace) -> None:
    from scorestab.report.diagnosis import plot, statement

    files.require_new(options.out, options.overwrite)
    corrector, experiment = _corrector_with_experiment(options)
    experiment.problem = corrector.problem
    found = diagnose(corrector, experiment.splits().validation, experiment.reference)
    files.write(options.out, plot(found))
    if options.json:
        content = asdict(found) | {"holds": bool(found.holds_at), "distance": DISTANCE}
        print(files.strict_json(content), end="")
    else:
        print(statement(found), f"Plot: {options.out}", sep="\n")


def run_export(options: Namespace) -> None:
    from scorestab.export.onnx import export

    files.require_new(options.out, options.overwrite)
    instructions = export(_corrector(options, _experiment(options)), options.out)
    print(f"Wrote {options.out}.", instructions, sep="\n")
