"""A band's channels, as a fixed linear map D of a short vector that is called the signal.

The signal holds the spectrum at a few frequencies (the nodes), and then the coefficients of the baselines. An iteration
needs only the small matrix DᵀSe⁻¹D, and not the thousands of channels. That matrix is formed once for each spectrum.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from instruments.sensor.distortion import BandShape
from instruments.sensor.receiver import Receiver
from instruments.sensor.tiles import TiledMatrix, has_few_channels
from oem import Banded
from oem.algebra import assign, invert_lower, map_factorisations, map_rows
from oem.quadratic import Quadratic
from rtcore.arrays import Array, namespace, record, static

Signal: TypeAlias = Float[Array, "view signal"]
SignalJacobian: TypeAlias = Float[Array, "state view signal"]
ChannelValues: TypeAlias = Float[Array, "view channel"]
_TOP_SHARE, _TOP_REACH_HZ = 0.1, 20e6
_BLOCK_ROWS = 32
_VALUES_AT_ONCE = 100_000


class Compared(NamedTuple):
    """Each view's χ² as a quadratic in a step of the state, with the terms for the knots of a ripple."""

    chi2: Quadratic
    knot_gradient: Float[Array, "view knot"]  # BᵀSe⁻¹r
    knot_cross: Float[Array, "view knot state"]  # BᵀSe⁻¹K


class NormalEquations(NamedTuple):
    """Each view's χ² as a quadratic in the signal, followed by the knots of a ripple."""

    chi2: Quadratic  # about the centre
    centre: Float[Array, "*view signal"]  # a flat spectrum at the mean, which keeps the three terms from cancelling

    def compare(self, _: "Spectrometer", signal: Signal, jacobian: SignalJacobian) -> Compared:
        size, columns = signal.shape[1], jacobian.transpose(1, 2, 0)
        chi2 = self.chi2.recentre(signal - self.centre[:, :size])
        weighted = chi2.information[..., :size] @ columns
        gradient = (chi2.gradient[:, None, :size] @ columns)[:, 0]
        of_state = Quadratic(chi2.misfit, gradient, columns.mT @ weighted[:, :size])
        return Compared(of_state, knot_gradient=chi2.gradient[:, size:], knot_cross=weighted[:, size:])

    def without_knots(self, spectrometer: "Spectrometer") -> "NormalEquations":
        return self._replace(chi2=self.chi2.first(spectrometer.signal_size))

    def knot_information(self, spectrometer: "Spectrometer") -> Float[Array, "view knot knot"]:
        return self.chi2.information[:, spectrometer.signal_size :, spectrometer.signal_size :]


class Weighted(NamedTuple):
    """The measurement with its weights. It is used for a band with so few channels that a Gram matrix saves nothing."""

    y_k: Float[Array, "channel view"]
    inverse_sigma: Float[Array, "channel view"]
    decorrelation: Float[Array, "view channel channel"] | None = None  # of values in sigmas, if the noise is correlated
    knots: Float[Array, "view channel knot"] | None = None  # the whitened shapes of any ripple's knots
    # NumPy has these in place of `decorrelation`: the bands of the correlations' Cholesky factor.
    factor_bands: Float[np.ndarray, "view band channel"] | None = None

    def compare(self, spectrometer: "Spectrometer", signal: Signal, jacobian: SignalJacobian) -> Compared:
        xp = namespace(self, signal, jacobian)
        if xp is np and len(signal) > 1 and jacobian.size > _VALUES_AT_ONCE:  # view by view, which stays in the cache
            views = [slice(view, view + 1) for view in range(len(signal))]
            parts = [self._of_views(view).compare(spectrometer, signal[view], jacobian[:, view]) for view in views]
            return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
        residual_k = self.y_k - spectrometer.design @ signal.T
        columns = self.whiten(xp.concatenate([residual_k[..., None], spectrometer.design @ jacobian.T], axis=2))
        with_knots = columns[:, :0] if self.knots is None else self.knots.mT @ columns
        return Compared(Quadratic.of_whitened(columns), with_knots[..., 0], with_knots[..., 1:])

    def _of_views(self, views: slice) -> "Weighted":
        by_view = jax.tree.map(lambda values: values[views], self[2:])
        return Weighted(self.y_k[:, views], self.inverse_sigma[:, views], *by_view)

    def without_knots(self, _: "Spectrometer") -> "Weighted":
        return self._replace(knots=None)

    def knot_information(self, _: "Spectrometer") -> Float[Array, "view knot knot"]:
        assert self.knots is not None
        return self.knots.mT @ self.knots

    def whiten(self, values_k: Float[Array, "channel _view column"]) -> Float[Array, "view channel column"]:
        in_sigmas = (values_k * self.inverse_sigma[..., None]).swapaxes(0, 1)
        if self.factor_bands is None:
            return in_sigmas if self.decorrelation is None else self.decorrelation @ in_sigmas
        if isinstance(in_sigmas, np.ndarray):
            return map_rows(_solve_banded, self.factor_bands, in_sigmas)
        return np.array([_solve_banded(bands, np.eye(len(self.y_k))) for bands in self.factor_bands]) @ in_sigmas


