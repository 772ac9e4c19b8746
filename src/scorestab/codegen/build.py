"""Shared libraries from C, compiled once and kept for all of the user's processes."""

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
from scorestab.errors import InputError

_FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared"]
_DIGEST = hashlib.sha256().digest_size


class NoCompilerError(InputError):
    """C cannot be compiled here, or what was compiled cannot be run."""


def chosen_compiler() -> tuple[str, str | None]:
    """The compiler's command, and the folders in which it is sought."""
    return os.environ.get("CC", "").strip() or "cc", os.environ.get("PATH")


def compiler() -> list[str]:
    return _compiler(*chosen_compiler())


@cache
def _compiler(name: str, path: str | None) -> list[str]:
    command = shlex.split(name)
    if not (found := shutil.which(command[0], path=path)):
        raise NoCompilerError(f"there is no C compiler called {command[0]}")
    return [found, *command[1:]]


def library(source: str) -> ctypes.CDLL:
    """The compiled source, from the cache or, failing that, from a temporary folder."""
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
    if not _is_whole(path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # the ranks of a job all come at once
            if not _is_whole(path):
                code = _compiled(source, command)
                files.write(path, code + hashlib.sha256(code).digest())
    return ctypes.CDLL(str(path))


def _is_whole(path: Path) -> bool:
    """Loading a truncated library would crash, so each ends with its own hash."""
    content = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(content[:-_DIGEST]).digest() == content[-_DIGEST:]


def _compiled(source: str, command: list[str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "code.c").write_text(source, encoding="utf-8")
        arguments = [*command, "code.c", "-o", "code.so", "-lm"]
        try:
            done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
        except OSError as error:
            raise NoCompilerError(f"{command[0]} cannot be run: {error.strerror}") from error
        if done.returncode:
            lines = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
            cause = next((line for line in lines if "error" in line), lines[-1])
            raise NoCompilerError(f"{command[0]} failed: {cause}")
        return Path(folder, "code.so").read_bytes()


@cache
def _processor() -> str:
    """Nodes that share a cache may not share their instructions."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()
