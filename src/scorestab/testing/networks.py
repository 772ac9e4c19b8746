"""The conformance check of networks."""

from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from scorestab.errors import InputError
from scorestab.grid import Domain, Grid
from scorestab.networks import Architecture, Network, build_denoiser, restore_denoiser
from scorestab.problem import Problem, State
from scorestab.problem.fixed_fields import with_plain_fields
from scorestab.stabilizers import ScoreStep
from scorestab.testing.common import double_precision_case, gap, measured_reach, require
from scorestab.testing.updates import check_reach, check_update

# These all differ, so that a network which takes one for another fails.
_SAMPLES, _INPUTS, _OUTPUTS, _CONDITIONS = 2, 3, 4, 5
_SINGLE_ROUNDING = 1e-4  # between two ways to the same result through float32 layers


def check_network(name: str, problem: Problem, u0: Tensor, **settings: Any) -> None:
    """Check that a registered network can be trained, stored and used as a corrector.

    It must return the right shape, keep within its `reach`, use every parameter, and agree with its
    own `conditioned`. As a corrector it must pass the checks of a stabilizer, and give the same
    result when it is made again from its stored weights. Export is not tried.

    Args:
        name: The name under which it is registered in the group `scorestab.networks`.
        problem: A problem that it suits. A wrong reach shows only on a grid over twice as wide.
        u0: Two or more smooth states.
        **settings: Keys of `model.network`, such as `previous=True` or `arguments={"width": 8}`.

    Raises:
        AssertionError: A check failed. The message says which.
        InputError: No network has that name, or it does not take these settings or this problem.
    """
    if not isinstance(name, str):
        raise InputError(f"check_network takes the network's registered name, not {name!r}.")
    architecture = Architecture(kind=name, **settings)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        _check_layers(architecture, problem.grid, name)
        _check_as_corrector(architecture, *double_precision_case(problem, u0), name)


def _check_layers(architecture: Architecture, grid: Domain, name: str) -> None:
    """Check the network alone, on random inputs."""
    network = architecture.build(
        inputs=_INPUTS, outputs=_OUTPUTS, conditions=_CONDITIONS, ndim=grid.ndim
    )
    _stir(network)
    # On a mesh, the network works on a raster of about as many points.
    points = (
        grid.points if isinstance(grid, Grid) else [round(grid.size ** (1 / grid.ndim))] * grid.ndim
    )
    if architecture.points:
        points = [architecture.points] * grid.ndim
    ghosts = (network.reach or 0) if network.local else 0
    x = torch.randn(_SAMPLES, _INPUTS, *(n + 2 * ghosts for n in points))
    conditions = torch.randn(1, _CONDITIONS)

    result, shape = network(x, conditions), [_SAMPLES, _OUTPUTS, *points]
    require(
        list(result.shape) == shape,
        f"{name} turns the shape {list(x.shape)} into {list(result.shape)}, and not {shape}.",
    )
    _check_parameters_are_used(network, result, name)
    require(
        gap(network(x, conditions.repeat(_SAMPLES, 1)), result) < _SINGLE_ROUNDING,
        f"{name} gives another result when each sample has its own copy of the conditions.",
    )
    require(
        gap(network.conditioned(conditions)(x), result) < _SINGLE_ROUNDING,
        f"{name}'s conditioned differs from its forward.",
    )
    if network.reach is not None and not network.local:  # a local one's is checked as a corrector
        reach = measured_reach(lambda x: network(x, conditions), x)
        # A cell may lie anywhere in its patch.
        allowed = network.reach + architecture.patch - 1
        require(reach <= allowed, f"{name} reaches {reach} cells, but states {network.reach}.")


def _check_parameters_are_used(network: Network, result: Tensor, name: str) -> None:
    """Check that each parameter gets a gradient, as training on several processes needs."""
    require(result.requires_grad, f"{name} gives no gradient to any parameter.")
    result.square().sum().backward()
    unused = [key for key, p in network.named_parameters() if p.requires_grad and p.grad is None]
    require(not unused, f"{name} gives no gradient to its parameters {', '.join(unused)}.")


def _check_as_corrector(
    architecture: Architecture, problem: Problem, u0: Tensor, name: str
) -> None:
    """Check the network inside its denoiser, as a score step."""
    equation, grid = problem.equation, problem.grid
    with_fields = with_plain_fields(problem, u0)
    denoiser = build_denoiser(equation, grid, architecture).requires_grad_(False)
    denoiser.calibrate([u0], None, [with_fields.fixed], [grid])
    _stir(denoiser)
    sigma = 0.1 * denoiser.scale.item()
    score = ScoreStep(denoiser=denoiser, sigma=sigma, eta=sigma**2)
    check_update(score, problem, u0, name)
    check_reach(score, problem, u0, name)

    weights = {key: weight.contiguous() for key, weight in denoiser.state_dict().items()}
    try:
        weights = safetensors.torch.load(safetensors.torch.save(weights))
    except (RuntimeError, ValueError) as error:  # as for weights that two layers share
        raise AssertionError(f"{name}'s weights cannot be stored: {error}") from error
    torch.default_generator.manual_seed(1)  # a later process draws other numbers
    restored = restore_denoiser(
        equation, grid, Architecture(**architecture.as_stored()), {}, weights
    )
    before, after = (
        ScoreStep(denoiser=d, sigma=sigma, eta=sigma**2).bind(with_fields, u0)(State(u0, u0)).u
        for d in (denoiser, restored)
    )
    require(
        torch.equal(before, after),
        f"{name} gives another result when it is made again from its weights. Keep whatever is "
        "drawn at random in a parameter or a buffer.",
    )


@torch.no_grad()
def _stir(module: nn.Module) -> None:
    """Add noise to the parameters, since a last layer that starts at zero would hide any fault."""
    for parameter in module.parameters():
        parameter.add_(torch.randn_like(parameter), alpha=0.05)
