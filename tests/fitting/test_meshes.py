"""`fit` on meshes: configs, data, choices, the comparison, and going back to a run."""

import importlib
import json
import shutil
import threading
from collections import ChainMap
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import scorestab
from scorestab import Grid, InputError, Mesh, Scheme, workers
from scorestab._util.progress import Progress
from scorestab.data.side_by_side import side_by_side
from scorestab.equations import Unknown
from scorestab.fitting.choosing.groundwork import learn_equation
from scorestab.fitting.choosing.probes import Probes
from scorestab.fitting.choosing.rules import choices
from scorestab.fitting.choosing.situation import Situation
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.evaluation.describe import describe_refinement
from scorestab.fitting.evaluation.refinements import STEP_AND_GRID, RefinementSequence
from scorestab.fitting.fit import request_for
from scorestab.integrators import Function

pytestmark = pytest.mark.filterwarnings("ignore:scorestab")

TINY = {
    "data": {"train": 4, "validation": 2, "test": 2},
    "model": {
        "network": {"channels": [8]},
        "dsm": {"steps": 0},
        "finetune": {"steps": 6, "epochs": 1, "batch": 2, "interval": 1, "unroll": [1, 2]},
    },
    "search": {"trials": 1, "cutoff": [0.6], "order": [4]},
    "compare": {"long_run": 1, "refine": 2, "native": False, "seconds": 1},
}


