"""A spectrum's χ² as a quadratic in the state and the ripple, which no longer depends on any covariance."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.forward.model import Model, Observation
from instruments.retrieval.estimate import Results, solved_alone
from instruments.retrieval.problem import Fit, Problem
from instruments.retrieval.ripple.likelihood import Blocks, Quadratic
from instruments.retrieval.ripple.rounds import with_first_ripples
from instruments.sensor.spectrometer import Spectrometer
from rtcore.arrays import Array, add_up

_LEAF = "linear "


class Linear(NamedTuple):
    plain: Quadratic  # of the bands without ripple
    with_ripple: dict[str, Blocks]  # by band
    channel_count: Array
    log_determinant: Array  # of the noise


def linearised(model: Model, observation: Observation) -> Results:
    """A retrieval, and χ² as a quadratic about the a priori, with the model linearised at the solution."""
    problem, done, results = solved_alone(model, observation)
    return results | _leaves(problem, done.x, done.at_solution.extra) | {"converged": done.status == 0}


def linearised_at(model: Model, inputs: tuple[Observation, Float[Array, " state"]]) -> Results:
    """The same for a measurement whose solution and ripples are known."""
    observation, x = inputs
    problem = with_first_ripples(Problem(model, observation))
    return _leaves(problem, x, problem.linearise(x).extra)


def _leaves(problem: Problem, x: Float[Array, " state"], fit: Fit) -> Results:
    model, observation = problem.model, problem.observation
    step = x - problem.prior.apriori
    nothing = Quadratic(jnp.zeros(()), jnp.zeros_like(step), jnp.zeros((len(step), len(step))))
    plain, blocks, log_determinants = [nothing], [], []
    ripples = {ripple.band: ripple for ripple in model.ripples}
    for band in model.bands:
        jacobian, sigma_k = fit.jacobians[band.name], observation.sigma_k[band.name]
        at_apriori = fit.signals[band.name] - jnp.tensordot(step, jacobian, 1)
        if ripple := ripples.get(band.name):
            covariance = problem.ripples[band.name].covariance
            of_knots = Blocks.of(problem.equations_with_knots[band.name], at_apriori, jacobian)
            blocks.append((ripple.band, of_knots.in_shapes(ripple.shapes(covariance.wave_period_hz))))
            sigma_k = covariance.noise_factor * sigma_k
        else:
            plain.append(Quadratic(*problem.compared(band, at_apriori, jacobian)))
        log_determinants.append(_log_determinant(band.spectrometer, sigma_k))
    linear = Linear(
        plain=Quadratic(*map(add_up, zip(*plain))),
        with_ripple=dict(blocks),
        channel_count=problem.good_channel_count(),
        log_determinant=add_up(log_determinants),
    )
    return {f"{_LEAF}{index}": leaf for index, leaf in enumerate(jax.tree.leaves(linear))}


def _log_determinant(spectrometer: Spectrometer, sigma_k: Float[Array, "view channel"]) -> Float[Array, ""]:
    """Of the noise covariance of all views."""
    return jax.vmap(lambda view_k: spectrometer.noise(view_k).log_determinant())(sigma_k).sum()


def linear_in(results: Mapping[str, np.ndarray], model: Model) -> Linear:
    """Results are a flat table of arrays, so `linearised` gives its leaves one by one."""
    state = Quadratic._make([0, 0, 0])
    with_ripple = {ripple.band: Blocks._make([state, 0, 0, 0]) for ripple in model.ripples}
    layout: Any = jax.tree.structure(Linear._make([state, with_ripple, 0, 0]))
    return layout.unflatten(results[f"{_LEAF}{index}"] for index in range(layout.num_leaves))
