"""The exact posterior of one spectrum, in the form that a sampler takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.execution.batches import Batching
from instruments.execution.programs import Results
from instruments.execution.steady_absorption import steady_table, without_steady_absorption
from instruments.files.datasets.product import Product
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.forward.element import apply_elements
from instruments.forward.model import ForwardModel, Observation
from instruments.pipeline.pipeline import SPECTRA_IN_A_BATCH, Pipeline
from instruments.records.batch import Batch
from instruments.records.conclusion import Conclusion
from instruments.retrieval.checks.refitting import retrieve_and_check
from instruments.retrieval.estimation.diagnostics import results_of
from instruments.retrieval.estimation.problem import Problem
from instruments.retrieval.estimation.solve import solve_problem
from instruments.retrieval.groups import Outputs
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.level2.variables import level2_of
from instruments.status import Doubt
from oem.prior import Prior
from oem.quadratic import Quadratic
from oem.roots import semidefinite_root
from oem.sequences.smoother import prior_given_others
from rtcore.arrays import Array, add_up
from rtcore.errors import InputError


class SpectrumPosterior(NamedTuple):
    """In a record, the prior here is what all other spectra say of this one's state."""

    problem: Problem  # with its bad channels and ripples as the retrieval found them
    prior: Prior
    solution: Float[Array, " state"]
    chi2: Quadratic  # of this spectrum, at the solution
    level2: Product

    def misfit_function(self) -> Callable[[Array], Array]:
        """Make the function that gives χ² at a state, in JAX."""
        problem = self.problem
        model = without_steady_absorption(problem.model, problem.scene)
        if table := steady_table(problem.model, model, problem.scene):
            model = model.with_table(table)
        model, scene, reduced_spectra = jax.device_put(
            (model, model.scene(problem.observation), problem.reduced_spectra())
        )

        def misfit(x: Float[Array, " state"]) -> Array:
            signals = model.signals(apply_elements(scene, model.retrieved, problem.prior.split(x)))
            comparisons = (
                reduced_spectra[band.name].compare(band.spectrometer, signal, jnp.zeros((0, *signal.shape)))
                for band, signal in zip(model.bands, signals.values())
            )
            return add_up(comparison.chi2.misfit.sum() for comparison in comparisons)

        return misfit


def posterior_of(pipeline: Pipeline, level1: Any, index: int) -> SpectrumPosterior:
    member = pipeline.prepare_one(level1, index)
    if not member.planned.model.options.exact_jacobian:
        raise InputError("sampling needs the exact Jacobian of the wind. Set relinearise = true in the wind's entry.")
    if member.planned.setup.solver.robust_loss:
        raise InputError("sampling a setup takes Gaussian noise. Remove solver.loss, or give its stages to oem.sample.")
    posterior = _in_record(member, pipeline, level1, index) if pipeline.is_linked else _by_itself(member)
    if posterior.level2["status"][0]:
        raise InputError(
            f"{member.measurement.source}: {posterior.level2['reason'][0]} Only a good fit can be sampled, so choose "
            "another spectrum or correct the setup."
        )
    return posterior


def retrieve_with_state(model: ForwardModel, observation: Observation) -> Results:
    """Retrieve one measurement, and add its whole state."""
    solution = solve_problem(Problem(model, observation))
    return results_of(solution) | {"state": solution.x}


def _problem_of(member: Prepared) -> Problem:
    return Problem(member.planned.model, jax.tree.map(np.asarray, member.observation))


def _by_itself(member: Prepared) -> SpectrumPosterior:
    fitted = retrieve_and_check(retrieve_with_state, [member], Batching())
    problem = _problem_of(fitted.with_ripples_held(0))
    return SpectrumPosterior(
        problem=problem,
        prior=Prior(problem.prior.apriori, problem.prior.root),
        solution=fitted.results["state"][0],
        chi2=problem.linearise(fitted.results["state"][0])[0],
        level2=level2_of(fitted, spectra=False),
    )


def _in_record(member: Prepared, pipeline: Pipeline, level1: Any, index: int) -> SpectrumPosterior:
    """The other spectra are linearised at the record's solution. This one's likelihood stays exact."""
    wanted_batch, row = divmod(index, SPECTRA_IN_A_BATCH)

    def find_posterior(conclusion: Conclusion, batch: Batch) -> SpectrumPosterior | None:
        if int(batch.name) != wanted_batch:
            return None
        group = next((group for group in conclusion.linked_groups(batch) if row in group.rows), None)
        if group is None:
            alone = _by_itself(member)
            alone.level2["quality"][:] |= int(Doubt.NOT_LINKED) * conclusion.is_record
            return alone
        step = group.rows.index(row)
        problem, x = _problem_of(group.members[step]), group.x[step]
        own, _, neighbours = conclusion.neighbourhoods(batch, group.steps)[step]
        departure, covariance = prior_given_others(own.root[group.places], neighbours.message)
        level2 = conclusion(batch).rows([row])
        # The sampler's groups use the dimension `draw` for draws of their own.
        variables = {name: values for name, values in level2.variables.items() if not name.endswith(NOISE_DRAWS)}
        return SpectrumPosterior(
            problem=problem,
            prior=Prior(problem.prior.apriori + departure, semidefinite_root(covariance)),
            solution=x,
            chi2=problem.linearise(x)[0],
            level2=Product(variables, level2.attrs),
        )

    return next(filter(None, pipeline.retrieve_record(level1, Outputs(spectra=False), find_posterior)))
