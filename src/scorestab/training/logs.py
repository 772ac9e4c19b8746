"""What goes to the loggers. W&B is imported only by its logger."""

import io
import os
import re
import uuid
from pathlib import Path
from typing import Literal

import matplotlib.image
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from scorestab import files
from scorestab.errors import InputError
from scorestab.evaluation.compare import Findings
from scorestab.report.table import table

WandbMode = Literal["offline", "online", "off"]


def default_loggers(folder: Path, name: str, mode: WandbMode, writer: bool) -> list[Logger]:
    """A CSV logger, and a W&B one that keeps all its files in the run's folder."""
    logs = folder / "logs"
    loggers: list[Logger] = [CSVLogger(logs, name="csv")]
    if mode == "off":
        return loggers
    for variable in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
        os.environ.setdefault(variable, str(logs.absolute() / "wandb"))
    os.environ.setdefault("WANDB_SILENT", str(mode == "offline").lower())
    os.environ["WANDB_MODE"] = mode
    # A sweep's agent chooses the run's id. Otherwise a stored one lets a resumed job continue it.
    id_file = logs / "wandb_id"
    if writer and not id_file.exists():
        files.write(id_file, os.environ.get("WANDB_RUN_ID") or uuid.uuid4().hex[:12])
    wandb = WandbLogger(
        name=f"{name}/{folder.name}",
        project=os.environ.get("WANDB_PROJECT", "scorestab"),
        save_dir=logs,
        offline=mode == "offline",
        id=id_file.read_text().strip() if writer else None,
        resume="allow" if mode == "online" else None,
    )
    return [*loggers, wandb]


def require_wandb_login() -> None:
    """Fail at once where W&B would prompt, since a batch job has nobody to answer."""
    import wandb

    if not (os.environ.get("WANDB_API_KEY") or wandb.api.api_key):
        raise InputError("--wandb online needs a login. Run `wandb login`, or set WANDB_API_KEY.")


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
            name = re.sub(r"[^\w.-]", "-", f"corrector-{logger.experiment.id}")
            logger.experiment.log_artifact(str(corrector), name=name, type="model")
        logger.save()
