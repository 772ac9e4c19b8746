"""TRANSITION: delete this file."""

from scorestab.data.config import Data, Reference  # noqa: F401  # TRANSITION
