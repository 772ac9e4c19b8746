"""A package from outside can do what the built-ins can: see outside/scorestab_outside.py."""

import json
import re
import sys
import tomllib
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import scorestab
from scorestab import Corrector, Grid, InputError, Problem, Scheme, State, solve, testing
from scorestab._util import registry
from scorestab.core import cost
from scorestab.correction import tiles
from scorestab.correction.corrector import spec_of
from scorestab.correction.limits import limits_of
from scorestab.equations import Burgers, Euler
from scorestab.initial import RandomModes, ShallowWaterRegions
from scorestab.integrators import FiniteVolume, ForwardEuler, Integrator, Richardson, TimeFilter
from scorestab.networks import Architecture, build_denoiser
from scorestab.stabilizers import LocalFilter, ScoreStep, Stabilizer
from scorestab.stabilizers.base import reach_of

REGISTERED = {
    "networks": {name: f"scorestab_outside:{name}" for name in ("Shifts", "Stencil")},
    "equations": {"Isothermal": "scorestab_outside:Isothermal"},
    "stabilizers": {"Blur": "scorestab_outside:Blur"},
}
BURGERS = Problem(equation=Burgers(), grid=Grid(32), dt=0.01)
WAVES = RandomModes(highest=2).sample(BURGERS.grid, 3)


@pytest.fixture
def install(monkeypatch):
    """Install a package of one module, with entry points by kind and name."""
    installed = []

    def run(module, code, registered):
        folder = Path(f"site/{module}-1.dist-info")
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        lines = []
        for kind, points in registered.items():
            lines += [f"[scorestab.{kind}]", *(f"{name} = {x}" for name, x in points.items())]
        (folder / "entry_points.txt").write_text("\n".join(lines))
        Path(f"site/{module}.py").write_text(code)
        monkeypatch.syspath_prepend(Path("site").absolute())
        registry.entries.cache_clear()
        installed.append(module)
        return import_module(module)

    yield run
    registry.entries.cache_clear()
    for module in installed:
        del sys.modules[module]


@pytest.fixture
def outside(install):
    code = (Path(__file__).parent / "outside/scorestab_outside.py").read_text()
    return install("scorestab_outside", code, REGISTERED)


def untrained(problem, u0, before=(), **network):
    """A corrector with random weights."""
    denoiser = build_denoiser(problem.equation, problem.grid, Architecture(**network))
    for weight in denoiser.requires_grad_(False).parameters():
        weight.normal_(0, 0.2)
    return Corrector(
        problem=problem,
        integrator=None,
        before=list(before),
        score=ScoreStep(denoiser=denoiser, sigma=0.1, eta=0.01),
        after=[],
        limits=limits_of(denoiser.on(problem, 1).guarded(u0)),
        fallback=None,
        method="score",
    )


def corrected(corrector, u, native=False):
    return corrector.start(u, native=native)(u)


def fit_advection(cli, network, *overrides):
    config = {
        "problem": {"equation": "Advection", "grid": {"points": 32}, "dt": 1 / 64},
        "integrator": "Upwind",
        "data": {
            "initial": {"class_path": "RandomModes", "init_args": {"highest": 2}},
            "reference": {"integrator": "ExactShift"},
            "times": [0.25],
            **{"train": 16, "validation": 2, "test": 2},
        },
        "model": {
            "network": network,
            "dsm": {"steps": 0},
            "finetune": {"steps": 60, "epochs": 1, "interval": 4, "unroll": [1, 1], "lr": 0.03},
        },
        "search": {"trials": 1, "interval": [4], "cutoff": [0.6], "order": [4]},
        "compare": {"long_run": 1, "refine": 1},
    }
    Path("c.yaml").write_text(json.dumps(config))
    cli("fit --config c.yaml --run_dir run --wandb off", *overrides)
    errors = json.loads(Path("run/results.json").read_text())["methods"]
    assert errors["score_finetuned"]["mean_error"] < 0.7 * errors["baseline"]["mean_error"]
    return scorestab.load("run")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:scorestab:RuntimeWarning")
