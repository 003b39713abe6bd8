"""The arrays that a function gives, under the names of level 2."""

import jax.numpy as jnp
from jaxtyping import Bool

from instruments.execution.programs import Results
from instruments.files.profiles.level2 import temperature_name
from instruments.retrieval.estimation.diagnostics import fits_of, profiles_with_temperature, results_of, variable_name
from instruments.retrieval.estimation.problem import Solution
from instruments.retrieval.function.solution import log_evidence
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.level2.variables import FITS, kept_views, without_filled_views
from instruments.status import Outcome
from oem import Status
from rtcore.arrays import Array

_OF_THE_WHOLE = ("cost", "dof", "information_bits", "iterations")


def outputs_of(solution: Solution, member: Prepared, is_served: Bool[Array, ""] | bool, spectra: bool) -> Results:
    results, problem, setup = results_of(solution), solution.problem, member.planned.setup
    elements = problem.model.retrieved
    names = [*_OF_THE_WHOLE, *(temperature_name(profile.name) for profile in profiles_with_temperature(elements))]
    if "tropospheric_opacity" not in member.measurement.housekeeping:  # or level 2 has that of level 1
        names.append("tropospheric_opacity")
    outputs = {name: results[name] for name in names if name in results}
    for element in elements:
        for suffix, label in element.output_labels().items():
            name = f"{element.name}_{suffix}"
            outputs[name] = without_filled_views(results[name][None], element, label, member)[0]
    if spectra:
        fits = fits_of(solution)
        for band in setup.bands:
            of_band = {name: fits.get(variable_name(band.name, name)) for name in FITS}
            for name, values in (of_band | {"y": problem.observation.y_k[band.name]}).items():
                if values is not None:
                    outputs[variable_name(band.name, name)] = values[kept_views(band, member)]
    status = results["status"]
    if setup.solver.max_cost:
        status = jnp.where((status == 0) & (results["cost"] > setup.solver.max_cost), Outcome.POOR_FIT, status)
    status = jnp.where(problem.good_channel_count() > 0, status, Status.NO_MEASUREMENT)
    status = jnp.where(is_served, status, Outcome.OUTSIDE_PLANNED_RANGE)
    return outputs | {"log_evidence": log_evidence(solution, results), "status": status.astype("i4")}
