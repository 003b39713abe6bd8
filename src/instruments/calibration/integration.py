"""From level 1a to level 1b: means over time or over bins of sky brightness."""

import collections
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.calibration.level1b_corrections import apply_corrections
from instruments.calibration.radiance import from_radiance_k, to_radiance_k
from instruments.files.datasets.netcdf import ColumnVariable, Group, open_group
from instruments.files.datasets.product import require_kind
from instruments.files.inputs import level1a_files
from instruments.files.level1.gromora import METEO, SPECTROMETER, level1
from instruments.files.level1.group_times import values_at_main_times, weather_at
from instruments.files.level1.netcdf import read_measurements
from instruments.files.level1.sources import pieces_of
from instruments.files.level1.variables import Spectra, main_spectra
from instruments.files.measurement import Measurement
from instruments.setups.schema import MAIN
from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import Column

if TYPE_CHECKING:
    import xarray

_SUMMED = ("integration_time", *(name for name in SPECTROMETER if name.startswith("number_of")))
_QUANTITIES = {"K": "temperature", "m": "length", "s": "duration", "hPa": "pressure", "1": "number"}
_PLAUSIBLE = {"air_temperature": (150.0, 350.0), "air_pressure": (0.0, 2e5), "lat": (-90.0, 90.0)}
_ANY = (-360.0, 1e8)  # beyond these, a row of nines is a fill value
_LONGEST_CYCLE = np.timedelta64(1, "D")  # further from its time, a start or an end is a fill value
_MIN_GOOD_SHARE = 0.5
_MIN_TRANSMITTANCE = 0.15


class _StoredCycle(NamedTuple):
    measurement: Measurement
    fields: dict[str, float]
    method: str

    @property
    def frequency_hz(self) -> np.ndarray:
        return np.asarray(self.measurement.bands[MAIN].frequency_hz)

    @property
    def unit(self) -> str:
        return self.measurement.unit or "planck"

    @property
    def sky_k(self) -> float:
        """The mean brightness. For a switched spectrum, it is that of the sky itself."""
        y_k = self.measurement.bands[MAIN].y_k
        good_k = y_k[np.isfinite(y_k)]
        return self.fields.get("sky_temperature", good_k.mean() if good_k.size else np.nan)


class _Bin:
    """Sums over the good cycles, each weighted by its number of sky spectra."""

    def __init__(self, channels: int) -> None:
        self.radiance_k = np.zeros(channels)
        self.weight = 0.0
        self.good = 0
        self.sums: collections.Counter[str] = collections.Counter()
        self.weights: collections.Counter[str] = collections.Counter()
        self.times_ms: list[float] = []
        self.spans: dict[bool, list[np.datetime64]] = {True: [], False: []}  # of the good cycles, and of the others
        self.flagged: collections.Counter[str] = collections.Counter()

    def add(self, cycle: _StoredCycle, radiance_k: np.ndarray) -> None:
        self.times_ms.append(float(cycle.measurement.time.astype("i8")))
        failed = [name for name, value in cycle.measurement.flags.items() if value != 1]
        self.flagged.update(failed)
        self.sums["number_of_outlier_spectra"] += cycle.fields.get("number_of_outlier_spectra", 0)  # type: ignore[assignment]
        is_good = not failed and bool(np.isfinite(radiance_k).mean() >= _MIN_GOOD_SHARE)
        measurement = cycle.measurement
        moments = measurement.start_time, measurement.time, measurement.end_time
        self.spans[is_good] += [time for time in moments if abs(time - measurement.time) < _LONGEST_CYCLE]
        if not is_good:
            return
        weight = cycle.fields.get("number_of_sky_spectra", 1.0)
        # A channel that is bad in one cycle stays NaN: a mean over other times would not match its neighbours.
        self.radiance_k += weight * radiance_k
        self.weight = self.weight + weight
        self.good = self.good + 1
        values = {**cycle.fields, "time": self.times_ms[-1], "number_of_outlier_spectra": 0}
        known = {name: value for name, value in values.items() if name in _SUMMED or np.isfinite(value)}
        self.sums.update({name: value * (1 if name in _SUMMED else weight) for name, value in known.items()})
        self.weights.update(dict.fromkeys(known, weight))

    def mean(self, name: str) -> float:
        """The mean of a field over the cycles that state it."""
        return self.sums[name] if name in _SUMMED else self.sums[name] / (self.weights[name] or np.nan)

    def time_ms(self) -> float:
        """The mean time of the good cycles, or else of all."""
        return self.mean("time") if self.good else float(np.mean(self.times_ms))


