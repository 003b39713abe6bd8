"""Odin/SMR's level 1b, as its web service gives it, through the filters of its own retrieval."""

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.files.datasets.odin_json import SCAN, OdinObject, require_objects
from instruments.files.measurement import BandData, Measurement
from instruments.setups.odin import QUALITY_FLAGS, OdinTable
from instruments.setups.schema import MAIN, BaseSetup
from rtcore.constants import EARTH_RADIUS_M
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

_SUB_BANDS = 8  # of a correlator. Each two of them are one module, with one offset.
_LATITUDES_DEG = (0.0, 30.0, 60.0, 90.0)  # of `lowest_tangent_m`
_HANNING = 1


def read_odin_scans(path: PathLike, setup: BaseSetup) -> list[Measurement]:
    """Read each scan. One that fails a filter, or is damaged beside sound ones, comes with its `problem`."""
    scans, measurements = require_objects(path, SCAN), []
    for scan in scans:
        try:
            measurements.append(_measurement(scan, setup))
        except InputError as error:
            if len(scans) == 1:
                raise
            measurements.append(Measurement({}, source=scan.source, problem=str(error)))
    return measurements


def _measurement(scan: OdinObject, setup: BaseSetup) -> Measurement:
    table = setup.odin or OdinTable()
    y_k = scan.numbers("Spectrum", None, None)
    views, channels = y_k.shape
    if not y_k.size:
        raise InputError(f"{scan.source} holds no spectrum. Fetch it again.")
    tangent_m, latitude_deg, longitude_deg, time_s, effective_s, lo_hz, width_hz = (
        scan.numbers(name, views)
        for name in ("Altitude", "Latitude", "Longitude", "IntTime", "EffTime", "Frequency/LOFreq", "FreqRes")
    )
    with np.errstate(all="ignore"):
        sigma_k = scan.numbers("TrecSpectrum", channels) / np.sqrt(width_hz * effective_s)[:, None]
    has_noise = np.isfinite(sigma_k) & (sigma_k > 0)

    is_in_range = _is_in_range(tangent_m, latitude_deg, setup, table)
    failures = _failed_flags(scan.numbers("Quality", views), table)
    is_complete = np.isfinite(lo_hz) & has_noise.any(axis=1)
    is_used = is_in_range & is_complete & ~np.any([np.zeros(views, bool), *failures.values()], axis=0)
    sub_band = _sub_bands(scan, channels)
    gain_change_percent = scan.numbers("ZeroLagVar", views, _SUB_BANDS)[is_used]
    is_steady = np.all(gain_change_percent <= table.max_zero_lag_percent, axis=0)[sub_band]
    # As in GROMORA's flags, a name that begins with "all" only tells that something was left out.
    flags = {f"all_views_pass_{name}": not failed[is_in_range].any() for name, failed in failures.items()}
    flags["all_sub_bands_steady"] = is_steady.all()

    reference = is_used if is_used.any() else is_complete | ~is_complete.any()
    band = BandData(
        y_k=np.where(is_steady & has_noise, y_k, np.nan),
        frequency_hz=np.median(lo_hz[reference]) + scan.numbers("Frequency/IFreqGrid", channels),
        width_hz=np.full(channels, np.median(width_hz[reference])),
        sigma_k=sigma_k,
        sub_band=sub_band // 2,
    )
    times, ends = scan.times(views), [0, -1]
    middle_deg = _between(latitude_deg[ends], longitude_deg[ends])
    shortfall = _shortfall(tangent_m[is_used], int(is_steady.sum()), table)
    failed_names = [name for name, failed in failures.items() if failed[is_in_range].any()]
    if shortfall and failed_names:
        shortfall += f" Views failed the quality flags {', '.join(failed_names)}; see odin.ignored_flags."
    return Measurement(
        bands={MAIN: band},
        time=times[0] + (times[-1] - times[0]) / 2,
        latitude_deg=middle_deg[0],
        longitude_deg=middle_deg[1],
        altitude_m=float(np.linalg.norm(scan.numbers("GPSpos", views, 3)[reference], axis=1).mean()) - EARTH_RADIUS_M,
        integration_time_s=float(np.median(time_s[reference])),
        view_integration_time_s=time_s,
        tangent_altitude_m=np.where(is_used, tangent_m, np.nan),
        oscillator_hz=float(np.median(lo_hz[reference])),
        view_oscillator_hz=lo_hz,
        start_time=times[0],
        end_time=times[-1],
        unit="rayleigh-jeans",
        flags={name: float(is_good) for name, is_good in flags.items()},
        source=scan.source,
        problem=_other_instrument(scan, views, table) or shortfall,
    )


