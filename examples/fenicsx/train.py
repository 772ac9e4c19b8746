"""Train a corrector for heart tissue in FEniCSx, on triangles that are wider than the front."""

import argparse
import os
from pathlib import Path

import numpy as np
import patches
import waves

import scorestab
from scorestab.equations import Unknown
from scorestab.integrators import Function

FENICSX = Path(os.environ.get("FENICSX", Path(__file__).parent / ".venv"))
TEST_WIDTH, TRAINING_WIDTH = 36, 22  # mm


def voltage_error(u: np.ndarray, reference: np.ndarray, mesh: scorestab.Mesh) -> float:
    """The relative L2 error of the voltage, over all frames of a run [time, channel, node]."""
    voltage, true = np.sqrt(mesh.volumes) * u[:, 0], np.sqrt(mesh.volumes) * reference[:, 0]
    return float(np.linalg.norm(voltage - true) / np.linalg.norm(true))


def settings() -> dict:
    """The arguments of `scorestab.fit`."""
    runs = {"train": 96, "validation": 6, "test": 12, "frame_steps": 1}
    return {
        "step": Function(factory="monodomain.make_step", python=FENICSX / "bin/python"),
        "grid": scorestab.Mesh(*patches.patch(TEST_WIDTH, seed=0)),
        "train_on": [scorestab.Mesh(*patches.patch(TRAINING_WIDTH, seed)) for seed in range(1, 17)],
        "dt": 8,
        "until": 96,
        "initial": waves.initial,
        "reference": {"refine": 4},
        "equation": Unknown(
            channels=2, channel_names=("v", "h"), symmetries=("mirror_x", "mirror_y", "swap_xy")
        ),
        "calibrate": {"diffusivity": [0.04, 0.25], "tau_in": [0.12, 0.3]},
        "config": {
            # The solver chooses its own inner step, so a check at half of dt would show nothing.
            "data": runs | {"reference_error": 1e-6},
            "compare": {"error": voltage_error},
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run-dir", help="the run's folder; by default a new one under runs/")
    print(scorestab.fit(**settings(), run_dir=parser.parse_args().run_dir))
