"""The part of a radiometer's noise that comes from the sky."""

from collections.abc import Mapping
from typing import cast

from jaxtyping import Float

from instruments.forward.bands import BandModel, Pointing
from instruments.forward.element import apply_at_apriori
from instruments.forward.model import ForwardModel, Observation, Spectra
from instruments.sensor.channels import Channels
from instruments.setups.sensor import Band
from oem.algebra import map_rows
from rtcore import brightness_k
from rtcore.arrays import Array, Scalar, add_up, interpolate, namespace


def sky_noise_factors(
    tables: list[Band], channels: Mapping[str, Channels], model: ForwardModel, observation: Observation
) -> Spectra:
    """The system temperature over the receiver's, for each band whose noise follows the sky.

    A total-power spectrum is the sky's brightness. A switched one does not show that, so the model's is taken.
    """
    factors = {}
    for table, band in zip(tables, model.bands):
        if not table.noise.follows_sky:
            continue
        sky_k = observation.y_k[band.name]
        if table.sensor and table.sensor.is_switched:
            sky_k = _modelled_sky_k(band, channels[band.name], model, observation)
        # Only noise and faults put a channel under 0 K.
        factors[band.name] = 1 + namespace(sky_k).maximum(sky_k, 0.0) / cast(Scalar, table.noise.receiver_temperature_k)
    return factors


def _modelled_sky_k(
    band: BandModel, channels: Channels, model: ForwardModel, observation: Observation
) -> Float[Array, "view channel"]:
    """The a priori brightness in the band's views, as the mean over the phases of frequency switching."""
    scene = apply_at_apriori(model.scene(observation), (*model.uncertain, *model.retrieved))
    pointing, grid, xp = cast(Pointing, band.pointing), model.plan.grid, namespace(model, observation)
    by_pencil = brightness_k(scene.sky, grid)[pointing.beams].reshape(pointing.views, len(pointing.weight), -1)
    in_views_k = xp.maximum(pointing.weight, 0.0) @ by_pencil  # without any reference beam
    offsets_hz = [offset_hz for _, offset_hz in scene.receivers[band.name].phases]

    def in_channels(view_k: Float[Array, " frequency"]) -> Float[Array, " channel"]:
        phases_k = (interpolate(channels.frequency_hz + offset, grid.frequency_hz, view_k) for offset in offsets_hz)
        return add_up(phases_k) / len(offsets_hz)

    return map_rows(in_channels, in_views_k)
