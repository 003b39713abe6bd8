"""Monochromatic brightness of the sky, and its Jacobian with respect to profiles.

This joins the rest of the package: absorption at the path's nodes, rays through them, and transfer along the rays.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float, Real

from rtcore.absorption import Absorber, Frequencies, absorption_per_m, frequencies_of
from rtcore.arrays import Array, Scalar, add_up, namespace, record, static
from rtcore.atmosphere import Atmosphere, refractivity
from rtcore.planck import planck_temperature_k, radiance_k
from rtcore.rays import Observer, segment_nodes, trace
from rtcore.transfer import Halves, Path, path_of, transfer_k

Brightness: TypeAlias = Float[Array, "beam frequency"]

UNITS = ("planck", "rayleigh-jeans")


@record
class Sky:
    """What is seen, and from where.

    Attributes:
        air: for `plan_sky`, on its own levels; for a brightness, sampled at the plan's `positions`.
        absorber: the lines and models.
        observer: the place and the beams.
        broadening_vmr: [node] mixing ratios that replace the air's in self-broadening only.
        unit: of the brightness: "rayleigh-jeans" or "planck".
    """

    air: Atmosphere
    absorber: Absorber
    observer: Observer
    broadening_vmr: dict[str, Float[Array, " node"]] = dataclasses.field(default_factory=dict)
    unit: str = static(default="rayleigh-jeans")


@record
class Geometry:
    """The part of the air that shapes rays or lies under them, and so does not act point by point."""

    altitude_m: Real[Array, " node"]
    refractivity: Float[Array, " node"] | None
    surface_temperature_k: Scalar | None  # None if no ray looks down


def geometry_of(sky: Sky) -> Geometry:
    air, observer = sky.air, sky.observer
    surface_k = observer.surface_temperature_k
    if surface_k is None and observer.may_look_down:
        xp = namespace(sky)
        surface_m = xp.maximum(observer.surface_altitude_m, air.altitude_m[0])
        surface_k = xp.interp(surface_m, air.altitude_m, air.temperature_k)
    return Geometry(air.altitude_m, refractivity(air) if observer.refraction else None, surface_k)


def local_fields(air: Atmosphere) -> dict[str, Real[Array, " level"]]:
    """The profiles that act point by point, by name."""
    named = {name: getattr(air, name) for name in ("temperature_k", "liquid_water_kg_m3", "wind_m_s")}
    return {name: values for name, values in {**named, **air.vmr}.items() if values is not None}


def with_local_field(air: Atmosphere, name: str, values: Float[Array, " level"]) -> Atmosphere:
    field: dict[str, Any] = {name: values}
    return air.with_vmr(**field) if name in air.vmr else dataclasses.replace(air, **field)


def brightness_k(sky: Sky, frequency_hz: Frequencies) -> Brightness:
    """The brightness temperature [beam, frequency], in K. JAX can compile and differentiate it.

    Args:
        sky: with its air sampled at the nodes of the path: the ends and the middle of each segment.
        frequency_hz: [frequency] frequencies, or a plan's `grid`, which is faster.
    """
    absorption = absorption_per_m(sky.absorber, sky.air, frequency_hz, sky.broadening_vmr)
    return brightness_from_absorption_k(sky, frequencies_of(frequency_hz), absorption)


def brightness_from_absorption_k(
    sky: Sky, frequency_hz: Real[Array, " frequency"], absorption: Float[Array, "node frequency"]
) -> Brightness:
    """The brightness temperature [beam, frequency], in K, for any absorption.

    Args:
        sky: with its air sampled at the nodes of the path. Its absorber is not used.
        frequency_hz: [frequency] frequencies.
        absorption: [node, frequency] the absorption coefficient, in 1/m.
    """
    return _in_unit(sky, frequency_hz, transfer_k(_path(sky, geometry_of(sky), frequency_hz, absorption)))


def brightness_and_jacobian(
    sky: Sky,
    frequency_hz: Frequencies,
    field_slopes: Sequence[Mapping[str, Float[Array, "node _state"]]],
    variations: Sequence[tuple[Callable[[Array], Sky], Float[Array, " _state"]]] = (),
) -> tuple[Brightness, list[Float[Array, "_state beam frequency"]]]:
    """Brightness, and its Jacobian [state, beam, frequency] for each of `field_slopes`, then each of `variations`.

    Beams and frequencies are independent, so one reverse pass gives the derivative by every slab of the path.
    `field_slopes` gives, for each block of a state, ∂field/∂state as [node, state] for the `local_fields` that it
    changes. Absorption is local, so one forward pass for each field gives every ∂α/∂field.
    A variation is a function from a state to a sky, with that state. It covers all that is not a local field.
    """
    air = sky.air
    at_hz = frequencies_of(frequency_hz)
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
    brightness, pull_back = jax.vjp(lambda varied: _in_unit(sky, at_hz, transfer_k(varied)), path)
    (by_path,) = pull_back(jnp.ones_like(brightness))
    rays = trace(sky.observer, geometry.altitude_m, geometry.refractivity)
    legs = [(leg, slabs) for leg, slabs in [(rays.outward, by_path.outward), (rays.inward, by_path.inward)] if leg]

    sensitivity = {}
    for name in sorted({name for block in field_slopes for name in block}):
        absorption_slope, source_slope = local_slopes(name)
        terms = [_at_nodes(leg.length_m, slabs.depth, absorption_slope) for leg, slabs in legs]
        if name == "temperature_k":
            terms += [_at_nodes(leg.source_weight, slabs.source_k, source_slope) for leg, slabs in legs]
        sensitivity[name] = [add_up(parts) for parts in zip(*terms)]

    def contract(name: str, slope: Array) -> Array:
        pairs = zip(segment_nodes(slope), sensitivity[name])
        return add_up(jnp.tensordot(by_state.T, by_node, 1) for by_state, by_node in pairs)

    def column(sky_at: Callable[[Array], Sky], x: Array, direction: Array) -> Array:
        def path_at(state: Array) -> Path:
            moved = sky_at(state)
            same_air = dataclasses.replace(moved, air=air)
            return _path(same_air, geometry_of(moved), at_hz, absorption_of(same_air))

        products = jax.tree.leaves(jax.tree.map(jnp.multiply, by_path, jax.jvp(path_at, (x,), (direction,))[1]))
        by_segment = add_up(product for product in products if product.ndim == 3)
        by_ends = add_up(product for product in products if product.ndim == 2)
        # On a CPU, XLA's sum over an outer axis is slower than this product.
        return jnp.tensordot(jnp.ones(len(by_segment)), by_segment, 1) + by_ends

    blocks = [add_up(contract(name, slope) for name, slope in block.items()) for block in field_slopes]
    columns = [jax.vmap(functools.partial(column, sky_at, x))(jnp.eye(len(x))) for sky_at, x in variations]
    return brightness, blocks + columns


def _at_nodes(
    weights: Float[Array, "2 3 segment beam"], gradient: Halves, slope: Float[Array, "node frequency"]
) -> list[Float[Array, "segment beam frequency"]]:
    """Chain a gradient by slab with a slope by node, at the lower, middle and upper node of each segment."""
    by_node = (add_up(weights[half, node][..., None] * gradient[half] for half in range(2)) for node in range(3))
    return [chained * node_slope for chained, node_slope in zip(by_node, segment_nodes(slope[:, None, :]))]


def _path(
    sky: Sky, geometry: Geometry, frequency_hz: Real[Array, " frequency"], absorption: Float[Array, "node frequency"]
) -> Path:
    observer, surface = sky.observer, None
    if observer.may_look_down and geometry.surface_temperature_k is not None:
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


def _in_unit(sky: Sky, frequency_hz: Real[Array, " frequency"], seen_k: Brightness) -> Brightness:
    return cast(Array, planck_temperature_k(frequency_hz, seen_k)) if sky.unit == "planck" else seen_k
