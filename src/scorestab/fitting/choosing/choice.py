"""What a rule returns."""

from typing import Any, NamedTuple


class Choice(NamedTuple):
    """Values by dotted key, and the reason for them that the user is shown."""

    values: dict[str, Any]
    reason: str
