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

from scorestab import files
from scorestab.errors import InputError

_FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared"]
_DIGEST = hashlib.sha256().digest_size


class NoCompilerError(InputError):
    pass


def compiler() -> list[str]:
    return _compiler(os.environ.get("CC") or "cc", os.environ.get("PATH"))


@cache
def _compiler(name: str, path: str | None) -> list[str]:
    command = shlex.split(name)
    if not (found := shutil.which(command[0], path=path)):
        raise NoCompilerError(f"there is no C compiler called {command[0]}")
    return [found, *command[1:]]


def library(source: str) -> ctypes.CDLL:
    tuning = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    command = [*compiler(), *_FLAGS, tuning]
    name = hashlib.sha256(repr((source, command, _processor())).encode()).hexdigest()[:32]
    with suppress(OSError):  # a cache that is read-only or full, or from which nothing may run
        return _cached(files.cache_folder() / "native" / f"{name}.so", source, command)
    with tempfile.TemporaryDirectory() as folder:
        return _cached(Path(folder, f"{name}.so"), source, command)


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
        done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "error" in line]
            raise NoCompilerError(f"{command[0]} failed: {(errors or [str(done.returncode)])[0]}")
        return Path(folder, "code.so").read_bytes()


@cache
def _processor() -> str:
    """Nodes that share a cache may not share their instructions."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()
