"""Pairing our profiles with another instrument's, by time, place and potential vorticity."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np

from instruments.atmospheres.places import distance_m
from rtcore.errors import InputError, InputWarning

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Criteria:
    max_time_s: float
    max_distance_m: float | None
    box_deg: tuple[float, float] | None  # half widths in latitude and longitude
    max_pv_share: float | None


def _field(data: "xarray.Dataset", name: str) -> np.ndarray:
    return np.broadcast_to(data[name].values if name in data.variables else np.nan, data.sizes["time"])


def _seconds(data: "xarray.Dataset") -> np.ndarray:
    if "time" not in data.variables:
        return np.full(data.sizes["time"], np.nan)
    return (data.time.values - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")


def coincidences(ours: "xarray.Dataset", other: "xarray.Dataset", criteria: Criteria) -> dict[str, np.ndarray]:
    """Pairs, closest first, in which no profile comes twice: else the standard errors would be too small.

    Closeness is the root sum of squares of time and distance, each as a share of its limit.
    A lone profile without a time is a reference for all of ours.
    """
    our_s, other_s = _seconds(ours), _seconds(other)
    if len(other_s) == 1 and np.isnan(other_s[0]):
        nothing = np.full(len(our_s), np.nan)
        return {
            "ours": np.arange(len(our_s)),
            "other": np.zeros(len(our_s), int),
            "time_s": nothing,
            "distance_m": nothing,
        }
    if np.isnan(our_s).all() or np.isnan(other_s).all():
        raise InputError("coincidences need the times of both sets of profiles. Add them to the input.")
    order = np.argsort(other_s)
    first = np.searchsorted(other_s[order], our_s - criteria.max_time_s)
    last = np.searchsorted(other_s[order], our_s + criteria.max_time_s, "right")
    our, their = ({name: _field(data, name) for name in ("lat", "lon", "pv")} for data in (ours, other))
    placed = all(np.isfinite(side["lat"] + side["lon"]).any() for side in (our, their))
    if not placed:
        warnings.warn("one set of profiles has no place, so they are paired by time alone.", InputWarning, stacklevel=2)
    if criteria.max_pv_share is not None and any(np.isnan(side["pv"]).all() for side in (our, their)):
        raise InputError("a limit on potential vorticity needs it for both sets of profiles. Add `pv` to each.")
    candidates = []
    for row in np.flatnonzero(np.isfinite(our_s)):
        near = order[first[row] : last[row]]
        apart_m = distance_m(our["lat"][row], our["lon"][row], their["lat"][near], their["lon"][near])
        apart_s = other_s[near] - our_s[row]
        close = np.ones(len(near), bool)
        if placed and criteria.max_distance_m is not None:
            close &= apart_m <= criteria.max_distance_m
        if placed and criteria.box_deg:
            close &= abs(their["lat"][near] - our["lat"][row]) <= criteria.box_deg[0]
            close &= abs((their["lon"][near] - our["lon"][row] + 180) % 360 - 180) <= criteria.box_deg[1]
        if criteria.max_pv_share is not None:
            close &= abs(their["pv"][near] - our["pv"][row]) <= criteria.max_pv_share * abs(our["pv"][row])
        scale_m = criteria.max_distance_m or 111e3 * (criteria.box_deg or (1.0,))[0]
        score = np.hypot(apart_s / (criteria.max_time_s or 1), apart_m / scale_m if placed else 0)
        candidates += [(score[at], row, near[at], apart_s[at], apart_m[at]) for at in np.flatnonzero(close)]
    pairs, taken = {}, set()
    for _, row, partner, *apart in sorted(candidates):
        if row not in pairs and partner not in taken:
            pairs[row] = (row, partner, *apart)
            taken.add(partner)
    if not pairs:
        raise InputError("no profiles coincide. Check the dates and places, or widen the limits of time and distance.")
    columns = zip(*sorted(pairs.values()))
    return dict(zip(("ours", "other", "time_s", "distance_m"), map(np.array, columns)))
