"""The comparison in plain words: whether to use the corrector, and why."""

import math
from dataclasses import replace

from scorestab.fitting.evaluation.describe import describe_arguments
from scorestab.fitting.evaluation.results import (
    Measurements,
    MethodResult,
    RefinementRun,
    Speedup,
    SummaryLine,
)
from scorestab.fitting.experiment import LEARNED

_WORTH_USING = 1.2  # a smaller speed-up is within the noise of the timings
_MOST_OF_THE_COST = 0.6  # a solver with less leaves too little to gain by dropping it
_PLAIN_NAMES = {
    "baseline": "the bare solver",
    "calibrated": "the calibrated solver",
    "tvd": "a TVD scheme",
    "weno5": "WENO-5",
    "spectral_filter": "a standard spectral filter",
    "tuned_filter": "the tuned filter",
}


def verdict(measured: Measurements, timed: bool = False) -> str:
    """The advice in one sentence, and then the figures behind it or what to try next.

    `timed` says that the solver's step depends on time, so that no network could take it alone.
    """
    if measured.trial:
        return (
            "Do not judge this corrector: the run was a trial, which data.max_frames cut short. "
            f"{speedup_sentence(measured.speedup, measured.samples)}"
        )
    if baseline := _unbeaten_baseline(measured):
        return (
            f"Do not use this corrector: it ({_figures(measured.ran[measured.saved])}) is no "
            f"better than {_PLAIN_NAMES[baseline]} ({_figures(measured.ran[baseline])}). "
            f"{_remedy(measured)}"
        )
    sentences = [_advice(measured), _evidence(measured)]
    reference_error = measured.reference_error or 0
    if reference_error > measured.speedup.error and not measured.own_error:
        sentences.append(
            f"The reference is itself only good to about {reference_error:.1g}, so the true error "
            "is about that."
        )
    if measured.solver and measured.fitted_arguments:
        sentences.append(
            f"It needs your solver at {describe_arguments(measured.fitted_arguments)}."
        )
    if not timed and _solver_is_most_of_the_cost(measured):
        sentences.append(
            "The solver is most of the corrected run's cost, so try solver=False: the network then "
            "takes the whole step alone."
        )
    return " ".join(sentences)


def _solver_is_most_of_the_cost(measured: Measurements) -> bool:
    """Whether the bare solver's run, if it reached its end, cost most of what the corrected did."""
    _corrected, bare, *_refined = measured.refinement
    finished = bare.diverged < measured.speedup.samples
    return measured.solver and finished and bare.cost > _MOST_OF_THE_COST


def _unbeaten_baseline(measured: Measurements) -> str | None:
    """The best of the bare, calibrated and filtered solvers, unless the corrector beats it."""
    ran = measured.ran
    baselines = [name for name in ("baseline", "calibrated", "tuned_filter") if name in ran]
    best = min(baselines, key=lambda name: _badness(ran[name]), default=None)
    if best is None or _badness(ran[best]) > _badness(ran[measured.saved]):
        return None
    return best


def _badness(result: MethodResult) -> tuple[int, float]:
    """A key that ranks methods by their diverged samples, and then by their error."""
    return result.diverged, math.inf if math.isnan(result.mean_error) else result.mean_error


def _figures(result: MethodResult) -> str:
    """A method's result for a parenthesis, such as "mean error 0.2, 3 diverged"."""
    figures = []
    if math.isfinite(result.mean_error):
        figures.append(f"mean error {result.mean_error:.2g}")
    if result.diverged:
        figures.append(f"{result.diverged} diverged")
    return ", ".join(figures)


def _remedy(measured: Measurements) -> str:
    """What to try, for a corrector that is no better than a baseline."""
    if not measured.solver:
        _corrected, bare, *_refined = measured.refinement
        return (
            f"The solver costs {_two_digits(bare.cost)} times as much as the network alone. Raise "
            "model.finetune.steps and data.train, or leave out solver=False to correct the solver."
        )
    if measured.ran[measured.saved].diverged:
        return (
            "Put a stronger filter in model.finetune.before, lower model.finetune.interval, or "
            "raise data.pool to train on more of the initial conditions that fail."
        )
    if "score_finetuned" not in measured.ran:
        return "Fine-tune it: score matching alone keeps a solution's shape at best."
    return (
        "Raise model.finetune.steps and data.train, lower model.finetune.interval, or leave "
        "`model` out of the config, so that `fit` chooses."
    )


def _advice(measured: Measurements) -> str:
    """Whether to use a corrector that beats the baselines, judged by its speed-up."""
    speedup = measured.speedup
    if not speedup.beats_bare_solver:
        return "Do not use this corrector: it is no better than the bare solver."
    if not speedup.bound and speedup.times < 1:
        return "Do not use this corrector: refining the solver is the cheaper way to its error."
    if not speedup.bound and speedup.times < _WORTH_USING:
        return "Do not use this corrector: refining the solver to its error costs about the same."

    gain = _gain(measured)
    if lost := measured.ran[measured.saved].diverged:
        return f"Use this corrector with care: {gain}, but it diverged on {lost} test sample(s)."
    if winner := _outright_winner(measured):
        return (
            f"Use this corrector only if you must keep your solver: {gain}, but "
            f"{_plain_name(winner, measured.ran[winner])} is both more accurate and faster."
        )
    return f"Use this corrector: {gain}."


def _gain(measured: Measurements) -> str:
    """What a corrector that is worth using gains over refining the solver, as a clause."""
    if not measured.speedup.bound:
        times = _two_digits(measured.speedup.times)
        return f"it is {times} times as fast as refining the solver to the same error"
    _corrected, _bare, *refined = measured.refinement
    if refined:
        return "no refinement of the solver that was tried is as accurate"
    return "it is more accurate than the bare solver, and no refinement of that could be run"


