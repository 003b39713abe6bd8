"""The first stage of a record: each spectrum by itself, which finds its bad channels, its ripple and its verdict."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, cast

import jax
import numpy as np

from instruments.elements.profile import Profile
from instruments.files.profiles.level2 import has_failed_calibration
from instruments.forward.links import Links
from instruments.forward.model import Model, Observation
from instruments.records.batch import Batch, Role, summary_name, survey_name
from instruments.records.functions import CONDENSED, surveyed
from instruments.retrieval.checks.rounds import Checked, checked
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.ripple.outputs import covariance_arrays, covariance_in
from instruments.status import Doubt, Outcome
from rtcore.errors import InputError
from rtcore.support.cache import taken_apart

_KEPT = ("apriori", "root", "chi2", "gradient", "information", "iterations")
_OF_THE_STATE = Doubt.FAR_FROM_PRIOR | Doubt.NEGATIVE_GAS | Doubt.NO_LINE  # the record's state decides these anew


@dataclasses.dataclass(frozen=True)
class Survey:
    links_poor_fits: bool = False

    def __call__(self, batch: Batch) -> None:
        """The summary is written last, and so marks the survey as done."""
        groups: dict[Hashable, dict[int, Prepared]] = {}
        undated, without_links = [], []
        for row in range(len(batch.pairs)):
            prepared = batch.prepared(row)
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

        roles, described = np.full(len(batch.pairs), Role.ALONE), []
        for number, members in enumerate(groups.values()):
            fitted = checked(surveyed, list(members.values()), batch.batching)
            layout, observations = taken_apart(_without_spectra(fitted.group))
            batch.store.save(survey_name(batch.name, number), _table(fitted) | observations)
            roles[list(members)] = self._roles(fitted)
            described.append({"rows": list(members), "observation": layout, **_described(fitted)})
        measurements = [measurement for measurement, _ in batch.pairs]
        summary = {
            "times": [str(measurement.time) for measurement in measurements],
            "sources": [measurement.source for measurement in measurements],
            "checksums": batch.checksums(),
            "roles": roles.tolist(),
            "undated": undated,
            "without_links": without_links,
            "groups": described,
        }
        batch.store.save_text(summary_name(batch.name), summary)

    def _roles(self, fitted: Checked) -> list[Role]:
        good = (0, Outcome.POOR_FIT) if self.links_poor_fits else (0,)
        roles = []
        for member, status, root in zip(fitted.group, fitted.statuses(), fitted.results["root"]):
            if member.rejection or status not in good:
                roles.append(Role.BY_NEIGHBOURS if np.isfinite(root).all() else Role.ALONE)
            else:
                roles.append(Role.ALONE if has_failed_calibration(member.measurement.flags) else Role.LINKED)
        return roles


def _without_spectra(group: list[Prepared]) -> Observation:
    """Stacked."""
    observations = (member.observation.without_spectra() for member in group)
    return jax.tree.map(lambda *rows: np.stack(rows), *observations)


def mask_name(band: str) -> str:
    return f"left out {band}"


def _table(fitted: Checked) -> dict[str, Any]:
    results, group = fitted.results, fitted.group
    table: dict[str, Any] = {
        name: values for name, values in results.items() if name in _KEPT or name.startswith(CONDENSED)
    }
    for ripple in group[0].planned.model.ripples:
        table |= covariance_arrays(ripple, covariance_in(results, ripple))
    for band in group[0].left_out:
        table[mask_name(band)] = np.packbits([member.left_out[band] for member in group], axis=-1)
    table["doubts"] = [int(judgement.doubts & ~_OF_THE_STATE) for judgement in fitted.judgements]
    return table


def _described(fitted: Checked) -> dict[str, Any]:
    """A group's state as the record sees it: in blocks, of which the linked ones come first."""
    planned = fitted.group[0].planned
    model, first = planned.model, {name: values[0] for name, values in fitted.results.items()}
    links = cast(Links, model.links)
    linked = links.elements
    is_of_parameter = np.isin(first["white_element"][: len(first["times_s"])], links.slowest_parameters)
    block_of = np.argsort([*linked, *(index for index in range(len(model.retrieved)) if index not in linked)])
    state_block = block_of[first["state_element"]]
    order = np.argsort(state_block, kind="stable")
    return {
        "model": planned.identity,
        "layout": planned.link_layout,
        "order": order.tolist(),
        "state_block": state_block[order].tolist(),
        "white_block": block_of[first["white_element"]].tolist(),
        "times_s": first["times_s"].tolist(),
        "linked_size": int(np.sum(state_block < len(linked))),
        "linked_profiles": sum(isinstance(model.retrieved[index], Profile) for index in linked),
        "shared": _shared_values(model, first, order),
        "parameter_time_s": float(first["times_s"][is_of_parameter].max(initial=0.0)),
        "exact_jacobian": model.options.cost_judges_steps,  # all that the search makes of it
    }


def _shared_values(model: Model, results: Mapping[str, np.ndarray], order: np.ndarray) -> list[dict[str, Any]]:
    """Of the elements that are shared whole, and reported as they are in the state. Profiles have their kernels."""
    is_shared = np.isinf(np.pad(results["times_s"], (0, len(results["white_element"]) - len(results["times_s"]))))
    values = []
    for index, element in enumerate(model.retrieved):
        if is_shared[results["white_element"] == index].all() and element.reports_its_state:
            places = np.flatnonzero(results["state_element"][order] == index).tolist()
            for number, place in enumerate(places):
                name = element.name if len(places) == 1 else f"{element.name}[{number}]"
                values.append({"name": name, "unit": element.unit_name() or "1", "place": place})
    return values
