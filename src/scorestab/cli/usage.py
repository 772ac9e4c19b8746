"""The commands and their options. It imports nothing heavy, so that `--help` is quick."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from scorestab.errors import InputError

TRAINING = {
    "fit": "make data, train, tune, compare with classical methods, and write a report",
    "validate": "roll out a checkpoint on the validation set",
    "test": "compare a checkpoint with the classical methods on the test set",
}
_OVERRIDES = "Dotted overrides of the config, such as --problem.dt 0.01, may follow."


def about(command: str) -> dict[str, str]:
    """The head of a training command's help, which would otherwise begin with some 200 keys."""
    return {
        "usage": f"scorestab {command} --config YAML [--config YAML ...] [--KEY VALUE ...]",
        "description": f"{TRAINING[command]}. Each option below is also a key of a config. Where "
        "that is silent on `model`, `search` or the sizes in `data`, `fit` may choose other values "
        "than these defaults, and says so.",
    }


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def command_parser() -> tuple[_Parser, list[str]]:
    parser = _Parser(
        prog="scorestab",
        description="Learned corrections that keep cheap PDE time steppers stable at large steps.",
    )
    parser.add_argument("--version", action="version", version=version("scorestab"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, text in TRAINING.items():
        commands.add_parser(name, help=text)

    def command(name: str, text: str, config: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=text, description=text, epilog=config and _OVERRIDES, allow_abbrev=False
        )
        if config:
            sub.add_argument("--config", action="append", default=[], metavar="YAML", help=config)
        return sub

    def corrector(sub: argparse.ArgumentParser, required: bool = True) -> None:
        text = "a corrector file, a run's folder, or a shipped corrector's name, such as burgers"
        sub.add_argument("--corrector", required=required, metavar="FILE", help=text)

    def output(sub: argparse.ArgumentParser, text: str, default: str | None = None) -> None:
        sub.add_argument("--out", type=Path, required=default is None, default=default, help=text)
        sub.add_argument("--overwrite", action="store_true", help="replace --out if it exists")

    def reading(sub: argparse.ArgumentParser) -> None:
        group = sub.add_argument_group("where a data file is ambiguous")
        group.add_argument("--field", help="the dataset that holds the solution")
        group.add_argument("--axes", help="its axes in order, such as sample,t,channel,x")
        group.add_argument("--frame_dt", type=float, help="the time between frames")
        group.add_argument(
            "--endpoint", choices=["true", "false"], help="the last point repeats the first"
        )
        group.add_argument(
            "--files", choices=["samples", "frames"], help="what several files are to each other"
        )
        group.add_argument(
            "--decimal", choices=".,", metavar="MARK", help="of a text table: . or ,"
        )

    own_config = "the experiment; by default the one that the corrector came from"
    sub = command("simulate", "run a scheme from your own states", "for --method, or your own code")
    corrector(sub, required=False)
    sub.add_argument("--method", help="a classical row of --config, or `reference`")
    start = sub.add_mutually_exclusive_group(required=True)
    start.add_argument("--initial", metavar="U0", help="a .npy, or a data file's first frames")
    start.add_argument("--resume", type=Path, metavar="H5", help="go on from an earlier output")
    sub.add_argument(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a field that does not evolve",
    )
    sub.add_argument("--until", type=float, required=True, metavar="T", help="the final time")
    sub.add_argument("--every", type=float, metavar="S", help="time between frames (default: T)")
    sub.add_argument("--compile", action="store_true", help="compile the solver's step too")
    sub.add_argument("--no_native", action="store_true", help="keep the correction in PyTorch")
    sub.add_argument("--no_audit", action="store_true", help="never compare with the reference")
    output(sub, "the HDF5 file to write")
    reading(sub)

    sub = command("tune", "search σ, η and K again for a trained corrector", own_config)
    corrector(sub)
    sub.add_argument("--dt", type=float, help="the time step to tune for")
    output(sub, "the corrector to write (default: %(default)s)", "tuned.safetensors")

    sub = command("diagnose", "estimate the terms of the stability theorem", own_config)
    corrector(sub)
    sub.add_argument("--json", action="store_true", help="print JSON")
    output(sub, "the plot to write (default: %(default)s)", "diagnosis.png")

    sub = command("inspect", "say how a data file is read", "check the data against its equation")
    sub.add_argument("file", help="a data file, a folder of them, or a glob")
    sub.add_argument("--json", action="store_true", help="print JSON")
    reading(sub)

    sub = command(
        "export",
        "write a corrector as C and Fortran, or its network as ONNX",
        "if it uses your own code",
    )
    corrector(sub)
    output(sub, "NAME.c, or NAME.onnx (default: %(default)s)", "corrector.onnx")

    sub = command("list", "list the registered components")
    sub.add_argument("--json", action="store_true", help="print JSON")

    sub = command("init", "copy the shipped configs to DIR/conf")
    sub.add_argument("dir", nargs="?", type=Path, default=Path(), metavar="DIR", help="default: .")
    return parser, list(commands.choices)
