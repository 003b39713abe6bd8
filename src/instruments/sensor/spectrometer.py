"""A band's channels, as a fixed linear map from a short vector, the signal.

The signal holds the spectrum at a few nodes in frequency, then the baselines' coefficients. All that an iteration
needs of thousands of channels is the small matrix DᵀSe⁻¹D of that map D, which is formed once for each spectrum.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.sensor.receiver import Receiver
from instruments.sensor.tiles import TiledMatrix
from oem import Banded
from rtcore.arrays import Array, record, static

Signal: TypeAlias = Float[Array, "view signal"]
SignalJacobian: TypeAlias = Float[Array, "state view signal"]
ChannelValues: TypeAlias = Float[Array, "view channel"]
Comparison: TypeAlias = tuple[Float[Array, ""], Float[Array, " state"], Float[Array, "state state"]]
_TOP_SHARE, _TOP_REACH_HZ = 0.1, 20e6


class NormalEquations(NamedTuple):
    """χ²(signal) = square − 2 d·moment + d·gram·d with d = signal − centre, for each view."""

    gram: Float[Array, "*view signal signal"]
    moment: Float[Array, "*view signal"]
    square: Float[Array, "*view"]
    centre: Float[Array, "*view signal"]  # a flat spectrum at the mean, which keeps the three terms from cancelling

    def compared(self, _: "Spectrometer", signal: Signal, jacobian: SignalJacobian) -> Comparison:
        """χ², KᵀSe⁻¹(y − F) and KᵀSe⁻¹K."""
        departure = signal - self.centre
        columns = jacobian.transpose(1, 2, 0)
        pull = self.moment - jnp.einsum("vrs,vs->vr", self.gram, departure)
        misfit = jnp.sum(self.square) - jnp.sum(departure * (self.moment + pull))
        return misfit, jnp.tensordot(pull, columns, 2), jnp.tensordot(columns, self.gram @ columns, ([0, 1], [0, 1]))


class Weighted(NamedTuple):
    """The measurement itself, for a band with so few channels that the Gram matrix saves nothing."""

    y_k: Float[Array, "channel view"]
    inverse_sigma: Float[Array, "channel view"]
    decorrelation: Float[Array, "view channel channel"] | None = None  # of values in sigmas, if the noise is correlated

    def compared(self, spectrometer: "Spectrometer", signal: Signal, jacobian: SignalJacobian) -> Comparison:
        """The same as `NormalEquations.compared`."""
        residual = self._whitened((self.y_k - spectrometer.design @ signal.T)[..., None])[:, 0]
        whitened = self._whitened(spectrometer.design @ jacobian.T)
        return residual @ residual, residual @ whitened, jnp.tensordot(whitened, whitened, (0, 0))

    def _whitened(self, values_k: Float[Array, "channel view column"]) -> Float[Array, "measurement column"]:
        in_sigmas = values_k * self.inverse_sigma[..., None]
        if self.decorrelation is not None:
            in_sigmas = self.decorrelation @ in_sigmas.swapaxes(0, 1)
        return in_sigmas.reshape(-1, values_k.shape[-1])


def has_few_channels(shape: tuple[int, int]) -> bool:
    return shape[0] <= 2 * shape[1]


@record
class Spectrometer:
    nodes_hz: Float[Array, " node"]
    design: TiledMatrix
    flat: Float[Array, " column"]  # the signal of a spectrum of 1 K
    # Where the channel width varies, the map is tabulated at these ln(width factor), and interpolated.
    log_widths: Float[Array, " width"]
    correlation: Float[Array, "band channel"] | None  # of the noise, as the bands of `oem.Banded`
    baselines: tuple[str, ...] = static()
    ripple_knots: int = static(default=0)  # the map's last columns, which a signal leaves out

    @property
    def signal_size(self) -> int:
        return self.design.shape[1] - self.ripple_knots

    def signal(self, spectrum_k: Float[Array, "view node"], receiver: Receiver) -> Signal:
        baselines = [receiver.baselines[name] for name in self.baselines]
        return jnp.concatenate([*self._for_each_width(spectrum_k, receiver), *baselines], axis=1)

    def signal_slopes(
        self, slopes: Float[Array, "node view state"], receiver: Receiver
    ) -> Float[Array, "signal view state"]:
        """From those of the spectrum."""
        of_nodes = jnp.concatenate(self._for_each_width(slopes, receiver))
        return jnp.pad(of_nodes, ((0, self.signal_size - len(of_nodes)), (0, 0), (0, 0)))

    def _for_each_width(self, at_nodes: Array, receiver: Receiver) -> list[Array]:
        count = len(self.log_widths)
        if count == 1:
            return [at_nodes]
        knots = jnp.asarray(self.log_widths)
        others = ~np.eye(count, dtype=bool)
        ratios = (jnp.log(receiver.width_factor) - knots) / jnp.where(others, knots[:, None] - knots, 1.0)
        return [weight * at_nodes for weight in jnp.prod(jnp.where(others, ratios, 1.0), axis=1)]

    def channels_k(self, signal: Signal, ripple_k: Float[Array, "view knot"] | None = None) -> ChannelValues:
        ripple_k = jnp.zeros((len(signal), self.ripple_knots)) if ripple_k is None else ripple_k
        return (self.design @ jnp.concatenate([signal, ripple_k], axis=1).T).T

    def jacobian_k(self, by_state: SignalJacobian) -> Float[Array, "view channel state"]:
        """The channels' Jacobian, from the signal's."""
        return (self.design @ jnp.pad(by_state.T, ((0, self.ripple_knots), (0, 0), (0, 0)))).swapaxes(0, 1)

    def baseline_k(self, signal: Signal) -> ChannelValues:
        return self.channels_k(jnp.asarray(signal).at[:, : len(self.log_widths) * len(self.nodes_hz)].set(0.0))

    def peak_hz(self, signal: Signal) -> Float[Array, ""]:
        """The middle of the top of the views' strongest line. An opaque line's top is flat, or has a dip."""
        nodes_hz = jnp.asarray(self.nodes_hz)
        spectrum_k = signal[:, : len(self.log_widths) * len(nodes_hz)].reshape(-1, len(nodes_hz)).sum(axis=0)
        highest_hz = nodes_hz[jnp.argmax(spectrum_k)]
        above_k = jnp.maximum(spectrum_k - spectrum_k.max() + _TOP_SHARE * jnp.ptp(spectrum_k), 0.0)
        steps_hz = jnp.minimum(
            jnp.diff(nodes_hz, prepend=nodes_hz[:1]) + jnp.diff(nodes_hz, append=nodes_hz[-1:]), _TOP_REACH_HZ
        )
        weight = above_k * steps_hz * (abs(nodes_hz - highest_hz) < _TOP_REACH_HZ)
        return weight @ nodes_hz / weight.sum()

    def noise(self, sigma_k: Float[Array, " channel"]) -> Banded:
        """One view's covariance. Channels whose sigma is NaN are cut off from the rest."""
        correlation = jnp.ones((1, len(sigma_k))) if self.correlation is None else self.correlation
        earlier = np.maximum(np.arange(len(sigma_k)) - np.arange(len(correlation))[:, None], 0)
        return Banded(correlation * sigma_k * sigma_k[earlier]).masked(jnp.isfinite(sigma_k))

    def comparison(self, y_k: ChannelValues, sigma_k: ChannelValues) -> NormalEquations | Weighted:
        """The quickest form in which to compare signals with a measurement. Sigma is NaN at bad channels."""
        channels, signals = self.design.shape
        if not (has_few_channels(self.design.shape) if self.correlation is None else channels <= signals):
            return self.normal_equations(y_k, sigma_k)
        good = jnp.isfinite(sigma_k)
        weighted = Weighted(jnp.where(good, y_k, 0.0).T, jnp.where(good, 1 / sigma_k, 0.0).T)
        if self.correlation is None:
            return weighted
        of_view = jax.vmap(lambda good: self.noise(jnp.where(good, 1.0, jnp.nan)).whiten(jnp.eye(channels)))
        return weighted._replace(decorrelation=of_view(good))

    def normal_equations(self, y_k: ChannelValues, sigma_k: ChannelValues) -> NormalEquations:
        """Of the signal, and then of any ripple's knots."""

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
