"""The commands, their options and their help. It imports nothing heavy, so that `--help` is quick.

The manual's page of commands is made from these parsers, so each text has to make sense by itself.
"""

from argparse import ArgumentParser
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from scorestab.errors import InputError

TRAINING = {
    "fit": "train a corrector, compare it with classical methods, and write a report",
    "validate": "run a checkpoint's corrector on the validation set, and print its errors",
    "test": "compare a checkpoint's corrector with the classical methods on the test set",
}
"""The commands whose options are the keys of a config, and what each does."""

_OVERRIDES = "Dotted overrides of config keys, such as --problem.dt 0.01, may follow."
_VALIDATION_CONFIG = (
    "the config that describes the validation set; by default the one that the corrector was "
    "trained with"
)


class _CommandParser(ArgumentParser):
    """A parser that raises InputError rather than exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def about(command: str) -> dict[str, str]:
    """The head of a training command's help, which would otherwise begin with some 200 keys."""
    return {
        "usage": f"scorestab {command} --config YAML [--config YAML ...] [--KEY VALUE ...]",
        "description": f"{TRAINING[command]}. Each option below is also a key of a config. For "
        "keys of `model` and `search`, and sizes in `data`, that you leave out, `fit` may choose "
        "other values than these defaults. It prints each choice.",
    }


