"""Setting up the loggers, and giving them the results of the comparison."""

import io
import os
import re
import uuid
from pathlib import Path
from typing import Literal

import matplotlib.image
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.fitting.evaluation.results import MethodResult, Results
from scorestab.fitting.report.table import wide_table

WandbMode = Literal["offline", "online", "off"]


def default_loggers(folder: Path, name: str, mode: WandbMode, writer: bool) -> list[Logger]:
    """A CSV logger, and a W&B one that keeps all its files in the run's folder.

    Args:
        name: The experiment's, which W&B shows ahead of the folder's.
        writer: Whether this rank writes the run's files.
    """
    logs = folder / "logs"
    loggers: list[Logger] = [CSVLogger(logs, name="csv")]
    if mode == "off":
        return loggers
    if not writer:  # such a rank logs nothing, but every rank must hold the same loggers
        return [*loggers, WandbLogger(offline=True, save_dir=logs)]
    import wandb  # here, since the import is slow

    for variable in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
        os.environ.setdefault(variable, str(logs.absolute() / "wandb"))
    run = wandb.init(
        name=f"{name}/{folder.name}",
        project=os.environ.get("WANDB_PROJECT", "scorestab"),
        dir=logs,
        mode=mode,
        id=_wandb_run_id(logs / "wandb_id"),
        resume="allow",
        settings=wandb.Settings(silent=mode == "offline", console="off"),
    )
    run.define_metric("*", step_metric="trainer/global_step")
    return [*loggers, WandbLogger(experiment=run, save_dir=logs)]


def _wandb_run_id(path: Path) -> str:
    """The id of the W&B run, which is kept at `path` so that a resumed job continues that run."""
    if not path.exists():
        chosen_by_a_sweep = os.environ.get("WANDB_RUN_ID")
        files.write(path, chosen_by_a_sweep or uuid.uuid4().hex[:12])
    return path.read_text().strip()


def require_wandb_login() -> None:
    """Raise InputError if W&B would prompt for a login, which a batch job cannot answer."""
    os.environ["WANDB_MODE"] = "online"  # in offline mode, W&B finds no login
    import wandb

    if not wandb.login(verify=False, prompt=False):
        raise InputError("--wandb online needs a login. Run `wandb login`, or set WANDB_API_KEY.")


def log_saved_cost(trainer: Trainer, cost: float) -> None:
    """Log the saved corrector's validation cost, for a sweep to minimise.

    The last `val/cost` would not do, since it may be of weights that were not kept.
    """
    for logger in trainer.loggers:
        logger.log_metrics({"val/saved_cost": cost}, step=trainer.global_step)
        logger.save()


def log_results(
    trainer: Trainer, results: Results, pictures: dict[str, bytes], corrector: Path
) -> None:
    """Log the test figures to every logger, and the rest to those that can hold it.

    TensorBoard also gets the pictures. W&B gets those, the tables and the corrector's file.
    """
    figures = _test_figures(results)
    images = {
        f"test/{name}": matplotlib.image.imread(io.BytesIO(png)) for name, png in pictures.items()
    }
    for logger in trainer.loggers:
        logger.log_metrics(figures, step=trainer.global_step)
        if isinstance(logger, TensorBoardLogger):
            for key, image in images.items():
                logger.experiment.add_image(key, image, dataformats="HWC")
        elif isinstance(logger, WandbLogger):
            for key, image in images.items():
                logger.log_image(key, [(255 * image).astype("uint8")])
            _log_tables(logger, results)
            artifact = re.sub(r"[^\w.-]", "-", f"corrector-{logger.experiment.id}")
            logger.experiment.log_artifact(str(corrector), name=artifact, type="model")
        logger.save()


def _test_figures(results: Results) -> dict[str, float]:
    """The numbers that are logged, by key. cluster/dashboard.py and users' sweeps name these."""
    figures = {}
    for method, result in results.ran.items():
        figures[f"test/mean_error/{method}"] = result.mean_error
        figures[f"test/diverged/{method}"] = float(result.diverged)
        figures[f"test/seconds/{method}"] = result.seconds
        for field, error in _errors_by_field(result, results.fields).items():
            figures[f"test/error_of/{field}/{method}"] = error
    figures["test/speedup"] = results.speedup.times
    figures["test/speedup_is_bound"] = float(results.speedup.bound)
    return figures


def _log_tables(logger: WandbLogger, results: Results) -> None:
    table = wide_table(results.methods, results.times)
    logger.log_table("test/comparison", columns=table.header, data=table.rows)
    columns = ["method", *(f"error of {field}" for field in results.fields)]
    rows = [
        [method, *_errors_by_field(result, results.fields).values()]
        for method, result in results.ran.items()
    ]
    logger.log_table("test/error_by_field", columns=columns, data=rows)


def _errors_by_field(result: MethodResult, fields: list[str]) -> dict[str, float]:
    """Each field's error at the last time. A lone field has no metric of its own."""
    if len(fields) == 1:
        return dict.fromkeys(fields, result.at_horizon("relative_l2"))
    return {field: result.at_horizon(f"relative_l2_{field}") for field in fields}
