"""Random initial conditions: spirals, broken fronts, and plain waves that enter resting tissue."""

from collections.abc import Sequence
from functools import cache

import expert
import luo_rudy
import numpy as np

SPACING = 0.25
"""Every state is formed at this spacing, in mm, whatever grid it is asked for."""

_SHARES = {"stimulus": 0.2, "broken front": 0.3, "spiral": 0.5}
_WAVELENGTHS = 60, 130  # mm, of the field of phases: a sheet then holds one or two tips
_CYCLES = 70, 150  # ms between beats, from barely recovered tissue to tissue at rest
_AGES = 2, 9  # of a spiral, in spans of 20 ms. In a few turns its slow gates have settled
_MOST_TRIES = 200  # far more than a sheet with room for a spiral needs
_MOST_LAG = 2  # ms for each mm of a slab's depth, which tilts a front by about 45°
_FORMING = 8  # ms in which a front takes its shape
_BEAT_DT, _BEAT_LENGTH = 0.05, 150  # ms


def initial(grid, rng: np.random.Generator) -> np.ndarray:
    """Draw a state [channel, *space] on a `scorestab.Grid`, in which some front is moving."""
    points = [round(length / SPACING) for length in grid.length]
    x = SPACING * (np.moveaxis(np.indices(points), 0, -1) + 0.5)  # [*space, axis]
    kind = rng.choice(list(_SHARES), p=list(_SHARES.values()))
    while True:
        if kind == "stimulus":
            u = _stimulated(x, rng)
        else:
            sheet = x if len(points) == 2 else x[:, :, 0, :2]
            u = _spiral(sheet, rng) if kind == "spiral" else _broken_front(sheet, rng)
            u = u if len(points) == 2 else _twisted(u, points[2], rng)
        u = expert.step(u, _FORMING, SPACING, inner_dt=0.025)
        if has_front(u):
            return averaged(u.astype(float), grid.points)


def has_front(u: np.ndarray) -> bool:
    """Whether the sodium channels are open anywhere, as they are only in a moving front."""
    _, m, h, j, *_ = u
    return bool((m**3 * h * j).max() > 0.01)


def averaged(u: np.ndarray, points: Sequence[int]) -> np.ndarray:
    """Average the last axes of `u` over the cells of another grid on the same domain."""
    for axis, new in enumerate(points, start=u.ndim - len(points)):
        old = u.shape[axis]
        if old != new:
            faces = np.linspace(0, old, new + 1)
            overlaps = np.diff(np.clip(faces[:, None] - np.arange(old), 0, 1), axis=0)
            weights = (overlaps * new / old).astype(u.dtype)
            u = np.moveaxis(np.tensordot(weights, u, (1, axis)), 0, axis)
    return u


@cache
def resting_state() -> np.ndarray:
    """The state [channel] of a cell that has long been left alone."""
    opening, closing = luo_rudy.gate_rates(np.array(luo_rudy.REST))
    guess = np.array([luo_rudy.REST, *(opening / (opening + closing)), 2e-4])
    return expert.step(guess[:, None, None], dt=2000, dx=1).ravel()


def _broken_front(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each point the state of a beat at the phase of a smooth random complex field.

    A front lies where the phase is 0. It ends in a tip where the field vanishes, which is made to
    happen in the middle half of the sheet. It may curl into a spiral, or run into a wall and die.
    """
    wavevectors = rng.normal(size=(2, 6)) * 2 * np.pi / rng.uniform(*_WAVELENGTHS)
    field = np.exp(1j * (x @ wavevectors)) @ (rng.normal(size=6) + 1j * rng.normal(size=6))
    tip = tuple(rng.integers(n // 4, n - n // 4) for n in field.shape)
    age = np.angle(field - field[tip]) / (2 * np.pi) % 1 * rng.uniform(*_CYCLES)
    return _beat()[:, (age / _BEAT_DT).astype(int)]


def _spiral(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The first broken front that lives to a random age."""
    spans = rng.integers(*_AGES, endpoint=True)
    for _ in range(_MOST_TRIES):
        u = _broken_front(x, rng)
        for _ in range(spans):
            u = expert.step(u, 20, SPACING)
            if not has_front(u):
                break
        else:
            return u
    raise ValueError("No spiral survives on so small a sheet. Make it 20 mm wide, or more.")


def _twisted(sheet: np.ndarray, layers: int, rng: np.random.Generator) -> np.ndarray:
    """A slab whose layers are the sheet at later and later times, so that a spiral twists."""
    lag, states = rng.uniform(0.1, _MOST_LAG) * SPACING, [sheet]
    while len(states) < layers:
        states.append(expert.step(states[-1], lag, SPACING))
    return np.stack(states[:: rng.choice([-1, 1])], axis=-1)


def _stimulated(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Resting tissue that has just been excited within a ball, or behind a plane, of a few mm."""
    if rng.random() < 0.5:
        centre = rng.uniform(0, x.reshape(-1, x.shape[-1]).max(0))
        excited = np.linalg.norm(x - centre, axis=-1) < rng.uniform(1.5, 4)
    else:
        direction = rng.normal(size=x.shape[-1])
        height = x @ direction / np.linalg.norm(direction)
        excited = height < height.min() + rng.uniform(3, 10)
    return np.moveaxis(np.where(excited[..., None], _beat()[:, 0], resting_state()), -1, 0)


@cache
def _beat() -> np.ndarray:
    """The states [channel, time] of one cell through an action potential, from its stimulus on."""
    stimulated = np.array([-40, *resting_state()[1:]])
    cell = expert.Tissue(stimulated[:, None, None], _BEAT_DT, 1, expert.Coefficients())
    states = []
    for _ in range(round(_BEAT_LENGTH / _BEAT_DT)):
        states.append(cell.state().ravel())
        cell.advance(1)
    return np.transpose(states)
