"""Monochromatic brightness of the sky, and its Jacobian with respect to profiles."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp

from rtcore.absorption import Absorber, SpectralGrid, absorption_per_m
from rtcore.arrays import Array, namespace, record, static
from rtcore.atmosphere import Atmosphere, refractivity
from rtcore.planck import planck_temperature_k, radiance_k
from rtcore.rays import Observer, Rays, segment_nodes, trace
from rtcore.transfer import Nodes, transfer_k

UNITS = ("planck", "rayleigh-jeans")


@record
class Sky:
    """What is seen and from where. `air` is sampled at the nodes of the path grid."""

    air: Atmosphere
    absorber: Absorber
    observer: Observer
    broadening_vmr: dict[str, Array] = dataclasses.field(default_factory=dict)
    unit: str = static(default="rayleigh-jeans")


@record
class Geometry:
    """The part of the air that shapes rays or lies under them, and so does not act point by point."""

    altitude_m: Array
    refractivity: Array | None
    surface_temperature_k: Array


def geometry_of(sky: Sky) -> Geometry:
    air, observer = sky.air, sky.observer
    surface_k = observer.surface_temperature_k
    if surface_k is None and observer.may_look_down:
        xp = namespace(sky)
        surface_m = xp.maximum(observer.surface_altitude_m, air.altitude_m[0])
        surface_k = xp.interp(surface_m, air.altitude_m, air.temperature_k)
    return Geometry(air.altitude_m, refractivity(air) if observer.refraction else None, surface_k)


def local_fields(air: Atmosphere) -> dict[str, Array]:
    """The profiles that act point by point, by name."""
    named = {name: getattr(air, name) for name in ("temperature_k", "liquid_water_kg_m3", "wind_m_s")}
    return {name: values for name, values in {**named, **air.vmr}.items() if values is not None}


def with_local_field(air: Atmosphere, name: str, values: Array) -> Atmosphere:
    return air.with_vmr(**{name: values}) if name in air.vmr else dataclasses.replace(air, **{name: values})


def brightness_k(sky: Sky, frequency_hz: "Array | SpectralGrid", geometry: Geometry | None = None) -> Array:
    """Brightness temperature as [beam, frequency]."""
    absorption = absorption_per_m(sky.absorber, sky.air, frequency_hz, sky.broadening_vmr)
    return brightness_from_absorption_k(sky, _frequencies(frequency_hz), absorption, geometry)


def brightness_from_absorption_k(
    sky: Sky, frequency_hz: Array, absorption: Array, geometry: Geometry | None = None
) -> Array:
    """Brightness temperature for any absorption coefficient [node, frequency], in 1/m."""
    geometry = geometry or geometry_of(sky)
    rays = trace(sky.observer, geometry.altitude_m, geometry.refractivity)
    source_k = radiance_k(frequency_hz, sky.air.temperature_k[:, None])
    return _observe(sky, geometry, rays, frequency_hz, _nodes(absorption), _nodes(source_k))


def brightness_and_jacobian(
    sky: Sky, frequency_hz: "Array | SpectralGrid", field_slopes: list[Mapping[str, Array]]
) -> tuple[Array, list[Array]]:
    """Brightness, and its Jacobian [state, beam, frequency] for each block of a state, at fixed geometry.

    `field_slopes` gives, for each block, ∂field/∂state as [node, state] for the `local_fields` that it changes.
    Beams and frequencies are independent, so one reverse pass gives every ∂Tb/∂α. Absorption is local, so one
    forward pass per field gives every ∂α/∂field.
    """
    air, at_hz, geometry = sky.air, _frequencies(frequency_hz), geometry_of(sky)
    rays = trace(sky.observer, geometry.altitude_m, geometry.refractivity)

    def absorption_with(changed: Atmosphere) -> Array:
        return absorption_per_m(sky.absorber, changed, frequency_hz, sky.broadening_vmr)

    def absorption_slope(name: str) -> Array:
        field = jnp.asarray(local_fields(air)[name])
        ones = jnp.ones_like(field)
        return jax.jvp(lambda values: absorption_with(with_local_field(air, name, values)), (field,), (ones,))[1]

    def for_each_beam(values: Array) -> Nodes:
        shape = (values.shape[0] // 2, sky.observer.zenith_deg.shape[0], values.shape[1])
        lower, middle, upper = (jnp.broadcast_to(nodes, shape) for nodes in _nodes(values))
        return lower, middle, upper

    kelvin = jnp.asarray(air.temperature_k)[:, None]
    source_k, source_slope = jax.jvp(lambda t: radiance_k(at_hz, t), (kelvin,), (jnp.ones_like(kelvin),))
    inputs = for_each_beam(absorption_with(air)), for_each_beam(source_k)
    brightness, pull_back = jax.vjp(lambda *nodes: _observe(sky, geometry, rays, at_hz, *nodes), *inputs)
    by_absorption, by_source = pull_back(jnp.ones_like(brightness))

    sensitivity = {}
    for name in sorted({name for block in field_slopes for name in block}):
        edges, middles = _at_nodes(by_absorption, absorption_slope(name))
        if name == "temperature_k":
            source_edges, source_middles = _at_nodes(by_source, source_slope)
            edges, middles = edges + source_edges, middles + source_middles
        sensitivity[name] = jnp.concatenate([edges, middles])

    def contract(name: str, slope: Array) -> Array:
        return jnp.tensordot(jnp.concatenate([slope[::2], slope[1::2]]).T, sensitivity[name], 1)

    return brightness, [sum(contract(name, slope) for name, slope in block.items()) for block in field_slopes]


def _frequencies(frequency_hz: "Array | SpectralGrid") -> Array:
    if isinstance(frequency_hz, SpectralGrid):
        return frequency_hz.frequency_hz
    xp = namespace(frequency_hz)
    return xp.atleast_1d(xp.asarray(frequency_hz, float))


def _nodes(values: Array) -> Nodes:
    return segment_nodes(values[:, None, :])


def _at_nodes(gradient: Nodes, slope: Array) -> tuple[Array, Array]:
    """Chain a gradient by segment with a slope by node. Neighbouring segments share the node between them."""
    lower, middle, upper = gradient
    edges = jnp.pad(lower, ((0, 1), (0, 0), (0, 0))) + jnp.pad(upper, ((1, 0), (0, 0), (0, 0)))
    return edges * slope[::2, None, :], middle * slope[1::2, None, :]


def _observe(sky: Sky, geometry: Geometry, rays: Rays, frequency_hz: Array, absorption: Nodes, source: Nodes) -> Array:
    observer = sky.observer
    surface_k = radiance_k(frequency_hz, geometry.surface_temperature_k) if observer.may_look_down else None
    seen_k = transfer_k(observer, rays, absorption, source, radiance_k(frequency_hz, observer.background_k), surface_k)
    return planck_temperature_k(frequency_hz, seen_k) if sky.unit == "planck" else seen_k
