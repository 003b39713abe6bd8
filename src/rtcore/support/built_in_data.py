"""Where the built-in spectroscopy lives."""

from pathlib import Path

import numpy as np


def data_path(name: str) -> Path:
    """A file of `spectroscopy/`: inside the package when installed, at the top of the tree in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "spectroscopy" / name
    return installed if installed.exists() else package.parents[1] / "spectroscopy" / name


def coefficient_table(name: str) -> dict[str, np.ndarray]:
    header, *rows = data_path(name).read_text().split()
    return dict(zip(header.split(","), np.array([row.split(",") for row in rows], float).T.copy()))


def named_coefficients(name: str, model: str) -> dict[str, float]:
    """Read one model's coefficients from a table whose columns are model, name and value."""
    rows = (row.split(",") for row in data_path(name).read_text().split()[1:])
    return {key: float(value) for of_model, key, value in rows if of_model == model}
