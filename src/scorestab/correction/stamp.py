"""The 32 bytes by which a saved run knows the scheme that made it.

The first half covers the settings, and a run refuses to go on with others. The second covers the
user's own code with all that it reads. That may differ for harmless reasons, such as a counter or
another version of Python, so a difference there is a warning.
"""

from collections.abc import Iterable

from scorestab._util import registry
from scorestab._util.caller import warn
from scorestab._util.fingerprint import lasting_fingerprint, survey
from scorestab.problem import Problem
from scorestab.stabilizers import ScoreStep, Stabilizer

_HALF = 16  # bytes


def stamp(problem: Problem, settings: object, parts: Iterable[object]) -> bytes:
    """The stamp of a problem's grid and dt, of `settings`, and of the user's code in `parts`."""
    digests = (
        lasting_fingerprint(problem.grid, problem.dt, settings),
        survey([part for part in parts if is_users(part)]).digest,
    )
    return b"".join(bytes.fromhex(digest)[:_HALF] for digest in digests)


def settings_of(stabilizer: Stabilizer) -> object:
    """What a stamp covers of a stabilizer: its interval, its arguments, and any weights."""
    if isinstance(stabilizer, ScoreStep):
        weights = stabilizer.weights_digest()
        return stabilizer.every, stabilizer.sigma, stabilizer.eta, stabilizer.repeats, weights
    return stabilizer.every, stabilizer


def is_users(part: object) -> bool:
    """Whether a component is the user's own code, or runs it."""
    return not registry.is_inert(registry.stored_name(type(part)))


def is_among(saved: bytes, stamps: Iterable[bytes]) -> bool:
    """Whether one of `stamps` has the settings of `saved`. It warns if the user's code differs."""
    match = next((known for known in stamps if known[:_HALF] == saved[:_HALF]), None)
    if match is not None and match != saved:
        warn(
            "your own code in this scheme, or a value that it reads, is not as it was when the "
            "run was saved. The run goes on with what you have now."
        )
    return match is not None
