"""The arrays of an error budget: the linear effect of each error on a solution, and the reruns that test it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.elements.profile import GasProfile, gas_profiles, profiles_among
from instruments.execution.physics import ModelFit
from instruments.execution.programs import Results
from instruments.forward.model import ForwardModel, Observation
from instruments.retrieval.estimation.diagnostics import fits_of, results_of
from instruments.retrieval.estimation.joint import problem_of
from instruments.retrieval.estimation.problem import Problem, Solution
from instruments.retrieval.estimation.solve import solve_problem
from oem.algebra import assign, block_diagonal, select
from oem.diagnostics import Posterior, standard_deviation
from rtcore.arrays import Array, namespace

RERUN_SLACK = 1e-4  # on the tolerance. The changes are small, so a rerun must end very close to its solution.


class ErrorEffects(NamedTuple):
    """How the retrieved state changes with each error."""

    of_parameters: Float[Array, "state pattern"]  # each error pattern of the uncertain parameters, at one sigma
    of_apriori: Float[Array, "state gas"]  # each gas's a priori, raised by `errors.apriori_change`
    ripple_covariance: Float[Array, "state state"]  # the part of the noise error that comes from retrieved ripples


class Perturbation(NamedTuple):
    """What a rerun changes."""

    parameter_sigmas: Float[Array, " pattern"]
    raised_gases: Float[Array, " gas"]  # 1 for a gas whose a priori is raised, else 0


class JacobianProducts(NamedTuple):
    """K₀ᵀS⁻¹ times three Jacobians. K₀ is the solver's Jacobian, which may differ from the exact K."""

    information: Float[Array, "state state"]  # K₀
    feedback: Float[Array, "state state"]  # K − K₀
    with_parameters: Float[Array, "state pattern"]  # K_b σ


def retrieve_with_budget(model: ForwardModel, observation: Observation) -> Results:
    return _results_with_budget(solve_problem(problem_of(model, observation)))


def retrieve_with_budget_and_fits(model: ForwardModel, observation: Observation) -> Results:
    solution = solve_problem(problem_of(model, observation))
    return _results_with_budget(solution) | fits_of(solution)


def _results_with_budget(solution: Solution) -> Results:
    """The results of one measurement, with the linear terms of its errors."""
    problem, prior, errors = solution.problem, solution.problem.prior, solution.posterior()
    of_parameters = _parameter_effects(solution, errors)
    by_ripple = errors.covariance @ ripple_gradients(problem, solution.fit)
    raises = apriori_raises(problem)
    effects = ErrorEffects(of_parameters, raises - errors.averaging_kernel @ raises, by_ripple @ by_ripple.T)
    # Folded parameters count as noise in the retrieval, but the budget lists them by themselves.
    folded = of_parameters @ of_parameters.T if problem.model.fold_uncertainties else 0.0
    from_others = [
        assign(errors.averaging_kernel[span].copy(), np.s_[:, span], 0.0) @ prior.root for span in prior.spans
    ]
    terms = budget_terms(
        solution,
        effects,
        errors._replace(noise_covariance=errors.noise_covariance - folded),
        interference_covariance=block_diagonal([rows @ rows.T for rows in from_others]),
    )
    return results_of(solution, errors) | terms | {"pattern_counts": count_patterns(problem)}


def count_patterns(problem: Problem) -> Array:
    """Count the independent error patterns of each uncertain parameter."""
    return np.array([patterns.shape[1] for patterns in problem.patterns], int)


def budget_terms(
    solution: Solution, effects: ErrorEffects, errors: Posterior, interference_covariance: Float[Array, "state state"]
) -> Results:
    """The errors of each profile, in its own unit. Of each covariance, only the block of that profile is read."""
    problem, gases = solution.problem, gas_profiles(solution.problem.model.retrieved)
    covariances = {
        "noise": errors.noise_covariance - effects.ripple_covariance,
        "smoothing": errors.smoothing_covariance - interference_covariance,
        "interference": interference_covariance,
    }
    if problem.model.ripples:
        covariances["ripple"] = effects.ripple_covariance
    results: Results = {}
    for profile in profiles_among(problem.model.retrieved):
        span, name = problem.span_of(profile), profile.single().name
        to_reported = problem.reporting_matrix(profile, solution.x)
        for term, covariance in covariances.items():
            results[f"{name}_error_{term}"] = standard_deviation(to_reported @ covariance[span, span] @ to_reported.T)
        if isinstance(profile, GasProfile):
            results[f"{name}_error_apriori"] = to_reported @ effects.of_apriori[span, gases.index(profile)]
        results[f"{name}_patterns"] = (to_reported @ effects.of_parameters[span]).T
    return results


