"""Equations, and the forms in which they offer themselves to integrators."""

from scorestab.equations.advection import Advection
from scorestab.equations.base import Equation, Unknown
from scorestab.equations.burgers import Burgers
from scorestab.equations.cahn_hilliard import CahnHilliard, ObstructedCahnHilliard
from scorestab.equations.euler import Euler
from scorestab.equations.fluid import Fluid
from scorestab.equations.forms import (
    ConservationLaw,
    FiniteDifference,
    Semilinear,
    Splitting,
    System,
)
from scorestab.equations.kdv import KdV
from scorestab.equations.nls import NLS
from scorestab.equations.oscillator import Oscillator
from scorestab.equations.shallow_water import ShallowWater

__all__ = [
    "NLS",
    "Advection",
    "Burgers",
    "CahnHilliard",
    "ConservationLaw",
    "Equation",
    "Euler",
    "FiniteDifference",
    "Fluid",
    "KdV",
    "ObstructedCahnHilliard",
    "Oscillator",
    "Semilinear",
    "ShallowWater",
    "Splitting",
    "System",
    "Unknown",
]
