"""Simulated inputs that several tests use."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

from reference import case_folder

SMALL = Path(__file__).with_name("small.toml")
STORED = Path(__file__).parent / "released" / "0.1"  # small files of each level
SMALL_HZ = 230.518e9 + 100e3 * np.arange(400)
CORAM = case_folder("coram")
MESOLINE = [sys.executable, "-c", "from instruments.cli import main; main()"]


def noisy(spectrum_k, count, seed=0, sigma_k=0.05):
    return spectrum_k + sigma_k * np.random.default_rng(seed).standard_normal((count, *np.shape(spectrum_k)))


def hours(start, count):
    return np.datetime64(start, "ns") + np.arange(count) * np.timedelta64(1, "h")


def level1(y_k, start="2020-01-01T00:30", frequency_hz=SMALL_HZ, **per_time):
    variables = {"Tb": (("time", "channel"), y_k), "frequencies": ("channel", frequency_hz)}
    variables |= {name: ("time", np.broadcast_to(values, len(y_k))) for name, values in per_time.items()}
    return xr.Dataset(variables, {"time": hours(start, len(y_k))})


def write_csv(path, **columns):
    rows = zip(*np.broadcast_arrays(*columns.values()))
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n")
    return path
