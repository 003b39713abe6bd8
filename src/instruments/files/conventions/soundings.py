"""The special cases of a balloon's table: a pressure may repeat, and each row has its own time and place."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int

from rtcore.errors import InputWarning

_LONGEST_PAUSE_S = 3600.0
_JITTER = 1.01  # of a pressure sensor
_STEADY_SHARE = 0.9


def average_repeats(columns: dict[str, np.ndarray], source: str) -> dict[str, np.ndarray]:
    """Average neighbouring rows that have the same pressure.

    If most levels repeat, the table holds several profiles, and nothing is averaged.
    """
    pressure_pa = columns["pressure_pa"]
    starts = np.flatnonzero(np.r_[True, np.diff(pressure_pa) != 0])
    counts = np.diff(np.r_[starts, len(pressure_pa)])
    if not 0 < np.mean(counts > 1) < 0.5:
        return columns
    message = f"{source}: rows that repeat a pressure are averaged, first at {pressure_pa[starts[counts > 1][0]]:g} Pa."
    warnings.warn(message, InputWarning, stacklevel=2)
    return {name: means_of_runs(values, starts) for name, values in columns.items()} | {
        "pressure_pa": pressure_pa[starts]
    }


def means_of_runs(
    values: Float[np.ndarray, " row *other"], starts: Int[np.ndarray, " run"]
) -> Float[np.ndarray, " run *other"]:
    """The mean of the known values in each run of rows."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known, starts, dtype="i4")


def ascent_rows(pressure_pa: Float[np.ndarray, " row"], source: str) -> slice:
    """The rows of one balloon's ascent, from the bottom up. A descent is left out, with a warning."""
    burst = int(pressure_pa.argmin())
    if not np.any(pressure_pa[:burst] > 1.1 * pressure_pa[burst]):  # the file begins at the top
        return slice(None, None, -1)
    burst = int(np.flatnonzero(pressure_pa == pressure_pa[burst])[-1])
    if burst + 1 < len(pressure_pa):
        message = (
            f"{source}: the {len(pressure_pa) - burst - 1} rows after the highest level are left out, as a descent."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return slice(burst + 1)


def find_flights(
    time_s: Float[np.ndarray, " group"], bottom_pa: Float[np.ndarray, " group"], top_pa: Float[np.ndarray, " group"]
) -> tuple[Int[np.ndarray, " group"], Bool[np.ndarray, " group"]]:
    """Join groups of rows, which are in order of time, into flights.

    Groups are one profile if they follow each other closely and each lies above the one before. The result has the
    first group of each group's profile, and a mask of the groups after the balloon's burst.
    """
    first = np.arange(len(time_s))
    is_descent = np.zeros(len(time_s), bool)
    for run in np.split(first.copy(), np.flatnonzero(np.diff(time_s) > _LONGEST_PAUSE_S) + 1):
        if len(run) < 2:
            continue
        rising = run[::-1] if top_pa[run].argmin() < bottom_pa[run].argmax() else run
        ascent = rising[: top_pa[rising].argmin() + 1]
        is_above = bottom_pa[ascent[1:]] <= _JITTER * top_pa[ascent[:-1]]
        climbs = bottom_pa[ascent[0]] > _JITTER**10 * top_pa[ascent[-1]]
        if climbs and len(ascent) > 1 and is_above.mean() >= _STEADY_SHARE:
            first[run] = run[0]
            is_descent[rising[len(ascent) :]] = True
    return first, is_descent
