"""The variables of level 2 that describe a measurement: its time, its place, its file and its sky."""

from collections.abc import Sequence

import numpy as np

from instruments.atmospheres.places import solar_zenith_deg
from instruments.elements.setup import Setup
from instruments.files.datasets.product import Variable, time_variable, variable
from instruments.files.measurement import Measurement
from instruments.retrieval.inputs.azimuths import common_azimuth_deg
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from instruments.retrieval.inputs.screening import value_or_default
from instruments.status import FROM_SETUP_NAMES, FromSetup

_LONGEST_SPAN = np.timedelta64(366, "D")  # further from the time, a start or an end is a fill value


def circumstances(group: Sequence[Prepared | Unusable], setup: Setup) -> dict[str, Variable]:
    _, latitude_deg, longitude_deg = zip(*(member.place for member in group))
    measurements = [member.measurement for member in group]
    altitude_m = [value_or_default(measurement.altitude_m, setup.observer.altitude_m) for measurement in measurements]
    azimuth_deg = [common_azimuth_deg(measurement, setup) for measurement in measurements]
    origins = [member.atmosphere_origin for member in group]
    return _of_time(group, setup) | {
        "lat": variable("time", latitude_deg, "degrees_north", "latitude", standard_name="latitude"),
        "lon": variable("time", longitude_deg, "degrees_east", "longitude", standard_name="longitude"),
        "alt": variable("time", altitude_m, "m", "altitude of the sensor"),
        "obs_aa": variable("time", azimuth_deg, "degree", "azimuth of the view"),
        "level1_source": variable("time", [measurement.source for measurement in measurements], None, "level-1 file"),
        "atmosphere": variable("time", origins, None, "origin of the a priori atmosphere"),
        "from_setup": variable(
            "time",
            np.array(list(map(_from_setup, measurements)), "i4"),
            None,
            "what the level-1 file did not state",
            flag_masks=np.array(list(FROM_SETUP_NAMES), "i4"),
            flag_meanings=" ".join(FROM_SETUP_NAMES.values()),
        ),
    }


def _from_setup(measurement: Measurement) -> int:
    is_unstated = {
        FromSetup.ANGLE: measurement.zenith_deg is None and measurement.tangent_altitude_m is None,
        FromSetup.TIME: np.isnat(measurement.time),
        FromSetup.PLACE: np.isnan(measurement.latitude_deg + measurement.longitude_deg),
    }
    return sum(int(bit) for bit, holds in is_unstated.items() if holds)


def _of_time(group: Sequence[Prepared | Unusable], setup: Setup) -> dict[str, Variable]:
    """The variables that depend on a measurement's time. One is left out if no measurement has it."""
    times, latitude_deg, longitude_deg = map(np.array, zip(*(member.place for member in group)))
    measurements = [member.measurement for member in group]
    duration_s = np.array(
        [value_or_default(one.integration_time_s, setup.noise.integration_time_s) for one in measurements]
    )
    half = np.round(500 * np.where(duration_s > 0, duration_s, np.nan)).astype("timedelta64[ms]")
    starts, ends = (np.array([getattr(one, name) for one in measurements]) for name in ("start_time", "end_time"))
    starts = np.where(abs(times - starts) < _LONGEST_SPAN, starts, times - half)
    ends = np.where(abs(ends - times) < _LONGEST_SPAN, ends, times + half)
    sky_spectra = [one.housekeeping.get("number_of_sky_spectra", np.nan) for one in measurements]
    variables = {
        "time": time_variable(times),
        "first_sky_time": variable("time", starts, None, "start of the measurement, UTC"),
        "last_sky_time": variable("time", ends, None, "end of the measurement, UTC"),
        "integration_time": variable("time", duration_s, "s", "integration time"),
        "number_of_spectra": variable("time", sky_spectra, "1", "raw sky spectra in the measurement"),
        "solar_zenith_angle": variable(
            "time",
            solar_zenith_deg(times, latitude_deg, longitude_deg),
            "degree",
            "solar zenith angle",
            standard_name="solar_zenith_angle",
        ),
    }
    return {name: one for name, one in variables.items() if not np.isnan(one.values).all()}
