"""The functions of one observation: a retrieval with its diagnostics, a simulation, and the profiles' Jacobians.

Each gives its arrays under the names that they have in the output.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from instruments.elements.profile import GasProfile, Profile, profiles_among
from instruments.elements.ripple import LinkedRipple
from instruments.execution.physics import ModelFit
from instruments.execution.programs import Results
from instruments.files.profiles.level2 import temperature_name
from instruments.forward.element import Element, WholeState, call_element
from instruments.forward.model import ForwardModel, Observation
from instruments.retrieval.estimation import troposphere
from instruments.retrieval.estimation.joint import problem_of
from instruments.retrieval.estimation.problem import Problem, Share, Solution
from instruments.retrieval.estimation.solve import solve_problem
from instruments.retrieval.estimation.state_checks import examine_state
from instruments.retrieval.ripple.outputs import covariance_arrays
from instruments.setups.schema import MAIN
from instruments.status import Outcome
from oem import Status
from oem.diagnostics import Posterior, standard_deviation
from rtcore.arrays import Array, namespace
from rtcore.sky.brightness import first_beam_sky
from rtcore.sky.fields import HORIZONTAL_WINDS

EXPLAINED, LINE, KNOTS = "y_explained", "y_line", "y_knots"  # of each band, for the checks; see `state_checks.py`
LOST = "lost_elements"


def variable_name(band: str, name: str) -> str:
    return name if band == MAIN else f"{band}_{name}"


def profiles_with_temperature(elements: Sequence[Element]) -> list[Profile]:
    """The gases and horizontal winds. Level 2 gives the temperature on their levels, because archives need it."""
    profiles = profiles_among(elements)
    return [one.single() for one in profiles if isinstance(one, GasProfile) or one.field in HORIZONTAL_WINDS]


def retrieve_without_fits(model: ForwardModel, observation: Observation) -> Results:
    return results_of(solve_problem(problem_of(model, observation)))


def retrieve_with_fits(model: ForwardModel, observation: Observation) -> Results:
    solution = solve_problem(problem_of(model, observation))
    return results_of(solution) | fits_of(solution)


def results_of(
    solution: Solution, errors: Posterior | None = None, interference_covariance: Array | None = None
) -> Results:
    """The diagnostics of the whole state, each element's outputs, and what the checks need."""
    xp, problem, errors = namespace(solution.x), solution.problem, errors or solution.posterior()
    elements, prior, channels = problem.model.retrieved, problem.prior, problem.good_channel_count()
    in_range = xp.array(
        [call_element(element, "in_range", x) for element, x in zip(elements, prior.split(solution.x))]
    ).all()
    results: Results = {
        "iterations": solution.iterations,
        "cost": (solution.chi2.misfit + solution.z @ solution.z) / channels,
        "misfit": solution.chi2.misfit / channels,
        "dof": xp.trace(errors.averaging_kernel),
        "information_bits": errors.information_bits,
    }
    state = WholeState(
        x=solution.x,
        apriori=prior.apriori,
        prior_root=prior.root,
        posterior=errors,
        noise_error=standard_deviation(errors.noise_covariance),
        smoothing_error=standard_deviation(errors.smoothing_covariance),
        scene=problem.scene,
        altitude_m=problem.scene.sky.air.altitude_m,
        views_used=problem.observation.views_used,
        interference_covariance=interference_covariance,
    )
    for share in problem.shares(solution.x):
        results |= _results_of_share(share, state, problem)
    results |= problem.further_results(solution.fit, solution.chi2, errors)
    for ripple in problem.model.ripples:
        results |= covariance_arrays(ripple, problem.ripples[ripple.band].covariance)
    checks = examine_state(solution, state)
    results |= {variable_name(band, EXPLAINED): values for band, values in checks.explained_k.items()}
    results |= {variable_name(band, LINE): values for band, values in checks.line_k.items()}
    results |= {variable_name(band, KNOTS): values for band, values in checks.ripple_k.items()}
    results |= {f"{gas}_line_frequency": line_hz for gas, line_hz in checks.line_hz.items()}
    status = xp.where(in_range, Status.CONVERGED, Outcome.OUTSIDE_PLANNED_RANGE)
    status = xp.where(checks.is_lost.any(), Status.SINGULAR, status)
    status = xp.where(solution.status == Status.CONVERGED, status, solution.status)
    return results | {"status": status, "doubts": checks.doubts, LOST: checks.is_lost}


