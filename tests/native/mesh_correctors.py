"""Correctors for meshes with random weights, and states for them."""

import numpy as np
import torch

from scorestab import Corrector, Problem
from scorestab.correction.audit import Calibration
from scorestab.correction.limits import limits_of
from scorestab.equations import Unknown
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import ScoreStep


def states(mesh, count):
    """Smooth states [count, 2, value], with a little noise."""
    x = sum(mesh.coordinates()).numpy() / mesh.spacing[0]
    smooth = np.stack([np.sin(x / 3), np.cos(x / 4)])
    return smooth + 0.05 * np.random.default_rng(0).normal(size=(count, *smooth.shape))


def made(mesh, before=(), after=(), fixed=(), ranges=None, **network):
    """A corrector of two channels, which keeps the total of the first and passes `states`."""
    equation = Unknown(channels=2, conserved=(0,), fixed=fixed)
    usual = {"kind": "local", "channels": [8], "kernel": 3, "previous": True}
    shape = Architecture(**usual | {"predicts": "increment"} | network)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        denoiser = build_denoiser(equation, mesh, shape, ranges).requires_grad_(False)
        for weight in denoiser.parameters():  # the last layers start at zero
            weight.add_(torch.randn_like(weight), alpha=0.1)
    u = 1.5 * torch.from_numpy(states(mesh, 3))
    denoiser.calibrate([u], None, [{name: torch.ones(1) for name in fixed}], [mesh])
    roughest = {name: (2 * x.amax(0)).tolist() for name, x in denoiser.roughness(u).items()}
    return Corrector(
        problem=Problem(equation=equation, grid=mesh, dt=0.5),
        integrator=None,
        before=list(before),
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01, every=2),
        after=list(after),
        limits=limits_of(denoiser.guarded(u), mesh),
        fallback=None,
        method="score",
        calibration=Calibration(roughest, []),
    )