def test_a_plugins_network_trains_saves_loads_and_exports(outside, cli, compiler):
    import onnxruntime

    network = {"kind": "Shifts", "arguments": {"width": 12, "offsets": [1, 2]}}
    corrector = fit_advection(cli, network, "--model.network.arguments.gain=7.5")
    (layers,) = (m for m in corrector.score.denoiser.modules() if isinstance(m, outside.Shifts))
    assert (layers.hidden.out_channels, layers.offsets, layers.gain) == (12, [1, 2], 7.5)

    u = WAVES.float()
    expected = corrector.score.bind(corrector.problem, u)(State(u, u)).u
    assert (expected - u).abs().max() > 1e-3
    cli("export --corrector run --out shifts.onnx")
    session = onnxruntime.InferenceSession("shifts.onnx")
    (by_onnx,) = session.run(None, {given.name: u.numpy() for given in session.get_inputs()})
    np.testing.assert_allclose(by_onnx, expected, atol=1e-5)
    cli("export --corrector run --out shifts.c")  # which compiles it, and compares with PyTorch
    assert "shifts_correct" in Path("shifts.h").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:scorestab:RuntimeWarning")
def test_a_plugins_local_network_trains_and_exports_for_any_extent(outside, cli, compiler, refusal):
    assert fit_advection(cli, {"kind": "Stencil", "kernel": 3}).local
    said = cli("export --corrector run --out stencil.c").out
    assert "any extent" in said
    assert "needs a halo" in said
    assert "NAME.c" in refusal("export --corrector run --out stencil.onnx")


def test_networks_are_listed_and_pass_their_check(outside, cli):
    listed = json.loads(cli("list --json").out)["networks"]
    assert [entry["name"] for entry in listed] == ["front", "local", "unet", "Shifts", "Stencil"]
    testing.check_network("Shifts", BURGERS, WAVES, previous=True, arguments={"offsets": [3]})
    testing.check_network("Stencil", BURGERS, WAVES, kernel=3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "Shift"}, "registers the network 'Shift'. Did you mean 'Shifts'"),
        ({"kind": "os.system"}, "registers the network 'os.system'"),
        ({"kind": "Shifts", "kernel": 3}, "does not take model.network.kernel"),
        ({"kind": "Shifts", "arguments": {"widht": 3}}, "Did you mean 'width'"),
        ({"kind": "Shifts", "arguments": {"inputs": 3}}, "no argument 'inputs'"),
        ({"kind": "Shifts", "arguments": {"gain": abs}}, "numbers, text, and lists"),
        ({"kind": "Stencil", "arguments": {"kernel": 3}}, "Set model.network.kernel"),
        ({"kind": "Stencil", "zero_mean": True}, "takes none of"),
        ({"kind": "unet", "arguments": {"width": 3}}, "no argument 'width'"),
        ({"kind": "local", "channels": [4, 8]}, "one width"),
    ],
)
def test_a_networks_settings_are_used_or_refused(outside, settings, message):
    with pytest.raises(InputError, match=message):
        Architecture(**settings)


def test_a_network_with_no_reach_is_refused_between_walls(outside, monkeypatch):
    monkeypatch.setattr(outside.Shifts, "reach", property(lambda _: None, lambda *_: None), False)
    with pytest.raises(InputError, match="needs a periodic grid"):
        build_denoiser(Burgers(), Grid(32, boundary="wall"), Architecture(kind="Shifts"))


