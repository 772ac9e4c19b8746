"""The one way to decide whether two schemes, solvers or corrections are the same.

`walk` hashes an object and all that it holds, with the help of `parts`, which takes objects apart,
and `code`, which reads bytecode. `steady` keeps a solver's hash the same while that solver runs.
"""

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
