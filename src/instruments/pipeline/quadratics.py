"""The χ² of every spectrum that converges, as a quadratic. The marginal likelihood is computed from these."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from instruments.execution.batches import Batching, run_for_each
from instruments.forward.element import Element
from instruments.forward.links import Links
from instruments.forward.scene import Scene
from instruments.pipeline.pipeline import Pipeline
from instruments.records.batch import Batch
from instruments.records.conclusion import Conclusion
from instruments.retrieval.checks.refitting import retrieve_and_check
from instruments.retrieval.estimation.quadratics import Linear, linear_in, linearise_at, retrieve_and_linearise
from instruments.retrieval.groups import Outputs
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.ripple.outputs import covariance_in
from instruments.sensor.ripple import Ripple, RippleCovariance
from rtcore.arrays import Array, Scalar, select_rows
from rtcore.errors import InputError


class PlaceInRecord(NamedTuple):
    position: Int[Array, " spectrum"]
    time_s: Float[Array, " spectrum"]


class LinearisedGroup(NamedTuple):
    """The converged spectra of one model. In the last four fields, the first axis of each array is the spectrum."""

    elements: tuple[Element, ...]
    ripples: tuple[Ripple, ...]
    links: Links | None
    kept_variance: Scalar
    scenes: Scene  # with only what a prior needs
    linear: Linear
    covariances: dict[str, RippleCovariance]  # by band
    place: PlaceInRecord | None


def linearise_all(pipeline: Pipeline, level1: Any) -> list[LinearisedGroup]:
    """Retrieve and linearise every spectrum. A poor fit counts too, since a wrong covariance may be its cause."""
    if not pipeline.is_linked:
        return list(_linearise_separately(pipeline, level1))
    by_batch = pipeline.retrieve_record(level1, Outputs(spectra=False), _linearise_batch, links_poor_fits=True)
    return [group for groups in by_batch for group in groups]


def _linearise_separately(pipeline: Pipeline, level1: Any) -> Iterator[LinearisedGroup]:
    for chunk in pipeline.prepare(level1):
        usable = [member for member in chunk if isinstance(member, Prepared) and not member.rejection]
        for key in dict.fromkeys(member.group_key for member in usable):
            members = [member for member in usable if member.group_key == key]
            results = retrieve_and_check(retrieve_and_linearise, members, Batching()).results
            if (has_converged := results["converged"]).any():
                yield _group_of(list(itertools.compress(members, has_converged)), select_rows(results, has_converged))


def _linearise_batch(conclusion: Conclusion, batch: Batch) -> list[LinearisedGroup]:
    groups = []
    for group in conclusion.linked_groups(batch):
        if group.steps.status.any():
            raise InputError("the record did not converge, so there is no likelihood. Raise solver.max_iterations.")
        inputs = [(member.observation, x) for member, x in zip(group.members, group.x)]
        results = group.survey | run_for_each(linearise_at, group.model, inputs, batch.batching)
        groups.append(_group_of(group.members, results, PlaceInRecord(group.steps.position, group.steps.time_s)))
    return groups


def _scene_of_prior(member: Prepared) -> Scene:
    levels, factors = member.observation.levels, member.observation.sigma_factors
    return Scene(sky=None, receivers={}, levels=levels, sigma_factors=factors)  # type: ignore[arg-type]


def _group_of(
    members: list[Prepared], results: Mapping[str, np.ndarray], place: PlaceInRecord | None = None
) -> LinearisedGroup:
    model = members[0].planned.model
    return LinearisedGroup(
        elements=model.retrieved,
        ripples=model.ripples,
        links=model.links,
        kept_variance=model.kept_variance,
        scenes=jax.tree.map(lambda *rows: np.stack(rows), *map(_scene_of_prior, members)),
        linear=linear_in(results, model),
        covariances={ripple.band: covariance_in(results, ripple) for ripple in model.ripples},
        place=place,
    )