def _results_of_share(share: Share, state: WholeState, problem: Problem) -> Results:
    """The outputs of one instrument's elements, in its own fitted air."""
    own = share.problem
    results: Results = {}
    fitted = first_beam_sky(own.scene_at(share.x).sky)
    state = state._replace(scene=own.scene, altitude_m=fitted.air.altitude_m, views_used=own.observation.views_used)
    for element in share.elements:
        arrays = element.output_arrays(state, problem.span_of(element))
        results |= {f"{element.name}_{key}": values for key, values in arrays.items()}
    for profile in profiles_with_temperature(share.elements):
        results[temperature_name(profile.name)] = profile.on_grid(fitted.air, fitted.air.temperature_k)
    if troposphere.has_troposphere(fitted):
        opacity = troposphere.opacity(fitted, own.observation.zenith_deg, own.model.bands[0].spectrometer)
        results[variable_name(share.main_band, "tropospheric_opacity")] = opacity
    return results


def fits_of(solution: Solution) -> Results:
    problem, signals = solution.problem, solution.fit.signals
    results: Results = {}
    for band in problem.model.bands:
        spectrometer, signal = band.spectrometer, signals[band.name]
        fits = {"yf": spectrometer.channels_k(signal)}
        if band.name in problem.model.main_bands or spectrometer.baselines or spectrometer.ripple_knots:
            fits["y_baseline"] = spectrometer.channels_k(spectrometer.only_baselines(signal))
        if spectrometer.ripple_knots:
            ripple_k = spectrometer.channels_k(np.zeros(signal.shape), problem.ripple_knots_k(band.name, signal))
            fits = {name: values + ripple_k for name, values in fits.items()} | {"y_ripple": ripple_k}
        for element in problem.model.retrieved:
            if isinstance(element, LinkedRipple) and element.band == band.name:  # it is in the signal already
                span = problem.span_of(element)
                ripple_k = spectrometer.channels_k(solution.fit.change(solution.x[span], span)[band.name])
                fits["y_ripple"] = fits.get("y_ripple", 0.0) + ripple_k
        results |= {variable_name(band.name, name): values for name, values in fits.items()}
    return results


def simulate_channels(model: ForwardModel, observation: Observation) -> Results:
    """Simulate every band's channels at the a priori state."""
    _, fit = _at_apriori(model, observation)
    return {variable_name(band, "y"): values for band, values in model.channels_k(fit.signals).items()}


def profile_jacobians(model: ForwardModel, observation: Observation) -> Results:
    """The Jacobian [view, channel, level] of each retrieved profile at the a priori state, in its physical unit."""
    retrieved = profiles_among(model.retrieved)
    others = [element for element in (*model.uncertain, *model.retrieved) if element not in retrieved]
    # A view meets only its own profile, so one that all share has the same Jacobian.
    profiles = [
        dataclasses.replace(profile.single(), name=profile.name, state_unit="absolute") for profile in retrieved
    ]
    problem, fit = _at_apriori(dataclasses.replace(model, uncertain=(), retrieved=(*profiles, *others)), observation)
    return {
        variable_name(band.name, f"{one.name}_jacobian"): band.spectrometer.jacobian_k(fit.jacobians[band.name][span])
        for band in model.bands
        for one, span in zip(profiles, problem.prior.spans)
    }


def _at_apriori(model: ForwardModel, observation: Observation) -> tuple[Problem, ModelFit]:
    problem = problem_of(model, observation.without_spectra())
    return problem, problem.fit_at(problem.prior.apriori)
