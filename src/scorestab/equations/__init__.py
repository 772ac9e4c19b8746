"""Equations, and the forms in which they offer themselves to integrators."""

from scorestab.equations.advection import Advection
from scorestab.equations.base import Equation, Unknown
from scorestab.equations.burgers import Burgers
from scorestab.equations.forms import ConservationLaw, FiniteDifference, Semilinear, Splitting
from scorestab.equations.kdv import KdV
from scorestab.equations.nls import NLS
from scorestab.equations.oscillator import Oscillator

__all__ = [
    "NLS",
    "Advection",
    "Burgers",
    "ConservationLaw",
    "Equation",
    "FiniteDifference",
    "KdV",
    "Oscillator",
    "Semilinear",
    "Splitting",
    "Unknown",
]
