"""From level 0 to level 1a: one calibrated spectrum for each cycle, with its flags."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.calibration import loads
from instruments.calibration.outliers import outlier_spectra, receiver_jumps, spurious_channels
from instruments.files.gromora import level1
from instruments.files.level0 import Level0, Target
from instruments.files.netcdf import opened
from rtcore.errors import InputError, InputWarning, choose
from rtcore.sky import UNITS

if TYPE_CHECKING:
    import xarray

METHODS = {
    "hot-cold": (Target.HOT, Target.COLD, Target.SKY),
    "one-load": (Target.HOT, Target.SKY_LO_LOW, Target.SKY_LO_HIGH),
    "chopper-wheel": (Target.HOT, Target.SKY_LO_LOW, Target.SKY_LO_HIGH),
}
_MIN_SPECTRA = 2
_HOT_RANGE_K, _MAX_HOT_SCATTER_K = (230.0, 400.0), 0.5
_MAX_COLD_SCATTER_K = 2.0
_MAX_ELEVATION_SCATTER_DEG = 0.5


@dataclasses.dataclass(frozen=True)
class _Cycle:
    time: np.datetime64
    fields: dict[str, Any]
    flags: dict[str, bool]


def calibrate(
    level0: Any,
    *,
    method: str = "hot-cold",
    cycle_s: float = 600.0,
    unit: str | None = None,
    receiver_k: float | None = None,
    max_receiver_change: float = 0.01,
) -> "xarray.DataTree":
    """Level 1a from a level-0 file or dataset. Every cycle that holds a spectrum is kept, and flagged if need be.

    Args:
        method: "hot-cold", or for frequency switching "one-load" (which needs `receiver_k`) or "chopper-wheel".
        unit: "planck" (the default for hot-cold) or "rayleigh-jeans" (the only one for a switched spectrum).
        max_receiver_change: the share by which the system temperature may jump before a cycle is flagged.
    """
    method = choose(method, METHODS, "calibration method")
    unit = choose(unit or ("planck" if method == "hot-cold" else "rayleigh-jeans"), UNITS, "unit")
    if method != "hot-cold" and unit == "planck":
        raise InputError("a switched spectrum is a difference, and has no Planck temperature. Use rayleigh-jeans.")
    if (method == "one-load") != (receiver_k is not None) or not (cycle_s >= 1 and max_receiver_change > 0):
        raise InputError("give a cycle of 1 s or more, and a receiver temperature for the method one-load alone.")
    with opened(level0) as root:
        raw = Level0(root)
        _check(raw, method)
        rows = np.flatnonzero(np.isin(raw.targets, METHODS[method]) & ~np.isnat(raw.times))
        if ignored := len(raw.times) - len(rows):
            message = f"{raw.source}: {ignored} spectra have no time, or a target that {method} does not use."
            warnings.warn(message, InputWarning, stacklevel=2)
        number = raw.times[rows].astype("i8") // round(1e3 * cycle_s)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)  # a cycle that lacks a target gives NaN, and is flagged
            cycles = [
                _cycle(raw=raw, rows=rows[number == own], method=method, unit=unit, receiver_k=receiver_k)
                for own in np.unique(number)
            ]
    fields = {name: np.array([cycle.fields[name] for cycle in cycles]) for name in cycles[0].fields}
    flags = {name: np.array([cycle.flags[name] for cycle in cycles]) for name in cycles[0].flags}
    if method == "hot-cold":
        flags["noiseTemperatureOK"] = ~receiver_jumps(fields["noise_temperature"] + fields["THot"], max_receiver_change)
    fields["calibration_time"] = np.full(len(cycles), float(cycle_s))
    attrs = {"calibration_method": method, "raw_filename": raw.source, "ignored_spectra": np.int32(ignored)}
    return level1(
        level="1a",
        times=np.array([cycle.time for cycle in cycles]),
        frequency_hz=raw.frequency_hz,
        fields=fields,
        flags=flags,
        unit=unit,
        attrs=attrs,
    ).to_tree()


def _check(raw: Level0, method: str) -> None:
    for target in METHODS[method]:
        if not np.any((raw.targets == target) & ~np.isnat(raw.times)):
            raise InputError(
                f"{raw.source} has no target {target.value} ({target.name.lower()}), which {method} needs."
            )
    if "THot" not in raw.housekeeping:
        raise InputError(f"{raw.source} has no variable THot, the hot load's temperature. Add it.")
    if method == "hot-cold" and not {"TCold", "air_pressure"} & set(raw.housekeeping):
        raise InputError(f"{raw.source} has neither air_pressure, for a nitrogen load, nor TCold. Add one.")
    for name, (low, high) in [("THot", _HOT_RANGE_K), ("air_pressure", loads.AIR_PRESSURE_RANGE_PA)]:
        if name in raw.housekeeping and not np.any((raw.housekeeping[name] > low) & (raw.housekeeping[name] < high)):
            raise InputError(f"{raw.source}: {name} is implausible throughout. Check its `units` attribute.")


def _cycle(raw: Level0, rows: np.ndarray, method: str, unit: str, receiver_k: float | None) -> _Cycle:
    counts = raw.counts(rows)
    targets = raw.targets[rows]
    frequency_hz = raw.frequency_hz
    kept = np.ones(len(rows), bool)
    bad = np.zeros(len(frequency_hz), bool)
    for target in (target for target in METHODS[method] if target in targets):
        outlier, spurious = outlier_spectra(counts[targets == target])
        kept[targets == target], bad = ~outlier, bad | spurious
    used = {target: kept & (targets == target) for target in Target}
    on_sky = used[Target.SKY] | used[Target.SKY_LO_LOW] | used[Target.SKY_LO_HIGH]
    seconds = (raw.times[rows] - raw.times[rows[0]]) / np.timedelta64(1, "s")
    level = counts[:, ~bad].mean(axis=1)
    drift = _gain_drift(seconds, level, used[Target.HOT])
    mean = {target: (counts[own] / drift[own, None]).mean(axis=0) for target, own in used.items()}
    kept_values = {
        name: values[rows][on_sky if "angle" in name else slice(None)] for name, values in raw.housekeeping.items()
    }
    fields: dict[str, Any] = {
        name: np.nanmedian(values) for name, values in kept_values.items() if name != "ln2_level_ok"
    }
    hot = mean[Target.HOT]
    hot_k = fields["THot"]
    sensors_ok = True
    steady = True
    if method == "hot-cold":
        low_pa, high_pa = loads.AIR_PRESSURE_RANGE_PA
        if "TCold" not in fields:
            pressure_pa = fields["air_pressure"] if low_pa <= fields["air_pressure"] <= high_pa else np.nan
            fields["TCold"] = loads.nitrogen_temperature_k(pressure_pa)
        cold, cold_k = mean[Target.COLD], fields["TCold"]
        tb_k = loads.hot_cold_k(
            sky=mean[Target.SKY], hot=hot, cold=cold, hot_k=hot_k, cold_k=cold_k, frequency_hz=frequency_hz, unit=unit
        )
        noise_k = loads.receiver_temperature_k(
            hot=hot, cold=cold, hot_k=hot_k, cold_k=cold_k, frequency_hz=frequency_hz
        )
        bad |= spurious_channels(noise_k)
        fields["noise_temperature"] = np.median(noise_k[~bad])
        scatter_k = np.std((level / drift)[used[Target.COLD]]) * (hot_k - cold_k) / np.mean((hot - cold)[~bad])
        steady = scatter_k < _MAX_COLD_SCATTER_K and used[Target.COLD].sum() >= 0.7 * np.sum(targets == Target.COLD)
        steady &= not np.any(kept_values.get("ln2_level_ok", 1) == 0)
        sensors_ok = bool(0 < cold_k < hot_k)
    else:
        low = mean[Target.SKY_LO_LOW]
        high = mean[Target.SKY_LO_HIGH]
        sky = (low + high) / 2
        bad = bad | spurious_channels(hot)
        if receiver_k is None:
            tb_k = loads.chopper_wheel_k(low - high, sky, hot, hot_k)
        else:
            tb_k = loads.switched_k(
                difference=low - high, sky=sky, hot=hot, hot_k=hot_k, receiver_k=receiver_k, frequency_hz=frequency_hz
            )
            fields["sky_temperature"] = np.mean(
                loads.sky_from_one_load_k(
                    sky=sky, hot=hot, hot_k=hot_k, receiver_k=receiver_k, frequency_hz=frequency_hz
                )[~bad]
            )
    fields |= {
        "Tb": np.where(bad | ~np.isfinite(tb_k), np.nan, tb_k),
        "stdTHot": np.nanstd(kept_values["THot"]),
        "number_of_sky_spectra": np.int32(on_sky.sum()),
        "number_of_hot_spectra": np.int32(used[Target.HOT].sum()),
        "number_of_cold_spectra": np.int32(used[Target.COLD].sum()),
        "number_of_outlier_spectra": np.int32(np.sum(~kept)),
    }
    if "integration_time" in fields:
        fields["integration_time"] = raw.housekeeping["integration_time"][rows][on_sky].sum()
    if "elevation_angle" in fields:
        fields["mean_sky_elevation_angle"] = fields.pop("elevation_angle")
    flags = {
        "sufficientNumberOfIndices": min(used[own].sum() for own in METHODS[method]) >= _MIN_SPECTRA
        and bad.mean() < 0.5,
        "noiseTemperatureOK": True,
        "LN2SensorsOK": sensors_ok,
        "LN2LevelOK": steady,
        "hotLoadOK": _HOT_RANGE_K[0] < hot_k < _HOT_RANGE_K[1] and fields["stdTHot"] < _MAX_HOT_SCATTER_K,
        "pointingAngleOK": np.std(kept_values.get("elevation_angle", 0.0)) < _MAX_ELEVATION_SCATTER_DEG,
    }
    middle_s = seconds[on_sky].mean() if on_sky.any() else seconds.mean()
    return _Cycle(raw.times[rows[0]] + np.timedelta64(round(1e3 * middle_s), "ms"), fields, flags)


def _gain_drift(seconds: np.ndarray, level: np.ndarray, on_hot: np.ndarray) -> np.ndarray:
    """The gain of each spectrum, from a line through the hot load's counts. The targets are seen at different times."""
    if len(np.unique(seconds[on_hot])) < 3 or not np.isfinite(level[on_hot]).all():
        return np.ones(len(seconds))
    return np.polyval(np.polyfit(seconds[on_hot], level[on_hot] / level[on_hot].mean(), 1), seconds)
