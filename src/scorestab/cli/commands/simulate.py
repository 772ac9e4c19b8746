"""`scorestab simulate`: run a corrector or a classical method from given initial conditions."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from scorestab._util import files
from scorestab.cli.loading import named_corrector, named_experiment, reading_flags, whole_corrector
from scorestab.correction.simulation.request import (
    SimulationRequest,
    SimulationResult,
    simulate_corrector,
    simulate_scheme,
)
from scorestab.data.reading.settings import Reading
from scorestab.data.writer import data_file_of, files_written
from scorestab.errors import InputError
from scorestab.fitting.classical_schemes import TUNED_METHODS, keys_used_by, problem_and_scheme
from scorestab.fitting.config.corrector_overrides import asked_changes, warn_of_another_problem
from scorestab.fitting.config.overrides import parse_overrides, require_used, sets_key
from scorestab.grid import Domain

_DIVERGED = 3


def run(options: Namespace) -> int:
    """Write the run's frames, and return the exit status, which says if a sample diverged."""
    files.require_new(options.out, options.overwrite)
    _require_agreeing_flags(options)
    overrides = parse_overrides(options.overrides)
    request = SimulationRequest(
        out=options.out,
        until=options.until,
        every=options.every,
        initial=options.initial or "",
        reading=Reading(**reading_flags(options)),
        fixed=options.fixed,
        resume=options.resume,
        keeps_files_origin=not sets_key(overrides, "problem.grid.origin"),
        native=not options.no_native,
        compiles_solver=options.compile,
        audit=not options.no_audit,
    )
    experiment = named_experiment(options, choose=options.method in TUNED_METHODS)
    if options.corrector:
        corrector = named_corrector(options, experiment)
        if not corrector.needs_solver:  # whose scheme would run even with a part left out
            corrector = whole_corrector(options, experiment)
        changes = asked_changes(corrector, experiment, overrides)
        if experiment:
            warn_of_another_problem(corrector, experiment, overrides)
        written = _files_to_write(options, corrector.problem.grid)
        outcome = simulate_corrector(corrector, changes, request)
        return _report(outcome, written, corrector.score.every)
    assert experiment is not None
    require_used(overrides, keys_used_by(options.method, experiment), f"--method {options.method}")
    problem, scheme = problem_and_scheme(options.method, experiment)
    written = _files_to_write(options, problem.grid)
    return _report(simulate_scheme(problem, scheme, request), written)


def _files_to_write(options: Namespace, grid: Domain) -> list[Path]:
    """The files that the run will write, once it is sure that this loses nothing."""
    paths = files_written(options.out, grid)
    for path in paths:
        files.require_new(path, options.overwrite)
    if options.resume and data_file_of(options.resume).resolve() == paths[-1].resolve():
        raise InputError(f"Writing to {options.out} would lose its frames. Choose another --out.")
    return paths


def _require_agreeing_flags(options: Namespace) -> None:
    """Refuse flags that contradict each other, or of which one would have no effect."""
    if options.resume:
        if options.fixed:
            raise InputError("--resume takes the fixed fields from that file. Leave --fixed out.")
        if flags := list(reading_flags(options)):
            raise InputError(
                f"--{flags[0]} says how to read --initial. With --resume, leave it out."
            )
    if bool(options.corrector) == bool(options.method) or (options.method and not options.config):
        raise InputError("Give either --corrector, or --config with --method.")
    if options.compile and options.no_native:
        raise InputError("--compile turns the correction into C too. Leave it or --no_native out.")


def _report(outcome: SimulationResult, written: list[Path], interval: int = 1) -> int:
    """Print what was written, and return the exit status. `interval` is that of the corrections."""
    summary, steps, dt = outcome
    names = " and ".join(map(str, written))
    print(
        f"Wrote {names}: {len(summary.blowup_time)} sample(s), {len(steps)} frames "
        f"to t = {steps[-1] * dt:g}."
    )
    if any(step % interval for step in steps):
        print(
            "Some frames fall between corrections, and are less accurate than those at multiples "
            f"of t = {interval * dt:g}."
        )
    fell_back = np.isfinite(summary.fallback_dt).sum()
    if fell_back:
        print(f"{fell_back} sample(s) fell back to smaller steps; see `flagged_cause` there.")
    diverged = np.isfinite(summary.blowup_time).sum()
    if not diverged:
        return 0
    first = np.nanmin(summary.blowup_time)
    print(f"{diverged} sample(s) diverged, the first at t = {first:g}.", file=sys.stderr)
    return _DIVERGED
