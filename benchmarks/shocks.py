"""What a local corrector gains over its bare solver: python benchmarks/shocks.py euler

The gain is the solver's L1 error of density, or depth, over the corrected scheme's on the same
grid. The bare solver runs to the end in one call, which is its most accurate way. The section
`harm` has faint waves, strong shocks and nearly dry beds.
"""

import argparse
import math
from dataclasses import replace

import harm
import torch
from torch import Tensor

import scorestab
from scorestab import Corrector, Grid, Scheme, solve
from scorestab.fitting.config.parser import read_experiment
from scorestab.initial import DamBreak, EulerCase
from scorestab.initial.regions import speed_ratio
from scorestab.initial.textbook import CASES
from scorestab.integrators import FiniteVolume

TEST_STREAM, LONG_STREAM = 2, 4
START_SPEED = 0.8  # within the range of the training starts


def errors(corrector: Corrector, u0: Tensor, steps: int, refinement: int) -> dict[str, Tensor]:
    """The L1 error of the first channel after that many steps, by method and sample."""
    problem = replace(corrector.problem, precision="float64")
    whole = replace(problem, dt=steps * problem.dt)

    def end(on: scorestab.Problem, scheme: Scheme) -> Tensor:
        large = scheme.points is not None and (problem.grid.ndim > 1 or len(u0) > 1)
        return solve(on, scheme, u0, [whole.dt], compile=large).u[:, 0, 0]

    true = end(whole, Scheme(FiniteVolume(), points=list(problem.grid.refined(refinement).points)))
    ends = {
        "bare": end(whole, Scheme(corrector.integrator)),
        "weno5": end(whole, Scheme(FiniteVolume(reconstruction="weno5"))),
        "corrected": end(problem, corrector.scheme),
    }
    return {name: (u - true).abs().flatten(1).mean(1) for name, u in ends.items()}


def report(label: str, found: dict[str, Tensor]) -> None:
    bare, lost = found["bare"].mean(), int(found["corrected"].isnan().sum())
    gains = (f"{bare / found[name].nanmean():.2f}" for name in ("corrected", "weno5"))
    print(f"| {label} | {' | '.join(gains)} | {lost} of {len(found['bare'])} |", flush=True)


def textbook(corrector: Corrector, refinement: int) -> None:
    ndim, equation = corrector.problem.grid.ndim, corrector.problem.equation
    starts = {"dam break": (DamBreak(), 0.5, "wall")}
    if isinstance(equation, scorestab.equations.Euler):
        cases = {n: case for n, case in CASES.items() if len(case.states[0]) == ndim + 2}
        starts = {n: (EulerCase(name=n), case.until, case.boundary) for n, case in cases.items()}
    for name, (family, until, boundary) in starts.items():
        for cells in (200, 400) if ndim == 1 else (64, 128):
            moved = corrector.on(Grid([cells] * ndim, boundary=boundary))
            u0 = family.sample(moved.problem.grid)
            steps = math.ceil(until / (moved.problem.dt * speed_ratio(equation, u0, START_SPEED)))
            found = errors(moved.on(dt=until / steps), u0, steps, refinement)
            report(f"{name}, {cells} cells", found)


def main(config: str, source: str, sections: list[str]) -> None:
    experiment, corrector = read_experiment([f"--config={config}"]), scorestab.load(source)
    data, grid, problem = experiment.data, experiment.problem.grid, experiment.problem
    steps = problem.step_at(max(data.times))
    refinement = experiment.reference.own_grid(problem).points[0] // grid.points[0]
    if {"held_out", "textbook"} & set(sections):
        print("| starts | gain | WENO-5's gain | diverged |\n|---|---|---|---|")
    if "held_out" in sections:
        for boundary in ("wall", "outflow"):
            moved = corrector.on(replace(grid, boundary=boundary))
            u0 = data.initial.sample(grid, data.test, data.seed, TEST_STREAM)
            report(f"held out, {boundary}", errors(moved, u0, steps, refinement))
    if "textbook" in sections:
        textbook(corrector, refinement if grid.ndim == 1 else 4)
    if "harm" in sections:
        harm.report(corrector)
    if "long" in sections:
        u0 = data.initial.sample(grid, 1000 if grid.ndim == 1 else 50, data.seed, LONG_STREAM)
        double = replace(problem, precision="float64")
        u = solve(double, corrector.scheme, u0, [10 * steps * problem.dt], compile=True).u[:, 0]
        quantities = torch.stack([*problem.equation.positive_quantities(u).values()], 1)
        lost = int((~(quantities > 0).flatten(1).all(1)).sum())
        before, after = (problem.equation.invariants(v, grid) for v in (u0, u))
        drift = max((after[n] / before[n] - 1).abs().nan_to_num(0).max() for n in before)
        print(f"\nTo ten times the horizon, {lost} of {len(u)} diverged or lost positivity.")
        print(f"The totals of {' and '.join(before)} changed by at most {drift:.1e}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="of a config in conf/, and by default of its corrector")
    parser.add_argument("--corrector")
    parser.add_argument("--sections", nargs="+", default=["held_out", "textbook", "harm", "long"])
    given = parser.parse_args()
    main(f"conf/{given.name}.yaml", given.corrector or given.name, given.sections)
