"""Splitting the pairs of a comparison by season, latitude, daylight and the like."""

import calendar
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from instruments.analysis.intervals import times_of
from instruments.analysis.means import band_middles_deg
from instruments.atmospheres.places import solar_zenith_deg
from instruments.files.datasets.product import Product
from rtcore.errors import InputError, choose

_MOST_SUBSETS = 1000
# Each split gives a number for each pair, which is NaN if it is unknown, and the words for such a number.
Split = tuple[Float[np.ndarray, " pair"], Callable[[float], str]]


def _months(ours: Product) -> Float[np.ndarray, " pair"]:
    """The months since the start of 1970."""
    times = times_of(ours)
    return np.where(np.isnat(times), np.nan, times.astype("datetime64[M]").astype(float))


def _place_deg(ours: Product, name: str) -> Float[np.ndarray, " pair"]:
    return ours[name] if name in ours.variables else np.full(ours.sizes["time"], np.nan)


def _by_daylight(ours: Product) -> Split:
    zenith_deg = solar_zenith_deg(times_of(ours), _place_deg(ours, "lat"), _place_deg(ours, "lon"))
    return np.where(np.isnan(zenith_deg), np.nan, zenith_deg >= 90), lambda is_dark: "night" if is_dark else "day"


def _split(ours: Product, kind: str, band_deg: float) -> Split:
    if kind == "season":
        return (_months(ours) + 1) % 12 // 3, lambda season: ("DJF", "MAM", "JJA", "SON")[int(season)]
    if kind == "month":
        return _months(ours) % 12, lambda month: calendar.month_abbr[int(month) + 1]
    if kind == "year":
        return 1970 + _months(ours) // 12, lambda year: f"{year:.0f}"
    if kind == "latitude":
        middles_deg = band_middles_deg(_place_deg(ours, "lat"), band_deg)
        return middles_deg, lambda middle: f"{middle - band_deg / 2:g} to {min(middle + band_deg / 2, 90):g}° N"
    return _by_daylight(ours)


def checked_splits(by: str | Sequence[str]) -> list[str]:
    kinds = ("season", "month", "year", "latitude", "daylight")
    return list(dict.fromkeys(choose(one, kinds, "subset") for one in ([by] if isinstance(by, str) else by)))


def find_subsets(ours: Product, by: list[str], band_deg: float) -> dict[str, Int[np.ndarray, " member"]]:
    """The pairs of each combination, by its label. Our profile's time and place decide."""
    numbers, words = zip(*(_split(ours, kind, band_deg) for kind in by))
    keys = np.column_stack(numbers)
    known = np.flatnonzero(np.isfinite(keys).all(axis=1))
    if not known.size:
        raise InputError(
            f"a split by {' and '.join(by)} needs the time and place of our profiles. Add them to level 1."
        )
    combinations, of_pair = np.unique(keys[known], axis=0, return_inverse=True)
    if len(combinations) > _MOST_SUBSETS:
        raise InputError(f"that gives {len(combinations)} subsets, and the limit is {_MOST_SUBSETS}. Split by less.")
    return {
        ", ".join(say(number) for say, number in zip(words, combination)): known[of_pair.ravel() == place]
        for place, combination in enumerate(combinations)
    }
