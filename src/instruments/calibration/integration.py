"""From level 1a to level 1b: means over time or over bins of sky brightness, and their corrections."""

import collections
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from instruments.calibration import corrections
from instruments.calibration.radiance import black_body_k, from_radiance_k, to_radiance_k
from instruments.files.gromora import METEO, SPECTROMETER, level1
from instruments.files.level1 import listed_files, pieces_of
from instruments.files.level1_netcdf import main_spectra, matched, read_measurements
from instruments.files.measurement import Measurement
from instruments.files.netcdf import opened
from instruments.setups.schema import MAIN
from rtcore.constants import COSMIC_BACKGROUND_K
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

_SUMMED = ("integration_time", *(name for name in SPECTROMETER if name.startswith("number_of")))
_QUANTITIES = {"K": "temperature", "m": "length", "s": "duration", "hPa": "pressure", "1": "number"}
_MIN_GOOD_SHARE = 0.5
_MIN_TRANSMITTANCE = 0.15
_WING_SHARE = 0.1


class _Cycle(NamedTuple):
    measurement: Measurement
    fields: dict[str, float]
    method: str


class _Bin:
    """Sums over the good cycles, each weighted by its number of sky spectra."""

    def __init__(self, channels: int) -> None:
        self.radiance_k = np.zeros(channels)
        self.weight = 0.0
        self.good = 0
        self.sums: collections.Counter[str] = collections.Counter()
        self.times_ms: list[float] = []
        self.flagged: collections.Counter[str] = collections.Counter()

    def add(self, cycle: _Cycle, radiance_k: np.ndarray) -> None:
        self.times_ms.append(float(cycle.measurement.time.astype("i8")))
        failed = [name for name, value in cycle.measurement.flags.items() if value != 1]
        self.flagged.update(failed)
        self.sums["number_of_outlier_spectra"] += cycle.fields.get("number_of_outlier_spectra", 0)  # type: ignore[assignment]
        if failed or np.isfinite(radiance_k).mean() < _MIN_GOOD_SHARE:
            return
        weight = cycle.fields.get("number_of_sky_spectra", 1.0)
        # A channel that is bad in one cycle stays NaN: a mean over other times would not match its neighbours.
        self.radiance_k += weight * radiance_k
        self.weight = self.weight + weight
        self.good = self.good + 1
        values = {**cycle.fields, "time": self.times_ms[-1], "number_of_outlier_spectra": 0}
        self.sums.update({name: value * (1 if name in _SUMMED else weight) for name, value in values.items()})

    def mean(self, name: str) -> float:
        return self.sums[name] if name in _SUMMED else self.sums[name] / self.weight if self.weight else np.nan


