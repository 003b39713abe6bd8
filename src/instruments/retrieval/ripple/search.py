"""Finding the covariance of a band's ripple that makes its spectrum most likely.

Three explanations compete: no ripple, rough ripple, and standing waves together with any remaining rough ripple.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.retrieval.ripple.likelihood import Evaluation, Likelihood
from instruments.retrieval.ripple.waves import Waves, find_strongest_waves
from instruments.sensor.ripple import KNOTS_PER_PERIOD, WAVE_SHAPES, Ripple, RippleCovariance
from oem.algebra import branch, cholesky, placeholder, repeat, select, solve_lower
from rtcore.arrays import Array, Scalar, namespace

_LEAST_GAIN = 8.0  # in ln p, over no ripple. It keeps noise from being taken for ripple, which would cost information.
_PROMISING_GAIN = _LEAST_GAIN / 2  # by a quick estimate, which errs on the high side. Less is not worth a search.
_SETTLED_GAIN = 0.05
_MAX_STEPS = 25
_MAX_LOG_STEP = 1.2
_MAX_WAVE_ROUNDS = 3
_SHORTEST_STEPS, _LONGEST_BANDS = 0.5, 0.4  # the lengths that the sines can show
_NOISE_FACTORS = (0.5, 2.0)  # a residual beyond this is a poor fit, and no noise
_TRIAL_LENGTHS, _TRIAL_STRENGTHS = 8, np.geomspace(0.1, 1e7, 17)


class FoundRipple(NamedTuple):
    covariance: RippleCovariance
    log_likelihood: Float[Array, ""]
    step: Float[Array, " state"]  # to the solution under this covariance


class _Rivals(NamedTuple):
    best: FoundRipple
    start: RippleCovariance  # of the next round
    round: Int[Array, ""]
    goes_on: Bool[Array, ""]


def find_most_likely(ripple: Ripple, of_knots: Likelihood) -> FoundRipple:
    """Find the most likely covariance. The variables of `of_knots` are the ripple's knots."""
    xp = namespace(of_knots.rest)
    setup_factor = 1.0 if ripple.noise_scale is None else ripple.noise_scale
    smooth = _without_ripple(ripple, of_knots)
    # Ripple raises that fit's residual, so the noise that was measured between channels is the better start.
    noise_factor = xp.minimum(smooth.covariance.noise_factor, 1 / setup_factor)
    gram, gradient = of_knots.without_state(noise_factor**2)
    waves = (
        find_strongest_waves(ripple, gram, gradient) if ripple.wave_count else Waves(xp.zeros(0), xp.zeros(0), gradient)
    )
    in_sines = xp.sum((gram @ ripple.sines) * ripple.sines, axis=1), gradient @ ripple.sines
    is_promising = xp.any(waves.amplitude_k > 0) | (_rough_guess(ripple, *in_sines).gain > _PROMISING_GAIN)
    search = functools.partial(
        _best_rival, ripple, of_knots, smooth=smooth, waves=waves, gradient=gradient, noise_factor=noise_factor
    )
    best = branch(is_promising, search, lambda: smooth) if ripple.amplitude_k is None else search()
    found = best.covariance
    # Without ripple the first estimate of the noise stands, so that the result is that of a setup without the entry.
    factor = xp.where(found.amplitude_k == 0, 1.0, setup_factor * found.noise_factor)
    return best._replace(covariance=found._replace(noise_factor=factor))


