"""The errors of a record's budget, each with one column that is the same in all groups."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from instruments.records.summary import GroupSummary
from instruments.retrieval.estimation.budget import Perturbation


class ErrorColumns(NamedTuple):
    """The error patterns of the uncertain parameters come first, and then the a priori of each gas.

    Periods may have different parameters. One with the same label has the same error in all of them.
    """

    pattern_counts: dict[str, int]  # by the label of each parameter
    gases: list[str]

    @classmethod
    def of(cls, groups: Iterable[GroupSummary]) -> "ErrorColumns":
        pattern_counts: dict[str, int] = {}
        gases: list[str] = []
        for group in groups:
            for label, count in group.pattern_counts.items():
                pattern_counts[label] = max(count, pattern_counts.get(label, 0))
            gases += [gas for gas in group.gases if gas not in gases]
        return cls(pattern_counts, gases)

    @property
    def pattern_count(self) -> int:
        return sum(self.pattern_counts.values())

    @property
    def size(self) -> int:
        return self.pattern_count + len(self.gases)

    def of_patterns(self, group: GroupSummary) -> Int[np.ndarray, " pattern"]:
        """The columns of a group's own patterns."""
        starts = dict(zip(self.pattern_counts, np.cumsum([0, *self.pattern_counts.values()])))
        columns = [starts[label] + index for label, count in group.pattern_counts.items() for index in range(count)]
        return np.array(columns, int)

    def of_gases(self, group: GroupSummary) -> Int[np.ndarray, " gas"]:
        """The columns of a group's own gases."""
        return np.array([self.pattern_count + self.gases.index(gas) for gas in group.gases], int)

    def perturbation(self, column: int, group: GroupSummary) -> Perturbation:
        """What a group changes in the rerun for one column."""
        return Perturbation(1.0 * (self.of_patterns(group) == column), 1.0 * (self.of_gases(group) == column))
