"""All that a retrieval reads, and how it follows from a setup in which some numbers have changed."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.elements.profile import Profile
from instruments.elements.ripple import RippleEntry
from instruments.elements.setup import Setup
from instruments.forward.bands import Pointing
from instruments.forward.element import Element
from instruments.forward.model import ForwardModel, Observation
from instruments.retrieval.function.trees import value_at, with_value_at
from instruments.retrieval.inputs.preparation import Prepared
from instruments.setups.polarisation import rotate_weights
from instruments.setups.sensor import Band, Sensor
from oem import Huber, StudentT
from oem.algebra import cholesky, is_traced
from rtcore import Atmosphere, zenith_for_tangent_deg
from rtcore.arrays import Array, Scalar
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import collect_input_warnings
from rtcore.sky.fields import local_fields, with_local_fields

_LEAST_PIVOT = 1e-6  # of its variance
_ELEMENTS_OF = {"retrieve": "retrieved", "uncertainty": "uncertain", "fixed": "fixed"}


class Inputs(NamedTuple):
    """A key's number lies directly in the model or the observation, or else in one of the others."""

    model: ForwardModel
    observation: Observation
    setup: Setup  # with the values that are in effect, such as the angles that level 1 states
    air: Atmosphere  # the a priori, on its own levels


def inputs_of(member: Prepared, air: Atmosphere) -> Inputs:
    """The inputs as they were found. Each number that a key can name is filled in."""
    setup, geometry, measurement = member.planned.setup, member.geometry, member.measurement
    in_effect: dict[tuple, Any] = {
        ("observer", "altitude_m"): float(geometry.altitude_m),
        ("observer", "zenith_angle_deg"): None if setup.limb else geometry.zenith_deg.tolist(),
        ("observer", "tangent_altitude_m"): None if geometry.tangent_m is None else geometry.tangent_m.tolist(),
        ("observer", "azimuth_deg"): None if member.observation.azimuth_deg is None else geometry.azimuth_deg.tolist(),
    }
    if measurement.zenith_deg is not None and not setup.limb:
        in_effect["observer", "zenith_correction_deg"] = setup.observer.zenith_correction_deg or 0.0
    if isinstance(setup.observer.azimuth_deg, float) and len(set(geometry.azimuth_deg)) == 1:
        in_effect["observer", "azimuth_deg"] = in_effect["observer", "azimuth_deg"] and float(geometry.azimuth_deg[0])
    for place, band in enumerate(setup.bands):
        root = ("band", place - 1) if place else ()
        data = measurement.bands.get(band.name)
        if band.noise.prefer_level1 and data and data.sigma_k is not None:
            in_effect[*root, "noise", "sigma_k"] = "level1"
        elif isinstance(band.noise.sigma_k, list):  # as one array, since it may have a value for each of many channels
            in_effect[*root, "noise", "sigma_k"] = [np.array(band.noise.sigma_k)]
        elif band.noise.sigma_k == "radiometer" and measurement.integration_time_s > 0:
            in_effect[*root, "noise", "integration_time_s"] = float(measurement.integration_time_s)
        if band.sensor and band.sensor.polarisation:
            in_effect[*root, "sensor", "polarisation_angle_deg"] = band.sensor.polarisation_angle_deg or 0.0
    if loss := setup.solver.robust_loss:
        name = "loss_sigmas" if setup.solver.loss == "huber" else "loss_dof"
        in_effect["solver", name] = float(getattr(loss, name.removeprefix("loss_")))
    for path, value in in_effect.items():
        setup = with_value_at(setup, path[:-1], value_at(setup, path[:-1]).model_copy(update={path[-1]: value}))
    return Inputs(_with_definite_priors(member.planned.model, member.observation), member.observation, setup, air)


def _with_definite_priors(model: ForwardModel, observation: Observation) -> ForwardModel:
    """Mark each profile whose prior is far from singular. If new values do make it singular, the status says so."""
    scene = model.scene(observation)

    def marked(element: Element) -> Element:
        if not isinstance(element, Profile):
            return element
        covariance = element.covariance(scene)
        is_definite = np.all(cholesky(covariance).diagonal() ** 2 > _LEAST_PIVOT * covariance.diagonal())
        return dataclasses.replace(element, is_definite=bool(is_definite))

    return dataclasses.replace(model, retrieved=tuple(map(marked, model.retrieved)))


def loss_of(setup: Setup) -> Huber | StudentT | None:
    """The loss of a setup that `inputs_of` has filled in. Its number may be traced."""
    solver = setup.solver
    if solver.loss == "huber":
        return Huber(cast(Scalar, solver.loss_sigmas))
    return StudentT(cast(Scalar, solver.loss_dof)) if solver.loss == "student-t" else None


