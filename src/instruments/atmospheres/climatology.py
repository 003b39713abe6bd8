"""The AFGL (Anderson et al. 1986) and MIPAS (Remedios et al. 2007) atmospheres, and NRLMSIS temperatures."""

import dataclasses
import functools

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from instruments.atmospheres.blending import BLENDED_FAMILIES, blend_weights
from instruments.atmospheres.places import Place
from instruments.atmospheres.reference_tables import reference_table
from instruments.files.conventions.times import day_of_year
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.arrays import Array
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.constants import BOLTZMANN_J_K
from rtcore.errors import InputError, choose

_IDENTIFIERS = {  # our names, and joseki's
    "afgl-tropical": "afgl_1986-tropical",
    "afgl-us-standard": "afgl_1986-us_standard",
    "afgl-midlatitude-summer": "afgl_1986-midlatitude_summer",
    "afgl-midlatitude-winter": "afgl_1986-midlatitude_winter",
    "afgl-subarctic-summer": "afgl_1986-subarctic_summer",
    "afgl-subarctic-winter": "afgl_1986-subarctic_winter",
    "mipas-tropical": "mipas_2007-tropical",
    "mipas-midlatitude-day": "mipas_2007-midlatitude_day",
    "mipas-midlatitude-night": "mipas_2007-midlatitude_night",
    "mipas-polar-summer": "mipas_2007-polar_summer",
    "mipas-polar-winter": "mipas_2007-polar_winter",
}
FAMILIES = ("afgl", "mipas")
# About 1 km apart up to 100 hPa, and 2 km above. The lowest lies under any ground, the highest under every table's top.
STANDARD_LEVELS_PA = np.r_[1.1e5, 10 ** np.arange(5, 4, -1 / 16), 10 ** np.arange(4, -2.4, -1 / 8)]
_TROPICS_DEG, _POLAR_DEG = 25, 55
_NORTHERN_SUMMER_DAYS = (105, 288)  # 15 April to 15 October
_LAPSE_EXPONENT = 0.19  # T ∝ p^0.19 is a lapse rate of 6.5 K/km
_MSIS_ALTITUDES_KM = np.r_[0:20, 20:141:2].astype(float)


def _known_name(choice: str | None) -> str:
    spelled = (choice or "mipas").replace("-1986", "").replace("-2007", "")
    return choose(spelled, [*FAMILIES, *BLENDED_FAMILIES, *_IDENTIFIERS], "climatology")


def climatology_weights(choice: str | None, place: Place) -> tuple[str, dict[str, float]]:
    """A name for the climatology at a place and date, and the weights of the atmospheres that it is made of."""
    name = _known_name(choice)
    if name in BLENDED_FAMILIES and not np.isnan(place.latitude_deg):
        return name, blend_weights(name, place)
    name = climatology_name(choice, place)
    return name, {name: 1.0}


def climatology_name(choice: str | None, place: Place) -> str:
    """The atmosphere that `choice` names; for a family, the one that suits the place and date."""
    name = _known_name(choice)
    if name in _IDENTIFIERS:
        return name
    if np.isnan(place.latitude_deg):
        raise InputError("a climatology is chosen by latitude. Give observer.latitude_deg or atmosphere.climatology.")
    undated = np.isnat(place.time)
    northern_summer = not undated and _NORTHERN_SUMMER_DAYS[0] <= day_of_year(place.time) < _NORTHERN_SUMMER_DAYS[1]
    season = "summer" if not undated and northern_summer == (place.latitude_deg > 0) else "winter"
    if abs(place.latitude_deg) < _TROPICS_DEG:
        return f"{name}-tropical"
    if abs(place.latitude_deg) >= _POLAR_DEG:
        return f"afgl-subarctic-{season}" if name == "afgl" else f"mipas-polar-{season}"
    if name == "afgl":
        return "afgl-us-standard" if undated else f"afgl-midlatitude-{season}"
    return "mipas-midlatitude-night" if place.daytime is False else "mipas-midlatitude-day"


@functools.cache
def _table(name: str) -> Atmosphere:
    return reference_table(_IDENTIFIERS[name])


def temperature_on(
    levels_pa: Float[Array, " target"], pressure_pa: Float[Array, " level"], temperature_k: Float[Array, " level"]
) -> Float[np.ndarray, " target"]:
    """Interpolate a temperature profile. Under its lowest level, it continues at the standard lapse rate."""
    inside_k = interpolate_in_log_pressure(levels_pa, pressure_pa, temperature_k)
    return inside_k * np.maximum(levels_pa / pressure_pa[0], 1) ** _LAPSE_EXPONENT


def climatology(name: str, pressure_pa: npt.ArrayLike = STANDARD_LEVELS_PA) -> Atmosphere:
    """A reference atmosphere, with all its gases.

    Args:
        name: such as "afgl-midlatitude-winter" or "mipas-polar-winter".
        pressure_pa: [level] falling pressures. By default, 1 km apart up to 100 hPa, and 2 km above.
    """
    table = _table(choose(name, _IDENTIFIERS, "climatology"))
    pressure_pa = np.asarray(pressure_pa, float)
    if pressure_pa[-1] < table.pressure_pa[-1]:
        raise InputError(f"{name} ends at {table.pressure_pa[-1]:.3g} Pa. Leave out the levels above that.")
    kelvin = temperature_on(pressure_pa, table.pressure_pa, table.temperature_k)
    altitude_m = interpolate_in_log_pressure(pressure_pa, table.pressure_pa, table.altitude_m)
    below_m = hydrostatic_altitude_m(pressure_pa, kelvin, table.pressure_pa[0], table.altitude_m[0])
    vmr = {
        gas: interpolate_in_log_pressure(pressure_pa, table.pressure_pa, values) for gas, values in table.vmr.items()
    }
    return Atmosphere(
        pressure_pa=pressure_pa,
        altitude_m=np.where(pressure_pa > table.pressure_pa[0], below_m, altitude_m),
        temperature_k=kelvin,
        vmr=vmr,
    )


def with_nrlmsis(air: Atmosphere, place: Place, solar_flux_sfu: float, geomagnetic_ap: float) -> Atmosphere:
    """The air with the temperatures and altitudes of NRLMSIS 2.1 (Emmert et al. 2022).

    The solar and geomagnetic indices are given, so it needs no network.
    """
    import pymsis

    output = pymsis.calculate(
        dates=place.time,
        lons=place.longitude_deg,
        lats=place.latitude_deg,
        alts=_MSIS_ALTITUDES_KM,
        f107s=[solar_flux_sfu],
        f107as=[solar_flux_sfu],
        aps=[[geomagnetic_ap] * 7],
    )
    output = output.reshape(len(_MSIS_ALTITUDES_KM), -1).astype(float)
    msis_k = output[:, pymsis.Variable.TEMPERATURE]
    # Species that the model leaves out at an altitude are NaN.
    density_per_m3 = np.nansum(output[:, pymsis.Variable.N2 : pymsis.Variable.TEMPERATURE], axis=1)
    msis_pa = BOLTZMANN_J_K * msis_k * density_per_m3
    kelvin = temperature_on(air.pressure_pa, msis_pa, msis_k)
    anchor_pa = min(msis_pa[0], air.pressure_pa[0])
    anchor_m = interpolate_in_log_pressure(anchor_pa, msis_pa, 1e3 * _MSIS_ALTITUDES_KM)
    altitude_m = hydrostatic_altitude_m(air.pressure_pa, kelvin, anchor_pa, anchor_m)
    return dataclasses.replace(air, temperature_k=kelvin, altitude_m=altitude_m)