def _evidence(measured: Measurements) -> str:
    """The errors behind the advice, and the speed-up unless the advice has given it."""
    speedup = measured.speedup
    if speedup.bound or speedup.times < _WORTH_USING:
        return speedup_sentence(speedup, measured.samples)
    sentences = [f"{_errors_clause(speedup, measured.samples)}."]
    if speedup.interpolated:
        sentences.append("The cost is interpolated to equal error.")
    if speedup.device:
        sentences.append(f"Both were timed on the {speedup.device}.")
    return " ".join(sentences)


def speedup_sentence(speedup: Speedup, test_samples: int) -> str:
    """The speed-up in words, with the two errors on which it rests."""
    errors = _errors_clause(speedup, test_samples)
    if not speedup.beats_bare_solver:
        return f"{errors}, so there is no speed-up."
    if speedup.bound and speedup.times < 1:
        return f"{errors}, so the speed-up is not known."
    times = _two_digits(speedup.times)
    if speedup.device:
        times += f", timed on the {speedup.device}"
    if speedup.bound:
        return f"{errors}, so the speed-up is at least {times}."
    how = ", interpolated to equal error," if speedup.interpolated else ""
    return f"{errors}. The speed-up{how} is {times}."


def _errors_clause(speedup: Speedup, test_samples: int) -> str:
    """The errors of the corrected solver and of its rival, and where they were measured."""
    where = "the test samples"
    if speedup.samples != test_samples:
        where = f"the first {speedup.samples} test samples"
    if speedup.last_time_only:
        where += ", at the last time"

    if speedup.rival_error == 0:  # as the reference has, by definition
        rival = f"of the refinements that were tried only {speedup.rival_in_words} is as accurate"
    elif math.isfinite(speedup.rival_error):
        rival = f"{speedup.rival_in_words} has {speedup.rival_error:.2g}"
    else:
        rival = f"{speedup.rival_in_words} diverges"
    return f"On {where}, its error is {speedup.error:.2g}, and {rival}"


def summary(measured: Measurements) -> list[SummaryLine]:
    """The verdict's small table: the runs behind the speed-up, and the best classical methods."""
    best = _outright_winner(measured) or _most_accurate(_stable_classical(measured))
    classical = ["tuned_filter"]
    if measured.fitted_arguments:  # the speed-up's own runs are then all of the fitted solver
        classical.insert(0, "baseline")
    if best and best not in ("baseline", "calibrated", "tuned_filter"):  # which have lines already
        classical.append(best)
    lines = [_method_line(name, measured) for name in classical if name in measured.ran]
    return [*_speedup_lines(measured), *lines]


def _speedup_lines(measured: Measurements) -> list[SummaryLine]:
    """The lines that come from the speed-up's own runs, and so agree with its sentence."""

    def line(label: str, run: RefinementRun) -> SummaryLine:
        return SummaryLine(
            method=label,
            error=run.error,
            diverged=run.diverged,
            cost=run.cost,
            median_error=run.median_error,
            worst_error=run.worst_error,
        )

    speedup = measured.speedup
    corrected, bare, *refined = measured.refinement
    ours = "the corrected solver" if measured.solver else "the network alone"
    lines = [
        line(ours, corrected),
        line(_PLAIN_NAMES["calibrated" if bare.arguments else "baseline"], bare),
    ]
    for run in refined:
        if (run.scheme, run.error) == (speedup.rival, speedup.rival_error):
            lines.append(line(speedup.rival_in_words, run))
    if speedup.interpolated:
        label = "the solver at equal error"
        lines.append(SummaryLine(method=label, error=speedup.error, diverged=0, cost=speedup.times))
    return lines


def _method_line(name: str, measured: Measurements) -> SummaryLine:
    """The line of a method that ran on the whole test set, with the speed-up's kind of error."""
    result, speedup = measured.ran[name], measured.speedup
    label = _plain_name(name, result)
    if speedup.samples < measured.samples:
        label += ", on all test samples"
    # A run ends once every sample has diverged, and its time then means nothing.
    finished = result.diverged < measured.samples
    cost = result.seconds / measured.ran[measured.saved].seconds if finished else math.nan
    line = SummaryLine(method=label, error=result.mean_error, diverged=result.diverged, cost=cost)
    if speedup.last_time_only and not measured.own_error:
        return replace(line, error=result.at_horizon("relative_l2"))
    return replace(line, median_error=result.median_error, worst_error=result.worst_error)


def _plain_name(name: str, result: MethodResult) -> str:
    """What a sentence calls a method. One with its own step or grid goes by its scheme."""
    if name in _PLAIN_NAMES and not result.own_step:
        return _PLAIN_NAMES[name]
    return result.scheme


def _stable_classical(measured: Measurements) -> dict[str, MethodResult]:
    """The classical methods that lost no sample."""
    return {
        name: result
        for name, result in measured.ran.items()
        if name not in LEARNED and not result.diverged and not math.isnan(result.mean_error)
    }


def _most_accurate(methods: dict[str, MethodResult]) -> str | None:
    return min(methods, key=lambda name: methods[name].mean_error, default=None)


def _outright_winner(measured: Measurements) -> str | None:
    """The most accurate of the classical methods that beat the corrector in error and in time."""
    corrected = measured.ran[measured.saved]
    winners = {
        name: result
        for name, result in _stable_classical(measured).items()
        if result.mean_error < corrected.mean_error and result.seconds < corrected.seconds
    }
    return _most_accurate(winners)


def _two_digits(value: float) -> str:
    """The value to two significant digits, with no exponent: 1234 is "1200"."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:g}"