def _best_rival(
    ripple: Ripple,
    of_knots: Likelihood,
    *,
    smooth: FoundRipple,
    waves: Waves,
    gradient: Float[Array, "view knot"],
    noise_factor: Float[Array, ""],
) -> FoundRipple:
    """Find the best of the three explanations. `smooth` is the one without ripple."""
    xp, period_hz = namespace(gradient), ripple.span_hz / waves.cycles
    likelihood = of_knots.in_shapes(ripple.shapes(period_hz))
    weights = likelihood.band.information.diagonal(axis1=1, axis2=2)[:, len(smooth.step) :]
    sine_weights = weights[:, : ripple.sine_count] / noise_factor**2

    def guess(left_over: Array, wave_amplitude_k: Array) -> RippleCovariance:
        amplitude_k, length_hz, _ = _rough_guess(ripple, sine_weights, left_over @ ripple.sines)
        return RippleCovariance(
            amplitude_k=amplitude_k,
            length_hz=length_hz,
            wave_period_hz=period_hz,
            wave_amplitude_k=wave_amplitude_k,
            noise_factor=noise_factor,
        )

    with_waves = guess(waves.gradient, waves.amplitude_k)
    period_cost = np.log(ripple.intervals / KNOTS_PER_PERIOD)  # a period is one of so many that could have been found

    def next_round(rivals: _Rivals) -> _Rivals:
        """First without waves, then with all, then with those that the rough part cannot replace."""
        covariance, evaluation = _maximise(ripple, likelihood, rivals.start)
        is_there = covariance.wave_amplitude_k > 0
        found = FoundRipple(covariance, evaluation.log_likelihood - period_cost * is_there.sum(), evaluation.step)
        is_kept = is_there & (_wave_gains(ripple, evaluation) > period_cost)
        pruned = covariance._replace(wave_amplitude_k=xp.where(is_kept, covariance.wave_amplitude_k, 0.0))
        start = select(rivals.round == 0, with_waves, pruned)
        is_new = xp.any(start.wave_amplitude_k > 0) & xp.any((start.wave_amplitude_k > 0) != is_there)
        return _Rivals(
            best=select(found.log_likelihood > rivals.best.log_likelihood, found, rivals.best),
            start=start,
            round=rivals.round + 1,
            goes_on=is_new & (rivals.round < _MAX_WAVE_ROUNDS),
        )

    head_start = _LEAST_GAIN if ripple.amplitude_k is None else -xp.inf
    first = _Rivals(
        best=smooth._replace(log_likelihood=smooth.log_likelihood + head_start),
        start=guess(gradient, xp.zeros(ripple.wave_count)),
        round=np.array(0),
        goes_on=np.array(True),
    )
    return repeat(next_round, first, as_long_as=lambda rivals: rivals.goes_on).best


def _noise_factor(ripple: Ripple, evaluation: Evaluation) -> Float[Array, ""]:
    xp = namespace(evaluation)
    if ripple.noise_scale is None:
        return np.ones(())
    least, most = (factor / ripple.noise_scale for factor in _NOISE_FACTORS)
    return xp.sqrt(xp.clip(evaluation.noise_variance, least**2, most**2))


def _without_ripple(ripple: Ripple, of_knots: Likelihood) -> FoundRipple:
    likelihood = of_knots._replace(band=of_knots.band.first(len(of_knots.rest.gradient) + 1))  # one knot, held at zero
    noise_factor = _noise_factor(ripple, likelihood.at(np.zeros(1), 1.0))
    evaluation = likelihood.at(np.zeros(1), noise_factor**2)
    covariance = ripple.plain_covariance(0.0)._replace(noise_factor=noise_factor)
    return FoundRipple(covariance, evaluation.log_likelihood, evaluation.step)


def _length_range_hz(ripple: Ripple) -> tuple[Scalar, Scalar]:
    if ripple.length_hz is not None:
        return ripple.length_hz, ripple.length_hz
    return _SHORTEST_STEPS * ripple.step_hz, _LONGEST_BANDS * ripple.span_hz


class _Guess(NamedTuple):
    amplitude_k: Float[Array, ""]
    length_hz: Float[Array, ""]
    gain: Float[Array, ""]  # in ln p, over no ripple


def _rough_guess(ripple: Ripple, weight: Float[Array, "view sine"], gradient: Float[Array, "view sine"]) -> _Guess:
    """The best amplitude and length on a coarse grid, as if the sines were orthogonal."""
    xp = namespace(weight)
    lengths_hz = xp.geomspace(*_length_range_hz(ripple), _TRIAL_LENGTHS)
    unit_variances = ripple.sine_variances(1.0, lengths_hz)
    squares_k2 = xp.asarray(_TRIAL_STRENGTHS) / xp.max(unit_variances[:, None] * weight, axis=(1, 2))[:, None]
    if ripple.amplitude_k is not None:
        squares_k2 = xp.full_like(squares_k2, ripple.amplitude_k**2)
    variances = squares_k2[:, :, None, None] * unit_variances[:, None, None, :]
    gains = xp.sum(gradient**2 * variances / (1 + variances * weight) - xp.log1p(variances * weight), axis=(2, 3))
    length, strength = xp.unravel_index(xp.argmax(gains), gains.shape)
    return _Guess(xp.sqrt(squares_k2[length, strength]), lengths_hz[length], gain=gains.max() / 2)


class _Climb(NamedTuple):
    best: RippleCovariance
    evaluation: Evaluation
    trial: RippleCovariance
    reach: Float[Array, ""]  # the share of Newton's step that is taken
    steps: Int[Array, ""]
    goes_on: Bool[Array, ""]