def _factor_banded(noise: Banded) -> Float[np.ndarray, "band channel"]:
    upper, failed_row = scipy.linalg.lapack.dpbtrf(noise.bands[::-1])
    return upper * np.nan if failed_row else upper


def _solve_banded(
    upper: Float[np.ndarray, "band channel"], values: Float[np.ndarray, "channel column"]
) -> Float[np.ndarray, "channel column"]:
    """Solve for the lower factor. LAPACK takes one column at a time, so many columns are quicker in dense blocks."""
    reach, count = len(upper) - 1, upper.shape[1]
    if values.shape[1] < _BLOCK_ROWS:
        return scipy.linalg.lapack.dtbtrs(upper, values, trans="T")[0]
    row = np.arange(count)
    strips = np.zeros((count, reach + _BLOCK_ROWS))  # the factor's rows, from `reach` columns before their block
    strips[row, row % _BLOCK_ROWS + np.arange(reach + 1)[:, None]] = upper
    solved = np.zeros((reach + count, values.shape[1]))
    for start in range(0, count, _BLOCK_ROWS):
        strip, given = strips[start : start + _BLOCK_ROWS], values[start : start + _BLOCK_ROWS]
        rest = given - strip[:, :reach] @ solved[start : start + reach]
        solved[reach + start :][: len(strip)] = invert_lower(strip[:, reach : reach + len(strip)]) @ rest
    return solved[reach:]


