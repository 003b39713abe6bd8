"""The covariance of a band's ripple that makes its spectrum most likely.

Three explanations compete: no ripple, rough ripple, and standing waves with whatever roughness they leave over.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.retrieval.ripple.likelihood import Evaluation, Likelihood
from instruments.retrieval.ripple.waves import Waves, strongest_waves
from instruments.sensor.ripple import KNOTS_PER_PERIOD, WAVE_SHAPES, Ripple, RippleCovariance
from rtcore.arrays import Array, Scalar

_LEAST_GAIN = 8.0  # in ln p, over no ripple. It keeps noise from being taken for ripple, which would cost information.
_SETTLED_GAIN = 0.05
_MAX_STEPS = 25
_MAX_LOG_STEP = 1.2
_MAX_WAVE_ROUNDS = 3
_SHORTEST_STEPS, _LONGEST_BANDS = 0.5, 0.4  # the lengths that the sines can show
_NOISE_FACTORS = (0.5, 2.0)  # a residual beyond this is a poor fit, and no noise
_TRIAL_LENGTHS, _TRIAL_STRENGTHS = 8, np.geomspace(0.1, 1e7, 17)


class Found(NamedTuple):
    covariance: RippleCovariance
    log_likelihood: Float[Array, ""]
    step: Float[Array, " state"]  # to the solution under this covariance


class _Rivals(NamedTuple):
    best: Found
    start: RippleCovariance  # of the next round
    round: Int[Array, ""]
    goes_on: Bool[Array, ""]


def most_likely(ripple: Ripple, of_knots: Likelihood) -> Found:
    """`of_knots` has the knots as its shapes."""
    setup_factor = 1.0 if ripple.noise_scale is None else ripple.noise_scale
    smooth = _without_ripple(ripple, of_knots)
    # Ripple raises that fit's residual, so the noise that was measured between channels is the better start.
    noise_factor = jnp.minimum(smooth.covariance.noise_factor, 1 / setup_factor)
    gram, pull = of_knots.without_state(noise_factor**2)
    waves = strongest_waves(ripple, gram, pull) if ripple.wave_count else Waves(jnp.zeros(0), jnp.zeros(0), pull)
    period_hz = ripple.span_hz / waves.cycles
    likelihood = of_knots._replace(blocks=of_knots.blocks.in_shapes(ripple.shapes(period_hz)))
    sine_weights = jnp.diagonal(likelihood.blocks.gram, axis1=1, axis2=2)[:, : ripple.sine_count] / noise_factor**2

    def guess(left_over: Array, wave_amplitude_k: Array) -> RippleCovariance:
        amplitude_k, length_hz = _rough_guess(ripple, sine_weights, left_over @ ripple.sines())
        return RippleCovariance(
            amplitude_k=amplitude_k,
            length_hz=length_hz,
            wave_period_hz=period_hz,
            wave_amplitude_k=wave_amplitude_k,
            noise_factor=noise_factor,
        )

    with_waves = guess(waves.pull, waves.amplitude_k)
    period_cost = np.log(ripple.intervals / KNOTS_PER_PERIOD)  # a period is one of so many that could have been found

    def next_round(rivals: _Rivals) -> _Rivals:
        """First without waves, then with all, then with those that the rough part cannot replace."""
        covariance, evaluation = _climbed(ripple, likelihood, rivals.start)
        is_there = covariance.wave_amplitude_k > 0
        found = Found(covariance, evaluation.log_likelihood - period_cost * is_there.sum(), evaluation.step)
        is_kept = is_there & (_wave_gains(ripple, evaluation) > period_cost)
        pruned = covariance._replace(wave_amplitude_k=jnp.where(is_kept, covariance.wave_amplitude_k, 0.0))
        start = _chosen(rivals.round == 0, with_waves, pruned)
        is_new = jnp.any(start.wave_amplitude_k > 0) & jnp.any((start.wave_amplitude_k > 0) != is_there)
        return _Rivals(
            best=_chosen(found.log_likelihood > rivals.best.log_likelihood, found, rivals.best),
            start=start,
            round=rivals.round + 1,
            goes_on=is_new & (rivals.round < _MAX_WAVE_ROUNDS),
        )

    head_start = _LEAST_GAIN if ripple.amplitude_k is None else -jnp.inf
    first = _Rivals(
        best=smooth._replace(log_likelihood=smooth.log_likelihood + head_start),
        start=guess(pull, jnp.zeros(ripple.wave_count)),
        round=jnp.array(0),
        goes_on=jnp.array(True),
    )
    best = jax.lax.while_loop(lambda rivals: rivals.goes_on, next_round, first).best
    found = best.covariance
    # Without ripple the first estimate of the noise stands, so that the result is that of a setup without the entry.
    factor = jnp.where(found.amplitude_k == 0, 1.0, setup_factor * found.noise_factor)
    return best._replace(covariance=found._replace(noise_factor=factor))


def plain_covariance(ripple: Ripple, amplitude_k: Scalar) -> RippleCovariance:
    """Without waves, and with the noise as it is."""
    return RippleCovariance(
        amplitude_k=jnp.asarray(amplitude_k, float),
        length_hz=jnp.asarray(ripple.span_hz / 16 if ripple.length_hz is None else ripple.length_hz, float),
        wave_period_hz=jnp.full(ripple.wave_count, ripple.span_hz, float),
        wave_amplitude_k=jnp.zeros(ripple.wave_count),
        noise_factor=jnp.ones(()),
    )


def _chosen(condition: Bool[Array, ""], one: Any, other: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), one, other)


def _noise_factor(ripple: Ripple, evaluation: Evaluation) -> Float[Array, ""]:
    if ripple.noise_scale is None:
        return jnp.ones(())
    least, most = (factor / ripple.noise_scale for factor in _NOISE_FACTORS)
    return jnp.sqrt(jnp.clip(evaluation.noise_variance, least**2, most**2))


def _without_ripple(ripple: Ripple, of_knots: Likelihood) -> Found:
    likelihood = of_knots._replace(blocks=of_knots.blocks.in_shapes(jnp.zeros((ripple.knot_count, 1))))
    noise_factor = _noise_factor(ripple, likelihood.at(jnp.zeros(1), 1.0))
    evaluation = likelihood.at(jnp.zeros(1), noise_factor**2)
    covariance = plain_covariance(ripple, 0.0)._replace(noise_factor=noise_factor)
    return Found(covariance, evaluation.log_likelihood, evaluation.step)


def _length_range_hz(ripple: Ripple) -> tuple[Scalar, Scalar]:
    if ripple.length_hz is not None:
        return ripple.length_hz, ripple.length_hz
    return _SHORTEST_STEPS * ripple.step_hz, _LONGEST_BANDS * ripple.span_hz


def _rough_guess(
    ripple: Ripple, weight: Float[Array, "view sine"], pull: Float[Array, "view sine"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The best amplitude and length on a coarse grid, as if the sines were orthogonal."""
    lengths_hz = jnp.geomspace(*_length_range_hz(ripple), _TRIAL_LENGTHS)
    unit_variances = jax.vmap(ripple.sine_variances, (None, 0))(1.0, lengths_hz)
    squares_k2 = jnp.asarray(_TRIAL_STRENGTHS) / jnp.max(unit_variances[:, None] * weight, axis=(1, 2))[:, None]
    if ripple.amplitude_k is not None:
        squares_k2 = jnp.full_like(squares_k2, ripple.amplitude_k**2)
    variances = squares_k2[:, :, None, None] * unit_variances[:, None, None, :]
    gains = jnp.sum(pull**2 * variances / (1 + variances * weight) - jnp.log1p(variances * weight), axis=(2, 3))
    length, strength = jnp.unravel_index(jnp.argmax(gains), gains.shape)
    return jnp.sqrt(squares_k2[length, strength]), lengths_hz[length]


