import json
from pathlib import Path

import pytest

from scorestab import InputError
from scorestab._util import registry


@pytest.fixture
def install(monkeypatch):
    """Install a package that registers one equation."""

    def run(package, name, code):
        folder = Path(f"site/{package}-1.dist-info")
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
        (folder / "entry_points.txt").write_text(
            f"[scorestab.equations]\n{name} = {package}:{name}\n"
        )
        Path(f"site/{package}.py").write_text(code)
        monkeypatch.syspath_prepend(Path("site").absolute())
        registry.entries.cache_clear()

    yield run
    registry.entries.cache_clear()


def test_a_broken_plugin_is_listed_and_breaks_only_its_own_runs(install, cli, smoke, refusal):
    install("broken_plugin", "Heat", "open('imported', 'w')\nimport missing_dependency")
    smoke("conf/oscillator.yaml")
    assert not Path("imported").exists()
    errors = {e["name"]: e["error"] for e in json.loads(cli("list --json").out)["equations"]}
    assert "missing_dependency" in errors["Heat"]
    assert errors["KdV"] is None
    assert "broken_plugin" in refusal("fit --config conf/oscillator.yaml --problem.equation Heat")


def test_two_packages_that_claim_one_name(install, smoke, refusal):
    import scorestab

    install(
        "rival_plugin",
        "Oscillator",
        "from scorestab import equations\nclass Oscillator(equations.Oscillator): ...",
    )
    message = refusal("fit --config conf/oscillator.yaml")
    assert "'scorestab:Oscillator' or 'rival_plugin:Oscillator'" in message
    Path("c.yaml").write_text(
        Path("conf/oscillator.yaml").read_text().replace(": Osc", ": rival_plugin:Osc")
    )
    smoke("c.yaml")
    assert type(scorestab.load("run").problem.equation).__module__ == "rival_plugin"


def test_a_component_that_hides_its_arguments_cannot_be_stored():
    class Secretive:
        def __init__(self, rate=1):
            self._rate = rate

    with pytest.raises(InputError, match="does not keep its argument 'rate'"):
        registry.describe(Secretive())
