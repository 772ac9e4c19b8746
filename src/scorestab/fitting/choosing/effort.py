"""Rules for how much work a fit does: its data, its training, its searches and its solver calls.

The aim is a few minutes on two cores. Only a slow solver's choices rest on a timing, so that the
same config gives the same weights on another machine.
"""

import math
from typing import Any

from scorestab.core import cost
from scorestab.core.scheme import Scheme, rescaled
from scorestab.equations import System
from scorestab.fitting.choosing import keys
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.situation import Situation
from scorestab.fitting.evaluation.budget import calls_for_searches, least_calls
from scorestab.fitting.training.crops import useful_calls
from scorestab.initial.from_user import Listed
from scorestab.integrators import Function
from scorestab.integrators.function import takes_samples_singly
from scorestab.problem import Problem
from scorestab.stabilizers import Clamp

# A batch holds about this many patches, so that an optimiser step takes as long on any grid.
_PATCHES_IN_A_BATCH = 4096
_SMALLEST_BATCH, _LARGEST_BATCH = 2, 16
# A crop is wide enough to be more than its halo, and narrow enough to be mostly front.
_CROP_BY_DIMENSIONS = {1: 16, 2: 8, 3: 6}
_STEPS_ON_CROPS_BY_DIMENSIONS = {1: 3000, 2: 20000, 3: 8000}
# On meshes, many steps of few states learn the most in a given time.
_STEPS_ON_MESHES_BY_DIMENSIONS = {1: 3000, 2: 12000, 3: 3000}
_VALUES_IN_A_BATCH_ON_MESHES = 2000
_NOISE_AGAINST_RIPPLES = (1e-4, 1e-2)  # on the first state, from which the network learns to damp

# Training samples come in multiples of the default number.
_USUAL_SAMPLES, _MOST_SAMPLES, _MOST_SAMPLES_OF_A_USERS_STEP = 64, 1024, 512
_UPDATES_FOR_DATA = 5e8  # steps of one point, which a built-in reference takes in about a minute
_VALUES_OF_DATA = 2**26  # a quarter of a gigabyte in float32
_SECONDS_FOR_DATA = 15  # of a user's step, whose reference has taken some time to find already
# Where data are plentiful and a rollout has few updates, validation can afford more samples.
_PLENTY_OF_SAMPLES, _UPDATES_OF_A_SHORT_RUN, _MORE_VALIDATION_SAMPLES = 256, 2e5, 64
_POOL = 16  # candidates for each hard sample, so that the hardest few per cent are met
_HORIZONS_TO_SETTLE = 10  # as far as the report's long run goes by default

# One trial of a search runs for at most this many steps, and about this many updates of a point.
_STEPS_OF_A_TRIAL, _UPDATES_OF_A_TRIAL = 1500, 2e6
_SEARCH_BATCHED, _SEARCH_ONE_BY_ONE = (8, 20), (2, 12)  # its samples, and its trials
_LEAST_INTERVALS_OF_A_TRIAL = 8  # fewer would not show whether errors add up

_SECONDS_FOR_CALLS = 120  # of a user's step, in training, tuning and validation
_USES_OF_A_CORRECTION = 2  # how often training learns from each, where calls are plentiful
_ANY_REFINEMENT = 1000.0  # so high that only the search's limit of time ends it


def choose_training(situation: Situation) -> Choice | None:
    """Choose how both stages train: on crops for fronts, and otherwise on whole states."""
    if not situation.uniform_grid:
        return _training_on_meshes(situation)
    crops_turned_off = keys.CROP in situation.stated and not situation.finetune.crop
    if situation.gives_increments and not crops_turned_off:
        return _training_on_crops(situation)
    # Whoever states the length of training on whole states has the plain defaults for the rest.
    if keys.STEPS not in situation.stated:
        return _training_on_whole_states(situation)
    if not situation.experiment.solver:
        return Choice({keys.DSM_STEPS: 0}, "a denoiser has no use without a step to denoise")
    return None


