"""`scorestab init`: copy the configs that the installed packages ship."""

import sys
from argparse import Namespace
from pathlib import Path

from scorestab._util import files, registry
from scorestab.errors import InputError


def run(options: Namespace) -> None:
    """Copy each config that the folder lacks, and write over none."""
    target = options.dir / "conf"
    copied = 0
    for entry in registry.entries("configs"):
        try:
            source = Path(entry.load().__file__).parent / "conf"
        except InputError as error:
            print(f"Warning: {error}", file=sys.stderr)
            continue
        for config in sorted(source.rglob("*.yaml")):
            copy = target / config.relative_to(source)
            if not copy.exists():
                files.write(copy, config.read_bytes())
                copied += 1
            elif copy.read_bytes() != config.read_bytes():
                print(f"Kept {copy}, which differs from the one in {entry.package}.")
    print(f"Copied {copied} config(s). Try: lightning fit --config {target / 'oscillator.yaml'}")
