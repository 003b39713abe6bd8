"""Every module of a release still imports, and each public name is still in the module that held it."""

import importlib
import json
from pathlib import Path

import pytest

import instruments


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_every_module_imports_with_its_public_names(release):
    modules = json.loads((Path(__file__).parent / release / "modules.json").read_text())
    assert sum(map(len, modules.values())) > 80
    missing = []
    for path in modules:
        module = importlib.import_module(path)
        missing += [f"{path}.{name}" for name in modules[path] if not hasattr(module, name)]
    assert not missing


def test_a_former_path_gives_the_same_objects():
    from instruments.retrieval.api import Retrieval
    from instruments.retrieval.programs import Batching

    from instruments.setups.load import load_setup

    assert (Retrieval, Batching, load_setup) == (instruments.Retrieval, instruments.Batching, instruments.load_setup)


@pytest.mark.parametrize("path", ["instruments.retrieval.apis", "rtcore.ray"])
def test_a_path_that_never_existed_does_not_import(path):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(path)
