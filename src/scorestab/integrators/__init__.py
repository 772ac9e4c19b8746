"""Integrators: the time steppers, and the parts from which to write more."""

from scorestab.errors import NotApplicableError
from scorestab.integrators.base import Compilable, Integrator
from scorestab.integrators.convex_splitting import ConvexSplitting, StabilisedSplitting
from scorestab.integrators.etdrk4 import ETDRK4
from scorestab.integrators.exact_shift import ExactShift
from scorestab.integrators.explicit import ForwardEuler, Midpoint
from scorestab.integrators.extrapolation import Richardson, TimeFilter
from scorestab.integrators.finite_volume import FiniteVolume
from scorestab.integrators.ftcs import FTCS
from scorestab.integrators.function import Function
from scorestab.integrators.ifrk4 import IFRK4
from scorestab.integrators.leapfrog import LeapFrog
from scorestab.integrators.method_of_lines import MethodOfLines, euler, midpoint, ssp_rk2, ssp_rk3
from scorestab.integrators.split_step import SplitStep
from scorestab.integrators.superbee import Superbee
from scorestab.integrators.upwind import Upwind
from scorestab.integrators.weno5 import WENO5

__all__ = [
    "ETDRK4",
    "FTCS",
    "IFRK4",
    "WENO5",
    "Compilable",
    "ConvexSplitting",
    "ExactShift",
    "FiniteVolume",
    "ForwardEuler",
    "Function",
    "Integrator",
    "LeapFrog",
    "MethodOfLines",
    "Midpoint",
    "NotApplicableError",
    "Richardson",
    "SplitStep",
    "StabilisedSplitting",
    "Superbee",
    "TimeFilter",
    "Upwind",
    "euler",
    "midpoint",
    "ssp_rk2",
    "ssp_rk3",
]
