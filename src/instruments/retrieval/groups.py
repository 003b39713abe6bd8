"""Retrieving a group of measurements that share a model, each by itself, to the outputs that are wanted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.elements.profile import gas_profiles
from instruments.execution.batches import Batching, run_for_each
from instruments.files.datasets.product import Product
from instruments.retrieval.checks.refitting import CheckedGroup, retrieve_and_check
from instruments.retrieval.estimation.budget import (
    Perturbation,
    rerun_with_perturbation,
    retrieve_with_budget,
    retrieve_with_budget_and_fits,
)
from instruments.retrieval.estimation.diagnostics import retrieve_with_fits, retrieve_without_fits
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.level2.budget import budget_variables
from instruments.retrieval.level2.variables import blank_rejected_rows, level2_of


class Outputs(NamedTuple):
    """What a result holds beside the profiles, their kernels and their errors."""

    spectra: bool  # the measurement and its fit
    budget: bool = False
    reruns: bool = False  # which test the budget
    stays_level2: bool = False  # with a budget too, as the output of a run does


def retrieve_group(group: list[Prepared], outputs: Outputs, batching: Batching) -> Product:
    if not outputs.budget:
        retrieve = retrieve_with_fits if outputs.spectra else retrieve_without_fits
        return level2_of(retrieve_and_check(retrieve, group, batching, names_causes=True), outputs.spectra)
    retrieve = retrieve_with_budget_and_fits if outputs.spectra else retrieve_with_budget
    planned, fitted = group[0].planned, retrieve_and_check(retrieve, group, batching, names_causes=True)
    pattern_counts = count_patterns_by_source(fitted)
    reruns = _rerun(fitted, sum(pattern_counts.values()), batching) if outputs.reruns else {}
    results = blank_rejected_rows(fitted.results | reruns, group)
    level2 = level2_of(fitted, outputs.spectra)
    return Product(level2.variables | budget_variables(planned.model.retrieved, results, pattern_counts), level2.attrs)


def count_patterns_by_source(fitted: CheckedGroup) -> dict[str, int]:
    """Count the error patterns of each uncertain parameter, by its label."""
    return dict(zip(fitted.group[0].planned.uncertainty_labels, fitted.results["pattern_counts"][0].tolist()))


def _rerun(
    fitted: CheckedGroup, pattern_count: int, batching: Batching
) -> dict[str, Float[np.ndarray, "time run _level"]]:
    """Retrieve each measurement without a change, then with each pattern raised, then with each gas's a priori."""
    model, count = fitted.group[0].planned.model, len(fitted.group)
    changes = np.eye(1 + pattern_count + len(gas_profiles(model.retrieved)))[:, 1:]
    perturbations = [Perturbation(*np.split(change, [pattern_count])) for change in changes]
    observations = [fitted.with_ripples_held(row).observation for row in range(count)]
    inputs = [(observation, perturbation) for observation in observations for perturbation in perturbations]
    results = run_for_each(rerun_with_perturbation, model, inputs, batching)
    return {name: values.reshape(count, len(changes), -1) for name, values in results.items()}
