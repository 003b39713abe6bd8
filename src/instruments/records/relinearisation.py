"""The task of a record's search: each measurement's χ² as a quadratic, linearised at its latest state."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.execution.batches import run_for_each
from instruments.execution.programs import Results
from instruments.forward.model import ForwardModel, Observation
from instruments.records.batch import Batch
from instruments.records.means import fit_at_means
from instruments.records.store import Table
from instruments.records.summary import linear_name, spectra_name, survey_name
from instruments.records.survey import chi2_about_apriori, reduced_spectra_in
from instruments.retrieval.estimation.budget import Perturbation, apriori_raises
from instruments.retrieval.estimation.joint import problem_of
from instruments.retrieval.estimation.problem import ReducedSpectra
from rtcore.arrays import Array, select_rows
from rtcore.support.cache import rebuild_tree


class Trial(NamedTuple):
    """Where the measurements of one group are linearised."""

    whitened: Float[np.ndarray, "row whitened"]
    mean_departure: Float[np.ndarray, "row state"] | None  # from the a priori, if parameters' Jacobians are taken there
    perturbation: Perturbation | None  # in a rerun


class _Inputs(NamedTuple):
    observation: Observation  # without its spectra
    reduced_spectra: ReducedSpectra
    x: Float[Array, " state"]
    mean_x: Float[Array, " state"] | None
    perturbation: Perturbation | None


@dataclasses.dataclass(frozen=True)
class Relinearisation:
    label: str  # of the record and the iteration
    trials: Mapping[int, Trial]  # by group

    def __call__(self, batch: Batch) -> None:
        for number, trial in self.trials.items():
            group = batch.summary.groups[number]
            model, survey = batch.model_of(group), batch.store.load(survey_name(batch.name, number))
            spectra = batch.store.load(spectra_name(batch.name, number))
            apriori, departure = survey["apriori"], trial.mean_departure
            mean_x = None if departure is None else apriori + departure[:, : apriori.shape[1]]
            x = states_of(survey, trial.whitened)
            inputs = [
                _Inputs(
                    observation=rebuild_tree(group.observation_layout, select_rows(survey, row)),
                    reduced_spectra=reduced_spectra_in(spectra, row, model),
                    x=x[row],
                    mean_x=select_rows(mean_x, row),
                    perturbation=trial.perturbation,
                )
                for row in range(len(x))
            ]
            results = run_for_each(linearise_measurement, model, inputs, batch.batching)
            batch.store.save(linear_name(batch.name, number, self.label), results, symmetric=["information"])


def linearise_measurement(model: ForwardModel, inputs: _Inputs) -> Results:
    observation, reduced_spectra, x, mean_x, perturbation = inputs
    problem = problem_of(
        model, observation, perturbation.parameter_sigmas if perturbation else None, reduced_spectra=reduced_spectra
    )
    # A raised a priori moves every state with it. The departures from the a priori stay the same.
    rise = apriori_raises(problem) @ perturbation.raised_gases if perturbation else 0.0
    fit = problem.fit_at(x + rise) if mean_x is None else fit_at_means(problem, x + rise, mean_x + rise)
    return chi2_about_apriori(problem, x, problem.compare(fit))


def states_of(survey: Table, whitened: Float[np.ndarray, "row *run padded"]) -> Float[np.ndarray, "row *run state"]:
    roots = survey["root"]
    departures = np.einsum("tiw,t...w->...ti", roots, whitened[..., : roots.shape[2]])
    return np.moveaxis(survey["apriori"] + departures, -2, 0)
