"""Whether the grids, which are held, still serve a scene whose numbers have changed."""

import dataclasses
from collections.abc import Collection, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.spectroscopy import CoefficientEntry
from instruments.forward.element import apply_at_apriori
from instruments.forward.model import ForwardModel, Observation
from instruments.forward.scene import Scene
from instruments.planning import views
from instruments.planning.grids import SAME_FREQUENCY_SHARE
from instruments.planning.margins import field_factors
from instruments.planning.planned import PlannedModel
from instruments.planning.reference import CLASS_FACTOR, CLOSE_K
from rtcore import Absorber, Observer, absorption_per_m
from rtcore.absorption.coefficients import MOST_MIXING_PER_PA
from rtcore.arrays import Array, namespace
from rtcore.constants import EARTH_RADIUS_M
from rtcore.models import LIQUID_WATER
from rtcore.sky.fields import local_fields

Conditions = Iterator[Bool[Array, "..."] | bool]
_FACTOR = 2.0  # by which an absorption may change either way. The path is planned for air that is twice as humid.
_EXPONENT_CHANGE, _FIELD_FACTOR, _BEAM_FACTOR = 1.0, 1.1, 1.5


def is_served(
    model: ForwardModel,
    observation: Observation,
    planned: PlannedModel,
    first: Observation,
    changed_models: Collection[str],
) -> Bool[Array, ""]:
    """`changed_models` are the models and line shapes whose coefficients vary."""
    new, old = _at_apriori(model, observation), _at_apriori(planned.model, first)
    conditions = [
        *_of_lines(new.sky.absorber, old.sky.absorber, planned),
        *_of_air(new, old, planned),
        *_of_views(new.sky.observer, old, planned),
        *_of_receivers(new, old, model, planned),
        *(_absorbs_alike(name, new.sky.absorber, old, planned) for name in changed_models),
    ]
    for placed in planned.entries:
        if placed.is_varied and placed.role == "fixed" and not isinstance(placed.entry, CoefficientEntry):
            element = next(element for element in model.fixed if element.name == placed.element_name)
            conditions.append(element.in_range(element.apriori(new)))
    return jnp.array([jnp.all(condition) for condition in conditions]).all()


def _at_apriori(model: ForwardModel, observation: Observation) -> Scene:
    """A retrieved element has its own range, which is checked at the solution."""
    return apply_at_apriori(model.scene(observation), model.uncertain)


def _within(new: Array, old: Array, factor: float) -> Bool[Array, "..."]:
    return (factor * new >= old) & (new <= factor * old)


def _of_lines(new: Absorber, old: Absorber, planned: PlannedModel) -> Conditions:
    room_hz = sum(placed.entry.margins(held=False).line_shift_hz for placed in planned.entries if placed.is_varied)
    for column, values in new.lines.items():
        before = old.lines.get(column, 0.0)
        if column == "frequency_hz":
            yield jnp.abs(values - before) <= np.maximum(SAME_FREQUENCY_SHARE * before, room_hz)
        elif column in ("intensity_m2hz", "lower_energy_k", "air_width_hz_pa", "self_width_hz_pa"):
            yield _within(values, jnp.asarray(before), _FACTOR)
        elif "exponent" in column:
            yield ~(jnp.abs(values - before) > _EXPONENT_CHANGE)  # which may be NaN for a line that lacks it
        elif "shift" in column:
            yield jnp.abs(values - before) <= old.lines["air_width_hz_pa"] / _FACTOR
        elif "speed_width" in column:
            yield 1.5 * values <= new.lines[column.replace("speed_", "")]
        elif "mixing" in column:
            yield jnp.abs(values) <= MOST_MIXING_PER_PA


def _of_air(new: Scene, old: Scene, planned: PlannedModel) -> Conditions:
    before = local_fields(old.sky.air)
    for name, values in local_fields(new.sky.air).items():
        if name in (*old.sky.air.vmr, LIQUID_WATER):
            yield values.max() <= CLASS_FACTOR * before[name].max()
    yield jnp.abs(new.sky.air.temperature_k - old.sky.air.temperature_k) <= CLOSE_K
    if new.sky.magnetic_field_t is not None and old.sky.magnetic_field_t is not None:
        least, most = field_factors([placed for placed in planned.entries if placed.is_varied])
        strength_t, first_t = (jnp.linalg.norm(scene.sky.magnetic_field_t, axis=-1) for scene in (new, old))
        yield (strength_t >= min(least, 1 / _FIELD_FACTOR) * first_t) & (
            strength_t <= max(most, _FIELD_FACTOR) * first_t
        )


