"""Compiling C into shared libraries, which are kept on disk for all of the user's processes."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from scorestab._util import files
from scorestab.codegen.errors import NoCompilerError, RejectedCodeError

# The two math flags let loops with square roots and branches be vectorised. Unlike -ffast-math,
# they keep NaN, Inf and the order of sums.
_FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared"]
_HASH_BYTES = hashlib.sha256().digest_size
_TRIVIAL_SOURCE = "#include <math.h>\ndouble root(double x) { return sqrt(x); }\n"


def chosen_compiler() -> tuple[str, str | None]:
    """The compiler that the environment names, and the PATH on which it is sought."""
    return os.environ.get("CC", "").strip() or "cc", os.environ.get("PATH")


def compiler() -> list[str]:
    """The command that runs the C compiler. It raises NoCompilerError if there is none."""
    return _command_for(*chosen_compiler())


@cache
def _command_for(name: str, search_path: str | None) -> list[str]:
    program, *options = shlex.split(name)
    executable = shutil.which(program, path=search_path)
    if not executable:
        raise NoCompilerError(f"there is no C compiler called {program}")
    return [executable, *options]


def library(source: str) -> ctypes.CDLL:
    """Load `source` as a library, from the cache or, failing that, from a temporary folder."""
    tuning = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    command = [*compiler(), *_FLAGS, tuning]
    name = hashlib.sha256(repr((source, command, _processor())).encode()).hexdigest()[:32]
    with suppress(OSError):  # a cache that is read-only or full, or from which nothing may run
        return _cached(files.cache_folder() / "native" / f"{name}.so", source, command)
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _cached(Path(folder, f"{name}.so"), source, command)
    except OSError as error:
        raise NoCompilerError(
            f"compiled code runs neither from the cache nor from a temporary folder ({error}). "
            "Set XDG_CACHE_HOME or TMPDIR to a folder that allows it"
        ) from error


def _cached(path: Path, source: str, command: list[str]) -> ctypes.CDLL:
    """Load the library at `path`, after compiling it if it is missing or damaged."""
    if not _is_intact(path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # the ranks of a job all come at once
            if not _is_intact(path):
                binary = _compile(source, command)
                files.write(path, binary + hashlib.sha256(binary).digest())
    return ctypes.CDLL(str(path))


def _is_intact(path: Path) -> bool:
    """Whether the file ends with the hash of the rest. Loading a truncated library would crash."""
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-_HASH_BYTES]).digest() == content[-_HASH_BYTES:]


def _compile(source: str, command: list[str]) -> bytes:
    """The bytes of the shared library. If that fails, a trivial source shows who is to blame."""
    try:
        return _run_compiler(source, command)
    except NoCompilerError as error:
        if _compiles(_TRIVIAL_SOURCE, command):
            raise RejectedCodeError(str(error)) from error
        raise


def _compiles(source: str, command: list[str]) -> bool:
    try:
        _run_compiler(source, command)
    except NoCompilerError:
        return False
    return True


def _run_compiler(source: str, command: list[str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "code.c").write_text(source, encoding="utf-8")
        arguments = [*command, "code.c", "-o", "code.so", "-lm"]
        try:
            process = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
        except OSError as error:
            raise NoCompilerError(f"{command[0]} cannot be run: {error.strerror}") from error
        if process.returncode:
            lines = process.stderr.strip().splitlines() or [f"status {process.returncode}"]
            cause = next((line for line in lines if "error" in line), lines[-1])
            raise NoCompilerError(f"{command[0]} failed: {cause}")
        return Path(folder, "code.so").read_bytes()


@cache
def _processor() -> str:
    """A description of this processor's instructions, which nodes with one cache may not share."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()
