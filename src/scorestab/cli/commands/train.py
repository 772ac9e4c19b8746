"""`fit`, `validate` and `test`."""

from collections.abc import Sequence
from pathlib import Path

from scorestab._util.parallel import rank
from scorestab._util.progress import say
from scorestab.cli.usage import about
from scorestab.errors import InputError
from scorestab.fitting import run_folder, trainer
from scorestab.fitting.config.parser import options
from scorestab.fitting.config.yaml_files import is_registered
from scorestab.fitting.job import quiet_lightning, run_job
from scorestab.fitting.report.terminal import print_comparison
from scorestab.fitting.request import read_request, run_name
from scorestab.fitting.training import signals


def run(command: str, arguments: Sequence[str]) -> None:
    signals.exit_on_sigterm()
    given = dict(reversed(options(arguments)))
    first_config = given.get("--config") or given.get("-c")
    if not first_config and (stored := _stored_config(given)):
        first_config, arguments = str(stored), ["--config", str(stored), *arguments]
    asks_for_help = any("help" in option or option in ("-h", "--print_config") for option in given)
    if not first_config and not asks_for_help:
        raise InputError(f"Name a config, as in `{command} --config conf/nls.yaml`.")

    name = run_name(Path(first_config or "run"))
    request = read_request(command, name, arguments, None, **about(command))
    plugins = trainer.listed(request.trainer["plugins"])
    with quiet_lightning():
        signals.requeue_on_warning(plugins, run_folder.is_writer())
    finished = run_job(request, [signals.ExitOnSigterm()])
    if finished and finished.results and rank() == 0:
        print_comparison(finished.results)
        say(f"Report: {finished.report}")


def _stored_config(given: dict[str, str | None]) -> Path | None:
    """The config of the run that --run_dir or --ckpt_path points to. It may import nothing."""
    run_dir, checkpoint = given.get("--run_dir"), given.get("--ckpt_path")
    folder = (checkpoint and run_folder.run_of(Path(checkpoint))) or (run_dir and Path(run_dir))
    stored = folder / "config.yaml" if folder else None
    if not (stored and stored.is_file()):
        return None
    if not is_registered(stored):
        raise InputError(
            f"{stored} names code of your own, which is imported only from a config that you name. "
            f"If you trust it, add --config {stored}, in the folder that holds that code."
        )
    return stored
