"""The variables of GEOMS's microwave template, from profiles of one gas, or of the winds, on one grid.

Their names, units and factors are those that GROMORA (University of Bern) submits to NDACC.
"""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.analysis.columns import column_weights_per_m2
from instruments.analysis.kernels import kernel_in_vmr
from instruments.atmospheres.places import solar_zenith_deg
from instruments.files.conventions.names import mean_direction_deg
from instruments.files.conventions.times import DAY
from instruments.files.datasets.product import Variable
from instruments.files.profiles.geoms import CORRELATED_IN_TIME, EPOCH, WIND, WIND_STEMS
from instruments.files.profiles.level2 import NOISE_DRAWS, temperature_name
from rtcore.constants import BOLTZMANN_J_K
from rtcore.errors import InputError, InputWarning

if TYPE_CHECKING:
    import xarray

_FILL = -900000.0
_DENSITY_FILL = -9e19
_DOBSON_PER_M2 = 2.6867e20
_COLUMN_RESPONSE = 0.8
_MOST_LEVEL_MOVES_M = 500.0
_SAME_SITE = {"lat": 0.01, "lon": 0.01, "alt": 10.0}
_DEPENDS = ["CONSTANT", "DATETIME", "DATETIME;ALTITUDE", "DATETIME;ALTITUDE;ALTITUDE"]  # by the number of axes


class _Unit(NamedTuple):
    name: str
    conversion: str  # offset, factor and SI unit
    per_ours: float
    usual: tuple[float, float]  # the valid range, which is widened for whatever lies beyond it


_DEGREE = _Unit("deg", "0.0;1.74533E-2;rad", 1.0, (0.0, 180.0))
_METRE = _Unit("m", "0.0;1.0;m", 1.0, (0.0, 120e3))
_MJD2K = _Unit("MJD2K", "0.0;86400.0;s", 1.0, (np.inf, -np.inf))
_PPMV = _Unit("ppmv", "0.0;1.0E-6;1", 1e6, (0.0, 20.0))
_M_S = _Unit("m s-1", "0.0;1.0;m s-1", 1.0, (-200.0, 200.0))
_HOUR = _Unit("h", "0.0;3600.0;s", 1 / 3600, (0.0, 1000.0))
_NEPER = _Unit("Np", "0.0;1.0;1", 1.0, (0.0, 5.0))
_HPA = _Unit("hPa", "0.0;1.0E2;kg m-1 s-2", 0.01, (0.0, 1100.0))
_KELVIN = _Unit("K", "0.0;1.0;K", 1.0, (100.0, 500.0))
_PER_CENT = _Unit("%", "0.0;0.01;1", 100.0, (-100.0, 200.0))
_ONE = _Unit("1", "0.0;1.0;1", 1.0, (-1.0, 1.0))
_DOBSON = _Unit("DU", "0.0;4.4614E-4;mol m-2", 1 / _DOBSON_PER_M2, (0.0, 500.0))
_DENSITY = _Unit("molec m-3", "0.0;1.66054E-24;mol m-3", 1.0, (0.0, 1e19))


def _geoms_variable(
    values: Any, unit: _Unit, description: str, notes: str = " ", depend: str | None = None
) -> Variable:
    """A variable with its GEOMS attributes. Only an unknown value gets the fill value, and nothing is clipped."""
    kind = np.float64 if unit in (_MJD2K, _HOUR) else np.float32
    stored = np.atleast_1d(np.asarray(values) * unit.per_ours).astype(kind)
    known = stored[np.isfinite(stored)]
    fill = kind(_DENSITY_FILL if unit is _DENSITY else _FILL)
    attrs = {
        "VAR_DESCRIPTION": description,
        "VAR_NOTES": notes,
        "VAR_SIZE": ";".join(map(str, stored.shape)),
        "VAR_DEPEND": depend or _DEPENDS[np.ndim(values)],
        "VAR_DATA_TYPE": "DOUBLE" if kind is np.float64 else "REAL",
        "VAR_UNITS": unit.name,
        "VAR_SI_CONVERSION": unit.conversion,
        "VAR_VALID_MIN": kind(np.floor(known.min(initial=unit.usual[0]))),
        "VAR_VALID_MAX": kind(np.ceil(known.max(initial=unit.usual[1]))),
        "VAR_FILL_VALUE": fill,
    }
    return Variable((), np.where(np.isfinite(stored), stored, fill), attrs)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def span_of(profiles: "xarray.Dataset") -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of each measurement. An unknown one is replaced by the measurement's time."""
    times = profiles.time.values.astype("datetime64[ms]")
    start, stop = (
        profiles[name].values if name in profiles else np.full_like(times, "NaT")
        for name in ("first_sky_time", "last_sky_time")
    )
    return np.fmin(start, times).astype(times.dtype), np.fmax(stop, times).astype(times.dtype)


