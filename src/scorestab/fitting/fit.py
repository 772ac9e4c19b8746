"""`fit`: training from Python."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from scorestab import workers
from scorestab._util.fingerprint import script_paused
from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.fitting.config.objects import Objects, set_apart
from scorestab.fitting.config.overrides import Override
from scorestab.fitting.config.preparation import Layer
from scorestab.fitting.config.short_keys import defaults_for, expanded
from scorestab.fitting.isolation import isolated
from scorestab.fitting.job import run_job
from scorestab.fitting.report.run import Run
from scorestab.fitting.request import Request, read_request, run_name
from scorestab.grid import Grid, Mesh
from scorestab.integrators import Integrator

Config = str | PathLike[str] | Mapping[str, Any]


def fit(
    step: Callable[..., Any] | Integrator | None = None,
    *,
    grid: Grid | Mesh | None = None,
    dt: float | None = None,
    until: float | None = None,
    initial: Any = None,
    reference: Mapping[str, Any] | None = None,
    solutions: Any = None,
    frame_dt: float | None = None,
    equation: Equation | None = None,
    train_on: Grid | Mesh | Sequence[Grid] | Sequence[Mesh] | None = None,
    calibrate: Mapping[str, Sequence[float]] | None = None,
    solver: bool | None = None,
    constrain: Callable[..., Any] | None = None,
    config: Config | list[Config] | None = None,
    run_dir: str | PathLike[str] | None = None,
) -> Run:
    """Train a corrector for a solver, and compare it with the classical remedies.

    Give `step`, `grid` and `dt`, with either `until` and `initial`, or `solutions`. Or give a
    `config` that holds them. `fit` chooses the settings that are left out, and prints each choice
    with its reason. It writes the corrector, its checkpoints and a report to the run's folder.
    However it ends, it puts back the random generators, signal handlers, environment variables and
    `sys.path` as they were. One effect lasts: glibc's allocator keeps freed blocks of up to 30 MiB
    for reuse.

    Args:
        step: The solver: a function from one NumPy state to the next, a `Function`, or any
            `Integrator`. A function's arguments called `dt`, `dx`, `dy`, `dz`, `grid`, `mesh` and
            `t` are filled in.
        grid: The grid or the mesh of the cheap run that is to be corrected. If `solutions` are
            files on a mesh, it is by default that of the first.
        dt: The time step of that run.
        until: The time at which that run ends.
        initial: The initial conditions to train and test on: a function `initial(grid, rng)` that
            returns one random state, an `InitialCondition`, or an array
            `[sample, channel, *space]`. A function is called on the grid or mesh of the reference
            solutions, and its result is averaged down.
        reference: How to make accurate solutions with `step`, as `{"refine": 8, "dt": 0.02}` for a
            grid 8 times finer and that time step. A mesh is refined by a whole factor. The key
            `"step"` gives another solver for them. By default `fit` refines `step` until it is
            accurate enough.
        solutions: Accurate solutions that you already have, in place of `initial`: an array
            `[sample, time, channel, *space]`, an xarray object, or the path of data files.
        frame_dt: The time between the frames of `solutions`, if they do not carry their times.
        equation: The PDE, or an `Unknown` that says what each channel is. It may be left out.
        train_on: A grid to train on that has fewer points than `grid`, and the same spacing, origin
            and boundary. Or a list of such grids, which share the training samples and steps
            equally. The corrector then holds for a domain of any size. If `grid` is a mesh, give
            a mesh of like spacing, or a list of them. `grid` then serves only for validation and
            the test.
        calibrate: Arguments of `step` that may be fitted to the training data, with their bounds,
            as `{"diffusivity": [0.05, 0.5]}`. The corrector is trained on top of the fitted solver,
            and the speed-up is over refinements that are each fitted too. The reference keeps your
            own values.
        solver: With False, the network is trained to take the whole step alone, which pays if
            `step` is costly. `step` still makes the data, and is still the rival.
        constrain: A function of the state that is applied after each correction, such as one that
            sets the solver's boundary values. It may take the same optional arguments as `step`.
        config: Any other settings: the path of a YAML config, a mapping with any of its keys, or a
            list of those, of which later ones win. The other arguments take precedence over it.
        run_dir: The run's folder. By default a new one under `runs/`.

    Returns:
        The run, with its `corrector`, its `results` and the path of its `report`. Printing it
        shows the verdict.

    Raises:
        InputError: A setting, the step or the data cannot be used, or `run_dir` already holds a
            run. The message says why.

    Example:
        Correct upwinding for a travelling wave. Here `config` cuts the work down to a trial of a
        few seconds: leave it out for a corrector that is worth using.

        >>> import numpy as np
        >>> import scorestab
        >>> def upwind(u, dt, dx):
        ...     return u - dt / dx * (u - np.roll(u, 1, axis=-1))
        >>> def wave(grid, rng):
        ...     x = grid.coordinates()[0].numpy()
        ...     return np.sin(2 * np.pi * (x + rng.uniform()))
        >>> trial = {
        ...     "data": {"train": 8, "validation": 2, "test": 2},
        ...     "model": {"dsm": {"steps": 0}, "finetune": {"steps": 10, "epochs": 1}},
        ...     "search": {"trials": 2, "cutoff": [0.6], "order": [4]},
        ...     "compare": {"long_run": 1, "refine": 2, "native": False},
        ... }
        >>> run = scorestab.fit(
        ...     upwind,
        ...     grid=scorestab.Grid(16),
        ...     dt=1 / 32,
        ...     until=0.25,
        ...     initial=wave,
        ...     reference={"refine": 4, "dt": 1 / 128},
        ...     config=trial,
        ... )
        >>> run.report.as_posix()
        'runs/fit/0/report.html'
        >>> run.corrector.save("upwind.safetensors")
    """
    arguments = dict(locals())
    with isolated(), workers.scope(), script_paused():
        run = run_job(request_for(**arguments))
    assert run
    return run


def request_for(config: Config | list[Config] | None = None, **arguments: Any) -> Request:
    """Read the arguments of `fit` as a request, as the command line reads its configs."""
    if config is None:
        config = []
    configs = config if isinstance(config, list) else [config]
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if not configs:
        _require_enough(arguments)
    if "run_dir" in arguments:
        arguments["run_dir"] = str(arguments["run_dir"])

    # W&B keeps a run in a global variable and a process of its own, so it has to be asked for.
    layers: list[Layer] = [{"wandb": "off"}]
    objects: Objects = {}
    for layer in (*configs, arguments):
        if isinstance(layer, Mapping):
            layers = [*defaults_for(layer), *layers]
            layers.append(set_apart(expanded(layer), objects))
        elif isinstance(layer, str | PathLike):
            if objects:
                raise InputError(f"In `config`, put {layer} ahead of any mapping with objects.")
            layers.append(Override("--config", str(Path(layer))))
        else:
            raise InputError(f"config takes a path or a mapping, not a {type(layer).__name__}.")
    files = [Path(layer) for layer in configs if not isinstance(layer, Mapping)]
    return read_request("fit", run_name(files[0]) if files else "fit", layers, objects)


def _require_enough(arguments: Mapping[str, Any]) -> None:
    """Refuse a call with no config whose arguments do not describe a problem and its data."""
    needed = ["step", "grid", "dt"]
    if isinstance(arguments.get("solutions"), str | PathLike):  # whose files may hold a mesh
        needed.remove("grid")
    if "solutions" not in arguments:
        needed += ["until", "initial"]
    missing = [name for name in needed if name not in arguments]
    if missing:
        raise InputError(
            f"fit needs {', '.join(missing)}. Give it step, grid and dt, with either `until` and "
            "`initial`, or `solutions`. Or give it a config."
        )
