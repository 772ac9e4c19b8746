import cmath

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorestab import Grid, InputError
from scorestab.equations import Unknown
from scorestab.fitting.training.objectives import score_matching_loss
from scorestab.fitting.training.soap import SOAP
from scorestab.networks import Architecture, Denoiser

SIGMA = torch.tensor([0.1, 0.3])
PHASE = Unknown(complex=True, symmetries=("phase",))


def random_denoiser(equation, shape, **network):
    denoiser = Denoiser(equation, Grid(shape), Architecture(channels=[4, 6, 8], **network))
    torch.nn.init.normal_(denoiser.unet.head.weight, std=0.3)
    dtype = torch.complex64 if equation.complex else torch.float32
    return denoiser, torch.randn(2, equation.channels, *shape, dtype=dtype)


@given(
    shift=st.integers(1, 7),
    points=st.sampled_from([(32,), (16, 24)]),
    equation=st.sampled_from([Unknown(channels=2), Unknown(complex=True), PHASE]),
)
def test_shifts_by_whole_coarse_cells_commute(shift, points, equation):
    denoiser, u = random_denoiser(equation, points)
    for dim in range(2, u.ndim):
        shifted = denoiser(u.roll(4 * shift, dim), SIGMA)
        torch.testing.assert_close(
            shifted, denoiser(u, SIGMA).roll(4 * shift, dim), atol=1e-4, rtol=1e-4
        )


@given(
    angle=st.floats(0, 6.3),
    points=st.sampled_from([(33,), (16, 16)]),
    coarse=st.sampled_from([None, 12]),
)
def test_a_change_of_phase_commutes_and_zero_stays_zero(angle, points, coarse):
    denoiser, u = random_denoiser(PHASE, points, previous=True, points=coarse)
    turn, previous = cmath.exp(1j * angle), u.flip(0)
    turned = denoiser(turn * u, SIGMA, turn * previous)
    torch.testing.assert_close(turned, turn * denoiser(u, SIGMA, previous), atol=1e-4, rtol=1e-4)
    assert denoiser(0 * u, SIGMA).abs().max() == 0


@given(n=st.integers(1, 40))
def test_any_size_works_and_the_mean_can_be_kept(n):
    denoiser, u = random_denoiser(Unknown(), (n,), zero_mean=True)
    noise = denoiser(u, SIGMA)
    assert noise.shape == u.shape
    assert noise.mean(-1).abs().max() < 1e-5


@given(shape=st.sampled_from([(3,), (33,), (9, 16)]), training=st.booleans())
def test_the_fast_paths_for_one_noise_level_change_nothing(shape, training):
    denoiser, u = random_denoiser(Unknown(), shape)
    with torch.set_grad_enabled(training):
        fast = denoiser.at(0.2)(u, u)
    torch.testing.assert_close(fast, denoiser(u, torch.full((2,), 0.2)))


@pytest.mark.parametrize("shape", [(16,), (16, 12)])
def test_patches_keep_the_shape_and_commute_with_shifts_by_coarse_cells(shape):
    denoiser, u = random_denoiser(Unknown(channels=2), shape, patch=2)
    shifted = denoiser(u.roll(8, 2), SIGMA)
    assert shifted.shape == u.shape
    torch.testing.assert_close(shifted, denoiser(u, SIGMA).roll(8, 2), atol=1e-4, rtol=1e-4)
    with pytest.raises(InputError, match=r"patch \(5\) must divide"):
        random_denoiser(Unknown(), shape, patch=5)


def test_under_bfloat16_only_the_unet_loses_precision():
    denoiser, u = random_denoiser(PHASE, (32,), points=16)
    seen = []
    denoiser.unet.stem.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].dtype))
    denoiser.unet.head.register_forward_hook(lambda _, inputs, result: seen.append(result.dtype))
    torch.nn.init.zeros_(denoiser.unet.head.weight)
    exact = denoiser(u, SIGMA)
    with torch.autocast("cpu", torch.bfloat16), denoiser.confining_autocast():
        assert torch.equal(denoiser(u, SIGMA), exact)
    assert seen[2:] == [torch.float32, torch.bfloat16]


@pytest.mark.parametrize("optimizer", [SOAP, torch.optim.Adam])
def test_the_learned_score_of_a_gaussian_matches_its_closed_form(optimizer):
    mean, spread, steps = 0.5, 0.7, 400
    denoiser = Denoiser(Unknown(), Grid(32), Architecture(channels=[8], kernel=1))
    optimizer = optimizer(denoiser.parameters(), lr=2e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        clean, noise = torch.randn(2, 64, 1, 32)
        optimizer.zero_grad()
        score_matching_loss(
            denoiser, mean + spread * clean, 0.3 + 0.7 * torch.rand(64), noise
        ).backward()
        optimizer.step()
        schedule.step()
    u = torch.linspace(-0.5, 1.5, 32)[None, None]
    for sigma in (0.4, 0.9):
        score = -denoiser(u, torch.tensor([sigma])) / sigma
        torch.testing.assert_close(score, (mean - u) / (spread**2 + sigma**2), atol=0.08, rtol=0.05)
