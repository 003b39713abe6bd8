"""The report of a run: counts by status, reasons for failures, and the files that were written."""

import collections
import dataclasses

import numpy as np

from instruments.files.datasets.product import Product
from instruments.status import STATUS_NAMES, doubt_counts, reached_solver, unstated_counts
from rtcore.support.display import describe

_KEPT_FAILURES = 1000  # every reason is in the output too


@dataclasses.dataclass
class Report:
    """The report of a run.

    Attributes:
        statuses: counts spectra by the name of their status.
        failures: the source, time and reason of the first thousand that did not converge.
        unread: the reason for each file that was left out.
        outputs: the files written, and those that were up to date.
        resumed: how many spectra an earlier attempt had finished, or an earlier run had in those files.
        attempted: how many reached the solver.
        sums: what `means` divides.
        doubtful: how many converged with doubts in their `quality`.
        doubts: counts those by the name of each doubt.
        up_to_date: the outputs that needed no work.
        earlier_statuses: counts their spectra, which are in `statuses` too.
        from_setup: counts the spectra whose angle, time or place their file did not state.
    """

    statuses: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    failures: list[str] = dataclasses.field(default_factory=list)
    unread: dict[str, str] = dataclasses.field(default_factory=dict)
    outputs: list[str] = dataclasses.field(default_factory=list)
    resumed: int = 0
    attempted: int = 0
    sums: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    doubtful: int = 0
    doubts: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    up_to_date: list[str] = dataclasses.field(default_factory=list)
    earlier_statuses: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    from_setup: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def __repr__(self) -> str:
        counts = {"doubtful": self.doubtful, "unread_files": len(self.unread), "output_files": len(self.outputs)}
        return describe(self, statuses=dict(self.statuses), **counts)

    @property
    def flagged_share(self) -> float:
        """The share of spectra whose status is not 0.

        It counts the spectra in the files that this run wrote, or all spectra if it wrote none.
        """
        statuses = (self.statuses - self.earlier_statuses) or self.statuses
        return 1 - statuses["converged"] / statuses.total() if statuses else 0.0

    @property
    def count(self) -> int:
        """The number of spectra."""
        return self.statuses.total()

    def means(self) -> dict[str, float]:
        """The mean cost, iterations, bad channels and degrees of freedom of the converged spectra."""
        return {name: total / self.statuses["converged"] for name, total in self.sums.items()}

    def learn(self, level2: Product) -> None:
        """Count more spectra.

        Args:
            level2: their results.
        """
        status = np.asarray(level2["status"][:])
        self.statuses.update(STATUS_NAMES[code] for code in status.tolist())
        self.attempted += int(reached_solver(status).sum())
        if "quality" in level2.variables:
            quality = np.asarray(level2["quality"][:])[status == 0]
            self.doubtful += int(np.count_nonzero(quality))
            self.doubts.update(doubt_counts(quality))
        if "from_setup" in level2.variables:
            self.from_setup.update(unstated_counts(np.asarray(level2["from_setup"][:])))
        for name in level2.variables if (status == 0).any() else ():
            is_freedom = name.endswith("_dof") and level2.variables[name].dims == ("time",)
            if name in ("cost", "iterations", "outlier_count") or is_freedom:
                self.sums[name] += float(np.nansum(np.asarray(level2[name][:])[status == 0]))  # type: ignore[assignment]
        times = level2["time"] if "time" in level2.variables else np.full(len(status), np.datetime64("NaT", "ns"))
        for row in np.flatnonzero(status)[: _KEPT_FAILURES - len(self.failures)]:
            when = "" if np.isnat(times[row]) else f", {np.datetime_as_string(times[row], 's')}"
            self.failures.append(f"{level2['level1_source'][row]}{when}: {level2['reason'][row]}")

    def keep(self, output: str, level2: Product) -> None:
        """Count an output that is up to date. Its failures were reported when it was made.

        Args:
            output: its path.
            level2: its results.
        """
        earlier = Report()
        earlier.learn(level2)
        self.add(dataclasses.replace(earlier, failures=[]))
        self.earlier_statuses.update(earlier.statuses)
        self.resumed += earlier.count
        self.outputs.append(output)
        self.up_to_date.append(output)

    def add(self, other: "Report") -> None:
        """Count another report's spectra too.

        Args:
            other: that report.
        """
        self.statuses.update(other.statuses)
        self.sums.update(other.sums)
        self.doubts.update(other.doubts)
        self.from_setup.update(other.from_setup)
        self.doubtful += other.doubtful
        self.failures = (self.failures + other.failures)[:_KEPT_FAILURES]
        self.unread |= other.unread
        self.attempted += other.attempted
