"""Measures of how far a run is from the reference solution, as torchmetrics metrics."""

from scorestab.metrics.base import Context, SampleMean
from scorestab.metrics.errors import (
    L1,
    Correlation,
    LInfinity,
    RelativeL2,
    StateL2,
    correlation,
    relative_l2,
)
from scorestab.metrics.stability import BlowupTime, InvariantDrift
from scorestab.metrics.structure import Peak, SpectrumError, TotalVariation, energy_spectrum

__all__ = [
    "L1",
    "BlowupTime",
    "Context",
    "Correlation",
    "InvariantDrift",
    "LInfinity",
    "Peak",
    "RelativeL2",
    "SampleMean",
    "SpectrumError",
    "StateL2",
    "TotalVariation",
    "correlation",
    "energy_spectrum",
    "relative_l2",
]
