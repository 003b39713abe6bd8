"""The daily means of which a trend is made: of level 2, of another instrument's profiles, or of a comparison."""

import collections
import dataclasses
import os
import tomllib
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from instruments.analysis.archive import OF_SCREENING, Archive, is_level2
from instruments.analysis.averaging import ArchiveMeans, daily_means, mean_by_level, means_on_grid
from instruments.analysis.intervals import DAILY, times_of
from instruments.analysis.kernels import choose_profile, kernel_in_vmr, unit_of
from instruments.analysis.ranges import mostly_in_range
from instruments.analysis.regridding import Regridding
from instruments.analysis.reopening import open_comparison
from instruments.analysis.screening import (
    Screening,
    count_reasons,
    describe_doubts,
    find_reasons,
    only_times_and_places,
)
from instruments.files.conventions.times import as_time
from instruments.files.datasets.netcdf import is_hdf4, is_netcdf
from instruments.files.datasets.product import Product
from instruments.files.inputs import PROFILE_SUFFIXES, as_list, list_files
from instruments.files.profiles.geoms import open_profiles
from instruments.files.profiles.level2 import without_mean
from instruments.files.profiles.quantities import find_quantity
from instruments.files.profiles.sources import expand_sources, read_chosen_profiles
from rtcore.atmosphere import nominal_altitude_m
from rtcore.errors import InputError, InputWarning

if TYPE_CHECKING:
    import xarray

_GUESSES = ("O3", "CO", "H2O", "eastward_wind", "northward_wind", "N2O", "temperature")
_MOST_LEVELS, _LEVELS_PER_DECADE = 200, 12
_WIDE_BAND_DEG = 20.0
_MANY_A_DAY = 100
_NO_TIMES = "a trend needs the times of the profiles. Add them to the input."
_OF_THE_INPUT = ("instrument", "simulated", *OF_SCREENING)


@dataclasses.dataclass(frozen=True)
class Days:
    name: str
    unit: str
    pressure_pa: Float[np.ndarray, " level"]
    altitude_m: Float[np.ndarray, " level"]
    in_range: Bool[np.ndarray, " level"]
    times: np.ndarray  # the mean time of each day's profiles
    values: Float[np.ndarray, "day level"]
    attrs: dict[str, Any]
    reference: Float[np.ndarray, "day level"] | None = None  # if it is given, the values are differences from it
    # By cause, what the a priori and the kernels add to the values.
    parts: dict[str, Float[np.ndarray, "day level"]] = dataclasses.field(default_factory=dict)
    suspects: tuple[np.datetime64, ...] = ()  # the times at which the setup changes

    def on_grid(self, pressure_pa: Float[np.ndarray, " other"]) -> Float[np.ndarray, "day other"]:
        own_pa = np.broadcast_to(self.pressure_pa, self.values.shape)
        return Regridding.of(pressure_pa, own_pa, np.isfinite(self.values)).apply(self.values)


def read_days(sources: Any, gas: str | None, screening: Screening, min_response: float | None) -> Days:
    if (comparison := open_comparison(sources, screening)) is not None:
        return _of_comparison(comparison, gas, min_response)
    if _holds_level2(sources):
        return _of_archive(Archive(sources, screening, kernels=True), gas, min_response)
    if screening != only_times_and_places(screening) or min_response is not None:
        raise InputError(
            "these profiles have no opacity, doubts or response to screen them by. Give only dates and latitudes."
        )
    return _of_other_profiles(sources, gas, screening)


def _holds_level2(sources: Any) -> bool:
    for source in as_list(sources):
        is_path = isinstance(source, str | os.PathLike)
        for one in list_files([source], PROFILE_SUFFIXES) if is_path else [source]:
            if not is_path or is_netcdf(one) or is_hdf4(one):
                with open_profiles(one) as root:
                    if is_level2(root, root.product.attrs.get("mesoline_product", "level2")):
                        return True
    return False


