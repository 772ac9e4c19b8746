"""An expert's solver for Luo–Rudy tissue: expert.c, with its tables and its stencils."""

import ctypes
import itertools
import math
import os
import subprocess
import tempfile
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import luo_rudy
import numpy as np
from scipy import ndimage, sparse

_LANES = 8
# Rows 0.1 mV apart fit the processor's cache. None is at -77 mV, where I_K is 0 / 0.
_LOWEST_VOLTAGE, _ROWS_PER_MILLIVOLT, _ROWS = -99.95, 10, 1800
_LEAST_GAIN = 1e-12  # of a gate in a step, which keeps it clear of slow subnormal numbers
_CACHE_LINE = 64  # bytes


class Coefficients(NamedTuple):
    """What an expert may fit, to make up for a coarse grid or a long step.

    Attributes:
        diffusivity: In mm²/ms.
        gna: The sodium conductance.
        blend: The weight of diagonal neighbours: 0 in Finitewave's stencil, and 1/6 in an
            isotropic one.
        mirror: Where a wall lies: at the last cell's centre for 1, as in Finitewave, and at its
            outer face for 0.
        foresight: The share of a step's diffusion that the gates see in advance.
        implicitness: Of the sodium current: 0.5 is the trapezoidal rule, and 1 is backward Euler.
        shift: By how many mV the gate m opens earlier.
        inactivation: A factor on the speed of the gate h.
    """

    diffusivity: float = luo_rudy.DIFFUSIVITY
    gna: float = luo_rudy.CONDUCTANCES["gna"]
    blend: float = 0.0
    mirror: float = 1.0
    foresight: float = 0.0
    implicitness: float = 0.5
    shift: float = 0.0
    inactivation: float = 1.0


STAND_IN_DT = 0.04
STAND_IN = Coefficients(0.1003, 15.91, 0.01045, 1.12, -0.01994, 0.5377, -0.1494, 0.9772)
"""With these, at `STAND_IN_DT` and 0.25 mm, the solver stands in for Finitewave.

They were fitted to twelve of its training runs, by `fitted` in benchmarks/heart_expert.py. The
model's own coefficients give a spiral whose period is 1% shorter than Finitewave's.
"""


def step(
    u: np.ndarray,
    dt: float,
    dx: float,
    fluid: np.ndarray | None = None,
    inner_dt: float = 0.1,
    diffusivity: float = luo_rudy.DIFFUSIVITY,
    gna: float = luo_rudy.CONDUCTANCES["gna"],
) -> np.ndarray:
    """Advance the state `u` by `dt`, in steps of at most `inner_dt`. Scars stay as they are."""
    return _advanced(u, dt, dx, fluid, inner_dt, Coefficients(diffusivity, gna))


def reference_step(
    u: np.ndarray, dt: float, dx: float, fluid: np.ndarray | None = None
) -> np.ndarray:
    """Advance the state `u` by `dt` as Finitewave would, on cells of 0.25 mm."""
    return _advanced(u, dt, dx, fluid, STAND_IN_DT, STAND_IN)


def _advanced(
    u: np.ndarray,
    dt: float,
    dx: float,
    fluid: np.ndarray | None,
    inner_dt: float,
    coefficients: Coefficients,
) -> np.ndarray:
    steps = math.ceil(dt / inner_dt - 1e-9)
    tissue = Tissue(u, dt / steps, dx, coefficients, fluid)
    tissue.advance(steps)
    return tissue.state() if fluid is None else np.where(fluid, tissue.state(), u)