def test_a_file_names_its_network_by_package_and_imports_nothing_else(outside, install):
    corrector = untrained(BURGERS, WAVES, kind="Shifts")
    corrector.save("a.safetensors")
    rival = "from scorestab.networks import Network\nclass Shifts(Network): ..."
    install("rival", rival, {"networks": dict.fromkeys(["Shifts", "unet"], "rival:Shifts")})
    assert torch.equal(
        corrected(scorestab.load("a.safetensors"), WAVES), corrected(corrector, WAVES)
    )
    assert not scorestab.load("burgers").local  # its "unet" is still the built-in one

    Path("site/unregistered.py").write_text("open('imported', 'w')")
    with safetensors.safe_open("a.safetensors", "pt") as file:
        metadata = file.metadata()
    metadata["network"] = json.dumps({"kind": "unregistered:Net"})
    weights = safetensors.torch.load_file("a.safetensors")
    safetensors.torch.save_file(weights, "b.safetensors", metadata)
    with pytest.raises(InputError, match="No installed package registers the network"):
        scorestab.load("b.safetensors")
    assert not Path("imported").exists()


FAULTY = """
import torch
from scorestab_outside import Shifts, Stencil

class Cropping(Shifts):
    def forward(self, x, conditions):
        return super().forward(x, conditions)[..., 1:]

class Farsighted(Shifts):
    def forward(self, x, conditions):
        return super().forward(x.roll(2, -1), conditions)

class Normalising(Stencil):
    def forward(self, x, conditions):
        return super().forward(x - x.mean(-1, keepdim=True), conditions)

class Mixing(Shifts):
    def forward(self, x, conditions):
        return super().forward(x - x.mean(0), conditions)

class Idle(Shifts):
    def forward(self, x, conditions):
        return self.head(self.hidden(x.repeat(1, 3, 1)))

class Inconsistent(Shifts):
    def conditioned(self, conditions):
        return lambda x: self(x, 0 * conditions)

class Forgetful(Shifts):
    def __init__(self, inputs, outputs, conditions, ndim):
        super().__init__(inputs, outputs, conditions, ndim, gain=torch.rand(()).item())
"""


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Cropping", "turns the shape"),
        ("Farsighted", "reaches 3 cells, but states 1"),
        ("Normalising", "but its halo would be"),
        ("Mixing", "mixes samples"),
        ("Idle", "no gradient to its parameters embed.weight"),
        ("Inconsistent", "conditioned differs"),
        ("Forgetful", "made again from its weights"),
    ],
)
def test_the_check_finds_a_faulty_network(outside, install, name, message):
    install("faulty", FAULTY, {"networks": {name: f"faulty:{name}"}})
    with pytest.raises(AssertionError, match=message):
        testing.check_network(name, BURGERS, WAVES)


def test_the_guides_network_passes_the_guides_test(install, root):
    page = (root / "docs/plugins.md").read_text()
    files = dict(re.findall(r"^```\w+\n# (\S+)\n(.*?)^```", page, re.S | re.M))
    groups = tomllib.loads(files["pyproject.toml"])["project"]["entry-points"]
    install("dilated", files["dilated.py"], {"networks": groups["scorestab.networks"]})
    names = {}
    exec(files["test_dilated.py"], names)
    names["test_the_network"]()


@pytest.fixture
def gas(outside):
    problem = Problem(
        equation=outside.Isothermal(),
        grid=Grid(64, boundary="wall"),
        dt=0.02,
        precision="float64",
    )
    return problem, ShallowWaterRegions().sample(problem.grid, 2)


def test_a_plugins_fluid_gets_hllc_which_keeps_a_shear_sharp(outside):
    problem = Problem(equation=outside.Isothermal(), grid=Grid([8, 4], centring="cell"), dt=0.1)
    u0 = torch.zeros(1, 3, 8, 4)
    u0[:, 0], u0[:, 2, :4] = 1, 0.5

    def smearing(flux):
        scheme = Scheme(FiniteVolume(reconstruction="constant", flux=flux))
        return (solve(problem, scheme, u0, [0.1]).u[:, 0] - u0).abs().max()

    assert smearing("hllc") < 1e-6
    assert smearing("rusanov") > 0.1


