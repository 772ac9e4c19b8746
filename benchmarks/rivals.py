"""A corrector against an expert's own remedies: python benchmarks/rivals.py fipy

Each rival is refined until it is as accurate at the horizon on validation. Both are then run on the
test set, in turn, with one worker and one thread.
"""

import argparse
from collections.abc import Iterable
from statistics import median

import runs
import torch

import scorestab
from scorestab import Scheme
from scorestab._util.registry import find
from scorestab.core.compiled_steps import Compiler
from scorestab.data.splits import Truth
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.config.yaml_files import import_class
from scorestab.fitting.evaluation.bench import Bench
from scorestab.fitting.evaluation.methods import summary
from scorestab.integrators import FiniteVolume, ForwardEuler, Function


def fipy() -> dict[str, Iterable[Scheme]]:
    def rewritten(counts: range, **arguments: bool) -> list[Scheme]:
        script = Function(factory=import_class("rewritten.make_step"), arguments=arguments)
        return [Scheme(script, dt=80 / n) for n in counts]

    return {
        "the rewritten script": rewritten(range(30, 131, 5)),
        "that behind the time filter": rewritten(range(50, 131, 10), filtered=True),
        "forward Euler": (Scheme(ForwardEuler(), dt=80 / n) for n in range(3200, 4001, 200)),
    }


def pyclaw() -> dict[str, Iterable[Scheme]]:
    solvers = {name: find("integrators", name).load() for name in ("ClawClassic", "SharpClaw")}
    solvers = {
        "the classic solver": solvers["ClawClassic"](),
        "that with Superbee": solvers["ClawClassic"](limiter="superbee"),
        "SharpClaw": solvers["SharpClaw"](),
        "scorestab's finite volumes, compiled": FiniteVolume(),
    }
    return {
        name: [Scheme(solver, dt=1, points=[n, n]) for n in range(64, 257, 8)]
        for name, solver in solvers.items()
    }


def main(name: str, folder: str | None) -> None:
    torch.set_num_threads(1)
    run = {"fipy": "cahn_hilliard", "pyclaw": "pyclaw_shallow_water"}[name]
    experiment = read_experiment([f"--config={runs.OTHER_CONFIGS[run]}"])
    if not folder:
        runs.results(run)
    ours = scorestab.load(folder or runs.FOLDER / run, experiment.components).scheme
    bench, splits = Bench(experiment.problem), experiment.splits()
    validation, test = (t.ends() for t in (splits.validation, splits.test))
    compilers: dict[str, Compiler] = {}

    def measured(scheme: Scheme, truth: Truth) -> tuple[float, float]:
        own = isinstance(scheme.integrator, FiniteVolume | ForwardEuler)
        compiler = compilers.setdefault(summary(scheme), Compiler(steps=own))
        outcome = bench.run(scheme, truth.u[:, 0], truth.steps, None, truth.given, compiler)
        return bench.errors(outcome.u, truth)[:, -1].mean().item(), outcome.seconds

    def cheapest(schemes: list[Scheme], target: float) -> Scheme:
        low, high = -1, len(schemes) - 1
        while high - low > 1:
            middle = min((low + high) // 2, 2 * low + 3)  # the far end is costly
            accurate = measured(schemes[middle], validation)[0] <= target
            low, high = (low, middle) if accurate else (middle, high)
        return schemes[high]

    target, (error, _) = measured(ours, validation)[0], measured(ours, test)
    print(
        f"The corrector's error is {error:.2g}.\n"
        "\n| rival | scheme | error | cost |\n|---|---|---|---|"
    )
    for label, schemes in {"fipy": fipy, "pyclaw": pyclaw}[name]().items():
        rival, few = cheapest(list(schemes), target), test.first(2)
        error = measured(rival, test)[0]
        cost = median(measured(rival, few)[1] / measured(ours, few)[1] for _ in range(3))
        print(f"| {label} | {summary(rival)} | {error:.2g} | {cost:.2g} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["fipy", "pyclaw"])
    parser.add_argument("--run", help="a finished run; by default one is trained")
    given = parser.parse_args()
    main(given.name, given.run)
