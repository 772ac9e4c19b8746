"""The ventricular cell of Luo and Rudy (Circulation Research 68, 1991), in mV, ms and mm.

The constants are those of Finitewave 0.9.3, apart from the three `CONDUCTANCES`.
"""

import numpy as np
from numpy import exp

CHANNELS = ("u", "m", "h", "j", "d", "f", "x", "cai")
"""The voltage, six gates and the calcium concentration, by Finitewave's names."""

DIFFUSIVITY = 0.1
"""In mm²/ms."""

CONDUCTANCES = {"gna": 16.0, "gsi": 0.02, "gk": 0.423}
"""In mS/cm². They cut the action potential to about 80 ms, so that spirals fit a small sheet."""

REST = -84.66
"""The voltage of a cell at rest."""

SODIUM_REVERSAL, K1_REVERSAL = 54.7857, -87.8789
POTASSIUM_REVERSAL = 8.314 * 310 / 96.5 * np.log((5.4 + 0.01833 * 140) / (145 + 0.01833 * 18))


def gate_rates(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates [gate, ...] at which m, h, j, d, f and x open, and at which they close."""
    v = np.where(abs(v + 47.13) < 1e-6, -47.13 + 1e-6, v)  # where m's formula is 0 / 0
    polarised = v < -40
    opening = [
        0.32 * (v + 47.13) / (1 - exp(-0.1 * (v + 47.13))),
        polarised * 0.135 * exp(-(v + 80) / 6.8),
        polarised
        * (-127140 * exp(0.2444 * v) - 3.474e-5 * exp(-0.04391 * v))
        * (v + 37.78)
        / (1 + exp(0.311 * (v + 79.23))),
        0.095 * exp(-0.01 * (v - 5)) / (1 + exp(-0.072 * (v - 5))),
        0.012 * exp(-0.008 * (v + 28)) / (1 + exp(0.15 * (v + 28))),
        0.0005 * exp(0.083 * (v + 50)) / (1 + exp(0.057 * (v + 50))),
    ]
    closing = [
        0.08 * exp(-v / 11),
        np.where(
            polarised,
            3.56 * exp(0.079 * v) + 3.1e5 * exp(0.35 * v),
            1 / (0.13 * (1 + exp(-(v + 10.66) / 11.1))),
        ),
        np.where(
            polarised,
            0.1212 * exp(-0.01052 * v) / (1 + exp(-0.1378 * (v + 40.14))),
            0.3 * exp(-2.535e-7 * v) / (1 + exp(-0.1 * (v + 32))),
        ),
        0.07 * exp(-0.017 * (v + 44)) / (1 + exp(0.05 * (v + 44))),
        0.0065 * exp(-0.02 * (v + 30)) / (1 + exp(-0.2 * (v + 30))),
        0.0013 * exp(-0.06 * (v + 20)) / (1 + exp(-0.04 * (v + 20))),
    ]
    return np.array(opening), np.array(closing)


def delayed_potassium_current(v: np.ndarray) -> np.ndarray:
    """The current I_K when its gate x is wide open."""
    rectification = 2.837 * (exp(0.04 * (v + 77)) - 1) / ((v + 77) * exp(0.04 * (v + 35)))
    return CONDUCTANCES["gk"] * rectification * (v - POTASSIUM_REVERSAL)


def instant_potassium_conductance(v: np.ndarray) -> np.ndarray:
    """The conductance of the currents I_K1 and I_Kp together, which have no gate."""
    drive = v - K1_REVERSAL
    opening = 1.02 / (1 + exp(0.2385 * (drive - 59.215)))
    closing = 0.49124 * exp(0.08032 * (drive + 5.476)) + exp(0.06175 * (drive - 594.31))
    closing /= 1 + exp(-0.5143 * (drive + 4.753))
    return 0.6047 * opening / (opening + closing) + 0.0183 / (1 + exp((7.488 - v) / 5.98))