@pytest.mark.filterwarnings("ignore:scorestab")
def test_a_plugins_fluid_is_corrected_alike_in_any_units(gas):
    problem, u = gas
    testing.check_equation(problem, u)
    corrector = untrained(problem, u, kind="Stencil")
    assert corrector.scale_free
    # Lengths grow 10 times and speeds 4 times, and the density is in another unit too.
    moved = corrector.on(Grid(64, 10, boundary="wall"), dt=0.02 * 10 / 4, speed=4.0)
    units = torch.tensor([1e3, 4e3]).view(2, 1)
    expected = corrected(corrector, u)
    assert (expected - u).abs().max() > 1e-3
    torch.testing.assert_close(corrected(moved, units * u) / units, expected, atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore:scorestab")
def test_a_plugins_local_stabilizer_gets_a_halo_and_tiles(outside, gas, monkeypatch):
    problem, u = gas
    testing.check_stabilizer(outside.Blur(), problem, u)
    corrector = untrained(problem, u, [outside.Blur()], kind="Stencil")
    assert spec_of(corrector).halo == 1 + spec_of(replace(corrector, before=[])).halo
    whole = corrected(corrector, u)
    monkeypatch.setattr(tiles, "LEAST_POINTS", 1)
    monkeypatch.setattr(tiles, "POINTS_OF_A_TILE", 1)
    assert len(list(tiles.tiles(spec_of(corrector)))) > 1
    torch.testing.assert_close(corrected(corrector, u), whole, atol=1e-6, rtol=0)


def test_the_check_finds_an_understated_reach(outside):
    understated = type("Understated", (outside.Blur,), {"stencil_reach": lambda self: 0})
    with pytest.raises(AssertionError, match="reaches 1 cells, but its halo would be 0"):
        testing.check_stabilizer(understated(), BURGERS, WAVES)


def compiles_references(integrator):
    return cost.worth_compiling_run(BURGERS, Scheme(integrator), [10**6], samples=100)


def test_a_plugins_integrator_gets_compiled_references_if_it_asks(outside):
    assert compiles_references(outside.CompilableDecay())
    assert not compiles_references(outside.Decay())


def test_an_integrator_says_how_many_solver_calls_a_step_takes(outside):
    def calls(integrator):
        return cost.solver_calls(BURGERS, Scheme(integrator), [10])

    costly = type("Costly", (outside.Decay,), {"solver_calls_per_step": 4})()
    assert calls(outside.Decay()) == 10
    assert calls(TimeFilter(integrator=costly)) == 40
    assert calls(Richardson(integrator=costly)) == 120


def test_a_plugins_wrapper_can_pass_varied_arguments_on():
    @dataclass(kw_only=True)
    class Scaling(Integrator):
        factor: float = 1.0

        def bind(self, problem, u0):
            return scorestab.on_field(lambda u: self.factor * u)

    @dataclass(kw_only=True)
    class Wrapper(Integrator):
        inner: Integrator

        def with_argument_values(self, values):
            return Wrapper(inner=self.inner.with_argument_values(values))

        def bind(self, problem, u0):
            return self.inner.bind(problem, u0)

    problem = scorestab.problem.with_values(BURGERS, {"factor": 0.5})
    u = solve(problem, Scheme(Wrapper(inner=Scaling())), WAVES, [problem.dt]).u[:, 0]
    torch.testing.assert_close(u, 0.5 * WAVES.to(u.dtype))


def test_attributes_that_a_plugin_happens_to_have_opt_it_into_nothing(outside):
    claims = {"pure": True, "compilable": True, "reach": 3, "stencil_reach": lambda self: 3}
    assert not compiles_references(type("Plain", (outside.Decay,), claims)())
    assert reach_of(type("Plain", (Stabilizer,), claims | {"bind": None})()) is None


def test_a_subclass_of_a_built_in_keeps_what_its_parent_has():
    assert compiles_references(type("Mine", (ForwardEuler,), {"pure": False})())
    assert reach_of(type("Mine", (LocalFilter,), {"reach": 0})()) == reach_of(LocalFilter()) > 0
    gas = type("Mine", (Euler,), {"entropy": lambda self, u: 0 * u[:, :1]})()
    assert gas.contact_indicator(torch.tensor([[[2.0], [0.0], [1.0]]])) != 0
