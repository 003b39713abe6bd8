"""Simulated inputs that several tests use."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import xarray as xr

from reference import case_folder

SMALL = Path(__file__).with_name("small.toml")
STORED = Path(__file__).parent / "released" / "0.1"  # small files of each level
SMALL_HZ = 230.518e9 + 100e3 * np.arange(400)
CORAM = case_folder("coram")
GEOMS_METADATA_FILE = Path(__file__).parents[1] / "docs" / "examples" / "geoms.toml"
GEOMS_METADATA = tomllib.loads(GEOMS_METADATA_FILE.read_text())
MESOLINE = [sys.executable, "-m", "mesoline"]
LEVELS_HPA = np.array([1.0, 3, 10, 30, 100, 300, 500, 700, 850, 1000])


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


def era5(path, start="2020-01-01", count=3):
    """Simulated: isothermal, 1 K warmer each hour, and 10 K warmer at the one grid point near the station."""
    dims = ("valid_time", "pressure_level", "latitude", "longitude")
    kelvin = np.full((count, 10, 2, 2), 240.0) + np.arange(count)[:, None, None, None]
    kelvin[:, :, 0, 1] += 10
    geopotential = 287.053 * kelvin * np.log(1020 / LEVELS_HPA)[:, None, None]
    variables = {"t": (dims, kelvin, {"units": "K"}), "z": (dims, geopotential, {"units": "m**2 s**-2"})}
    variables["q"] = dims, 0 * kelvin + 1e-4, {"units": "kg kg**-1"}
    grid = {
        "pressure_level": ("pressure_level", LEVELS_HPA, {"units": "hPa"}),
        "latitude": [79.0, 78.0],
        "longitude": [10.0, 12.0],
    }
    xr.Dataset(variables, grid | {"valid_time": hours(start, count)}).to_netcdf(path)
    return path


def cf_errors(path):
    """What the IOOS compliance checker holds against a file at its highest priority."""
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as dataset:
        results, crashes = suite.run_all(dataset, ["cf:1.8"], skip_checks=[])["cf:1.8"]
    return [*crashes, *(message for result in results if result.weight == 3 for message in result.msgs)]
