"""The two halves of each pair in a comparison: single profiles, or their means over equal intervals."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from instruments.analysis.archive import Archive
from instruments.analysis.averaging import ArchiveMeans, Groups, means_on_grid
from instruments.analysis.coincidences import (
    NO_PAIRS,
    Circumstances,
    Coincidences,
    Criteria,
    find_coincidences,
    have_partners,
    may_coincide,
    pair_with_one_reference,
    separation,
)
from instruments.analysis.intervals import Interval
from instruments.atmospheres.places import along_the_view
from instruments.atmospheres.vorticity import FAR_M, FAR_S, vorticity_from_weather
from instruments.files.conventions.times import seconds_since_2000
from instruments.files.datasets.netcdf import is_netcdf
from instruments.files.datasets.product import Product
from instruments.files.inputs import weather_files
from instruments.files.profiles.level2 import without_mean
from instruments.files.profiles.sources import read_chosen_profiles, vorticity_from_table
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import PathLike

_SAME_PLACE_DEG = 2.0


class VorticitySources(NamedTuple):
    """Tables or weather data. Weather data for ours serves the other too, unless it has its own."""

    ours: PathLike | None
    other: PathLike | None
    theta_k: float

    def add(self, profiles: Circumstances, *, is_ours: bool) -> Circumstances:
        has_own = np.isfinite(profiles.pv).any()
        shared = self.ours if self.ours and _is_weather(self.ours) and not has_own else None
        source = self.ours if is_ours else self.other or shared
        if not source or not profiles.time_s.size:
            return profiles
        if not _is_weather(source):
            return profiles._replace(pv=vorticity_from_table(source, profiles.time_s))
        place_deg = np.column_stack([profiles.latitude_deg, profiles.longitude_deg])
        pvu = vorticity_from_weather(weather_files([source]), profiles.time_s, place_deg, self.theta_k)
        if lacking := np.isnan(pvu).sum():
            message = (
                f"{source} gives no potential vorticity for {lacking} of {'our' if is_ours else 'the other'} "
                f"{len(pvu)} profiles. Each needs an analysis within {FAR_S / 3600:g} h and {FAR_M / 1e3:g} km, whose "
                f"levels reach {self.theta_k:g} K. Give more weather data, or another --pv-theta-k."
            )
            if lacking == len(pvu):
                raise InputError(message)
            warnings.warn(message, InputWarning, stacklevel=4)
        return profiles._replace(pv=pvu)


def _is_weather(path: PathLike) -> bool:
    return Path(path).is_dir() or is_netcdf(path)


def our_circumstances(archive: Archive, sight_altitude_m: float | None) -> Circumstances:
    facts = archive.facts
    place_deg = facts["lat"], facts["lon"]
    if sight_altitude_m is not None:
        if not np.all((facts["obs_za"] < 90) & (facts["alt"] < sight_altitude_m)):
            raise InputError(
                "a point on the line of sight needs an upward view from a known altitude under that point. "
                "Leave out --sight-km, or raise it."
            )
        if np.isnan(facts["obs_aa"]).any():
            raise InputError(
                "a point on the line of sight needs the view's azimuth. Set observer.azimuth_deg, and retrieve again."
            )
        angles_deg = {"zenith_deg": facts["obs_za"], "azimuth_deg": facts["obs_aa"]}
        place_deg = along_the_view(*place_deg, **angles_deg, from_m=facts["alt"], up_to_m=sight_altitude_m)
    return Circumstances(seconds_since_2000(archive.times), *place_deg, facts.get("pv", np.full(len(archive), np.nan)))


class Pairs(NamedTuple):
    ours: Archive | ArchiveMeans
    theirs: Product
    rows: Coincidences
    other_screened_out: int
    pv: tuple[np.ndarray, np.ndarray]  # ours and the other's, for each pair


def find_pairs(
    archive: Archive,
    ours: Circumstances,
    other: Any,
    name: str,
    *,
    criteria: Criteria,
    vorticity: VorticitySources,
    mean: Interval | None,
) -> Pairs:
    ours = vorticity.add(ours, is_ours=True)
    distinct, of_profile = _distinct_in_intervals(ours, archive.times, mean) if mean else (ours, slice(None))
    sieve = _PartnerFilter(distinct, criteria)
    theirs = read_chosen_profiles(other, without_mean(name), sieve.kept, _station_deg(ours))
    _keep_one_grid(theirs)
    others = vorticity.add(Circumstances.of(theirs), is_ours=False)
    is_one_reference = sieve.is_one_reference(others)
    if mean is None:
        rows = pair_with_one_reference(len(archive)) if is_one_reference else find_coincidences(ours, others, criteria)
        return Pairs(archive, theirs, rows, sieve.screened_out, (ours.pv[rows.ours], others.pv[rows.other]))

    our_numbers = np.where(np.isnat(archive.times), np.nan, mean.numbers(archive.times))
    if is_one_reference:
        common = np.unique(our_numbers[np.isfinite(our_numbers)])
        rows, unknown = pair_with_one_reference(len(common)), np.full(len(common), np.nan)
        if not common.size:
            raise InputError("means need the times of our profiles. Add them to the input.")
        return Pairs(
            ArchiveMeans(archive, _places_in(common, our_numbers)), theirs, rows, sieve.screened_out, (unknown, unknown)
        )
    in_intervals = others._replace(time_s=seconds_since_2000(mean.floor(theirs["time"])))
    is_ours_near, is_other_near = have_partners(distinct, in_intervals, dataclasses.replace(criteria, max_time_s=0.0))
    our_numbers = np.where(is_ours_near[of_profile], our_numbers, np.nan)
    other_numbers = np.where(is_other_near, mean.numbers(theirs["time"]), np.nan)
    if not (common := np.intersect1d(our_numbers, other_numbers)).size:
        raise InputError(NO_PAIRS)
    our_places, other_places = _places_in(common, our_numbers), _places_in(common, other_numbers)
    our_means, other_means = _mean_circumstances(ours, our_places), _mean_circumstances(others, other_places)
    each = np.arange(len(common))
    return Pairs(
        ours=ArchiveMeans(archive, our_places),
        theirs=means_on_grid(theirs, other_places, archive.layout(0)[f"{name}_p"]),
        rows=Coincidences(each, each, *separation(our_means, other_means)),
        other_screened_out=sieve.screened_out,
        pv=(our_means.pv, other_means.pv),
    )


def _distinct_in_intervals(ours: Circumstances, times: np.ndarray, mean: Interval) -> tuple[Circumstances, np.ndarray]:
    """Our places at the start of each interval, and each profile's row among them. A station has one in each."""
    at_starts = ours._replace(time_s=seconds_since_2000(mean.floor(times)))
    keys = np.nan_to_num(np.column_stack(at_starts), nan=np.inf)
    _, first, of_profile = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return at_starts.rows(first), of_profile.ravel()


