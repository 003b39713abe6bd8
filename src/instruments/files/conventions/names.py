"""The one table of names: what a column or variable may be called, in every reader and format.

A name may be followed by its unit, and matches in any letter case, with or without its underscores.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from rtcore.atmosphere import ABUNDANT_GASES
from rtcore.text.columns import Column

SAME_DEG = 0.06  # two names of one angle may be rounded to a tenth
_OPPOSED = 0.1  # directions whose mean is shorter than this have no mean direction

_TIME_WORDS = r"\w*time|time(stamp|zone)\w*|\w*date|datum|zeit|mjd\w*|jd|epoch|utc?|year|month|day|doy|hours?|minutes?"
_ANGLE_WORDS = r"\w*angle|elev\w*|zen\w*|azi\w*|s?za|el|az|tilt|pointing|air ?mass|tangent\w*|deg|degrees?|°|rad"
_ERROR_WORDS = r"\w*err(or)?s?|\w*sigma|std\w*|sd|rms|noise|unc|uncertaint\w+|precision|accuracy|nedt"
_SPECTRUM_WORDS = r"t ?[ab]\d*|tb\w+|brightness|spectrum|spectra|radiance|antenna|good|bad|mask|flags?|valid"
_MOST_VMR = {"O3": 5e-5} | ABUNDANT_GASES  # that of ozone is the valid_max of GROMORA's level 2
_MOST_TRACE_VMR = 5e-4  # over twice the CO at the top of the reference atmospheres

TIME = Column(
    key="time",
    stems="time",
    quantity="time",
    spare_stems="date_time timestamp utc utc_time valid_time obs_time observation_time measurement_time start_time "
    "launch_time",
    resembles=_TIME_WORDS,
)
DATE = Column("date", "", "time", spare_stems="date obs_date utc_date")
TIME_ZONE = Column("time_zone", "time_zone", "text", spare_stems="tz utc_offset")
# A table may keep its times as numbers. They are of the quantity time, since their headers may state a zone.
TIME_NUMBERS = tuple(
    Column(key, "", "time", spare_stems=f"{key} {others}")
    for key, others in {
        "mjd": "time_mjd modified_julian_date modified_julian_day",
        "mjd2k": "time_mjd2k mjd2000",
        "jd": "time_jd",
        "unix": "unix_time time_unix",
        "year": "yr yyyy",
        "month": "mon",
        "day": "day_of_month",
        "day_of_year": "doy",
        "hour": "hours hr",
        "minute": "minutes min",
        "second": "seconds sec",
    }.items()
)
TIMES = (TIME, DATE, TIME_ZONE, *TIME_NUMBERS)

LATITUDE = Column(
    key="latitude_deg",
    stems="lat latitude",
    quantity="place",
    gaps=True,
    spare_stems="obs_lat site_lat site_latitude station_lat station_latitude",
    resembles=r"\w*lat|lats|\w*latitude\w*|position|location|coordinates?",
    plausible=(-90, 90),
)
LONGITUDE = Column(
    key="longitude_deg",
    stems="lon longitude",
    quantity="place",
    gaps=True,
    spare_stems="long lng obs_lon site_lon site_longitude station_lon station_longitude",
    resembles=r"\w*lon|lons|\w*longitude\w*",
    plausible=(-360, 360),
)
SENSOR_ALTITUDE = Column(
    key="altitude_m",
    stems="altitude",
    quantity="length",
    gaps=True,
    spare_stems="alt height obs_alt site_altitude station_altitude sensor_altitude observer_altitude elevation elev",
    resembles=r"alt|\w*altitude\w*|height",
    plausible=(-500, 1e8),
)

ELEVATION = Column(
    key="elevation_deg",
    stems="mean_sky_elevation_angle elevation elevation_angle",
    quantity="direction",
    gaps=True,
    spare_stems="elev elev_angle el el_angle sky_elevation sky_elevation_angle obs_elevation antenna_elevation",
    resembles=_ANGLE_WORDS,
    plausible=(-90, 180),
)
ZENITH = Column(
    key="zenith_angle_deg",
    stems="zenith_angle zenith obs_za",
    quantity="direction",
    gaps=True,
    spare_stems="za zen zen_angle vza viewing_zenith_angle view_zenith_angle sensor_zenith_angle",
    plausible=(0, 180),
)
AZIMUTH = Column(
    key="azimuth_deg",
    stems="azimuth_angle azimuth obs_aa",
    quantity="direction",
    gaps=True,
    spare_stems="azi az aa",
    plausible=(-360, 360),
)
TANGENT_ALTITUDE = Column(
    key="tangent_altitude_m",
    stems="tangent_altitude",
    quantity="length",
    gaps=True,
    spare_stems="tangent_height tangent_alt tan_alt z_tan",
    plausible=(-500, 2e5),
)
INTEGRATION_TIME = Column(
    key="integration_time_s",
    stems="integration_time",
    quantity="duration",
    gaps=True,
    spare_stems="calibration_time int_time t_int",
    plausible=(0, 1e9),
)
CIRCUMSTANCES = (LATITUDE, LONGITUDE, SENSOR_ALTITUDE, AZIMUTH, INTEGRATION_TIME)  # keyed as in a `Measurement`

FREQUENCY = Column("frequency_hz", "frequency freq", "frequency", spare_stems="frequencies f f_by_time sky_frequency")
WIDTH = Column("width_hz", "width", "frequency", spare_stems="channel_width", resembles=r"\w*width|fwhm|resolution")
BRIGHTNESS = Column(
    key="tb_k",
    stems="tb brightness_temperature",
    quantity="brightness",
    gaps=True,
    spare_stems="y tb_win_corr brightness_temp",
    resembles=_SPECTRUM_WORDS,
    plausible=(-90, 900),
)
NOISE = Column(
    key="sigma_k",
    stems="sigma",
    quantity="brightness",
    gaps=True,
    spare_stems="noise_level noise tb_sigma sigma_tb tb_noise tb_error tb_err",
    resembles=_ERROR_WORDS,
    plausible=(0, 900),
)

PRESSURE = Column(
    key="pressure_pa",
    stems="pressure p",
    quantity="pressure",
    required=True,
    spare_stems="pres press air_pressure",
    plausible=(0, 2e5),
)
TEMPERATURE = Column("temperature_k", "temperature t temp", "temperature", required=True, spare_stems="air_temperature")
# Keyed as in an `Atmosphere`.
WINDS = tuple(
    Column(
        key=f"{towards}_wind_m_s",
        stems=f"{towards}_wind",
        quantity="speed",
        spare_stems=f"{letter} {letter}_wind wind_{letter} {across}_wind {letter}_velocity {letter}_component_of_wind",
        plausible=(-500, 500),
    )
    for towards, letter, across in [("eastward", "u", "zonal"), ("northward", "v", "meridional")]
)
VORTICITY = Column("pv", "pv potential_vorticity pv_pvu", "number", gaps=True, plausible=(-998, 99_998))


def degrees_apart(one_deg: Any, other_deg: Any) -> Any:
    """The angle between two azimuths or longitudes, the shorter way round. The arguments broadcast together."""
    return abs((one_deg - other_deg + 180) % 360 - 180)


def mean_direction_deg(degrees: Float[np.ndarray, "row angle"]) -> Float[np.ndarray, " row"]:
    """The mean direction of each row's known angles.

    Equal angles stay as they are written, and opposed ones give NaN.
    """
    is_known = np.isfinite(degrees)
    total = np.sum(np.exp(1j * np.radians(degrees)), axis=1, where=is_known)
    mean_deg = np.where(abs(total) > _OPPOSED * is_known.sum(axis=1), np.degrees(np.angle(total)), np.nan)
    return np.where((degrees == degrees[:, :1]).all(axis=1), degrees[:, 0], mean_deg)


def most_vmr(species: str) -> float:
    """The largest mixing ratio that another instrument may report."""
    return _MOST_VMR.get(species, _MOST_TRACE_VMR)


def name_in_files(species: str) -> str:
    """What files call a gas. An isotopologue such as NO-2 is spelled out, or it would be taken for NO2."""
    return species.replace("-", "_isotopologue_")


def gas_column(species: str, required: bool = False, gaps: bool = False) -> Column:
    name = name_in_files(species).lower()
    return Column(
        key=species,
        stems=f"{name} vmr_{name} x_{name}",
        quantity="mixing ratio",
        required=required,
        gaps=gaps,
        plausible=(0, most_vmr(species)),
    )


def error_column(species: str) -> Column:
    """The column for the error of a gas's mixing ratio. An error in per cent is a share of the value."""
    name = species.lower()
    words = ("err", "uncertainty", "precision", "std", "random_error")
    return Column(
        key="error",
        stems=f"error sigma {name}_error {name}_sigma",
        quantity="mixing ratio",
        gaps=True,
        spare_stems=" ".join([f"{name}_eo", f"error_{name}", f"sigma_{name}", *words, *(f"{name}_{w}" for w in words)]),
        resembles=_ERROR_WORDS,
        plausible=(0, 9),
    )
