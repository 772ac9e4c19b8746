"""The rules in their order, and how they are applied. A rule may rest on the choices before it."""

from collections.abc import Callable, Collection, Iterator

from scorestab.fitting.choosing import effort, groundwork, keys, network, stabilizers
from scorestab.fitting.choosing.choice import Choice
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.situation import Situation
from scorestab.fitting.config.dotted import with_settings
from scorestab.fitting.evaluation.budget import OutOfCallsError
from scorestab.fitting.experiment import Experiment

Rule = Callable[[Situation], Choice | None]

# These settle what the probes measure, so they come first.
_GROUNDWORK: list[Rule] = [
    groundwork.split_listed_states,
    groundwork.choose_reference,
    groundwork.calibrate_solver,
    groundwork.learn_equation,
]

# Each rule stands beside the keys that turn it off, if the user has set any of them.
_FOR_ANY_TRAINING: dict[Rule, list[str]] = {
    network.choose_increments: [],
    network.choose_kind: [keys.KIND],
    network.choose_size: [keys.CHANNELS, keys.KERNEL, keys.PATCH, keys.NETWORK_POINTS],
    stabilizers.choose_filter: [keys.BEFORE],
    stabilizers.choose_interval: [keys.INTERVAL],
    stabilizers.choose_followers: [keys.AFTER],
}
_FOR_FINE_TUNING: dict[Rule, list[str]] = {
    network.choose_previous_state: [keys.PREVIOUS],
    network.choose_stillness: [keys.KEEPS_STILL],
    effort.choose_training: [],
    effort.choose_sample_counts: [keys.TRAINING_SAMPLES],
    effort.choose_hard_samples: [keys.POOL, "data.train_initial"],
    effort.choose_settling: [keys.SETTLE],
    effort.choose_search: ["search"],
    effort.choose_budget_of_calls: [keys.CALLS],
    effort.choose_most_refinement: [keys.REFINE, keys.STEPS],
}


def choices(
    experiment: Experiment, stated: Collection[str], probes: Probes | None = None
) -> Iterator[Choice]:
    """Yield values for the keys that are not `stated`, each with its reason."""
    probes = probes or Probes(experiment)
    situation = Situation(probes.experiment, stated, probes)
    network.check_stated_kind(situation)
    for rule in _GROUNDWORK:
        if choice := _apply(rule, situation):
            probes.experiment = situation.experiment
            yield choice

    rules = dict(_FOR_ANY_TRAINING)
    if situation.finetune.steps:
        rules |= _FOR_FINE_TUNING
    for rule, turned_off_by in rules.items():
        if any(key in stated for key in turned_off_by):
            continue
        if choice := _apply(rule, situation):
            yield choice


def _apply(rule: Rule, situation: Situation) -> Choice | None:
    """Put a rule's values for the open keys into the situation's experiment, and return them."""
    try:
        choice = rule(situation)
    except OutOfCallsError:  # the user's budget allows no more probes, so the defaults stand
        return None
    if choice is None:
        return None
    values = {key: value for key, value in choice.values.items() if key not in situation.stated}
    if not values:
        return None
    situation.experiment = with_settings(situation.experiment, values)
    return Choice(values, choice.reason)
