"""What the benchmarks' command lines share."""

import argparse
from collections.abc import Collection


def add_choices(parser: argparse.ArgumentParser, name: str, choices: Collection[str]) -> None:
    """Add an argument that takes any number of the choices, and by default all of them.

    Python 3.11's own `choices` refuses the default of such an argument.
    """

    def checked(value: str) -> str:
        if value not in choices:
            raise argparse.ArgumentTypeError(f"{value} is none of {', '.join(choices)}")
        return value

    description = f"any of {', '.join(choices)}; by default all"
    parser.add_argument(name, nargs="*", type=checked, default=list(choices), help=description)
