"""The spectra of a function's retrieval, and their noise, for other numbers of the setup or another measurement."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.forward.element import apply_at_apriori
from instruments.forward.model import Observation, Spectra
from instruments.retrieval.function.inputs import Inputs
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.inputs.sky_noise import sky_noise_factors
from instruments.retrieval.inputs.spectra import Origin, Spectrum
from instruments.setups.schema import MAIN
from instruments.setups.sensor import Noise
from rtcore.arrays import Array, Scalar
from rtcore.errors import InputError, choose


def as_spectra(y: Any, member: Prepared) -> Spectra:
    """Check a user's spectra, and give each as [view, channel]. An array stands for the first band."""
    if member.recovered_shift_hz is not None:
        raise InputError("with [recovery], each scan is moved before its retrieval, so y cannot be given. Remove it.")
    spectra: Spectra = {}
    for given, values in (y if isinstance(y, Mapping) else {MAIN: y}).items():
        band = choose(given, member.spectra, "band")
        y_k, spectrum = (
            jnp.asarray(values if isinstance(values, jax.Array) else np.asarray(values), float),
            member.spectra[band],
        )
        if spectrum.origin is None:
            raise InputError(f"the first spectrum lacks the band {band}, so it cannot be given. Use a whole one.")
        shapes = spectrum.origin.shape, spectrum.y_k.shape  # as in level 1, or as in level 2
        fitting = [shape for shape in shapes if y_k.squeeze().shape == np.empty(shape, bool).squeeze().shape]
        if not fitting:
            raise InputError(
                f"y of the band {band} has the shape {y_k.shape}. Give [view, channel] as in level 1, {shapes[0]}. For "
                "many spectra, use jax.vmap(function, in_axes=(None, 0))."
            )
        spectra[band] = y_k.reshape(fitting[0])
    return spectra


def _on_used_channels(values: Float[Array, "_view _channel"], spectrum: Spectrum) -> Float[Array, "view channel"]:
    """Do to values in the layout of level 1 what was done to the first spectrum: choose, sort and bin them."""
    origin, channels = cast(Origin, spectrum.origin), spectrum.channels
    if values.shape != origin.shape:
        return values
    values = values[origin.rows][:, origin.order][:, origin.kept]
    if origin.good_members is None or channels.member_counts is None:
        return values
    at_hz, counts = channels.unbinned.frequency_hz, channels.member_counts
    bins = np.repeat(np.arange(len(counts)), counts)
    filled = [
        jnp.where(good, view, jnp.interp(at_hz, at_hz[good], view[good])) if good.any() else view
        for view, good in zip(values, origin.good_members)
    ]
    return jax.ops.segment_sum(jnp.stack(filled, axis=1), bins, len(counts), indices_are_sorted=True).T / counts


def _fill_views(values: Float[Array, "measured channel"], views: int) -> Float[Array, "view channel"]:
    return jnp.pad(values, ((0, views - len(values)), (0, 0)), mode="edge")


def _nominal_noise(noise: Noise, origin: Origin | None) -> Float[Array, "*channel"]:
    """The factors of the noise that a setup states. Only their ratio to the first ones is used."""
    nominal = jnp.asarray(noise.scale)
    if isinstance(noise.sigma_k, list):
        sigma_k = jnp.squeeze(noise.sigma_k[0])
        if sigma_k.ndim and origin and origin.listed_order is not None:  # from the setup's order to that of level 1
            sigma_k = sigma_k[origin.listed_order[np.argsort(np.arange(len(sigma_k))[origin.order])]]
        return nominal * sigma_k
    if noise.sigma_k != "radiometer":
        return nominal
    temperature_k = noise.receiver_temperature_k if noise.follows_sky else noise.system_temperature_k
    return (
        nominal
        * noise.radiometer_factor
        * cast(Scalar, temperature_k)
        / jnp.sqrt(cast(Scalar, noise.integration_time_s))
    )


def _noise_ratio(new: Noise, old: Noise, spectrum: Spectrum, views: int) -> Float[Array, "#view #channel"]:
    variances = [_nominal_noise(noise, spectrum.origin) ** 2 for noise in (new, old)]
    if spectrum.origin is None or not variances[0].ndim:
        return jnp.sqrt(variances[0] / variances[1]).reshape(1, -1)[:, :1]
    new_k2, old_k2 = (_on_used_channels(jnp.broadcast_to(one, spectrum.origin.shape), spectrum) for one in variances)
    return _fill_views(jnp.sqrt(new_k2 / old_k2), views)


def simulate(inputs: Inputs) -> Spectra:
    model = inputs.model
    scene = apply_at_apriori(model.scene(inputs.observation), (*model.uncertain, *model.retrieved))
    return model.channels_k(model.signals(scene))


def with_spectra(varied: Inputs, found: Inputs, member: Prepared, given: Spectra, simulated: Spectra) -> Observation:
    """The observation with these spectra, and with the noise that they and the varied setup imply.

    A channel is bad if it was bad at first, or if it is not finite now.
    """
    observation, channels = varied.observation, {band: one.channels for band, one in member.spectra.items()}
    y_k, is_good = observation.y_k | simulated, {}
    for band in y_k:
        if band in given:
            y_k[band] = _fill_views(_on_used_channels(given[band], member.spectra[band]), len(y_k[band]))
        is_good[band] = jnp.isfinite(observation.sigma_k[band]) & jnp.isfinite(y_k[band])
        y_k[band] = jnp.where(is_good[band], y_k[band], 0.0)  # for now, so that no NaN reaches a derivative
    observation = dataclasses.replace(observation, y_k=y_k)
    of_sky = sky_noise_factors(varied.setup.bands, channels, varied.model, observation)
    of_first_sky = sky_noise_factors(found.setup.bands, channels, member.planned.model, member.observation)
    sigma_k: Spectra = {}
    for new, old in zip(varied.setup.bands, found.setup.bands):
        band = old.name
        first_k = jnp.where(is_good[band], observation.sigma_k[band] / of_first_sky.get(band, 1.0), 1.0)
        ratio = _noise_ratio(new.noise, old.noise, member.spectra[band], len(first_k))
        sigma_k[band] = jnp.where(is_good[band], first_k * ratio * of_sky.get(band, 1.0), jnp.nan)
    masked_k: Spectra = {band: jnp.where(is_good[band], values, jnp.nan) for band, values in y_k.items()}
    return dataclasses.replace(observation, y_k=masked_k, sigma_k=sigma_k)
