"""The names of earlier releases, which pickles and configs still hold."""

import pickle
from importlib import import_module

import pytest

from scorestab._util import moved
from scorestab.correction.spec import CorrectionSpec


@pytest.mark.parametrize(("released", "today"), moved.MODULES.items())
def test_a_released_module_offers_the_contents_of_its_successor(released, today):
    contents = {name: x for name, x in vars(import_module(today)).items() if name[0] != "_"}
    assert {name: getattr(import_module(released), name) for name in contents} == contents
    assert moved.released_module(today) == released


@pytest.mark.parametrize("released", moved.NAMES)
def test_each_renamed_class_is_found_by_its_released_name(released):
    module, _, name = released.rpartition(".")
    assert getattr(import_module(module), name).__name__ == moved.NAMES[released]


def test_a_pickle_finds_a_class_that_was_both_moved_and_renamed():
    assert pickle.loads(b"cscorestab.correction.rule\nRule\n.") is CorrectionSpec


def test_names_that_were_never_released_are_not_made_up():
    with pytest.raises(ModuleNotFoundError):
        import_module("scorestab.correction.ruler")
    assert not hasattr(import_module("scorestab.correction.rule"), "Ruler")
    assert moved.released_module("mine.solver") == "mine.solver"
