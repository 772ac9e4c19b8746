"""scorestab's ETDRK4 beside that of torchfsm and of exponax, on KdV."""

import gc
from importlib.metadata import version

import numpy as np
import torch
from recorder import Figures
from torch import Tensor

from scorestab import Grid, Problem, Scheme, solve
from scorestab.equations import KdV
from scorestab.integrators import ETDRK4
from scorestab.metrics import relative_l2
from timings.clock import Work, median_seconds, require, stepping
from timings.solvers import smooth_states

_PEERS = ("torchfsm", "exponax")
_PERIOD, _DT, _STEPS = 2.0, 1e-4, 1000
_SAME_SOLUTION = 1e-3  # relative, which allows for rounding in float32


def peers() -> Figures:
    """How many times as fast ours is as each peer's, by the points and the batch."""
    require(*_PEERS, extra="peers")
    speedups = {
        points: {batch: _speedups(points, batch) for batch in (1, 128)} for points in (256, 1024)
    }
    return {"versions": {peer: version(peer) for peer in _PEERS}, "speedup": speedups}


def _speedups(points: int, batch: int) -> dict[str, float]:
    problem, scheme = Problem(equation=KdV(), grid=Grid(points, _PERIOD), dt=_DT), Scheme(ETDRK4())
    u0 = smooth_states(problem, batch)
    works = {"torchfsm": _torchfsm(u0), "exponax": _exponax(u0)}
    gc.freeze()  # torchfsm collects garbage at every call, which is no part of its step
    expected = solve(problem, scheme, u0, [_STEPS * _DT]).u[:, 0]
    for peer, work in works.items():
        gap = relative_l2(torch.tensor(np.asarray(work())), expected).max()
        if not gap < _SAME_SOLUTION:
            raise RuntimeError(f"{peer} solved another problem: it differs by {gap:.1e}.")
    seconds = median_seconds({"scorestab": stepping(problem, scheme, u0, _STEPS), **works}, 3)
    return {peer: seconds[peer] / seconds["scorestab"] for peer in works}


def _torchfsm(u0: Tensor) -> Work:
    from torchfsm.integrator import SETDRKIntegrator
    from torchfsm.pde import KortewegDeVries

    operator = KortewegDeVries(dispersivity=-KdV().dispersion, convection_coef=-1.0)
    operator.set_integrator(SETDRKIntegrator.SETDRK4)
    operator.register_mesh([(0, _PERIOD, u0.shape[-1])], 1)
    return lambda: operator.integrate(u0, dt=_DT, step=_STEPS)


def _exponax(u0: Tensor) -> Work:
    import exponax
    import jax

    stepper = exponax.stepper.KortewegDeVries(
        1, _PERIOD, u0.shape[-1], _DT, convection_scale=1.0, dispersivity=KdV().dispersion,
        hyper_diffusivity=0.0, single_channel=True, conservative=True, order=4,
    )  # fmt: skip
    run = jax.jit(jax.vmap(exponax.repeat(stepper, _STEPS)))
    initial = jax.numpy.asarray(u0.numpy())
    return lambda: run(initial).block_until_ready()