def _of_views(new: Observer, first: Scene, planned: PlannedModel) -> Conditions:
    """These follow the classes of geometry in `planning/views.py`."""
    old, air, (planned_m, planned_deg, in_space) = first.sky.observer, first.sky.air, planned.views
    if in_space:
        yield new.altitude_m >= air.altitude_m[-1]
    else:
        nearest_m = jnp.clip(new.altitude_m, min(planned_m, old.altitude_m), max(planned_m, old.altitude_m))
        yield jnp.abs(new.altitude_m - nearest_m) <= views.NEAR_ALTITUDE_M
        yield new.altitude_m >= min(air.altitude_m[0], old.altitude_m)
    if planned.setup.limb:
        allowed_m = min(
            _lowest_m(old), _lowest_m(dataclasses.replace(old, altitude_m=planned_m, zenith_deg=np.array(planned_deg)))
        )
        has_floor = air.altitude_m[0] > views.HIGHEST_GROUND_M and not planned.setup.surface.given(
            "altitude_m", "temperature_k"
        )
        floor_m = min(air.altitude_m[0], _lowest_m(old)) if has_floor else -np.inf
        yield _lowest_m(new) >= max(allowed_m - views.NEAR_TANGENT_M, floor_m) - 1e-3
    else:
        lowest_deg = max(*planned_deg, np.max(old.zenith_deg))
        slack_deg = np.degrees(np.arccos(np.cos(np.radians(lowest_deg)) / views.AIR_MASS_SLACK))
        yield jnp.abs(new.zenith_deg) <= max(lowest_deg, slack_deg) + 1e-9


def _lowest_m(observer: Observer) -> Float[Array, ""]:
    xp = namespace(observer)
    sine = xp.sin(xp.radians(xp.maximum(observer.zenith_deg, 90.0)))
    return (EARTH_RADIUS_M + observer.altitude_m) * sine.min() - EARTH_RADIUS_M


def _of_receivers(new: Scene, old: Scene, model: ForwardModel, planned: PlannedModel) -> Conditions:
    for band, first in zip(model.bands, planned.model.bands):
        if band.pointing and first.pointing:  # the number of beams suits the width of the antenna
            own = np.asarray(first.pointing.weight) > 0
            yield jnp.ptp(band.pointing.offset_deg[own]) <= _BEAM_FACTOR * np.ptp(first.pointing.offset_deg[own]) + 1e-9
        mixer, before = (band.receiver and scene.receivers[band.name].mixer for scene in (new, old))
        if mixer and before:
            nodes_hz = first.spectrometer.nodes_hz
            yield 2 * jnp.abs(mixer.lo_hz - before.lo_hz) <= SAME_FREQUENCY_SHARE * before.lo_hz
            first_share = np.max(before.image_share(nodes_hz, before.lo_hz))
            yield mixer.image_share(nodes_hz, mixer.lo_hz) <= _FACTOR * (first_share + 0.05)


def _absorbs_alike(name: str, new: Absorber, first: Scene, planned: PlannedModel) -> Bool[Array, " node"]:
    """Whether a model, or the lines under a shape, absorb within `_FACTOR` of what the grids were planned for."""
    old = first.sky.absorber
    if name in old.models:
        parts = [dataclasses.replace(one, lines={}, species=(), models={name: one.models[name]}) for one in (new, old)]
    else:
        parts = [dataclasses.replace(old, models={}, shape=one.shape) for one in (new, old)]
    frequency_hz = planned.model.plan.grid.frequency_hz
    new_per_m, old_per_m = (absorption_per_m(part, first.sky.air, frequency_hz) for part in parts)
    largest_per_m = jnp.maximum(jnp.abs(new_per_m), jnp.abs(old_per_m)).max(axis=1)
    return jnp.abs(new_per_m - old_per_m).max(axis=1) <= (1 - 1 / _FACTOR) * largest_per_m