Comparison: TypeAlias = NormalEquations | Weighted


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
    band_shape: BandShape | None = None  # a thermometer has none

    @property
    def signal_size(self) -> int:
        return self.design.shape[1] - self.ripple_knots

    def signal(self, spectrum_k: Float[Array, "view node"], receiver: Receiver) -> Signal:
        baselines = [receiver.baselines[name] for name in self.baselines]
        parts = [*self._for_each_width(spectrum_k, receiver), *baselines]
        return namespace(parts).concatenate(parts, axis=1)

    def signal_slopes(
        self, slopes: Float[Array, "node view state"], receiver: Receiver
    ) -> Float[Array, "signal view state"]:
        """Return the Jacobian of the signal, given that of the spectrum."""
        of_nodes = jnp.concatenate(self._for_each_width(slopes, receiver))
        coefficients = sum(receiver.baselines[name].shape[1] for name in self.baselines)
        return jnp.pad(of_nodes, ((0, coefficients), (0, 0), (0, 0)))

    def _for_each_width(self, at_nodes: Array, receiver: Receiver) -> list[Array]:
        count = len(self.log_widths)
        if count == 1:
            return [at_nodes]
        xp = namespace(at_nodes, receiver)
        knots = xp.asarray(self.log_widths)
        others = ~np.eye(count, dtype=bool)
        ratios = (xp.log(receiver.width_factor) - knots) / xp.where(others, knots[:, None] - knots, 1.0)
        return [weight * at_nodes for weight in xp.prod(xp.where(others, ratios, 1.0), axis=1)]

    def channels_k(
        self, signal: Float[Array, "*view signal"], ripple_k: Float[Array, "*view knot"] | None = None
    ) -> Float[Array, "*view channel"]:
        columns = signal if ripple_k is None else namespace(signal, ripple_k).concatenate([signal, ripple_k], axis=-1)
        return (self.design @ columns.T).T

    def jacobian_k(self, by_state: SignalJacobian) -> Float[Array, "view channel state"]:
        """Return the Jacobian of the channels, given that of the signal."""
        return (self.design @ by_state.T).swapaxes(0, 1)

    def at_nodes_k(self, signal: Signal) -> Float[Array, "view node"]:
        """Return the spectrum in a signal, without its baselines."""
        widths, nodes = len(self.log_widths), len(self.nodes_hz)
        return signal[:, : widths * nodes].reshape(len(signal), widths, nodes).sum(axis=1)

    def only_baselines(self, signal: Signal) -> Signal:
        return assign(signal.copy(), np.s_[:, : len(self.log_widths) * len(self.nodes_hz)], 0.0)

    def peak_hz(self, signal: Signal) -> Float[Array, ""]:
        """Return the frequency of the strongest line in the views.

        It is the middle of the line's top, because the top of an opaque line is flat or has a dip.
        """
        xp = namespace(signal)
        nodes_hz = xp.asarray(self.nodes_hz)
        spectrum_k = self.at_nodes_k(signal).sum(axis=0)
        highest_hz = nodes_hz[xp.argmax(spectrum_k)]
        above_k = xp.maximum(spectrum_k - spectrum_k.max() + _TOP_SHARE * xp.ptp(spectrum_k), 0.0)
        steps_hz = xp.minimum(
            xp.diff(nodes_hz, prepend=nodes_hz[:1]) + xp.diff(nodes_hz, append=nodes_hz[-1:]), _TOP_REACH_HZ
        )
        weight = above_k * steps_hz * (abs(nodes_hz - highest_hz) < _TOP_REACH_HZ)
        return weight @ nodes_hz / weight.sum()

    def noise(self, sigma_k: Float[Array, " channel"], weights: Float[Array, " channel"] | None = None) -> Banded:
        """Return the noise covariance of one view. A channel whose sigma is NaN is uncorrelated with the others.

        Each variance is divided by its weight. What that adds is the channel's own, and is not correlated.
        """
        correlation = np.ones((1, len(sigma_k))) if self.correlation is None else self.correlation
        lag, xp = np.arange(len(correlation))[:, None], namespace(sigma_k)
        is_good, earlier = xp.isfinite(sigma_k), np.maximum(np.arange(len(sigma_k)) - lag, 0)
        shared_k = xp.where(is_good, sigma_k, 1.0)  # a NaN would reach its neighbours' derivatives
        shared_k = shared_k if weights is None else shared_k / xp.sqrt(xp.maximum(weights, 1.0))
        bands = correlation * shared_k * shared_k[earlier]
        if weights is not None:
            bands = xp.where(lag == 0, bands / xp.minimum(weights, 1.0), bands)
        return Banded(xp.where(is_good & is_good[earlier], bands, 1.0 * (lag == 0)))

    def whiten(
        self,
        sigma_k: Float[Array, " channel"],
        values_k: Float[Array, "channel column"],
        weights: Float[Array, " channel"] | None = None,
    ) -> tuple[Float[Array, "channel column"], Float[Array, ""]]:
        """Return the values in units of one view's noise, and ln det of the noise covariance."""
        noise = self.noise(sigma_k, weights)
        if not isinstance(noise.bands, np.ndarray):
            return noise.whiten(values_k), noise.log_determinant()
        upper = _factor_banded(noise)
        return _solve_banded(upper, np.asarray(values_k)), 2 * np.log(upper[-1]).sum()

    def log_determinant(self, sigma_k: ChannelValues, weights: ChannelValues | None) -> Float[Array, ""]:
        """Return ln det of the noise covariance of all views."""
        xp = namespace(sigma_k, weights)
        if self.correlation is None:
            variances_k2 = xp.where(xp.isfinite(sigma_k), sigma_k, 1.0) ** 2
            return xp.log(variances_k2 if weights is None else variances_k2 / weights).sum()
        by_view = sigma_k, xp.zeros((*sigma_k.shape, 1)), *(() if weights is None else (weights,))
        return map_factorisations(self.whiten, *by_view)[1].sum()

    def comparison(
        self, y_k: ChannelValues, sigma_k: ChannelValues, weights: ChannelValues | None = None
    ) -> Comparison:
        """Return a measurement in the form that is quickest to compare with signals. Sigma is NaN at bad channels."""
        channels, columns = self.design.shape
        if not (has_few_channels(self.design.shape) if self.correlation is None else channels <= columns):
            return self.normal_equations(y_k, sigma_k, weights)
        xp = namespace(sigma_k)
        good = xp.isfinite(sigma_k)
        weights = xp.ones_like(sigma_k) if weights is None else weights
        weighted = Weighted(xp.where(good, y_k, 0.0).T, (xp.sqrt(weights) / xp.where(good, sigma_k, np.inf)).T)
        unit_sigmas = xp.where(good, xp.sqrt(weights), np.nan)
        if self.correlation is not None and namespace(self, unit_sigmas) is np:
            correlations = map(self.noise, unit_sigmas, weights)
            weighted = weighted._replace(factor_bands=np.array(list(map(_factor_banded, correlations))))
        elif self.correlation is not None:
            decorrelation = map_factorisations(
                lambda sigmas, of_view: self.whiten(sigmas, xp.eye(channels), of_view)[0], unit_sigmas, weights
            )
            weighted = weighted._replace(decorrelation=decorrelation)
        if self.ripple_knots:
            shapes_k = self.design @ xp.eye(columns, self.ripple_knots, -self.signal_size)
            weighted = weighted._replace(knots=weighted.whiten(shapes_k[:, None]))
        return weighted

    def normal_equations(
        self, y_k: ChannelValues, sigma_k: ChannelValues, weights: ChannelValues | None = None
    ) -> NormalEquations:
        return map_factorisations(self._of_view, y_k, sigma_k, *(() if weights is None else (weights,)))

    def _of_view(
        self,
        y_k: Float[Array, " channel"],
        sigma_k: Float[Array, " channel"],
        weights: Float[Array, " channel"] | None = None,
    ) -> NormalEquations:
        xp = namespace(sigma_k)
        good = xp.isfinite(sigma_k)
        mean_k = xp.where(good, y_k, 0.0).sum() / xp.maximum(good.sum(), 1)
        centred_k = xp.where(good, y_k - mean_k, 0.0)
        if self.correlation is None:
            weight = good * (1 if weights is None else weights) / xp.where(good, sigma_k, 1.0) ** 2
            gram, moment = self.design.normal_products(weight, centred_k)
            return NormalEquations(Quadratic(weight @ centred_k**2, moment, gram), mean_k * self.flat)
        whitened, _ = self.whiten(sigma_k, xp.column_stack([centred_k, self.design.dense() * good[:, None]]), weights)
        return NormalEquations(Quadratic.of_whitened(whitened), mean_k * self.flat)
