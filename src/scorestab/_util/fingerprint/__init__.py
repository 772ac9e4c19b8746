"""The one way to decide whether two schemes, solvers or corrections are the same."""

from scorestab._util.fingerprint.steady import script_paused, steady_survey
from scorestab._util.fingerprint.walk import Survey, fingerprint, lasting_fingerprint, survey

__all__ = [
    "Survey",
    "fingerprint",
    "lasting_fingerprint",
    "script_paused",
    "steady_survey",
    "survey",
]

running = script_paused  # TRANSITION