def integrate(
    level1a: Any,
    *,
    interval_s: float = 3600.0,
    brightness_edges_k: Sequence[float] | None = None,
    window_transmittance: float = 1.0,
    leakage: float = 0.0,
    nonlinearity_k: float = 0.0,
) -> "xarray.DataTree":
    """Average level 1a into level 1b. A flagged cycle is counted and left out, but its interval is kept.

    Args:
        level1a: files, folders or trees.
        interval_s: the length of an integration.
        brightness_edges_k: [edge] bin by mean sky brightness between these rising edges, instead of by time.
        window_transmittance: correct for this window.
        leakage: correct for this leakage of the spectrometer; 0.08 for the AC240.
        nonlinearity_k: and for this bias halfway between the loads; −0.2 for the AC240.
    """
    edges_k = None if brightness_edges_k is None else np.array(brightness_edges_k, float)
    if not interval_s >= 1 or (edges_k is not None and (len(edges_k) < 2 or not np.all(np.diff(edges_k) > 0))):
        raise InputError("give an interval of 1 s or more, or two or more rising edges of brightness.")
    first, bins, outside = _sort_into_bins(_cycles(level1a), interval_s, edges_k)
    frequency_hz, unit = first.frequency_hz, first.unit

    averaged = {name for interval in bins for name in interval.weights}
    names = {*first.fields, *averaged, "number_of_outlier_spectra"} - {"time"}
    fields = {name: np.array([interval.mean(name) for interval in bins]) for name in names}
    mean_radiance_k = np.array([interval.radiance_k / (interval.weight or np.nan) for interval in bins])
    used = np.array([interval.good for interval in bins], "i4")
    total = np.array([len(interval.times_ms) for interval in bins], "i4")
    fields |= {
        "Tb": from_radiance_k(frequency_hz, mean_radiance_k, unit),
        "first_sky_time": np.array([min(interval.spans[interval.good > 0]) for interval in bins]),
        "last_sky_time": np.array([max(interval.spans[interval.good > 0]) for interval in bins]),
        "number_of_calibrated_spectra": used,
        "number_of_flagged_spectra": total - used,
    }
    fields = apply_corrections(
        fields,
        frequency_hz=frequency_hz,
        unit=unit,
        method=first.method,
        transmittance=window_transmittance,
        leakage=leakage,
        nonlinearity_k=nonlinearity_k,
    )

    flags = {"sufficientNumberOfAvgSpectra": (used > 0) & (used >= _MIN_GOOD_SHARE * total)}
    if "tropospheric_transmittance" in fields:
        flags["tropospheric_transmittance_OK"] = fields["tropospheric_transmittance"] > _MIN_TRANSMITTANCE
    for name in first.measurement.flags:
        flags[f"all_{name}"] = np.array([not interval.flagged[name] for interval in bins])
    attrs = {
        "calibration_method": first.method,
        "window_transmittance": window_transmittance,
        "leakage": leakage,
        "nonlinearity_k": nonlinearity_k,
        "spectra_outside_the_bins": np.int32(outside),
    }
    times = np.round([interval.time_ms() for interval in bins]).astype("i8").astype("datetime64[ms]")
    return level1(
        level="1b", times=times, frequency_hz=frequency_hz, fields=fields, flags=flags, unit=unit, attrs=attrs
    ).to_tree()


