"""The script as someone who knows the equation would rewrite it, at the same cost a step."""

from spinodal import make_step as make_plain_step


def make_step(grid, filtered=False, **coefficients):
    """Linearised about 2cⁿ - cⁿ⁻¹. Behind the time filter it is second order."""
    plain = make_plain_step(grid, **coefficients)

    def step(u, dt, history):
        if not history:  # Richardson's extrapolation keeps the first step as accurate
            return 2 * plain(plain(u, dt / 2), dt / 2) - plain(u, dt), (u,)
        new = plain(u, dt, guess=2 * u - history[0])
        return new - filtered * (new - 2 * u + history[0]) / 3, (u,)

    return step
