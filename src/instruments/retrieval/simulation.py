"""Simulated measurements: every band at the a priori state, with noise on request, and labelled as level 1."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float

from instruments.atmospheres.places import Place
from instruments.elements.profile import Profile, profiles_among
from instruments.elements.setup import Setup
from instruments.execution.batches import Batching, run_for_each
from instruments.execution.memory import least_bytes, working_bytes
from instruments.files.datasets.product import Product, Variable, time_variable, variable
from instruments.files.measurement import Measurement
from instruments.forward.model import Spectra
from instruments.forward.scene import Scene
from instruments.planning.planner import Planner
from instruments.retrieval.estimation import diagnostics
from instruments.retrieval.estimation.diagnostics import variable_name
from instruments.retrieval.inputs import screening
from instruments.retrieval.inputs.azimuths import view_azimuths_deg
from instruments.retrieval.inputs.preparation import atmosphere_for, model_for, observation_of
from instruments.retrieval.inputs.screening import Screened, ViewGeometry
from instruments.retrieval.inputs.sky_noise import sky_noise_factors
from instruments.retrieval.inputs.spectra import Spectrum
from instruments.retrieval.inputs.wind import with_usable_wind
from instruments.retrieval.level2.variables import frequency_variable
from instruments.sensor.channels import Channels
from instruments.sensor.noise import channel_noise_k, simulated_noise_k
from instruments.sensor.spectrometer import Spectrometer
from instruments.setups.schema import MAIN
from instruments.setups.sensor import Band, Noise
from oem import Status
from rtcore import Atmosphere
from rtcore.errors import InputError


def simulate_measurement(
    planner: Planner,
    conditions: Measurement,
    *,
    air: Atmosphere | None,
    jacobians: bool,
    noise_seed: int | None,
    is_retrieved: bool = False,
) -> Product:
    """Simulate a measurement at the time, the place and the views of `conditions`.

    If it `is_retrieved` next, one program serves for both, however large that is.
    """
    setup = planner.setup
    place = screening.place_of(conditions, setup)
    geometry = every_view(conditions, setup)
    screened = Screened(
        geometry, {band: Spectrum.blank(channels) for band, channels in planner.channels.items()}, place
    )
    air, origin = atmosphere_for(planner, conditions, place, air)
    air = with_usable_wind(air, setup, geometry, uncertainties=False)
    planned = model_for(planner, screened, air, uncertainties=False)
    planned.check_top(retrieving=False)
    model = planned.model
    profiles = profiles_among(model.retrieved) if jacobians else []
    if jacobians and not profiles:
        raise InputError('Jacobians are for retrieved profiles, and there is none. Add a [[retrieve]] of kind "gas".')

    observations = [observation_of(screened, planned, air)]
    # Compiled by itself, a simulation needs no memory for the Jacobians that a retrieval's program also gives.
    is_large = max(working_bytes(model), least_bytes(model, observations[0])) > Batching().memory_bytes
    batching = Batching(size=1 if is_large and not is_retrieved else None)
    results = run_for_each(diagnostics.simulate_channels, model, observations, batching)
    if jacobians:
        results |= run_for_each(diagnostics.profile_jacobians, model, observations, Batching())
    if not all(np.isfinite(values).all() for values in results.values()):
        raise InputError(
            f"the simulation failed: {Status.NOT_FINITE.name.lower()}. Check the fixed values and the atmosphere."
            + setup.absorption.own_physics.advice
        )

    arrays = {name: values[0, : geometry.view_count] for name, values in results.items()}
    # Level 1 states what the setup's corrections turn into the truth.
    stated_deg = geometry.zenith_deg - (setup.observer.zenith_correction_deg or 0.0)
    variables = _conditions(place, geometry._replace(zenith_deg=stated_deg))
    generator = np.random.default_rng(noise_seed)
    y_k: Spectra = {band.name: results[variable_name(band.name, "y")][0] for band in model.bands}
    with_spectra = dataclasses.replace(observations[0], y_k=y_k)
    sky_factors = {} if noise_seed is None else sky_noise_factors(setup.bands, planner.channels, model, with_spectra)
    for table, band in zip(setup.bands, model.bands):
        channels = planner.channels[band.name]
        name = variable_name(band.name, "y")
        if noise_seed is not None:
            noise_k = _noise_k(
                noise=table.noise,
                channels=channels,
                spectrometer=band.spectrometer,
                views=len(arrays[name]),
                generator=generator,
            )
            if band.name in sky_factors and not table.noise.simulated_k:
                noise_k = noise_k * np.asarray(sky_factors[band.name])[: len(noise_k)]
            arrays[name] = arrays[name] + noise_k
        variables |= _band(table, channels, profiles, arrays)
    return Product(variables, {"line_checksum": planned.line_checksum, "atmosphere": origin})


def setup_scene(planner: Planner) -> Scene:
    """The scene at the setup's own time, place and views."""
    conditions = Measurement({})
    blank = {band: Spectrum.blank(channels) for band, channels in planner.channels.items()}
    screened = Screened(every_view(conditions, planner.setup), blank, screening.place_of(conditions, planner.setup))
    air = planner.atmospheres.reference
    planned = model_for(planner, screened, air, uncertainties=False)
    return jax.device_put(planned.model.scene(observation_of(screened, planned, air)))


