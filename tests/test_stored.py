"""What an earlier version stored still opens. Add a folder for a new format; never edit an old one.

Each holds a small run: its config, a checkpoint from the middle of fine-tuning, the corrector and
results that it ended with, and what `simulate` made with that corrector. 1 is KdV. 2 has obstacles,
a range and a replay buffer, and 2/gas has several fields. 3 has a field with an offset, and 3/fade
is a gas whose correction fades. From 2 on, each also holds a `state_dict()`, and as `next` what
that correction then made of the simulation's last frame.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import scorestab


def folders_with(name):
    folders = sorted(path.parent for path in Path(__file__).with_name("stored").rglob(name))
    return pytest.mark.parametrize("stored", folders, ids=lambda folder: folder.name)


def keys(tree, path=()):
    if not isinstance(tree, dict):
        return {path}
    return {key for name, branch in tree.items() for key in keys(branch, (*path, name))}


@folders_with("config.yaml")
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


@folders_with("simulation.h5")
def test_a_corrector_repeats_its_simulation_from_the_stored_data(stored, cli):
    with h5py.File(data := stored / "simulation.h5") as old:
        times = f"--until {old['t'][-1]} --every {old['t'][1]}"
        cli("simulate --out new.h5", times, "--corrector", stored, "--initial", data)
        with h5py.File("new.h5") as new:
            for name in old:
                if old[name].dtype == object:
                    assert list(new[name]) == list(old[name])
                else:
                    np.testing.assert_allclose(new[name], old[name], atol=1e-4)


@folders_with("correction.npz")
def test_a_stored_correction_and_a_stored_simulation_go_on(stored, cli):
    with h5py.File(data := stored / "simulation.h5") as old:
        last, t = old["u"][:, -1], old["t"][()]
    until = f"--until {2 * t[-1]} --every {t[1]} --corrector"
    saved = np.load(stored / "correction.npz")
    np.testing.assert_allclose(scorestab.load(stored).resume(saved)(last), saved["next"], atol=1e-6)
    cli("simulate --out resumed.h5", until, stored, "--resume", data)
    cli("simulate --out whole.h5", until, stored, "--initial", data)
    with h5py.File("resumed.h5") as resumed, h5py.File("whole.h5") as whole:
        np.testing.assert_allclose(resumed["u"][:, -1], whole["u"][:, -1], atol=1e-6)
