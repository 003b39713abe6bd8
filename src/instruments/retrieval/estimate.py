"""The functions of one observation that are compiled whole: a retrieval, a simulation, and the profiles' Jacobians.

Each gives its arrays under the names that they have in the output.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp

from instruments.elements.profile import GasProfile, Profile, profiles_among
from instruments.elements.ripple import LinkedRipple
from instruments.files.level2 import temperature_name
from instruments.forward.element import Element, Solution, applied, applied_at_apriori
from instruments.forward.jacobian import signals_and_jacobian, spans_of
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Scene
from instruments.retrieval import troposphere
from instruments.retrieval.checks.state import examined
from instruments.retrieval.problem import Problem
from instruments.retrieval.ripple.outputs import covariance_arrays
from instruments.retrieval.ripple.rounds import solved
from instruments.setups.schema import MAIN
from instruments.status import Outcome
from oem import Status
from oem.diagnostics import Posterior, posterior, standard_deviation
from oem.iteration import Iteration
from rtcore.arrays import Array
from rtcore.fields import HORIZONTAL_WINDS
from rtcore.sky import seen_by_first_beam

Results = dict[str, Array]
EXPLAINED, LINE, KNOTS = "y_explained", "y_line", "y_knots"  # of each band, for the checks; see `checks/state.py`


def variable_name(band: str, name: str) -> str:
    return name if band == MAIN else f"{band}_{name}"


def with_temperatures(elements: Sequence[Element]) -> list[Profile]:
    """The profiles on whose levels level 2 gives the temperature, for archives: gases and horizontal winds."""
    profiles = profiles_among(elements)
    return [one.single() for one in profiles if isinstance(one, GasProfile) or one.field in HORIZONTAL_WINDS]


def retrieve_without_fits(model: Model, observation: Observation) -> Results:
    return _retrieve(model, observation, fits=False)


def retrieve_with_fits(model: Model, observation: Observation) -> Results:
    return _retrieve(model, observation, fits=True)


def _retrieve(model: Model, observation: Observation, fits: bool) -> Results:
    problem, done, results = solved_alone(model, observation)
    return results | fits_of(problem, done) if fits else results


def solved_alone(model: Model, observation: Observation) -> tuple[Problem, Iteration, Results]:
    """One measurement by itself: its problem with the ripples that were found, its solution, and its results."""
    problem, done = solved(Problem(model, observation))
    errors = posterior(problem.prior.root, done.at_solution.information, problem.prior.blocks)
    return problem, done, results_of(problem, done, errors)


def results_of(
    problem: Problem, done: Iteration, errors: Posterior, interference_covariance: Array | None = None
) -> Results:
    """The diagnostics of the whole state, each element's outputs, and what the checks need."""
    elements, prior = problem.model.retrieved, problem.prior
    states = prior.split(done.x)
    in_range = jnp.array([element.in_range(x) for element, x in zip(elements, states)]).all()
    results: Results = {
        "status": jnp.where((done.status == Status.CONVERGED) & ~in_range, Outcome.OUTSIDE_PLANNED_RANGE, done.status),
        "iterations": done.iterations,
        "cost": done.cost / problem.good_channel_count(),
        "misfit": done.at_solution.misfit / problem.good_channel_count(),
        "dof": jnp.trace(errors.averaging_kernel),
        "information_bits": errors.information_bits,
    }
    fitted = seen_by_first_beam(problem.scene_at(states).sky)
    solution = Solution(
        x=done.x,
        apriori=prior.apriori,
        prior_root=prior.root,
        posterior=errors,
        noise_error=standard_deviation(errors.noise_covariance),
        smoothing_error=standard_deviation(errors.smoothing_covariance),
        scene=problem.scene,
        altitude_m=fitted.air.altitude_m,
        views_used=problem.observation.views_used,
        interference_covariance=interference_covariance,
    )
    for element, span in zip(elements, prior.spans):
        results |= {f"{element.name}_{key}": values for key, values in element.output_arrays(solution, span).items()}
    for profile in with_temperatures(elements):
        results[temperature_name(profile.name)] = profile.on_grid(fitted.air, fitted.air.temperature_k)
    if troposphere.has_troposphere(fitted):
        nodes_hz = problem.model.bands[0].spectrometer.nodes_hz
        middle_hz = (nodes_hz.min() + nodes_hz.max()) / 2
        results["tropospheric_opacity"] = troposphere.opacity(fitted, problem.observation.zenith_deg, middle_hz)
    for ripple in problem.model.ripples:
        results |= covariance_arrays(ripple, problem.ripples[ripple.band].covariance)
    checks = examined(problem, done, solution)
    results |= {variable_name(band, EXPLAINED): values for band, values in checks.explained_k.items()}
    results |= {variable_name(band, LINE): values for band, values in checks.line_k.items()}
    results |= {variable_name(band, KNOTS): values for band, values in checks.ripple_k.items()}
    results |= {f"{gas}_line_frequency": line_hz for gas, line_hz in checks.line_hz.items()}
    return results | {"doubts": checks.doubts}


def fits_of(problem: Problem, done: Iteration) -> Results:
    signals, jacobians = done.at_solution.extra
    results: Results = {}
    for band in problem.model.bands:
        spectrometer, signal = band.spectrometer, signals[band.name]
        fits = {"yf": spectrometer.channels_k(signal)}
        if band.name == MAIN or spectrometer.baselines or spectrometer.ripple_knots:
            fits["y_baseline"] = spectrometer.baseline_k(signal)
        if spectrometer.ripple_knots:
            ripple_k = spectrometer.channels_k(jnp.zeros_like(signal), problem.ripples[band.name].knots_k(signal))
            fits = {name: values + ripple_k for name, values in fits.items()} | {"y_ripple": ripple_k}
        for element in problem.model.retrieved:
            if isinstance(element, LinkedRipple) and element.band == band.name:  # it is in the signal already
                span = problem.span_of(element)
                ripple_k = spectrometer.channels_k(jnp.tensordot(done.x[span], jacobians[band.name][span], 1))
                fits["y_ripple"] = fits.get("y_ripple", 0.0) + ripple_k
        results |= {variable_name(band.name, name): values for name, values in fits.items()}
    return results


def simulate(model: Model, observation: Observation) -> Results:
    """Every band's channels at the a priori state."""
    scene = applied_at_apriori(model.scene(observation), (*model.uncertain, *model.retrieved))
    return {variable_name(band, "y"): values for band, values in model.channels_k(model.signals(scene)).items()}


def profile_jacobians(model: Model, observation: Observation) -> Results:
    """[view, channel, level] for each retrieved profile, per unit of its own quantity, at the a priori state."""
    retrieved = profiles_among(model.retrieved)
    others = [element for element in (*model.uncertain, *model.retrieved) if element not in retrieved]
    # A view meets only its own profile, so one that all share has the same Jacobian.
    profiles = [
        dataclasses.replace(profile.single(), name=profile.name, state_unit="absolute") for profile in retrieved
    ]
    base = model.scene(observation)
    states = [profile.apriori(base) for profile in profiles]

    def scene_at(*states: Array) -> Scene:
        return applied(applied(base, profiles, states), others, [element.apriori(base) for element in others])

    _, by_state = signals_and_jacobian(model, scene_at, states)
    return {
        variable_name(band.name, f"{profile.name}_jacobian"): band.spectrometer.jacobian_k(by_state[band.name][span])
        for band in model.bands
        for profile, span in zip(profiles, spans_of(list(map(len, states))))
    }