def _maximise(ripple: Ripple, likelihood: Likelihood, start: RippleCovariance) -> tuple[RippleCovariance, Evaluation]:
    """Maximise the likelihood over the amplitude, the length and the noise, with the waves held."""
    xp = namespace(start)
    evaluate, nothing = placeholder(lambda one: likelihood.at(ripple.variances(one), one.noise_factor**2), start)

    def advance(climb: _Climb) -> _Climb:
        new = evaluate(climb.trial)
        is_better = climb.steps == 0
        if climb.evaluation is not None:
            is_better |= new.log_likelihood > climb.evaluation.log_likelihood
        best, evaluation = select(is_better, (climb.trial, new), (climb.best, climb.evaluation))
        reach = xp.where(is_better, xp.minimum(2 * climb.reach, 1.0), climb.reach / 3)
        log_step, promised_gain = _newton_step(ripple, best, evaluation)
        trial = best._replace(
            amplitude_k=best.amplitude_k * xp.exp(reach * log_step[0]),
            length_hz=xp.clip(best.length_hz * xp.exp(reach * log_step[1]), *_length_range_hz(ripple)),
            noise_factor=_noise_factor(ripple, evaluation),
        )
        noise_gain = likelihood.channel_count * xp.log(trial.noise_factor / best.noise_factor) ** 2
        goes_on = (reach * promised_gain + is_better * noise_gain > _SETTLED_GAIN) & (climb.steps < _MAX_STEPS)
        return _Climb(
            best=best, evaluation=evaluation, trial=trial, reach=reach, steps=climb.steps + 1, goes_on=goes_on
        )

    first = _Climb(
        best=start, evaluation=nothing, trial=start, reach=np.ones(()), steps=np.array(0), goes_on=np.array(True)
    )
    done = repeat(advance, first, as_long_as=lambda climb: climb.goes_on)
    return done.best, done.evaluation


def _newton_step(
    ripple: Ripple, covariance: RippleCovariance, evaluation: Evaluation
) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """A step in ln(amplitude) and ln(length), and its expected gain. The curvature is the average information."""
    xp = namespace(evaluation)
    slopes = xp.concatenate([ripple.sine_slopes(covariance.length_hz), np.zeros((WAVE_SHAPES * ripple.wave_count, 2))])
    gradient = xp.sum(evaluation.coefficients**2 + evaluation.posterior_variances - 1, axis=0) @ slopes / 2
    moved = evaluation.coefficients[..., None] * slopes
    unresolved = evaluation.spread @ moved
    curvature = (xp.einsum("vma,vmb->ab", moved, moved) - xp.einsum("vra,vrb->ab", unresolved, unresolved)) / 2

    def step_of(is_free: Array) -> Array:
        damped = curvature * xp.outer(is_free, is_free) + 0.01 * xp.eye(2)
        return xp.linalg.solve(damped, is_free * gradient)

    is_free = xp.array([ripple.amplitude_k is None, ripple.length_hz is None], float)
    shortest_hz, longest_hz = _length_range_hz(ripple)
    lengthens = step_of(is_free)[1] > 0
    is_stopped = xp.where(
        lengthens, covariance.length_hz > 0.99 * longest_hz, covariance.length_hz < 1.01 * shortest_hz
    )
    step = step_of(is_free * xp.where(is_stopped, np.array([1.0, 0.0]), 1.0))
    step = step / xp.maximum(xp.abs(step).max() / _MAX_LOG_STEP, 1.0)
    return step, step @ gradient - step @ curvature @ step / 2


def _wave_gains(ripple: Ripple, evaluation: Evaluation) -> Float[Array, " wave"]:
    """How much ln p would fall without each wave. That is the Savage-Dickey ratio of prior to posterior at zero."""
    xp = namespace(evaluation)
    views, rows, _ = evaluation.spread.shape
    spread = evaluation.spread[:, :, ripple.sine_count :].reshape(views, rows, ripple.wave_count, WAVE_SHAPES)
    coefficients = evaluation.coefficients[:, ripple.sine_count :].reshape(views, ripple.wave_count, WAVE_SHAPES, 1)
    factor = cholesky(xp.einsum("vrwa,vrwb->vwab", spread, spread))
    distance = solve_lower(factor, coefficients)[..., 0]
    return xp.sum(distance**2 / 2 + xp.log(xp.diagonal(factor, axis1=2, axis2=3)), axis=(0, 2))
