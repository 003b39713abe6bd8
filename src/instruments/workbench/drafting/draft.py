"""Drafting the text of a setup from a spectrum's file. Every value that the file does not give is marked."""

import itertools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.elements.setup import load_setup
from instruments.files.datasets.containers import is_container
from instruments.files.datasets.product import FORMAT_VERSION
from instruments.files.level1.sources import measurements_of
from instruments.files.measurement import PLAUSIBLE_K, Measurement
from instruments.setups.level1 import TIME_KEYS
from instruments.setups.load import with_changes
from instruments.setups.merge import Raw
from instruments.setups.schema import MAIN, ROLES
from instruments.workbench.drafting.identification import LEAST_CHANNELS, identify_lines
from instruments.workbench.drafting.layout import VIEW_KEYS, guess_layout
from instruments.workbench.drafting.lines import SeenLine
from instruments.workbench.drafting.receiver import channel_tables, estimate_noise
from instruments.workbench.drafting.sheet import Sheet
from instruments.workbench.drafting.state import add_air_and_state
from rtcore.errors import InputError, InputWarning, collect_input_warnings
from rtcore.text.decode import PathLike

_MOST_TRIED = 20
_ZEEMAN_REACH_HZ = 10e6
_SITE = {
    "altitude_m": "the site's, above sea level",
    "latitude_deg": "north. It chooses the climatology",
    "longitude_deg": "east. The temperatures need it",
}
# Only what reading a file needs.
_READING_SETUP = {
    "observer": {"altitude_m": 0.0, "zenith_angle_deg": 0.0},
    "absorption": {},
    "sensor": {"unit": "planck", "channels": {"frequency_hz": 1e9}},
}


class _Spectrum(NamedTuple):
    measurement: Measurement
    frequency_hz: Float[np.ndarray, " channel"]  # rising
    y_k: Float[np.ndarray, "view channel"]  # NaN at bad channels


def draft_setup(level1: PathLike, changes: Mapping[str, Any] | None = None) -> str:
    """Return a commented setup, as TOML, for the first usable spectrum in a file.

    A value that the file does not give is marked MISSING or ASSUMED, and is named in a warning.

    Args:
        level1: a table, or a netCDF, HDF5, MATLAB or FITS file.
        changes: dotted keys and their values, as for `--set`: the site's, or where the file keeps its spectrum.
    """
    path, changes = os.fspath(level1), dict(changes or {})
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name one of its spectra's files.")
    given = with_changes({}, {key: value for key, value in changes.items() if not key.lower().startswith(ROLES)})
    sheet = Sheet({"name": "my-station"})
    spectrum = _read(path, given, changes, sheet)
    frequency_hz = spectrum.frequency_hz + given.get("sensor", {}).get("frequency_correction_hz", 0.0)
    is_limb = _add_observer(spectrum.measurement, sheet)
    noise_k, length = estimate_noise(spectrum.y_k[np.isfinite(spectrum.y_k).sum(axis=1).argmax()])
    seen, throw_hz, has_image = identify_lines(
        path, frequency_hz, spectrum.y_k, noise_k=noise_k, is_limb=is_limb, lo_hz=_given_lo_hz(given), sheet=sheet
    )
    add_air_and_state(
        sheet, seen, is_limb=is_limb, is_switched=bool(throw_hz), step_hz=float(np.median(np.diff(frequency_hz)))
    )
    _add_sensor(spectrum.measurement, frequency_hz, seen, throw_hz, sheet)
    if has_image:
        sheet.mark_missing(
            "sensor.mixer", "the spectrum shows the image sideband. Give { lo_hz = ..., image_gain = ... }"
        )
    sheet.put("noise.sigma_k", "estimate", f"from each spectrum; this one has {noise_k:.2g} K")
    if noise_k > 0:
        sheet.put("noise.simulated_k", float(f"{noise_k:.2g}"))
    if length:
        sheet.put("noise.correlation", {"shape": "gaussian", "length_channels": round(length, 2)}, "as measured")
    order = ["name", "level1", "observer", "atmosphere", "absorption", "sensor", "noise", "solver", "retrieve"]
    sheet.values = with_changes({key: sheet.values[key] for key in order if key in sheet.values}, changes)
    for table, keys in given.items():
        for key in keys if isinstance(keys, dict) else ():
            sheet.settle(f"{table}.{key}")
    _check(sheet.values)
    sheet.notes.insert(0, f"mesoline setup, format version {FORMAT_VERSION}, drafted from {Path(path).name}.")
    for question in sheet.open_questions():
        warnings.warn(f"the spectrum cannot tell all. {question}", InputWarning, stacklevel=2)
    return sheet.as_toml()


def _given_lo_hz(given: Raw) -> float | None:
    mixer = given.get("sensor", {}).get("mixer")
    lo_hz = mixer.get("lo_hz") if isinstance(mixer, dict) else None
    return lo_hz if isinstance(lo_hz, int | float) else None


def _check(values: Raw) -> None:
    """Check that the draft loads when the missing values are filled in."""
    observer = values["observer"]
    stand_ins = {"altitude_m": 1e6} | ({} if "tangent_altitude_m" in observer else {"zenith_angle_deg": 0.0})
    load_setup(values | {"observer": stand_ins | observer})


