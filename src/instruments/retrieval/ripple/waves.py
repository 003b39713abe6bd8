"""Finding standing waves of unknown period. The peaks of a periodogram are taken one by one, and refined together.

A wave costs the state four numbers. If the same wave were taken for rough ripple, every nearby period would be lost
too.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.sensor.ripple import KNOTS_PER_PERIOD, WAVE_SHAPES, Ripple, wave_variances
from oem.algebra import branch, cholesky, repeat, solve_factorised
from rtcore.arrays import Array, namespace

_OVERSAMPLING = 8
_LEAST_CYCLES = 0.75  # in the band
_LEAST_GAIN = 9.0  # in ln p. Noise alone reaches this in about one spectrum of a thousand.
_MAX_MOVE_CYCLES = 0.25
_LEAST_DISTANCE_CYCLES = 0.3
_EXTRA_REFINEMENTS = 2


class Waves(NamedTuple):
    cycles: Float[Array, " wave"]  # in the band
    amplitude_k: Float[Array, " wave"]  # zero for those not found
    gradient: Float[Array, "view knot"]  # of what they leave over


class _Search(NamedTuple):
    waves: Waves
    found_count: Int[Array, ""]
    idle_rounds: Int[Array, ""]


def find_strongest_waves(
    ripple: Ripple, gram: Float[Array, "view knot knot"], gradient: Float[Array, "view knot"]
) -> Waves:
    """Find the strongest waves, from the normal equations of the knots."""
    xp = namespace(gram)
    points = 1 << (_OVERSAMPLING * ripple.knot_count - 1).bit_length()
    trial_cycles = np.fft.rfftfreq(points) * ripple.intervals
    in_range = (trial_cycles >= _LEAST_CYCLES) & (trial_cycles <= ripple.intervals / KNOTS_PER_PERIOD)
    weight = _wave_weights(gram, points)
    is_seen = weight > 1e-9 * weight.max()
    view_count = xp.maximum(is_seen.any(axis=1).sum(), 1)
    weight = xp.where(is_seen, weight, xp.inf)

    def with_next(search: _Search) -> _Search:
        waves = search.waves
        overlap = xp.abs(xp.fft.rfft(waves.gradient, points))
        excess = xp.maximum(xp.sum(overlap**2 / weight, axis=0) / view_count, 1.0)  # about 1 for noise
        is_taken = (abs(trial_cycles[:, None] - waves.cycles) < _LEAST_DISTANCE_CYCLES) & (waves.amplitude_k > 0)
        gain = xp.where(in_range & ~is_taken.any(axis=1), view_count * (excess - 1 - xp.log(excess)), 0.0)
        best = xp.argmax(gain)
        found = (gain[best] > _LEAST_GAIN) & (search.found_count < ripple.wave_count)
        is_new = found & (np.arange(ripple.wave_count) == search.found_count)
        amplitude_k = 2 * xp.sqrt(xp.sum((overlap[:, best] / weight[:, best]) ** 2) / view_count)
        waves = waves._replace(
            cycles=xp.where(is_new, xp.asarray(trial_cycles)[best], waves.cycles),
            amplitude_k=xp.where(is_new, amplitude_k, waves.amplitude_k),
        )
        count = search.found_count + found
        refine = functools.partial(
            _refine_waves, ripple=ripple, gram=gram, gradient=gradient, waves=waves, view_count=view_count
        )
        return _Search(branch(count > 0, refine, lambda: waves), count, xp.where(found, 0, search.idle_rounds + 1))

    def goes_on(search: _Search) -> Bool[Array, ""]:
        return search.idle_rounds < xp.where(search.found_count > 0, _EXTRA_REFINEMENTS, 1)

    nothing = Waves(cycles=xp.ones(ripple.wave_count), amplitude_k=xp.zeros(ripple.wave_count), gradient=gradient)
    return repeat(with_next, _Search(nothing, np.array(0), np.array(0)), as_long_as=goes_on).waves


def _wave_weights(gram: Float[Array, "view knot knot"], points: int) -> Float[Array, "view trial"]:
    """eᴴ G e for every complex wave e, which is the transform of the sums along the diagonals of G."""
    xp = namespace(gram)
    views, size, _ = gram.shape
    # Rows that are one longer than they were shift the diagonals into columns.
    upper = xp.pad(xp.triu(gram).reshape(views, -1), ((0, 0), (0, size)))
    sums = upper.reshape(views, size, size + 1).sum(axis=1)
    return 2 * xp.fft.rfft(sums, points).real - sums[:, :1]


def _refine_waves(
    *,
    ripple: Ripple,
    gram: Float[Array, "view knot knot"],
    gradient: Float[Array, "view knot"],
    waves: Waves,
    view_count: Int[Array, ""],
) -> Waves:
    """Fit all waves together. A phase that drifts across the band is an error of the period."""
    xp = namespace(gram)
    sigmas_k = xp.sqrt(wave_variances(waves.amplitude_k))
    shapes = ripple.waves(ripple.span_hz / waves.cycles) * sigmas_k
    seen = gram @ shapes
    factor = cholesky(shapes.T @ seen + np.eye(len(sigmas_k)))
    whitened = solve_factorised(factor, (gradient @ shapes)[..., None])
    coefficients_k = (whitened[..., 0] * sigmas_k).reshape(len(gram), -1, WAVE_SHAPES)
    cosine, sine, cosine_drift, sine_drift = xp.moveaxis(coefficients_k, 2, 0)
    power_k2 = xp.sum(cosine**2 + sine**2, axis=0)
    drift_rad = xp.sum(sine * cosine_drift - cosine * sine_drift, axis=0) / xp.where(power_k2 > 0, power_k2, 1.0)
    cycles = waves.cycles + xp.clip(drift_rad / np.pi, -_MAX_MOVE_CYCLES, _MAX_MOVE_CYCLES)
    return Waves(
        cycles=xp.clip(cycles, _LEAST_CYCLES, ripple.intervals / KNOTS_PER_PERIOD),
        amplitude_k=xp.sqrt(power_k2 / view_count),
        gradient=gradient - (seen @ whitened)[..., 0],
    )