def derive(varied: Inputs, found: Inputs, member: Prepared, tables: Collection[tuple]) -> Inputs:
    """Bring the changes of the setup and of the air into the model and the observation.

    `tables` has the first two steps of each changed path in the setup, such as ("retrieve", 0).
    """
    names = {table[0] for table in tables}
    if "observer" in names:
        varied = _with_views(varied, found, member)
    if names & {"sensor", "band"}:
        varied = _with_beams(varied, found)
    if varied.air is not found.air:
        varied = _with_air(varied, found)
    for placed in member.planned.entries:
        role, index = placed.place.split(".")
        if (role, int(index)) not in tables:
            continue
        entry = getattr(varied.setup, role)[int(index)]
        if isinstance(entry, RippleEntry) and placed.role == "retrieve" and not entry.is_linked:
            varied = _with_ripple(varied, entry, placed.prefix)
            continue
        group = ("model", _ELEMENTS_OF[placed.role])
        place, element = next(
            pair for pair in enumerate(value_at(varied, group)) if pair[1].name == placed.element_name
        )
        # Any warning was given when the element was first built.
        rebuilt, _ = collect_input_warnings(functools.partial(entry.rebuild, element, member.planned.context))
        varied = with_value_at(varied, (*group, place), rebuilt)
    return varied


def _with_views(varied: Inputs, found: Inputs, member: Prepared) -> Inputs:
    new, old = varied.setup.observer, found.setup.observer
    if new.tangent_altitude_m is None:
        zenith_deg = jnp.array(new.zenith_angle_deg) + _change(new, old, "zenith_correction_deg")
    else:  # a view that level 1 gives as an angle keeps that angle when the sensor moves
        keeps_angles = member.measurement.tangent_altitude_m is None and member.measurement.zenith_deg is not None
        from_m = old.altitude_m if keeps_angles else new.altitude_m
        zenith_deg = zenith_for_tangent_deg(from_m, jnp.array(new.tangent_altitude_m))
    filled = member.geometry.filled_to(member.planned.view_count)
    changes: dict[str, Any] = {"altitude_m": jnp.asarray(new.altitude_m, float), "zenith_deg": zenith_deg[filled]}
    if new.azimuth_deg is not old.azimuth_deg:
        changes["azimuth_deg"] = jnp.broadcast_to(jnp.array(new.azimuth_deg), zenith_deg.shape)[filled]
    return varied._replace(observation=dataclasses.replace(varied.observation, **changes))


def _change(new: Any, old: Any, key: str) -> Scalar:
    return 0.0 if getattr(old, key) is None else getattr(new, key) - getattr(old, key)


def _with_beams(varied: Inputs, found: Inputs) -> Inputs:
    for place, (new, old) in enumerate(zip(varied.setup.bands, found.setup.bands)):
        if pointing := varied.model.bands[place].pointing:
            varied = with_value_at(varied, ("model", "bands", place, "pointing"), _pointing(pointing, new, old))
    return varied


def _pointing(pointing: Pointing, new: Band, old: Band) -> Pointing:
    assert new.sensor and old.sensor
    count = len(pointing.weight)
    is_reference = np.arange(count) >= (count if old.sensor.reference_zenith_angle_deg is None else count // 2)

    def centres_deg(band: Band) -> Float[Array, " pencil"]:
        angles_deg = cast(Sensor, band.sensor).reference_zenith_angle_deg, band.zenith_angle_deg
        reference_deg, own_deg = (0.0 if angle is None else angle for angle in angles_deg)
        return jnp.where(is_reference, reference_deg, own_deg)

    from_centre_deg = pointing.offset_deg - centres_deg(old)
    if new.sensor.antenna and old.sensor.antenna and old.sensor.antenna.fwhm_deg:
        from_centre_deg = from_centre_deg * cast(Scalar, new.sensor.antenna.fwhm_deg) / old.sensor.antenna.fwhm_deg
    polarisation = pointing.polarisation
    if polarisation is not None:
        polarisation = rotate_weights(polarisation, _change(new.sensor, old.sensor, "polarisation_angle_deg"))
    return dataclasses.replace(pointing, offset_deg=centres_deg(new) + from_centre_deg, polarisation=polarisation)


def _with_air(varied: Inputs, found: Inputs) -> Inputs:
    levels, old = varied.observation.levels, local_fields(found.air)
    changed = {
        name: local_fields(levels)[name]
        + interpolate_in_log_pressure(levels.pressure_pa, found.air.pressure_pa, values - old[name])
        for name, values in local_fields(varied.air).items()
        if values is not old[name]
    }
    return with_value_at(varied, ("observation", "levels"), with_local_fields(levels, changed))


def _with_ripple(varied: Inputs, entry: RippleEntry, prefix: str) -> Inputs:
    given = {"amplitude_k": entry.given_sigma and entry.positive_sigmas(1)[0], "length_hz": entry.length_hz}
    for ripple in (ripple for ripple in varied.model.ripples if ripple.prefix == prefix):
        for name, value in given.items():
            if is_traced(value):
                varied = with_value_at(varied, ("observation", "ripples", ripple.band, name), value)
    return varied