def _training_on_whole_states(situation: Situation) -> Choice:
    """The length, the batch and the learning rate of both stages."""
    experiment, network = situation.experiment, situation.network
    points = network.points or _largest_training_problem(situation).grid.size
    batch = _PATCHES_IN_A_BATCH * network.patch // points
    # One setting serves all of the shipped problems. More steps buy accuracy with time.
    values: dict[str, Any] = {
        keys.STEPS: 3000,
        keys.BATCH: min(max(batch, _SMALLEST_BATCH), _LARGEST_BATCH),
        keys.LEARNING_RATE: 5e-3,
        keys.UNROLL: (1, 5),
        keys.DSM_STEPS: 500,
    }
    if network.local:  # it makes small changes at short intervals, and so needs longer rollouts
        has_shocks = isinstance(situation.problem.equation, System)
        values |= {
            keys.LEARNING_RATE: 6e-3,
            keys.UNROLL: (1, 10),
            keys.SIGMA: 0.01,
            keys.NORM: 1 if has_shocks else 2,
            keys.DSM_STEPS: 200,
            keys.DSM_NOISE: (0.003, 0.05),
        }
    if situation.problem.grid.ndim == 1 and experiment.refines_its_solver:
        # By then its error is usually below that of the reference itself.
        values |= {keys.STEPS: 1500, keys.DSM_STEPS: 200}
    if not experiment.solver:  # a denoiser has no use without a step to denoise
        values[keys.DSM_STEPS] = 0
    if any(isinstance(stabilizer, Clamp) for stabilizer in situation.finetune.after):
        values[keys.START_NOISE] = (1e-4, 5e-2)  # to learn to drive values into the clamp
    return Choice(values, "a few minutes of training, at this size")


def _training_on_meshes(situation: Situation) -> Choice:
    """Fine-tuning alone, on whole states, since a mesh cannot be cropped."""
    mesh = _largest_training_problem(situation).grid
    values = _training_on_whole_states(situation).values | {
        keys.STEPS: _STEPS_ON_MESHES_BY_DIMENSIONS[mesh.ndim],
        keys.BATCH: min(math.ceil(_VALUES_IN_A_BATCH_ON_MESHES / mesh.size), _LARGEST_BATCH),
        keys.UNROLL: (1, 3),
        keys.START_NOISE: _NOISE_AGAINST_RIPPLES,
        keys.DSM_STEPS: 0,
    }
    return Choice(values, "a few minutes of training, on meshes of about a thousand nodes")


def _training_on_crops(situation: Situation) -> Choice:
    """Fine-tuning alone, on crops. Such steps are cheap, and a front's speed needs many."""
    ndim = situation.problem.grid.ndim
    values: dict[str, Any] = {
        keys.CROP: _CROP_BY_DIMENSIONS[ndim],
        keys.STEPS: _STEPS_ON_CROPS_BY_DIMENSIONS[ndim],
        keys.LEARNING_RATE: 5e-3,
        # After a longer rollout a front is out of place, which no local correction can see.
        keys.UNROLL: (2, 2),
        keys.DSM_STEPS: 0,
    }
    if ndim == 3:  # where a crop costs several times as much
        values[keys.BATCH] = 3
    if not situation.experiment.solver:  # nothing else damps a ripple before it grows into a front
        values[keys.START_NOISE] = _NOISE_AGAINST_RIPPLES
    return Choice(values, "fronts are learned fastest on crops, where the corrector is wrong")


def choose_sample_counts(situation: Situation) -> Choice | None:
    """Generate more training samples than the default, if the reference makes them quickly."""
    experiment = situation.experiment
    if experiment.data.supplied or isinstance(experiment.data.initial, Listed):
        return None
    generator, problem = experiment.generator(), _largest_training_problem(situation)
    steps = generator.steps_until(experiment.data.warmup) + generator.training_steps
    reference = rescaled(generator.reference, situation.problem, problem)
    if isinstance(reference.integrator, Function):
        return _samples_of_a_users_step(situation, reference, max(steps, 1), generator.stride)

    work = cost.point_updates(problem, reference, [generator.stride, max(steps, generator.stride)])
    frames = generator.training_steps // generator.stride + 1
    most = min(_UPDATES_FOR_DATA / work, _VALUES_OF_DATA / frames / math.prod(problem.shape))
    samples = max(_rounded_down(min(most, _MOST_SAMPLES)), _USUAL_SAMPLES)
    values = {keys.TRAINING_SAMPLES: samples}
    is_short = generator.horizon * _points(situation) < _UPDATES_OF_A_SHORT_RUN
    if is_short and samples >= _PLENTY_OF_SAMPLES and not experiment.calls:
        values[keys.VALIDATION_SAMPLES] = _MORE_VALIDATION_SAMPLES
    return Choice(values, "the reference solves that many in a minute or less")


def _samples_of_a_users_step(
    situation: Situation, reference: Scheme, steps: int, frame_stride: int
) -> Choice | None:
    """More training samples of that many steps, if the reference is the user's own cheap step."""
    if reference.integrator is not situation.experiment.integrator:
        return None  # a separate reference solver may cost anything
    problem = _largest_training_problem(situation)
    calls = steps * problem.dt / reference.own_dt(problem, [frame_stride])
    seconds = calls * _seconds_of_a_call(situation, reference.own_grid(problem).size)
    samples = min(_rounded_down(_SECONDS_FOR_DATA / seconds), _MOST_SAMPLES_OF_A_USERS_STEP)
    if samples <= _USUAL_SAMPLES:
        return None
    return Choice({keys.TRAINING_SAMPLES: samples}, "the solver makes that many in seconds")


