"""Simulated measurements."""

import numpy as np

from instruments.elements.profile import Profile
from instruments.files.measurement import Measurement
from instruments.files.product import Product, time_variable, variable
from instruments.planning.planner import Engines
from instruments.retrieval import estimate, screening
from instruments.retrieval.estimate import variable_name
from instruments.retrieval.level2 import frequency_variable, pressure_variable
from instruments.retrieval.prepare import Prepared, observation_of, with_engine
from instruments.retrieval.programs import Batching, run
from instruments.retrieval.screening import Spectrum
from instruments.sensor.channels import Channels
from instruments.sensor.noise import channel_noise_k
from instruments.sensor.spectrometer import Spectrometer
from instruments.setups.schema import MAIN
from instruments.setups.sensor import Noise
from oem import Status
from rtcore import Atmosphere
from rtcore.errors import InputError


def simulated(
    engines: Engines, conditions: Measurement, air: Atmosphere | None, jacobians: bool, noise_seed: int | None
) -> Product:
    """Every band at the a priori state, for the time, place and views of `conditions`."""
    setup, observer = engines.setup, engines.setup.observer
    given = conditions.zenith_deg if conditions.tangent_altitude_m is None else conditions.tangent_altitude_m
    count = len(observer.tangent_altitude_m or observer.zenith_angle_deg or ()) if given is None else len(given)
    # The usable range screens measurements. A simulation gives every view that was asked for.
    unscreened = setup.model_copy(update={"observer": observer.model_copy(update={"tangent_range_m": None})})
    geometry = screening.geometry_of(conditions, unscreened, count)
    own = Prepared(conditions, screening.place_of(conditions, setup), geometry)
    for name, channels in engines.channels.items():
        nothing = np.full((1, len(channels.frequency_hz)), np.nan)
        own.spectra[name] = Spectrum(channels, nothing, nothing)
    air = with_engine(own, engines, air, False)
    model = own.engine.model
    inputs = [observation_of(own, air, {})]
    results = run(estimate.simulate, model, inputs, Batching())
    gases = [element for element in model.retrieved if isinstance(element, Profile) and element.is_gas]
    if jacobians and not gases:
        raise InputError('Jacobians are for retrieved gases, and there is none. Add a [[retrieve]] of kind "gas".')
    results |= run(estimate.gas_jacobians, model, inputs, Batching()) if jacobians else {}
    if not all(np.isfinite(values).all() for values in results.values()):
        raise InputError(
            f"the simulation failed: {Status.NOT_FINITE.name.lower()}. Check the fixed values and the atmosphere."
        )

    variables = _conditions(own)
    generator = np.random.default_rng(noise_seed)
    for table, band in zip(setup.bands, model.bands):
        name = variable_name(band.name, "y")
        channels = engines.channels[band.name]
        y_k = results[name][0, :count]
        if noise_seed is not None:
            y_k = y_k + _noise_k(
                noise=table.noise,
                channels=channels,
                spectrometer=band.spectrometer,
                views=len(y_k),
                generator=generator,
            )
        follows = table.zenith_angle_deg is None
        dims = f"{'view' * follows} {variable_name(band.name, 'f')}"
        views = slice(count) if follows else 0
        if not table.sensor:
            variables[name] = variable(f"{band.name}_channel", y_k[0], "K", "simulated air temperature")
            continue
        variables |= frequency_variable(band.name, channels.frequency_hz)
        variables[name] = variable(
            dims, y_k[views], "K", "simulated brightness temperature", brightness_unit=setup.sensor.unit
        )
        if band.name == MAIN and np.ptp(channels.width_hz):
            variables["width_hz"] = variable("f", channels.width_hz, "Hz", "width of the channel")
        for gas in gases if jacobians else ():
            key = variable_name(band.name, f"{gas.name}_jacobian")
            meaning = "change with the volume mixing ratio"
            variables[key] = variable(f"{dims} {gas.name}_p", results[key][0][views], "K", meaning)
            variables |= pressure_variable(f"{gas.name}_p", gas)
    return Product(variables, {"line_checksum": own.engine.line_checksum, "atmosphere": own.atmosphere})


def _conditions(own: Prepared) -> dict:
    geometry, (time, latitude_deg, longitude_deg) = own.geometry, own.place
    assert geometry is not None
    variables = {
        "lat": variable("", latitude_deg, "degrees_north", "latitude", standard_name="latitude"),
        "lon": variable("", longitude_deg, "degrees_east", "longitude", standard_name="longitude"),
        "alt": variable("", geometry.altitude_m, "m", "altitude of the sensor"),
        "obs_za": variable("view", geometry.zenith_deg, "degree", "zenith angle"),
    }
    if geometry.tangent_m is not None:
        variables["tangent_altitude_m"] = variable("view", geometry.tangent_m, "m", "geometric tangent altitude")
    return variables if np.isnat(time) else variables | {"time": time_variable(time)._replace(dims=())}


def _noise_k(
    noise: Noise, channels: Channels, spectrometer: Spectrometer, views: int, generator: np.random.Generator
) -> np.ndarray:
    from scipy.linalg import cholesky_banded

    shape = views, len(channels.frequency_hz)
    if noise.simulated_k:
        sigma_k = noise.simulated_k * np.sqrt(channels.width_hz.min() / channels.width_hz)
    elif noise.sigma_k in ("estimate", "wing", "level1"):
        raise InputError(
            f'noise.sigma_k is "{noise.sigma_k}", so there is no noise to simulate. Add noise.simulated_k.'
        )
    else:
        sigma_k = channel_noise_k(
            noise=noise, channels=channels, y_k=np.zeros(shape), stated_k=None, integration_time_s=np.nan
        )
    white = generator.standard_normal(shape)
    if spectrometer.correlation is None:
        return sigma_k * white
    upper = cholesky_banded(np.asarray(spectrometer.correlation)[::-1])[::-1]  # row k holds L[i, i − k]
    return sigma_k * sum(upper[k] * np.pad(white, ((0, 0), (k, 0)))[:, : shape[1]] for k in range(len(upper)))
