"""From level 0 to level 1a: one calibrated spectrum for each cycle, with its flags."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from instruments.calibration import loads
from instruments.calibration.balanced_cycle import calibrate_balanced
from instruments.calibration.methods import (
    COLD_REFERENCES,
    METHODS,
    calibrate_switched,
    calibrate_total_power,
    screen_counts,
)
from instruments.calibration.outliers import find_receiver_jumps
from instruments.files.datasets.netcdf import open_group
from instruments.files.datasets.product import require_kind
from instruments.files.level0 import Level0, Target
from instruments.files.level1.gromora import level1
from rtcore.errors import InputError, InputWarning, choose
from rtcore.sky.brightness import UNITS

if TYPE_CHECKING:
    import xarray

_MIN_SPECTRA = 2
_HOT_RANGE_K, _MAX_HOT_SCATTER_K = (230.0, 400.0), 0.5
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
    """Calibrate raw counts to level 1a. Every cycle that holds a spectrum is kept, and a doubtful one is flagged.

    Args:
        level0: a file or a dataset.
        method: "hot-cold"; "balanced"; or for frequency switching "one-load" or "chopper-wheel".
        cycle_s: the length of a calibration cycle.
        unit: "planck" (the default for hot-cold) or "rayleigh-jeans" (the only one for a difference).
        receiver_k: the receiver's noise temperature, for "one-load" alone.
        max_receiver_change: the share by which the system temperature may jump before a cycle is flagged.
    """
    method = choose(method, METHODS, "calibration method")
    unit = choose(unit or ("planck" if method == "hot-cold" else "rayleigh-jeans"), UNITS, "unit")
    if method != "hot-cold" and unit == "planck":
        raise InputError(
            "a switched or balanced spectrum is a difference, and has no Planck temperature. Use rayleigh-jeans."
        )
    if (method == "one-load") != (receiver_k is not None) or not (cycle_s >= 1 and max_receiver_change > 0):
        raise InputError(
            "give a cycle of 1 s or more. Give a receiver temperature with the method one-load, and with no other."
        )
    with open_group(level0) as root:
        require_kind(root.product.attrs, root.source, (), "Give the raw counts.")
        raw = Level0(root)
        _check(raw, method)
        targets = [*METHODS[method], *(COLD_REFERENCES if method == "balanced" else ())]
        rows = np.flatnonzero(np.isin(raw.targets, targets) & ~np.isnat(raw.times))
        if ignored := len(raw.times) - len(rows):
            message = f"{raw.source}: {ignored} spectra have no time, or a target that {method} does not use."
            warnings.warn(message, InputWarning, stacklevel=2)
        cycle_of_row = raw.times[rows].astype("i8") // round(1e3 * cycle_s)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)  # a cycle that lacks a target gives NaN, and is flagged
            cycles = [
                _cycle(raw=raw, rows=rows[cycle_of_row == number], method=method, unit=unit, receiver_k=receiver_k)
                for number in np.unique(cycle_of_row)
            ]
    fields = {name: np.array([cycle.fields[name] for cycle in cycles]) for name in cycles[0].fields}
    flags = {name: np.array([cycle.flags[name] for cycle in cycles]) for name in cycles[0].flags}
    if not flags["sufficientNumberOfIndices"].any():
        message = (
            f"{raw.source}: no cycle of {cycle_s / 60:g} min has enough good spectra. Each needs two of every target."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    if "noise_temperature" in fields:
        flags["noiseTemperatureOK"] = ~find_receiver_jumps(
            fields["noise_temperature"] + fields["THot"], max_receiver_change
        )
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
            fitting = [name for name, targets in METHODS.items() if np.isin(targets, raw.targets).all()]
            cure = f"Its targets suit the method {' or '.join(fitting)}." if fitting else "Correct the variable target."
            raise InputError(
                f"{raw.source} has no target {target.value} ({target.name.lower()}), which {method} needs. {cure}"
            )
    if "THot" not in raw.housekeeping:
        raise InputError(f"{raw.source} has no variable THot, the hot load's temperature. Add it.")
    if method == "balanced":
        _check_balanced(raw)
    uses_cold_load = method in ("hot-cold", "balanced") and Target.COLD in raw.targets
    if uses_cold_load and not {"TCold", "air_pressure"} & set(raw.housekeeping):
        raise InputError(f"{raw.source} has neither air_pressure, for a nitrogen load, nor TCold. Add one.")
    for name, (low, high) in [("THot", _HOT_RANGE_K), ("air_pressure", loads.AIR_PRESSURE_RANGE_PA)]:
        if name in raw.housekeeping and not np.any((raw.housekeeping[name] > low) & (raw.housekeeping[name] < high)):
            raise InputError(f"{raw.source}: {name} is implausible throughout. Check its `units` attribute.")


def _check_balanced(raw: Level0) -> None:
    if not np.isin(raw.targets, COLD_REFERENCES).any():
        raise InputError(f"{raw.source} has no target 2 (cold) or 6 (tipping). A balanced spectrum needs one of them.")
    for name in ("air_temperature", "elevation_angle"):
        if name not in raw.housekeeping:
            raise InputError(f"{raw.source} has no variable {name}, which a balanced spectrum needs. Add it.")
    if not np.ptp(raw.housekeeping["elevation_angle"]):
        raise InputError(f"{raw.source} has one elevation_angle for all targets. Give each spectrum its own.")


def _cycle(
    *, raw: Level0, rows: Int[np.ndarray, " spectrum"], method: str, unit: str, receiver_k: float | None
) -> _Cycle:
    seconds = (raw.times[rows] - raw.times[rows[0]]) / np.timedelta64(1, "s")
    counts = screen_counts(raw.counts(rows), raw.targets[rows], seconds)
    on_sky = counts.on_sky
    housekeeping = {
        name: values[rows][on_sky] if "angle" in name else values[rows] for name, values in raw.housekeeping.items()
    }
    fields = {name: np.nanmedian(values) for name, values in housekeeping.items() if name != "ln2_level_ok"}
    hot_k = fields["THot"]
    if method == "hot-cold":
        calibrated = calibrate_total_power(counts, fields, raw.frequency_hz, unit)
    elif method == "balanced":
        calibrated = calibrate_balanced(counts, fields, raw.frequency_hz, raw.housekeeping["elevation_angle"][rows])
    else:
        calibrated = calibrate_switched(counts, hot_k, receiver_k, raw.frequency_hz)
    seen_times = raw.times[rows][on_sky] if on_sky.any() else raw.times[rows]
    fields |= calibrated.fields | {
        "Tb": np.where(calibrated.bad | ~np.isfinite(calibrated.tb_k), np.nan, calibrated.tb_k),
        "first_sky_time": seen_times.min(),
        "last_sky_time": seen_times.max(),
        "stdTHot": np.nanstd(housekeeping["THot"]),
        "number_of_sky_spectra": np.int32(on_sky.sum()),
        "number_of_hot_spectra": np.int32(counts.used[Target.HOT].sum()),
        "number_of_cold_spectra": np.int32(counts.used[Target.COLD].sum()),
        "number_of_outlier_spectra": np.int32(counts.outlier_count),
    }
    if "integration_time" in fields:
        fields["integration_time"] = housekeeping["integration_time"][on_sky].sum()
    if "elevation_angle" in fields:
        fields["mean_sky_elevation_angle"] = fields.pop("elevation_angle")
    runs_dry = method == "hot-cold" and np.any(housekeeping.get("ln2_level_ok", 1) == 0)
    fewest_spectra = min(counts.used[target].sum() for target in METHODS[method])
    flags = {
        "sufficientNumberOfIndices": fewest_spectra >= _MIN_SPECTRA and calibrated.bad.mean() < 0.5,
        "noiseTemperatureOK": True,  # judged later, against the cycles around this one
        "LN2SensorsOK": calibrated.cold_load_known,
        "LN2LevelOK": calibrated.cold_load_steady and not runs_dry,
        "hotLoadOK": _HOT_RANGE_K[0] < hot_k < _HOT_RANGE_K[1] and fields["stdTHot"] < _MAX_HOT_SCATTER_K,
        "pointingAngleOK": np.std(housekeeping.get("elevation_angle", 0.0)) < _MAX_ELEVATION_SCATTER_DEG,
        **calibrated.flags,
    }
    middle_s = seconds[on_sky].mean() if on_sky.any() else seconds.mean()
    return _Cycle(raw.times[rows[0]] + np.timedelta64(round(1e3 * middle_s), "ms"), fields, flags)
