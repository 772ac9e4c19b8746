"""Speed and memory as ratios: python benchmarks/speed.py [SECTION ...], on an idle machine."""

import gc
import io
import itertools
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from timings.clock import medians, ratio, stepping, stepping_compiled
from timings.frontier import frontier, kolmogorov
from timings.native import calls, checks, loop, networks, pyclaw

import scorestab
from scorestab import Grid, Problem, Scheme, solve
from scorestab.cli import main
from scorestab.equations import KdV
from scorestab.fitting.config.parser import read_experiment
from scorestab.initial import PDEBench, RandomModes
from scorestab.integrators import ETDRK4, WENO5
from scorestab.metrics import relative_l2

Rows = Iterator[tuple[str, str]]


def states(problem: Problem, count: int) -> torch.Tensor:
    return RandomModes(highest=2, amplitude=0.5).sample(problem.grid, count).to(problem.dtype)


def step() -> Rows:
    for name in ("burgers", "kdv"):
        corrector = scorestab.load(name)
        problem, steps = corrector.problem, 40
        u0 = states(problem, 128)
        # A tenth of the step keeps WENO-5 finite, and costs the same.
        weno = stepping(replace(problem, dt=problem.dt / 10), Scheme(WENO5()), u0, steps)
        gain = ratio(weno, stepping(problem, corrector.scheme, u0, steps))
        yield f"a corrected {name} step, batch 128, beside WENO-5", f"{gain:.1f}× as fast"


def compiled() -> Rows:
    for name in ("burgers", "kdv"):
        corrector = scorestab.load(name)
        problem, scheme, steps = corrector.problem, corrector.scheme, 40
        u0 = states(problem, 128)
        started = time.perf_counter()
        (ours := stepping_compiled(problem, scheme, u0, steps))()
        start_up = time.perf_counter() - started
        weno = stepping_compiled(replace(problem, dt=problem.dt / 10), Scheme(WENO5()), u0, steps)
        seconds = medians(
            {"ours": ours, "eager": stepping(problem, scheme, u0, steps), "weno": weno}
        )
        work = f"a compiled, corrected {name} step, batch 128, beside"
        yield (
            f"{work} the eager one",
            f"{seconds['eager'] / seconds['ours']:.1f}× as fast, after {start_up:.0f} s",
        )
        yield f"{work} compiled WENO-5", f"{seconds['weno'] / seconds['ours']:.1f}× as fast"


def burgers() -> Rows:
    corrector = scorestab.load("burgers")
    problem, test = corrector.problem, read_experiment(["--config=conf/burgers.yaml"]).splits().test
    u0 = test.u[:, 0]
    for steps in itertools.count(250, 10):
        weno = Scheme(WENO5(), dt=0.5 / steps)
        if solve(problem, weno, u0, [0.5]).blowup_time.isnan().all():
            break
    schemes = {
        "ours": corrector.scheme,
        f"WENO-5 in {steps} steps": weno,
        "ETDRK4 in 250 steps": Scheme(ETDRK4(), dt=2e-3),
    }
    seconds = medians({name: stepping(problem, s, u0, 125) for name, s in schemes.items()}, 5)
    errors = {
        n: relative_l2(solve(problem, s, u0, [0.5]).u[:, 0], test.u[:, -1]).mean()
        for n, s in schemes.items()
    }
    for name in list(schemes)[1:]:
        yield (
            f"Burgers to t = 0.5, error {errors['ours']:.1e}, "
            f"beside {name}, error {errors[name]:.1e}",
            f"{seconds[name] / seconds['ours']:.1f}× as fast",
        )


def peers() -> Rows:
    if not (find_spec("exponax") and find_spec("torchfsm")):
        yield "ETDRK4 beside its peers", "not run: pip install '.[peers]'"
        return
    for points, batch in itertools.product((256, 1024), (1, 128)):
        yield from _beside_peers(Problem(equation=KdV(), grid=Grid(points, 2), dt=1e-4), batch)


def _beside_peers(problem: Problem, batch: int, steps: int = 1000) -> Rows:
    import exponax
    import jax
    from torchfsm.integrator import SETDRKIntegrator
    from torchfsm.pde import KortewegDeVries

    (points,), dispersion, u0 = problem.grid.points, KdV().dispersion, states(problem, batch)
    stepper = exponax.stepper.KortewegDeVries(
        1, 2.0, points, problem.dt, convection_scale=1.0, dispersivity=dispersion,
        hyper_diffusivity=0.0, single_channel=True, conservative=True, order=4,
    )  # fmt: skip
    compiled, start = (
        jax.jit(jax.vmap(exponax.repeat(stepper, steps))),
        jax.numpy.asarray(u0.numpy()),
    )
    operator = KortewegDeVries(dispersivity=-dispersion, convection_coef=-1.0)
    operator.set_integrator(SETDRKIntegrator.SETDRK4)
    operator.register_mesh([(0, 2, points)], 1)
    gc.freeze()  # torchfsm collects garbage at every call, which is no part of its step
    rivals = {
        "torchfsm": lambda: operator.integrate(u0, dt=problem.dt, step=steps),
        "exponax, compiled": lambda: compiled(start).block_until_ready(),
    }
    ours = solve(problem, Scheme(ETDRK4()), u0, [steps * problem.dt]).u[:, 0]
    seconds = medians({"ours": stepping(problem, Scheme(ETDRK4()), u0, steps), **rivals}, 3)
    for name, rival in rivals.items():
        gap = relative_l2(torch.tensor(np.asarray(rival())), ours).max()
        if not gap < 1e-3:
            raise RuntimeError(f"{name} solved another problem: it differs by {gap:.1e}.")
        yield (
            f"ETDRK4, {points} points, batch {batch}, beside {name}",
            f"{seconds[name] / seconds['ours']:.2g}× as fast",
        )


