"""Solving, measuring and stabilising on meshes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import factorized
from scipy.spatial import Delaunay

from scorestab import (
    Grid,
    InputError,
    Mesh,
    Problem,
    Scheme,
    State,
    initial,
    metrics,
    solve,
    testing,
)
from scorestab._util.fingerprint import lasting_fingerprint
from scorestab.core import cost
from scorestab.core.rollout import rollout
from scorestab.core.scheme import refined, refinement, rescaled
from scorestab.equations import CahnHilliard, Unknown
from scorestab.errors import NotApplicableError
from scorestab.initial.from_user import DrawnBy
from scorestab.integrators import ETDRK4, ForwardEuler, Function, StabilisedSplitting
from scorestab.metrics.base import applicable, measure, require_measurable
from scorestab.problem.scales import DataScales, Scales
from scorestab.problem.setting import Setting
from scorestab.stabilizers import Clamp, ExponentialFilter, LocalFilter, Projection, Restart
from scorestab.stabilizers.constraint import Constraint


def line(x, centring="node"):
    cells = np.stack([np.arange(len(x) - 1), np.arange(1, len(x))], 1)
    return Mesh(np.array(x, float)[:, None], cells, centring=centring)


def square(n, centring="node", seed=0):
    """Irregular triangles on the unit square, which grow along x."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 2), -1).reshape(-1, 2)
    x += ((x > 0) & (x < 1)) * np.random.default_rng(seed).uniform(-0.3, 0.3, x.shape) / n
    x[:, 0] = (x[:, 0] + x[:, 0] ** 2) / 2
    return Mesh(x, Delaunay(x).simplices, centring=centring)


def heat(mesh, dt):
    """Crank–Nicolson with linear elements and lumped masses."""
    corners = mesh.points[mesh.cells]
    sides = np.roll(corners, 1, 1) - np.roll(corners, -1, 1)
    areas = abs(np.linalg.det(sides[:, :2])) / 2
    local = sides @ sides.transpose(0, 2, 1) / (4 * areas[:, None, None])
    places = np.repeat(mesh.cells, 3, 1).ravel(), np.tile(mesh.cells, 3).ravel()
    stiffness = sparse.csc_array((local.ravel(), places))
    mass = sparse.diags_array(np.bincount(mesh.cells.ravel(), np.repeat(areas / 3, 3)))
    inverse = factorized((mass + dt / 2 * stiffness).tocsc())
    return lambda u: inverse((mass - dt / 2 * stiffness) @ u)


def mode(mesh):
    x, y = mesh.coordinates()
    return ((math.pi * x).cos() * (math.pi * y).cos())[None, None]


def on(grid, **equation):
    return Problem(equation=Unknown(**equation), grid=grid, dt=0.005, precision="float64")


def once(stabilizer, problem, u, u0=None):
    return stabilizer.bind(problem, u if u0 is None else u0)(State(u, u)).u


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


HEAT = Scheme(Function(factory=heat, processes=0))
STILL = Scheme(Function(step=lambda u, mesh: u))
GRADED = line([0, 1, 4], "cell")  # two cells, of the volumes 1 and 3
SQUARE = square(7)


def test_heat_on_an_irregular_mesh_converges_at_second_order():
    def error(mesh):
        u = solve(on(mesh), replace(HEAT, dt=0.001), mode(mesh), [0.05]).u[:, 0]
        return metrics.relative_l2(u, math.exp(-0.1 * math.pi**2) * mode(mesh), mesh).item()

    assert error(SQUARE) < 0.06
    assert error(SQUARE.refined(2)) / error(SQUARE.refined(4)) == pytest.approx(4, rel=0.15)


def test_a_refined_scheme_steps_on_the_finer_mesh_and_keeps_the_total():
    fine, u0 = SQUARE.refined(3), 1 + mode(SQUARE)
    there = solve(on(fine), HEAT, SQUARE.reconstruct(u0, fine), [0.05]).u[:, 0]
    u = solve(on(SQUARE), replace(HEAT, refine=3), u0, [0.05]).u[:, 0]
    torch.testing.assert_close(u, fine.resample(there, SQUARE))
    torch.testing.assert_close(SQUARE.integrate(u), SQUARE.integrate(u0))


def test_a_refined_scheme_starts_from_the_finer_initial_condition():
    fine = SQUARE.refined()
    setting = Setting(fine_initial=mode(fine), fine_grid=fine)
    with torch.no_grad():
        (frame,) = rollout(
            on(SQUARE), replace(STILL, refine=2), 0 * mode(SQUARE), [1], None, setting
        )
    assert torch.equal(frame.state.u, mode(fine))


