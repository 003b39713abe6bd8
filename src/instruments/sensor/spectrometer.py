"""A band's channels, as a fixed linear map from a short signal vector.

The signal holds the spectrum at a few nodes, then the baselines' coefficients. All that an iteration needs of
thousands of channels is the small matrix DᵀSe⁻¹D of that map D, which is formed once for each spectrum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from instruments.sensor.receiver import Receiver
from instruments.sensor.tiles import TiledMatrix
from oem import Banded
from rtcore.arrays import Array, record, static


class NormalEquations(NamedTuple):
    """χ²(signal) = square − 2 d·moment + d·gram·d with d = signal − centre, for each view."""

    gram: Array
    moment: Array
    square: Array
    centre: Array  # a flat spectrum at the mean, which keeps the three terms from cancelling

    def compared(self, _: "Spectrometer", signal: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """χ², KᵀSe⁻¹(y − F) and KᵀSe⁻¹K, for a signal's Jacobian [state, view, signal]."""
        departure = signal - self.centre
        jacobian = jacobian.swapaxes(0, 1)
        pull = self.moment - jnp.einsum("vrs,vs->vr", self.gram, departure)
        misfit = jnp.sum(self.square) - jnp.sum(departure * (self.moment + pull))
        return (
            misfit,
            jnp.einsum("vnr,vr->n", jacobian, pull),
            jnp.einsum("vnr,vmr->nm", jacobian @ self.gram, jacobian),
        )


class Weighted(NamedTuple):
    """The measurement itself [channel, view], for a band with so few channels that the Gram matrix saves nothing."""

    y_k: Array
    inverse_sigma: Array

    def compared(self, spectrometer: "Spectrometer", signal: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        columns = jnp.concatenate([signal[None], jacobian]).transpose(2, 1, 0)
        seen = (spectrometer.design @ columns.reshape(len(columns), -1)).reshape(*self.y_k.shape, -1)
        whitened = (seen - self.y_k[..., None] * (np.arange(seen.shape[-1]) == 0)) * self.inverse_sigma[..., None]
        products = jnp.tensordot(whitened, whitened, ([0, 1], [0, 1]))
        return products[0, 0], -products[1:, 0], products[1:, 1:]


def has_few_channels(shape: tuple[int, int]) -> bool:
    return shape[0] <= 2 * shape[1]


@record
class Spectrometer:
    nodes_hz: Array
    design: TiledMatrix
    flat: Array  # the signal of a spectrum of 1 K
    # Where the channel width varies, the map is tabulated at these ln(width factor), and interpolated.
    log_widths: Array
    correlation: Array | None  # of the noise, as the bands of `oem.Banded`
    baselines: tuple[str, ...] = static()

    def signal(self, spectrum_k: Array, receiver: Receiver) -> Array:
        count, parts = len(self.log_widths), [spectrum_k]
        if count > 1:
            knots = jnp.asarray(self.log_widths)
            others = ~np.eye(count, dtype=bool)
            ratios = (jnp.log(receiver.width_factor) - knots) / jnp.where(others, knots[:, None] - knots, 1.0)
            parts = [weight * spectrum_k for weight in jnp.prod(jnp.where(others, ratios, 1.0), axis=1)]
        return jnp.concatenate([*parts, *(receiver.baselines[name] for name in self.baselines)], axis=1)

    def channels_k(self, signal: Array) -> Array:
        return jax.vmap(self.design.__matmul__)(signal)

    def jacobian_k(self, by_state: Array) -> Array:
        """[view, channel, state], from the signal's Jacobian [state, view, signal]."""
        return jax.vmap(self.design.__matmul__)(by_state.transpose(1, 2, 0))

    def baseline_k(self, signal: Array) -> Array:
        return self.channels_k(signal.at[:, : len(self.log_widths) * len(self.nodes_hz)].set(0.0))

    def noise(self, sigma_k: Array) -> Banded:
        """One view's covariance. Channels whose sigma is NaN are cut off from the rest."""
        correlation = jnp.ones((1, len(sigma_k))) if self.correlation is None else self.correlation
        earlier = np.maximum(np.arange(len(sigma_k)) - np.arange(len(correlation))[:, None], 0)
        return Banded(correlation * sigma_k * sigma_k[earlier]).masked(jnp.isfinite(sigma_k))

    def normal_equations(self, y_k: Array, sigma_k: Array) -> NormalEquations | Weighted:
        """For measurements [view, channel], whose sigma is NaN at bad channels."""
        if self.correlation is None and has_few_channels(self.design.shape):
            return Weighted(*(jnp.where(jnp.isfinite(sigma_k), own, 0.0).T for own in (y_k, 1 / sigma_k)))

        def one_view(y_k: Array, sigma_k: Array) -> NormalEquations:
            good = jnp.isfinite(sigma_k)
            mean_k = jnp.sum(jnp.where(good, y_k, 0.0)) / jnp.maximum(good.sum(), 1)
            centred_k = jnp.where(good, y_k - mean_k, 0.0)
            if self.correlation is None:
                weight = jnp.where(good, 1 / sigma_k**2, 0.0)
                gram, moment = self.design.normal_products(weight, centred_k)
                return NormalEquations(
                    gram=gram, moment=moment, square=weight @ centred_k**2, centre=mean_k * self.flat
                )
            whitened = self.noise(sigma_k).whiten(jnp.column_stack([centred_k, self.design.dense() * good[:, None]]))
            products = whitened.T @ whitened
            return NormalEquations(
                gram=products[1:, 1:], moment=products[1:, 0], square=products[0, 0], centre=mean_k * self.flat
            )

        return jax.vmap(one_view)(y_k, sigma_k)
