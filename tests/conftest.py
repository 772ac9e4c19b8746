import contextlib
import gc
import io
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

from scorestab._util import progress
from scorestab.cli import main
from scorestab.codegen import runtime
from scorestab.correction.native import library
from scorestab.fitting.report import plots

ROOT = Path(__file__).parents[1]

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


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


@pytest.fixture(scope="session")
def root():
    return ROOT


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
