"""Save a W&B workspace for scorestab runs: python cluster/dashboard.py ENTITY [PROJECT]."""

import argparse

import wandb_workspaces.reports.v2 as reports
import wandb_workspaces.workspaces as workspaces

RIVALS = ("baseline", "spectral_filter", "tuned_filter", "classical_best")
METHODS = (*RIVALS, "score", "score_finetuned")


def _lines(title: str, *keys: str, log: bool = True) -> reports.LinePlot:
    return reports.LinePlot(title=title, x="trainer/global_step", y=list(keys), log_y=log)


def _matching(title: str, pattern: str) -> reports.LinePlot:
    """For keys that each equation names in its own way."""
    return reports.LinePlot(title=title, x="trainer/global_step", metric_regex=pattern, log_y=True)


def _bars(title: str, key: str) -> reports.BarPlot:
    return reports.BarPlot(title=title, metrics=[f"test/{key}/{name}" for name in METHODS])


def workspace(entity: str, project: str) -> workspaces.Workspace:
    panels: dict[str, list] = {
        "Speed-up over refining the solver": [
            reports.BarPlot(title="Times as fast", metrics=["test/speedup"]),
            reports.BarPlot(title="1 if that is a lower bound", metrics=["test/speedup_is_bound"]),
            reports.MediaBrowser(media_keys=["test/cost"]),
        ],
        "Error by field": [
            reports.WeavePanelSummaryTable(table_name="test/error_by_field"),
            _matching("On validation", "^val/error_of/"),
        ],
        "Training": [
            _lines("Score matching", "train/dsm_loss"),
            _lines("Fine-tuning", "train/rollout_loss"),
        ],
        "Validation rollouts": [
            _lines("Error", "val/error", *(f"val/error/{name}" for name in RIVALS)),
            _lines("Diverged", "val/diverged", *(f"val/diverged/{n}" for n in RIVALS), log=False),
            _matching("Drift of each invariant", "^val/drift/"),
        ],
        "Test": [
            _bars("Mean error", "mean_error"),
            _bars("Diverged samples", "diverged"),
            _bars("Seconds", "seconds"),
            reports.MediaBrowser(media_keys=["test/fields", "test/error"]),
            reports.WeavePanelSummaryTable(table_name="test/comparison"),
        ],
    }
    sections = [workspaces.Section(name=n, panels=p, is_open=True) for n, p in panels.items()]
    return workspaces.Workspace(entity=entity, project=project, name="scorestab", sections=sections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entity")
    parser.add_argument("project", nargs="?", default="scorestab")
    print(workspace(**vars(parser.parse_args())).save().url)
