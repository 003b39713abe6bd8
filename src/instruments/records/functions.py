"""The functions of one measurement of a record, one for each stage."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.elements.profile import Profile, profiles_among
from instruments.execution.physics import Fit
from instruments.execution.programs import Results
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.forward.links import Links
from instruments.forward.model import Model, Observation
from instruments.records.outliers import tension_limit
from instruments.retrieval.estimation.diagnostics import EXPLAINED, KNOTS, LINE, fits_of, results_of
from instruments.retrieval.estimation.problem import Condensed, Problem, Solution
from instruments.retrieval.estimation.solve import solve
from instruments.sensor.spectrometer import Comparison, NormalEquations, Weighted
from instruments.status import Doubt
from oem.algebra import cholesky, log_determinant, solve_lower
from oem.diagnostics import Posterior
from oem.quadratic import Quadratic
from oem.sequences.diagnostics import Probe, StepPosterior, Traced, step_posterior
from oem.sequences.smoother import Step, tension
from rtcore.arrays import Array, namespace

CONDENSED = "condensed"


class Surroundings(NamedTuple):
    """A measurement's place in its solved record. Its state is padded, and has the linked elements first."""

    step: Step
    probe: Probe
    neighbours: Traced


class Settled(NamedTuple):
    observation: Observation  # with its ripples
    condensed: Condensed
    x: Float[Array, " state"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    surroundings: Surroundings
    places: Int[Array, " state"]  # where the surroundings have each element of its state
    is_shared: Bool[Array, " white"]


def surveyed(model: Model, observation: Observation) -> Results:
    """A separate retrieval, and all that a record needs of it."""
    solution = solve(Problem(model, observation))
    problem, whitening = solution.problem, cast(Links, model.links).whitening(model.retrieved, solution.problem.scene)
    results = results_of(solution) | fits_of(solution) | _about_apriori(problem, solution.x, solution.chi2)
    for band, comparison in problem.condensed().items():
        results |= _condensed_arrays(band, comparison)
    return results | whitening._asdict() | {"apriori": problem.prior.apriori}


def _condensed_arrays(band: str, comparison: Comparison) -> Results:
    arrays = comparison._asdict()
    if isinstance(comparison, NormalEquations):
        chi2 = arrays.pop("chi2")
        arrays |= {"square": chi2.misfit, "moment": chi2.gradient, "gram": chi2.information}
    return {f"{CONDENSED} {band} {key}": values for key, values in arrays.items() if values is not None}


def condensed_in(table: Mapping[str, np.ndarray], model: Model) -> Condensed:
    condensed: Condensed = {}
    for band in model.bands:
        stem = f"{CONDENSED} {band.name} "
        arrays = {name.removeprefix(stem): values for name, values in table.items() if name.startswith(stem)}
        if "gram" in arrays:
            chi2 = Quadratic(arrays["square"], arrays["moment"], arrays["gram"])
            condensed[band.name] = NormalEquations(chi2, arrays["centre"])
        else:
            condensed[band.name] = Weighted(**arrays)
    return condensed


def relinearised(model: Model, inputs: tuple[Observation, Condensed, Float[Array, " state"]]) -> Results:
    observation, condensed, x = inputs
    problem = Problem(model, observation, condensed=condensed)
    return _about_apriori(problem, x, problem.linearise(x)[0])


def relinearised_at_means(
    model: Model, inputs: tuple[Observation, Condensed, Float[Array, " state"], Float[Array, " state"]]
) -> Results:
    """With the slowest parameters' Jacobians taken at the profiles of a mean state; see `means.py`."""
    observation, condensed, x, mean_x = inputs
    xp, problem = namespace(x), Problem(model, observation, condensed=condensed)
    element_of = np.repeat(np.arange(len(model.retrieved)), list(map(len, problem.prior.split(x))))
    is_of_profile = np.array([isinstance(element, Profile) for element in model.retrieved])[element_of]
    is_slowest = np.isin(element_of, cast(Links, model.links).slowest_parameters)[:, None, None]
    at_means = problem.fit_at(xp.where(is_of_profile, mean_x, x), exact=True).jacobians
    signals, jacobians = problem.fit_at(x)
    fit = Fit(signals, {band: xp.where(is_slowest, at_means[band], rows) for band, rows in jacobians.items()})
    return _about_apriori(problem, x, problem.compare(fit))


def _about_apriori(problem: Problem, x: Float[Array, " state"], chi2: Quadratic) -> Results:
    chi2 = chi2.recentre(problem.prior.apriori - x)
    return {"chi2": chi2.misfit, "gradient": chi2.gradient, "information": chi2.information}


def concluded_without_fits(model: Model, settled: Settled) -> Results:
    return _concluded(model, settled, fits=False)


def concluded_with_fits(model: Model, settled: Settled) -> Results:
    return _concluded(model, settled, fits=True)


def _concluded(model: Model, settled: Settled, fits: bool) -> Results:
    problem = Problem(model, settled.observation, condensed=settled.condensed)
    prior, x = problem.prior, settled.x
    z = solve_lower(prior.root, x - prior.apriori)
    solution = Solution(problem, x, z, *problem.linearise(x), settled.status, settled.iterations)
    errors = _in_own_order(step_posterior(*settled.surroundings), settled.places)
    half = solve_lower(prior.root, cholesky(errors.covariance))
    of_state = Posterior(
        covariance=errors.covariance,
        averaging_kernel=errors.averaging_kernel,
        noise_covariance=errors.noise_covariance,
        smoothing_covariance=errors.smoothing_covariance,
        information_bits=-log_determinant(half) / np.log(4),
    )
    results = results_of(solution, of_state, errors.interference_covariance)
    # The survey has judged the fit.
    results = {name: values for name, values in results.items() if not name.endswith((EXPLAINED, LINE, KNOTS))}
    step, _, neighbours = settled.surroundings
    is_unlike = tension(step, neighbours.message) > tension_limit(len(neighbours.message.pull))
    results["doubts"] += int(Doubt.UNLIKE_NEIGHBOURS) * is_unlike
    results |= _of_profiles(problem, x, errors, settled.is_shared)
    return results | fits_of(solution) if fits else results


def _in_own_order(errors: StepPosterior, places: Int[Array, " state"]) -> StepPosterior:
    others = {
        "noise_draws": errors.noise_draws[places],
        "with_white": errors.with_white[places],
        "white_covariance": errors.white_covariance,
    }
    square = {name: values[places][:, places] for name, values in errors._asdict().items() if name not in others}
    return StepPosterior(**square, **others)


def _of_profiles(
    problem: Problem, x: Float[Array, " state"], errors: StepPosterior, is_shared: Bool[Array, " white"]
) -> Results:
    """What only a record says of its profiles."""
    xp = namespace(x)
    model = problem.model
    results: Results = {}
    links = cast(Links, model.links)
    of_shared = xp.where(is_shared[:, None] & is_shared, errors.white_covariance, np.eye(len(is_shared)))
    by_shared = solve_lower(cholesky(of_shared), (errors.with_white * is_shared).T).T
    for profile in profiles_among(model.retrieved):
        span, single = problem.span_of(profile), profile.single()
        to_single = profile.to_single(problem.observation.views_used)
        reporting = single.reported_slope(to_single @ x[span], problem.scene)[:, None] * to_single
        arrays = {
            NOISE_DRAWS: (reporting @ errors.noise_draws[span]).T,
            "e_shared": xp.linalg.norm(reporting @ by_shared[span], axis=1),
        }
        if model.retrieved.index(profile) in links.elements:
            response = to_single @ errors.averaging_kernel[span, span].sum(axis=1)
            arrays["time_resolution"] = response**2 / xp.diag(to_single @ errors.spread[span, span] @ to_single.T)
            arrays["avkm_own"] = to_single @ errors.own_kernel[span, span] @ (to_single > 0).T
        results |= {f"{single.name}_{suffix}": values for suffix, values in arrays.items()}
    return results
