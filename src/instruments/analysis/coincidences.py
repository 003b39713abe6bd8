"""Pairing our profiles with another instrument's, by time, place and potential vorticity."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.atmospheres.places import distance_m
from instruments.files.conventions.names import degrees_apart
from instruments.files.conventions.times import seconds_since_2000
from instruments.files.datasets.product import Product
from rtcore.errors import InputError, InputWarning

_CANDIDATES_AT_ONCE = 200_000
NO_PAIRS = "no profiles coincide. Check the dates and places, or widen the limits of time and distance."


@dataclasses.dataclass(frozen=True)
class Criteria:
    max_time_s: float
    max_distance_m: float | None
    box_deg: tuple[float, float] | None  # half widths in latitude and longitude
    max_pv_share: float | None


class Circumstances(NamedTuple):
    """The time, place and potential vorticity of each profile. An unknown value is NaN."""

    time_s: Float[np.ndarray, " profile"]
    latitude_deg: Float[np.ndarray, " profile"]
    longitude_deg: Float[np.ndarray, " profile"]
    pv: Float[np.ndarray, " profile"]

    @classmethod
    def of(cls, profiles: Product) -> "Circumstances":
        count = profiles.sizes["time"]
        stated: dict[str, np.ndarray] = {
            name: profiles[name] for name in ("lat", "lon", "pv") if name in profiles.variables
        }
        if "time" in profiles.variables:
            stated["time"] = seconds_since_2000(profiles["time"])
        return cls(*(np.broadcast_to(stated.get(name, np.nan), count) for name in ("time", "lat", "lon", "pv")))

    @property
    def has_places(self) -> bool:
        return bool(np.isfinite(self.latitude_deg + self.longitude_deg).any())

    def rows(self, index: np.ndarray) -> "Circumstances":
        return Circumstances(*(values[index] for values in self))


class Coincidences(NamedTuple):
    ours: Int[np.ndarray, " pair"]
    other: Int[np.ndarray, " pair"]
    time_s: Float[np.ndarray, " pair"]  # the other's minus ours
    distance_m: Float[np.ndarray, " pair"]


def may_coincide(ours: Circumstances, other: Circumstances, criteria: Criteria) -> Bool[np.ndarray, " other"]:
    """A mask of the other's profiles that are near any of ours, in time and place. Ours must be in order of time."""
    is_near = np.zeros(len(other.time_s), bool)
    for _, partners, _ in _candidates(ours, other, dataclasses.replace(criteria, max_pv_share=None)):
        is_near[partners] = True
    return is_near


def have_partners(ours: Circumstances, other: Circumstances, criteria: Criteria) -> tuple[np.ndarray, np.ndarray]:
    """For each side, a mask of the profiles that meet the criteria with any of the other side."""
    _check(ours, other, criteria)
    masks = np.zeros(len(ours.time_s), bool), np.zeros(len(other.time_s), bool)
    for rows, partners, _ in _candidates(ours, other, criteria):
        masks[0][rows] = masks[1][partners] = True
    return masks


def _check(ours: Circumstances, other: Circumstances, criteria: Criteria) -> None:
    if not other.time_s.size:
        raise InputError(NO_PAIRS)
    if not (ours.has_places and other.has_places):
        warnings.warn("one set of profiles has no place, so they are paired by time alone.", InputWarning, stacklevel=3)
    if criteria.max_pv_share is not None and any(np.isnan(side.pv).all() for side in (ours, other)):
        raise InputError("a limit on potential vorticity needs its values for both sets of profiles. Add `pv` to each.")


def pair_with_one_reference(count: int) -> Coincidences:
    """Pair each of our profiles with one reference profile that has no time."""
    return Coincidences(np.arange(count), np.zeros(count, int), np.full(count, np.nan), np.full(count, np.nan))


def find_coincidences(ours: Circumstances, other: Circumstances, criteria: Criteria) -> Coincidences:
    """Pair the profiles, the closest first. No profile is used twice, or the standard errors would be too small.

    Closeness is the root sum of squares of time and distance, each as a share of its limit.
    """
    _check(ours, other, criteria)
    rows, partners, scores = map(np.concatenate, zip(*_candidates(ours, other, criteria)))
    partner_of, is_taken = [-1] * len(ours.time_s), [False] * len(other.time_s)
    closest_first = np.lexsort((partners, rows, scores))
    for batch in np.array_split(closest_first, 1 + len(rows) // _CANDIDATES_AT_ONCE):
        for row, partner in zip(rows[batch].tolist(), partners[batch].tolist()):
            if partner_of[row] < 0 and not is_taken[partner]:
                partner_of[row], is_taken[partner] = partner, True
    rows = np.flatnonzero(np.array(partner_of) >= 0)
    if not rows.size:
        raise InputError(NO_PAIRS)
    partners = np.array(partner_of)[rows]
    return Coincidences(rows, partners, *separation(ours.rows(rows), other.rows(partners)))


def separation(
    ours: Circumstances, other: Circumstances
) -> tuple[Float[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
    """The time and the distance between the two profiles of each pair."""
    apart_m = distance_m(ours.latitude_deg, ours.longitude_deg, other.latitude_deg, other.longitude_deg)
    return other.time_s - ours.time_s, apart_m


def _candidates(ours: Circumstances, other: Circumstances, criteria: Criteria) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield all pairs that meet the criteria, in batches.

    Each batch has our rows, the other's rows, and their closeness.
    """
    first = np.searchsorted(ours.time_s, other.time_s - criteria.max_time_s)
    last = np.searchsorted(ours.time_s, other.time_s + criteria.max_time_s, "right")
    counts = np.where(np.isnan(other.time_s), 0, last - first)
    is_placed = ours.has_places and other.has_places
    scale_m = criteria.max_distance_m or 111e3 * (criteria.box_deg or (1.0,))[0]
    for batch in np.array_split(np.arange(len(counts)), 1 + counts.sum() // _CANDIDATES_AT_ONCE):
        partners = np.repeat(batch, counts[batch])
        rows = first[partners] + np.arange(len(partners)) - np.searchsorted(partners, partners)
        our, their = ours.rows(rows), other.rows(partners)
        apart_s, apart_m = separation(our, their)
        is_close = np.ones(len(rows), bool)
        if is_placed and criteria.max_distance_m is not None:
            is_close &= apart_m <= criteria.max_distance_m
        if is_placed and criteria.box_deg:
            is_close &= abs(their.latitude_deg - our.latitude_deg) <= criteria.box_deg[0]
            is_close &= degrees_apart(their.longitude_deg, our.longitude_deg) <= criteria.box_deg[1]
        if criteria.max_pv_share is not None:
            is_close &= abs(their.pv - our.pv) <= criteria.max_pv_share * abs(our.pv)
        score = np.hypot(apart_s / (criteria.max_time_s or 1), apart_m / scale_m if is_placed else 0)
        yield rows[is_close].astype("i4"), partners[is_close].astype("i4"), score[is_close]
