"""Stabilizers: maps from a provisional state to a better one, applied between time steps."""

from scorestab.stabilizers.base import LocalStabilizer, Stabilizer
from scorestab.stabilizers.clamp import Clamp
from scorestab.stabilizers.filters import (
    ExponentialFilter,
    SharpFilter,
    SpectralFilter,
    TwoThirdsFilter,
)
from scorestab.stabilizers.local_filter import LocalFilter
from scorestab.stabilizers.multilevel import Restart, RobertAsselinWilliams
from scorestab.stabilizers.projection import Projection
from scorestab.stabilizers.score import ScoreStep

__all__ = [
    "Clamp",
    "ExponentialFilter",
    "LocalFilter",
    "LocalStabilizer",
    "Projection",
    "Restart",
    "RobertAsselinWilliams",
    "ScoreStep",
    "SharpFilter",
    "SpectralFilter",
    "Stabilizer",
    "TwoThirdsFilter",
]
