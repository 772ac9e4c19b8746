"""The reasons for which code is not turned into C."""

from scorestab.errors import InputError


class Untraceable(InputError):
    """The code uses something that has no form in C. The message names that thing."""


class NoCompilerError(InputError):
    """C cannot be compiled here, or what was compiled cannot be run."""


class RejectedCodeError(NoCompilerError):
    """A compiler that works on other code failed on ours, which points to a bug in scorestab."""
