"""Measure what a fluid's corrector gains over its solver: python benchmarks/shocks.py euler

The gain is the solver's L1 error of density, or depth, over the corrected scheme's on the same
grid. The solver runs to the end in one call, which is its most accurate way.
"""

import argparse
import math
from dataclasses import replace

import harm
import recorder
import runs
import torch
from recorder import Figures
from torch import Tensor

import scorestab
from scorestab import Corrector, Grid, Problem, Scheme, solve
from scorestab.correction.corrector import guard_of
from scorestab.data.drawing import TEST, VALIDATION
from scorestab.equations import Euler
from scorestab.fitting.experiment import Experiment
from scorestab.initial import DamBreak, EulerCase
from scorestab.initial.regions import speed_ratio
from scorestab.initial.textbook import CASES
from scorestab.integrators import FiniteVolume

# These go by the number of axes.
TEXTBOOK_CELLS = {1: (200, 400), 2: (64, 128)}
TEXTBOOK_REFINEMENT = {1: 8, 2: 4}
LONG_SAMPLES = {1: 1000, 2: 50}
WARNING_SAMPLES = 1000
_LONG_STREAM = 4  # of random numbers, which no training uses
_FASTEST_WAVE = 0.8  # of a textbook case, whose time is scaled to lie within the training range


def gains(corrector: Corrector, u0: Tensor, steps: int, refinement: int) -> Figures:
    """Return the gains after that many steps, against a grid `refinement` times as fine."""
    problem = replace(corrector.problem, precision="float64")
    in_one_call = replace(problem, dt=steps * problem.dt)

    def last_density(on: Problem, scheme: Scheme, compile: bool = False) -> Tensor:
        return solve(on, scheme, u0, [in_one_call.dt], compile=compile).u[:, 0, 0]

    fine = Scheme(FiniteVolume(), points=list(problem.grid.refined(refinement).points))
    reference = last_density(in_one_call, fine, compile=problem.grid.ndim > 1 or len(u0) > 1)

    def errors(on: Problem, scheme: Scheme) -> Tensor:
        return (last_density(on, scheme) - reference).abs().flatten(1).mean(1)

    baseline = errors(in_one_call, Scheme(corrector.integrator))
    weno5 = errors(in_one_call, Scheme(FiniteVolume(reconstruction="weno5")))
    corrected = errors(problem, corrector.scheme)
    return {
        "samples": len(u0),
        "corrector": (baseline.mean() / corrected.nanmean()).item(),
        "worst": (baseline / corrected).nan_to_num(0).min().item(),
        "weno5": (baseline.mean() / weno5.nanmean()).item(),
        "diverged": int(corrected.isnan().sum()),
    }


def held_out(experiment: Experiment, corrector: Corrector) -> Figures:
    """The gains on the config's test set, between walls and with open ends."""
    data, problem, grid = experiment.data, experiment.problem, experiment.problem.grid
    u0, steps = data.initial.sample(grid, data.test, data.seed, TEST), _horizon_steps(experiment)
    refinement = experiment.reference.own_grid(problem).points[0] // grid.points[0]
    return {
        boundary: gains(corrector.on(replace(grid, boundary=boundary)), u0, steps, refinement)
        for boundary in ("wall", "outflow")
    }


def textbook(experiment: Experiment, corrector: Corrector) -> Figures:
    """The gains on the textbook cases, by case and by the cells on each axis."""
    ndim, equation = corrector.problem.grid.ndim, corrector.problem.equation
    if isinstance(equation, Euler):
        cases = {
            name: (EulerCase(name=name), case.until, case.boundary)
            for name, case in CASES.items()
            if len(case.states[0]) == equation.channels
        }
    else:
        cases = {"dam_break": (DamBreak(), 0.5, "wall")}
    figures: Figures = {name: {} for name in cases}
    for name, (initial, until, boundary) in cases.items():
        for cells in TEXTBOOK_CELLS[ndim]:
            moved = corrector.on(Grid([cells] * ndim, boundary=boundary))
            u0 = initial.sample(moved.problem.grid)
            steps = math.ceil(until / (moved.problem.dt * speed_ratio(equation, u0, _FASTEST_WAVE)))
            moved = moved.on(dt=until / steps)
            figures[name][cells] = gains(moved, u0, steps, TEXTBOOK_REFINEMENT[ndim])
    return figures


def long_runs(experiment: Experiment, corrector: Corrector) -> Figures:
    """How many runs to ten times the horizon lose positivity, and how far their totals drift."""
    problem, data = replace(experiment.problem, precision="float64"), experiment.data
    grid, equation = problem.grid, problem.equation
    u0 = data.initial.sample(grid, LONG_SAMPLES[grid.ndim], data.seed, _LONG_STREAM)
    until = 10 * _horizon_steps(experiment) * problem.dt
    u = solve(problem, corrector.scheme, u0, [until], compile=True).u[:, 0]
    is_positive = torch.stack([*equation.positive_quantities(u).values()], 1) > 0  # NaN is not
    before, after = equation.invariants(u0, grid), equation.invariants(u, grid)
    drifts = [(after[name] / before[name] - 1).abs().nan_to_num(0).max() for name in before]
    return {
        "samples": len(u),
        "failed": int((~is_positive.flatten(1).all(1)).sum()),
        "drift": max(drifts).item(),
    }


def warnings(experiment: Experiment, corrector: Corrector) -> Figures:
    """How many initial conditions like those of validation get a warning before the first step."""
    data, problem = experiment.data, corrector.problem
    u0 = data.initial.sample(problem.grid, WARNING_SAMPLES, data.seed, VALIDATION)
    warned = guard_of(corrector).start_causes(u0.to(problem.dtype))
    return {"samples": len(u0), "warned": len(warned)}


def _horizon_steps(experiment: Experiment) -> int:
    return experiment.problem.step_at(max(experiment.data.times))


SECTIONS = {
    "held_out": held_out,
    "textbook": textbook,
    "harm": lambda _, corrector: harm.measure(corrector),
    "warnings": warnings,
    "long": long_runs,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=("euler", "euler_2d", "shallow_water"))
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--corrector", help="another than the shipped one, which is not recorded")
    options = parser.parse_args()
    name = options.name
    experiment, corrector = runs.experiment(name), scorestab.load(options.corrector or name)
    for section in options.sections:
        recorder.record(
            f"shocks/{name}_{section}",
            SECTIONS[section](experiment, corrector),
            command=f"python benchmarks/shocks.py {name} --sections {section}",
            threads=torch.get_num_threads(),
            only_print=bool(options.corrector),
        )


if __name__ == "__main__":
    main()
