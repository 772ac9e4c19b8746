"""Train a corrector for heart tissue on cells of 1 mm, where the bare wave does not even move."""

import argparse
from pathlib import Path

import expert
import luo_rudy
import measures
import waves

import scorestab
from scorestab.equations import Unknown
from scorestab.initial import Obstacles
from scorestab.integrators import Function

FINITEWAVE_PYTHON = Path(__file__).parent / ".venv/bin/python"
CASES = ("sheet", "scars", "slab")


def settings(case: str = "sheet", in_c: bool = False) -> dict:
    """The arguments of `scorestab.fit`. With `in_c`, the C solver is the one to be corrected."""
    if case == "sheet":
        accurate = Function(factory="finitewave_solver.make_step", python=FINITEWAVE_PYTHON)
    else:  # the C solver makes these data far sooner, and agrees with Finitewave
        accurate, in_c = Function(step=expert.reference_step), True
    depth = [8] if case == "slab" else []
    fixed = {"fluid": Obstacles(share=0.1)} if case == "scars" else {}
    symmetries = ("mirror_x", "mirror_y", "swap_xy", *(["mirror_z"] if depth else []))
    runs = {"train": 48, "validation": 4, "test": 16, "train_until": 48, "frame_steps": 1}
    model: dict = {}
    if case == "slab":  # it has eight times the cells, so it gets fewer runs and a narrower network
        runs["train"] = 20
        model = {"network": {"channels": [16, 16, 16], "kernel": 3}, "finetune": {"steps": 5000}}
    elif case == "scars":
        model = {"finetune": {"steps": 6000}}
    return {
        "step": Function(step=expert.step) if in_c else accurate,
        "grid": scorestab.Grid([32, 32, *depth], length=[32, 32, *depth], boundary="wall"),
        "train_on": scorestab.Grid([24, 24, *depth], length=[24, 24, *depth], boundary="wall"),
        "dt": 4,
        "until": 100,
        "initial": waves.initial,
        "reference": {"step": accurate, "refine": 4},
        "equation": Unknown(
            channels=8, channel_names=luo_rudy.CHANNELS, symmetries=symmetries, fixed=tuple(fixed)
        ),
        "calibrate": {"diffusivity": [0.08, 0.8], "gna": [10, 40]},
        "config": {
            # Both solvers choose their own inner step, so a check at half of dt would show nothing.
            "data": runs | {"fixed": fixed, "reference_error": 1e-6},
            "model": model,
            "compare": {"error": measures.voltage_error},
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=CASES, default="sheet")
    parser.add_argument("--alone", action="store_true", help="let the network take the whole step")
    parser.add_argument("--in-c", action="store_true", help="correct the C solver, not Finitewave")
    parser.add_argument("--run-dir", help="the run's folder; by default a new one under runs/")
    options = parser.parse_args()
    arguments = settings(options.case, options.in_c)
    print(scorestab.fit(**arguments, solver=not options.alone, run_dir=options.run_dir))
