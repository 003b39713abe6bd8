"""Pairing the spectra of several instruments by their times. Each spectrum is used once."""

import collections
from collections.abc import Mapping

import numpy as np

from rtcore.errors import InputError

Partners = dict[str, int]  # by instrument, the index of its spectrum


def pair_by_time(times: Mapping[str, np.ndarray], max_time_s: float) -> list[Partners]:
    """Sort all spectra into sets with at most one of each instrument, in order of time.

    A set has the time of its first instrument's spectrum, and the nearest pairs are made first. Spectra with equal
    times, or with none, are paired in their order.
    """
    times = {name: np.asarray(own, "datetime64[ms]") for name, own in times.items()}
    _require_equally_many_undated(times)
    sets: list[Partners] = []
    set_times = np.zeros(0, "datetime64[ms]")
    for name, own in times.items():
        matches = _match(set_times, own, max_time_s)
        for index, number in matches.items():
            sets[number][name] = index
        alone = [index for index in range(len(own)) if index not in matches]
        sets += [{name: index} for index in alone]
        set_times = np.concatenate([set_times, own[alone]])
    for name in (name for name in times if not any(name in one and len(one) > 1 for one in sets)):
        spans = "; ".join(f"{other} {_describe_span(own)}" for other, own in times.items())
        raise InputError(
            f"the times do not overlap: no spectrum of {name} is within {max_time_s:g} s of another instrument's "
            f"({spans}). Give spectra of the same times, or raise max_time_s."
        )
    return [sets[number] for number in np.argsort(set_times, kind="stable")]


def _require_equally_many_undated(times: Mapping[str, np.ndarray]) -> None:
    counts = {name: count for name, own in times.items() if (count := int(np.isnat(own).sum()))}
    if len(set(counts.values())) > 1:
        listed = " and ".join(f"{count} of {name}" for name, count in counts.items())
        raise InputError(f"some spectra state no time, {listed}, so they cannot be paired. Add their times.")


def _describe_span(times: np.ndarray) -> str:
    if not len(known := times[~np.isnat(times)]):
        return "states no time" if len(times) else "has no spectrum"
    return "from {} to {}".format(*np.datetime_as_string([known.min(), known.max()], "m"))


def _match(theirs: np.ndarray, ours: np.ndarray, max_time_s: float) -> dict[int, int]:
    """For each of our times that has a partner among theirs, the index of that partner."""
    # Equal times are paired first, and in their order. As integers, two unknown times are equal too.
    waiting: dict[int, collections.deque[int]] = collections.defaultdict(collections.deque)
    for number, time_ms in enumerate(theirs.astype("i8").tolist()):
        waiting[time_ms].append(number)
    matches = {index: waiting[ms].popleft() for index, ms in enumerate(ours.astype("i8").tolist()) if waiting[ms]}
    # The rest are paired if they are near enough, the nearest first.
    taken = set(matches.values())
    free = np.array(
        [number for number in np.argsort(theirs) if number not in taken and not np.isnat(theirs[number])], int
    )
    free_times, reach = theirs[free], np.timedelta64(round(1e3 * max_time_s), "ms")
    offers = []
    for index in (index for index in np.flatnonzero(~np.isnat(ours)).tolist() if index not in matches):
        near = free[
            free_times.searchsorted(ours[index] - reach) : free_times.searchsorted(ours[index] + reach, "right")
        ]
        offers += [(abs(theirs[number] - ours[index]), index, number) for number in near.tolist()]
    for _, index, number in sorted(offers):
        if index not in matches and number not in taken:
            matches[index] = number
            taken.add(number)
    return matches
