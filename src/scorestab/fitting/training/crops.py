"""Small windows of the replay buffer's states, drawn where the corrector was wrong.

A thin front fills a few per cent of the cells. Training on whole states would spend the rest of its
time on cells that the solver already gets right.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from scorestab.correction.corrector import Corrector
from scorestab.equations.fixed import pad_fixed
from scorestab.fitting.experiment import FineTuning
from scorestab.fitting.training.batches import random_image
from scorestab.grid import Grid
from scorestab.networks import NoiseEstimator
from scorestab.networks.local import trim
from scorestab.networks.local_denoiser import LocalDenoiser
from scorestab.problem import Problem
from scorestab.problem.setting import split_fixed_channels
from scorestab.stabilizers import ScoreStep

# A cell's *miss* is its error, as `misses` gives it. Every cell's chance of being drawn includes
# this share of its state's mean miss, so that even a cell with no error is sometimes seen.
_EVEN_SHARE = 0.1
# A state's chance goes by its total miss to this power. At 1, a few bad states would fill batches.
_STATE_EXPONENT = 0.5
_CANDIDATES = 8  # for each state that is drawn, so that the cost does not grow with the buffer
_DRAWS_OF_A_STATE = 8  # on average. Fewer would take more solver calls, and add little
_CROPS_OF_A_DRAW = 3  # cutting another crop costs far less than fetching and padding its state
_LEAST_CHANCE = 1e-30  # so that there is something to draw where the corrector is exact


def useful_calls(finetune: FineTuning) -> int:
    """The solver steps that training on crops has a use for. It is at least one rollout's."""
    states = max(finetune.steps * finetune.batch // _DRAWS_OF_A_STATE, *finetune.unroll)
    return states * finetune.interval


def misses(denoiser: NoiseEstimator, u: Tensor, targets: Tensor) -> Tensor:
    """Each cell's error [sample, *space]: the root mean square of its channels', in their units."""
    errors = (u - targets).abs() / (denoiser.scale * denoiser.relative)
    return errors.square().mean(1).sqrt().float()


def draw_states(
    state_misses: Tensor, places: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """Draw `count` of the states at `places`, and favour those whose `misses` are large."""
    candidates = places[rng.integers(len(places), size=_CANDIDATES * count)]
    totals = state_misses[candidates].flatten(1).sum(1).double().numpy()
    chances = totals**_STATE_EXPONENT + _LEAST_CHANCE
    return candidates[rng.choice(len(candidates), size=count, p=chances / chances.sum())]


def corrected_crops(
    corrector: Corrector, entries: Tensor, state_misses: Tensor, size: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Correct a few crops of each entry by the network alone. Return them and their references.

    Args:
        corrector: It is on the entries' problem.
        entries: [entry, 3, channel, *space]: the solver's result, the state after the previous
            correction, and the reference. Each has its fixed fields as further channels.
        state_misses: [entry, *space], the `misses` by which each crop's place is drawn.
        size: The cells along each side of a crop, without its halo.
    """
    problem, score = corrector.problem, corrector.score
    denoiser = _local_denoiser(score, problem)
    halo = cast(int, denoiser.reach)
    sides = [min(size, points) for points in denoiser.grid.points]
    crop_problem = _on_a_window(problem, [side + 2 * halo for side in sides])

    crops = []
    for entry, cell_misses in zip(_padded(denoiser, entries, halo), state_misses, strict=True):
        for corner in _draw_corners(cell_misses, sides, rng):
            cells = (slice(n, n + side + 2 * halo) for n, side in zip(corner, sides, strict=True))
            crops.append(entry[:, :, *cells])
    # One symmetry serves the whole batch, since one for each crop would take a tenth of the step.
    images = random_image(crop_problem, torch.cat(crops), rng)
    batch = images.unflatten(0, (len(crops), -1)).to(denoiser.device)

    crop_problem, _ = split_fixed_channels(crop_problem, batch[:, 0])
    u, previous, targets = batch[:, :, : problem.equation.channels].unbind(1)
    on_crops = _local_denoiser(score, crop_problem).within_halo(score.sigma)
    noise = on_crops(_channels_last(u), _channels_last(previous))
    return trim(u, halo) - score.eta / score.sigma * noise, trim(targets, halo)


def _local_denoiser(score: ScoreStep, problem: Problem) -> LocalDenoiser:
    """The denoiser on a problem. A config with crops has a local network on a uniform grid."""
    return cast(LocalDenoiser, score.denoiser_for(problem))


def _channels_last(u: Tensor) -> Tensor:
    """The same states with each cell's channels side by side, which suits small convolutions."""
    return u.movedim(1, -1).contiguous().movedim(-1, 1)


def _on_a_window(problem: Problem, points: list[int]) -> Problem:
    """The problem on a window. Its sides are not periodic, so no symmetry shifts it."""
    length = [n * dx for n, dx in zip(points, problem.grid.spacing, strict=True)]
    return replace(problem, grid=Grid(points, length, boundary="outflow"))


def _padded(denoiser: LocalDenoiser, entries: Tensor, width: int) -> Tensor:
    """Give entries ghost cells, so that a crop at a boundary sees what the whole state does."""
    channels, flat = denoiser.equation.channels, entries.flatten(0, 1)
    padded = denoiser.pad(flat[:, :channels], width)
    if denoiser.equation.fixed:
        padded = torch.cat([padded, pad_fixed(flat[:, channels:], denoiser.grid, width)], 1)
    return padded.unflatten(0, entries.shape[:2])


def _draw_corners(cell_misses: Tensor, sides: list[int], rng: np.random.Generator) -> np.ndarray:
    """Draw cells by their misses. Return the first cell [crop, axis] of a crop round each."""
    chances = cell_misses.double().numpy().ravel()
    chances = chances + _EVEN_SHARE * chances.mean() + _LEAST_CHANCE
    drawn = rng.choice(len(chances), _CROPS_OF_A_DRAW, p=chances / chances.sum())
    cells = np.transpose(np.unravel_index(drawn, cell_misses.shape))
    last = np.subtract(cell_misses.shape, sides)
    return (cells - rng.integers(sides, size=cells.shape)).clip(0, last)
