"""The floors that docs/contributing.md lists, and the public names."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PUBLIC = [
    "",
    ".equations",
    ".initial",
    ".integrators",
    ".lightning",
    ".metrics",
    ".networks",
    ".stabilizers",
    ".testing",
]
MODULES = {
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("src/scorestab/**/*.py")
}


def imports(path):
    """Those inside functions, and for types alone, too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


@pytest.fixture(scope="module")
def graph():
    return {name: set(imports(path)) - {name} for name, path in MODULES.items()}


def room(module):
    return module.split(".")[1]


def test_each_room_imports_only_from_lower_floors(graph):
    rows = re.findall(r"^\| (\d+) \|([^|]+)", (ROOT / "docs/contributing.md").read_text(), re.M)
    floors = {name: int(n) for n, names in rows for name in re.findall(r"`(\w+)", names)}
    inner = graph.keys() - {"scorestab", "scorestab.__main__"}
    assert set(floors) == set(map(room, inner))
    upwards = [
        (module, used)
        for module in inner
        for used in graph[module] & inner
        if room(used) != room(module) and floors[room(used)] >= floors[room(module)]
    ]
    assert upwards == []


def test_there_is_no_import_circle(graph):
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


@pytest.mark.parametrize("framework", ["lightning", "wandb"])
def test_frameworks_stay_in_fitting(graph, framework):
    users = {room(m) for m, used in graph.items() if framework in {u.split(".")[0] for u in used}}
    assert users == {"fitting"}


def test_plugins_use_public_imports_only():
    used = {name for path in ROOT.glob("plugins/**/*.py") for name in imports(path)}
    assert {n.removeprefix("scorestab") for n in used if n.split(".")[0] == "scorestab"} <= {
        *PUBLIC
    }


# Members of a grid or a mesh that only scorestab's own packages use. The manual hides them too.
UNPROMISED = {
    *("differences", "edges", "gaps", "geometry", "interpolation", "kind", "laplacian", "mirrored"),
    *("nearest_factor", "pieces", "reconstruct", "swapped", "vtk_cells"),
}


def public_names():
    for module in (import_module(f"scorestab{suffix}") for suffix in PUBLIC):
        for name in module.__all__:
            found = getattr(module, name)
            bases = found.__mro__ if inspect.isclass(found) else ()
            ours = [base for base in bases if base.__module__.startswith("scorestab")]
            # What it inherits from another public class stands in that one's line.
            own = [b for b in ours if b is found or b.__name__ not in module.__all__]
            members = {m for b in own for m in (*vars(b), *inspect.get_annotations(b))}
            members = sorted(member for member in members if not member.startswith("_"))
            if module.__name__ == "scorestab.lightning":  # whose hooks are Lightning's to promise
                members = [member for member in members if member in ("run",)]
            if name in ("Grid", "Mesh"):
                members = [member for member in members if member not in UNPROMISED]
            yield " ".join([f"{module.__name__}.{name}", *members])


def test_the_public_names_are_those_that_were_promised():
    """A name may be added to the list, on purpose. None that was released may leave it."""
    assert list(public_names()) == (ROOT / "tests/public_names.txt").read_text().splitlines()
