"""Count how often the checks flag a wrong run, and a usual one: python benchmarks/guards.py

A run is wrong if its error at the end is above both 0.02 and three times the worst on validation.
"""

import argparse
from contextlib import suppress
from dataclasses import replace

import recorder
import runs
import torch
from arguments import add_choices
from recorder import Figures
from torch import Tensor
from unfamiliar import distributions

import scorestab
from scorestab import Corrector, InputError
from scorestab.core.rollout import rollout
from scorestab.correction.corrector import auditor_of, guard_of
from scorestab.data.drawing import VALIDATION
from scorestab.data.reference_runs import solve_in_chunks
from scorestab.metrics.errors import field_error

UNTIL = {"advection": 2, "burgers": 0.5, "kdv": 2, "nls": 100, "euler": 0.75}
UNTIL |= dict.fromkeys(("euler_2d", "shallow_water"), 0.375)
# How many samples, by the number of axes: of each unfamiliar distribution, and of the usual one.
UNFAMILIAR_SAMPLES, USUAL_SAMPLES = {1: 8, 2: 2}, {1: 200, 2: 25}
_LEAST_WRONG_ERROR, _TIMES_THE_WORST = 0.02, 3
_USUAL_STREAM = 7

Flags = dict[str, Tensor]


@torch.no_grad()
def run_checked(corrector: Corrector, u0: Tensor, intervals: int) -> tuple[Tensor, Flags]:
    """Return the last states, and the samples that each check flags, as with `audit=True`."""
    guard, auditor = guard_of(corrector), auditor_of(corrector, asked=True)
    flags = {check: torch.zeros(len(u0), dtype=torch.bool) for check in ("range", "shape", "audit")}
    steps, previous = [n * corrector.score.every for n in range(intervals + 1)], u0
    for number, frame in enumerate(rollout(corrector.problem, corrector.scheme, u0, steps)):
        flags["range"] |= guard.without_shape().exceeded(frame.u)
        for excess in guard.excess_roughness(frame.u).values():
            flags["shape"] |= (excess > 1).any(1)
        if auditor.due(number):
            flags["audit"][list(auditor.causes(previous, frame.u, number))] = True
        previous = frame.u
    return previous, flags | {"any": torch.stack([*flags.values()]).any(0)}


def last_errors(corrector: Corrector, u0: Tensor, u: Tensor, intervals: int) -> Tensor:
    """Return the error of each state in `u`, that many intervals after `u0`."""
    problem, scheme = corrector.problem, corrector.fallback
    steps, observable = [intervals * corrector.score.every], problem.equation.observable
    for _ in range(3):  # some initial conditions are too wild for the reference's usual step
        with suppress(InputError):
            reference = solve_in_chunks(problem, scheme, u0.device, u0, steps, "Reference")[:, 0]
            return field_error(problem.equation, observable(u), observable(reference))
        scheme = replace(scheme, dt=scheme.own_dt(problem, steps) / 2)
    raise SystemExit("The reference blows up at a quarter of its step too.")


def count_flags(name: str, for_choosing: bool) -> Figures:
    """Count a shipped corrector's wrong runs and false alarms, by check.

    The checks' thresholds are chosen on other samples than those that the docs report, and on every
    second distribution alone.
    """
    experiment, corrector = runs.experiment(name), scorestab.load(name)
    problem, data, grid = corrector.problem, experiment.data, corrector.problem.grid
    intervals = problem.step_at(UNTIL[name]) // corrector.score.every
    seed, stride = (1, 2) if for_choosing else (2, 1)

    validation, _ = experiment.generator().draw(data.validation, VALIDATION)
    u, _ = run_checked(corrector, validation, intervals)
    worst = last_errors(corrector, validation, u, intervals).max().item()

    samples = [
        distribution.sample(grid, UNFAMILIAR_SAMPLES[grid.ndim], seed, stream)
        for stream, distribution in enumerate(distributions(name, data.initial))
    ]
    unfamiliar = torch.cat(samples[::stride]).to(problem.dtype)
    u, flags = run_checked(corrector, unfamiliar, intervals)
    tolerance = max(_LEAST_WRONG_ERROR, _TIMES_THE_WORST * worst)
    wrong = ~(last_errors(corrector, unfamiliar, u, intervals) <= tolerance)  # NaN is wrong too

    usual = data.initial.sample(grid, USUAL_SAMPLES[grid.ndim], seed, _USUAL_STREAM)
    _, alarms = run_checked(corrector, usual.to(problem.dtype), intervals)
    return {
        "unfamiliar": len(unfamiliar),
        "wrong": int(wrong.sum()),
        "caught": {check: int((flagged & wrong).sum()) for check, flagged in flags.items()},
        "usual": len(usual),
        "false_alarms": {check: int(flagged.sum()) for check, flagged in alarms.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_choices(parser, "correctors", UNTIL)
    parser.add_argument(
        "--choosing", action="store_true", help="print the counts for choosing checks; record none"
    )
    options = parser.parse_args()
    for name in options.correctors:
        recorder.record(
            f"checks/{name}",
            count_flags(name, options.choosing),
            command=f"python benchmarks/guards.py {name}",
            threads=torch.get_num_threads(),
            only_print=options.choosing,
        )


if __name__ == "__main__":
    main()
