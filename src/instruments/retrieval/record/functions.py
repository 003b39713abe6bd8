"""The functions of one measurement of a record that are compiled whole, one for each stage."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from instruments.elements.profile import Profile, profiles_among
from instruments.files.level2 import NOISE_DRAWS
from instruments.forward.jacobian import signals_and_jacobian
from instruments.forward.links import Links
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Scene
from instruments.retrieval.estimate import EXPLAINED, KNOTS, LINE, Results, fits_of, results_of, solved_alone
from instruments.retrieval.problem import Condensed, Fit, Problem
from instruments.retrieval.record.outliers import tension_limit
from instruments.retrieval.ripple.rounds import with_first_ripples
from instruments.status import Doubt
from oem.diagnostics import Posterior
from oem.iteration import Linearisation, unstarted
from oem.sequences.diagnostics import Probe, StepPosterior, Traced, step_posterior
from oem.sequences.smoother import Step, tension
from rtcore.arrays import Array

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
    problem, done, results = solved_alone(model, observation)
    whitening = cast(Links, model.links).whitening(model.retrieved, problem.scene)
    results |= fits_of(problem, done) | _quadratic(problem, done.x, done.at_solution) | whitening._asdict()
    for band, comparison in problem.condensed().items():
        results |= {
            f"{CONDENSED} {band} {key}": values for key, values in comparison._asdict().items() if values is not None
        }
    return results | {"apriori": problem.prior.apriori}


def relinearised(model: Model, inputs: tuple[Observation, Condensed, Float[Array, " state"]]) -> Results:
    observation, condensed, x = inputs
    problem = Problem(model, observation, condensed=condensed)
    return _quadratic(problem, x, problem.linearise(x))


def relinearised_at_means(
    model: Model, inputs: tuple[Observation, Condensed, Float[Array, " state"], Float[Array, " state"]]
) -> Results:
    """With the slowest parameters' Jacobians taken at the profiles of a mean state; see `means.py`."""
    observation, condensed, x, mean_x = inputs
    problem, parameters = Problem(model, observation, condensed=condensed), cast(Links, model.links).slowest_parameters
    states = [
        (mean_x if isinstance(element, Profile) else x)[span]
        for element, span in zip(model.retrieved, problem.prior.spans)
    ]

    def scene_at(*values: Array) -> Scene:
        varied = dict(zip(parameters, values))
        return problem.scene_at([varied.get(index, state) for index, state in enumerate(states)])

    _, at_means = signals_and_jacobian(model, scene_at, [states[index] for index in parameters])
    places = np.concatenate([np.arange(len(x))[problem.prior.spans[index]] for index in parameters])
    signals, jacobians = problem.fit_at(x, with_parameters=False, exact=model.options.exact_jacobian)
    fit = Fit(signals, {band: jnp.asarray(rows).at[places].set(at_means[band]) for band, rows in jacobians.items()})
    return _quadratic(problem, x, Linearisation(*problem.compared_at(fit)))


def _quadratic(problem: Problem, x: Float[Array, " state"], here: Linearisation) -> Results:
    """χ² about the a priori."""
    departure = x - problem.prior.apriori
    gradient = here.gradient + here.information @ departure
    chi2 = here.misfit + departure @ (here.gradient + gradient)
    return {"chi2": chi2, "gradient": gradient, "information": here.information}


def concluded_without_fits(model: Model, settled: Settled) -> Results:
    return _concluded(model, settled, fits=False)


def concluded_with_fits(model: Model, settled: Settled) -> Results:
    return _concluded(model, settled, fits=True)


def _concluded(model: Model, settled: Settled, fits: bool) -> Results:
    problem = with_first_ripples(Problem(model, settled.observation, condensed=settled.condensed))
    prior, x = problem.prior, settled.x
    here = problem.linearise(x)
    z = solve_triangular(prior.root, x - prior.apriori, lower=True)
    done = unstarted(z=z, xa=x, shapes=here, options=model.options)._replace(
        at_solution=here, cost=here.misfit + z @ z, status=settled.status, iterations=settled.iterations
    )
    errors = _in_own_order(step_posterior(*settled.surroundings), settled.places)
    half = solve_triangular(prior.root, jnp.linalg.cholesky(errors.covariance), lower=True)
    of_state = Posterior(
        covariance=errors.covariance,
        averaging_kernel=errors.averaging_kernel,
        noise_covariance=errors.noise_covariance,
        smoothing_covariance=errors.smoothing_covariance,
        information_bits=-jnp.log2(jnp.diag(half)).sum(),
    )
    results = results_of(problem, done, of_state, errors.interference_covariance)
    # The survey has judged the fit.
    results = {name: values for name, values in results.items() if not name.endswith((EXPLAINED, LINE, KNOTS))}
    step, _, neighbours = settled.surroundings
    is_unlike = tension(step, neighbours.message) > tension_limit(len(neighbours.message.pull))
    results["doubts"] += int(Doubt.UNLIKE_NEIGHBOURS) * is_unlike
    results |= _of_profiles(problem, x, errors, settled.is_shared)
    return results | fits_of(problem, done) if fits else results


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
    model = problem.model
    results: Results = {}
    links = cast(Links, model.links)
    of_shared = jnp.where(is_shared[:, None] & is_shared, errors.white_covariance, jnp.eye(len(is_shared)))
    by_shared = solve_triangular(jnp.linalg.cholesky(of_shared), (errors.with_white * is_shared).T, lower=True).T
    for profile in profiles_among(model.retrieved):
        span, single = problem.span_of(profile), profile.single()
        to_single = profile.to_single(problem.observation.views_used)
        reporting = single.reported_slope(to_single @ x[span], problem.scene)[:, None] * to_single
        arrays = {
            NOISE_DRAWS: (reporting @ errors.noise_draws[span]).T,
            "e_shared": jnp.linalg.norm(reporting @ by_shared[span], axis=1),
        }
        if model.retrieved.index(profile) in links.elements:
            response = to_single @ errors.averaging_kernel[span, span].sum(axis=1)
            arrays["time_resolution"] = response**2 / jnp.diag(to_single @ errors.spread[span, span] @ to_single.T)
            arrays["avkm_own"] = to_single @ errors.own_kernel[span, span] @ (to_single > 0).T
        results |= {f"{single.name}_{suffix}": values for suffix, values in arrays.items()}
    return results
