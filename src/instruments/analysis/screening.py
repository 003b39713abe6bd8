"""Which profiles an analysis uses, and why it leaves out the others."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from instruments.files.conventions.dates import Dates
from instruments.status import DOUBT_NAMES, STATUS_NAMES, Doubt, Outcome, doubt_counts, in_words
from rtcore.errors import InputError, choose

FAILED_CALIBRATION = "failed_calibration"  # a fact beside the variables of level 2
OUTSIDE = ("outside the dates", "outside the latitudes")  # the reasons that say nothing against a profile
# For each limit: the variable, its name in words, its unit, and whether it is an upper limit.
_LIMITS = {
    "max_opacity": ("tropospheric_opacity", "opacity", "", True),
    "min_opacity": ("tropospheric_opacity", "opacity", "", False),
    "max_sky_k": ("sky_brightness", "sky brightness", " K", True),
    "min_snr": ("signal_to_noise", "signal-to-noise ratio", "", False),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Screening:
    """The profiles to use. By default, these are the converged ones whose spectrum passed its calibration.

    A profile that lacks the value for one of the limits is left out.

    Args:
        max_opacity: of the troposphere, along the view.
        min_opacity: the same from below, for a study of the humid days.
        max_sky_k: the highest median brightness of a spectrum.
        min_snr: the lowest ratio of the line's peak to the noise of a channel.
        doubtful: whether to use profiles with doubts in their `quality`. Real extremes are among them.
        without_doubts: the names of single doubts that leave a profile out, such as "negative_gas".
        opaque: whether to use those with the doubt `opaque_sky`. By default, only an export leaves them out.
        poor_fits: whether to use those with the status `poor_fit`.
        failed_calibration: whether to use those whose spectrum failed a flag of its calibration.
        start: the first date or time, in UTC.
        end: the last date, or the time to stop before.
        latitudes_deg: the southern and the northern limit.
    """

    max_opacity: float | None = None
    min_opacity: float | None = None
    max_sky_k: float | None = None
    min_snr: float | None = None
    doubtful: bool = True
    without_doubts: Sequence[str] = ()
    opaque: bool | None = None
    poor_fits: bool = False
    failed_calibration: bool = False
    start: Any = None
    end: Any = None
    latitudes_deg: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for key in _LIMITS:
            if (limit := getattr(self, key)) is not None and not 0 <= limit < math.inf:
                raise InputError(f"{key} is {limit}. Give a number from 0 up.")
        if self.latitudes_deg and not -90 <= self.latitudes_deg[0] < self.latitudes_deg[1] <= 90:
            raise InputError("the latitudes must lie between −90° and 90°. Give the southern one first.")
        Dates.of(self.start, self.end)
        given = [self.without_doubts] if isinstance(self.without_doubts, str) else self.without_doubts
        names = [choose(name.replace("-", "_").replace(" ", "_"), DOUBT_NAMES.values(), "doubt") for name in given]
        object.__setattr__(self, "without_doubts", tuple(names))


def with_switches(screening: Screening | None, *, doubtful: bool, failed_calibration: bool) -> Screening:
    """Add the two choices that some functions also take by themselves."""
    given = screening or Screening()
    return dataclasses.replace(
        given, doubtful=given.doubtful and doubtful, failed_calibration=given.failed_calibration or failed_calibration
    )


def for_an_archive(screening: Screening) -> Screening:
    """Leave out the opaque skies, unless they are asked for."""
    return dataclasses.replace(screening, opaque=bool(screening.opaque))


def only_times_and_places(screening: Screening) -> Screening:
    return Screening(start=screening.start, end=screening.end, latitudes_deg=screening.latitudes_deg)


def limited_variables(screening: Screening) -> list[str]:
    return [name for key, (name, *_) in _LIMITS.items() if getattr(screening, key) is not None]


def find_reasons(screening: Screening, facts: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each profile, the first reason to leave it out, or "". `facts` has one value of each kind for each."""
    reasons = np.full(len(facts["time"]), "", object)
    for reason, fails in reversed(list(_tests(screening, facts))):
        reasons[fails] = reason
    return reasons


def count_reasons(reasons: np.ndarray | collections.Counter[str]) -> str:
    """Count the reasons, as in "3 poor fit; 1 opacity above 1.5"."""
    counts = collections.Counter(filter(None, reasons.tolist())) if isinstance(reasons, np.ndarray) else reasons
    return "; ".join(f"{count} {reason}" for reason, count in counts.most_common())


def describe_doubts(quality: np.ndarray) -> str:
    """Count the doubts, as in "3 opaque sky"."""
    return in_words(doubt_counts(quality)) if np.any(quality > 0) else ""


def _tests(screening: Screening, facts: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Bool[np.ndarray, " profile"]]]:
    unknown = np.full(len(facts["time"]), np.nan)
    yield OUTSIDE[0], ~Dates.of(screening.start, screening.end).contain(facts["time"], "the input")
    if screening.latitudes_deg:
        south_deg, north_deg = screening.latitudes_deg
        yield OUTSIDE[1], ~((facts["lat"] >= south_deg) & (facts["lat"] <= north_deg))
    if (status := facts.get("status")) is not None:
        yield "rejected by their file", np.isnan(status)
        for code in set(status[abs(status) > 0].tolist()) - ({Outcome.POOR_FIT} if screening.poor_fits else set()):
            yield STATUS_NAMES.get(int(code), f"status {code:g}").replace("_", " "), status == code
    if FAILED_CALIBRATION in facts and not screening.failed_calibration:
        yield "failed calibration", facts[FAILED_CALIBRATION]
    for key, (name, words, unit, is_upper) in _LIMITS.items():
        if (limit := getattr(screening, key)) is not None:
            values = _required(facts.get(name, unknown), name, key)
            yield (
                f"{words} {'above' if is_upper else 'under'} {limit:g}{unit}",
                values > limit if is_upper else values < limit,
            )
            yield f"{words} unknown", np.isnan(values)
    # Files of release 0.1 have no quality, and a series made with them has −1 there.
    quality = facts.get("quality", np.zeros(len(unknown), int))
    for bit, name in sorted(DOUBT_NAMES.items(), key=lambda doubt: doubt[0] != Doubt.OPAQUE_SKY):
        is_unwanted = not screening.doubtful or name in screening.without_doubts
        if is_unwanted or (bit == Doubt.OPAQUE_SKY and screening.opaque is False):
            yield f"with the doubt {name}", (quality > 0) & (quality & bit > 0)


def _required(values: np.ndarray, name: str, key: str) -> np.ndarray:
    if np.isnan(values).all():
        raise InputError(
            f"no profile has a value of {name}, which --{key.replace('_', '-')} needs. Leave that limit out, or "
            "retrieve the spectra again if an earlier release made these files."
        )
    return values