def choose_hard_samples(situation: Situation) -> Choice | None:
    """Train on more of the initial conditions that nearly blow up, if there are a few such."""
    data = situation.experiment.data
    can_draw_more = not (data.supplied or data.warmup or isinstance(data.initial, Listed))
    if not (situation.rare_failures and can_draw_more):
        return None
    failed, tried = situation.rare_failures
    reason = (
        f"a few initial conditions are much harder: {failed} of {tried} fail under a weaker filter"
    )
    return Choice({keys.POOL: _POOL}, reason)


def choose_settling(situation: Situation) -> Choice | None:
    """Show a network that makes the reactions alone how a medium comes to rest."""
    experiment = situation.experiment
    if experiment.solver or experiment.data.supplied or not situation.gives_increments:
        return None
    until = _HORIZONS_TO_SETTLE * situation.probes.horizon * situation.problem.dt
    return Choice({keys.SETTLE: until}, "with no solver, only training keeps a quiet medium quiet")


def choose_search(situation: Situation) -> Choice | None:
    """Shorten the rollouts on which σ, η, K and the rival filter are tuned, if they are costly."""
    solver, interval = situation.experiment.integrator, situation.finetune.interval
    # A step that takes its samples one by one costs more with each.
    one_by_one = takes_samples_singly(solver)
    samples, trials = _SEARCH_ONE_BY_ONE if one_by_one else _SEARCH_BATCHED
    affordable = int(_UPDATES_OF_A_TRIAL / samples / _points(situation))
    steps = min(_STEPS_OF_A_TRIAL, max(affordable, _LEAST_INTERVALS_OF_A_TRIAL * interval))
    horizon = situation.probes.horizon
    if horizon <= 2 * steps and not (situation.network.local or one_by_one):
        return None

    last_step = min(max(steps // interval, 1) * interval, horizon)
    intervals = sorted({max(interval // 2, 1), interval, 2 * interval})
    values = {
        keys.SEARCH_UNTIL: last_step * situation.problem.dt,
        keys.SEARCH_SAMPLES: samples,
        keys.SEARCH_INTERVALS: [1] if solver.takes_own_steps else intervals,
        keys.SEARCH_TRIALS: trials,
    }
    return Choice(values, "whole rollouts would make the search slow")


def choose_budget_of_calls(situation: Situation) -> Choice | None:
    """Give a step of the user's own a budget, which makes training reuse each of its calls."""
    experiment, finetune, probes = situation.experiment, situation.finetune, situation.probes
    if not isinstance(experiment.integrator, Function):
        return None
    if keys.STEPS in situation.stated and situation.uniform_grid:  # as in `choose_training`
        return None
    least = least_calls(experiment, probes.validation_calls)
    for_training = finetune.steps * finetune.batch * finetune.interval / _USES_OF_A_CORRECTION
    if not experiment.solver:
        for_training = 0
    elif finetune.crop:
        for_training = useful_calls(finetune)
    wanted = max(least + for_training, calls_for_searches(experiment, probes.horizon))
    affordable = _SECONDS_FOR_CALLS / _seconds_of_a_call(situation, _points(situation))
    calls = max(min(wanted, affordable), 2 * least)
    reason = "the step gives no gradients, so training stores its results and reuses them"
    return Choice({keys.CALLS: int(float(f"{calls:.2g}"))}, reason)


def choose_most_refinement(situation: Situation) -> Choice | None:
    """Let the speed-up refine a user's own step without limit, since that is their alternative."""
    if not isinstance(situation.experiment.integrator, Function):
        return None
    reason = "your own solver is refined as far as time allows"
    return Choice({keys.REFINE: _ANY_REFINEMENT}, reason)


def _seconds_of_a_call(situation: Situation, points: int) -> float:
    """What one call of the user's step costs on a grid of that many points."""
    values = math.prod(situation.problem.shape)
    slowness = cost.seconds_of_a_call(values, situation.probes.seconds_of_a_step)
    slowness /= cost.seconds_of_a_call(values)
    return slowness * cost.seconds_of_a_call(round(values * points / _points(situation)))


def _largest_training_problem(situation: Situation) -> Problem:
    """The problem on the domain with the most points, so that work that suits it suits all."""
    problems = situation.experiment.training_problems
    return max(problems, key=lambda problem: problem.grid.size)


def _points(situation: Situation) -> int:
    return situation.problem.grid.size


def _rounded_down(samples: float) -> int:
    return int(samples) // _USUAL_SAMPLES * _USUAL_SAMPLES
