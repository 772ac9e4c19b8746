"""Real jobs of two processes, with gloo on loopback."""

import json
import os
import socket
import subprocess
from pathlib import Path

import pytest
import torch

PROBE = '''
import math, os, torch
from lightning import Callback

class Probe(Callback):
    """Records what each rank saw, and makes trouble on rank 1."""

    def __init__(self, trouble: str = ""):
        self.trouble = trouble

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == 0:
            torch.save(batch["noise"], f"noise{trainer.global_rank}.pt")
        if trainer.global_rank == 1 and trainer.global_step in (3, 13):
            if self.trouble == "nan":
                batch["frames"] *= math.nan
            if self.trouble == "death":
                os._exit(9)

    def on_train_end(self, trainer, module):
        torch.save(module.denoiser.state_dict(), f"weights{trainer.global_rank}.pt")
'''
# One validation sample is fewer than the ranks, and the test samples do not divide evenly.
FIT = "fit --config conf/burgers.yaml --config conf/smoke.yaml --data.validation 1 --data.train 70"


def probed(trouble):
    Path("probe.py").write_text(PROBE)
    callback = {"class_path": "probe.Probe", "init_args": {"trouble": trouble}}
    Path("probe.yaml").write_text(json.dumps({"trainer": {"callbacks": [callback]}}))
    return f"{FIT} --config probe.yaml --trainer.accelerator cpu"


@pytest.fixture(autouse=True)
def port(monkeypatch):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        number = free.getsockname()[1]
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", str(number))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    return number


def check_against_one_process(cli):
    first, second = (torch.load(f"weights{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["unet.head.weight"].abs().max() > 0
    assert not torch.equal(torch.load("noise0.pt"), torch.load("noise1.pt"))
    assert [path.name for path in Path("runs/burgers").iterdir()] == ["0"]
    cli(FIT, "--wandb off --run_dir alone")
    shared, alone = (
        json.loads(Path(p, "results.json").read_text()) for p in ("runs/burgers/0", "alone")
    )
    assert shared["samples"] == alone["samples"] == 3
    for name, row in alone["methods"].items():
        if not name.startswith("score"):
            assert shared["methods"][name]["diverged"] == row["diverged"]
            for time, error in row["metrics"]["relative_l2"].items():
                found = shared["methods"][name]["metrics"]["relative_l2"][time]
                assert found == (error and pytest.approx(error, rel=1e-3, abs=1e-6))


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures_in_subprocesses")
def test_two_processes_of_which_one_meets_nan(shell, cli):
    shell("lightning", probed("nan"), "--trainer.devices 2")
    check_against_one_process(cli)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures_in_subprocesses")
def test_two_nodes_with_a_cache_each(cli, port):
    launch = (
        f"torchrun --nnodes 2 --master-addr 127.0.0.1 --master-port {port} --local-addr 127.0.0.1"
    )
    fit = f"-m scorestab {probed('')} --trainer.num_nodes 2 --wandb off"
    nodes = [
        subprocess.Popen(
            f"{launch} --node-rank {n} {fit}".split(),
            env=os.environ | {"XDG_CACHE_HOME": str(Path(f"cache{n}").absolute())},
        )
        for n in (0, 1)
    ]
    try:
        assert [node.wait(200) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    made = [{path.name for path in Path(f"cache{n}/scorestab").iterdir()} for n in (0, 1)]
    # Each node probes for itself, and they share out the rest.
    assert made[0] - made[1]
    assert made[1] - made[0]
    check_against_one_process(cli)


@pytest.mark.slow
def test_a_dead_rank_ends_the_job():
    command = f"lightning {probed('death')} --trainer.devices 2 --wandb off"
    assert subprocess.run(command.split(), timeout=120, capture_output=True).returncode != 0
    assert Path("noise1.pt").exists()
    assert not Path("runs/burgers/0/results.json").exists()