class Tissue:
    """A sheet or a slab between walls, which stays in the C code's layout from step to step.

    Args:
        u: The state [channel, *space], with the channels of `luo_rudy.CHANNELS`.
        dt: The time step. Diffusion is explicit, which limits it.
        dx: The spacing along every axis.
        coefficients: The model's own, or fitted ones.
        fluid: 1 in living tissue and 0 in scars, whose states mean nothing.

    Attributes:
        voltage: The voltage [*space], which `advance` changes in place.
    """

    def __init__(
        self,
        u: np.ndarray,
        dt: float,
        dx: float,
        coefficients: Coefficients,
        fluid: np.ndarray | None = None,
    ) -> None:
        shape, ndim, count = u.shape[1:], u.ndim - 1, u[0].size
        cells = _LANES * math.ceil(count / _LANES)
        line, plane = shape[-1], shape[-1] * shape[-2] if ndim == 3 else 0
        margin = _LANES * math.ceil((plane + line + 1) / _LANES)  # the stencil's reach

        voltage = _aligned(margin + cells + margin, luo_rudy.REST)[margin:]
        calcium, gates = _aligned(cells, 1e-4), _aligned(cells * _LANES, 0).reshape(cells, _LANES)
        flat = u.reshape(len(u), count)
        voltage[:count], gates[:count, :6], calcium[:count] = flat[0], flat[1:7].T, flat[7]
        self.voltage = voltage[:count].reshape(shape)
        self._gates, self._calcium = gates[:count, :6], calcium[:count]

        living = np.ones(shape, bool) if fluid is None else fluid != 0
        blend, mirror = coefficients.blend, coefficients.mirror
        edges, laplacian = _edge_stencils(living.tobytes(), shape, blend, mirror)
        rate = coefficients.diffusivity * dt / dx**2
        face = rate * (1 - 2 * (ndim - 1) * blend)
        self._arrays = {  # kept here for as long as the C code points at them
            "voltage": voltage,
            "calcium": calcium,
            "gates": gates,
            "diffused": _aligned(cells, 0),
            "edge_cells": edges,
            "edge_starts": laplacian.indptr,
            "edge_neighbours": laplacian.indices,
            "edge_weights": (rate * laplacian.data).astype(np.float32),
            "table": _table(dt, coefficients.shift, coefficients.inactivation),
        }
        self._layout = _Layout(
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            cells=cells,
            edges=len(edges),
            rows=_ROWS,
            line=line,
            plane=plane,
            centre=1 - 2 * ndim * (face + (ndim - 1) * rate * blend),
            face=face,
            diagonal=rate * blend,
            foresight=coefficients.foresight,
            implicitness=coefficients.implicitness,
            lowest_voltage=_LOWEST_VOLTAGE,
            rows_per_millivolt=_ROWS_PER_MILLIVOLT,
            dt=dt,
            sodium_conductance=coefficients.gna,
            slow_conductance=luo_rudy.CONDUCTANCES["gsi"],
            sodium_reversal=luo_rudy.SODIUM_REVERSAL,
            k1_reversal=luo_rudy.K1_REVERSAL,
        )

    def advance(self, steps: int) -> None:
        """Take that many steps."""
        _library().advance(ctypes.byref(self._layout), steps)

    def state(self) -> np.ndarray:
        """A copy of the state [channel, *space]."""
        channels = np.vstack([self.voltage.ravel(), self._gates.T, self._calcium])
        return channels.reshape(-1, *self.voltage.shape)


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Layout(ctypes.Structure):
    """The struct Tissue of expert.c."""

    _fields_ = (
        *_fields(ctypes.c_void_p, "voltage calcium gates diffused"),
        *_fields(ctypes.c_void_p, "edge_cells edge_starts edge_neighbours edge_weights table"),
        *_fields(ctypes.c_int32, "cells edges rows line plane"),
        *_fields(ctypes.c_float, "centre face diagonal foresight implicitness"),
        *_fields(ctypes.c_float, "lowest_voltage rows_per_millivolt dt"),
        *_fields(ctypes.c_float, "sodium_conductance slow_conductance sodium_reversal k1_reversal"),
    )


@cache
def _library() -> ctypes.CDLL:
    """Compile expert.c for this processor, and load it."""
    source, compiler = Path(__file__).with_suffix(".c"), os.environ.get("CC", "cc")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "expert.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", library], check=True)
        return ctypes.CDLL(library)


def _aligned(size: int, value: float) -> np.ndarray:
    """An array of that value in float32, which begins at a cache line."""
    room = np.full(size + _CACHE_LINE // 4, value, np.float32)
    return room[-room.ctypes.data % _CACHE_LINE // 4 :][:size]


@lru_cache
def _table(dt: float, shift: float, inactivation: float) -> np.ndarray:
    """The rows of expert.c for a step of `dt`, as [voltage, gained or kept, lane]."""
    v = _LOWEST_VOLTAGE + np.arange(_ROWS) / _ROWS_PER_MILLIVOLT
    rates = np.array(luo_rudy.gate_rates(v))  # [opening or closing, gate, voltage]
    rates[:, 0] = np.array(luo_rudy.gate_rates(v + shift))[:, 0]
    rates[:, 1] *= inactivation
    opening, closing = rates
    kept = np.exp(-dt * (opening + closing))
    gained = (1 - kept) * opening / (opening + closing) + _LEAST_GAIN
    potassium = luo_rudy.delayed_potassium_current(v), luo_rudy.instant_potassium_conductance(v)
    table = _aligned(_ROWS * 2 * _LANES, 0).reshape(_ROWS, 2, _LANES)
    table[:, 0] = np.vstack([gained, *potassium]).T
    table[:, 1, :6] = np.where(kept > _LEAST_GAIN, kept, 0).T
    return table


@lru_cache(maxsize=512)  # training comes back to each scar, in each of its mirror images
def _edge_stencils(
    mask: bytes, shape: tuple[int, ...], blend: float, mirror: float
) -> tuple[np.ndarray, sparse.csr_array]:
    """The living cells that touch a wall or a scar, and their rows of the Laplacian for dx = 1."""
    living = np.frombuffer(mask, bool).reshape(shape)
    inside = ndimage.binary_erosion(living, np.ones([3] * living.ndim))
    edges = np.flatnonzero(living & ~inside).astype(np.int32)
    along = [_second_difference(living, axis, mirror) for axis in range(living.ndim)]
    mixed = [blend / 2 * a[edges] @ b for a, b in itertools.permutations(along, 2)]
    rows = sum([a[edges] for a in along] + mixed)
    rows.indptr, rows.indices = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
    return edges, rows


def _second_difference(living: np.ndarray, axis: int, mirror: float) -> sparse.csr_array:
    """The second difference along an axis, through which nothing leaves the living cells."""
    padded, inner = np.pad(living, 1), (slice(1, -1),) * living.ndim
    behind, ahead = ((living & np.roll(padded, by, axis)[inner]).ravel() for by in (1, -1))
    from_behind, from_ahead = behind * (1.0 + mirror * ~ahead), ahead * (1.0 + mirror * ~behind)
    stride = math.prod(living.shape[axis + 1 :])
    diagonals = from_behind[stride:], -from_behind - from_ahead, from_ahead[:-stride]
    return sparse.diags_array(diagonals, offsets=(-stride, 0, stride), format="csr")
