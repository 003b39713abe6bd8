import ast
import subprocess
import sys
from pathlib import Path

import pytest

import instruments

SOURCE = Path(__file__).parents[1] / "src"


@pytest.mark.parametrize(
    ("package", "forbidden"), [("rtcore", {"oem", "instruments"}), ("oem", {"rtcore", "instruments"})]
)
def test_the_cores_import_neither_each_other_nor_instruments(package, forbidden):
    nodes = [node for path in (SOURCE / package).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert "jax" in names
    assert not {name.split(".")[0] for name in names} & forbidden


def test_help_imports_no_jax():
    script = (
        "import sys; from instruments.cli import run; run(['--help']); run(['retrieve', '--help']); print(*sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--scheduler" in printed
    assert not {"jax", "numpy", "matplotlib"} & set(printed.split())


def test_every_exported_name_loads():
    assert all(getattr(instruments, name).__name__ == name for name in instruments.__all__)
