"""Monochromatic brightness of the sky.

This joins the rest of the package: absorption at the path's nodes, rays through them, and transfer along the rays.
With the Zeeman effect, the frequencies near a split line take a second, polarised path.
"""

import dataclasses
from typing import TypeAlias, cast

import numpy as np
from jaxtyping import Float, Real

from rtcore.absorption.coefficients import Absorber, Frequencies, absorption_per_m, frequencies_of
from rtcore.arrays import Array, Scalar, add_up, in_precision, interpolate, namespace, record, static
from rtcore.atmosphere import Atmosphere, refractivity
from rtcore.errors import InputError
from rtcore.sky.fields import (
    BeamFields,
    Departures,
    evaluate_along_rays,
    fields_along_beams,
    local_fields,
    with_local_fields,
)
from rtcore.sky.frequency_groups import FrequencyGroup, join_frequencies, split_frequencies
from rtcore.support.display import describe
from rtcore.transfer import emission
from rtcore.transfer.emission import AlongRays, Optics, Passage
from rtcore.transfer.planck import planck_temperature_k, radiance_k
from rtcore.transfer.rays import AimedRays, Observer, Rays, aim
from rtcore.zeeman.absorption import split_absorption_per_m
from rtcore.zeeman.field import STRENGTH, MagneticField, strength_t
from rtcore.zeeman.path import BranchGeometry, geometries_of, polarised_ends_of, split_path_of
from rtcore.zeeman.stokes import PolarisedEnds, SplitPath, Stokes, stokes_k

Brightness: TypeAlias = Float[Array, "beam frequency"]

UNITS = ("planck", "rayleigh-jeans")


@record
class Sky:
    """The air, the absorber and the observer: all that decides the brightness.

    Attributes:
        air: for `plan_sky`, on its own levels; for a brightness, sampled at the plan's `positions`.
        absorber: the lines and models.
        observer: the place and the beams.
        broadening_vmr: [node] mixing ratios that replace the air's in self-broadening only.
        unit: of the brightness: "rayleigh-jeans" or "planck".
        departures: [beam, node] by a gas's name or "temperature_k": what each beam meets, less what `air` holds.
        magnetic_field_t: for the Zeeman effect: [3] east, north and up; or [half, beam, node, 3], where an axis of
            length 1 stands for all. The first half of a ray runs from its lowest point to space, and the second from
            there to the sensor.
    """

    air: Atmosphere
    absorber: Absorber
    observer: Observer
    broadening_vmr: dict[str, Float[Array, " node"]] = dataclasses.field(default_factory=dict)
    unit: str = static(default="rayleigh-jeans")
    departures: Departures = dataclasses.field(default_factory=dict)
    magnetic_field_t: MagneticField | None = None

    def __repr__(self) -> str:
        return describe(
            self, nodes=np.size(self.air.pressure_pa), absorber=self.absorber, observer=self.observer, unit=self.unit
        )


@record
class AirGeometry:
    """The properties of the air that shape the rays or lie under them. They do not act point by point."""

    altitude_m: Real[Array, " node"]
    refractivity: Float[Array, " node"] | None
    surface_temperature_k: Scalar | None  # None if no ray looks down


def air_geometry_of(sky: Sky) -> AirGeometry:
    air, observer = sky.air, sky.observer
    surface_k = observer.surface_temperature_k
    if surface_k is None and observer.may_look_down:
        xp = namespace(sky)
        surface_m = xp.maximum(observer.surface_altitude_m, air.altitude_m[0])
        surface_k = interpolate(surface_m, air.altitude_m, air.temperature_k)
    return AirGeometry(air.altitude_m, refractivity(air) if observer.refraction else None, surface_k)


def aimed_rays_of(sky: Sky) -> AimedRays:
    geometry = air_geometry_of(sky)
    return aim(sky.observer, geometry.altitude_m, geometry.refractivity)


def rays_of(sky: Sky) -> Rays:
    aimed = aimed_rays_of(sky)
    return aimed.along(aimed.course)


