"""The state of the air as profiles on pressure levels, and the checks of their units.

Between levels, everything is linear in ln p.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Real

from rtcore.arrays import Array, Scalar, interpolate, namespace, record
from rtcore.constants import (
    ATMOSPHERE_PA,
    DRY_AIR_G_MOL,
    DRY_AIR_J_KG_K,
    EARTH_RADIUS_M,
    GRAVITY_M_S2,
    TEMPERATURE_RANGE_K,
    WATER_G_MOL,
)
from rtcore.errors import InputError
from rtcore.support.display import describe_fields

MAX_LEVELS = 2000
ABUNDANT_GASES = {"N2": 1.0, "O2": 1.0, "H2O": 0.2, "CO2": 0.01}  # the largest plausible mixing ratio of each
_MAX_TRACE_VMR = 1e-3
_NOMINAL_SCALE_HEIGHT_M = 7e3
_SCALE_HEIGHT_RANGE_M = (1500.0, 60e3)


@record
class Atmosphere:
    """Profiles on levels from the bottom up. Every array has the shape [level].

    Attributes:
        pressure_pa: pressure, which falls from level to level.
        altitude_m: geometric altitude above sea level.
        temperature_k: temperature.
        vmr: each gas's volume mixing ratio, as a fraction, under its HITRAN name.
        liquid_water_kg_m3: the density of cloud water, if there is any.
        wind_m_s: wind along the line of sight, positive away from the observer, if there is any.
        eastward_wind_m_s: horizontal wind, if there is any. Each ray meets its projection, besides `wind_m_s`.
        northward_wind_m_s: the same.
    """

    pressure_pa: Float[Array, " level"]
    altitude_m: Float[Array, " level"]
    temperature_k: Float[Array, " level"]
    vmr: dict[str, Float[Array, " level"]]
    liquid_water_kg_m3: Float[Array, " level"] | None = None
    wind_m_s: Float[Array, " level"] | None = None
    eastward_wind_m_s: Float[Array, " level"] | None = None
    northward_wind_m_s: Float[Array, " level"] | None = None

    __repr__ = describe_fields

    def sample(self, position: Real[Array, " point"]) -> "Atmosphere":
        """The atmosphere between its levels.

        Args:
            position: [point] fractional level numbers: 2.5 is halfway, in ln p, between levels 2 and 3.
        """
        xp = namespace(self, position)
        below = xp.clip(xp.floor(position).astype(int), 0, self.pressure_pa.shape[0] - 2)
        fraction = position - below
        leaves, layout = jax.tree.flatten(dataclasses.replace(self, pressure_pa=xp.log(self.pressure_pa)))
        table = xp.stack(leaves)
        sampled = jax.tree.unflatten(layout, list(table[:, below] * (1 - fraction) + table[:, below + 1] * fraction))
        return dataclasses.replace(sampled, pressure_pa=xp.exp(sampled.pressure_pa))

    def on_pressures(self, pressure_pa: npt.ArrayLike) -> "Atmosphere":
        """The same atmosphere on other levels.

        Args:
            pressure_pa: [level] falling pressures, which must lie inside this atmosphere.
        """
        pressure_pa = np.asarray(pressure_pa, float)
        if pressure_pa.max() > self.pressure_pa[0] * 1.000001 or pressure_pa.min() < self.pressure_pa[-1] / 1.000001:
            raise InputError(
                f"levels from {pressure_pa.max():g} to {pressure_pa.min():g} Pa reach outside the atmosphere "
                f"({self.pressure_pa[0]:g} to {self.pressure_pa[-1]:g} Pa). Shorten the grid or extend the atmosphere."
            )
        position = interpolate_in_log_pressure(pressure_pa, self.pressure_pa, np.arange(len(self.pressure_pa)))
        return dataclasses.replace(self.sample(position), pressure_pa=pressure_pa)

    def with_vmr(self, **profiles: Float[Array, " level"]) -> "Atmosphere":
        """The same atmosphere with gases replaced or added.

        Args:
            **profiles: [level] volume mixing ratios, as in `with_vmr(O3=...)`.
        """
        return dataclasses.replace(self, vmr={**self.vmr, **profiles})

    def validated(self, source: str = "the atmosphere") -> "Atmosphere":
        """Give a NumPy copy that is ordered from the bottom up. Raise an `InputError` if a value is implausible.

        Args:
            source: what the error calls this atmosphere.
        """
        given, layout = jax.tree.flatten(self, is_leaf=lambda node: isinstance(node, list))
        profiles, count = [np.asarray(values, float) for values in given], np.size(self.pressure_pa)
        if not 2 <= count <= MAX_LEVELS:
            raise InputError(f"{source} has {count} levels. Give 2 to {MAX_LEVELS}.")
        for index, values in enumerate(profiles):
            if values.shape != (count,) or not np.isfinite(values).all():
                path = jax.tree.leaves_with_path(jax.tree.unflatten(layout, profiles))[index][0]
                name = jax.tree_util.keystr(path[-1:], simple=True)
                raise InputError(f"{source}: {name} needs a finite value at each of the {count} levels.")
        order = bottom_up(np.asarray(self.pressure_pa, float), source)
        air = jax.tree.unflatten(layout, [values[order].copy() for values in profiles])
        _check_units(air, source)
        return air


def bottom_up(pressure_pa: Real[np.ndarray, " level"], source: str) -> slice:
    """The slice that orders levels by falling pressure."""
    if not np.all(pressure_pa > 0):
        raise InputError(f"{source}: every pressure must be a positive number.")
    falling = pressure_pa[0] > pressure_pa[-1]
    ordered = np.diff(pressure_pa) < 0 if falling else np.diff(pressure_pa) > 0
    if not ordered.all():
        level = int(np.argmin(ordered)) + 1
        raise InputError(
            f"{source}: pressures are out of order at level {level + 1} ({pressure_pa[level]:g} Pa follows "
            f"{pressure_pa[level - 1]:g} Pa). Sort the levels and remove repeated ones."
        )
    return slice(None, None, 1 if falling else -1)


def check_mixing_ratio(species: str, vmr: Float[Array, "..."], source: str) -> None:
    if vmr.min() < 0:
        raise InputError(f"{source}: {species} has a negative mixing ratio ({vmr.min():g}). Correct that level.")
    if vmr.max() > ABUNDANT_GASES.get(species, _MAX_TRACE_VMR):
        raise InputError(
            f"{source}: {species} reaches {vmr.max():g}, which is implausible as a fraction. "
            f"If it is in ppmv, name the column {species}_ppmv or convert it."
        )


def _check_units(air: Atmosphere, source: str) -> None:
    low, high = TEMPERATURE_RANGE_K
    if air.temperature_k.min() < low or air.temperature_k.max() > high:
        raise InputError(
            f"{source}: temperatures run from {air.temperature_k.min():g} to {air.temperature_k.max():g}, "
            f"outside {low:g} to {high:g} K. Give them in kelvin."
        )
    if not np.all(np.diff(air.altitude_m) > 0):
        raise InputError(f"{source}: altitudes must rise as the pressure falls. Check the order of the levels.")
    scale_height_m = np.ptp(air.altitude_m) / np.ptp(np.log(air.pressure_pa))
    if not _SCALE_HEIGHT_RANGE_M[0] < scale_height_m < _SCALE_HEIGHT_RANGE_M[1]:
        raise InputError(
            f"{source}: the altitudes give an implausible scale height of {scale_height_m:.3g} m. "
            "If they are in km, name the column altitude_km."
        )
    ratio = air.pressure_pa[0] / (1e5 * np.exp(-air.altitude_m[0] / 7000))
    if air.altitude_m[0] < 100e3 and not 0.1 < ratio < 10:
        raise InputError(
            f"{source}: {air.pressure_pa[0]:g} Pa is implausible at {air.altitude_m[0]:g} m. "
            "If the pressures are in hPa, name the column pressure_hpa or convert them."
        )
    for species, vmr in air.vmr.items():
        check_mixing_ratio(species, vmr, source)
    liquid = air.liquid_water_kg_m3
    if liquid is not None and not 0 <= liquid.min() <= liquid.max() < 0.01:
        raise InputError(f"{source}: liquid water must lie from 0 to 0.01 kg/m³. For g/m³, use liquid_water_g_m3.")


def interpolate_in_log_pressure(
    target_pa: Real[Array, "*target"] | float, pressure_pa: Real[Array, " level"], values: Real[Array, " level"]
) -> Any:
    """Interpolate linearly in ln p, between levels of falling pressure. The end values hold beyond them.

    The result has the shape of `target_pa`, and belongs to JAX if any argument does.
    """
    xp = namespace(target_pa, pressure_pa, values)
    return interpolate(-xp.log(target_pa), -xp.log(pressure_pa), values)


def hydrostatic_altitude_m(
    pressure_pa: Real[Array, " level"],
    temperature_k: Real[Array, " level"],
    anchor_pa: Scalar,
    anchor_m: Scalar,
    water_vmr: Float[Array, " level"] | Scalar = 0.0,
) -> Float[Array, " level"]:
    """Geometric altitudes [level], in m, in hydrostatic balance.

    Args:
        pressure_pa: [level] falling pressures.
        temperature_k: [level] temperatures.
        anchor_pa: a pressure whose altitude is known. It may lie under the lowest level.
        anchor_m: that altitude.
        water_vmr: [level] or one number: the mixing ratio of water vapour, which makes the air lighter.
    """
    xp = namespace(pressure_pa, temperature_k, anchor_pa, anchor_m, water_vmr)
    relative_mass = 1 - water_vmr * (1 - WATER_G_MOL / DRY_AIR_G_MOL)
    scale_height_m = xp.asarray(DRY_AIR_J_KG_K / GRAVITY_M_S2 * temperature_k / relative_mass)
    thickness_m = (scale_height_m[1:] + scale_height_m[:-1]) / 2 * -xp.diff(xp.log(pressure_pa))
    geopotential_m = xp.concatenate([xp.zeros(1), xp.cumsum(thickness_m)])
    under_lowest_m = scale_height_m[0] * xp.maximum(xp.log(anchor_pa / pressure_pa[0]), 0)
    at_anchor_m = interpolate_in_log_pressure(anchor_pa, pressure_pa, geopotential_m) - under_lowest_m
    anchor_geopotential_m = anchor_m * EARTH_RADIUS_M / (EARTH_RADIUS_M + anchor_m)
    return geometric_altitude_m(geopotential_m - at_anchor_m + anchor_geopotential_m)


def at_temperature(
    air: Atmosphere, temperature_k: Float[Array, " level"], anchor_pa: Scalar, anchor_m: Scalar
) -> Atmosphere:
    """The air at another temperature, with its altitudes moved in hydrostatic balance about the anchor."""
    new_m = hydrostatic_altitude_m(air.pressure_pa, temperature_k, anchor_pa, anchor_m)
    old_m = hydrostatic_altitude_m(air.pressure_pa, air.temperature_k, anchor_pa, anchor_m)
    return dataclasses.replace(air, temperature_k=temperature_k, altitude_m=air.altitude_m + new_m - old_m)


def geometric_altitude_m(geopotential_height_m: Float[Array, "*point"]) -> Float[Array, "*point"]:
    return geopotential_height_m * EARTH_RADIUS_M / (EARTH_RADIUS_M - geopotential_height_m)


def nominal_pressure_pa(altitude_m: Real[Array, "*point"]) -> Float[Array, "*point"]:
    """A rough pressure from the altitude alone, with one scale height throughout."""
    return ATMOSPHERE_PA * np.exp(-altitude_m / _NOMINAL_SCALE_HEIGHT_M)


def nominal_altitude_m(pressure_pa: Float[np.ndarray, "*point"]) -> Float[np.ndarray, "*point"]:
    return _NOMINAL_SCALE_HEIGHT_M * np.log(ATMOSPHERE_PA / pressure_pa)


def refractivity(air: Atmosphere) -> Float[Array, " level"]:
    """n − 1 of moist air at microwave frequencies (Smith and Weintraub 1953)."""
    vapour_pa = air.pressure_pa * air.vmr.get("H2O", 0.0)
    return 77.6e-8 * air.pressure_pa / air.temperature_k + 3.73e-3 * vapour_pa / air.temperature_k**2
