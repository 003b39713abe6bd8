"""How often simulated trends and drifts lie within their errors, and how well steps are found. It takes half an hour.

python benchmarks/trends.py [--write]
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.signal
import xarray as xr

from instruments import compare, fit_trend
from tables import markdown, publish

DAYS = np.arange("2010-01-01", "2020-01-01", dtype="datetime64[D]")
TREND, STEP, MEAN = 0.02, 0.03, 5e-6
SERIES_FOR_ERRORS, TRIALS_OF_STEPS = 4000, 800
LEVELS = 10


class Noise(NamedTuple):
    """Shares of the mean. The memories are the correlations from one day, or one month, to the next."""

    daily: float = 0.0
    daily_memory: float = 0.0
    monthly: float = 0.0
    monthly_memory: float = 0.0
    winter_factor: float = 1.0


NOISES = {
    "3 % a day, independent": Noise(daily=0.03),
    "2 % a day, memory 0.8": Noise(daily=0.02, daily_memory=0.8),
    "The same, three times as large in winter as in summer": Noise(daily=0.02, daily_memory=0.8, winter_factor=3.0),
    "2 % a day, memory 0.95": Noise(daily=0.02, daily_memory=0.95),
    "0.7 % a month, memory 0.5, and 2 % a day": Noise(daily=0.02, monthly=0.007, monthly_memory=0.5),
    "0.7 % a month, memory 0.8, and 4 % a day": Noise(daily=0.04, monthly=0.007, monthly_memory=0.8),
    "The same with a memory of 0.9": Noise(daily=0.04, monthly=0.007, monthly_memory=0.9),
    "1 % a month, memory 0.7": Noise(monthly=0.01, monthly_memory=0.7),
}


def remembering(generator, shape, memory):
    start = 200
    draws = generator.standard_normal((start + shape[0], *shape[1:]))
    return scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws, axis=0)[start:]


def decade(generator, noise, count, *, shared=0.0):
    """Give the days that have values, and `count` series. This share of their variance is common to all."""
    years = (DAYS - DAYS[0]).astype(float)[:, None] / 365.2425
    month = (DAYS.astype("datetime64[M]") - DAYS[0].astype("datetime64[M]")).astype(int)
    errors = noise.daily * remembering(generator, (len(DAYS), count + 1), noise.daily_memory)
    errors *= 1 + (noise.winter_factor - 1) / (noise.winter_factor + 1) * np.cos(2 * np.pi * years)
    errors += noise.monthly * remembering(generator, (120, count + 1), noise.monthly_memory)[month]
    errors = np.sqrt(shared) * errors[:, :1] + np.sqrt(1 - shared) * errors[:, 1:]
    seasons = 0.1 * np.sin(2 * np.pi * years + 1) + 0.03 * np.sin(4 * np.pi * years)
    is_measured = generator.random(len(DAYS)) > 0.2
    for start in generator.integers(len(DAYS), size=4):
        is_measured[start : start + generator.integers(20, 100)] = False
    return DAYS[is_measured], MEAN * (1 + TREND * (years - 5) / 10 + seasons + errors)[is_measured]


def level2(days, values):
    """As little of level 2 as the commands need."""
    pressure_pa = np.geomspace(3000, 10, values.shape[1])
    by_level = {"o3_x": values, "o3_xa": MEAN + 0 * values, "o3_mr": 1 + 0 * values, "o3_z": 3e4 + 0 * values}
    variables = {name: (("time", "o3_p"), one) for name, one in by_level.items()}
    variables |= {name: ("time", np.zeros(len(days))) for name in ("status", "lat", "lon")}
    return xr.Dataset(variables, {"time": days.astype("datetime64[ns]") + np.timedelta64(12, "h"), "o3_p": pressure_pa})


def coverage(generator, noise):
    """The shares of trends and drifts within one error, and of trends within their 95 % interval."""
    within = []
    for _ in range(SERIES_FOR_ERRORS // 50):
        ours = level2(*decade(generator, noise, 50))
        trend = fit_trend(ours)
        drift = compare(ours, level2(DAYS[::2], np.full((len(DAYS[::2]), 50), MEAN)), smoothing=False)
        miss = abs(trend.o3_slope - TREND * MEAN)
        is_drift_within = abs(drift.absolute_drift - TREND * MEAN) < drift.absolute_drift_error
        within.append([miss < trend.o3_slope_error, is_drift_within, miss < trend.o3_slope_margin])
    return np.mean(within, axis=(0, 2))


def steps(generator, noise):
    """The share of clean series with a step, and that of steps dated within two months."""
    is_false, is_dated = [], []
    for trial in range(TRIALS_OF_STEPS):
        days, values = decade(generator, noise, LEVELS if trial % 2 else 1, shared=0.5)
        is_false.append(fit_trend(level2(days, values), find_steps=True).sizes["step"] > 0)
        date = generator.choice(DAYS[365:-365])
        values[days >= date] *= 1 + STEP * generator.choice([-1, 1])
        found = fit_trend(level2(days, values), find_steps=True).step_time.values
        is_dated.append(np.any(abs(found - date) <= np.timedelta64(61, "D")))
    return np.mean(is_false), np.mean(is_dated[::2]), np.mean(is_dated[1::2])


def main():
    warnings.simplefilter("ignore")  # some steps and extremes lie at an end
    rows = []
    for seed, (name, noise) in enumerate(NOISES.items()):
        generator = np.random.default_rng(seed)
        rows.append(
            [name, *(f"{100 * share:.1f} %" for share in (*coverage(generator, noise), *steps(generator, noise)))]
        )
    header = ["Noise", "Trend within its error", "Drift within its error", "Trend within its 95 % interval"]
    header += ["False steps", "Step dated, one level", f"Step dated, {LEVELS} levels"]
    publish("validation.md", "trends", markdown(header, rows))


if __name__ == "__main__":
    main()
