import os
import zipfile
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(root, shell):
    shell("python -m pip wheel --no-deps --no-build-isolation --no-index --wheel-dir .", root)
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/scorestab/py.typed").exists()
    assert len(list(Path("site/scorestab/correction/shipped").glob("*.safetensors"))) == 7
    Path("empty").mkdir()
    options = {"cwd": "empty", "env": os.environ | {"PYTHONPATH": str(Path("site").absolute())}}
    Path("empty/where.py").write_text("import scorestab; print(scorestab.__file__)")
    assert shell("python where.py", **options).stdout.startswith(str(Path("site").absolute()))
    shell("scorestab init", **options)
    shell("lightning fit --config conf/nls.yaml --config conf/smoke.yaml --wandb off", **options)
    assert Path("empty/runs/nls/0/report.html").exists()


def test_the_dockerfile_passes_hadolint(root, shell):
    assert shell("hadolint", root / "docker/Dockerfile").stdout == ""


def test_the_slurm_script_passes_valid_arguments(root, shell, cli):
    Path("srun").write_text('#!/bin/sh\necho $SRUN_CPUS_PER_TASK >cpus\nshift 2\necho "$@"')
    Path("srun").chmod(0o755)
    slurm = {"SLURM_NTASKS_PER_NODE": "4", "SLURM_JOB_NUM_NODES": "2", "SLURM_JOB_ID": "7"}
    environment = (
        os.environ | slurm | {"SLURM_CPUS_PER_TASK": "3", "PATH": f".:{os.environ['PATH']}"}
    )
    arguments = shell("bash", root / "cluster/fit.slurm", "conf/nls.yaml", env=environment).stdout
    assert "num_nodes: 2" in cli(arguments, "--print_config").out
    assert Path("cpus").read_text() == "3\n"


def test_the_image_is_tested_with_the_first_engine_that_works(root, shell):
    for engine, status in {"docker": 1, "podman": 0, "buildah": 0}.items():
        Path(engine).write_text(f'#!/bin/sh\necho {engine} "$1" >>calls\nexit {status}')
        Path(engine).chmod(0o755)
    environment = os.environ | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "ENGINE": ""}
    shell("bash", root / "docker/test.sh", env=environment)
    calls = Path("calls").read_text().splitlines()
    assert calls == ["docker info", "podman info", "podman build", "podman run"]