def _sort_into_bins(
    cycles: Iterable[_StoredCycle], interval_s: float, edges_k: Float[np.ndarray, " edge"] | None
) -> tuple[_StoredCycle, list[_Bin], int]:
    """Sort the cycles into bins.

    Give the first cycle, the bins in order of time, and the number of cycles in no bin.
    """
    bins: dict[int, _Bin] = {}
    first = None
    outside = 0
    seen_times = set()
    for cycle in cycles:
        first = first or cycle
        measurement = cycle.measurement
        data = measurement.bands[MAIN]
        is_dated = not np.isnat(measurement.time) and measurement.time not in seen_times
        if first.measurement.bands[MAIN].frequency_hz is None or not is_dated or len(data.y_k) != 1:
            raise InputError(
                f"{measurement.source} needs frequencies, and a time of its own for each spectrum. Correct it."
            )
        same_channels = np.array_equal(cycle.frequency_hz, first.frequency_hz)
        if not same_channels or (cycle.unit, cycle.method) != (first.unit, first.method):
            raise InputError(
                f"{measurement.source} differs from the first file in channels or calibration. Integrate it separately."
            )
        seen_times.add(measurement.time)
        if edges_k is None:
            key = int(measurement.time.astype("i8") // round(1e3 * interval_s))
        elif (key := int(np.searchsorted(edges_k, cycle.sky_k, "right"))) in (0, len(edges_k)):
            outside += 1
            continue
        if key not in bins:
            bins[key] = _Bin(len(first.frequency_hz))
        bins[key].add(cycle, to_radiance_k(first.frequency_hz, data.y_k[0], first.unit))
    if first is None:
        raise InputError("the input holds no level 1a. Give the output of `mesoline calibrate`.")
    if not bins:
        raise InputError("no calibrated spectrum falls into any bin. Check the input and the edges of brightness.")
    return first, sorted(bins.values(), key=_Bin.time_ms), outside


def _cycles(level1a: Any) -> Iterator[_StoredCycle]:
    given = level1a if isinstance(level1a, list | tuple) else [level1a]
    for source in level1a_files(given) if isinstance(given[0], str | os.PathLike) else given:
        with open_group(source) as root:
            require_kind(root.product.attrs, root.source, ("level1a", "level1b"), "Give level 1a.")
            main = main_spectra(root)
            if main.name.lower() != "tb":
                raise InputError(f"{root.source} is not level 1a: its spectra are already corrected. Give level 1a.")
            columns = _housekeeping(root, main)
            method = str(root.product.attrs.get("calibration_method", "hot-cold"))
            for rows in pieces_of(main.count, main.values_each):
                for row, measurement in enumerate(read_measurements(root, rows, []), rows.start):
                    fields = {name: float(values[row]) for name, values in columns.items()}
                    yield _StoredCycle(measurement, fields | _circumstances(measurement), method)


def _housekeeping(root: Group, main: Spectra) -> dict[str, Float[np.ndarray, " time"]]:
    """The instrument's and the weather station's values at the time of each cycle."""
    columns = {}
    for group, table, at_cycles in [
        (main.group, SPECTROMETER, values_at_main_times),
        (root.child("meteo") or main.group, METEO, weather_at),
    ]:
        for name, (unit, _) in table.items():
            if name != "stdTHot" and (found := group.find(name)):
                column = Column(name, name, _QUANTITIES.get(unit, "angle"), plausible=_PLAUSIBLE.get(name, _ANY))
                values = group.values(ColumnVariable(found, column), unit=unit)
                columns[name] = at_cycles(group, values, main, slice(None))
    if missing := int(np.isnan(columns.get("air_temperature", 0.0)).sum()):
        warnings.warn(
            f"{root.source}: {missing} cycles have no air_temperature near their time. "
            "An interval with no air temperature gets "
            "no opacity and no Tb_corr. Check the weather station's data and its clock.",
            InputWarning,
            stacklevel=2,
        )
    return columns


def _circumstances(measurement: Measurement) -> dict[str, float]:
    """The place and the angles of a measurement, under GROMORA's names."""
    stated = {
        "lat": measurement.latitude_deg,
        "lon": measurement.longitude_deg,
        "alt": measurement.altitude_m,
        "azimuth_angle": measurement.azimuth_deg,
        "mean_sky_elevation_angle": np.nan if measurement.zenith_deg is None else 90 - float(measurement.zenith_deg[0]),
    }
    return {name: value for name, value in stated.items() if np.isfinite(value)}
