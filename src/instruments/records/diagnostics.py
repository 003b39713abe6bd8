"""The results of one measurement in its solved record. Like all results, they derive from a `Solution`."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.elements.profile import profiles_among
from instruments.execution.programs import Results
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.forward.links import Links
from instruments.forward.model import ForwardModel, Observation
from instruments.records.chain import Neighbourhood
from instruments.records.outliers import joining_cost_limit
from instruments.retrieval.estimation.budget import ErrorEffects, apriori_raises, budget_terms, reported_profiles
from instruments.retrieval.estimation.diagnostics import EXPLAINED, KNOTS, fits_of, results_of
from instruments.retrieval.estimation.joint import problem_of
from instruments.retrieval.estimation.problem import Solution
from instruments.status import Doubt
from oem.algebra import cholesky, log_determinant, map_rows, solve_lower
from oem.diagnostics import Posterior
from oem.roots import invert_root
from oem.sequences.diagnostics import StepPosterior, step_posterior
from oem.sequences.smoother import cost_of_joining
from rtcore.arrays import Array, namespace


class StepBudget(NamedTuple):
    """One step's part of a record's budget. Its changes are those of the departure x − xa."""

    effects: ErrorEffects
    rerun_x: Float[Array, "run state"] | None  # in the order that `budget_variables` takes


class SolvedMeasurement(NamedTuple):
    observation: Observation  # with its ripples
    x: Float[Array, " state"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    neighbourhood: Neighbourhood
    places: Int[Array, " state"]  # where the neighbourhood has each value of the state
    is_shared: Bool[Array, " whitened"]
    budget: StepBudget | None


def diagnose_without_fits(model: ForwardModel, solved: SolvedMeasurement) -> Results:
    return _diagnose(_solution_of(model, solved), solved)


def diagnose_with_fits(model: ForwardModel, solved: SolvedMeasurement) -> Results:
    solution = _solution_of(model, solved)
    return _diagnose(solution, solved) | fits_of(solution)


def _solution_of(model: ForwardModel, solved: SolvedMeasurement) -> Solution:
    problem = problem_of(model, solved.observation)
    z = invert_root(problem.prior.root) @ (solved.x - problem.prior.apriori)
    return Solution(problem, solved.x, z, *problem.linearise(solved.x), solved.status, solved.iterations)


def _diagnose(solution: Solution, solved: SolvedMeasurement) -> Results:
    errors = _in_model_order(step_posterior(*solved.neighbourhood), solved.places)
    _, whitened_covariance = solution.problem.prior.whiten(errors.covariance, slice(None))
    posterior = Posterior(
        covariance=errors.covariance,
        averaging_kernel=errors.averaging_kernel,
        noise_covariance=errors.noise_covariance,
        smoothing_covariance=errors.smoothing_covariance,
        information_bits=-log_determinant(cholesky(whitened_covariance)) / np.log(4),
    )
    results = results_of(solution, posterior, errors.interference_covariance)
    # The survey has judged the fit, so the arrays that only the checks use are not needed.
    results = {name: values for name, values in results.items() if not name.endswith((EXPLAINED, KNOTS))}
    step, _, neighbours = solved.neighbourhood
    is_unlike = cost_of_joining(step, neighbours.message) > joining_cost_limit(len(neighbours.message.gradient))
    results["doubts"] += int(Doubt.UNLIKE_NEIGHBOURS) * is_unlike
    results |= _profile_arrays(solution, errors, solved.is_shared)
    if solved.budget:
        results |= _budget_arrays(solution, solved.budget, posterior, errors.interference_covariance)
    return results


def _in_model_order(errors: StepPosterior, places: Int[Array, " state"]) -> StepPosterior:
    others = {
        "noise_draws": errors.noise_draws[places],
        "with_whitened": errors.with_whitened[places],
        "whitened_covariance": errors.whitened_covariance,
    }
    square = {name: values[places][:, places] for name, values in errors._asdict().items() if name not in others}
    return StepPosterior(**square, **others)


def _profile_arrays(solution: Solution, errors: StepPosterior, is_shared: Bool[Array, " whitened"]) -> Results:
    """The outputs that a profile has only in a record."""
    xp, problem = namespace(solution.x), solution.problem
    model, links = problem.model, cast(Links, problem.model.links)
    of_shared = xp.where(is_shared[:, None] & is_shared, errors.whitened_covariance, np.eye(len(is_shared)))
    by_shared = solve_lower(cholesky(of_shared), (errors.with_whitened * is_shared).T).T
    results: Results = {}
    for profile in profiles_among(model.retrieved):
        span, to_reported = problem.span_of(profile), problem.reporting_matrix(profile, solution.x)
        arrays = {
            NOISE_DRAWS: (to_reported @ errors.noise_draws[span]).T,
            "e_shared": xp.linalg.norm(to_reported @ by_shared[span], axis=1),
        }
        if model.retrieved.index(profile) in links.elements:
            to_single = problem.to_single(profile)
            response = to_single @ errors.averaging_kernel[span, span].sum(axis=1)
            arrays["time_resolution"] = response**2 / xp.diag(to_single @ errors.spread[span, span] @ to_single.T)
            arrays["avkm_own"] = to_single @ errors.own_kernel[span, span] @ (to_single > 0).T
        results |= {f"{profile.single().name}_{suffix}": values for suffix, values in arrays.items()}
    return results


def _budget_arrays(
    solution: Solution, budget: StepBudget, posterior: Posterior, interference_covariance: Float[Array, "state state"]
) -> Results:
    xp, problem = namespace(solution.x), solution.problem
    raises = apriori_raises(problem)
    effects = budget.effects._replace(of_apriori=raises + budget.effects.of_apriori)
    results = budget_terms(solution, effects, posterior, interference_covariance)
    if budget.rerun_x is None:
        return results
    runs_before_gases = len(budget.rerun_x) - raises.shape[1]
    states = budget.rerun_x + xp.pad(raises.T, ((runs_before_gases, 0), (0, 0)))
    return results | map_rows(lambda x: reported_profiles(problem, x), states)
