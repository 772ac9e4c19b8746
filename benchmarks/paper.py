"""Measure what docs/paper.md shows: python benchmarks/paper.py [SECTION ...]

The section `train` trains the runs behind the tables of Gal, Haber and Ascher (arXiv:2607.25119).
The others need no training. The published figures are in `tables/paper.py`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import replace

import recorder
import runs
import torch
from arguments import add_choices
from recorder import Figures

from scorestab import Scheme, solve
from scorestab.initial import Cosine
from scorestab.integrators import LeapFrog
from scorestab.metrics import relative_l2
from scorestab.metrics.stability import drifts
from scorestab.stabilizers import Projection

HORIZON = 10
TIME_STEPS = (5e-4, 2e-4, 1e-4, 5e-5, 2e-5, 1e-5)
DIAGNOSED = ("advection", "burgers", "kdv", "nls")


def projection_alone() -> Figures:
    """The errors of leap-frog on KdV with a projection and no network, for the ablation."""
    experiment = runs.experiment("kdv", choose=True)
    problem, reference = experiment.problem, experiment.splits().cases["paper"].u
    u0, scheme = reference[:, 0], Scheme(LeapFrog(start="copy"), [Projection(iterations=1)])
    u = solve(problem, scheme, u0, [HORIZON]).u[:, 0]
    return {
        "drift_energy": drifts(problem, u, u0)["energy"].item(),
        "relative_l2": relative_l2(u, reference[:, -1]).item(),
    }


def leapfrog_blowup() -> Figures:
    """When leap-frog on KdV blows up, for each time step."""
    problem = replace(runs.experiment("kdv").problem, precision="float64")
    scheme, u0 = Scheme(LeapFrog(start="copy")), Cosine().sample(problem.grid)
    return {
        f"{dt:g}": solve(replace(problem, dt=dt), scheme, u0, [HORIZON]).blowup_time.item()
        for dt in TIME_STEPS
    }


def stability() -> Figures:
    """The terms of the stability theorem for shipped correctors, from `scorestab diagnose`."""
    figures = {}
    for name in DIAGNOSED:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "scorestab", "diagnose", "--corrector", name, "--json"]
            terms = json.loads(subprocess.check_output([*command, "--out", f"{folder}/plot.png"]))
        figures[name] = {
            "least_contraction": min(rho for rho in terms["contraction"] if rho is not None),
            **{key: terms[key] for key in ("lipschitz", "defect", "clean_displacement")},
            "condition_holds": _least_and_largest(terms["holds_at"]),
            "cycle_contracts": _least_and_largest(terms["cycle_holds_at"]),
        }
    return figures


def _least_and_largest(radii: list[float]) -> list[float]:
    return [min(radii), max(radii)] if radii else []


MEASUREMENTS = {
    section.__name__: section for section in (projection_alone, leapfrog_blowup, stability)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_choices(parser, "sections", ["train", *MEASUREMENTS])
    for name in parser.parse_args().sections:
        if name == "train":
            runs.finish(runs.PAPER_RUNS)
        else:
            recorder.record(
                f"paper/{name}",
                MEASUREMENTS[name](),
                threads=torch.get_num_threads(),
                command=f"python benchmarks/paper.py {name}",
            )


if __name__ == "__main__":
    main()
