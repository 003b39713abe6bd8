"""The package `mesoline`, its version, and how its objects look at a prompt."""

import inspect
import pydoc
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

import instruments
import mesoline
import oem
import rtcore
from instruments.files.datasets import product
from instruments.runs.fingerprints import fingerprint
from instruments.runs.report import Report
from rtcore.support.cache import code_digest
from samples import MESOLINE

ROOT = Path(__file__).parents[1]


def test_it_holds_every_public_name_and_the_two_cores():
    assert all(getattr(mesoline, name) is getattr(instruments, name) for name in instruments.__all__)
    assert (mesoline.oem, mesoline.rtcore, mesoline.calibration) == (oem, rtcore, instruments.calibration)
    assert set(dir(mesoline)) == {*instruments.__all__, "oem", "rtcore", "calibration", "__version__"}
    assert not hasattr(mesoline, "retrieval")


def test_names_can_be_imported_from_its_modules():
    script = (
        "from mesoline.oem import solve; from mesoline.rtcore import voigt; "
        "from mesoline.calibration import hot_cold_k; print(solve.__module__, voigt.__module__, hot_cold_k.__module__)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == [one.__module__ for one in (oem.solve, rtcore.voigt, mesoline.calibration.hot_cold_k)]


def test_the_command_the_package_and_the_changelog_state_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    printed = subprocess.run([*MESOLINE, "--version"], capture_output=True, text=True, check=True).stdout
    assert (mesoline.__version__, printed) == (version, f"mesoline {version}\n")
    assert re.search(r"^## (.*)", (ROOT / "docs" / "changelog.md").read_text(), re.MULTILINE)[1] == version


@pytest.mark.parametrize("file", ["module.py", "table.csv"])
def test_the_digest_of_a_package_follows_its_code_and_its_data(tmp_path, monkeypatch, file):
    (tmp_path / "toy").mkdir()
    for name in ("__init__.py", "module.py", "table.csv"):
        (tmp_path / "toy" / name).write_text("1")
    monkeypatch.syspath_prepend(tmp_path)
    before = code_digest.__wrapped__("toy")
    (tmp_path / "toy" / file).write_text("2")
    assert code_digest.__wrapped__("toy") != before


@pytest.mark.parametrize("package", ["instruments", "oem", "rtcore"])
def test_earlier_work_is_not_taken_up_after_a_change_of_the_code(small, monkeypatch, package):
    before = fingerprint(small, None), product.stamp("level2", "")["mesoline_code"]
    monkeypatch.setattr(product, "code_digest", lambda name: "edited" if name == package else code_digest(name))
    assert fingerprint(small, None) != before[0]
    assert product.stamp("level2", "")["mesoline_code"] != before[1]


def solve_four(y):
    return oem.solve(lambda x: 2 * x, y, np.zeros(4), np.ones(4), np.ones(4))


def test_a_result_shows_its_status_and_its_state_also_in_a_batch_and_while_it_is_traced():
    assert re.fullmatch(
        r"Result\(status='CONVERGED', iterations=\d, cost=0.8, dof=3.2, x=\[0.4, 0.4, 0.4, 0.4\], error=\[0.447.*\]\)",
        repr(solve_four(np.ones(4))),
    )
    shown = []
    batch = jax.eval_shape(jax.vmap(lambda y: shown.append(repr(result := solve_four(y))) or result), np.ones((9, 4)))
    assert shown == ["Result(status=<array of shape ()>, x=<array of shape (4,)>)"]
    assert "shape=(9, 4)" in repr(batch)


def test_every_public_object_has_a_short_repr_that_names_its_class(small, small_k):
    stages, large = small.stages(small_k), np.eye(300)
    scene = stages.scene(stages.xa)
    objects = [small, small.setup, small.lines(), small.atmosphere(), stages, scene, scene.receivers["main"], Report()]
    objects += [scene.sky, scene.sky.absorber, scene.sky.observer, rtcore.built_in_lines()]
    objects += [oem.Dense(large), oem.Diagonal(large[0]), oem.Banded(large[:3]), oem.LowRank(large, large)]
    objects += [oem.BlockDiagonal((large,) * 40), oem.Block(large[0], large), oem.Linked(large, 1.0), oem.Shared(large)]
    for shown in objects:
        assert repr(shown).startswith(f"{type(shown).__name__}(")
        assert len(repr(shown)) < 600, repr(shown)
    assert repr(small) == "Retrieval(name='small', retrieves=['co', 'poly_fit'], is_record=False)"


@pytest.mark.parametrize("package", [mesoline, mesoline.calibration, oem, rtcore], ids=lambda package: package.__name__)
def test_help_shows_signatures_without_the_types_of_arrays(package):
    for public in filter(callable, (getattr(package, name) for name in package.__all__)):
        shown = pydoc.render_doc(public, renderer=pydoc.plaintext)
        signatures = [line for line in shown.splitlines() if re.match(r"[ |]*\w+\(", line)]
        assert not [line for line in signatures if re.search(r"jaxtyping|numpy\._typing|Union\[", line)], public
    assert str(inspect.signature(rtcore.lorentz)) == "(offset_hz, lorentz_hz)"
