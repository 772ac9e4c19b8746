"""How often the checks flag a wrong run, and a usual one: python benchmarks/guards.py [NAME ...]

A run is wrong if its error at the end passes both 0.02 and three times the worst on validation.
"""

import argparse
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from unfamiliar import families

import scorestab
from scorestab import Corrector, InputError
from scorestab.core.rollout import rollout
from scorestab.data.drawing import VALIDATION
from scorestab.data.solutions import solutions
from scorestab.fitting.config.parser import read_experiment
from scorestab.metrics.errors import field_error

UNTIL = {"advection": 2, "burgers": 0.5, "kdv": 2, "nls": 100, "euler": 0.75}
UNTIL |= dict.fromkeys(("euler_2d", "shallow_water"), 0.375)
CHECKS = ("range", "shape", "audit", "any")


@torch.no_grad()
def run(corrector: Corrector, u0: Tensor, intervals: int) -> tuple[Tensor, dict[str, Tensor]]:
    """The last state, and the samples that each check flags, as in `start(u0, audit=True)`."""
    guard, auditor, interval = (
        corrector._guard,
        corrector._auditor(asked=True),
        corrector.score.every,
    )
    flags = {check: torch.zeros(len(u0), dtype=torch.bool) for check in CHECKS[:3]}
    steps, before = range(0, intervals * interval + 1, interval), u0
    for number, frame in enumerate(rollout(corrector.problem, corrector.scheme, u0, steps)):
        flags["range"] |= guard.without_shape().exceeded(frame.u)
        for excess in guard.excess_roughness(frame.u).values():
            flags["shape"] |= (excess > 1).any(1)
        if auditor.due(number):
            flags["audit"][list(auditor.causes(before, frame.u, number))] = True
        before = frame.u
    return before, flags | {"any": torch.stack([*flags.values()]).any(0)}


def reference(corrector: Corrector, u0: Tensor, steps: list[int]) -> Tensor:
    """The last true states. Some starts are too wild for the reference's usual step."""
    problem, scheme = corrector.problem, corrector.fallback
    for _ in range(3):
        with suppress(InputError):
            return solutions(problem, scheme, torch.device("cpu"), u0, steps, "Reference")[:, 0]
        scheme = replace(scheme, dt=scheme.own_dt(problem, steps) / 2)
    raise SystemExit("The reference blows up at a quarter of its step too.")


def counts(name: str, seed: int, every: int) -> Counter:
    experiment, corrector = read_experiment([f"--config=conf/{name}.yaml"]), scorestab.load(name)
    problem, data, flat = corrector.problem, experiment.data, corrector.problem.grid.ndim == 1
    intervals = problem.step_at(UNTIL[name]) // corrector.score.every
    steps = [intervals * corrector.score.every]

    def errors(u0: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        u, flags = run(corrector, u0, intervals)
        true = reference(corrector, u0, steps)
        observed = map(problem.equation.observable, (u, true))
        return field_error(problem.equation, *observed), flags

    worst = errors(experiment.generator().draw(data.validation, VALIDATION)[0])[0].max()
    chosen = [*enumerate(families(name, data.initial))][::every]
    odd = torch.cat([f.sample(problem.grid, 8 if flat else 2, seed, n) for n, f in chosen])
    error, flags = errors(odd.to(problem.dtype))
    wrong = ~(error <= max(0.02, 3 * worst))
    usual = data.initial.sample(problem.grid, 200 if flat else 25, seed, 7).to(problem.dtype)
    alarms = run(corrector, usual, intervals)[1]
    found = Counter(starts=len(odd), wrong=int(wrong.sum()), usual=len(usual))
    for check in CHECKS:
        found[f"caught {check}"] = int((flags[check] & wrong).sum())
        found[f"alarm {check}"] = int(alarms[check].sum())
    return found


def row(name: str, found: Counter) -> str:
    caught, alarms = (
        " / ".join(str(found[f"{k} {c}"]) for c in CHECKS) for k in ("caught", "alarm")
    )
    cells = name, found["starts"], found["wrong"], caught, found["usual"], alarms
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=UNTIL)
    parser.add_argument("--choosing", action="store_true", help="the starts for choosing checks")
    given, total, checks = parser.parse_args(), Counter(), " / ".join(CHECKS)
    print(f"| corrector | unfamiliar starts | wrong | flagged: {checks} | usual starts | flagged |")
    print("|---" * 6 + "|")
    for name in given.names:
        total.update(found := counts(name, *((1, 2) if given.choosing else (2, 1))))
        print(row(f"`{name}`", found), flush=True)
    print(row("all", total))
