"""The seasonal cycle as a sum of harmonics, and what is left of a series without it."""

import numpy as np
from jaxtyping import Float

YEAR = np.timedelta64(31_556_952, "s")
HARMONICS = 4  # with periods of 12, 6, 4 and 3 months
_LEAST_SPAN = np.timedelta64(698, "D")  # that of 24 monthly values; in less, seasons and trend are hard to part
_EPOCH = np.datetime64("2000-01-01", "ms")


def years_since_2000(times: np.ndarray) -> Float[np.ndarray, " time"]:
    return (times - _EPOCH) / YEAR


def spans_two_years(times: np.ndarray) -> bool:
    return bool(times.size and times.max() - times.min() >= _LEAST_SPAN)


def harmonics(times: np.ndarray, count: int) -> Float[np.ndarray, "time term"]:
    """The sine and the cosine of each harmonic of the year, the longest first."""
    phases = 2 * np.pi * years_since_2000(times)[:, None] * np.arange(1, count + 1)
    return np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(len(times), 2 * count)


def usual_values(times: np.ndarray, values: Float[np.ndarray, "time level"]) -> Float[np.ndarray, "time level"]:
    """The mean seasonal cycle at these times. Under two years, or with one value a year, it is the plain mean."""
    usual = np.full(values.shape, np.nan)
    for level, is_known in enumerate(np.isfinite(values).T):
        known_times = times[is_known]
        months_seen = len(np.unique(known_times.astype("datetime64[M]").astype(int) % 12))
        count = min(HARMONICS, (months_seen - 1) // 2) if spans_two_years(known_times) else 0
        if known_times.size:
            terms = np.column_stack([np.ones(len(known_times)), harmonics(known_times, count)])
            usual[is_known, level] = terms @ np.linalg.lstsq(terms, values[is_known, level])[0]
    return usual
