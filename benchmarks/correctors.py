"""Retrain the shipped correctors, and record their figures. `pages.py` then fills the docs."""

import runs

from scorestab._util import files
from scorestab.correction.location import SHIPPED

if __name__ == "__main__":
    names = sorted(path.stem for path in SHIPPED.glob("*.safetensors"))
    runs.finish(names)
    for name in names:
        trained = runs.finished(name) / "corrector.safetensors"
        files.write(SHIPPED / f"{name}.safetensors", trained.read_bytes())
