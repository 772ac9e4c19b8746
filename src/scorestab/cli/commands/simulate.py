"""`simulate`."""

import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np

from scorestab._util import files
from scorestab.cli.loading import (
    named_corrector,
    named_experiment,
    reading_options,
)
from scorestab.core.compiled_steps import Compiler
from scorestab.core.scheme import Scheme
from scorestab.correction.simulation.initial_states import initial_states
from scorestab.correction.simulation.resume import Restart
from scorestab.correction.simulation.simulate import frame_steps, maker, simulate
from scorestab.correction.simulation.watch import Watch
from scorestab.data.reading.settings import Reading
from scorestab.data.vetting import require_sound
from scorestab.data.writer import stored_grid
from scorestab.equations.positivity import require_admissible
from scorestab.errors import InputError, suggest
from scorestab.fitting.config.corrector_overrides import retargeted, warn_of_another_problem
from scorestab.fitting.config.overrides import (
    PROBLEM_AND_PARTS,
    READING,
    VALIDATION,
    overrides_of,
    require_used,
)
from scorestab.fitting.evaluation import methods
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.experiment import Experiment
from scorestab.problem.fixed_fields import cleaned, with_fixed
from scorestab.problem.setting import Given

_TUNED = ("tuned_filter", "classical_best")


def run_simulate(options: Namespace) -> int:
    files.require_new(options.out, options.overwrite)
    _require_agreeing_flags(options)
    experiment = named_experiment(options, options.method in _TUNED) if options.config else None
    corrector, changes = None, None
    if options.corrector:
        trained = named_corrector(options, experiment)
        corrector, changes = retargeted(trained, experiment, options, reading_options(options))
        if experiment:
            warn_of_another_problem(trained, experiment, options)
        problem, scheme = corrector.problem, corrector.scheme
    else:
        assert experiment is not None
        require_used(options, _sections(options.method, experiment), f"--method {options.method}")
        problem, scheme = experiment.problem, _method(options.method, experiment)
        if options.method == "reference":
            problem = replace(problem, precision="float64")
    if options.resume:
        start = Restart.read(options.resume, maker(problem, scheme), problem.equation.fixed)
        located = stored_grid(options.resume, problem.grid)
    else:
        reading = reading_options(options)
        u0, fixed, located = initial_states(options.initial, reading, problem, options.fixed)
        start = Restart(u0, fixed)
        if any(override.key == "problem.grid.origin" for override in overrides_of(options)):
            located = problem.grid
    steps = frame_steps(
        problem, options.until, options.every, start.frame.step if start.frame else 0
    )
    if not start.frame:
        u0 = cleaned(with_fixed(problem, start.fixed), start.initial)
        require_admissible(problem.equation, u0)
        require_sound(problem, scheme, u0, Given(fixed=start.fixed))

    compiler = None
    if options.compile or not options.no_native:
        compiler = Compiler(
            quiet=not options.compile, steps=options.compile, always=options.compile
        )
    watch = Watch(corrector, audit=not options.no_audit) if corrector else None
    summary = simulate(
        problem, scheme, start, steps, options.out, watch, compiler, changes, located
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
        print(f"{fell_back} sample(s) fell back to smaller steps; see `flagged_cause` there.")
    if diverged := int(np.isfinite(summary.blowup_time).sum()):
        first = np.nanmin(summary.blowup_time)
        print(f"{diverged} sample(s) diverged, the first at t = {first:g}.", file=sys.stderr)
    return 3 if diverged else 0


def _require_agreeing_flags(options: Namespace) -> None:
    if options.resume and options.fixed:
        raise InputError("--resume takes the fixed fields from that file. Leave --fixed out.")
    for name in vars(Reading()) if options.resume else ():
        if getattr(options, name) is not None:
            raise InputError(f"--{name} says how to read --initial. With --resume, leave it out.")
    if options.resume and options.resume.resolve() == options.out.resolve():
        raise InputError(f"Writing to {options.out} would lose its frames. Choose another --out.")
    if bool(options.corrector) == bool(options.method) or (options.method and not options.config):
        raise InputError("Give either --corrector, or --config with --method.")
    if options.compile and options.no_native:
        raise InputError("--compile turns the correction into C too. Leave it or --no_native out.")


def _sections(method: str, experiment: Experiment) -> list[str]:
    """The sections of the config that have an effect on a classical method's run."""
    sections = [*PROBLEM_AND_PARTS, "compare.methods", "data.path"]
    if experiment.data.path:  # whose files may give the problem its channels and boundaries
        sections += READING
    if method in _TUNED:
        sections += [*VALIDATION, "search", "calls"]
    return sections


def _method(name: str, experiment: Experiment) -> Scheme:
    known = methods.fixed_methods(experiment)
    known["reference"] = experiment.reference or "There is no data.reference in the config."
    if name in _TUNED and name not in known:
        validation = experiment.splits().validation
        known = methods.classical_methods(experiment, validation, Bench(experiment.problem))
    if name not in known:
        learned = "For a learned row, use --corrector. " if name.startswith("score") else ""
        raise InputError(
            f"There is no method '{name}'. {learned}{suggest(name, {*known, *_TUNED})}"
        )
    if isinstance(method := known[name], str):
        raise InputError(method)
    return method
