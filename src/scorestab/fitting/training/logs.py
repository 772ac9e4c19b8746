"""What goes to the loggers."""

import io
import os
import re
import uuid
from pathlib import Path
from typing import Any, Literal

import matplotlib.image
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from scorestab._util import files
from scorestab.errors import InputError
from scorestab.fitting.evaluation.compare import Findings
from scorestab.fitting.report.table import table

WandbMode = Literal["offline", "online", "off"]


def default_loggers(folder: Path, name: str, mode: WandbMode, writer: bool) -> list[Logger]:
    """A CSV logger, and a W&B one that keeps all its files in the run's folder."""
    logs = folder / "logs"
    loggers: list[Logger] = [CSVLogger(logs, name="csv")]
    if mode == "off":
        return loggers
    if not writer:  # it logs nothing, but every rank must hold the same loggers
        return [*loggers, WandbLogger(offline=True, save_dir=logs)]
    import wandb  # slow, so only when it is used

    for variable in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
        os.environ.setdefault(variable, str(logs.absolute() / "wandb"))
    # A sweep's agent chooses the run's id. Otherwise a stored one lets a resumed job continue it.
    if not (id_file := logs / "wandb_id").exists():
        files.write(id_file, os.environ.get("WANDB_RUN_ID") or uuid.uuid4().hex[:12])
    run = wandb.init(
        name=f"{name}/{folder.name}",
        project=os.environ.get("WANDB_PROJECT", "scorestab"),
        dir=logs,
        mode=mode,
        id=id_file.read_text().strip(),
        resume="allow",
        settings=wandb.Settings(silent=mode == "offline", console="off"),
    )
    run.define_metric("*", step_metric="trainer/global_step")
    return [*loggers, WandbLogger(experiment=run, save_dir=logs)]


def require_wandb_login() -> None:
    """Fail at once where W&B would prompt, since a batch job has nobody to answer."""
    os.environ["WANDB_MODE"] = "online"  # offline, it knows of no login
    import wandb

    if not wandb.login(verify=False, prompt=False):
        raise InputError("--wandb online needs a login. Run `wandb login`, or set WANDB_API_KEY.")


def log_saved_cost(trainer: Trainer, cost: float) -> None:
    """For a sweep to minimise. The last `val/cost` may be of weights that were not kept."""
    for logger in trainer.loggers:
        logger.log_metrics({"val/saved_cost": cost}, step=trainer.global_step)
        logger.save()


def _errors_by_field(results: dict[str, Any]) -> dict[str, dict[str, float]]:
    """By method, at the last time. A field is a channel, or the channels of one vector."""
    fields, last = results["fields"], list(results["times"])[-1]
    keys = {name: f"relative_l2_{name}" if fields[1:] else "relative_l2" for name in fields}
    return {
        method: {field: row["metrics"][key][last] for field, key in keys.items()}
        for method, row in results["methods"].items()
        if row["metrics"]
    }


def log_findings(
    trainer: Trainer, findings: Findings, pictures: dict[str, bytes], corrector: Path
) -> None:
    """The test figures for every logger; the pictures, table and corrector where they fit."""
    rows = findings.results["methods"]
    values = {
        f"test/{key}/{name}": float(row[key])
        for name, row in rows.items()
        for key in ("mean_error", "diverged", "seconds")
        if row["status"] != "not_applicable"
    }
    speedup, by_field = findings.results["speedup"], _errors_by_field(findings.results)
    values |= {"test/speedup": speedup["times"], "test/speedup_is_bound": float(speedup["bound"])}
    for method, errors in by_field.items():
        values |= {f"test/error_of/{field}/{method}": error for field, error in errors.items()}
    images = {
        f"test/{name}": matplotlib.image.imread(io.BytesIO(png)) for name, png in pictures.items()
    }
    for logger in trainer.loggers:
        logger.log_metrics(values, step=trainer.global_step)
        if isinstance(logger, TensorBoardLogger):
            for key, image in images.items():
                logger.experiment.add_image(key, image, dataformats="HWC")
        if isinstance(logger, WandbLogger):
            for key, image in images.items():
                logger.log_image(key, [(255 * image).astype("uint8")])
            header, *body = table(findings.results["methods"], findings.results["times"])
            logger.log_table("test/comparison", columns=header, data=body)
            logger.log_table(
                "test/error_by_field",
                columns=["method", *(f"error of {field}" for field in findings.results["fields"])],
                data=[[method, *errors.values()] for method, errors in by_field.items()],
            )
            name = re.sub(r"[^\w.-]", "-", f"corrector-{logger.experiment.id}")
            logger.experiment.log_artifact(str(corrector), name=name, type="model")
        logger.save()
