"""Levels 1a and 1b as we write them, in the layout of Bern's GROMORA."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.files.datasets.product import Product, Variable, stamp, time_variable, variable

SPECTROMETER = {
    "lat": ("degree_north", "latitude"),
    "lon": ("degree_east", "longitude"),
    "alt": ("m", "altitude of the station"),
    "azimuth_angle": ("degree", "azimuth of the view"),
    "mean_sky_elevation_angle": ("degree", "elevation of the view"),
    "THot": ("K", "temperature of the hot load"),
    "stdTHot": ("K", "standard deviation of THot"),
    "TCold": ("K", "temperature of the cold load"),
    "TWindow": ("K", "temperature of the window"),
    "TReference": ("K", "temperature of the reference absorber"),
    "reference_elevation_angle": ("degree", "elevation of the reference view"),
    "reference_transmittance": ("1", "transmittance of the reference absorber"),
    "zenith_opacity": ("1", "opacity of the troposphere at the zenith"),
    "noise_temperature": ("K", "receiver temperature"),
    "sky_temperature": ("K", "mean brightness of the sky behind a switched spectrum"),
    "noise_level": ("K", "noise of a channel, from the differences of neighbours"),
    "calibration_time": ("s", "length of a calibration cycle"),
    "integration_time": ("s", "time spent on the sky"),
    "tropospheric_opacity": ("1", "opacity of the troposphere along the line of sight"),
    "tropospheric_transmittance": ("1", "transmittance of the troposphere along the line of sight"),
    "number_of_sky_spectra": ("1", "raw sky spectra used"),
    "number_of_hot_spectra": ("1", "raw hot spectra used"),
    "number_of_cold_spectra": ("1", "raw cold spectra used"),
    "number_of_outlier_spectra": ("1", "raw spectra left out as outliers"),
    "number_of_calibrated_spectra": ("1", "calibrated spectra used"),
    "number_of_flagged_spectra": ("1", "calibrated spectra left out for their flags"),
}
METEO = {"air_pressure": ("hPa", "air pressure"), "air_temperature": ("K", "air temperature")}
_SPAN = {"first_sky_time": "time of the first sky spectrum, UTC", "last_sky_time": "time of the last one, UTC"}
_SPECTRA = {
    "Tb": "brightness temperature",
    "Tb_win_corr": "Tb outside the window",
    "Tb_corr": "Tb above the troposphere",
}
# What GROMORA's files and ours hold beside what a retrieval reads, in lower case.
KNOWN_VARIABLES = frozenset(
    " ".join(
        [
            *SPECTROMETER.keys() - {"lat", "lon", "alt", "azimuth_angle", "mean_sky_elevation_angle"},
            *METEO,
            *_SPECTRA,
            "good_channels bad_channels calibration_flags flags flag_name",
            "stdTb mean_std_Tb std_dev_noise_temperature stdTRoom",
        ]
    )
    .lower()
    .split()
)

FURTHER_TIMES = frozenset(
    {
        "mjd2k",
        "year",
        "month",
        "day",
        "time_of_day",
        "first_sky_time",
        "last_sky_time",
        "time_min",
        "start_time",
        "end_time",
        "stop_time",
    }
)


def in_days(times: Variable) -> Variable:
    """Mark times so that they are stored as GROMORA stores them, in days."""
    return times._replace(attrs=times.attrs | {"stored_units": "days since 2000-01-01 00:00:00"})


def with_times_in_days(variables: dict[str, Variable]) -> dict[str, Variable]:
    return {name: in_days(one) if one.values.dtype.kind == "M" else one for name, one in variables.items()}


def noise_level_k(tb_k: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, " time"]:
    steps = (steps_k[np.isfinite(steps_k)] for steps_k in np.diff(tb_k))
    return np.array([steps_k.std() / np.sqrt(2) if steps_k.size > 1 else np.nan for steps_k in steps])


def level1(
    *,
    level: str,
    times: np.ndarray,
    frequency_hz: np.ndarray,
    fields: Mapping[str, np.ndarray],
    flags: Mapping[str, np.ndarray],
    unit: str,
    attrs: Mapping[str, Any],
) -> Product:
    """Make a level-1 product. `fields` holds spectra [time, channel] and values for each time.

    The spectra are NaN at bad channels, and the pressure is in Pa.
    """
    time = in_days(time_variable(times))
    fields = {**fields, "noise_level": noise_level_k(fields.get("Tb_win_corr", fields["Tb"]))}
    fields |= {"air_pressure": fields["air_pressure"] / 100} if "air_pressure" in fields else {}

    def described(table: dict[str, tuple[str, str]]) -> dict[str, Variable]:
        return {"time": time} | {
            name: variable("time", fields[name], *words) for name, words in table.items() if name in fields
        }

    spectrometer = described(SPECTROMETER) | {
        "channel_idx": variable("channel_idx", np.arange(1, len(frequency_hz) + 1, dtype="i4"), "1", "channel number"),
        "frequencies": variable("channel_idx", frequency_hz, "Hz", "sky frequency"),
        "good_channels": variable(
            "time channel_idx", np.isfinite(fields["Tb"]).astype("i1"), "1", "1 for a good channel"
        ),
    }
    for name, meaning in _SPAN.items():
        spectrometer[name] = in_days(variable("time", fields[name], None, meaning))
    for name in (name for name in _SPECTRA if name in fields):
        brightness_unit = "rayleigh-jeans" if name == "Tb_corr" else unit
        spectrometer[name] = variable(
            "time channel_idx", fields[name], "K", _SPECTRA[name], brightness_unit=brightness_unit
        )
    codes = {f"errorCode_{k + 1}": name for k, name in enumerate(flags)}
    values = variable("time flags", np.array(list(flags.values()), "i4").T, "1", "flags; 1 is good", **codes)
    groups = {
        "spectrometer1": spectrometer,
        "meteo": described(METEO),
        "flags": {"time": time, "calibration_flags": values},
    }
    if "sky_temperature" in fields:  # where a setup's band called "sky" looks for it
        groups["sky"] = {
            "time": time,
            "Tb": variable("time channel", fields["sky_temperature"][:, None], "K", "mean sky"),
        }
    root = stamp(f"level{level}", "Brightness temperatures measured by a radiometer") | dict(attrs)
    return Product({}, root, {name: Product(variables, {}) for name, variables in groups.items()})
