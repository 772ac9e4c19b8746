"""The shipped job script, and workers that start MPI, under a real SLURM on loopback."""

import getpass
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import scorestab

pytestmark = pytest.mark.system

SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=usual Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
STALL = '''
import os, pathlib, time
from lightning import Callback

class Stall(Callback):
    """Holds rank 0 in mid-epoch, and so rank 1 in a collective, until the job is stopped."""

    def __init__(self, steps: list[int]):
        self.steps = steps

    def on_train_batch_start(self, trainer, module, batch, index):
        restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
        if trainer.is_global_zero and self.steps[restarts:][:1] == [trainer.global_step]:
            pathlib.Path(f"stalled{restarts}").touch()
            time.sleep(600)
'''
MPI_SIZE = """
#include <mpi.h>
int size(void) {
    int size;
    MPI_Init(0, 0);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    MPI_Finalize();
    return size;
}
"""
MPI_SOLVER = """
import ctypes

def build():
    return lambda task: ctypes.CDLL("./libsize.so", ctypes.RTLD_GLOBAL).size()

if __name__ == "__main__":
    import solver
    from scorestab.workers import Pool
    (answer,) = Pool(solver.build, 1).map([None])
    print(answer.failure or answer.value)
"""
ONE_NODE = "--nodes=1 --ntasks-per-node=2 --cpus-per-task=1 --gpus-per-node=0"
FIT = "conf/burgers.yaml --config conf/smoke.yaml --model.dsm.epochs 2 --trainer.accelerator cpu"


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        logs = [*Path().glob("slurm-*.out"), *Path().glob("*.log")]
        assert time.monotonic() < deadline, "\n".join(log.read_text()[-3000:] for log in logs)
        time.sleep(0.5)


def output(command):
    return subprocess.run(command.split(), capture_output=True, text=True).stdout.strip()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
    ports = [listener.getsockname()[1] for listener in listeners]
    for listener in listeners:
        listener.close()
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    Path("slurm.conf").write_text(
        SETTINGS.format(host=host, ports=ports, user=user, folder=tmp_path)
    )
    Path(".venv").symlink_to(sys.prefix)
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", str(ports[2]))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    daemons = [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
    try:
        wait_for(lambda: output("sinfo --noheader --format=%t") == "idle", 60)
        yield
    finally:
        try:
            output(f"scancel --user={user}")
            wait_for(lambda: not output("squeue --noheader"), 60)
        finally:
            for daemon in daemons:
                daemon.terminate()
                daemon.wait(30)


@pytest.mark.parametrize("launcher", ["mpiexec", "srun --mpi=pmi2"])
def test_a_solver_starts_an_mpi_of_its_own_under_a_launcher(launcher, shell, request):
    if launcher.startswith("srun"):
        request.getfixturevalue("slurm")
    Path("size.c").write_text(MPI_SIZE)
    Path("solver.py").write_text(MPI_SOLVER)
    shell("mpicc -shared -fPIC -o libsize.so size.c")
    assert "".join(shell(launcher, "-n 2 python solver.py").stdout.split()) == "11"


@pytest.mark.longest
@pytest.mark.usefixtures("no_pictures_in_subprocesses")
def test_a_job_that_is_pre_empted_and_runs_out_of_time_ends_like_any_other(slurm, root, shell):
    def submit(*more):
        return shell(
            "sbatch --parsable", ONE_NODE, root / "cluster/fit.slurm", FIT, *more
        ).stdout.strip()

    def finished(job):
        wait_for(lambda: not output(f"squeue --noheader --jobs={job}"))
        assert "JobState=COMPLETED" in output(f"scontrol show job {job}"), log(job)
        rows = json.loads(Path(f"runs/slurm/{job}/results.json").read_text())["methods"]
        return scorestab.load(f"runs/slurm/{job}").score.denoiser.digest(), [
            r["metrics"] for r in rows.values()
        ]

    def log(job):
        return Path(f"slurm-{job}.out").read_text()

    unstopped = finished(submit())

    Path("stall.py").write_text(STALL)
    stall = {"class_path": "stall.Stall", "init_args": {"steps": [7, 17]}}
    Path("stall.yaml").write_text(json.dumps({"trainer": {"callbacks": [stall]}}))
    job = submit("--config stall.yaml")
    wait_for(Path("stalled0").exists)
    shell("sbatch --partition=urgent --ntasks=2 --wrap=true")
    wait_for(Path("stalled1").exists)
    shell(f"scontrol update JobId={job} TimeLimit=2")
    assert finished(job) == unstopped
    assert "DUE TO PREEMPTION" in log(job)
    assert "The time limit is near" in log(job)
    assert "Restarts=2" in output(f"scontrol show job {job}")
    assert [log(job).count(f"Step {step}:") for step in (5, 10, 15, 20)] == [1, 1, 1, 1]