def geoms_variables(profiles: "xarray.Dataset", prefixes: list[str], source: str) -> dict[str, Variable]:
    """All variables of a file. `source` is a gas's formula or `WIND`, and `prefixes` name its profiles in level 2."""
    variables = _circumstances(profiles) | _air(profiles, prefixes[0])
    for prefix in prefixes:
        if source == WIND:
            variables |= _profile(profiles, prefix, WIND_STEMS[prefix], _M_S, prefix.replace("_", " ").capitalize())
        else:
            stem = f"{source}.MIXING.RATIO.VOLUME_EMISSION"
            variables |= _profile(profiles, prefix, stem, _PPMV, f"{source} volume mixing ratio")
    if source == "O3":
        variables |= _amounts(profiles, prefixes[0])
    return {name: one._replace(attrs={"VAR_NAME": name} | one.attrs) for name, one in variables.items()}


def _optional(profiles: "xarray.Dataset", name: str, like: str) -> np.ndarray:
    return profiles[name].values if name in profiles else np.full(profiles[like].shape, np.nan)


def _circumstances(profiles: "xarray.Dataset") -> dict[str, Variable]:
    day = profiles.time.values[0].astype("datetime64[D]")
    for name, reach in _SAME_SITE.items():
        if not np.ptp(profiles[name].values) <= reach:
            raise InputError(
                f"a GEOMS file is of one known site, but {name} is missing or varies in that of {day}. "
                "Give the place in [observer], and export each site on its own."
            )
    latitude_deg, longitude_deg, altitude_m = (profiles[name].values.mean() for name in _SAME_SITE)
    times, (start, stop) = profiles.time.values, span_of(profiles)
    span_notes = " "
    if np.any(start == stop):
        span_notes = "Equal to DATETIME where the span of the measurement is not known"
        _warn(f"DATETIME.START and STOP: {span_notes[0].lower()}{span_notes[1:]}. Give level 1 its integration time.")
    zenith_deg = profiles.obs_za.mean("view") if "view" in profiles.obs_za.dims else profiles.obs_za
    azimuth_deg = mean_direction_deg(profiles.obs_aa.values.reshape(len(times), -1))
    return {
        "LATITUDE.INSTRUMENT": _geoms_variable(latitude_deg, _DEGREE._replace(usual=(-90, 90)), "Latitude of the site"),
        "LONGITUDE.INSTRUMENT": _geoms_variable(
            (longitude_deg + 180) % 360 - 180, _DEGREE._replace(usual=(-180, 180)), "Longitude of the site"
        ),
        "ALTITUDE.INSTRUMENT": _geoms_variable(altitude_m, _METRE, "Altitude of the site"),
        "DATETIME": _geoms_variable((times - EPOCH) / DAY, _MJD2K, "Time of the measurement"),
        "ANGLE.VIEW_AZIMUTH": _geoms_variable(
            azimuth_deg % 360, _DEGREE._replace(usual=(0, 360)), "Azimuth of the view"
        ),
        "ANGLE.VIEW_ZENITH_MEAN": _geoms_variable(zenith_deg.values, _DEGREE, "Mean zenith angle of the view"),
        "ANGLE.SOLAR_ZENITH_MEAN": _geoms_variable(
            solar_zenith_deg(times, latitude_deg, longitude_deg), _DEGREE, "Solar zenith angle", "At DATETIME"
        ),
        "OPACITY.ATMOSPHERIC_EMISSION": _geoms_variable(
            _optional(profiles, "tropospheric_opacity", "lat"), _NEPER, "Opacity of the troposphere", "Along the view"
        ),
        "DATETIME.START": _geoms_variable((start - EPOCH) / DAY, _MJD2K, "Start of the measurement", span_notes),
        "DATETIME.STOP": _geoms_variable((stop - EPOCH) / DAY, _MJD2K, "End of the measurement", span_notes),
        "INTEGRATION.TIME": _geoms_variable(_optional(profiles, "integration_time", "lat"), _HOUR, "Integration time"),
    }


def _air(profiles: "xarray.Dataset", prefix: str) -> dict[str, Variable]:
    """Altitude, pressure and temperature. The template has one set of altitudes, so it gets their mean over time.

    The profiles stay on their pressures, and no value is interpolated.
    """
    altitude_m = profiles[f"{prefix}_z"].values
    mean_m = altitude_m.mean(axis=0)
    moves_m = abs(altitude_m - mean_m)
    is_seen = profiles[f"{prefix}_mr"].values > _COLUMN_RESPONSE
    if np.any(moves_m[is_seen] > _MOST_LEVEL_MOVES_M):
        _warn(
            f"within one file, levels move over {_MOST_LEVEL_MOVES_M:g} m from its ALTITUDE. "
            "Use the file's pressures as the vertical coordinate, or export shorter files."
        )
    if temperature_name(prefix) not in profiles:
        _warn("this level 2 has no temperatures, so TEMPERATURE_INDEPENDENT holds fill values. Retrieve it again.")
    notes = f"Mean over this file of levels of fixed pressure, which lie within {moves_m.max():.0f} m of it"
    return {
        "ALTITUDE": _geoms_variable(mean_m, _METRE, "Geometric altitude", notes, depend="ALTITUDE"),
        "PRESSURE_INDEPENDENT": _geoms_variable(
            np.broadcast_to(profiles[f"{prefix}_p"].values, altitude_m.shape), _HPA, "Pressure"
        ),
        "TEMPERATURE_INDEPENDENT": _geoms_variable(
            _optional(profiles, temperature_name(prefix), f"{prefix}_z"), _KELVIN, "Temperature"
        ),
    }