def _keep_one_grid(profiles: Product) -> None:
    """If all profiles have the same pressures, hold those once. That spares a third of their memory."""
    grids = profiles.variables["pressure_pa"]
    if len(grids.values) and np.all(grids.values == grids.values[0]):
        shared = np.broadcast_to(grids.values[0].copy(), grids.values.shape)
        profiles.variables["pressure_pa"] = grids._replace(values=shared)


def _station_deg(ours: Circumstances) -> tuple[float, float]:
    """Our place, if it stays the same."""
    places_deg = np.column_stack([ours.latitude_deg, ours.longitude_deg])
    places_deg = places_deg[np.isfinite(places_deg).all(axis=1)]
    if not places_deg.size or np.ptp(places_deg, axis=0).max() > _SAME_PLACE_DEG:
        return np.nan, np.nan
    return float(np.median(places_deg[:, 0])), float(np.median(places_deg[:, 1]))


def _places_in(common: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return np.where(np.isin(numbers, common), np.searchsorted(common, numbers), -1)


def _mean_circumstances(profiles: Circumstances, numbers: np.ndarray) -> Circumstances:
    kept, groups = profiles.rows(numbers >= 0), Groups(numbers[numbers >= 0], numbers.max() + 1)
    direction = groups.mean(np.exp(1j * np.radians(kept.longitude_deg)))
    return Circumstances(*map(groups.mean, kept))._replace(longitude_deg=np.degrees(np.angle(direction)))


@dataclasses.dataclass
class _PartnerFilter:
    """It keeps those of the other's profiles that may find a partner, and counts the rest."""

    ours: Circumstances
    criteria: Criteria
    screened_out: int = 0
    dated: int = 0
    undated: int = 0

    def kept(self, profiles: Product) -> Product:
        other = Circumstances.of(profiles)
        is_seen = np.isfinite(profiles["vmr"]).any(axis=1)
        is_undated = np.isnan(other.time_s)
        self.screened_out += int(np.sum(~is_seen))
        self.dated += int(np.sum(is_seen & ~is_undated))
        self.undated += int(np.sum(is_seen & is_undated))
        is_kept = is_seen & (is_undated | may_coincide(self.ours, other, self.criteria))
        return profiles if is_kept.all() else profiles.rows(is_kept)

    def is_one_reference(self, kept: Circumstances) -> bool:
        """Whether the other is a single profile without a time. Otherwise both sides need their times."""
        if not self.dated + self.undated:
            raise InputError("no profile of the other instrument passes its screening. Check the files.")
        if not self.dated and len(kept.time_s) == 1:
            return True
        if not self.dated or np.isnan(self.ours.time_s).all():
            raise InputError("coincidences need the times of both sets of profiles. Add them to the input.")
        if self.undated:
            message = f"{self.undated} of the other instrument's profiles have no time, and are not used."
            warnings.warn(message, InputWarning, stacklevel=4)
        return False
