"""The sizes of steps that another record tells: an earlier instrument that overlaps, or a reference."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.intervals import DAILY
from instruments.analysis.trends.days import Days
from instruments.analysis.trends.model import Model, step_terms
from instruments.analysis.trends.regression import SPARE_VALUES
from instruments.analysis.trends.steps import Step
from rtcore.errors import InputError


class Differences(NamedTuple):
    """Our daily means minus those of another record, on our grid."""

    times: np.ndarray
    values: Float[np.ndarray, "day level"]

    @classmethod
    def of(cls, ours: Days, other: Days, role: str) -> "Differences":
        """A comparison has its differences already."""
        if other.unit != ours.unit:
            raise InputError(f"the {role} holds {other.name}, and the series holds {ours.name}. Choose one with --gas.")
        if other.reference is not None:
            times, values = other.times, other.on_grid(ours.pressure_pa)
        else:
            days = DAILY.numbers(ours.times), DAILY.numbers(other.times)
            _, our_rows, other_rows = np.intersect1d(*days, return_indices=True)
            times, values = ours.times[our_rows], ours.values[our_rows] - other.on_grid(ours.pressure_pa)[other_rows]
        is_known = np.isfinite(values).any(axis=1)
        if is_known.sum() <= SPARE_VALUES:
            raise InputError(
                f"the {role} shares {is_known.sum()} days with the series, at levels that both have, and over "
                f"{SPARE_VALUES} are needed. Check its dates and pressures."
            )
        return cls(times[is_known], values[is_known])


class KnownSteps(NamedTuple):
    """Steps whose sizes do not come from the series itself."""

    steps: list[Step]
    sizes: Float[np.ndarray, "step series"]
    errors: Float[np.ndarray, "step series"]

    @classmethod
    def none(cls, count: int) -> "KnownSteps":
        return cls([], np.empty((0, count)), np.empty((0, count)))

    @classmethod
    def from_overlap(cls, time: np.datetime64, differences: Differences) -> "KnownSteps":
        """The mean difference, with an error that allows for its correlation in time."""
        model = dataclasses.replace(Model.suited_to(differences.times), has_slope=False, seasons=0)
        fit = model.fit(*differences)
        return cls([Step(time, "overlap")], fit.coefficients[:1], fit.errors[:1])

    @classmethod
    def from_reference(cls, steps: Sequence[Step], differences: Differences) -> "KnownSteps":
        """The differences keep their own slope, so that a drift of either record is not taken for a step."""
        model = Model.suited_to(differences.times).with_steps([step.time for step in steps])
        fit = model.fit(*differences)
        return cls(list(steps), fit.coefficients[model.of_steps], fit.errors[model.of_steps])

    def __or__(self, other: "KnownSteps") -> "KnownSteps":
        return KnownSteps(self.steps + other.steps, np.r_[self.sizes, other.sizes], np.r_[self.errors, other.errors])

    def terms(self, times: np.ndarray) -> Float[np.ndarray, "day step"]:
        return step_terms(times, [step.time for step in self.steps])

    def removed_from(
        self, times: np.ndarray, values: Float[np.ndarray, "day series"]
    ) -> Float[np.ndarray, "day series"]:
        """Move the values before each step to the level after it. Where a size is unknown, they become unknown."""
        values = values.copy()
        for step, size in zip(self.steps, self.sizes):
            values[times < step.time] += size
        return values


def continued_back(ours: Days, earlier: Days) -> tuple[Days, np.datetime64]:
    """Put the earlier instrument's days before ours, and give the time at which ours begin."""
    start = DAILY.floor(ours.times[:1])[0]
    is_before = earlier.times < start
    if not is_before.any() or earlier.reference is not None or ours.reference is not None:
        raise InputError(
            "--overlap takes the profiles of an earlier instrument, which begin before the series. Give the later "
            "instrument as the series, and no comparison."
        )
    _, our_rows, their_rows = np.intersect1d(
        DAILY.numbers(ours.times), DAILY.numbers(earlier.times), return_indices=True
    )
    parts = {}
    for cause in ours.parts.keys() & earlier.parts.keys():  # the overlap takes out what differs between the two
        theirs = dataclasses.replace(earlier, values=earlier.parts[cause]).on_grid(ours.pressure_pa)
        offset = mean_by_level(ours.parts[cause][our_rows] - theirs[their_rows])
        parts[cause] = np.r_[theirs[is_before] + offset, ours.parts[cause]]
    joined = dataclasses.replace(
        ours,
        times=np.r_[earlier.times[is_before], ours.times],
        values=np.r_[earlier.on_grid(ours.pressure_pa)[is_before], ours.values],
        parts=parts,
        suspects=(*(time for time in earlier.suspects if time < start), *ours.suspects),
    )
    return joined, start
