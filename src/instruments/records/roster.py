"""The measurements that a record links, in order of time. Input that cannot make a record is refused here."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from instruments.records.store import Store
from instruments.records.summary import BatchSummary, GroupSummary, Role, StateLayout
from rtcore.errors import InputError, InputWarning
from rtcore.support.cache import digest

T = TypeVar("T")
_MOST_ODD_SHARE = 0.1  # with more spectra on another grid, that is a change, and not their fault


class BatchGroup(NamedTuple):
    """Measurements of one batch that share a model."""

    batch: str
    number: int
    summary: GroupSummary


class _Member(NamedTuple):
    time: np.datetime64
    checksum: int
    source: str
    role: int
    group: int = -1  # none, if the setup links nothing on its date
    row: int = 0  # in its group


@dataclasses.dataclass(frozen=True)
class Roster:
    """The steps of a record. Each array has one value for each step, in order of time."""

    groups: list[BatchGroup]
    group: Int[np.ndarray, " step"]
    row: Int[np.ndarray, " step"]
    role: Int[np.ndarray, " step"]
    times_s: Float[np.ndarray, " step"]
    checksum: str  # of the spectra and their times, however they are split into batches

    @property
    def state(self) -> StateLayout:
        """The layout of the first step. All steps agree in what concerns the linked elements."""
        return self.groups[self.group[0]].summary.state

    @property
    def summaries(self) -> list[GroupSummary]:
        """The summaries of the groups that have a step in the record, in order of time."""
        return [self.groups[number].summary for number in dict.fromkeys(self.group.tolist())]

    def split_by_batch(self, select: Callable[[Int[np.ndarray, " step"]], T]) -> dict[str, dict[int, T]]:
        """Call `select` with the positions of each group's steps. Give the results by batch and group number."""
        by_batch: dict[str, dict[int, T]] = {}
        for number, positions in self.positions_by_group.items():
            by_batch.setdefault(self.groups[number].batch, {})[self.groups[number].number] = select(positions)
        return by_batch

    @functools.cached_property
    def positions_by_group(self) -> dict[int, np.ndarray]:
        """The positions of each group's steps, in the order of its rows. Groups without a step are left out."""
        by_group = np.lexsort((self.row, self.group))
        numbers, starts = np.unique(self.group[by_group], return_index=True)
        return dict(zip(numbers.tolist(), np.split(by_group, starts[1:])))


def roster_of(store: Store, batches: Sequence[str]) -> Roster:
    groups: list[BatchGroup] = []
    members: list[_Member] = []
    without_links: list[_Member] = []
    undated: list[str] = []
    for batch in batches:
        summary = BatchSummary.load(store, batch)
        times = np.array(summary.times, "datetime64[ms]")
        listed = list(map(_Member, times, summary.checksums, summary.sources, summary.roles))
        undated += [listed[row].source for row in summary.undated_rows]
        without_links += [listed[row]._replace(role=Role.LINKED) for row in summary.rows_without_links]
        for number, of_group in enumerate(summary.groups):
            rows = enumerate(of_group.rows)
            members += [listed[in_batch]._replace(group=len(groups), row=in_group) for in_group, in_batch in rows]
            groups.append(BatchGroup(batch, number, of_group))
    _check_dates(undated, has_others=bool(members))
    members = [member for member in members if member.role != Role.ALONE] + without_links
    # The checksum decides between equal or unknown times, so that the order of the input cannot.
    members.sort(key=lambda member: (int(member.time.astype("i8")), member.checksum))
    members = _keep_usual_grid(members, groups)
    is_timed = bool(members) and bool(np.isfinite(groups[members[0].group].summary.state.correlation_times_s).any())
    _check_repeats([member for member in members if member.role == Role.LINKED], is_timed)

    times = np.array([member.time for member in members], "datetime64[ms]")
    times_s = (times - times[:1]) / np.timedelta64(1, "s")
    return Roster(
        groups=groups,
        group=np.array([member.group for member in members], int),
        row=np.array([member.row for member in members], int),
        role=np.array([member.role for member in members], int),
        times_s=times_s if np.isfinite(times_s).all() else np.zeros(len(members)),  # then all that is linked is shared
        checksum=digest([times.astype("i8"), np.array([member.checksum for member in members])]),
    )


def _describe_member(member: _Member) -> str:
    return member.source if np.isnat(member.time) else f"{member.source} at {np.datetime_as_string(member.time, 's')}"


def _check_dates(undated: list[str], has_others: bool) -> None:
    if undated and not has_others:
        raise InputError(
            f"{undated[0]} states no time, and time_correlation_s needs the time of each spectrum. "
            "Add the times to level 1, or remove the key."
        )
    if undated:
        warnings.warn(
            f"{undated[0]}: {len(undated)} spectra state no time, so each is retrieved by itself. Add their times.",
            InputWarning,
            stacklevel=2,
        )


def _keep_usual_grid(members: list[_Member], groups: list[BatchGroup]) -> list[_Member]:
    """Keep the members whose linked elements have the most common grid and keys. If none is linked, keep none."""
    layouts: list[dict[str, str]] = [
        groups[member.group].summary.link_digests if member.group >= 0 else {} for member in members
    ]
    linked = [(member, layout) for member, layout in zip(members, layouts) if member.role == Role.LINKED]
    counts = collections.Counter(tuple(sorted(layout.items())) for _, layout in linked)
    usual = dict(counts.most_common(1)[0][0]) if counts else {}
    if odd := [(member, layout) for member, layout in linked if layout != usual]:
        example = next(member for member, layout in linked if layout == usual)
        first, its_layout = odd[0]
        name = min(name for name, _ in usual.items() ^ its_layout.items())
        cause = (
            f"{name} is linked between spectra, but its grid, channels, views or keys differ between "
            f"{_describe_member(example)} "
            f"and {_describe_member(first)}."
        )
        if len(odd) > _MOST_ODD_SHARE * len(linked):
            raise InputError(
                f"{cause} Give a profile one grid with pressure_pa, or retrieve each period separately with --start "
                "and --end."
            )
        warnings.warn(
            f"{cause} The spectra that differ are retrieved by themselves: {len(odd)} in all.",
            InputWarning,
            stacklevel=2,
        )
    return [member for member, layout in zip(members, layouts) if usual and layout == usual]


def _check_repeats(linked: list[_Member], is_timed: bool) -> None:
    at_one_time = [(one, other) for one, other in zip(linked, linked[1:]) if one.time == other.time]
    for one, other in at_one_time:
        if one.checksum == other.checksum:
            raise InputError(
                f"{_describe_member(one)} and {other.source} hold the same spectrum, which a record would count twice. "
                "Give it once."
            )
    if at_one_time and is_timed:
        warnings.warn(
            f"{_describe_member(at_one_time[0][1])}: {len(at_one_time)} spectra have the time of another, "
            f"and so the same value "
            "of all that is correlated in time. If they were measured at different times, correct their times.",
            InputWarning,
            stacklevel=2,
        )