def integrate(
    level1a: Any,
    *,
    interval_s: float = 3600.0,
    brightness_edges_k: Sequence[float] | None = None,
    window_transmittance: float = 1.0,
    leakage: float = 0.0,
    nonlinearity_k: float = 0.0,
) -> "xarray.DataTree":
    """Level 1b from level-1a files or a tree. Flagged cycles are counted and left out; their interval is kept.

    Args:
        brightness_edges_k: bin by mean sky brightness between these edges, instead of by time.
        leakage, nonlinearity_k: of the spectrometer; 0.08 and −0.2 K for the AC240.
    """
    edges_k = None if brightness_edges_k is None else np.array(brightness_edges_k, float)
    if not interval_s >= 1 or (edges_k is not None and (len(edges_k) < 2 or not np.all(np.diff(edges_k) > 0))):
        raise InputError("give an interval of 1 s or more, or two or more rising edges of brightness.")
    bins: dict[int, _Bin] = {}
    first, outside, seen = None, 0, set()
    for cycle in _cycles(level1a):
        first, own = first or cycle, cycle.measurement
        data = own.bands[MAIN]
        unit = first.measurement.unit or "planck"
        frequency_hz = first.measurement.bands[MAIN].frequency_hz
        if frequency_hz is None or np.isnat(own.time) or len(data.y_k) != 1 or own.time in seen:
            raise InputError(f"{own.source} needs frequencies, and a time of its own for each spectrum. Correct it.")
        if not np.array_equal(np.asarray(data.frequency_hz), frequency_hz) or (own.unit or "planck", cycle.method) != (
            unit,
            first.method,
        ):
            raise InputError(
                f"{own.source} differs from the first file in channels or calibration. Integrate it apart."
            )
        seen.add(own.time)
        key = int(own.time.astype("i8") // round(1e3 * interval_s))
        if edges_k is not None:
            good_k = data.y_k[np.isfinite(data.y_k)]
            key = int(
                np.searchsorted(
                    edges_k, cycle.fields.get("sky_temperature", good_k.mean() if good_k.size else np.nan), "right"
                )
            )
            if key in (0, len(edges_k)):
                outside += 1
                continue
        if key not in bins:
            bins[key] = _Bin(len(frequency_hz))
        bins[key].add(cycle, to_radiance_k(frequency_hz, data.y_k[0], unit))
    if not bins or first is None or frequency_hz is None:
        raise InputError("no calibrated spectrum falls into any bin. Check the input and the edges of brightness.")

    times_ms = {key: own.mean("time") if own.good else np.mean(own.times_ms) for key, own in bins.items()}
    ordered = [bins[key] for key in sorted(bins, key=times_ms.__getitem__)]
    fields = {
        name: np.array([own.mean(name) for own in ordered]) for name in {*first.fields, "number_of_outlier_spectra"}
    }
    fields["Tb"] = from_radiance_k(
        frequency_hz, np.array([own.radiance_k / (own.weight or np.nan) for own in ordered]), unit
    )
    used, total = np.array([(own.good, len(own.times_ms)) for own in ordered], "i4").T
    fields |= {"number_of_calibrated_spectra": used, "number_of_flagged_spectra": total - used}
    fields = _corrected(
        fields=fields,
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
    flags |= {f"all_{name}": np.array([not own.flagged[name] for own in ordered]) for name in first.measurement.flags}
    attrs = {
        "calibration_method": first.method,
        "window_transmittance": window_transmittance,
        "leakage": leakage,
        "nonlinearity_k": nonlinearity_k,
        "spectra_outside_the_bins": np.int32(outside),
    }
    times = np.sort(list(times_ms.values())).round().astype("i8").astype("datetime64[ms]")
    return level1(
        level="1b", times=times, frequency_hz=frequency_hz, fields=fields, flags=flags, unit=unit, attrs=attrs
    ).to_tree()


def _cycles(level1a: Any) -> Iterator[_Cycle]:
    given = level1a if isinstance(level1a, list | tuple) else [level1a]
    for source in listed_files(given, (".nc", ".nc4")) if isinstance(given[0], str | os.PathLike) else given:
        with opened(source) as root:
            main, columns = main_spectra(root), {}
            if main.name.lower() != "tb":
                raise InputError(f"{root.source} is not level 1a: its spectra are already corrected. Give level 1a.")
            for group, table in [(main.group, SPECTROMETER), (root.child("meteo") or main.group, METEO)]:
                for name, (unit, _) in table.items():
                    if name != "stdTHot" and (own := group.find(name)):
                        values = group.quantity(own, _QUANTITIES.get(unit, "angle"), unit=unit)
                        columns[name] = matched(group, values, main, slice(None))
            method = str(root.product.attrs.get("calibration_method", "hot-cold"))
            for rows in pieces_of(main.count, main.values_each):
                for row, measurement in enumerate(read_measurements(root, rows, []), rows.start):
                    yield _Cycle(measurement, {name: float(values[row]) for name, values in columns.items()}, method)


def _corrected(
    fields: dict[str, np.ndarray],
    frequency_hz: np.ndarray,
    unit: str,
    method: str,
    transmittance: float,
    leakage: float,
    nonlinearity_k: float,
) -> dict[str, np.ndarray]:
    """In the reverse of the signal's order: the spectrometer, the window, the troposphere."""
    fields, switched = dict(fields), method != "hot-cold"
    if leakage or nonlinearity_k:
        if switched and nonlinearity_k:
            raise InputError("the non-linearity correction is for total power. Leave it out for a switched spectrum.")
        load_k = {
            key: fields[name][:, None] for key, name in [("hot_k", "THot"), ("cold_k", "TCold")] if name in fields
        }
        fields["Tb"] = corrections.correct_leakage(fields["Tb"], leakage, nonlinearity_k, **load_k)
    tb_k = fields["Tb"]
    sky_k = fields.get("sky_temperature")
    if transmittance != 1:
        if "TWindow" not in fields or method == "chopper-wheel":
            raise InputError("the window correction needs TWindow in level 0, and a method other than chopper-wheel.")
        outside_k = corrections.correct_window(
            tb_k=tb_k,
            transmittance=transmittance,
            window_k=fields["TWindow"][:, None],
            frequency_hz=frequency_hz,
            unit=unit,
        )
        tb_k = tb_k / transmittance if switched else outside_k
        if sky_k is not None:
            sky_k = corrections.correct_window(
                tb_k=sky_k,
                transmittance=transmittance,
                window_k=fields["TWindow"],
                frequency_hz=frequency_hz.mean(),
                unit=unit,
            )
            fields["sky_temperature"] = sky_k
    fields["Tb_win_corr"] = tb_k
    if "air_temperature" in fields and (sky_k is not None or not switched):
        middle_hz = frequency_hz.mean()
        radiance_k = to_radiance_k(frequency_hz, tb_k, unit)
        if sky_k is None:
            wings = abs(frequency_hz - middle_hz) >= np.quantile(abs(frequency_hz - middle_hz), 1 - 2 * _WING_SHARE)
            sky_k = np.ma.masked_invalid(radiance_k[:, wings]).mean(axis=1).filled(np.nan)
        layer_k = black_body_k(middle_hz, corrections.troposphere_temperature_k(fields["air_temperature"], sky_k))
        opacity = corrections.tropospheric_opacity(sky_k, layer_k, black_body_k(middle_hz, COSMIC_BACKGROUND_K))
        # In radiance, since noise takes a corrected wing below zero, where there is no Planck temperature.
        above_k = corrections.correct_troposphere(radiance_k, opacity[:, None], 0.0 if switched else layer_k[:, None])
        fields |= {"tropospheric_opacity": opacity, "tropospheric_transmittance": np.exp(-opacity), "Tb_corr": above_k}
    return fields