def apriori_raises(problem: Problem) -> Float[Array, "state gas"]:
    """The change of the a priori state when one gas's profile is raised by a share. Its covariance stays the same."""
    xp, apriori, share = namespace(problem.prior.root), problem.prior.apriori, problem.model.apriori_change
    raises = []
    for gas in gas_profiles(problem.model.retrieved):
        span = problem.span_of(gas)
        rise = xp.log1p(share) if gas.state_unit == "log" else share * apriori[span]
        raises.append(assign(xp.zeros(len(apriori)), span, rise))
    return xp.array(raises).reshape(-1, len(apriori)).T


def jacobian_products(problem: Problem, of_solver: ModelFit, exact: ModelFit) -> JacobianProducts:
    """Multiply the Jacobians. `exact` must also hold those of the uncertain parameters."""
    xp, size = namespace(exact.signals), len(problem.prior.apriori)
    both = {band: xp.concatenate([of_solver.jacobians[band], rows]) for band, rows in exact.jacobians.items()}
    products = problem.compare(ModelFit(exact.signals, both)).information[:size]
    with_itself, with_exact, with_parameters = xp.split(products, [size, 2 * size], axis=1)
    return JacobianProducts(with_itself, with_exact - with_itself, with_parameters)


def _parameter_effects(solution: Solution, errors: Posterior) -> Float[Array, "state pattern"]:
    """−G K_b σ: how the solution moves with each error pattern of the uncertain parameters."""
    xp, problem, size = namespace(solution.x), solution.problem, len(solution.x)
    if not problem.model.uncertain:
        return np.zeros((size, 0))
    if problem.folds_parameters:  # the gain then belongs to Se + K_b S_b K_bᵀ
        return -errors.covariance @ problem.fold_parameters(solution.fit).coupling().T
    exact = problem.fit_at(solution.x, with_parameters=True, exact=True)
    if problem.model.options.exact_jacobian:
        return -errors.covariance @ problem.compare(exact).information[:size, size:]
    # This is −(K₀ᵀS⁻¹K + Sa⁻¹)⁻¹ K₀ᵀS⁻¹K_b σ. With K₀ in place of K, an error that opposed views share would
    # seem to have no effect on a wind.
    products = jacobian_products(problem, solution.fit, exact)
    with_feedback = xp.eye(size) + errors.covariance @ products.feedback
    return -xp.linalg.solve(with_feedback, errors.covariance @ products.with_parameters)


def ripple_gradients(problem: Problem, fit: ModelFit) -> Float[Array, "state shape"]:
    """What each independent shape of the retrieved ripples, at one sigma, adds to the gradient KᵀS⁻¹r."""
    xp, jacobians = namespace(fit.signals), problem.effective_jacobians(fit)
    by_shape = [xp.zeros((0, len(problem.prior.apriori)))]
    for band in problem.ripples:
        by_shape.extend(problem.eliminate_ripple(band, fit.signals[band], jacobians[band]).coupling())
    return xp.concatenate(by_shape).T


def rerun_with_perturbation(model: ForwardModel, inputs: tuple[Observation, Perturbation]) -> Results:
    """Retrieve one measurement again. Its profiles are NaN if the solver does not converge."""
    observation, perturbation = inputs
    problem = problem_of(model, observation, perturbation.parameter_sigmas)
    apriori = problem.prior.apriori + apriori_raises(problem) @ perturbation.raised_gases
    solution = solve_problem(problem, apriori, slack=RERUN_SLACK)
    profiles = reported_profiles(problem, solution.x)
    return {name: values * select(solution.status == 0, 1.0, np.nan) for name, values in profiles.items()}


def reported_profiles(problem: Problem, x: Float[Array, " state"]) -> Results:
    """Each profile of a state in its own unit, under the name that a budget looks for."""
    results: Results = {}
    for profile in profiles_among(problem.model.retrieved):
        single, state = profile.single(), problem.to_single(profile) @ x[problem.span_of(profile)]
        results[f"{single.name}_reruns"] = single.reported(state, problem.home_of(profile).problem.scene)
    return results
