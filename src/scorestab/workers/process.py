"""One worker's process, from its start to its end."""

import os
import signal
import subprocess
import weakref
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe

from scorestab.errors import InputError
from scorestab.workers.launch import Launch, usable_cores
from scorestab.workers.program.messages import Answer, packed, unpacked

# For an idle worker to close its files and run its exit handlers. Few need a tenth of this.
_SECONDS_TO_EXIT = 3.0

# A guard's input is a pipe from this process, which closes however this process ends. The guard
# then kills the worker's group. Neither this process, once killed, nor a hung worker could.
_GUARD = "trap '' HUP INT TERM USR1 USR2; read -r line; kill -s KILL -- \"-$0\" 2>/dev/null"


class Worker:
    """One process, and the pipe to it. It ends by `stop`, or once nothing holds it.

    It leads a process group, so that the programs that the solver starts end with it.

    Attributes:
        pipe: Has something to read once the worker has answered or died.
        is_busy: Whether it owes an answer.
        built: The build whose function it calls, if any.
        step: If that function is a shelf, the key of the step whose turn it is.
        stop: Lets it exit, and then kills all that is left of its group.
    """

    def __init__(self, launch: Launch) -> None:
        self.pipe, workers_end = Pipe()
        self.is_busy = False
        self.built: object = None
        self.step: str | None = None
        with workers_end:
            self._process = _started(launch, workers_end.fileno())
        guards_end, self._lifeline = Pipe(duplex=False)
        with guards_end:
            guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, str(self._process.pid)],
                stdin=guards_end.fileno(),
                start_new_session=True,
            )
        self.stop = weakref.finalize(self, _end, self._process, self.pipe, guard, self._lifeline)
        _WORKERS.add(self)

    def is_in_service(self) -> bool:
        """Whether it can take a request, or `receive` has yet to say what became of its last."""
        return self.stop.alive and (self.is_busy or self._process.poll() is None)

    def send(self, request: str, content: object) -> None:
        self.is_busy = True
        with suppress(ConnectionError):  # `receive` will say that it died
            self.pipe.send_bytes(packed((request, content)))

    def receive(self, waited: float) -> Answer:
        """The worker's answer, after a wait of `waited` seconds. If it has none, it is killed."""
        if not self.pipe.poll():
            self.kill()
            return Answer(failure=f"It gave no answer within {waited:.3g} s, and was stopped.")
        try:
            reply = Answer(*unpacked(self.pipe.recv_bytes()))
        except (EOFError, ConnectionError):
            self.stop()
            return Answer(failure=f"Its process ended {_in_words(self._process.returncode)}.")
        self.is_busy = False
        return reply

    def kill(self) -> None:
        """End the worker at once, whatever it is doing."""
        self._process.kill()
        self.stop()

    def disown(self) -> None:
        """Let go of a worker that belongs to the process from which this one was forked."""
        self.stop.detach()
        self.pipe.close()
        self._lifeline.close()


def _started(launch: Launch, descriptor: int) -> subprocess.Popen:
    """Start a worker. Not by multiprocessing, which would run the user's main script again."""
    try:
        process = subprocess.Popen(
            [*launch.command, str(descriptor)],
            stdin=subprocess.DEVNULL,
            env=launch.environment,
            pass_fds=[descriptor],
            start_new_session=True,
        )
    except OSError as error:
        raise InputError(f"{launch.command[0]} cannot be started: {error.strerror}.") from error
    if cores := usable_cores():
        with suppress(OSError):  # it has ended already, or may not have those cores
            os.sched_setaffinity(process.pid, cores)
    return process


def _end(
    process: subprocess.Popen, pipe: Connection, guard: subprocess.Popen, lifeline: Connection
) -> None:
    """Let a worker exit, which it does when its pipe closes. Then kill its group, and its guard."""
    pipe.close()
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_EXIT)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        guard.kill()
        lifeline.close()
        process.wait()
        guard.wait()


def _in_words(status: int) -> str:
    if status < 0:
        return f"by the signal “{signal.strsignal(-status)}”"
    return f"with status {status}"


def _disown_all() -> None:
    for worker in _WORKERS:
        worker.disown()


# A fork, such as a data loader's, must neither end this process's workers nor keep them alive.
_WORKERS: weakref.WeakSet[Worker] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