def every_view(conditions: Measurement, setup: Setup) -> ViewGeometry:
    """The geometry of all views that were asked for. A simulation ignores the setup's usable range of views."""
    given = conditions.zenith_deg if conditions.tangent_altitude_m is None else conditions.tangent_altitude_m
    observer = setup.observer.model_copy(update={"tangent_range_m": None, "zenith_correction_deg": None})
    count = observer.view_count if given is None else len(given)
    as_asked = setup.model_copy(update={"observer": observer})
    return screening.geometry_of(conditions, as_asked, view_azimuths_deg(conditions, as_asked, count))


def _band(
    table: Band, channels: Channels, profiles: Sequence[Profile], arrays: Mapping[str, np.ndarray]
) -> dict[str, Variable]:
    """The variables of one band. The first axis of each of the `arrays` is the view."""
    name = variable_name(table.name, "y")
    if not table.sensor:
        return {name: variable(f"{table.name}_channel", arrays[name][0], "K", "simulated air temperature")}
    channel_axis = variable_name(table.name, "f")
    dims = f"view {channel_axis}" if table.follows_views else channel_axis
    views = slice(None) if table.follows_views else 0
    variables = frequency_variable(table.name, channels.frequency_hz - (table.sensor.frequency_correction_hz or 0.0))
    meaning = "simulated brightness temperature"
    variables[name] = variable(dims, arrays[name][views], "K", meaning, brightness_unit=table.sensor.unit)
    if table.name == MAIN and np.ptp(channels.width_hz):
        variables["width_hz"] = variable("f", channels.width_hz, "Hz", "width of the channel")
    for profile in profiles:
        key = variable_name(table.name, f"{profile.name}_jacobian")
        unit = profile.unit_name()
        meaning = "change with the volume mixing ratio" if unit == "1" else f"change with the {profile.name}"
        jacobian_unit = "K" if unit == "1" else f"K/({unit})"
        variables[key] = variable(f"{dims} {profile.output_axis()}", arrays[key][views], jacobian_unit, meaning)
        variables[profile.output_axis()] = profile.output_coordinates()[profile.output_axis()]
    return variables


def _conditions(place: Place, geometry: ViewGeometry) -> dict[str, Variable]:
    variables = {
        "lat": variable("", place.latitude_deg, "degrees_north", "latitude", standard_name="latitude"),
        "lon": variable("", place.longitude_deg, "degrees_east", "longitude", standard_name="longitude"),
        "alt": variable("", geometry.altitude_m, "m", "altitude of the sensor"),
        "obs_za": variable("view", geometry.zenith_deg, "degree", "zenith angle"),
    }
    if np.isfinite(geometry.azimuth_deg).any():
        variables["obs_aa"] = variable("view", geometry.azimuth_deg, "degree", "azimuth of the view")
    if geometry.tangent_m is not None:
        variables["tangent_altitude_m"] = variable("view", geometry.tangent_m, "m", "geometric tangent altitude")
    if not np.isnat(place.time):
        variables["time"] = time_variable(place.time)._replace(dims=())
    return variables


def _noise_k(
    *, noise: Noise, channels: Channels, spectrometer: Spectrometer, views: int, generator: np.random.Generator
) -> Float[np.ndarray, "view channel"]:
    from scipy.linalg import cholesky_banded

    shape = views, len(channels.frequency_hz)
    if noise.simulated_k or noise.needs_a_measurement:
        sigma_k = simulated_noise_k(noise, channels)
    else:
        sigma_k = channel_noise_k(
            noise=noise, channels=channels, y_k=np.zeros(shape), stated_k=None, integration_time_s=np.nan
        )
    white = generator.standard_normal(shape)
    if spectrometer.correlation is None:
        return sigma_k * white
    upper = cholesky_banded(np.asarray(spectrometer.correlation)[::-1])[::-1]  # row k holds L[i, i − k]
    delayed = (np.pad(white, ((0, 0), (lag, 0)))[:, : shape[1]] for lag in range(len(upper)))
    return sigma_k * sum(weights * earlier for weights, earlier in zip(upper, delayed))
