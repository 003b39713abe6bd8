"""The error budget: G·K_b for every uncertainty from one retrieval, and the reruns that test it."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from instruments.elements.profile import GasProfile, Profile, gas_profiles, profiles_among
from instruments.execution.batches import Batching, run
from instruments.execution.physics import Fit
from instruments.execution.programs import Results
from instruments.files.datasets.product import Product, Variable, variable
from instruments.forward.jacobian import Jacobians
from instruments.forward.model import Model, Observation
from instruments.pipeline.api import Retrieval
from instruments.pipeline.pipeline import Atmospheres, require_attempt
from instruments.retrieval.checks.rounds import checked
from instruments.retrieval.estimation.diagnostics import results_of
from instruments.retrieval.estimation.problem import Problem, Solution
from instruments.retrieval.estimation.solve import solve
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.level2.variables import level2_of
from oem.algebra import assign, choose
from oem.diagnostics import Posterior, standard_deviation
from rtcore.arrays import Array, namespace

if TYPE_CHECKING:
    import xarray

_TERMS = {
    "noise": "noise error",
    "ripple": "error from the retrieved ripple",
    "interference": "error from the other state elements",
    "parameters": "root sum of squares over the sources",
    "total": "root sum of squares of noise, ripple, interference and parameters",
    "smoothing": "its own smoothing error",
    "total_with_smoothing": "root sum of squares of the total and the smoothing error",
    "apriori": "change when the a priori is raised by errors.apriori_change",
}


def error_budget(
    retrieval: Retrieval, level1: Any, atmospheres: Atmospheres = None, *, rerun: bool = False
) -> "xarray.Dataset":
    """Level 2 with `<profile>_error` [time, source, level]: the change when a parameter is raised by one sigma.

    Errors are in each profile's own unit. The sources are the setup's `[[uncertainty]]` entries.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`.
        atmospheres: one for all spectra, or one for each, in place of the setup's.
        rerun: also retrieve each spectrum again for each raised parameter, which shows how linear it is.
    """
    pipeline = retrieval.pipeline
    pipeline.require_separate("an error budget")
    chunks = pipeline.prepared(level1, atmospheres=atmospheres, uncertainties=True)
    work = functools.partial(_budget_of, rerun=rerun)
    return require_attempt(pipeline.processed(chunks, work, kind="errors", title="An error budget")).to_xarray()


def _raised_apriori(problem: Problem) -> Float[Array, "gas state"]:
    """The a priori state with one gas's profile raised by a share, and its covariance held."""
    xp = namespace(problem.prior.root)
    xa = problem.prior.apriori
    change, rows = problem.model.apriori_change, []
    for gas in gas_profiles(problem.model.retrieved):
        span = problem.span_of(gas)
        rise = xp.log1p(change) if gas.state_unit == "log" else change * xa[span]
        rows.append(assign(xa.copy(), span, xa[span] + rise))
    return xp.array(rows).reshape(-1, len(xa))


def _parameter_effects(solution: Solution, errors: Posterior) -> Float[Array, "state pattern"]:
    """−G K_b σ: how the solution moves with each error pattern of the uncertain parameters."""
    problem, size = solution.problem, len(solution.x)
    if not problem.model.uncertain:
        return np.zeros((size, 0))
    if problem.folds_parameters:  # the gain then belongs to Se + K_b S_b K_bᵀ
        return -errors.covariance @ problem.fold_parameters(solution.fit).coupling().T
    if not problem.model.options.exact_jacobian:
        return _effects_on_fixed_point(solution, errors)
    chi2 = problem.compare(problem.fit_at(solution.x, with_parameters=True))
    return -errors.covariance @ chi2.information[:size, size:]


def _effects_on_fixed_point(solution: Solution, errors: Posterior) -> Float[Array, "state pattern"]:
    """The same where the solver's Jacobian K₀ is not exact: −(K₀ᵀS⁻¹K + Sa⁻¹)⁻¹ K₀ᵀS⁻¹K_b σ.

    With K₀ in the place of K, a wind would have no error at all from what opposed views share.
    """
    xp = namespace(solution.x)
    problem, size = solution.problem, len(solution.x)
    exact = problem.fit_at(solution.x, with_parameters=True, exact=True)
    of_solver = solution.fit.jacobians
    both: Jacobians = {band: xp.concatenate([of_solver[band], rows]) for band, rows in exact.jacobians.items()}
    products = problem.compare(Fit(exact.signals, both)).information[:size]
    with_itself, with_state, with_parameters = xp.split(products, [size, 2 * size], axis=1)
    feedback = xp.eye(size) + errors.covariance @ (with_state - with_itself)
    return -xp.linalg.solve(feedback, errors.covariance @ with_parameters)


def _ripple_effects(solution: Solution, errors: Posterior) -> Float[Array, "state pattern"]:
    """How the solution moves with each independent pattern of the retrieved ripples."""
    xp = namespace(solution.x)
    problem, jacobians = solution.problem, solution.problem.effective_jacobians(solution.fit)
    by_pattern = [xp.zeros((0, len(solution.x)))]  # what each, at one sigma, adds to KᵀS⁻¹y
    for band in problem.ripples:
        by_pattern.extend(problem.eliminate_ripple(band, solution.fit.signals[band], jacobians[band]).coupling())
    return errors.covariance @ xp.concatenate(by_pattern).T


def budget(model: Model, observation: Observation) -> Results:
    """A retrieval and its linear error terms."""
    xp = namespace(observation)
    solution = solve(Problem(model, observation))
    problem, prior, errors = solution.problem, solution.problem.prior, solution.posterior(between_elements=True)
    results = results_of(solution, errors)
    moved = _parameter_effects(solution, errors)
    noise = errors.noise_covariance - moved @ moved.T if model.fold_uncertainties else errors.noise_covariance
    by_ripple = _ripple_effects(solution, errors)
    noise = noise - by_ripple @ by_ripple.T
    apriori_steps = dict(zip(gas_profiles(model.retrieved), _raised_apriori(problem) - prior.apriori))
    for profile in profiles_among(model.retrieved):
        span, single, to_single = problem.span_of(profile), profile.single(), profile.to_single(observation.views_used)
        slope = single.reported_slope(to_single @ solution.x[span], problem.scene)
        reporting = slope[:, None] * to_single @ xp.eye(len(solution.x))[span]  # from the state to the reported values
        kernel = reporting @ errors.averaging_kernel
        terms = {
            "noise": standard_deviation(reporting @ noise @ reporting.T),
            "smoothing": xp.linalg.norm((kernel - reporting)[:, span] @ prior.root[span, span], axis=1),
            "interference": xp.linalg.norm(assign(kernel.copy(), np.s_[:, span], 0.0) @ prior.root, axis=1),
        }
        if isinstance(profile, GasProfile):
            terms["apriori"] = (reporting - kernel) @ apriori_steps[profile]
        if model.ripples:
            terms["ripple"] = xp.linalg.norm(reporting @ by_ripple, axis=1)
        results[f"{single.name}_patterns"] = (reporting @ moved).T
        results |= {f"{single.name}_error_{term}": values for term, values in terms.items()}
    return results | {"pattern_counts": xp.array([patterns.shape[1] for patterns in problem.patterns], int)}


def perturbed(model: Model, inputs: tuple[Observation, Float[Array, " pattern"], Float[Array, " gas"]]) -> Results:
    """The profiles retrieved with parameters raised by `sigmas`, and the a priori of the `chosen` gas raised."""
    observation, sigmas, chosen = inputs
    problem = Problem(model, observation, sigmas)
    xa = problem.prior.apriori
    # The changes are small, so each rerun must end much closer to its solution than a retrieval does.
    solution = solve(problem, xa + chosen @ (_raised_apriori(problem) - xa), slack=1e-4)
    profiles = {}
    for profile in profiles_among(model.retrieved):
        single, x = profile.single(), profile.to_single(observation.views_used) @ solution.x[problem.span_of(profile)]
        profiles[single.name] = single.reported(x, problem.scene)
    return {name: values * choose(solution.status == 0, 1.0, np.nan) for name, values in profiles.items()}


def _by_source(
    patterns: Float[np.ndarray, "time pattern level"], counts: Int[np.ndarray, " source"]
) -> Float[np.ndarray, "time source level"]:
    """A source of several independent patterns has no sign: they add in quadrature."""
    blocks = np.split(patterns, np.cumsum(counts), axis=1)[:-1]
    sources = [block if block.shape[1] == 1 else np.linalg.norm(block, axis=1, keepdims=True) for block in blocks]
    return np.concatenate([patterns[:, :0], *sources], axis=1)


def _budget_of(group: list[Prepared], rerun: bool) -> Product:
    planned = group[0].planned
    fitted = checked(budget, group, Batching())
    results = fitted.results
    product = level2_of(fitted, spectra=False)
    counts = results["pattern_counts"][0]
    pattern_count = int(counts.sum())
    blank = np.where([prepared.rejection is None for prepared in group], 1.0, np.nan)[:, None]
    labels = np.array(planned.uncertainty_labels, str)
    product.variables["source"] = variable("source", labels, None, "uncertain parameter")
    reruns = _reruns([fitted.settled(row) for row in range(len(group))], pattern_count) if rerun else {}
    gases = gas_profiles(planned.model.retrieved)
    for profile in profiles_among(planned.model.retrieved):
        single = profile.single()
        linear = _by_source(results[f"{single.name}_patterns"], counts) * blank[:, None]
        terms = {term: results[key] * blank for term in _TERMS if (key := f"{single.name}_error_{term}") in results}
        variables = _linear_variables(single, linear, terms)
        if rerun:
            changes = reruns[single.name][:, 1:] - reruns[single.name][:, :1]
            by_apriori = changes[:, pattern_count + gases.index(profile)] if isinstance(profile, GasProfile) else None
            variables |= _rerun_variables(single, linear, _by_source(changes[:, :pattern_count], counts), by_apriori)
        product.variables |= {f"{single.name}_{key}": values for key, values in variables.items()}
    return product


def _linear_variables(
    profile: Profile,
    by_source: Float[np.ndarray, "time source level"],
    terms: dict[str, Float[np.ndarray, "time level"]],
) -> dict[str, Variable]:
    axis, unit = profile.output_axis(), profile.unit_name()
    parameters = np.linalg.norm(by_source, axis=1)
    total = np.sqrt(terms["noise"] ** 2 + terms.get("ripple", 0.0) ** 2 + terms["interference"] ** 2 + parameters**2)
    terms = terms | {
        "parameters": parameters,
        "total": total,
        "total_with_smoothing": np.hypot(total, terms["smoothing"]),
    }
    return {
        "error": variable(f"time source {axis}", by_source, unit, "change for a parameter raised by one sigma"),
        **{f"error_{term}": variable(f"time {axis}", values, unit, _TERMS[term]) for term, values in terms.items()},
    }


def _rerun_variables(
    profile: Profile,
    linear: Float[np.ndarray, "time source level"],
    by_source: Float[np.ndarray, "time source level"],
    by_apriori: Float[np.ndarray, "time level"] | None,
) -> dict[str, Variable]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mismatch = abs(by_source - linear).max(axis=2) / abs(by_source).max(axis=2)
    axis, unit = profile.output_axis(), profile.unit_name()
    of_apriori = variable(f"time {axis}", by_apriori, unit, "change in a rerun with the a priori raised")
    return ({} if by_apriori is None else {"error_apriori_rerun": of_apriori}) | {
        "error_rerun": variable(f"time source {axis}", by_source, unit, "change in a rerun with the parameter raised"),
        "nonlinearity": variable("time source", mismatch, "1", "linear term minus rerun, as a share of its peak"),
    }


def _reruns(group: list[Prepared], patterns: int) -> dict[str, Float[np.ndarray, "time run _level"]]:
    """Each profile from the plain retrieval, then from one for each pattern, then from one for each gas's a priori."""
    model = group[0].planned.model
    steps = np.eye(1 + patterns + len(gas_profiles(model.retrieved)))[:, 1:]
    inputs = [(prepared.observation, step[:patterns], step[patterns:]) for prepared in group for step in steps]
    results = run(perturbed, model, inputs, Batching())
    return {name: values.reshape(len(group), len(steps), -1) for name, values in results.items()}