def _read(path: str, given: Raw, changes: Mapping[str, Any], sheet: Sheet) -> _Spectrum:
    """Read the first usable spectrum.

    The layout is guessed only if mesoline's own reader refuses the file, or misses a time or an angle that an
    attribute gives. The warnings of that attempt are then dropped.
    """
    layout = given.get("level1", {})
    if not is_container(path):
        return _first_usable(path, layout)
    if not layout:
        try:
            spectrum, doubts = collect_input_warnings(lambda: _first_usable(path, {}))
        except InputError:
            pass
        else:
            if not _attributes_tell_more(path, spectrum.measurement):
                for doubt in doubts:
                    warnings.warn(doubt, InputWarning, stacklevel=3)
                return spectrum
    guess_layout(path, layout, sheet)
    of_layout = {key: value for key, value in changes.items() if key.lower().startswith("level1")}
    return _first_usable(path, with_changes({"level1": sheet.values["level1"]}, of_layout)["level1"])


def _attributes_tell_more(path: str, measurement: Measurement) -> bool:
    lacks_views = measurement.zenith_deg is None and measurement.tangent_altitude_m is None
    lacking = (*(VIEW_KEYS if lacks_views else ()), *(TIME_KEYS if np.isnat(measurement.time) else ()))
    if not lacking:
        return False
    trial = Sheet()
    try:
        guess_layout(path, {}, trial)
    except InputError:
        return False
    return any("@" in str(trial.values["level1"].get(key)) for key in lacking)


def _first_usable(path: str, layout: Raw) -> _Spectrum:
    setup = load_setup(_READING_SETUP | ({"level1": layout} if layout else {}))
    problem = f"none of its first spectra has {LEAST_CHANNELS} good channels. Check the file."
    for measurement in itertools.islice(measurements_of(path, setup), _MOST_TRIED):
        data = measurement.bands.get(MAIN)
        if data is None or measurement.problem:
            problem = measurement.problem or problem
            continue
        if data.frequency_hz is None:
            raise InputError(f"{path} states no frequencies, so no line can be identified. Add them to the file.")
        frequency_hz, order = np.unique(data.frequency_hz, return_index=True)
        is_stated = frequency_hz > 0
        y_k = data.y_k[:, order[is_stated]]
        y_k = np.where((y_k > PLAUSIBLE_K[0]) & (y_k < PLAUSIBLE_K[1]), y_k, np.nan)
        if np.isfinite(y_k).sum(axis=1).max() >= LEAST_CHANNELS:
            return _Spectrum(measurement, frequency_hz[is_stated], y_k)
    raise InputError(f"{path}: {problem}")


def _add_observer(measurement: Measurement, sheet: Sheet) -> bool:
    """Add the table `[observer]` to the draft, and return whether the measurement is a limb scan."""
    is_limb = measurement.tangent_altitude_m is not None
    for key, meaning in _SITE.items():
        if np.isfinite(value := getattr(measurement, key)):
            sheet.put(f"observer.{key}", round(value, 4), "as in the file")
        else:
            sheet.mark_missing(f"observer.{key}", meaning)
    views = measurement.tangent_altitude_m if is_limb else measurement.zenith_deg
    if views is None or not np.isfinite(views).any():
        sheet.mark_missing("observer.zenith_angle_deg", "90 minus the elevation")
    else:
        listed = abs(views[np.isfinite(views)]).round(3).tolist()
        key = "tangent_altitude_m" if is_limb else "zenith_angle_deg"
        sheet.put(f"observer.{key}", listed if len(listed) > 1 else listed[0], "as in the file; each file's own holds")
    if np.isnat(measurement.time):
        sheet.assume("observer.time", None, "none, because the file has no time. The climatology then has no season")
    return is_limb


def _add_sensor(
    measurement: Measurement,
    frequency_hz: Float[np.ndarray, " channel"],
    seen: list[SeenLine],
    throw_hz: float,
    sheet: Sheet,
) -> None:
    if measurement.unit:
        sheet.put("sensor.unit", measurement.unit, "as in the file")
    elif throw_hz:
        sheet.put("sensor.unit", "rayleigh-jeans", "a difference has no Planck temperature")
    else:
        sheet.assume("sensor.unit", "planck", 'or "rayleigh-jeans". Ask how the spectra were calibrated')
    tables = channel_tables(frequency_hz)
    sheet.put("sensor.channels", tables if len(tables) > 1 else tables[0])
    sheet.assume("sensor.channel_response", {"shape": "sinc2"}, "that of an FFT spectrometer without a window")
    sheet.assume("sensor.mixer", None, "a single sideband. Else give { lo_hz = ..., image_gain = ... }")
    sheet.assume("sensor.window", None, "none, or corrected for. Else give { transmittance = ... }")
    if measurement.tangent_altitude_m is not None:
        sheet.assume(
            "sensor.antenna", None, "a pencil beam, but a real limb sounder has a wider one. Give { fwhm_deg = ... }"
        )
    if throw_hz:
        sheet.assume("sensor.frequency_throw_hz", float(f"{throw_hz:.3g}"), "from the line's dip to its peak")
    split_hz = [
        [line.frequency_hz - _ZEEMAN_REACH_HZ, line.frequency_hz + _ZEEMAN_REACH_HZ]
        for line in seen
        if line.species == "O2"
    ]
    if split_hz:
        sheet.put(
            "sensor.exclude_hz", split_hz, "the Zeeman effect splits an oxygen line. To fit it, see absorption.zeeman"
        )
