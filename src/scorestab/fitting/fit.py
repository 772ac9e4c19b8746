"""`fit`: training from Python."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from scorestab._util.fingerprint import running
from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.fitting.config.objects import set_apart
from scorestab.fitting.config.short_keys import defaults_for, expanded
from scorestab.fitting.isolation import isolated
from scorestab.fitting.job import run_job
from scorestab.fitting.report.run import Run
from scorestab.fitting.request import Request, read_request, run_name
from scorestab.grid import Grid
from scorestab.integrators import Integrator
from scorestab.workers import shared_pools as staff

Config = str | PathLike[str] | Mapping[str, Any]


def fit(
    step: Callable[..., Any] | Integrator | None = None,
    *,
    grid: Grid | None = None,
    dt: float | None = None,
    until: float | None = None,
    initial: Any = None,
    reference: Mapping[str, Any] | None = None,
    solutions: Any = None,
    frame_dt: float | None = None,
    equation: Equation | None = None,
    train_on: Grid | list[Grid] | None = None,
    constrain: Callable[..., Any] | None = None,
    config: Config | list[Config] | None = None,
    run_dir: str | PathLike[str] | None = None,
) -> Run:
    """Train a corrector for a solver, and compare it with the classical remedies.

    Args:
        step: The solver: a function from one NumPy state to the next, a `Function`, or any
            `Integrator`. Arguments called `dt`, `dx`, `dy`, `dz`, `grid` and `t` are filled in.
        grid: The grid of the cheap run that is to be corrected.
        dt: Its time step.
        until: The time at which it ends.
        initial: Where runs start: a function `initial(grid, rng)` that gives one random state, an
            `InitialCondition`, or an array [sample, channel, *space].
        reference: How to make good solutions from `step`, as `{"refine": 8, "dt": 0.02}`, with an
            optional `"step"` of its own. By default it is found by refining.
        solutions: Good solutions, in place of `initial`: an array [sample, time, channel, *space],
            an xarray object, or a path.
        frame_dt: The time between their frames, if they do not say.
        equation: The PDE, or an `Unknown` that says what each channel is.
        train_on: A smaller grid of the same spacing, to train on.
        constrain: A function of the state that is applied after each correction, such as the
            solver's own boundary values. It takes the same optional arguments as `step`.
        config: A YAML file, or a mapping with any of its keys, or a list of those. The other
            arguments take precedence.
        run_dir: The run's folder. By default a new one under `runs/`.

    Returns:
        The run, with its `corrector`, its `results` and its `report`. It prints as the verdict.

    Raises:
        InputError: A setting, the step or the data cannot be used. The message says why.

    Example:
        >>> run = scorestab.fit(step, grid=scorestab.Grid(64), dt=0.01, until=1, initial=initial)
        >>> print(run)
        >>> run.corrector.save("mine.safetensors")
    """
    arguments = dict(locals())
    with isolated(), staff.for_a_job(), running():
        run = run_job(request_for(**arguments))
    assert run
    return run


def request_for(config: Config | list[Config] | None = None, **arguments: Any) -> Request:
    """The request that `fit`'s arguments make."""
    configs = config if isinstance(config, list) else [] if config is None else [config]
    given = {name: value for name, value in arguments.items() if value is not None}
    if not configs:
        _require_enough(given)
    if "run_dir" in given:
        given["run_dir"] = str(given["run_dir"])

    # W&B keeps a run in a global variable and a process of its own, so it has to be asked for.
    layers: list[str | Mapping[str, Any]] = [{"wandb": "off"}]
    objects: dict[str, Any] = {}
    for layer in (*configs, given):
        if isinstance(layer, Mapping):
            layers[:0] = defaults_for(layer)
            layers.append(set_apart(expanded(layer), objects))
        elif isinstance(layer, str | PathLike):
            if objects:
                raise InputError(f"In `config`, put {layer} ahead of any mapping with objects.")
            layers.append(f"--config={Path(layer)}")
        else:
            raise InputError(f"config takes a path or a mapping, not a {type(layer).__name__}.")
    files = [Path(layer) for layer in configs if not isinstance(layer, Mapping)]
    return read_request("fit", run_name(files[0]) if files else "fit", layers, objects)


def _require_enough(given: Mapping[str, Any]) -> None:
    needed = ["step", "grid", "dt", *(() if "solutions" in given else ("until", "initial"))]
    if missing := [name for name in needed if name not in given]:
        raise InputError(
            f"fit needs {', '.join(missing)}. Give it step, grid and dt, with either `until` and "
            "`initial`, or `solutions`. Or give it a config."
        )
