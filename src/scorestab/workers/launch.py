"""The command, environment variables and cores with which a worker starts.

A worker should find itself as it would if its user had started it by hand.
"""

import ctypes
import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from scorestab.errors import InputError

_PROGRAM = Path(__file__).absolute().with_name("program") / "__main__.py"

_SETTINGS = {
    # The workers fill the cores between them, and results must not depend on how many there are.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "GFORTRAN_UNBUFFERED_PRECONNECTED": "y",  # as Python's -u does for Python and C
}

# The three tuples below hold the beginnings of variables' names.
# With these, every worker would bind its one thread to the same first core.
_THREAD_BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
# These tell MPI that a process is a rank of the launcher's job. A worker is a job of its own.
_MPI_LAUNCHER = (
    *("PMI_", "PMIX_", "MPI_LOCAL", "I_MPI_PMI", "SLURM_STEP", "SLURM_PMI"),
    *("OMPI_APP_CTX_", "OMPI_COMM_WORLD_", "OMPI_UNIVERSE_SIZE"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)
# These lead an interpreter, or the tools that it starts, to our packages.
_OUR_PYTHON = (
    *("PYTHONPATH", "PYTHONHOME", "PYTHONPLATLIBDIR", "PYTHONEXECUTABLE", "__PYVENV_LAUNCHER__"),
    *("VIRTUAL_ENV", "CONDA_PREFIX", "CONDA_DEFAULT_ENV", "CONDA_SHLVL"),
)

# Conda's packages set their own variables, such as the compiler that FEniCSx calls, in scripts.
_ACTIVATE_CONDA = """
for script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do
    [ -f "$script" ] && . "$script" >/dev/null
done
"""


class Launch(NamedTuple):
    """How to start a worker. The descriptor of its pipe is added to the command."""

    command: list[str]
    environment: dict[str, str]


def find_interpreter(python: str) -> str:
    """The absolute path of an interpreter, which is given by its path or as a command.

    Links are not followed, since a virtual environment's `python` is one, and leads out of it.
    """
    path = Path(python).expanduser()
    found = shutil.which(path.absolute() if os.sep in python else python)
    if found is None:
        problem = "is not a program" if path.exists() else "does not exist"
        raise InputError(
            f"The interpreter {python} {problem}. Set `python` to the one in the solver's "
            "environment, such as envs/solver/bin/python."
        )
    return str(Path(found).absolute())


def launch_under(interpreter: str | None) -> Launch:
    """How to start a worker under another interpreter or, with None, under this one."""
    environment = _without(dict(os.environ), _THREAD_BINDING + _MPI_LAUNCHER) | _SETTINGS
    if interpreter is None:
        path = os.pathsep.join(entry or os.curdir for entry in sys.path)
        command = [sys.executable, "-u", "-P", "-m", "scorestab.workers.program"]
        return Launch(command, environment | {"PYTHONPATH": path})
    environment.setdefault("NUMBA_NUM_THREADS", "1")
    launch = Launch([interpreter, "-u", str(_PROGRAM)], _deactivated(environment))
    return _activated(launch, programs=Path(interpreter).parent)


def usable_cores() -> set[int]:
    """The cores that this process was given. It is empty where the system does not say.

    With OMP_PROC_BIND, OpenMP has bound this thread to one of them, and only it knows the others.
    """
    if not hasattr(os, "sched_getaffinity"):
        return set()
    cores = os.sched_getaffinity(0)
    with suppress(AttributeError):  # no OpenMP is loaded
        openmp = ctypes.CDLL(None)
        for place in range(openmp.omp_get_num_places()):
            numbers = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
            openmp.omp_get_place_proc_ids(place, numbers)
            cores.update(numbers)
    return cores


def _without(environment: dict[str, str], beginnings: tuple[str, ...]) -> dict[str, str]:
    return {name: x for name, x in environment.items() if not name.startswith(beginnings)}


def _deactivated(environment: dict[str, str]) -> dict[str, str]:
    """The variables without what leads to our own Python environment."""
    environment = _without(environment, _OUR_PYTHON)
    ours = Path(sys.prefix)
    if not (_is_virtual(ours) or _is_conda(ours)):  # its folders are the whole system's
        return environment
    folders = tuple(f"{ours / name}{os.sep}" for name in ("bin", "include", "lib", "share"))
    remaining = {}
    for name, value in environment.items():
        entries = [x for x in value.split(os.pathsep) if not f"{x}{os.sep}".startswith(folders)]
        if entries:
            remaining[name] = os.pathsep.join(entries)
    return remaining


def _activated(launch: Launch, programs: Path) -> Launch:
    """The launch as it is after activating the environment, if any, whose `bin` is `programs`."""
    command, environment = launch.command, dict(launch.environment)
    prefix = programs.parent
    if _is_virtual(prefix):
        environment["VIRTUAL_ENV"] = str(prefix)
    elif _is_conda(prefix):
        environment["CONDA_PREFIX"] = str(prefix)
        with suppress(OSError, ValueError, KeyError):  # from `conda env config vars set`
            environment |= json.loads((prefix / "conda-meta/state").read_text())["env_vars"]
        # In a function, so that the scripts can neither see nor change the command's words.
        script = f'activate() {{ {_ACTIVATE_CONDA} }}; activate; exec "$@"'
        command = [shutil.which("bash") or "/bin/sh", "-c", script, "worker", *command]
    else:
        return launch
    environment["PATH"] = f"{programs}{os.pathsep}{environment.get('PATH', os.defpath)}"
    return Launch(command, environment)


def _is_virtual(prefix: Path) -> bool:
    return (prefix / "pyvenv.cfg").is_file()


def _is_conda(prefix: Path) -> bool:
    return (prefix / "conda-meta").is_dir()