def training() -> Rows:
    """A callback takes a bare step between Lightning's, on the same batch, with its own model."""
    from lightning import Callback, Trainer
    from lightning.pytorch.loggers import CSVLogger

    from scorestab.fitting.training.datamodule import Solutions
    from scorestab.fitting.training.module import Learner
    from scorestab.fitting.training.soap import SOAP

    settings = "--model={dsm: {steps: 0}, finetune: {steps: 150, epochs: 1, unroll: [2, 2]}}"
    experiment = read_experiment(["--config=conf/burgers.yaml", settings])
    learner, twin, ours, bare = Learner(experiment), Learner(experiment), [], []
    optimizer = SOAP(twin.parameters(), lr=1e-4)

    class Interleave(Callback):
        resumed = 0.0

        def on_train_batch_end(self, trainer, module, outputs, batch, index):  # type: ignore[no-untyped-def]
            if index == 0:
                twin.trainer = trainer
                twin.setup("fit")
            paused = time.perf_counter()
            ours.append(paused - self.resumed)
            optimizer.zero_grad()
            twin.rollout_loss(batch).backward()
            torch.nn.utils.clip_grad_norm_(twin.parameters(), 1.0)
            optimizer.step()
            self.resumed = time.perf_counter()
            bare.append(self.resumed - paused)

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Trainer(
            accelerator="cpu", max_epochs=1, limit_val_batches=0, gradient_clip_val=1.0,
            logger=CSVLogger(folder), log_every_n_steps=20, callbacks=[Interleave()],
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ).fit(learner, Solutions(experiment, learner.plan, seed=0))  # fmt: skip
    yield (
        "a Burgers training step, loading included, beside a bare loop",
        f"{np.median(ours) / np.median(bare):.2f}× the time",
    )


def scaling() -> Rows:
    corrector = scorestab.load("burgers")
    problem, scheme = corrector.problem, corrector.scheme
    u0 = states(problem, 100)
    # The same mesh on a period ten times as long.
    long = replace(problem, grid=Grid(2560, 10))
    usual = stepping(problem, scheme, u0, 25)
    for what, larger in {
        "samples": stepping(problem, scheme, u0.repeat(10, 1, 1), 25),
        "steps": stepping(problem, scheme, u0, 250),
        "points": stepping(long, scheme, u0.repeat(1, 1, 10), 25),
    }.items():
        yield f"Burgers with ten times the {what}", f"{ratio(larger, usual, 5):.1f}× the time"

    with tempfile.TemporaryDirectory() as folder:
        np.save(initial := Path(folder, "u0.npy"), PDEBench().sample(problem.grid, 100).numpy())
        command = f"simulate --corrector burgers --every 0.004 --overwrite --initial {initial}"
        command += f" --out {folder}/out.h5"
        short, longer = (_peak_memory(f"{command} --until {until}") for until in (1, 10))
    yield "`simulate` with ten times the steps and frames", f"{longer / short:.2f}× the memory"


def audit() -> Rows:
    for name, until in (("burgers", 100), ("nls", 2000)):
        family = read_experiment([f"--config=conf/{name}.yaml"]).data.initial
        with tempfile.TemporaryDirectory() as folder:
            u0 = family.sample(scorestab.load(name).problem.grid, 8)
            np.save(initial := Path(folder, "u0.npy"), u0.numpy())
            command = f"simulate --corrector {name} --initial {initial} --until {until}"
            command += f" --overwrite --out {folder}/out.h5"
            runs = (partial(main, (command + flag).split()) for flag in ("", " --no_audit"))
            with redirect_stdout(None), redirect_stderr(io.StringIO()):
                more = ratio(*runs, 3) - 1
        yield f"`simulate` of {name} to t = {until}, beside `--no_audit`", f"{more:+.0%}"


def _peak_memory(command: str) -> int:
    job = subprocess.Popen(
        [sys.executable, "-m", "scorestab", *command.split()], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed.")
    return usage.ru_maxrss


def start() -> Rows:
    command = [sys.executable, "-m", "scorestab", "--help"]
    seconds = medians({"": lambda: subprocess.run(command, capture_output=True, check=True)})[""]
    yield "`scorestab --help`", f"{seconds:.2f} s"


SECTIONS = [
    step,
    burgers,
    compiled,
    loop,
    calls,
    networks,
    checks,
    audit,
    training,
    scaling,
    start,
    peers,
    pyclaw,
    kolmogorov,
    frontier,
]

if __name__ == "__main__":
    sections = {section.__name__: section for section in SECTIONS}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(sections)}.")
    print(f"{torch.get_num_threads()} thread(s)\n\n| work | result |\n|---|---|")
    for name in sys.argv[1:] or sections:
        for row in sections[name]():
            print("|", " | ".join(row), "|", flush=True)