def brightness_k(sky: Sky, frequency_hz: Frequencies) -> Brightness:
    """The brightness temperature [beam, frequency], in K. JAX can compile and differentiate it.

    Args:
        sky: with its air sampled at the nodes of the path: the ends and the middle of each segment.
        frequency_hz: [frequency] frequencies, or a plan's `grid`, which is faster.
    """
    return brightness_of_optics_k(sky, frequency_hz, optics_of(sky, fields_of(sky), frequency_hz))


def brightness_of_optics_k(sky: Sky, frequency_hz: Frequencies, optics: Optics) -> Brightness:
    parts = split_frequencies(sky.absorber, frequency_hz)

    def seen_k(part: FrequencyGroup) -> Brightness:
        if part.is_polarised:
            return polarised_k(sky, part.at_hz, polarised_path(sky, part.at_hz, part.of(optics)))
        return _unpolarised_k(sky, part.at_hz, part.of(optics))

    return join_frequencies(parts, list(map(seen_k, parts)))


def brightness_from_absorption_k(
    sky: Sky, frequency_hz: Real[Array, " frequency"], absorption: Float[Array, "node frequency"]
) -> Brightness:
    """The brightness temperature [beam, frequency], in K, for any absorption.

    Args:
        sky: with its air sampled at the nodes of the path. Its absorber, winds, departures and field are not used.
        frequency_hz: [frequency] frequencies.
        absorption: [node, frequency] the absorption coefficient, in 1/m.
    """
    optics = Optics(absorption[:, None, None], source_k(sky.air.temperature_k, frequency_hz))
    return _unpolarised_k(sky, frequency_hz, optics)


def magnetic_field_of(sky: Sky) -> MagneticField:
    """The magnetic field of a sky that has the Zeeman effect. An error names what such a sky lacks."""
    if sky.magnetic_field_t is None:
        raise InputError("the Zeeman effect needs a magnetic field. Give the sky its magnetic_field_t.")
    if sky.observer.azimuth_deg is None:
        raise InputError("the Zeeman effect needs the azimuth of each view. Give the observer its azimuth_deg.")
    return namespace(sky.magnetic_field_t).asarray(sky.magnetic_field_t, float)


def fields_of(sky: Sky) -> BeamFields:
    fields = fields_along_beams(sky.air, sky.observer, sky.departures)
    if sky.absorber.splitting is None:
        return fields
    return fields | {STRENGTH: strength_t(magnetic_field_of(sky)) * np.ones(len(sky.air.pressure_pa))}


def first_beam_sky(sky: Sky) -> Sky:
    """The sky in which all beams see the air of the first beam."""
    own = {name: local_fields(sky.air)[name] + values[0] for name, values in sky.departures.items()}
    return dataclasses.replace(sky, air=with_local_fields(sky.air, own), departures={})


def optics_of(sky: Sky, fields: BeamFields, frequency_hz: Frequencies) -> Optics:
    """The absorption and the source function. The given fields replace those of the sky's air."""
    return unsplit_optics(sky, fields, frequency_hz)._replace(split_per_m=split_per_m(sky, fields, frequency_hz))


def unsplit_optics(sky: Sky, fields: BeamFields, frequency_hz: Frequencies) -> Optics:
    def of_ray(own: BeamFields) -> Array:
        return absorption_per_m(sky.absorber, with_local_fields(sky.air, own), frequency_hz, sky.broadening_vmr)

    return Optics(
        absorption_per_m=evaluate_along_rays(
            of_ray, _of_air(fields), is_traced=namespace(sky, fields, frequency_hz) is not np
        ),
        source_k=source_k(fields["temperature_k"], frequencies_of(frequency_hz)),
    )


def split_per_m(sky: Sky, fields: BeamFields, frequency_hz: Frequencies) -> AlongRays | None:
    def of_ray(own: BeamFields) -> Array:
        air = with_local_fields(sky.air, _of_air(own))
        return split_absorption_per_m(sky.absorber, air, own[STRENGTH], frequency_hz, sky.broadening_vmr)

    if not any(part.is_polarised for part in split_frequencies(sky.absorber, frequency_hz)):
        return None
    return evaluate_along_rays(of_ray, fields, is_traced=namespace(sky, fields, frequency_hz) is not np)


