"""The first stage of a record. Each spectrum is retrieved by itself, to find its bad channels, ripple and verdict."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float

from instruments.elements.profile import Profile, gas_profiles
from instruments.execution.programs import Results
from instruments.files.profiles.level2 import has_failed_calibration
from instruments.forward.links import Links
from instruments.forward.model import ForwardModel, Observation
from instruments.records.batch import Batch
from instruments.records.summary import (
    BatchSummary,
    GroupSummary,
    Role,
    SharedValue,
    StateLayout,
    spectra_name,
    survey_name,
)
from instruments.retrieval.checks.refitting import CheckedGroup, retrieve_and_check
from instruments.retrieval.estimation.budget import count_patterns
from instruments.retrieval.estimation.diagnostics import results_of
from instruments.retrieval.estimation.joint import problem_of
from instruments.retrieval.estimation.problem import Problem, ReducedSpectra
from instruments.retrieval.estimation.solve import solve_problem
from instruments.retrieval.groups import count_patterns_by_source
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.ripple.outputs import covariance_arrays, covariance_in
from instruments.sensor.spectrometer import Comparison, NormalEquations, Weighted
from instruments.status import Doubt, Outcome
from oem.quadratic import Quadratic
from rtcore.arrays import Array
from rtcore.errors import InputError
from rtcore.support.cache import flatten_tree

REDUCED_SPECTRA = "reduced_spectra"
_KEPT = ("apriori", "root", "chi2", "gradient", "information", "iterations")
_OF_THE_STATE = Doubt.FAR_FROM_PRIOR | Doubt.NEGATIVE_GAS | Doubt.NO_LINE  # the record's state decides these anew


@dataclasses.dataclass(frozen=True)
class Survey:
    links_poor_fits: bool = False

    def __call__(self, batch: Batch) -> None:
        """Survey a batch. Its summary is written last, and so marks the survey as done."""
        groups: dict[Hashable, dict[int, Prepared]] = {}
        undated, without_links = [], []
        for row, prepared in enumerate(batch.prepared):
            try:
                member = batch.with_model(row, prepared)
            except InputError:  # it has failed already, and now also gets nothing from its neighbours
                continue
            links = member.planned.model.links
            if links is None:
                without_links += [] if member.rejection else [row]
            elif np.isnat(member.measurement.time) and np.isfinite(links.times_s).any():
                undated.append(row)
            else:
                groups.setdefault(member.group_key, {})[row] = member

        roles, summaries = np.full(len(batch.pairs), Role.ALONE), []
        for number, members in enumerate(groups.values()):
            fitted = retrieve_and_check(survey_measurement, list(members.values()), batch.batching)
            layout, observations = flatten_tree(_stack_without_spectra(fitted.group))
            spectra = {name: values for name, values in fitted.results.items() if name.startswith(REDUCED_SPECTRA)}
            grams = [name for name in spectra if name.endswith(" gram")]
            batch.store.save(spectra_name(batch.name, number), spectra, symmetric=grams)
            batch.store.save(survey_name(batch.name, number), _table(fitted) | observations, symmetric=["information"])
            roles[list(members)] = self._roles(fitted)
            summaries.append(_summarise_group(fitted, list(members), layout))
        measurements = [measurement for measurement, _ in batch.pairs]
        summary = BatchSummary(
            times=[str(measurement.time) for measurement in measurements],
            sources=[measurement.source for measurement in measurements],
            checksums=batch.checksums(),
            roles=list(map(Role, roles.tolist())),
            undated_rows=undated,
            rows_without_links=without_links,
            groups=summaries,
        )
        summary.save(batch.store, batch.name)

    def repeat(self, batch: Batch) -> None:
        """Survey a batch again, for the reduced spectra that an earlier search has removed."""
        batch.require_unchanged()
        self(batch)

    def _roles(self, fitted: CheckedGroup) -> list[Role]:
        good = (0, Outcome.POOR_FIT) if self.links_poor_fits else (0,)
        roles = []
        for member, status, root in zip(fitted.group, fitted.statuses(), fitted.results["root"]):
            if member.rejection or status not in good:
                roles.append(Role.BY_NEIGHBOURS if np.isfinite(root).all() else Role.ALONE)
            else:
                roles.append(Role.ALONE if has_failed_calibration(member.measurement.flags) else Role.LINKED)
        return roles


def survey_measurement(model: ForwardModel, observation: Observation) -> Results:
    """Retrieve one measurement by itself, and add all that its record needs."""
    solution = solve_problem(problem_of(model, observation))
    problem = solution.problem
    homes = list(map(problem.home_of, model.retrieved))
    whitening = cast(Links, model.links).whitening(
        [home.element for home in homes], [home.problem.scene for home in homes]
    )
    labels = {f"{element.name}_{suffix}" for element in model.retrieved for suffix in element.output_labels()}
    unused = labels - {f"{element.name}_x" for element in model.retrieved}  # so a program need not compute them
    results = {name: values for name, values in results_of(solution).items() if name not in unused}
    results |= chi2_about_apriori(problem, solution.x, solution.chi2)
    for band, comparison in problem.reduced_spectra().items():
        results |= _reduced_spectra_arrays(band, comparison)
    return results | whitening._asdict() | {"apriori": problem.prior.apriori, "pattern_counts": count_patterns(problem)}


def chi2_about_apriori(problem: Problem, x: Float[Array, " state"], chi2: Quadratic) -> Results:
    """The terms of χ² about the a priori, from a χ² that is given about `x`."""
    chi2 = chi2.recentre(problem.prior.apriori - x)
    return {"chi2": chi2.misfit, "gradient": chi2.gradient, "information": chi2.information}


def _reduced_spectra_arrays(band: str, comparison: Comparison) -> Results:
    arrays = comparison._asdict()
    if isinstance(comparison, NormalEquations):
        chi2 = arrays.pop("chi2")
        arrays |= {"square": chi2.misfit, "moment": chi2.gradient, "gram": chi2.information}
    return {f"{REDUCED_SPECTRA} {band} {key}": values for key, values in arrays.items() if values is not None}


def reduced_spectra_in(table: Mapping[str, np.ndarray], row: int, model: ForwardModel) -> ReducedSpectra:
    reduced_spectra: ReducedSpectra = {}
    for band in model.bands:
        stem = f"{REDUCED_SPECTRA} {band.name} "
        arrays = {name.removeprefix(stem): values[row] for name, values in table.items() if name.startswith(stem)}
        if "gram" in arrays:
            chi2 = Quadratic(arrays["square"], arrays["moment"], arrays["gram"])
            reduced_spectra[band.name] = NormalEquations(chi2, arrays["centre"])
        else:
            reduced_spectra[band.name] = Weighted(**arrays)
    return reduced_spectra


def _stack_without_spectra(group: list[Prepared]) -> Observation:
    observations = (member.observation.without_spectra() for member in group)
    return jax.tree.map(lambda *rows: np.stack(rows), *observations)


def mask_name(band: str) -> str:
    return f"left out {band}"


def weights_name(band: str) -> str:
    return f"weights {band}"


def _table(fitted: CheckedGroup) -> dict[str, Any]:
    results, group = fitted.results, fitted.group
    table: dict[str, Any] = {name: values for name, values in results.items() if name in _KEPT}
    for ripple in group[0].planned.model.ripples:
        table |= covariance_arrays(ripple, covariance_in(results, ripple))
    for band in group[0].left_out:
        table[mask_name(band)] = np.packbits([member.left_out[band] for member in group], axis=-1)
    for band in group[0].observation.weights or ():
        table[weights_name(band)] = np.array([member.observation.measured(band)[2] for member in group], "f4")
    table["doubts"] = [int(judgement.doubts & ~_OF_THE_STATE) for judgement in fitted.judgements]
    return table


def _summarise_group(fitted: CheckedGroup, rows: list[int], observation_layout: list[object]) -> GroupSummary:
    planned = fitted.group[0].planned
    return GroupSummary(
        rows=rows,
        model_identity=planned.identity,
        observation_layout=observation_layout,
        link_digests=planned.link_layout,
        state=_state_layout(planned.model, {name: values[0] for name, values in fitted.results.items()}),
        has_exact_jacobian=planned.model.options.cost_judges_steps,
        pattern_counts=count_patterns_by_source(fitted),
        gases=[gas.name for gas in gas_profiles(planned.model.retrieved)],
    )


def _state_layout(model: ForwardModel, first: Mapping[str, np.ndarray]) -> StateLayout:
    """The layout of a group's state. `first` holds the results of any one of its measurements."""
    links = cast(Links, model.links)
    linked = links.elements
    is_of_parameter = np.isin(first["whitened_element"][: len(first["times_s"])], links.slowest_parameters)
    block_of = np.argsort([*linked, *(index for index in range(len(model.retrieved)) if index not in linked)])
    state_block = block_of[first["state_element"]]
    order = np.argsort(state_block, kind="stable")
    return StateLayout(
        order=order.tolist(),
        state_block=state_block[order].tolist(),
        whitened_block=block_of[first["whitened_element"]].tolist(),
        correlation_times_s=first["times_s"].tolist(),
        linked_size=int(np.sum(state_block < len(linked))),
        linked_profiles=sum(isinstance(model.retrieved[index], Profile) for index in linked),
        shared_values=_shared_values(model, first, order),
        parameter_time_s=float(first["times_s"][is_of_parameter].max(initial=0.0)),
    )


def _shared_values(model: ForwardModel, results: Mapping[str, np.ndarray], order: np.ndarray) -> list[SharedValue]:
    """List the values of the elements that are shared as a whole. Profiles are left out: they have kernels."""
    is_shared = np.isinf(np.pad(results["times_s"], (0, len(results["whitened_element"]) - len(results["times_s"]))))
    values = []
    for index, element in enumerate(model.retrieved):
        if is_shared[results["whitened_element"] == index].all() and element.reports_its_state:
            places = np.flatnonzero(results["state_element"][order] == index).tolist()
            for number, place in enumerate(places):
                name = element.name if len(places) == 1 else f"{element.name}[{number}]"
                values.append(SharedValue(name, element.unit_name() or "1", place))
    return values
