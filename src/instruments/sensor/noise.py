"""The noise of each channel, as given or as estimated from the spectrum."""

import functools

import numpy as np
from jaxtyping import Float

from instruments.sensor.channels import Channels
from instruments.setups.sensor import Noise
from oem.correlation import correlation
from rtcore.errors import InputError

_MIN_SAMPLES = 8


def channel_noise_k(
    noise: Noise,
    channels: Channels,
    y_k: Float[np.ndarray, "view channel"],
    stated_k: Float[np.ndarray, " #view #channel"] | None,
    integration_time_s: float,
) -> Float[np.ndarray, "view channel"]:
    """One sigma; NaN at the bad channels, where `y_k` is NaN. `stated_k` is the level-1 file's."""
    good = np.isfinite(y_k)
    if not good.any():
        return np.full(y_k.shape, np.nan)
    # Noise falls with the root of a channel's width. Estimates are pooled at the narrowest.
    relative = np.sqrt(channels.width_hz.min() / channels.width_hz)
    if isinstance(noise.sigma_k, list):
        if len(noise.sigma_k) != 1 and not len(noise.sigma_k) == len(channels.order) == y_k.shape[1]:
            raise InputError(
                f"noise.sigma_k has {len(noise.sigma_k)} values for {y_k.shape[1]} channels, and sensor.channels "
                f"lists {len(channels.order)}. Make the three agree, or give one number."
            )
        sigma_k = np.array(noise.sigma_k)[channels.order if len(noise.sigma_k) > 1 else 0]
    elif noise.sigma_k == "level1":
        if stated_k is None:
            raise InputError('noise.sigma_k is "level1", but the file gives no sigma_k. Add it, or use "estimate".')
        sigma_k = stated_k
    elif noise.sigma_k == "radiometer":
        time_s = integration_time_s if integration_time_s > 0 else noise.integration_time_s
        if time_s is None or noise.system_temperature_k is None:
            raise InputError("the radiometer formula needs an integration time. Add noise.integration_time_s.")
        sigma_k = noise.radiometer_factor * noise.system_temperature_k / np.sqrt(channels.width_hz * time_s)
    else:
        estimate = _from_neighbours if noise.sigma_k == "estimate" else _from_wing
        seen = good.any(axis=1)
        sigma_k = np.full(y_k.shape, np.nan)
        sigma_k[seen] = [estimate(noise, channels, view_k, relative) * relative for view_k in y_k[seen]]
    sigma_k = np.where(good, noise.scale * sigma_k, np.nan)
    if np.any(good & ~(sigma_k > 0)) or np.isinf(sigma_k).any():
        raise InputError("the noise of a good channel is zero or unknown. Give noise.sigma_k as a number.")
    return sigma_k


@functools.cache
def _neighbour_correlation(length: float, shape: str) -> float:
    return float(correlation(1.0, length, shape))


def _from_neighbours(
    noise: Noise, _: Channels, y_k: Float[np.ndarray, " channel"], relative: Float[np.ndarray, " channel"]
) -> float:
    rho = _neighbour_correlation(noise.correlation.length_channels, noise.correlation.shape) if noise.correlation else 0
    scaled = np.diff(y_k) / np.sqrt(relative[1:] ** 2 + relative[:-1] ** 2 - 2 * rho * relative[1:] * relative[:-1])
    scaled = scaled[np.isfinite(scaled)]
    if len(scaled) < _MIN_SAMPLES:
        raise InputError("too few good channels are neighbours to estimate the noise. Give noise.sigma_k as a number.")
    return float(scaled.std())


def _from_wing(
    noise: Noise, channels: Channels, y_k: Float[np.ndarray, " channel"], relative: Float[np.ndarray, " channel"]
) -> float:
    low_hz, high_hz = sorted(noise.wing_hz or ())
    used = (channels.frequency_hz >= low_hz) & (channels.frequency_hz <= high_hz) & np.isfinite(y_k)
    freedom = used.sum() - noise.wing_order - 1
    if freedom < _MIN_SAMPLES:
        raise InputError("noise.wing_hz holds too few good channels to estimate the noise. Widen it.")
    at_hz = channels.frequency_hz[used]
    weight = 1 / relative[used]
    residual_k = y_k[used] - np.polynomial.Polynomial.fit(at_hz, y_k[used], noise.wing_order, w=weight)(at_hz)
    return float(np.sqrt(np.sum((weight * residual_k) ** 2) / freedom))
