"""The examples in docstrings run, and print what they say."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"
THAT_TRAIN = ("scorestab.fitting.fit", "scorestab.lightning")


def modules_with_examples():
    for path in sorted(SOURCE.rglob("*.py")):
        if ">>> " in path.read_text():
            name = ".".join(path.relative_to(SOURCE).with_suffix("").parts)
            marks = [pytest.mark.slow] if name in THAT_TRAIN else []
            yield pytest.param(name.removesuffix(".__init__"), marks=marks)


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_of_a_module(name):
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted
    assert not failed