def _is_in_range(
    tangent_m: Float[np.ndarray, " view"], latitude_deg: Float[np.ndarray, " view"], setup: BaseSetup, table: OdinTable
) -> Bool[np.ndarray, " view"]:
    low_m, high_m = setup.observer.tangent_range_m or (-np.inf, np.inf)
    if table.lowest_tangent_m:  # clouds reach higher in the tropics
        at_lowest_deg = abs(latitude_deg[np.argmin(np.nan_to_num(tangent_m, nan=np.inf))])
        low_m = max(low_m, float(np.interp(at_lowest_deg, _LATITUDES_DEG, table.lowest_tangent_m)))
    return (tangent_m >= low_m) & (tangent_m <= high_m)


def _failed_flags(quality: Float[np.ndarray, " view"], table: OdinTable) -> dict[str, Bool[np.ndarray, " _view"]]:
    """For each flag that counts, the views that fail it. A view without a quality fails them all."""
    bits = np.where(np.isfinite(quality), quality, -1).astype(int)
    return {name: (bits >> bit) & 1 == 1 for bit, name in enumerate(QUALITY_FLAGS) if name not in table.ignored_flags}


def _sub_bands(scan: OdinObject, channels: int) -> Int[np.ndarray, " channel"]:
    """The number of each channel's sub-band, from 0. The service gives no channels for a dead one."""
    firsts, lasts = scan.numbers("Frequency/SubBandIndex", 2, _SUB_BANDS)[:, :, None]
    counted_from_1 = np.arange(1, channels + 1)
    is_inside = (firsts <= counted_from_1) & (counted_from_1 <= lasts)
    if np.any(is_inside.sum(axis=0) != 1):
        raise InputError(f"{scan.source}: SubBandIndex does not put each channel into one sub-band. Fetch it again.")
    return is_inside.argmax(axis=0)


def _between(latitude_deg: Float[np.ndarray, " 2"], longitude_deg: Float[np.ndarray, " 2"]) -> tuple[float, float]:
    """The latitude and longitude midway between two places, also across the date line or a pole."""
    latitude, longitude = np.radians(latitude_deg), np.radians(longitude_deg)
    in_equator = np.sum(np.cos(latitude) * np.exp(1j * longitude))
    return float(np.degrees(np.arctan2(np.sin(latitude).sum(), abs(in_equator)))), float(np.angle(in_equator, deg=True))


def _other_instrument(scan: OdinObject, views: int, table: OdinTable) -> str | None:
    modes = set(scan.numbers("FreqMode", views))
    if table.frequency_modes and (others := modes - set(table.frequency_modes)):
        served = " and ".join(map(str, table.frequency_modes))
        return (
            f"it is of frequency mode {min(others):g}, but the setup is for {served}. "
            "Use that mode's setup, or change odin.frequency_modes."
        )
    if np.any(scan.numbers("Apodization", views) != _HANNING):
        return "its spectra are not smoothed with the Hanning window, as Odin's service gives them. Fetch it again."
    return None


def _shortfall(tangent_m: Float[np.ndarray, " used"], channels: int, table: OdinTable) -> str | None:
    """Why too little of a scan is left after the filters, or None."""
    if len(tangent_m) < table.min_views:
        return f"{len(tangent_m)} views are left after the filters, but odin.min_views is {table.min_views}."
    if channels < table.min_channels:
        return (
            f"{channels} channels are in steady sub-bands, but odin.min_channels is {table.min_channels}. See "
            "odin.max_zero_lag_percent."
        )
    low_m, high_m = table.covered_range_m or (np.inf, -np.inf)
    if tangent_m.min() > low_m or tangent_m.max() < high_m:
        return (
            f"its good views reach from {tangent_m.min():.0f} to {tangent_m.max():.0f} m, but odin.covered_range_m is "
            f"{low_m:g} to {high_m:g} m."
        )
    return None
