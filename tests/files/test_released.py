"""What the release let a program import from `files`, or pickle, still resolves."""

import importlib
import pickle

import pytest

from dwda_torch import files

MODULES = """archives assembly cells containers dates delimited feed graphs guess inputs layout
lines links live markup names nodes numbers options output readings records source split_times
table tail times units zones guess.clock guess.columns guess.doubts guess.flags guess.header
guess.layout guess.levels guess.links guess.nodes guess.quantities guess.resets guess.sensors
guess.spelling guess.words"""


@pytest.mark.parametrize("module", MODULES.split())
def test_module_paths(module):
    assert importlib.import_module(f"dwda_torch.files.{module}").__file__.endswith(".py")


@pytest.mark.parametrize(
    ("module", "name"),
    [("readings", "Readings"), ("graphs", "GraphFile"), ("nodes", "Observation")],
)
def test_the_classes_that_pickles_name(module, name):
    assert pickle.loads(f"cdwda_torch.files.{module}\n{name}\n.".encode()) is getattr(files, name)