class _Climb(NamedTuple):
    best: RippleCovariance
    evaluation: Evaluation
    trial: RippleCovariance
    reach: Float[Array, ""]  # the share of Newton's step that is taken
    steps: Int[Array, ""]
    goes_on: Bool[Array, ""]


def _climbed(ripple: Ripple, likelihood: Likelihood, start: RippleCovariance) -> tuple[RippleCovariance, Evaluation]:
    """The maximum over the amplitude, the length and the noise, with the waves held."""

    def evaluated(covariance: RippleCovariance) -> Evaluation:
        return likelihood.at(ripple.variances(covariance), covariance.noise_factor**2)

    def advance(climb: _Climb) -> _Climb:
        new = evaluated(climb.trial)
        is_better = (climb.steps == 0) | (new.log_likelihood > climb.evaluation.log_likelihood)
        best, evaluation = _chosen(is_better, (climb.trial, new), (climb.best, climb.evaluation))
        reach = jnp.where(is_better, jnp.minimum(2 * climb.reach, 1.0), climb.reach / 3)
        log_step, promised_gain = _newton_step(ripple, best, evaluation)
        trial = best._replace(
            amplitude_k=best.amplitude_k * jnp.exp(reach * log_step[0]),
            length_hz=jnp.clip(best.length_hz * jnp.exp(reach * log_step[1]), *_length_range_hz(ripple)),
            noise_factor=_noise_factor(ripple, evaluation),
        )
        noise_gain = likelihood.channel_count * jnp.log(trial.noise_factor / best.noise_factor) ** 2
        goes_on = (reach * promised_gain + is_better * noise_gain > _SETTLED_GAIN) & (climb.steps < _MAX_STEPS)
        return _Climb(
            best=best, evaluation=evaluation, trial=trial, reach=reach, steps=climb.steps + 1, goes_on=goes_on
        )

    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(evaluated, start))
    first = _Climb(
        best=start, evaluation=nothing, trial=start, reach=jnp.ones(()), steps=jnp.array(0), goes_on=jnp.array(True)
    )
    done = jax.lax.while_loop(lambda climb: climb.goes_on, advance, first)
    return done.best, done.evaluation


