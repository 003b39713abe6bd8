"""The profiles that act point by point, and their values along each ray."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Real

from rtcore.arrays import Array, namespace
from rtcore.atmosphere import Atmosphere, refractivity
from rtcore.errors import InputError
from rtcore.transfer.emission import AlongRays
from rtcore.transfer.rays import Observer, horizontal_direction

HORIZONTAL_WINDS = ("eastward_wind_m_s", "northward_wind_m_s")
_NAMED_FIELDS = ("temperature_k", "liquid_water_kg_m3", "wind_m_s", *HORIZONTAL_WINDS)

# A field is [node] where all rays meet the same, and else [half, beam, node]. The first half of a ray runs from its
# lowest point to space, and the last from there to the sensor. Where the two are alike, there is one.
BeamFields: TypeAlias = dict[str, Array]
Departures: TypeAlias = dict[str, Float[Array, "beam node"]]


def local_fields(air: Atmosphere) -> dict[str, Real[Array, " level"]]:
    """The profiles that act point by point, by their names."""
    named = {name: getattr(air, name) for name in _NAMED_FIELDS}
    return {name: values for name, values in {**named, **air.vmr}.items() if values is not None}


def with_local_fields(air: Atmosphere, fields: Mapping[str, Any]) -> Atmosphere:
    named = {name: values for name, values in fields.items() if name in _NAMED_FIELDS}
    gases = {name: values for name, values in fields.items() if name not in named}
    return dataclasses.replace(air, **named, vmr=air.vmr | gases)


def has_horizontal_wind(air: Atmosphere) -> bool:
    return any(getattr(air, name) is not None for name in HORIZONTAL_WINDS)


def without_horizontal_wind(air: Atmosphere) -> Atmosphere:
    return with_local_fields(air, dict.fromkeys(HORIZONTAL_WINDS)) if has_horizontal_wind(air) else air


def with_still_air(air: Atmosphere) -> Atmosphere:
    """The air with both horizontal winds set to zero."""
    return with_local_fields(air, dict.fromkeys(HORIZONTAL_WINDS, namespace(air).zeros(len(air.pressure_pa))))


def with_both_winds(air: Atmosphere) -> Atmosphere:
    """The air with both horizontal winds. A missing one becomes zero."""
    return with_local_fields(with_still_air(air), local_fields(air))


def fastest_horizontal_wind_m_s(air: Atmosphere) -> float:
    eastward, northward = (getattr(with_both_winds(air), name) for name in HORIZONTAL_WINDS)
    return float(namespace(air).hypot(eastward, northward).max())


def fields_along_beams(air: Atmosphere, observer: Observer, departures: Departures) -> BeamFields:
    """The local fields that each beam passes through. The horizontal wind becomes a part of the wind along the ray."""
    fields = local_fields(air)
    fields |= {name: (fields[name] + values)[None] for name, values in departures.items()}
    if not has_horizontal_wind(air):
        return fields
    if observer.azimuth_deg is None:
        raise InputError("a horizontal wind needs the azimuth of each view. Give the observer its azimuth_deg.")
    east, north = horizontal_direction(observer, air.altitude_m, refractivity(air) if observer.refraction else None)
    eastward, northward = (fields.pop(name, 0.0) for name in HORIZONTAL_WINDS)
    return fields | {"wind_m_s": fields.get("wind_m_s", 0.0) + east * eastward + north * northward}


def evaluate_along_rays(of_ray: Callable[[BeamFields], Array], fields: BeamFields, is_traced: bool) -> AlongRays:
    """Evaluate a function of the fields for every ray. If all rays have the same fields, it is evaluated once."""
    differing = {name: values for name, values in fields.items() if values.ndim > 1}
    if not differing:
        return of_ray(fields)[:, None, None]
    xp = namespace(differing)
    halves, beams, nodes = np.broadcast_shapes(*(values.shape for values in differing.values()))
    by_ray = {
        name: xp.broadcast_to(values, (halves, beams, nodes)).reshape(-1, nodes) for name, values in differing.items()
    }
    if is_traced:
        return jax.vmap(lambda own: of_ray(fields | own), out_axes=1)(by_ray).reshape(nodes, halves, beams, -1)
    each = [of_ray(fields | dict(zip(by_ray, rows))) for rows in zip(*by_ray.values())]
    return np.stack(each, axis=1).reshape(nodes, halves, beams, -1)
