"""Initial conditions: single profiles, and seeded random families."""

from scorestab.initial.base import InitialCondition, Mixture, Range, uniform
from scorestab.initial.pulses import Box, Gaussian, TwoBoxes
from scorestab.initial.solitons import KdVSolitons, NLSSolitons
from scorestab.initial.waves import Circle, Cosine, PDEBench, RandomModes, Sine

__all__ = [
    "Box",
    "Circle",
    "Cosine",
    "Gaussian",
    "InitialCondition",
    "KdVSolitons",
    "Mixture",
    "NLSSolitons",
    "PDEBench",
    "RandomModes",
    "Range",
    "Sine",
    "TwoBoxes",
    "uniform",
]