def test_a_fixed_field_follows_the_mesh_that_is_refined():
    scheme = Scheme(Function(step=lambda u, mesh, rate: rate - mesh.points[:, 0]), refine=2)
    fixed = {"rate": SQUARE.points[:, 0] + 2}
    u = solve(on(SQUARE, fixed=("rate",)), scheme, np.zeros(49), [0.005], fixed=fixed).u
    np.testing.assert_allclose(u, 2)


def test_a_refinement_carries_over_to_other_domains_and_counts_their_sizes():
    scheme = refined(replace(STILL, dt=0.0025), SQUARE, 2.2)
    assert (scheme.points, refinement(scheme, on(SQUARE))) == (None, (2, 2))
    assert not refined(scheme, SQUARE, 1.2).has_own_grid
    assert rescaled(scheme, on(SQUARE), on(square(4))).own_grid(on(square(4))).size == 49
    assert rescaled(scheme, on(SQUARE), on(Grid([4, 6]))).points == [8, 12]
    assert scheme.own_grid(on(Grid(5))) == Grid(10)
    assert cost.relative_cost(on(SQUARE), scheme, [1]) == pytest.approx(2 * 13**2 / 49)


def test_a_scheme_without_refine_has_its_released_fingerprint():
    assert lasting_fingerprint(Scheme(ETDRK4(), dt=0.5, points=8)).startswith("33ade6a639cdadff")


def test_errors_are_weighted_by_volume():
    reference = torch.tensor([[[2.0, 1.0]]], dtype=torch.float64)
    state = reference + torch.tensor([3.0, 0.0])
    context = metrics.Context(on(GRADED), reference, state, reference, torch.tensor([math.nan]))
    error = math.sqrt(9 / (4 + 3))
    for metric, expected in [
        (metrics.RelativeL2(), error),
        (metrics.StateL2(), error),
        (metrics.L1(), 3 / 4),
        (metrics.LInfinity(), 3),
        (metrics.Correlation(), (10 + 3) / math.sqrt((25 + 3) * (4 + 3))),
        (metrics.TotalVariation(), 4),
    ]:
        assert list(measure(metric, context).values()) == pytest.approx([expected])
    scales = Scales.of(Unknown(), reference, grid=GRADED)
    assert scales.error(state, reference, GRADED).item() == pytest.approx(error)
    context = context._replace(problem=on(GRADED, conserved=(0,)))
    assert measure(metrics.InvariantDrift(), context) == pytest.approx({"drift_u0": 3 / 5})


def test_scales_are_weighted_by_the_volumes_of_each_mesh():
    other = line([0, 3, 4], "cell")
    surveys = torch.tensor([[[4.0, 0.0]]]), torch.tensor([[[0.0, 4.0]]])
    scales = DataScales.of(Unknown(), *surveys, grids=[GRADED, other])
    assert (scales.state.offset.item(), scales.state.size.item()) == pytest.approx((1, 3**0.5))
    assert (scales.reported.offset.item(), scales.reported.size.item()) == pytest.approx((0, 2))


def test_total_variation_on_equal_squares_is_that_of_their_grid():
    nodes = np.arange(25).reshape(5, 5)
    cells = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], -1)
    mesh = Mesh(np.indices((5, 5)).reshape(2, -1).T, cells.reshape(-1, 4), centring="cell")
    u = noise(1, 2, 4, 4)
    on_mesh, on_grid = (
        measure(metrics.TotalVariation(), metrics.Context(on(grid, channels=2), v, v, v, v))
        for grid, v in [(mesh, u.flatten(2)), (Grid([4, 4], boundary="wall"), u)]
    )
    assert on_mesh == pytest.approx(on_grid)


def test_a_projection_restores_a_total_by_a_constant():
    u0 = noise(2, 3, 49)
    u = u0 + SQUARE.coordinates()[0] / 100
    problem = on(SQUARE, channels=3, conserved=(0, 1, 2), vectors=((1, 2),))
    moved = once(Projection(), problem, u, u0) - u
    torch.testing.assert_close(moved[:, 0], torch.full_like(u[:, 0], -0.005))  # ∫x is a half
    assert not moved[:, 1:].any()  # walls push on a vector


def test_a_projection_by_formula_agrees_with_autograd():
    @dataclass(kw_only=True)
    class Energy(Unknown):
        def invariants(self, u, grid):
            return {"energy": grid.integrate(u * u)}

    class WithFormula(Energy):
        def invariant_gradients(self, u, grid):
            return {"energy": 2 * u}

    u0 = noise(2, 1, 49)
    for equation in (Energy(), WithFormula()):
        problem = replace(on(SQUARE), equation=equation)
        torch.testing.assert_close(once(Projection(), problem, 1.01 * u0, u0), u0)


