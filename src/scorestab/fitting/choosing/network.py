"""Rules for the network: its kind, its size, and what it sees."""

from typing import Any

from scorestab.equations import System
from scorestab.equations.fixed import has_obstacles
from scorestab.errors import InputError
from scorestab.fitting.choosing import keys
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.situation import Situation
from scorestab.fitting.evaluation.tune import has_invariants
from scorestab.grid import Grid
from scorestab.networks import Architecture
from scorestab.networks.architecture import LOCAL_CHANNELS
from scorestab.networks.local import suits_a_local_network

# The network for fronts is most of a run's cost, and a block costs three times as much in 3D.
_FRONT_BLOCKS_IN_3D = 2
# Fronts count as thin if most of the solver's error lies in this share of the cells or less. The
# heart example has 0.04, and the py-pde example, whose fronts the grid nearly resolves, 0.16.
_SHARE_OF_THIN_FRONTS = 0.1

# A U-Net may run on a coarser grid of one of these sizes, if that keeps the solutions to 0.1%.
_COARSER_GRIDS = (128, 256, 512)
_LOSS_BY_COARSENING = 1e-3
# Going to that grid and back is a product with a dense matrix. It pays only if the grid is this
# many times coarser, and the matrix grows too large past this many points.
_LEAST_COARSENING, _MOST_POINTS_TO_COARSEN = 3, 8192

_LEAST_POINTS_FOR_PATCHES = 128  # a smaller grid is cheap anyway, and the U-Net sees most of it
_WORTHWHILE_GAIN = 2  # from the previous state, which doubles the network's inputs


def check_stated_kind(situation: Situation) -> None:
    """Refuse a kind of network that needs a uniform grid where there is none, before any run."""
    network = situation.network
    if keys.KIND in situation.stated and not (network.local or situation.uniform_grid):
        raise InputError(
            f"The network {network.kind} needs a uniform grid, not a mesh. Set {keys.KIND} to "
            "local or front, or leave it out."
        )


def choose_increments(situation: Situation) -> Choice | None:
    """Choose the network for fronts, giving increments, where it is needed or the user names it."""
    values: dict[str, Any] = {keys.PREDICTS: "increment"}
    if not situation.uniform_grid:
        kind = _kind_for_a_mesh(situation)
        return Choice(kind.values | values, kind.reason)
    if isinstance(situation.problem.equation, System):
        return None
    if keys.KIND in situation.stated:
        is_named = situation.network.kind == "front"
        return Choice(values, "reactions keep no totals, as fluxes would") if is_named else None
    if reason := _need_of_increments(situation):
        return Choice(_network_for_fronts(situation) | values, reason)
    return None


def _network_for_fronts(situation: Situation) -> dict[str, Any]:
    blocks = _FRONT_BLOCKS_IN_3D if situation.problem.grid.ndim == 3 else None
    return {keys.KIND: "front", keys.CHANNELS: LOCAL_CHANNELS["front"][:blocks]}


def _kind_for_a_mesh(situation: Situation) -> Choice:
    """Choose the network for fronts if there are reactions, and else the plain local one."""
    usual = "on a mesh the network is local, and adds to each value"
    if keys.KIND in situation.stated:
        return Choice({}, usual)
    if len(situation.problem.equation.conserved) < situation.problem.equation.channels:
        reason = f"{usual}; a channel that is not conserved may react, and make fronts"
        return Choice(_network_for_fronts(situation), reason)
    return Choice({keys.KIND: "local", keys.CHANNELS: LOCAL_CHANNELS["local"]}, usual)


def choose_kind(situation: Situation) -> Choice | None:
    """For any other problem, choose a local network where something needs that, or else a U-Net."""
    if situation.gives_increments or not situation.uniform_grid:
        return None
    reason = _need_of_a_local_network(situation)
    if reason is None:
        return Choice({keys.KIND: "unet"}, "nothing here needs a local network")
    if not _may_be_local(situation):
        reason = "a local network does not take this field or these settings"
        return Choice({keys.KIND: "unet"}, reason)
    return Choice({keys.KIND: "local", keys.CHANNELS: LOCAL_CHANNELS["local"]}, reason)


def _need_of_a_local_network(situation: Situation) -> str | None:
    equation, grid = situation.problem.equation, situation.problem.grid
    if situation.experiment.data.train_points:
        return "data.train_points needs it"
    if isinstance(equation, System):
        return "it keeps a system's totals, and what must stay positive"
    if equation.conserved and (has_obstacles(equation) or not all(grid.periodic)):
        return "it keeps the totals between boundaries"
    return None