def _of_air(fields: BeamFields) -> BeamFields:
    return {name: values for name, values in fields.items() if name != STRENGTH}


def source_k(temperature_k: Array, frequency_hz: Real[Array, " frequency"]) -> AlongRays:
    by_node = temperature_k[:, None, None] if temperature_k.ndim == 1 else temperature_k.transpose(2, 0, 1)
    return cast(Array, radiance_k(frequency_hz, by_node[..., None]))


def _surface(sky: Sky, at_hz: Real[Array, " frequency"]) -> tuple[Scalar, Float[Array, " frequency"]] | None:
    surface_k = air_geometry_of(sky).surface_temperature_k
    if not sky.observer.may_look_down or surface_k is None:
        return None
    return sky.observer.surface_emissivity, radiance_k(at_hz, surface_k)


def scalar_ends(sky: Sky, at_hz: Real[Array, " frequency"], rays: Rays) -> emission.RayEnds:
    ends = emission.ends_of(rays, radiance_k(at_hz, sky.observer.background_k), _surface(sky, at_hz))
    if sky.observer.polarisation is None:
        return ends
    xp = namespace(sky, ends)
    gain = xp.asarray(sky.observer.polarisation, float)[..., :1]
    return ends._replace(gain=xp.broadcast_to(gain, ends.space_k.shape))


def scalar_k(
    sky: Sky, at_hz: Real[Array, " frequency"], passages: dict[int, Passage], ends: emission.RayEnds
) -> Brightness:
    seen_k = _in_unit(sky, at_hz, emission.received_k(passages, ends))
    return seen_k if ends.gain is None else ends.gain * seen_k


def _unpolarised_k(sky: Sky, at_hz: Real[Array, " frequency"], optics: Optics) -> Brightness:
    rays = rays_of(sky)
    branches, ends = (
        in_precision(emission.branches_of(rays, optics), sky.absorber.precision),
        scalar_ends(sky, at_hz, rays),
    )
    passages = {half: emission.passage_through(branch, ends.surface is not None) for half, branch in branches.items()}
    return scalar_k(sky, at_hz, passages, ends)


def geometries_and_ends(sky: Sky, at_hz: Real[Array, " frequency"]) -> tuple[dict[int, BranchGeometry], PolarisedEnds]:
    rays, observer = rays_of(sky), sky.observer
    ends = polarised_ends_of(rays, observer, radiance_k(at_hz, observer.background_k), _surface(sky, at_hz))
    return geometries_of(rays, magnetic_field_of(sky), observer), ends


def polarised_path(sky: Sky, at_hz: Real[Array, " frequency"], optics: Optics) -> SplitPath:
    geometries, ends = geometries_and_ends(sky, at_hz)
    return split_path_of(geometries, optics, ends)


def polarised_k(sky: Sky, at_hz: Real[Array, " frequency"], path: SplitPath) -> Brightness:
    return add_up(weight * part for weight, part in zip(path.ends.weights, stokes_in_unit_k(sky, at_hz, path)))


def stokes_in_unit_k(sky: Sky, frequency_hz: Real[Array, " frequency"], path: SplitPath) -> Stokes:
    """The Stokes vector in the sky's unit.

    In Planck units, each of Q, U and V is the difference between two halves of the radiance, as in ARTS.
    """
    i, *others = stokes_k(path)
    q, u, v = (
        _in_unit(sky, frequency_hz, (i + part) / 2) - _in_unit(sky, frequency_hz, (i - part) / 2) for part in others
    )
    return _in_unit(sky, frequency_hz, i), q, u, v


def _in_unit(sky: Sky, frequency_hz: Real[Array, " frequency"], radiance: Brightness) -> Brightness:
    return cast(Array, planck_temperature_k(frequency_hz, radiance)) if sky.unit == "planck" else radiance
