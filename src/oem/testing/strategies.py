"""Hypothesis's strategies for problems. A failing one shrinks towards the smallest and plainest."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from hypothesis import strategies as st

from oem.algebra import namespace
from oem.covariance import as_covariance, check
from oem.errors import ProblemError
from oem.forward import UNTRACEABLE
from oem.testing.problem import UNIT_DECADES, Problem, in_other_units, measure, roots_of

_SEEDS = st.integers(0, 2**32)
# The decades of the signal over the noise, in the strongest direction and in the weakest.
_WELL_CONDITIONED, _BADLY_CONDITIONED = (1, -0.5), (5, -4)
_BEND, _MOST_BEND_SIGMAS = 0.1, 0.5  # of the signal; and of the noise


def problems(
    *,
    states: int | tuple[int, int] = (1, 4),
    measurements: int | tuple[int, int] = (1, 6),
    linear: bool | None = None,
    badly_conditioned: bool | None = None,
    low_rank: bool | None = None,
    singular_prior: bool | None = False,
    any_units: bool | None = None,
    masked: bool | None = None,
) -> st.SearchStrategy[Problem]:
    """A strategy that draws problems with correlated priors and noise. Where a switch is None, it draws both kinds.

    Args:
        states: the length of the state, or its least and its largest.
        measurements: likewise. Fixed lengths save a compiled solver most of its time.
        linear: if not, the model bends by a tenth of its signal, but by at most half a sigma of the noise.
        badly_conditioned: the signal is 1e-4 to 1e5 times the noise, by direction. Otherwise it is 0.3 to 10 times.
        low_rank: the Jacobian loses at least one rank.
        singular_prior: the prior's covariance loses at least one rank, if the state has several elements.
        any_units: each element and each measurement is multiplied by its own factor, from 1e-12 to 1e12.
        masked: at least one measurement is masked, if there are several.
    """
    switches = {
        "linear": _switch(linear, plain=True),
        "badly_conditioned": _switch(badly_conditioned),
        "low_rank": _switch(low_rank),
        "singular_prior": _switch(singular_prior),
        "any_units": _switch(any_units),
        "masked": _switch(masked),
    }
    return st.builds(_make_problem, _lengths(states), _lengths(measurements), _SEEDS, **switches)


def problems_of(
    forward: Callable[[Any], Any],
    xa: npt.ArrayLike,
    prior_covariance: Any,
    noise_covariance: Any,
    *,
    jacobian: Callable[[Any], Any] | None = None,
) -> st.SearchStrategy[Problem]:
    """A strategy that draws a truth from your prior, and measures it with your model and your noise.

    Args:
        forward: maps a state vector to a measurement.
        xa: [state] the a priori.
        prior_covariance: a matrix, variances or a structured covariance.
        noise_covariance: likewise.
        jacobian: maps a state to [measurement, state]. By default, autodiff.
    """
    xa = np.asarray(xa, float)
    if xa.ndim != 1 or (y := np.asarray(forward(xa), float)).ndim != 1:
        raise ProblemError("xa and the result of forward must be vectors. Flatten them.")
    if jacobian is None:
        try:
            (jacobian := jax.jit(jax.jacfwd(forward)))(xa)
        except UNTRACEABLE as error:
            raise ProblemError("JAX cannot trace forward. Write it with jax.numpy, or give its jacobian.") from error
    prior = as_covariance(prior_covariance, len(xa), "the prior covariance")
    noise = as_covariance(noise_covariance, len(y), "the noise covariance")
    check(prior, "the prior covariance", may_be_singular=True)
    check(noise, "the noise covariance")
    matrices = np.asarray(prior.dense(), float), np.asarray(noise.dense(), float)
    problem = Problem(forward, jacobian, y, xa, *matrices, mask=np.ones(len(y), bool), truth=xa)
    return _SEEDS.map(lambda seed: _with_drawn_truth(problem, np.random.default_rng(seed)))


def _switch(given: bool | None, plain: bool = False) -> st.SearchStrategy[bool]:
    return st.sampled_from([plain, not plain] if given is None else [given])


def _lengths(given: int | tuple[int, int]) -> st.SearchStrategy[int]:
    least, most = given if isinstance(given, tuple) else (given, given)
    if not 1 <= least <= most:
        raise ProblemError(f"the length {given} is not possible. Give a number from 1, or the least and the largest.")
    return st.integers(least, most)


def _make_problem(
    states: int,
    measurements: int,
    seed: int,
    *,
    linear: bool,
    badly_conditioned: bool,
    low_rank: bool,
    singular_prior: bool,
    any_units: bool,
    masked: bool,
) -> Problem:
    generator, rank = np.random.default_rng(seed), min(states, measurements)
    prior_root, noise_root = _draw_root(generator, states), _draw_root(generator, measurements)
    strongest, weakest = _BADLY_CONDITIONED if badly_conditioned else _WELL_CONDITIONED
    signals = np.logspace(strongest, weakest, rank)
    if low_rank:
        signals[generator.integers(min(1, rank - 1), rank) :] = 0.0
    left, right = (np.linalg.qr(generator.normal(size=(size, rank)))[0] for size in (measurements, states))
    matrix = noise_root @ (left * signals) @ right.T @ np.linalg.inv(prior_root)
    bend = 0.0 if linear else min(_BEND, _MOST_BEND_SIGMAS / max(signals[0], 1.0))
    spread = np.linalg.norm(matrix @ prior_root, axis=1) + (signals[0] == 0)  # of each signal under the prior
    if singular_prior and states > 1:
        prior_root = prior_root[:, : generator.integers(1, states)]
    mask = np.ones(measurements, bool)
    if masked and measurements > 1:
        mask[generator.permutation(measurements)[: generator.integers(1, measurements // 2 + 1)]] = False

    def forward(x: Any) -> Any:
        return matrix @ x + bend * spread * namespace(x).sin(matrix @ x / spread)

    def jacobian(x: Any) -> Any:
        return (1 + bend * namespace(x).cos(matrix @ x / spread))[:, None] * matrix

    xa, covariances = generator.normal(size=states), (prior_root @ prior_root.T, noise_root @ noise_root.T)
    problem = Problem(forward, jacobian, np.zeros(measurements), xa, *covariances, mask, truth=xa, is_linear=linear)
    problem = _with_drawn_truth(problem, generator)
    return _with_drawn_units(problem, generator) if any_units else problem


def _draw_root(generator: np.random.Generator, size: int) -> np.ndarray:
    """A root of a covariance with sigmas near 1, and moderate correlations."""
    patterns = generator.normal(size=(size, size + 2))
    return np.linalg.cholesky(patterns @ patterns.T / (size + 2) + 0.2 * np.eye(size))


def _with_drawn_truth(problem: Problem, generator: np.random.Generator) -> Problem:
    departure, noise = (root @ generator.normal(size=len(root)) for root in roots_of(problem))
    return measure(problem, problem.xa + departure, noise)


def _with_drawn_units(problem: Problem, generator: np.random.Generator) -> Problem:
    decades = (generator.integers(-UNIT_DECADES, UNIT_DECADES + 1, len(values)) for values in (problem.xa, problem.y))
    return in_other_units(problem, *decades)
