"""Save a W&B workspace for scorestab runs: python cluster/dashboard.py ENTITY [PROJECT]."""

import argparse

import wandb_workspaces.reports.v2 as reports
import wandb_workspaces.workspaces as workspaces

BASELINES = ("baseline", "spectral_filter", "tuned_filter", "classical_best")
METHODS = (*BASELINES, "score", "score_finetuned")


def _with_baselines(key: str) -> list[str]:
    """A key of the corrector's, and the same key of each classical method."""
    return [key, *(f"{key}/{name}" for name in BASELINES)]


def _lines(title: str, *keys: str, log: bool = True) -> reports.LinePlot:
    return reports.LinePlot(title=title, x="trainer/global_step", y=list(keys), log_y=log)


def _matching(title: str, pattern: str) -> reports.LinePlot:
    """A plot of the keys that match a pattern, since each equation names its own."""
    return reports.LinePlot(title=title, x="trainer/global_step", metric_regex=pattern, log_y=True)


def _bars(title: str, key: str) -> reports.BarPlot:
    return reports.BarPlot(title=title, metrics=[f"test/{key}/{name}" for name in METHODS])


def workspace(entity: str, project: str) -> workspaces.Workspace:
    """The dashboard of a project, with a section for each question about a run."""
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
            _lines("Error", *_with_baselines("val/error")),
            _lines("Diverged", *_with_baselines("val/diverged"), log=False),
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
    sections = [workspaces.Section(name=name, panels=panels[name], is_open=True) for name in panels]
    return workspaces.Workspace(entity=entity, project=project, name="scorestab", sections=sections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entity")
    parser.add_argument("project", nargs="?", default="scorestab")
    print(workspace(**vars(parser.parse_args())).save().url)
