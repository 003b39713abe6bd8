"""The structure that docs/architecture.md describes."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from importlinter.cli import lint_imports

import instruments

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src"
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_imports_run_in_one_direction(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert lint_imports(no_cache=True) == 0


def test_the_tests_mirror_the_folders():
    folders = [path.parent.relative_to(SOURCE) for path in SOURCE.glob("*/*/__init__.py")]
    assert len(folders) > 10
    assert not [folder for folder in folders if not list((ROOT / "tests" / folder).glob("test_*.py"))]


@pytest.mark.parametrize("package", ["instruments", "instruments.retrieval", "instruments.files", "rtcore"])
def test_the_architecture_page_has_the_order_of_imports(package):
    table = ARCHITECTURE.split(f"The folders of `{package}`")[1].split("##")[0]
    rows = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.splitlines() if row.startswith("| `")]
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (contract,) = (contract for contract in contracts if contract.get("containers") == [package])
    assert rows == [re.findall(r"\w+", layer) for layer in contract["layers"]]


def test_the_architecture_page_names_only_what_exists():
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", ARCHITECTURE):
        assert (SOURCE / path).exists() or (SOURCE / "instruments" / path).exists(), path
    source = "".join(path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    assert not set(re.findall(r"`([A-Z]\w+)`", ARCHITECTURE)) - set(re.findall(r"^class (\w+)", source, re.MULTILINE))


def test_only_the_table_of_kinds_is_asked_what_kind_an_entry_is():
    """Else a new kind would have to be added in several places."""
    asking = [
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*.py")
        if re.search(r"entry\.kind( ==| !=| in | not in |\.startswith|\.endswith)|KINDS\[", path.read_text("utf-8"))
    ]
    assert asking == ["instruments/elements/kinds.py"]


def test_help_imports_no_jax():
    script = (
        "import sys; from instruments.cli import run; run(['--help']); run(['retrieve', '--help']); print(*sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--scheduler" in printed
    assert not {"jax", "numpy", "matplotlib"} & set(printed.split())


def test_a_type_checker_sees_the_same_names_that_load():
    module = ast.parse((SOURCE / "instruments" / "__init__.py").read_bytes())
    block = next(node for node in module.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    seen = {alias.name: node.module for node in block.body for alias in node.names}
    assert seen == {name: getattr(instruments, name).__module__ for name in instruments.__all__}
    assert dir(instruments) == sorted(instruments.__all__)