def _newton_step(
    ripple: Ripple, covariance: RippleCovariance, evaluation: Evaluation
) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """In ln(amplitude) and ln(length), and the gain that it promises. The curvature is the average information."""

    def log_variances(logs: Array) -> Array:
        return jnp.log(ripple.sine_variances(jnp.exp(logs[0]), covariance.length_hz * jnp.exp(logs[1])))

    slopes = jnp.pad(jax.jacfwd(log_variances)(jnp.zeros(2)), ((0, WAVE_SHAPES * ripple.wave_count), (0, 0)))
    gradient = jnp.sum(evaluation.coefficients**2 + evaluation.posterior_variances - 1, axis=0) @ slopes / 2
    moved = evaluation.coefficients[..., None] * slopes
    unresolved = evaluation.spread @ moved
    curvature = (jnp.einsum("vma,vmb->ab", moved, moved) - jnp.einsum("vra,vrb->ab", unresolved, unresolved)) / 2

    def step_of(is_free: jax.Array) -> jax.Array:
        damped = curvature * jnp.outer(is_free, is_free) + 0.01 * jnp.eye(2)
        return jnp.linalg.solve(damped, is_free * gradient)

    is_free = jnp.array([ripple.amplitude_k is None, ripple.length_hz is None], float)
    shortest_hz, longest_hz = _length_range_hz(ripple)
    lengthens = step_of(is_free)[1] > 0
    is_stopped = jnp.where(
        lengthens, covariance.length_hz > 0.99 * longest_hz, covariance.length_hz < 1.01 * shortest_hz
    )
    step = step_of(is_free.at[1].multiply(~is_stopped))
    step = step / jnp.maximum(abs(step).max() / _MAX_LOG_STEP, 1.0)
    return step, step @ gradient - step @ curvature @ step / 2


def _wave_gains(ripple: Ripple, evaluation: Evaluation) -> Float[Array, " wave"]:
    """By how much ln p would fall without each wave: the prior over the posterior at zero (Savage and Dickey)."""
    views, rows, _ = evaluation.spread.shape
    spread = evaluation.spread[:, :, ripple.sine_count :].reshape(views, rows, ripple.wave_count, WAVE_SHAPES)
    coefficients = evaluation.coefficients[:, ripple.sine_count :].reshape(views, ripple.wave_count, WAVE_SHAPES, 1)
    factor = jnp.linalg.cholesky(jnp.einsum("vrwa,vrwb->vwab", spread, spread))
    distance = jax.scipy.linalg.solve_triangular(factor, coefficients, lower=True)[..., 0]
    return jnp.sum(distance**2 / 2 + jnp.log(jnp.diagonal(factor, axis1=2, axis2=3)), axis=(0, 2))