@pytest.fixture
def heat(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("diffusion_on_meshes")


@pytest.fixture
def mesh(heat):
    return lambda side, seed=0, centring="node": Mesh(
        *heat.triangles(side, seed), centring=centring
    )


@pytest.fixture
def arguments(heat, mesh):
    return {
        "step": Function(factory=heat.make_step, processes=0),
        "grid": mesh(6),
        "train_on": [mesh(4, 1), mesh(5, 2)],
        "dt": 0.5,
        "until": 2,
        "initial": heat.initial,
        "reference": {"refine": 2, "dt": 0.05},
    }


def test_a_fit_trains_on_some_meshes_and_is_judged_by_volume_on_another(arguments):
    run = scorestab.fit(**arguments, config=TINY, run_dir="run")
    tested_on, methods = arguments["grid"], run.results["methods"]
    assert run.corrector.problem.grid == tested_on
    assert run.corrector.problem.equation.conserved == (0,)
    assert set(run.corrector.problem.equation.symmetries) == {"mirror_x", "mirror_y", "swap_xy"}
    assert "needs a uniform grid" in methods["spectral_filter"]["reason"]
    assert methods["tuned_filter"]["status"] == methods["score_finetuned"]["status"] == "ok"
    assert run.results["verdict"] in str(run).replace("\n", " ")

    # The stored config names copies of the meshes, and gives the same experiment.
    stored = read_experiment(["--config", "run/config.yaml", "--integrator.processes=0"])
    assert stored.problem.grid == tested_on
    assert list(stored.data.training_meshes) == arguments["train_on"]
    assert Path("run/config.yaml").stat().st_size < 8000

    splits = stored.splits()
    assert [train.problem.grid for train in splits.train] == arguments["train_on"]
    step, errors = arguments["step"].factory(tested_on), []
    (offset,), volumes = run.results["offsets"]["state"], tested_on.volumes
    for u, *frames in splits.test.u.numpy()[:, :, 0]:
        for true in frames:
            u = step(u, 0.5)
            errors.append(np.sqrt(volumes @ (u - true) ** 2 / (volumes @ (true - offset) ** 2)))
    assert methods["baseline"]["mean_error"] == pytest.approx(np.mean(errors), rel=1e-6)


def test_domains_that_do_not_go_together_are_refused_at_once(arguments, mesh):
    line = Mesh(np.arange(4.0)[:, None], [[0, 1], [1, 2], [2, 3]])
    crops = {"model": {"network": {"kind": "local", "channels": [8]}, "finetune": {"crop": 4}}}
    for changes, message in [
        ({"grid": Grid([6, 6])}, "the problem is on a uniform grid"),
        ({"grid": (line.points, line.cells)}, r"scorestab\.Mesh\(points, cells\)"),
        ({"train_on": Grid([4, 4])}, "takes only meshes"),
        ({"train_on": [mesh(4), Grid([4, 4])]}, "a Grid among its meshes"),
        ({"train_on": [mesh(4), mesh(4, centring="cell")]}, r"\[1\] has a value for each cell"),
        ({"train_on": line}, "is a 1D mesh, but the problem is 2D"),
        ({"train_on": [mesh(4), mesh(4)]}, "one mesh twice"),
        ({"step": lambda u, dt: u, "reference": {"dt": 0.1}}, "not told its mesh"),
        ({"initial": np.ones((6, 1, 49))}, "give `initial` a function"),
        ({"reference": {"refine": 2.5}}, "a whole number"),
        ({"config": crops}, "crops .* needs a uniform grid"),
    ]:
        with pytest.raises(InputError, match=message):
            request_for(**arguments | changes)
    request = request_for(**arguments, config={"model": {"network": {"kind": "unet"}}})
    with pytest.raises(InputError, match="unet needs a uniform grid"):
        next(choices(request.experiment, request.stated))


def test_training_on_the_problems_own_mesh_is_pointed_out(arguments, mesh, capsys):
    request_for(**arguments | {"train_on": [mesh(4), mesh(6)]})
    assert "own mesh is among those to train on" in capsys.readouterr().err


def test_an_equation_that_omits_a_total_is_warned_of(arguments, capsys):
    def draw_speed(mesh, rng):
        return rng.uniform(1, 2, mesh.size)

    config = {"data": {"fixed": {"speed": draw_speed}}}
    request = request_for(**arguments, equation=Unknown(fixed=("speed",)), config=config)
    probes = Probes(request.experiment)
    assert learn_equation(Situation(request.experiment, request.stated, probes)) is None
    assert "conserved=(0,)" in capsys.readouterr().err


@pytest.mark.parametrize(("kind", "width"), [("local", 32), ("front", 24)])
def test_a_local_network_may_be_named_without_its_channels(arguments, kind, width):
    request = request_for(**arguments, config={"model": {"network": {"kind": kind}}})
    assert request.experiment.model.network.channels == [width] * 3


def test_thin_fronts_are_found_by_volume_and_trained_on_without_crops(arguments):
    """The solver errs only at the node of least volume, in each of the probe's runs."""
    domain = arguments["grid"]
    error = np.arange(domain.size) == domain.volumes.argmin()
    wrong = {"step": lambda u: u + error, "reference": {"step": lambda u: u}, "train_on": None}
    request = request_for(**arguments | wrong, config={"data": {"check": False}})
    probes, share = Probes(request.experiment), domain.volumes.min() / domain.volumes.sum()
    assert 0.9 * share <= probes.share_of_cells_in_error <= share

    chosen = ChainMap(
        *(each.values for each in choices(request.experiment, request.stated, probes))
    )
    assert chosen["model.network.kind"] == "front"
    assert chosen["model.network.predicts"] == "increment"
    assert chosen["model.finetune.after"] == []
    assert "model.finetune.crop" not in chosen


def test_a_fronts_speed_is_counted_in_cells(mesh):
    """A cone whose contours move by two spacings in each step crosses about two cells."""
    domain = mesh(12)

    def cone(mesh, rng):
        return np.linalg.norm(mesh.points - rng.uniform(4, 6, 2), axis=1)

    def step(u):
        return u + 2 * domain.spacing[0]

    request = request_for(
        step=step, grid=domain, dt=1, until=4, initial=cone, reference={"step": step}
    )
    assert Probes(request.experiment).cells_crossed(1) == pytest.approx(2, rel=0.2)


def test_a_symmetry_is_not_assumed_of_a_step_that_lacks_it_or_ignores_its_mesh(arguments, heat):
    def hotter_to_the_right(mesh):
        step, x = heat.make_step(mesh), mesh.points[:, 0]
        return lambda u, dt: step(u, dt) + dt * (x - x.min()) / 10

    def symmetries(step):
        changes = {"step": step, "train_on": None, "reference": {"dt": 0.1}}
        config = {"data": {"reference_error": 0.01, "validation": 1, "check": False}}
        experiment = request_for(**arguments | changes, config=config).experiment
        choice = learn_equation(Situation(experiment, (), Probes(experiment)))
        return choice.values["problem.equation"].symmetries

    assert symmetries(Function(factory=hotter_to_the_right, processes=0)) == ("mirror_y",)
    assert symmetries(heat.make_step(arguments["grid"])) == ()


def test_the_speed_up_refines_a_mesh_by_whole_factors(arguments):
    problem = scorestab.Problem(grid=arguments["grid"], dt=0.5)
    sequence = RefinementSequence(
        "refined", arguments["step"], problem, [0, 1], [STEP_AND_GRID], whole_factors=True
    )
    assert [sequence.scheme(level).refine for level in (0.3, 1, 1.6, 2)] == [None, 2, 3, 4]
    in_words = describe_refinement(Scheme(arguments["step"], dt=0.25, refine=2))
    assert in_words == "the solver at dt = 0.25 on a mesh 2 times finer"


def test_tasks_run_side_by_side_and_keep_their_order():
    both = threading.Barrier(2, timeout=30)  # which one task at a time would never pass
    tasks = [lambda n=n: (both.wait(), n)[1] for n in range(4)]
    with Progress("Tasks", 4) as progress:
        assert side_by_side(tasks, 2, progress) == [0, 1, 2, 3]


@pytest.mark.slow
def test_meshes_with_one_sample_each_keep_both_workers_busy(heat, mesh):
    """This solver's answer is the number of its process."""
    solver = Function(factory=heat.make_signature, processes=2)
    experiment = request_for(
        step=solver,
        grid=mesh(4),
        train_on=[mesh(3, seed) for seed in range(4)],
        dt=1,
        until=5,
        initial=heat.initial,
        reference={"step": solver},
        config={"data": {"train": 4, "validation": 1, "test": 1, "reference_error": 0.1}},
    ).experiment
    with workers.scope():
        splits = experiment.generator().plan(experiment.training_problems)(torch.device("cpu"))
    assert len({train.source.read(0, [1]).max().item() for train in splits.train}) == 2


@pytest.fixture
def folder(heat):
    """A folder with a config, its solver, and the files of its meshes."""
    meshio, folder = pytest.importorskip("meshio"), Path("study")
    folder.mkdir()
    shutil.copy(heat.__file__, folder)
    for name, side in {"tested": 6, "train_a": 4, "train_b": 5}.items():
        points, cells = heat.triangles(side, side)
        in_3d = np.pad(points, ((0, 0), (0, 1)))
        meshio.write_points_cells(folder / f"{name}.vtu", in_3d, [("triangle", cells)])
    solver = {"factory": "diffusion_on_meshes.make_step", "processes": 0}
    config = TINY | {
        "problem": {"grid": {"mesh": "tested.vtu", "centring": "cell"}, "dt": 0.5},
        "integrator": {"class_path": "Function", "init_args": solver},
        "train_on": "train_*.vtu",
        "initial": "diffusion_on_meshes.initial",
        "until": 2,
        "reference": {"dt": 0.02},
    }
    (folder / "heat.yaml").write_text(yaml.safe_dump(config))
    return folder


def test_a_config_names_meshes_beside_itself_and_overrides_name_others(folder):
    config = ["--config", "study/heat.yaml"]
    experiment = read_experiment(config)
    assert [problem.grid.size for problem in experiment.training_problems] == [32, 50]
    assert experiment.problem.shape == (1, 72)
    overrides = "--problem.grid.mesh study/train_a.vtu --problem.grid.centring node"
    other = read_experiment([*config, *overrides.split(), "--data.train_meshes=[study/tested.vtu]"])
    assert (other.problem.grid.size, other.training_problems[0].grid.size) == (25, 49)
    with pytest.raises(InputError, match=r"problem\.grid\.length is for a uniform grid"):
        read_experiment([*config, "--problem.grid.length=2"])
    with pytest.raises(InputError, match=r"missing\.vtu"):
        read_experiment([*config, "--data.train_meshes=missing.vtu"])


def test_solutions_bring_their_own_mesh(heat, mesh):
    meshio, domain = pytest.importorskip("meshio"), mesh(3)
    with meshio.xdmf.TimeSeriesWriter("run.xdmf", data_format="XML") as series:
        series.write_points_cells(domain.points, [("triangle", domain.cells)])
        for time in range(4):
            series.write_data(time, point_data={"u": domain.points[:, 0] / (1 + time)})
    request = request_for(
        step=Function(factory=heat.make_step, processes=0), dt=1, solutions="run.xdmf"
    )
    assert request.experiment.problem.grid == domain
    assert request.config["problem"]["grid"]["mesh"].startswith("meshes/")


@pytest.mark.slow
def test_a_run_on_cell_values_resumes_and_is_tested_tuned_and_diagnosed(folder, cli):
    fit = "fit --wandb off --run_dir run --model.finetune.epochs 2 --config"
    cli(fit, "study/heat.yaml --trainer.max_epochs 1 --trainer.limit_test_batches 0")
    for file in folder.glob("*.vtu"):  # the run has copies of its own
        file.unlink()
    again = "--trainer.max_epochs null --trainer.limit_test_batches null --ckpt_path last"
    cli(fit, "run/config.yaml", again)
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 6
    cli("test --wandb off --config run/config.yaml --run_dir run --ckpt_path last")
    first, second = (
        json.loads(Path(at, "results.json").read_text()) for at in ("run", "run/test/0")
    )
    assert first["grid"]["centring"] == "cell"
    errors = [results["methods"]["score_finetuned"]["errors"] for results in (first, second)]
    assert errors[0] == pytest.approx(errors[1])

    saved = "--corrector run --config run/config.yaml"
    assert "0 of 2 diverged" in cli("tune --out tuned.safetensors", saved).out
    diagnosis = json.loads(cli("diagnose --json --out diagnosis.png", saved).out)
    assert 0 < diagnosis["lipschitz"] < 1.01  # diffusion contracts, in the norm by volume


@pytest.mark.slow
def test_a_run_from_python_resumes_only_on_the_same_meshes(arguments, mesh):
    config = [TINY, {"trainer": {"limit_test_batches": 0}}]
    scorestab.fit(**arguments, config=config, run_dir="run")
    config.append({"ckpt_path": "last"})
    scorestab.fit(**arguments, config=config, run_dir="run")
    with pytest.raises(InputError, match=r"data\.train_meshes was"):
        scorestab.fit(**arguments | {"train_on": mesh(5, 3)}, config=config, run_dir="run")


@pytest.mark.slow
def test_the_reference_is_found_and_the_solver_calibrated_with_your_own_error(arguments):
    def by_volume(u, reference, mesh):
        return np.mean(np.abs(u - reference) @ mesh.volumes) / mesh.volumes.sum()

    config = [
        TINY,
        {"compare": {"error": by_volume, "stationary": True}, "data": {"tolerance": 0.1}},
    ]
    run = scorestab.fit(
        **arguments | {"reference": None},
        calibrate={"diffusivity": [0.3, 3]},
        config=config,
        run_dir="run",
    )
    reference = yaml.safe_load(Path("run/config.yaml").read_text())["data"]["reference"]
    assert reference["dt"] < 0.5
    # Backward Euler diffuses too slowly at a long step.
    assert run.results["fitted_arguments"]["diffusivity"] > 1
    methods = run.results["methods"]
    assert methods["calibrated"]["mean_error"] < methods["baseline"]["mean_error"]
    assert run.results["long_run"]["mean_square_ratio"] > 0


@pytest.mark.slow
def test_the_network_can_take_the_whole_step(arguments):
    run = scorestab.fit(**arguments, solver=False, config=TINY)
    assert not run.corrector.needs_solver
    assert run.results["methods"]["score_finetuned"]["status"] == "ok"