def _need_of_increments(situation: Situation) -> str | None:
    """Why a local network should give increments: for thin fronts, or to react with no solver."""
    equation = situation.problem.equation
    if keys.PREDICTS in situation.stated or not _may_be_local(situation):
        return None
    if not situation.finetune.steps:
        return None
    keeps_nothing = not (equation.conserved or has_invariants(situation.problem))
    # A channel whose total is not conserved is taken to have a source, such as a reaction.
    reacts = keeps_nothing or 0 < len(equation.conserved) < equation.channels
    if reacts and not situation.experiment.solver:
        return "with no solver, the network has to make the reactions too"
    if not keeps_nothing:
        return None
    share = situation.probes.share_of_cells_in_error
    if share > _SHARE_OF_THIN_FRONTS:
        return None
    return f"the fronts are thin: nine tenths of the solver's error lie in {share:.0%} of the cells"


def _may_be_local(situation: Situation) -> bool:
    """Whether a local network takes this field, and the settings that the user has stated."""
    network, grid = situation.network, situation.uniform_grid
    if grid is None or not suits_a_local_network(situation.problem.equation, grid):
        return False
    if network.points or network.zero_mean or network.predicts == "state":
        return False
    return keys.CHANNELS not in situation.stated or len(set(network.channels)) == 1


def choose_size(situation: Situation) -> Choice | None:
    """Size a built-in network for the grid. A plugin's network has its own defaults."""
    if not situation.network.built_in:
        return None
    grid = situation.uniform_grid
    if grid is None or situation.network.local:
        # Shocks and fronts need each cell on its own. A smooth field does as well in patches.
        has_fronts = situation.network.kind == "front" or (grid and situation.gives_increments)
        sharp = isinstance(situation.problem.equation, System) or has_fronts
        size = {keys.KERNEL: 3, keys.PATCH: 1 if sharp or situation.problem.grid.ndim == 1 else 2}
        return Choice(size, "the usual size of a local network")
    if grid.size == 1:
        return Choice({keys.CHANNELS: [32], keys.KERNEL: 1}, "the grid is one point")
    if coarser := _coarser_grid(situation, grid):
        return Choice({keys.NETWORK_POINTS: coarser}, "that many hold the solutions to 0.1%")

    channels, kernel = (Architecture().channels, 5) if grid.ndim == 1 else ([24, 32], 3)
    usual = {keys.CHANNELS: channels, keys.KERNEL: kernel}
    if grid.size >= _LEAST_POINTS_FOR_PATCHES and all(n % 2 == 0 for n in grid.points):
        return Choice(usual | {keys.PATCH: 2}, "patches reach twice as far in half the time")
    return Choice(usual, "the usual size of a U-Net")


def _coarser_grid(situation: Situation, grid: Grid) -> int | None:
    """The fewest points that hold the solutions, if the solver's grid has many more."""
    if grid.ndim > 1 or not all(grid.periodic):
        return None
    for points in _COARSER_GRIDS:
        pays = _LEAST_COARSENING * points <= grid.points[0] <= _MOST_POINTS_TO_COARSEN
        if pays and situation.probes.loss_by_coarsening(points) < _LOSS_BY_COARSENING:
            return points
    return None


def choose_previous_state(situation: Situation) -> Choice:
    """Show the network the state after the last correction, if that reveals the solver's error."""
    if not situation.experiment.solver:
        return Choice({keys.PREVIOUS: False}, "with no solver, it is the present state")
    if situation.network.local:
        reason = "a local network sees little else of the solver's error"
        return Choice({keys.PREVIOUS: True}, reason)
    finetune = situation.finetune
    gain = situation.probes.gain_from_previous_state(finetune.before, finetune.interval)
    helps = gain > _WORTHWHILE_GAIN
    verb = "makes" if helps else "does not make"
    reason = f"seeing the earlier state {verb} the solver's error much easier to predict"
    return Choice({keys.PREVIOUS: helps}, reason)


def choose_stillness(situation: Situation) -> Choice | None:
    """Give no increment where the solver has changed nothing."""
    if not (situation.gives_increments and situation.network.previous):
        return None
    if not situation.experiment.solver:  # nothing would ever have moved
        return None
    return Choice({keys.KEEPS_STILL: True}, "a medium at rest must not start a front by itself")
