"""The noise of each channel, as given or as estimated from the spectrum."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from instruments.sensor import robust
from instruments.sensor.channels import Channels
from instruments.sensor.selection import sum_covariance
from instruments.setups.sensor import Noise, NoiseCorrelation
from oem.correlation import band_count, correlation
from rtcore.errors import InputError

_MIN_SAMPLES = 8
_MAX_WING_ROUNDS = 5
_WILD_SIGMAS = 5.0
_LEAST_SHARE_OF_RANGE = 3e-4  # a spectrum simulated without noise gets about the error of the model's grids


def channel_noise_k(
    noise: Noise,
    channels: Channels,
    y_k: Float[np.ndarray, "view channel"],
    stated_k: Float[np.ndarray, " #view #channel"] | None,
    integration_time_s: float | Float[np.ndarray, " #view"],
) -> Float[np.ndarray, "view channel"]:
    """Return the standard deviation of each channel's noise.

    It is NaN at the bad channels, where `y_k` is NaN. `stated_k` is the noise that the level-1 file states. A noise
    that follows the sky is that of the receiver alone here.
    """
    good = np.isfinite(y_k)
    if not good.any():
        return np.full(y_k.shape, np.nan)
    # Noise falls with the root of a channel's width. Estimates are pooled at the narrowest.
    narrowest_hz = channels.width_hz.min()
    relative = np.ones(1) if narrowest_hz == channels.width_hz.max() else np.sqrt(narrowest_hz / channels.width_hz)
    if noise.prefer_level1 and stated_k is not None:
        sigma_k = stated_k
    elif isinstance(noise.sigma_k, list):
        if len(noise.sigma_k) != 1 and (channels.order is None or len(noise.sigma_k) != y_k.shape[1]):
            raise InputError(
                f"noise.sigma_k has {len(noise.sigma_k)} values for {y_k.shape[1]} channels. The list, the spectrum "
                "and sensor.channels must have the same number of channels. Make them agree, or give one number."
            )
        sigma_k = np.array(noise.sigma_k)[channels.order if len(noise.sigma_k) > 1 else 0]
    elif noise.sigma_k == "level1":
        if stated_k is None:
            raise InputError('noise.sigma_k is "level1", but the file gives no sigma_k. Add it, or use "estimate".')
        sigma_k = stated_k
    elif noise.sigma_k == "radiometer":
        stated_s = np.reshape(integration_time_s, (-1, 1))
        time_s = np.where(stated_s > 0, stated_s, noise.integration_time_s or np.nan)
        temperature_k = noise.system_temperature_k or noise.receiver_temperature_k
        if np.isnan(time_s).all() or temperature_k is None:
            raise InputError("the radiometer formula needs an integration time. Add noise.integration_time_s.")
        sigma_k = noise.radiometer_factor * temperature_k / np.sqrt(channels.width_hz * time_s)
    else:
        estimate = _estimate_from_neighbours if noise.sigma_k == "estimate" else _from_wing
        views = zip(y_k, good.any(axis=1))
        pooled_k = [estimate(noise, channels, view_k, relative) if is_seen else np.nan for view_k, is_seen in views]
        sigma_k = np.outer(pooled_k, relative)
    sigma_k = noise.scale * sigma_k
    is_known = (sigma_k > 0) & np.isfinite(sigma_k)
    if not is_known.all() and np.any(good & ~is_known):
        raise InputError("the noise of a good channel is zero or unknown. Give noise.sigma_k as a number.")
    return np.where(good, sigma_k, np.nan)


def simulated_noise_k(noise: Noise, channels: Channels) -> Float[np.ndarray, " channel"]:
    """Return `simulated_k` for each channel. It is the noise of the narrowest."""
    if not noise.simulated_k:
        raise InputError(
            "noise.sigma_k comes from a measurement, so there is no noise to simulate. Add noise.simulated_k."
        )
    return noise.simulated_k * np.sqrt(channels.width_hz.min() / channels.width_hz)


@functools.cache
def lag_correlations(table: NoiseCorrelation | None) -> Float[np.ndarray, " lag"]:
    """Return the correlation of the noise between channels that are 0, 1, 2 and more channels apart."""
    if table is None:
        return np.array([1.0, 0.0, 0.0])
    lags = np.arange(max(3, band_count(table.length_channels, table.shape)), dtype=float)
    return np.asarray(correlation(lags, table.length_channels, table.shape))


def channel_correlations(table: NoiseCorrelation | None, channels: Channels) -> Float[np.ndarray, " lag"]:
    """Return the correlations for channels that may be bins. The table describes the channels before binning."""
    of_members = lag_correlations(table)
    if channels.member_counts is None:
        return of_members
    size = int(channels.member_counts.max())
    covariances = np.array([sum_covariance(of_members, size, apart) for apart in range(len(of_members) // size + 2)])
    return covariances / covariances[0]


def _estimate_from_neighbours(
    noise: Noise, channels: Channels, y_k: Float[np.ndarray, " channel"], relative: Float[np.ndarray, " #channel"]
) -> float:
    """Estimate the noise from each channel's distance to the straight line through its two neighbours.

    A slope in the spectrum does not raise this estimate.
    """
    _, next_one, next_but_one = lag_correlations(noise.correlation)[:3]
    steps_hz, rises_k = np.diff(channels.frequency_hz), np.diff(y_k)
    if len(steps_hz) and np.ptp(steps_hz) < 1e-3 * steps_hz[0] and len(relative) == 1:  # the usual case, and quicker
        steps_hz = np.ones(2)
    relative = np.broadcast_to(relative, len(steps_hz) + 1)
    upper_share = steps_hz[:-1] / (steps_hz[:-1] + steps_hz[1:])
    bends_k = rises_k[:-1] - upper_share * (rises_k[:-1] + rises_k[1:])
    lower, middle, upper = (1 - upper_share) * relative[:-2], relative[1:-1], upper_share * relative[2:]
    variance = (
        middle**2 + lower**2 + upper**2 + 2 * next_but_one * lower * upper - 2 * next_one * middle * (lower + upper)
    )
    usable = np.flatnonzero(np.isfinite(bends_k) & ~_is_dead(bends_k))
    if len(usable) < _MIN_SAMPLES:
        raise InputError("too few good channels are neighbours to estimate the noise. Give noise.sigma_k as a number.")
    rising_k = np.sort(y_k[1:-1][robust.subsample(usable)])
    range_k = rising_k[-1 - len(rising_k) // 50] - rising_k[len(rising_k) // 50]
    return max(robust.spread((bends_k * variance**-0.5).take(usable)), _LEAST_SHARE_OF_RANGE * float(range_k))


def _is_dead(bends_k: Float[np.ndarray, " sample"]) -> Bool[np.ndarray, " sample"]:
    """Find dead channels, which have no noise.

    Their bends are zero in long runs. Rounded values also give zeros, but those are scattered.
    """
    is_zero = bends_k == 0
    if not (zeros := np.count_nonzero(is_zero)):
        return is_zero
    in_runs = np.count_nonzero(is_zero[1:] & is_zero[:-1]) > 0.75 * zeros
    return is_zero & (in_runs and zeros < np.count_nonzero(np.isfinite(bends_k)))


def _from_wing(
    noise: Noise, channels: Channels, y_k: Float[np.ndarray, " channel"], relative: Float[np.ndarray, " #channel"]
) -> float:
    low_hz, high_hz = sorted(noise.wing_hz or ())
    in_wing = (channels.frequency_hz >= low_hz) & (channels.frequency_hz <= high_hz) & np.isfinite(y_k)
    at_hz, wing_k, weight = (
        channels.frequency_hz[in_wing],
        y_k[in_wing],
        1 / np.broadcast_to(relative, len(y_k))[in_wing],
    )
    used = np.ones(len(at_hz), bool)
    for _ in range(_MAX_WING_ROUNDS):
        freedom = used.sum() - noise.wing_order - 1
        if freedom < _MIN_SAMPLES:
            raise InputError("noise.wing_hz holds too few good channels to estimate the noise. Widen it.")
        polynomial = np.polynomial.Polynomial.fit(at_hz[used], wing_k[used], noise.wing_order, w=weight[used])
        residual_k = weight * (wing_k - polynomial(at_hz))
        sigma_k = float(np.sqrt(np.sum(residual_k[used] ** 2) / freedom))
        is_tame = abs(residual_k) <= _WILD_SIGMAS * robust.spread(residual_k)
        if np.array_equal(is_tame, used):
            break
        used = is_tame
    return sigma_k
