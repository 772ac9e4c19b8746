import contextlib
import gc
import io
import os
import shutil
import signal
import subprocess
import sys
import venv
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

from scorestab._util import progress
from scorestab._util.fingerprint import survey
from scorestab.cli import main
from scorestab.codegen import runtime
from scorestab.correction.native import library
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.report import plots
from scorestab.integrators import Function

ROOT = Path(__file__).parents[1]

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


def pytest_configure(config):
    config.addinivalue_line("markers", "longest: takes minutes, and so should start first")
    gc.set_threshold(20_000)  # at the default of 700, collecting takes a twentieth of the time


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(items):
    """Put the longest tests at the heads of the equal shares with which xdist's workers begin."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    longest = [item for item in items if item.get_closest_marker("longest")]
    heads = [worker * len(items) // workers for worker in range(workers)]
    items[:] = [item for item in items if item not in longest]
    for worker, head in enumerate(heads):
        items[head:head] = longest[worker::workers]


def pytest_collection_finish():
    gc.freeze()  # or else each full collection walks through all that PyTorch has imported


@pytest.fixture(scope="session", autouse=True)
def _private_environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("CC", "no-compiler")  # but for the tests that ask for `compiler`
        patch.setattr(progress, "_SECONDS_WORTH_A_LINE", 0)  # so that tests see which stages ran
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        yield


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "conf").symlink_to(ROOT / "conf")
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _bugs_in_generated_c_are_errors(monkeypatch):
    """A user's run goes on in PyTorch after such a bug, but no test may pass that way."""

    def report_bug(error):
        raise error

    monkeypatch.setattr(runtime, "report_bug", report_bug)


@pytest.fixture(scope="session", autouse=True)
def _real_say_why():
    """Most tests do without a compiler, to save time, and `start` need not tell them so."""
    real = library._say_why
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "_say_why", lambda error: None)
        yield real


@pytest.fixture
def compiler(_real_say_why, monkeypatch):
    """With it, `start` runs as C, and its warning that it cannot is an error."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    monkeypatch.setenv("CC", "cc")
    monkeypatch.setattr(library, "_say_why", _real_say_why)
    warnings.filterwarnings("error", "scorestab: the correction runs in PyTorch")


@pytest.fixture(scope="session", autouse=True)
def _real_savefig():
    """Drawing is half of a small fit's time, so pictures are blank unless a test asks for them."""
    real, blank = Figure.savefig, plots.png(Figure((0.1, 0.1)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda _, buffer, **__: buffer.write(blank))
        yield real


@pytest.fixture
def pictures(_real_savefig, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", _real_savefig)


@pytest.fixture
def no_pictures_in_subprocesses(tmp_path_factory, monkeypatch):
    """Pictures are blank in the Python processes that the test starts, too."""
    folder = tmp_path_factory.mktemp("startup")
    blank = plots.png(Figure((0.1, 0.1)))
    (folder / "sitecustomize.py").write_text(
        "from matplotlib.figure import Figure\n"
        f"Figure.savefig = lambda _, buffer, **__: buffer.write({blank!r})\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@pytest.fixture(scope="session", autouse=True)
def _blow_ups_are_counted_once():
    """Fits of one problem share the count, which takes a thousand runs even at smoke size."""
    count, counts = Probes.blow_ups, {}

    def blow_ups(probes, before):
        experiment = probes.experiment
        if probes.budgeted or experiment.data.supplied:
            return count(probes, before)
        parts = experiment.problem, experiment.integrator, experiment.data, experiment.ranges
        seen = survey(*parts, before)
        if not all(map(is_built_in, seen.modules)):  # a test may watch the calls of its own code
            return count(probes, before)
        if seen.fingerprint not in counts:
            counts[seen.fingerprint] = count(probes, before)
        return counts[seen.fingerprint]

    def is_built_in(module):
        if module == Function.__module__:  # whose step may be only a name
            return False
        return module.partition(".")[0] in ("scorestab", "torch", *sys.stdlib_module_names)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Probes, "blow_ups", blow_ups)
        yield


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def numpy1_python(tmp_path_factory):
    """The interpreter of a real environment with NumPy 1 and nothing else. For `system` tests."""
    folder = tmp_path_factory.mktemp("numpy1")
    venv.create(folder, symlinks=True)
    python = folder / "bin/python"
    install = ["install", "--quiet", "--no-input", "--no-compile", "numpy==1.26.4"]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True)
    return python


def words(command):
    """A command as a list: strings are split at spaces, and paths are kept whole."""
    return [w for part in command for w in (part.split() if isinstance(part, str) else [str(part)])]


@pytest.fixture(scope="session")
def cli():
    """Run the command line in this process."""

    def run(*command, status=0):
        environment, path, handler = dict(os.environ), list(sys.path), signal.getsignal(15)
        out, err = io.StringIO(), io.StringIO()
        try:
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
                code = main(words(command))
        except SystemExit as stop:
            code = stop.code
        finally:
            os.environ.clear()
            os.environ.update(environment)
            sys.path[:] = path
            signal.signal(15, handler)
        assert code == status, err.getvalue()
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture(scope="session")
def refusal(cli):
    """The one message with which a command exits 2."""

    def run(*command):
        errors = [line for line in cli(*command, status=2).err.splitlines() if "error:" in line]
        assert len(errors) == 1
        return errors[0]

    return run


@pytest.fixture(scope="session")
def shell():
    """Run an installed command in a process of its own."""

    def run(*command, status=0, **options):
        done = subprocess.run(
            words(command),
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
            timeout=240,
            **options,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def smoke(cli):
    """Fit a config at smoke size into the folder `run`."""

    def run(config, *more, folder="run", status=0):
        options = "--config conf/smoke.yaml --wandb off --run_dir"
        return cli("fit --config", Path(config), options, Path(folder), *more, status=status)

    return run
