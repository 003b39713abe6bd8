"""A spectrum's χ² as a quadratic in the state and the ripple, which no longer depends on any covariance."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.execution.physics import ModelFit
from instruments.execution.programs import Results
from instruments.forward.model import ForwardModel, Observation
from instruments.retrieval.estimation.diagnostics import results_of
from instruments.retrieval.estimation.problem import Problem
from instruments.retrieval.estimation.solve import solve_problem
from oem.quadratic import Quadratic
from rtcore.arrays import Array, add_up

_TERMS = [field.name for field in dataclasses.fields(Quadratic)]


class Linear(NamedTuple):
    bands: dict[str, Quadratic]  # about the a priori. A band with ripple has one for each view, with the shapes last.
    channel_count: Array
    log_determinant: Array  # of the noise


def retrieve_and_linearise(model: ForwardModel, observation: Observation) -> Results:
    """Retrieve one measurement, and add its χ² as a quadratic about the a priori, linearised at the solution."""
    solution = solve_problem(Problem(model, observation))
    arrays = _linear_arrays(solution.problem, solution.x, solution.fit)
    return results_of(solution) | arrays | {"converged": solution.status == 0}


def linearise_at(model: ForwardModel, inputs: tuple[Observation, Float[Array, " state"]]) -> Results:
    """The same quadratic, for a measurement whose solution and ripples are already known."""
    observation, x = inputs
    problem = Problem(model, observation)
    return _linear_arrays(problem, x, problem.fit_at(x))


def _linear_arrays(problem: Problem, x: Float[Array, " state"], fit: ModelFit) -> Results:
    arrays: Results = {}
    log_determinants = []
    ripples = {ripple.band: ripple for ripple in problem.model.ripples}
    for band in problem.model.bands:
        name, (_, sigma_k, weights) = band.name, problem.observation.measured(band.name)
        if ripple := ripples.get(name):
            covariance = problem.ripples[name].covariance
            of_knots = problem.compare_with_knots(name, fit.signals[name], fit.jacobians[name])
            chi2 = of_knots.substitute(ripple.shapes(covariance.wave_period_hz))
            sigma_k = covariance.noise_factor * sigma_k
        else:
            chi2 = problem.compare_band(name, fit.signals[name], fit.jacobians[name])
        chi2 = chi2.recentre(problem.prior.apriori - x)
        arrays |= {f"{name} {term}": getattr(chi2, term) for term in _TERMS}
        log_determinants.append(band.spectrometer.log_determinant(sigma_k, weights))
    return arrays | {"channel_count": problem.good_channel_count(), "log_determinant": add_up(log_determinants)}


def linear_in(results: Mapping[str, np.ndarray], model: ForwardModel) -> Linear:
    bands = {band.name: Quadratic(*(results[f"{band.name} {term}"] for term in _TERMS)) for band in model.bands}
    return Linear(bands, results["channel_count"], results["log_determinant"])
