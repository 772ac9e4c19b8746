"""Compare a corrector with an expert's own remedies: python benchmarks/rivals.py fipy

Each rival is refined until it is as accurate as the corrector at the horizon, on validation. Both
are then run on the test set, in turn, with one worker and one thread.
"""

import argparse
from collections.abc import Callable
from importlib import import_module
from statistics import median

import recorder
import runs
import torch
from recorder import Figures

import scorestab
from scorestab import Scheme
from scorestab.core.allocator import keep_freed_memory
from scorestab.core.compiled_steps import Compiler
from scorestab.data.splits import ReferenceSolutions
from scorestab.fitting.evaluation.bench import Bench, Outcome
from scorestab.integrators import FiniteVolume, ForwardEuler, Function, Integrator

Refinements = dict[str, Scheme]
"""One rival, from its cheapest to its most accurate, by what the docs call each refinement."""
_TIMED_SAMPLES, _TIMINGS = 2, 3


def fipy_rivals() -> dict[str, Refinements]:
    def in_steps(integrator: Integrator, counts: range) -> Refinements:
        return {f"{count} steps": Scheme(integrator, dt=80 / count) for count in counts}

    make_step = import_module("rewritten").make_step  # beside the config, which has been read
    filtered = Function(factory=make_step, arguments={"filtered": True})
    return {
        "rewritten": in_steps(Function(factory=make_step), range(30, 131, 5)),
        "rewritten_filtered": in_steps(filtered, range(50, 131, 10)),
        "forward_euler": in_steps(ForwardEuler(), range(3200, 4001, 200)),
    }


def pyclaw_rivals() -> dict[str, Refinements]:
    from scorestab_pyclaw import ClawClassic, SharpClaw

    def on_grids(solver: Integrator) -> Refinements:
        # A dt beyond the horizon lets the solver take one call.
        return {f"{n}² cells": Scheme(solver, dt=1, points=[n, n]) for n in range(64, 257, 8)}

    return {
        "classic": on_grids(ClawClassic()),
        "superbee": on_grids(ClawClassic(limiter="superbee")),
        "sharpclaw": on_grids(SharpClaw()),
        "finite_volumes": on_grids(FiniteVolume()),
    }


SOLVERS = {
    "fipy": ("cahn_hilliard", fipy_rivals),
    "pyclaw": ("pyclaw_shallow_water", pyclaw_rivals),
}


class Runner:
    """Runs schemes to the horizon. scorestab's own solvers are compiled, once each."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._compilers: dict[int, Compiler] = {}

    def error(self, scheme: Scheme, references: ReferenceSolutions) -> float:
        u = self._run(scheme, references).u
        return self._bench.errors(u, references)[:, -1].mean().item()

    def seconds(self, scheme: Scheme, references: ReferenceSolutions) -> float:
        return self._run(scheme, references).seconds

    def _run(self, scheme: Scheme, references: ReferenceSolutions) -> Outcome:
        is_built_in = isinstance(scheme.integrator, FiniteVolume | ForwardEuler)
        compiler = self._compilers.setdefault(id(scheme), Compiler(steps=is_built_in))
        return self._bench.run_beside(scheme, references, compiler=compiler)


def cheapest_accurate(refinements: Refinements, is_accurate: Callable[[Scheme], bool]) -> str:
    """Return the first accurate refinement, or else the last, by a search that starts cheap."""
    names = list(refinements)
    too_coarse, enough = -1, len(names) - 1
    while enough - too_coarse > 1:
        trial = min((too_coarse + enough) // 2, 2 * too_coarse + 3)
        if is_accurate(refinements[names[trial]]):
            enough = trial
        else:
            too_coarse = trial
    return names[enough]


def compare(solver: str, folder: str | None) -> Figures:
    run, make_rivals = SOLVERS[solver]
    experiment = runs.experiment(run)
    corrected = scorestab.load(folder or runs.finished(run), experiment.components).scheme
    runner, splits = Runner(Bench(experiment.problem)), experiment.splits()
    validation, test = splits.validation.ends(), splits.test.ends()
    timed, target = test.first(_TIMED_SAMPLES), runner.error(corrected, validation)

    figures, rivals = {}, make_rivals()
    for name, refinements in rivals.items():
        refinement = cheapest_accurate(
            refinements, lambda scheme: runner.error(scheme, validation) <= target
        )
        rival = refinements[refinement]
        error = runner.error(rival, test)
        ratios = [
            runner.seconds(rival, timed) / runner.seconds(corrected, timed) for _ in range(_TIMINGS)
        ]
        figures[name] = {"refinement": refinement, "error": error, "cost": median(ratios)}
        print(name, figures[name], flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", choices=SOLVERS)
    parser.add_argument("--run", help="a finished run of the config; by default one is trained")
    options = parser.parse_args()
    torch.set_num_threads(1)
    keep_freed_memory()  # as scorestab's own commands do
    figures = compare(options.solver, options.run)
    command = f"python benchmarks/rivals.py {options.solver}"
    recorder.record(f"rivals/{options.solver}", figures, command=command, threads=1)


if __name__ == "__main__":
    main()
