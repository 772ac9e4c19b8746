"""The docs' measured figures are those of the result files in benchmarks/results."""

import json
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import pages
    import processes
    import recorder
    import runs
    from tables import BLOCKS, markdown


@pytest.fixture
def own_results(monkeypatch, tmp_path):
    """A copy of the result files, which a test may write over."""
    monkeypatch.setattr(recorder, "FOLDER", shutil.copytree(recorder.FOLDER, tmp_path / "results"))


@pytest.mark.parametrize("path", sorted(pages.pages()), ids=lambda p: str(p.relative_to(ROOT)))
def test_a_page_agrees_with_the_result_files(path):
    page = path.read_text(encoding="utf-8")
    assert page == pages.filled(page), "Run: python benchmarks/pages.py"


@pytest.mark.parametrize("name", BLOCKS)
def test_each_table_can_be_made(name):
    assert BLOCKS[name]()


def test_each_result_file_says_where_it_is_from():
    for name in recorder.names():
        content = recorder.read(name)
        assert content["machine"], name
        assert ("commit" in content) != ("transcribed" in content), name
        assert content["command"] or name == "observations", name
        assert not any(word.startswith("/") for word in (content["command"] or "").split()), name


@pytest.mark.usefixtures("own_results")
def test_a_recorded_run_reaches_the_page():
    folder = ROOT / "tests/stored/3"
    runs.main(["record", "oscillator", str(folder), "--commit", "abc1234", "--minutes", "2.54"])
    stored = json.loads((folder / "results.json").read_text())
    error = stored["methods"]["baseline"]["metrics"]["relative_l2"]["0.125"]

    content = recorder.read("fit/oscillator")
    assert content["command"] == "lightning fit --config conf/oscillator.yaml"
    assert content["commit"] == "abc1234"
    assert "transcribed" not in content
    page = (
        "In <!-- fill: fit/oscillator minutes -->{}<!-- end --> minutes, "
        "<!-- fill: fit/oscillator methods/baseline/relative_l2/0.125 3 -->{}<!-- end -->."
    )
    assert pages.filled(page.format("9", "")) == page.format("2.5", f"{error:.3f}")


@pytest.mark.usefixtures("own_results")
def test_a_table_shows_the_better_of_two_tuned_filters():
    def record(run, error, diverged):
        method = {"diverged": diverged, "relative_l2": {"0.5": error}}
        methods = dict.fromkeys(
            ("baseline", "tuned_filter", "score_finetuned", "classical_best"), method
        )
        recorder.record(f"fit/{run}", {"methods": methods}, command="test", threads=1, commit="0")

    record("burgers", 0.77, diverged=0)
    record("score_burgers", 0.66, diverged=0)
    assert "a tuned filter: error 0.66 |" in BLOCKS["wins_and_losses"]()
    record("score_burgers", 0.66, diverged=3)
    assert "a tuned filter: error 0.77 |" in BLOCKS["wins_and_losses"]()


def test_a_commands_peak_memory_is_not_that_of_the_benchmark():
    ballast = b"x" * 10**8
    small, large = (
        processes.run_measured([sys.executable, "-c", f"b'x' * {size}"]).peak_bytes
        for size in (1, len(ballast))
    )
    assert small < len(ballast) < large


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("<!-- fill: no_such_table -->\n<!-- end -->", "no table no_such_table"),
        ("<!-- fill: checks -->\n<!-- fill: studies -->\n<!-- end -->", "needs its own"),
        ("- <!-- fill: fit/nls minutes --><!-- end --> minutes", "must not begin a line"),
        ("In <!-- fill: fit/nls hours --><!-- end -->", "nls.json has no figure hours"),
    ],
)
def test_a_bad_marker_is_named(page, message):
    with pytest.raises((pages.BadMarker, recorder.MissingFigure), match=message):
        pages.filled(page)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0896, "0.090"),
        (2.8e-4, "2.8e-4"),
        (26.4, "26"),
        (99.7, "100"),
        (42000, "42,000"),
        ([6.5, 5.2, 6.1], "6.1 (5.2–6.5)"),
        ([390, 390, 390], "390"),
    ],
)
def test_how_a_figure_is_shown(value, text):
    assert markdown.number(value) == text