@pytest.mark.parametrize("centring", ["node", "cell"])
@pytest.mark.parametrize("cutoff", [0.3, 0.6])
def test_the_local_filter_keeps_totals_and_damps_only_what_is_rough(centring, cutoff):
    mesh, rough_filter = square(16, centring), LocalFilter(cutoff=cutoff, order=8)
    u = noise(3, 1, mesh.size)
    smooth = once(rough_filter, on(mesh), u)
    torch.testing.assert_close(mesh.integrate(smooth), mesh.integrate(u))
    assert (mesh.integrate(smooth**2) < 0.95 * mesh.integrate(u**2)).all()
    coarse, fine = (
        metrics.relative_l2(once(rough_filter, on(x), mode(x)), mode(x), x)
        for x in (mesh, square(32, centring))
    )
    assert coarse / fine > 1.7  # a smooth field changes in proportion to the spacing


def test_the_local_filter_on_a_uniform_line_is_that_of_its_grid():
    u, grid = noise(2, 1, 65), Grid(65, boundary="wall", centring="node")
    on_mesh, on_grid = (once(LocalFilter(cutoff=0.5), on(x), u) for x in (line(range(65)), grid))
    torch.testing.assert_close(on_mesh, on_grid)


@pytest.mark.parametrize("stabilizer", [LocalFilter(cutoff=0.7), Projection(), Clamp(), Restart()])
@pytest.mark.slow
def test_stabilizers_conform_on_a_mesh(stabilizer):
    testing.check_stabilizer(stabilizer, on(SQUARE, conserved=(0,)), noise(2, 1, 49))


def test_a_constraint_gets_the_mesh():
    constraint = Constraint(function=lambda u, mesh: np.where(mesh.points[:, 0] == 0, 5, u))
    u = once(constraint, on(line([1, 0, -2])), torch.ones(1, 1, 3))
    assert u.flatten().tolist() == [1, 5, 1]


def test_initial_conditions_take_a_meshs_coordinates():
    mesh, grid = line(np.linspace(0, 1, 9)), Grid(9, boundary="wall", centring="node")
    for kind in ("Gaussian", "Box", "Sine", "RandomModes", "Noise", "SmoothField", "DamBreak"):
        family = getattr(initial, kind)()
        torch.testing.assert_close(family.sample(mesh, 2), family.sample(grid, 2))
    assert initial.RandomModes().sample(SQUARE, 3).shape == (3, 1, 49)


@pytest.mark.parametrize(
    "scheme",
    [
        Scheme(ETDRK4()),
        Scheme(ForwardEuler()),
        Scheme(StabilisedSplitting()),
        Scheme(STILL.integrator, [ExponentialFilter()]),
        Scheme(STILL.integrator, points=8),
    ],
)
def test_a_scheme_that_needs_a_grid_says_so(scheme):
    problem = Problem(equation=CahnHilliard(), grid=SQUARE, dt=1)
    with pytest.raises(NotApplicableError, match="needs a uniform grid"):
        scheme.check(problem)
    with pytest.raises(NotApplicableError, match="needs a uniform grid"):
        solve(problem, scheme, np.ones(49), [1])


def test_other_things_that_need_a_grid_say_so():
    for family in (initial.Obstacles(), initial.EulerRegions(), initial.ShallowWaterRegions()):
        with pytest.raises(NotApplicableError, match="needs a uniform grid"):
            family.sample(SQUARE)
    with pytest.raises(NotApplicableError, match="needs a uniform grid"):
        require_measurable([metrics.SpectrumError()], on(SQUARE))
    assert len(applicable([metrics.SpectrumError(), metrics.L1()], on(SQUARE))) == 1
    with pytest.raises(NotApplicableError, match="leave out the cells"):
        on(SQUARE, fixed=("fluid",))


@pytest.mark.parametrize(
    ("centring", "shape", "message"),
    [
        ("node", [72], "mesh of 49 nodes.* has 72 cells.*centring='cell'"),
        ("cell", [49], "mesh of 72 cells.* has 49 nodes.*centring='node'"),
        ("node", [49, 1], "axis of nodes must come last"),
        ("node", [7, 7], r"shape \[7, 7\].*mesh of 49 nodes"),
    ],
)
def test_a_state_of_the_wrong_length_is_explained(centring, shape, message):
    mesh = square(7, centring)
    with pytest.raises(InputError, match=message):
        solve(on(mesh), STILL, np.ones(shape), [1])
    with pytest.raises(InputError, match=message):
        DrawnBy(function=lambda grid, rng: np.ones(shape)).sample(mesh)


@pytest.mark.slow
def test_the_local_network_conforms_on_a_mesh():
    settings = {"channels": [4], "kernel": 3, "patch": 1, "predicts": "increment", "previous": True}
    testing.check_network("local", on(SQUARE, conserved=(0,)), noise(2, 1, 49), **settings)
