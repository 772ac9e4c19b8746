"""What an earlier version stored still opens. Add a folder for a new format; never edit an old one.

Each holds a small KdV run: its config, a checkpoint from the middle of fine-tuning, the corrector
and results that it ended with, and what `simulate` made with that corrector.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

pytestmark = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("stored/*")), ids=lambda folder: folder.name
)


def keys(tree, path=()):
    if not isinstance(tree, dict):
        return {path}
    return {key for name, branch in tree.items() for key in keys(branch, (*path, name))}


def test_a_stopped_run_ends_with_the_results_that_it_had(stored, cli):
    shutil.copytree(stored / "checkpoints", "run/checkpoints")
    shutil.copy(stored / "config.yaml", "run")
    said = cli("fit --config run/config.yaml --run_dir run --ckpt_path last --wandb off").err
    assert "Score matching" not in said
    old, new = (json.loads(Path(folder, "results.json").read_text()) for folder in (stored, "run"))
    assert keys(old) <= keys(new)
    for method in ("baseline", "score", "score_finetuned"):
        error = old["methods"][method]["mean_error"]
        assert new["methods"][method]["mean_error"] == pytest.approx(error, rel=0.02)


def test_a_corrector_repeats_its_simulation_from_the_stored_data(stored, cli):
    data = stored / "simulation.h5"
    cli("simulate --until 0.1 --every 0.05 --out new.h5 --corrector", stored, "--initial", data)
    with h5py.File(data) as old, h5py.File("new.h5") as new:
        for name in old:
            np.testing.assert_allclose(new[name], old[name], atol=1e-4)
