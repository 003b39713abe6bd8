"""Ripple: a baseline of unknown shape, as a Gaussian process in frequency.

Its covariance is a Matérn-3/2 term for the rough part, plus a few standing waves. The rough part is expanded in sines
over a little more than the band (Solin and Särkkä 2020). All shapes are cubic B-splines on evenly spaced knots. So each
channel depends on only four knots, and the spectrometer's matrix stays sparse.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from oem.roots import safe_sqrt
from rtcore.arrays import Array, Scalar, namespace, record, static

KNOTS_PER_PERIOD = 3  # of the shortest
WAVE_SHAPES = 4  # a cosine, a sine, and both times the distance from the middle
_DOMAIN_BANDS = 1.5
# The last two shapes let a wave's period and amplitude drift by this share of it at the band's edges.
_WAVE_SHARES = np.array([1.0, 1.0, 0.3, 0.3])


class Knots(NamedTuple):
    start_hz: float
    step_hz: float
    intervals: int

    @classmethod
    def across(cls, low_hz: float, high_hz: float, shortest_period_hz: float) -> "Knots":
        intervals = math.ceil(KNOTS_PER_PERIOD * (high_hz - low_hz) / shortest_period_hz - 1e-6)
        return cls(low_hz, (high_hz - low_hz) / intervals, intervals)

    @property
    def size(self) -> int:
        return self.intervals + 3

    def columns(self, frequency_hz: Float[np.ndarray, " channel"]) -> Any:
        """Return the sparse matrix [channel, knot] that says what each knot's coefficient adds to the channels."""
        from scipy.interpolate import BSpline

        steps = (frequency_hz - self.start_hz) / self.step_hz
        return BSpline.design_matrix(steps, np.arange(-3.0, self.intervals + 4), k=3, extrapolate=True)


class RippleCovariance(NamedTuple):
    """The parameters of the ripple's covariance, which are fitted to each spectrum.

    A wave not found has amplitude 0.
    """

    amplitude_k: Float[Array, "*batch"]  # the sigma of the rough part
    length_hz: Float[Array, "*batch"]
    wave_period_hz: Float[Array, "*batch wave"]
    wave_amplitude_k: Float[Array, "*batch wave"]
    noise_factor: Float[Array, "*batch"]  # on the band's sigmas


@record
class Ripple:
    """A band's ripple as the setup describes it."""

    step_hz: Scalar  # between knots
    amplitude_k: Scalar | None  # None if it comes from the spectrum
    length_hz: Scalar | None
    noise_scale: Scalar | None  # the setup's factor on the noise, if that comes from the spectrum too
    prefix: str = static()  # of its entry, which may describe several bands
    name: str = static()  # of its variables
    band: str = static()
    knot_count: int = static()
    wave_count: int = static()

    @property
    def is_fixed(self) -> bool:
        given = self.amplitude_k is not None and self.length_hz is not None
        return given and self.noise_scale is None and not self.wave_count

    @property
    def intervals(self) -> int:
        return self.knot_count - 3

    @property
    def sine_count(self) -> int:
        return math.ceil(2 * _DOMAIN_BANDS * self.intervals / KNOTS_PER_PERIOD)

    @property
    def span_hz(self) -> Scalar:
        return self.intervals * self.step_hz

    @property
    def places(self) -> Float[np.ndarray, " knot"]:
        """The positions of the knots, in steps from the middle of the band."""
        return np.arange(self.knot_count) - (self.knot_count - 1) / 2

    @property
    def _domain(self) -> float:
        return _DOMAIN_BANDS * self.intervals

    @property
    def _sine_rates(self) -> Float[np.ndarray, " sine"]:
        """The wavenumber of each sine, in radians for each step."""
        return np.arange(1, self.sine_count + 1) * np.pi / self._domain

    @functools.cached_property
    def sines(self) -> Float[np.ndarray, "knot sine"]:
        rates = self._sine_rates
        shapes = np.sin(np.outer(self.places + self._domain / 2, rates))
        return math.sqrt(2 / self._domain) * shapes / _spline_gain(rates)

    def sine_variances(
        self, amplitude_k: Scalar, length_hz: Float[Array, "*trial"] | float
    ) -> Float[Array, "*trial sine"]:
        """Return the variance of each sine, from the spectral density of the Matérn-3/2 covariance."""
        decay = namespace(self, length_hz).expand_dims(math.sqrt(3) * self.step_hz / length_hz, -1)
        return amplitude_k**2 * 4 * decay**3 / (decay**2 + self._sine_rates**2) ** 2

    def sine_slopes(self, length_hz: Scalar) -> Float[Array, "sine 2"]:
        """Return the derivatives of ln(variance) by ln(amplitude) and by ln(length)."""
        decay = math.sqrt(3) * self.step_hz / length_hz
        by_length = 4 * decay**2 / (decay**2 + self._sine_rates**2) - 3
        return namespace(decay).stack([np.full(self.sine_count, 2.0), by_length], axis=1)

    def waves(self, period_hz: Float[Array, " wave"]) -> Float[Array, "knot wave_shape"]:
        """Return the shapes of the standing waves at the knots. Each wave has `WAVE_SHAPES` adjacent columns."""
        xp = namespace(self, period_hz)
        rates = 2 * np.pi * self.step_hz / period_hz
        phase = self.places[:, None] * rates
        across = self.places[:, None] / (self.intervals / 2)
        cosine, sine = xp.cos(phase), xp.sin(phase)
        shapes = xp.stack([cosine, sine, across * cosine, across * sine], axis=2) / _spline_gain(rates)[:, None]
        return shapes.reshape(self.knot_count, -1)

    def shapes(self, period_hz: Float[Array, " wave"]) -> Float[Array, "knot shape"]:
        return namespace(self, period_hz).concatenate([self.sines, self.waves(period_hz)], axis=1)

    def plain_covariance(self, amplitude_k: Scalar) -> RippleCovariance:
        """Return a covariance with no standing waves and with the noise unscaled."""
        xp = namespace(self)
        return RippleCovariance(
            amplitude_k=xp.asarray(amplitude_k, float),
            length_hz=xp.asarray(self.span_hz / 16 if self.length_hz is None else self.length_hz, float),
            wave_period_hz=xp.full(self.wave_count, self.span_hz, float),
            wave_amplitude_k=xp.zeros(self.wave_count),
            noise_factor=xp.ones(()),
        )

    def variances(self, covariance: RippleCovariance) -> Float[Array, " shape"]:
        """Return the variances of the coefficients of `shapes`, which are independent of each other."""
        rough = self.sine_variances(covariance.amplitude_k, covariance.length_hz)
        return namespace(rough, covariance).concatenate([rough, wave_variances(covariance.wave_amplitude_k)])

    def root(self, covariance: RippleCovariance) -> Float[Array, "knot shape"]:
        """Return a square root of the covariance of the knots' coefficients."""
        return self.shapes(covariance.wave_period_hz) * safe_sqrt(self.variances(covariance))


def wave_variances(amplitude_k: Float[Array, " wave"]) -> Float[Array, " wave_shape"]:
    return ((amplitude_k[:, None] * _WAVE_SHARES) ** 2 / 2).ravel()


def _spline_gain(rates: Float[Array, " rate"]) -> Float[Array, " rate"]:
    """Return the amplitude of a spline whose coefficients are a sine of amplitude 1."""
    return namespace(rates).sinc(rates / (2 * np.pi)) ** 4
