"""Train a corrector for scikit-fem's Cahn–Hilliard step, and test it on a larger, unseen mesh."""

import argparse

import phase_field
import porous

import scorestab
from scorestab.equations import Unknown
from scorestab.integrators import Function

CASES = {
    # The maker of meshes, the side of the test mesh, the side and the number of training meshes,
    # and the runs on each of those.
    "plate": (porous.plate, 48, 32, 48, 4),
    "block": (porous.block, 12, 9, 16, 3),
}


def settings(case: str = "plate") -> dict:
    """The arguments of `scorestab.fit`."""
    make_mesh, test_side, side, meshes, runs = CASES[case]
    symmetries = ("mirror_x", "mirror_y", "swap_xy", *(["mirror_z"] if case == "block" else []))
    return {
        "step": Function(factory=phase_field.make_step),
        "grid": scorestab.Mesh(*make_mesh(test_side, seed=0)),
        "train_on": [scorestab.Mesh(*make_mesh(side, seed)) for seed in range(1, meshes + 1)],
        "dt": 8,
        "until": 80,
        "initial": phase_field.initial,
        "reference": {"step": Function(factory=phase_field.make_accurate_step), "dt": 8},
        "equation": Unknown(channel_names=("c",), conserved=(0,), symmetries=symmetries),
        "config": {
            "data": {"train": meshes * runs, "validation": 8, "test": 8, "train_until": 96},
            "calls": 8000 if case == "plate" else 3000,
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=CASES, default="plate")
    parser.add_argument("--run-dir", help="the run's folder; by default a new one under runs/")
    options = parser.parse_args()
    print(scorestab.fit(**settings(options.case), run_dir=options.run_dir))
