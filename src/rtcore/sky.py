"""Monochromatic brightness of the sky, and its Jacobian with respect to profiles."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp

from rtcore.absorption import Absorber, SpectralGrid, absorption_per_m
from rtcore.arrays import Array, namespace, record, static
from rtcore.atmosphere import Atmosphere, refractivity
from rtcore.planck import planck_temperature_k, radiance_k
from rtcore.rays import Observer, segment_nodes, trace
from rtcore.transfer import Halves, Path, path_of, transfer_k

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


def brightness_k(sky: Sky, frequency_hz: "Array | SpectralGrid") -> Array:
    """Brightness temperature as [beam, frequency]."""
    absorption = absorption_per_m(sky.absorber, sky.air, frequency_hz, sky.broadening_vmr)
    return brightness_from_absorption_k(sky, _frequencies(frequency_hz), absorption)


def brightness_from_absorption_k(sky: Sky, frequency_hz: Array, absorption: Array) -> Array:
    """Brightness temperature for any absorption coefficient [node, frequency], in 1/m."""
    return _in_unit(sky, frequency_hz, transfer_k(_path(sky, geometry_of(sky), frequency_hz, absorption)))


def brightness_and_jacobian(
    sky: Sky,
    frequency_hz: "Array | SpectralGrid",
    field_slopes: Sequence[Mapping[str, Array]],
    variations: Sequence[tuple[Callable[[Array], Sky], Array]] = (),
) -> tuple[Array, list[Array]]:
    """Brightness, and its Jacobian [state, beam, frequency] for each of `field_slopes`, then each of `variations`.

    Beams and frequencies are independent, so one reverse pass gives the derivative by every slab of the path.
    `field_slopes` gives, for each block of a state, ∂field/∂state as [node, state] for the `local_fields` that it
    changes. Absorption is local, so one forward pass for each field gives every ∂α/∂field.
    A variation is a function from a state to a sky, with that state. It covers all that is not a local field.
    """
    air = sky.air
    at_hz = _frequencies(frequency_hz)
    geometry = geometry_of(sky)

    def absorption_of(changed: Sky) -> Array:
        return absorption_per_m(changed.absorber, changed.air, frequency_hz, changed.broadening_vmr)

    def local_slopes(name: str) -> tuple[Array, Array]:
        def local(values: Array) -> tuple[Array, Array]:
            changed = dataclasses.replace(sky, air=with_local_field(air, name, values))
            return absorption_of(changed), radiance_k(at_hz, changed.air.temperature_k[:, None])

        field = jnp.asarray(local_fields(air)[name])
        return jax.jvp(local, (field,), (jnp.ones_like(field),))[1]

    path = jax.tree.map(jnp.asarray, _path(sky, geometry, at_hz, absorption_of(sky)))
    brightness, pull_back = jax.vjp(lambda own: _in_unit(sky, at_hz, transfer_k(own)), path)
    (by_path,) = pull_back(jnp.ones_like(brightness))
    rays = trace(sky.observer, geometry.altitude_m, geometry.refractivity)
    legs = [(leg, slabs) for leg, slabs in [(rays.outward, by_path.outward), (rays.inward, by_path.inward)] if leg]

    sensitivity = {}
    for name in sorted({name for block in field_slopes for name in block}):
        absorption_slope, source_slope = local_slopes(name)
        terms = [_at_nodes(leg.length_m, slabs.depth, absorption_slope) for leg, slabs in legs]
        if name == "temperature_k":
            terms += [_at_nodes(leg.source_weight, slabs.source_k, source_slope) for leg, slabs in legs]
        sensitivity[name] = [sum(parts) for parts in zip(*terms)]

    def contract(name: str, slope: Array) -> Array:
        return sum(jnp.tensordot(nodes.T, own, 1) for nodes, own in zip(segment_nodes(slope), sensitivity[name]))

    def column(sky_at: Callable[[Array], Sky], x: Array, direction: Array) -> Array:
        def path_at(state: Array) -> Path:
            moved = sky_at(state)
            same_air = dataclasses.replace(moved, air=air)
            return _path(same_air, geometry_of(moved), at_hz, absorption_of(same_air))

        products = jax.tree.leaves(jax.tree.map(jnp.multiply, by_path, jax.jvp(path_at, (x,), (direction,))[1]))
        by_segment = sum(own for own in products if own.ndim == 3)
        # On a CPU, XLA's sum over an outer axis is slower than this product.
        return jnp.tensordot(jnp.ones(len(by_segment)), by_segment, 1) + sum(own for own in products if own.ndim == 2)

    blocks = [sum(contract(name, slope) for name, slope in block.items()) for block in field_slopes]
    columns = [jax.vmap(functools.partial(column, sky_at, x))(jnp.eye(len(x))) for sky_at, x in variations]
    return brightness, blocks + columns


def _frequencies(frequency_hz: "Array | SpectralGrid") -> Array:
    if isinstance(frequency_hz, SpectralGrid):
        return frequency_hz.frequency_hz
    xp = namespace(frequency_hz)
    return xp.atleast_1d(xp.asarray(frequency_hz, float))


def _at_nodes(weights: Array, gradient: Halves, slope: Array) -> list[Array]:
    """Chain a gradient by slab with a slope by node, at the lower, middle and upper node of each segment."""
    by_node = (sum(weights[half, k][..., None] * gradient[half] for half in range(2)) for k in range(3))
    return [own * nodes for own, nodes in zip(by_node, segment_nodes(slope[:, None, :]))]


def _path(sky: Sky, geometry: Geometry, frequency_hz: Array, absorption: Array) -> Path:
    observer, surface = sky.observer, None
    if observer.may_look_down:
        surface = observer.surface_emissivity, radiance_k(frequency_hz, geometry.surface_temperature_k)
    rays = trace(observer, geometry.altitude_m, geometry.refractivity)
    source_k = radiance_k(frequency_hz, sky.air.temperature_k[:, None])
    return path_of(
        rays=rays,
        absorption_per_m=absorption,
        source_k=source_k,
        space_k=radiance_k(frequency_hz, observer.background_k),
        surface=surface,
    )


def _in_unit(sky: Sky, frequency_hz: Array, seen_k: Array) -> Array:
    return planck_temperature_k(frequency_hz, seen_k) if sky.unit == "planck" else seen_k
