"""`scorestab fit`, `validate` and `test`: train a corrector, or judge a checkpoint."""

from collections.abc import Sequence
from pathlib import Path

from scorestab._util.parallel import rank
from scorestab._util.progress import say
from scorestab.cli.usage import about
from scorestab.errors import InputError
from scorestab.fitting import run_folder
from scorestab.fitting.config.component_names import names_only_registered
from scorestab.fitting.config.overrides import Override, parse_overrides
from scorestab.fitting.job import run_job
from scorestab.fitting.report.terminal import print_comparison
from scorestab.fitting.request import read_request, run_name
from scorestab.fitting.training import signals


def run(command: str, arguments: Sequence[str]) -> None:
    """Run the job that the arguments describe, and print its comparison."""
    signals.exit_on_sigterm()
    overrides = parse_overrides(arguments)
    first_config = _first_value(overrides, "--config") or _first_value(overrides, "-c")
    if not first_config:
        first_config = _stored_config(overrides)
        if first_config:
            overrides.insert(0, Override("--config", first_config))
        elif not any(_asks_for_help(override.option) for override in overrides):
            raise InputError(f"Name a config, as in `{command} --config conf/nls.yaml`.")

    name = run_name(Path(first_config or "run"))
    request = read_request(command, name, overrides, None, **about(command))
    finished = run_job(request, handles_signals=True)
    if finished and finished.results and rank() == 0:
        print_comparison(finished.results)
        say(f"Report: {finished.report}")


def _first_value(overrides: Sequence[Override], option: str) -> str | None:
    return next((override.text for override in overrides if override.option == option), None)


def _asks_for_help(option: str) -> bool:
    return "help" in option or option in ("-h", "--print_config")


def _stored_config(overrides: Sequence[Override]) -> str | None:
    """The config of the run that --run_dir or --ckpt_path points to, if it is safe to read."""
    run_dir, checkpoint = (_first_value(overrides, name) for name in ("--run_dir", "--ckpt_path"))
    stored = run_folder.stored_config(run_dir, checkpoint)
    if stored is None:
        return None
    if not names_only_registered(stored):
        raise InputError(
            f"{stored} names code of your own, which is imported only from a config that you name. "
            f"If you trust it, add --config {stored}, in the folder that holds that code."
        )
    return str(stored)