def command_parser() -> tuple[ArgumentParser, list[str]]:
    """The parser of the command line, and the commands' names.

    It only lists the training commands, whose options `scorestab.fitting.request` parses.
    """
    parser = _CommandParser(
        prog="scorestab",
        description="Learned corrections that keep cheap PDE time steppers stable at large steps.",
    )
    parser.add_argument("--version", action="version", version=version("scorestab"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in TRAINING.items():
        commands.add_parser(name, help=summary)
    _add_simulate(commands)
    _add_tune(commands)
    _add_diagnose(commands)
    _add_inspect(commands)
    _add_export(commands)
    _add_list(commands)
    _add_init(commands)
    return parser, list(commands.choices)


def _add_simulate(commands: Any) -> None:
    parser = _add_command(
        commands,
        "simulate",
        "run a corrected solver, or a classical method, from your own initial conditions",
        config="a config: needed with --method, and for a corrector that uses code of your own",
    )
    _add_corrector(parser, required=False)
    parser.add_argument(
        "--method",
        help="in place of --corrector, a classical method of the config's comparison, such as "
        "baseline (the uncorrected solver), or `reference` for its reference scheme",
    )
    start = parser.add_mutually_exclusive_group(required=True)
    start.add_argument(
        "--initial",
        metavar="U0",
        help="the initial conditions: a .npy file of states, or a data file, of which the first "
        "frame of each sample is taken; a corrector for meshes runs on this file's mesh, unless "
        "--problem.grid.mesh names another",
    )
    start.add_argument(
        "--resume",
        type=Path,
        metavar="H5",
        help="in place of --initial, an earlier output of simulate, to go on from its last frame",
    )
    parser.add_argument(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="the file of a field that does not evolve, such as a mask of obstacles; give it once "
        "for each such field that --initial lacks",
    )
    parser.add_argument("--until", type=float, required=True, metavar="T", help="the final time")
    parser.add_argument(
        "--every",
        type=float,
        metavar="S",
        help="the time between the frames that are written; by default only the first and the last",
    )
    parser.add_argument(
        "--compile",
        action="store_true",
        help="compile the solver's step to C, as well as the correction",
    )
    parser.add_argument(
        "--no_native",
        action="store_true",
        help="run the correction in PyTorch, and never compile it to C",
    )
    parser.add_argument(
        "--no_audit",
        action="store_true",
        help="skip the audit, which now and then solves one interval again with the reference "
        "scheme to check the correction",
    )
    _add_output(
        parser,
        "the file to write: NAME.h5 for HDF5 or, on a mesh, NAME.xdmf for ParaView, with NAME.h5 "
        "beside it",
    )
    _add_reading(parser)


def _add_tune(commands: Any) -> None:
    parser = _add_command(
        commands,
        "tune",
        "search again for a trained corrector's noise level σ, step size η and interval K",
        config=_VALIDATION_CONFIG,
    )
    _add_corrector(parser)
    parser.add_argument(
        "--dt", type=float, help="the solver's time step to tune for; by default the config's"
    )
    _add_output(parser, "the corrector file to write", default="tuned.safetensors")


def _add_diagnose(commands: Any) -> None:
    parser = _add_command(
        commands,
        "diagnose",
        "estimate whether a corrector meets the conditions of the method's stability theorem",
        config=_VALIDATION_CONFIG,
    )
    _add_corrector(parser)
    _add_json(parser)
    _add_output(parser, "the plot to write", default="diagnosis.png")


def _add_inspect(commands: Any) -> None:
    parser = _add_command(
        commands,
        "inspect",
        "show how a data file is read, or what a corrector holds for",
        config="a config, to check that the data obey its equation, or to name a corrector's "
        "code of your own",
    )
    parser.add_argument(
        "file",
        help="a data file, a folder of them, or a glob pattern; or a corrector's file, a run's "
        "folder, or a shipped corrector's name",
    )
    _add_json(parser)
    _add_reading(parser)


def _add_export(commands: Any) -> None:
    parser = _add_command(
        commands,
        "export",
        "write a corrector as a Python module, as C and Fortran, or its network as ONNX",
        config="the config that names your own code, if the corrector uses any",
    )
    _add_corrector(parser)
    _add_output(
        parser,
        "the file to write: NAME.py for a module that needs only NumPy and a C compiler; NAME.c "
        "for C, with a header and a Fortran module beside it; or NAME.onnx for the network alone",
        default="corrector.onnx",
    )


def _add_list(commands: Any) -> None:
    summary = "list the installed equations, solvers and other components that a config can name"
    _add_json(_add_command(commands, "list", summary))


def _add_init(commands: Any) -> None:
    parser = _add_command(commands, "init", "copy the example configs to DIR/conf")
    parser.add_argument(
        "dir",
        nargs="?",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="the folder in which to make conf; by default the current one",
    )


def _add_command(commands: Any, name: str, summary: str, config: str = "") -> ArgumentParser:
    """Add a command. It takes `--config` and overrides with `config`, that option's help."""
    epilog = _OVERRIDES if config else None
    parser = commands.add_parser(
        name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
    )
    if config:
        parser.add_argument("--config", action="append", default=[], metavar="YAML", help=config)
    return parser


def _add_corrector(parser: ArgumentParser, required: bool = True) -> None:
    text = "a corrector file, a run's folder, or a shipped corrector's name, such as burgers"
    parser.add_argument("--corrector", required=required, metavar="FILE", help=text)


def _add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")


def _add_output(parser: ArgumentParser, text: str, default: str | None = None) -> None:
    if default:
        text += " (default: %(default)s)"
    parser.add_argument("--out", type=Path, required=default is None, default=default, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace --out if it exists")


def _add_reading(parser: ArgumentParser) -> None:
    """Add an option for each field of `Reading`."""
    group = parser.add_argument_group("where a data file is ambiguous")
    group.add_argument(
        "--field",
        help="the name of the dataset that holds the solution; several, with commas, become "
        "channels",
    )
    group.add_argument(
        "--axes",
        help="the axes of the solution's array in order, such as sample,t,channel,x or t,node",
    )
    group.add_argument("--frame_dt", type=float, help="the time between the file's frames")
    group.add_argument(
        "--endpoint",
        choices=["true", "false"],
        help="whether the last point of a periodic axis repeats the first, and so is dropped",
    )
    group.add_argument(
        "--files",
        choices=["samples", "frames"],
        help="whether several files are separate samples, or the frames of one run",
    )
    group.add_argument(
        "--decimal",
        choices=".,",
        metavar="MARK",
        help="the decimal mark of a text table: a point or a comma",
    )
