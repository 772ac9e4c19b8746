"""Compiling C into shared libraries, which are kept on disk for all of the user's processes.

An exported Python module holds a copy of this file, so it keeps to Python 3.9's standard library.
"""

from __future__ import annotations

import ctypes
import errno
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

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
    """Load `source` as a library, from the cache or, failing that, from a temporary folder.

    What is cached needs no compiler, which a cluster's compute nodes may lack.
    """
    key = source, chosen_compiler()[0], _FLAGS, platform.machine(), _processor()
    name = f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.so"
    with suppress(OSError):  # a cache that is read-only or full, or from which nothing may run
        return _cached(native_cache() / name, source)
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _cached(Path(folder, name), source)
    except OSError as error:
        raise NoCompilerError(
            f"compiled code runs neither from the cache nor from a temporary folder ({error}). "
            "Set XDG_CACHE_HOME or TMPDIR to a folder that allows it"
        ) from error


def native_cache() -> Path:
    """The folder of compiled code, in scorestab's cache. Raises OSError if there can be none."""
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or usual, "scorestab/native").expanduser()
    except RuntimeError as error:  # as for a container's user who has no account
        raise OSError(errno.ENOENT, "there is no home folder") from error


def _cached(path: Path, source: str) -> ctypes.CDLL:
    """Load the library at `path`, after compiling it if it is missing or damaged."""
    if not _is_intact(path):
        tuning = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
        command = [*compiler(), *_FLAGS, tuning]
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _one_at_a_time(path.with_suffix(".lock")):  # the ranks of a job all come at once
            if not _is_intact(path):
                _store(path, _compile(source, command))
    return ctypes.CDLL(str(path))


@contextmanager
def _one_at_a_time(lock: Path) -> Iterator[None]:
    """Hold a lock, if the file system has them. With none, processes only repeat some work."""
    with lock.open("a") as file:
        with suppress(ImportError, OSError):
            import fcntl  # late: only POSIX has it

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _store(path: Path, binary: bytes) -> None:
    """Write a library and its hash atomically."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(binary + hashlib.sha256(binary).digest())
        if not _is_intact(path):  # with no lock, another process may be running from it by now
            draft.replace(path)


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
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()