def _day_numbers(times: np.ndarray) -> np.ndarray:
    """Number the days that have profiles. A profile without a time gets −1."""
    is_dated, numbers = ~np.isnat(times), np.full(len(times), -1)
    if not is_dated.any():
        raise InputError(_NO_TIMES)
    if not is_dated.all():
        warnings.warn(f"{np.sum(~is_dated)} profiles have no time, and are left out.", InputWarning, stacklevel=4)
    numbers[is_dated] = np.unique(DAILY.numbers(times[is_dated]), return_inverse=True)[1]
    return numbers


def _warn_of_a_wide_band(latitude_deg: np.ndarray) -> None:
    known_deg = latitude_deg[np.isfinite(latitude_deg)]
    if known_deg.size and np.ptp(known_deg) > _WIDE_BAND_DEG:
        message = (
            f"the profiles lie from {known_deg.min():.0f} to {known_deg.max():.0f}° N, so a change in their sampling "
            "looks like a trend. Choose a band with --latitudes-deg."
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def _levels_of(profiles: Any, name: str) -> dict[str, Any]:
    """The fields of `Days` that describe the levels."""
    pressure_pa = np.asarray(profiles[f"{name}_p"])
    has_altitudes = f"{name}_z" in profiles.variables
    altitude_m = mean_by_level(np.asarray(profiles[f"{name}_z"])) if has_altitudes else nominal_altitude_m(pressure_pa)
    return {"pressure_pa": pressure_pa, "altitude_m": altitude_m, "in_range": mostly_in_range(profiles, name)}


def _blanked(profiles: Any, name: str, min_response: float | None) -> np.ndarray:
    x = np.asarray(profiles[f"{name}_x"])
    return x if min_response is None else np.where(np.asarray(profiles[f"{name}_mr"]) >= min_response, x, np.nan)


def _of_archive(archive: Archive, gas: str | None, min_response: float | None) -> Days:
    layout = archive.layout(0).to_xarray()
    name, numbers = choose_profile(layout, gas), _day_numbers(archive.times)
    _warn_of_a_wide_band(archive.facts["lat"])
    names = {"time", *(f"{name}_{suffix}" for suffix in ("x", "xa", "z", "mr", "in_range", "avkm"))}
    daily = ArchiveMeans(archive, numbers).load(np.arange(numbers.max() + 1), names)
    has_kernels = {f"{name}_avkm", f"{name}_xa"} <= daily.variables.keys()
    return Days(
        name=name,
        unit=unit_of(layout, name),
        **_levels_of(daily, name),
        times=daily["time"],
        values=_blanked(daily, name, min_response),
        attrs={key: archive.attrs[key] for key in _OF_THE_INPUT if key in archive.attrs}
        | {"profiles": np.int32(len(archive)), "doubts": describe_doubts(archive.quality)},
        parts=_parts(daily.to_xarray(), name) if has_kernels else {},
        suspects=setup_changes(archive),
    )


def _parts(daily: "xarray.Dataset", name: str) -> dict[str, Float[np.ndarray, "day level"]]:
    """What the changes of the a priori, and those of the kernels, would add to the profiles of a constant sky.

    That sky is taken to be the mean of our profiles.
    """
    kernels, apriori = kernel_in_vmr(daily, name), daily[f"{name}_xa"].values
    mean_kernel, departure = mean_by_level(kernels), mean_by_level(daily[f"{name}_x"].values - apriori)
    is_there = np.isfinite(departure)  # files of other stations may lack levels
    return {
        "apriori": apriori - apriori[:, is_there] @ mean_kernel[:, is_there].T,
        "kernels": np.einsum("dij,j->di", kernels if is_there.all() else kernels[:, :, is_there], departure[is_there]),
    }


def setup_changes(archive: Archive) -> tuple[np.datetime64, ...]:
    """The times within the series at which a period begins or ends, or at which files of another setup begin."""
    changes = list(archive.setups.values())
    for text in archive.setups:
        try:
            periods = tomllib.loads(text).get("period", [])
        except tomllib.TOMLDecodeError:  # the attribute of another program's file
            continue
        changes += [as_time(period[key]) for period in periods for key in ("start", "end") if key in period]
    first, last = np.fmin.reduce(archive.times), np.fmax.reduce(archive.times)
    return tuple(sorted({change for change in changes if first < change <= last}))


def _of_comparison(pairs: "xarray.Dataset", gas: str | None, min_response: float | None) -> Days:
    name = choose_profile(pairs, gas)
    if np.isnat(times_of(pairs)).all():
        raise InputError(_NO_TIMES)
    ours = np.where(pairs.used.values == 1, _blanked(pairs, name, min_response), np.nan)
    reference = np.where(np.isnan(ours), np.nan, pairs.reference.values)  # so that both are sampled alike
    times, (ours, reference) = daily_means(pairs.time.values, [ours, reference])
    return Days(
        name=name,
        unit=unit_of(pairs, name),
        **_levels_of(pairs, name),
        times=times,
        values=ours - reference,
        attrs={key: pairs.attrs[key] for key in (*_OF_THE_INPUT, "profiles") if key in pairs.attrs},
        reference=reference,
    )


def _guessed_gas(sources: Any) -> str:
    """The first of the usual quantities that the first source holds."""
    first: Any = next(expand_sources(sources, PROFILE_SUFFIXES), [])
    if species := getattr(first, "species", None):
        return str(species)
    errors = []
    for gas in _GUESSES:
        try:
            with warnings.catch_warnings(action="ignore"):
                read_chosen_profiles(first, gas, lambda part: part)
        except InputError as error:
            errors.append(error)
        else:
            return gas
    raise InputError(f"{errors[0]} If it holds another quantity, name that with --gas.")


def _of_other_profiles(sources: Any, gas: str | None, screening: Screening) -> Days:
    quantity = find_quantity(without_mean(gas) if gas else _guessed_gas(sources))
    reasons, latitudes_deg = collections.Counter[str](), list[float]()

    def choose(part: Product) -> Product:
        found = find_reasons(screening, {"time": part["time"], "lat": part["lat"]})
        found[(found == "") & np.isnan(part["vmr"]).all(axis=1)] = "without values that pass their own screening"
        reasons.update(found.tolist())
        part = part.rows(found == "")
        latitudes_deg.extend(ufunc.reduce(part["lat"], initial=np.nan) for ufunc in (np.fmin, np.fmax))
        is_dense = part.sizes["time"] > _MANY_A_DAY * max(1, len(np.unique(DAILY.numbers(part["time"]))))
        is_dense = is_dense and not np.isnat(part["time"]).any()  # a decade of a satellite would not fit in memory
        return means_on_grid(part, _day_numbers(part["time"]), _common_grid_pa(part)) if is_dense else part

    profiles = read_chosen_profiles(sources, quantity.name, choose)
    count = reasons.pop("", 0)
    if not count:
        raise InputError(f"no profile passes the screening: {count_reasons(reasons)}. Check the files and the limits.")
    _warn_of_a_wide_band(np.array(latitudes_deg))
    pressure_pa = _common_grid_pa(profiles)
    daily = means_on_grid(profiles, _day_numbers(profiles["time"]), pressure_pa)
    counts = {"profiles": count, "screened_out": reasons.total(), "copies": 0}
    return Days(
        name=quantity.name.lower(),
        unit=quantity.unit,
        pressure_pa=pressure_pa,
        altitude_m=nominal_altitude_m(pressure_pa),
        in_range=np.isfinite(daily["vmr"]).any(axis=0),
        times=daily["time"],
        values=daily["vmr"],
        attrs={key: np.int32(value) for key, value in counts.items()} | {"left_out": count_reasons(reasons)},
    )


def _common_grid_pa(profiles: Product) -> Float[np.ndarray, " level"]:
    """The pressures that have values, from the bottom up. If they are many, an even grid over their range."""
    levels_pa = np.unique(profiles["pressure_pa"][np.isfinite(profiles["vmr"])])[::-1]
    if len(levels_pa) <= _MOST_LEVELS:
        return levels_pa
    bottom, top = _LEVELS_PER_DECADE * np.log10(levels_pa[[0, -1]])
    return 10 ** (np.arange(np.floor(bottom), top, -1) / _LEVELS_PER_DECADE)
