"""A function's retrieval in its two forms: by iteration, and as one step near the solution, for derivatives."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from instruments.execution.programs import Results
from instruments.forward.model import ForwardModel, Observation, Spectra
from instruments.retrieval.estimation.diagnostics import EXPLAINED, results_of, variable_name
from instruments.retrieval.estimation.problem import Problem, Solution
from instruments.retrieval.estimation.solve import solve_problem
from oem import Huber, Status, StudentT
from oem.algebra import cholesky, invert_lower, log_determinant, repeat, solve_factorised
from oem.roots import whiten_information
from rtcore.arrays import DOUBLE, Array, add_up

Loss = Huber | StudentT | None


class Root(NamedTuple):
    """Where an iteration has ended."""

    z: Float[Array, " state"]
    move_to_z: Float[Array, "state state"]  # a root of the posterior's covariance in z
    weights: Spectra | None
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def solve(model: ForwardModel, observation: Observation, loss: Loss) -> tuple[Root, Solution]:
    has_settled, earlier_steps = np.array(True), np.array(0, "i4")
    if loss:
        weights, has_settled, earlier_steps = _find_weights(model, observation, loss)
        observation = dataclasses.replace(observation, weights=weights)
    solution = solve_problem(Problem(model, observation))
    status = jnp.where(has_settled | (solution.status != 0), solution.status, Status.MAX_ITERATIONS)
    solution = solution._replace(status=status, iterations=earlier_steps + solution.iterations)
    move_to_z = invert_lower(_factor(solution.problem, solution.chi2.information)).T
    return Root(solution.z, move_to_z, observation.weights, status, solution.iterations), solution


def _factor(problem: Problem, information: Float[Array, "state state"]) -> Float[Array, "state state"]:
    prior = problem.prior
    return cholesky(whiten_information(information, prior.root, prior.blocks) + np.eye(len(prior.root)))


def _explained_k(solution: Solution) -> Spectra:
    results = results_of(solution)
    return {band: results[variable_name(band, EXPLAINED)] for band in solution.problem.observation.y_k}


def _in_sigmas(problem: Problem, band: str, values_k: Array) -> Array:
    """Bad channels get zero."""
    sigma_k = problem.observation.sigma_k[band]
    is_good = jnp.isfinite(sigma_k)
    factor = problem.ripples[band].covariance.noise_factor if band in problem.ripples else 1.0
    return jnp.where(is_good, values_k, 0.0) / (factor * jnp.where(is_good, sigma_k, 1.0))


def _weights_of(problem: Problem, fits_k: Spectra, loss: Huber | StudentT) -> Spectra:
    y_k = problem.observation.y_k
    return {
        band: jnp.where(jnp.isfinite(y_k[band]), loss.weights(_in_sigmas(problem, band, y_k[band] - fit_k)), 1.0)
        for band, fit_k in fits_k.items()
    }


def _find_weights(model: ForwardModel, observation: Observation, loss: Huber | StudentT) -> tuple[Spectra, Any, Any]:
    """Do in JAX what `checks/refitting.py` does. Give the weights, whether they have settled, and the steps taken."""

    def fit_again(last: tuple) -> tuple:
        weights, before_k, _, steps, fits = last
        solution = solve_problem(Problem(model, dataclasses.replace(observation, weights=weights)))
        problem, after_k = solution.problem, _explained_k(solution)
        changes = {band: _in_sigmas(problem, band, after_k[band] - before_k[band]) for band in after_k}
        step_size = add_up(jnp.sum(weights[band] * change**2) for band, change in changes.items())
        goes_on = (fits == 0) | (step_size >= model.tolerance * len(solution.x))
        return _weights_of(problem, after_k, loss), after_k, goes_on, steps + solution.iterations, fits + 1

    ones: Spectra = {band: jnp.ones_like(y_k) for band, y_k in observation.y_k.items()}
    start = ones, ones, jnp.array(True), jnp.array(0, "i4"), jnp.array(0)
    weights, _, goes_on, steps, _ = repeat(
        fit_again, start, as_long_as=lambda last: last[2] & (last[4] <= model.options.max_iterations)
    )
    return weights, ~goes_on, steps


def point_size(root: Root) -> int:
    return sum(math.prod(values.shape) for values in jax.tree.leaves((root.z, root.weights)))


def step_from(
    root: Root, point: Float[Array, " point"], model: ForwardModel, observation: Observation, loss: Loss
) -> tuple[Float[Array, " point"], Solution]:
    """Take a Gauss-Newton step near a known root. Give the next point, and the solution at this one.

    A point holds the distance from the root in the posterior's sigmas, and then the changes of any weights.
    """
    move, weight_changes = ravel_pytree((root.z, root.weights))[1](jnp.asarray(point))
    model = dataclasses.replace(model, absorber=dataclasses.replace(model.absorber, precision=DOUBLE))
    weights = jax.tree.map(jnp.add, root.weights, weight_changes)
    problem = Problem(model, dataclasses.replace(observation, weights=weights))
    prior, z = problem.prior, root.z + root.move_to_z @ move
    if is_linear := model.options.method == "linear":  # its one step is from the a priori
        chi2, _ = problem.linearise(prior.apriori)
        z = solve_factorised(_factor(problem, chi2.information), chi2.gradient @ prior.root)
    x = prior.apriori + prior.root @ z
    solution = Solution(problem, x, z, *problem.linearise(x), root.status, root.iterations)
    next_move = 0 * move if is_linear else move + (solution.chi2.gradient @ prior.root - z) @ root.move_to_z
    if loss:
        weight_changes = jax.tree.map(jnp.subtract, _weights_of(problem, _explained_k(solution), loss), root.weights)
    return ravel_pytree((next_move, weight_changes))[0], solution


def log_evidence(solution: Solution, results: Results) -> Float[Array, ""]:
    """ln p(y) of the model that is linearised at the solution, as `Evidence` gives it."""
    problem = solution.problem
    spread = [problem.good_channel_count() * math.log(2 * math.pi), math.log(4) * results["information_bits"]]
    for band in problem.model.bands:
        _, sigma_k, weights = problem.observation.measured(band.name)
        if ripple := problem.ripples.get(band.name):
            sigma_k = ripple.covariance.noise_factor * sigma_k
            spread.append(log_determinant(ripple.factor))
        spread.append(band.spectrometer.log_determinant(sigma_k, weights))
    if problem.folds_parameters:
        spread.append(log_determinant(problem.fold_parameters(solution.fit).factor))
    return -(solution.chi2.misfit + solution.z @ solution.z + add_up(spread)) / 2
