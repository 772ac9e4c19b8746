"""Retrain the shipped correctors, and print their sizes and errors for the docs."""

import runs

from scorestab._util import files
from scorestab.correction.file import SHIPPED

REPORTED_TIME = {"advection": "2", "burgers": "0.5", "kdv": "2", "nls": "20"}
REPORTED_TIME |= dict.fromkeys(("euler", "euler_2d", "shallow_water"), "0.375")

if __name__ == "__main__":
    runs.finish(REPORTED_TIME)
    for name, time in REPORTED_TIME.items():
        results = runs.results(name)
        trained = runs.FOLDER / name / "corrector.safetensors"
        files.write(SHIPPED / f"{name}.safetensors", trained.read_bytes())
        error = results["methods"][results["saved"]]["metrics"]["relative_l2"][time]
        print(f"| `{name}` | {trained.stat().st_size / 1e3:.0f} kB | {time} | {error:.2g} |")
