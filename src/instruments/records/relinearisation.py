"""The middle stage of a record: each measurement's χ² as a quadratic about its latest state."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.execution.batches import run
from instruments.records.batch import Batch, survey_name
from instruments.records.functions import condensed_in, relinearised, relinearised_at_means
from instruments.records.store import Table, row_of
from rtcore.support.cache import put_together


class Trial(NamedTuple):
    white: Float[np.ndarray, "row white"]
    mean_departure: Float[np.ndarray, "row state"] | None  # from the a priori, if parameters' Jacobians are taken there


@dataclasses.dataclass(frozen=True)
class Relinearisation:
    label: str  # of the record and the iteration
    trials: Mapping[int, Trial]  # by group

    def __call__(self, batch: Batch) -> None:
        for number, (white, mean_departure) in self.trials.items():
            group = batch.summary["groups"][number]
            model, table = batch.model_of(group), batch.store.load(survey_name(batch.name, number))
            every = [condensed_in(table, model), states_of(table, white)]
            if mean_departure is not None:
                every.append(table["apriori"] + mean_departure[:, : table["apriori"].shape[1]])
            inputs = [
                (put_together(group["observation"], row_of(table, row)), *row_of(every, row))
                for row in range(len(white))
            ]
            results = run(
                relinearised if mean_departure is None else relinearised_at_means, model, inputs, batch.batching
            )
            batch.store.save(linear_name(batch.name, number, self.label), results)


def linear_name(batch: str, group: int, label: str) -> str:
    return f"{batch}-{group}-{label}.npy"


def states_of(survey: Table, white: Float[np.ndarray, "row padded"]) -> Float[np.ndarray, "row state"]:
    roots = survey["root"]
    return survey["apriori"] + np.einsum("tiw,tw->ti", roots, white[:, : roots.shape[2]])
