"""What the checks need from a solution. All of it is JAX, and runs inside the compiled retrieval."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Float

from instruments.elements.profile import GasProfile, gas_profiles
from instruments.forward.element import Solution
from instruments.forward.model import Signals, Spectra
from instruments.retrieval.checks.statistics import chi2_sigmas
from instruments.retrieval.problem import Fit, Problem
from instruments.setups.schema import MAIN
from instruments.status import Doubt
from oem.iteration import Iteration
from oem.roots import cholesky, whitened
from rtcore.arrays import Array, add_up

_FAR_SIGMAS = 4.0
_LEAST_FAR_COST = 9.0  # a state that is barely measured can move improbably far, and still be near its prior
_NEGATIVE_SIGMAS = 4.0
_LEAST_LINE_CHI2, _LEAST_LINE_SHARE = 9.0, 0.01


class Examined(NamedTuple):
    doubts: Array  # the bits of `Doubt` that the state decides
    explained_k: Spectra  # the fit, if the prior did not hold back what is far from it
    line_k: Spectra  # what the a priori of the retrieved gases adds to the spectrum, to first order
    ripple_k: dict[str, Float[Array, "_view _knot"]]  # of that fit, for the bands that have one
    line_hz: dict[str, Float[Array, ""]]  # of each gas's strongest line in the main band


def examined(problem: Problem, done: Iteration, solution: Solution) -> Examined:
    fit: Fit = done.at_solution.extra
    is_far, widening = _far_elements(problem, done, solution)
    explained = _with_wider_prior(problem, done, widening)
    gases = {gas: problem.span_of(gas) for gas in gas_profiles(problem.model.retrieved)}
    lines: dict[str, Signals] = {
        gas.name: {
            band: jnp.tensordot(_amounts(gas, solution, span)[1], jacobian[span], 1)
            for band, jacobian in fit.jacobians.items()
        }
        for gas, span in gases.items()
    }
    explained_k, line_k = {}, {}
    ripple_k = {band: ripple.knots_k(explained[band]) for band, ripple in problem.ripples.items()}
    for band in problem.model.bands:
        signal = explained[band.name]
        explained_k[band.name] = band.spectrometer.channels_k(signal, ripple_k.get(band.name))
        all_lines = add_up([jnp.zeros_like(signal), *(line[band.name] for line in lines.values())])
        line_k[band.name] = band.spectrometer.channels_k(all_lines)

    is_negative = jnp.array([_is_negative(gas, solution, span) for gas, span in gases.items()], bool).any()
    doubts = (
        int(Doubt.FAR_FROM_PRIOR) * is_far
        + int(Doubt.NEGATIVE_GAS) * is_negative
        + int(Doubt.NO_LINE) * _line_is_missing(gases, solution)
    )
    main = problem.model.bands[0].spectrometer
    line_hz = {name: main.peak_hz(line[MAIN]) for name, line in lines.items()}
    return Examined(doubts=doubts, explained_k=explained_k, line_k=line_k, ripple_k=ripple_k, line_hz=line_hz)


def _whitened_covariance(solution: Solution, span: slice) -> Float[Array, "size size"]:
    """An element's posterior covariance, in units of its prior."""
    root = solution.prior_root[span, span]
    half = solve_triangular(root, solution.posterior.covariance[span, span], lower=True)
    return solve_triangular(root, half.T, lower=True)


def _far_elements(
    problem: Problem, done: Iteration, solution: Solution
) -> tuple[Bool[Array, ""], Float[Array, " state"]]:
    """Whether any element is further from its a priori than its prior allows, and the factors on the prior's variances
    that would allow it.

    If the prior holds, the whitened solution scatters with the covariance I − Ŝ (Rodgers 2000, Eq. 12.12).
    """
    flags: list[Array] = [jnp.array(False)]
    factors = [jnp.zeros(0)]
    for span in problem.prior.spans:
        z = done.z[span]
        scatter = jnp.eye(len(z)) - _whitened_covariance(solution, span)
        cost, expected = z @ z, jnp.trace(scatter)
        freedom = expected**2 / jnp.sum(scatter**2)  # of the χ² with the same mean and variance
        flags.append((cost > _LEAST_FAR_COST) & (chi2_sigmas(cost / expected, freedom) > _FAR_SIGMAS))
        factors.append(jnp.full(len(z), jnp.where(flags[-1], cost, 1.0)))
    return jnp.array(flags).any(), jnp.concatenate(factors)


def _with_wider_prior(problem: Problem, done: Iteration, widening: Float[Array, " state"]) -> Signals:
    """One linear step from the solution. A real extreme then leaves no residual, nor does a folded parameter."""
    fit: Fit = done.at_solution.extra
    root, z = problem.root_with_parameters(done.z)
    gradient, information = done.at_solution.gradient, done.at_solution.information
    if problem.folds_parameters:
        _, gradient, information = problem.compared_at(fit)
    precision = 1 / jnp.pad(widening, (0, len(z) - len(widening)), constant_values=1.0)
    blocks = () if problem.folds_parameters else problem.prior.blocks
    factor = cholesky(whitened(information, root, blocks) + jnp.diag(precision))
    step = root @ cho_solve((factor, True), gradient @ root - precision * z)
    return {band: signal + jnp.tensordot(step, fit.jacobians[band], 1) for band, signal in fit.signals.items()}


def _amounts(gas: GasProfile, solution: Solution, span: slice) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """The retrieved and the a priori profile, as changes of the state about the solution."""
    x, xa = solution.x[span], solution.apriori[span]
    return (jnp.ones_like(x), jnp.exp(xa - x)) if gas.state_unit == "log" else (x, xa)


def _is_negative(gas: GasProfile, solution: Solution, span: slice) -> Bool[Array, ""]:
    error = jnp.hypot(solution.noise_error[span], solution.smoothing_error[span])
    return jnp.any(_amounts(gas, solution, span)[0] < -_NEGATIVE_SIGMAS * error)


def _line_is_missing(gases: dict[GasProfile, slice], solution: Solution) -> Bool[Array, ""]:
    """Of the first gas that was retrieved. Only what no other element can imitate counts as its line."""
    if not gases:
        return jnp.array(False)
    gas, span = next(iter(gases.items()))
    amounts = solve_triangular(solution.prior_root[span, span], jnp.stack(_amounts(gas, solution, span), 1), lower=True)
    factor = jnp.linalg.cholesky(_whitened_covariance(solution, span))
    found_chi2, expected_chi2 = jnp.sum(solve_triangular(factor, amounts, lower=True) ** 2 - amounts**2, axis=0)
    return found_chi2 < _LEAST_LINE_CHI2 + _LEAST_LINE_SHARE**2 * expected_chi2
