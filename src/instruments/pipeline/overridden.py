"""Warning of a setup's keys that a measurement makes idle: it states another value, or none that could be corrected."""

import warnings
from collections.abc import Collection

import numpy as np

from instruments.files.conventions.times import as_time
from instruments.files.measurement import Measurement
from instruments.setups.schema import MAIN, BaseSetup
from rtcore.errors import InputWarning

_CURES = {
    "observer.zenith_angle_deg": "To change the file's angle, use observer.zenith_correction_deg.",
    "observer.tangent_altitude_m": 'To move the views, give a [[fixed]] "pointing" a value.',
    "sensor.channels": "To move them, use sensor.frequency_correction_hz; to choose some, sensor.keep_hz or bin.",
}


def warn_of_overridden(keys: Collection[str], setup: BaseSetup, measurement: Measurement) -> None:
    """`keys` are those that the user has changed for this run. The rest of a setup is meant to give way to a file."""
    main = measurement.bands.get(MAIN)
    if main is None:
        return
    views = measurement.zenith_deg if measurement.tangent_altitude_m is None else measurement.tangent_altitude_m
    azimuths_deg = measurement.view_azimuth_deg
    stated = {
        "observer.altitude_m": measurement.altitude_m,
        "observer.latitude_deg": measurement.latitude_deg,
        "observer.longitude_deg": measurement.longitude_deg,
        "observer.azimuth_deg": measurement.azimuth_deg if azimuths_deg is None else azimuths_deg,
        "observer.tangent_altitude_m" if setup.limb else "observer.zenith_angle_deg": views,
        "noise.integration_time_s": measurement.integration_time_s,
    }
    overridden = [key for key in stated.keys() & keys if _differs(stated[key], _value(setup, key))]
    if "observer.time" in keys and not np.isnat(measurement.time) and measurement.time != as_time(setup.observer.time):
        overridden.append("observer.time")
    if any(key.startswith("sensor.channels") for key in keys) and _has_other_channels(main.frequency_hz, setup):
        overridden.append("sensor.channels")
    messages = [
        f"{key} has no effect, because the level-1 file states its own. {_CURES.get(key, 'Change or remove it there.')}"
        for key in sorted(overridden)
    ]
    for key, uncorrected, instead in [
        ("observer.zenith_correction_deg", measurement.zenith_deg, "observer.zenith_angle_deg"),
        ("sensor.frequency_correction_hz", main.frequency_hz, "sensor.channels"),
    ]:
        if key in keys and _value(setup, key) and uncorrected is None:
            messages.append(f"{key} has no effect, because level 1 states nothing for it to correct. Change {instead}.")
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=2)


def _value(setup: BaseSetup, key: str) -> object:
    table, name = key.split(".")
    return getattr(getattr(setup, table), name)


def _differs(stated: object, own: object) -> bool:
    if stated is None or own is None:
        return False
    known = np.ravel(np.array(stated, float))
    known, own_values = np.unique(abs(known[np.isfinite(known)])), np.unique(abs(np.array(own, float)))
    return bool(known.size) and not (known.shape == own_values.shape and np.allclose(known, own_values, rtol=1e-6))


def _has_other_channels(frequency_hz: np.ndarray | None, setup: BaseSetup) -> bool:
    run, *others = setup.sensor.channels
    if frequency_hz is None or others or not (run.first_hz and run.spacing_hz and run.count):
        return False
    ends_hz = sorted([run.first_hz, run.first_hz + run.spacing_hz * (run.count - 1)])
    stated_hz = np.array([frequency_hz.min(), frequency_hz.max()]) + (setup.sensor.frequency_correction_hz or 0.0)
    return len(frequency_hz) != run.count or bool(abs(stated_hz - ends_hz).max() > abs(run.spacing_hz) / 100)