def _errors(
    profiles: "xarray.Dataset", prefix: str
) -> tuple[Float[np.ndarray, "time level"], Float[np.ndarray, "time level"]]:
    """The random and the systematic error. The second is known only from a budget with uncertain parameters."""

    def term(name: str) -> np.ndarray:
        return _optional(profiles, f"{prefix}_error_{name}", f"{prefix}_x")

    from_budget = np.hypot(term("noise"), np.nan_to_num(term("ripple")))  # a setup without ripple has no such term
    systematic = np.hypot(term("parameters"), term("interference"))
    systematic[~(term("parameters") > 0).any(axis=1)] = np.nan
    if np.isnan(systematic).all(axis=1).any():
        _warn(
            "without an error budget, the systematic and combined errors are not known, and hold fill values. "
            "Export the output of `mesoline errors`, from a setup with [[uncertainty]] entries."
        )
    return np.where(np.isnan(from_budget), profiles[f"{prefix}_eo"].values, from_budget), systematic


def _profile(profiles: "xarray.Dataset", prefix: str, stem: str, shown: _Unit, meaning: str) -> dict[str, Variable]:
    random, systematic = _errors(profiles, prefix)
    sources = (
        ", ".join(map(str, profiles.source.values)).encode("ascii", "replace").decode()
        if "source" in profiles.variables
        else "none known"
    )
    kernel = profiles[f"{prefix}_avkm"]
    unit = kernel.attrs.get("state_unit", "absolute")
    of_noise = "From noise and ripple"
    if f"{prefix}_{NOISE_DRAWS}" in profiles and profiles[f"{prefix}_{NOISE_DRAWS}"].notnull().any():
        of_noise += f". It is {CORRELATED_IN_TIME}, since the profiles were retrieved together as one record"
        _warn(
            "the noise of a record is correlated in time, which GEOMS can state only in a note. Means of these files "
            "will have standard errors that are too small. Keep level 2 for those, and say so in DATA_CAVEATS."
        )
    by_suffix = {
        "": _geoms_variable(profiles[f"{prefix}_x"].values, shown, meaning),
        "_UNCERTAINTY.RANDOM.STANDARD": _geoms_variable(random, shown, "Random error", of_noise),
        "_UNCERTAINTY.SYSTEMATIC.STANDARD": _geoms_variable(
            systematic, shown, "Systematic error", f"From the other retrieved quantities, and from: {sources}"
        ),
        "_UNCERTAINTY.COMBINED.STANDARD": _geoms_variable(
            np.hypot(random, systematic), shown, "Combined error", "Root sum of squares, without the smoothing error"
        ),
        "_RESOLUTION.ALTITUDE": _geoms_variable(
            profiles[f"{prefix}_fwhm"].values, _METRE, "Vertical resolution", "Full width of the kernel at half maximum"
        ),
        "_APRIORI": _geoms_variable(profiles[f"{prefix}_xa"].values, shown, "A priori profile"),
        "_APRIORI.CONTRIBUTION": _geoms_variable(
            1 - profiles[f"{prefix}_mr"].values,
            _PER_CENT,
            "Contribution of the a priori",
            f"One minus the measurement response, of {unit} kernels",
        ),
        "_AVK": _geoms_variable(
            kernel_in_vmr(profiles, prefix),
            _ONE,
            "Averaging kernels",
            f"For {'mixing ratios' if shown is _PPMV else 'speeds'}. The last dimension is that of the true profile",
        ),
    }
    return {stem + suffix: one for suffix, one in by_suffix.items()}


def _amounts(profiles: "xarray.Dataset", prefix: str) -> dict[str, Variable]:
    vmr, pressure_pa = profiles[f"{prefix}_x"].values, profiles[f"{prefix}_p"].values
    seen = np.flatnonzero((profiles[f"{prefix}_mr"].values > _COLUMN_RESPONSE).all(axis=0))
    seen_pa = pressure_pa[max(np.split(seen, np.flatnonzero(np.diff(seen) > 1) + 1), key=len)]
    column_per_m2, notes = np.full(len(vmr), np.nan), " "
    if len(seen_pa) > 1:
        column_per_m2 = np.sum(column_weights_per_m2(profiles, prefix, seen_pa[0], seen_pa[-1]) * vmr, axis=1)
        notes = f"From {seen_pa[0] / 100:.4g} to {seen_pa[-1] / 100:.4g} hPa, "
        notes += f"this file's longest range with a response above {_COLUMN_RESPONSE}"
    kelvin = _optional(profiles, temperature_name(prefix), f"{prefix}_x")
    return {
        "O3.COLUMN.PARTIAL_EMISSION": _geoms_variable(column_per_m2, _DOBSON, "Partial column of O3", notes),
        "O3.NUMBER.DENSITY_EMISSION": _geoms_variable(
            vmr * pressure_pa / (BOLTZMANN_J_K * kelvin), _DENSITY, "Number density of O3"
        ),
    }
