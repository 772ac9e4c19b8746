"""Initial conditions: single profiles, and seeded random distributions of them.

An argument of the type `Range` takes a fixed number, or two ends between which each draw picks one.
"""

from scorestab.initial.base import InitialCondition, Mixture, Range, uniform
from scorestab.initial.layouts import Obstacles, SmoothField
from scorestab.initial.pulses import Box, Gaussian, TwoBoxes
from scorestab.initial.regions import EulerRegions, ShallowWaterRegions
from scorestab.initial.solitons import KdVSolitons, NLSSolitons
from scorestab.initial.textbook import DamBreak, EulerCase
from scorestab.initial.waves import Circle, Cosine, Noise, PDEBench, RandomModes, Sine

__all__ = [
    "Box",
    "Circle",
    "Cosine",
    "DamBreak",
    "EulerCase",
    "EulerRegions",
    "Gaussian",
    "InitialCondition",
    "KdVSolitons",
    "Mixture",
    "NLSSolitons",
    "Noise",
    "Obstacles",
    "PDEBench",
    "RandomModes",
    "Range",
    "ShallowWaterRegions",
    "Sine",
    "SmoothField",
    "TwoBoxes",
    "uniform",
]
