"""Finding the terms of the prior that link measurements, and what must be the same in all linked measurements."""

import math
from collections.abc import Sequence

import numpy as np

from instruments.elements.baseline import Baseline
from instruments.elements.parameter import Parameter
from instruments.elements.profile import Profile
from instruments.elements.setup import PlacedEntry
from instruments.forward.element import Element
from instruments.forward.links import Links, PriorPart
from instruments.sensor.channels import Channels
from instruments.setups.schema import Solver
from rtcore.errors import InputError
from rtcore.support.cache import digest

# Keys that set the size of a prior, or a grid, which is compared by itself.
_FREE_TO_CHANGE = ("sigma", "value", "covariance", "correlation", "relative_to", "length_hz", "penalty")
_OF_THE_GRID = ("pressure_pa", "altitude_m", "bottom_pa", "top_pa")


def links_of(retrieved: Sequence[Element], entries: Sequence[PlacedEntry], solver: Solver) -> Links | None:
    profiles_first = sorted(enumerate(retrieved), key=lambda pair: (not isinstance(pair[1], Profile), pair[1].name))
    linked, independent = {}, []
    for index, element in profiles_first:
        times_s = _times_s(element, entries)
        for time_s in sorted(set(times_s)):
            part = PriorPart(index, tuple(term for term, own_s in enumerate(times_s) if own_s == time_s))
            if time_s:
                linked[part] = time_s
            else:
                independent.append(part)
    if not linked:
        return None
    _check_solver(solver)
    of_parameters = {
        part.element: time_s for part, time_s in linked.items() if isinstance(retrieved[part.element], Parameter)
    }
    longest_s = max(of_parameters.values(), default=0.0)
    return Links(
        times_s=np.array(list(linked.values()), float),
        parts=(*linked, *independent),
        slowest_parameters=tuple(element for element, time_s in of_parameters.items() if time_s == longest_s),
    )


def _check_solver(solver: Solver) -> None:
    if solver.fold_uncertainties:
        raise InputError(
            "solver.fold_uncertainties would treat a parameter's error as independent in each spectrum, and average "
            "it away "
            "over a record. Set it to false, and retrieve the parameter with shared = true."
        )
    if solver.method == "linear":
        raise InputError('a record of linked spectra is iterated, so solver.method cannot be "linear". Remove the key.')


def link_layout(
    retrieved: Sequence[Element], entries: Sequence[PlacedEntry], channels: dict[str, Channels]
) -> dict[str, str]:
    """For each linked element, a digest of what gives its state a meaning."""
    layout = {}
    for element in retrieved:
        times_s = sorted(set(_times_s(element, entries)) - {0.0})
        if not times_s:
            continue
        grid = np.zeros(0)
        if isinstance(element, Profile):
            grid = np.log(element.pressure_pa).round(5)
        elif isinstance(element, Baseline):
            grid = channels[element.band].unbinned.frequency_hz[[0, -1]].round()
        keys = {}
        if placed := _entry_of(element, entries):
            is_one_value = times_s == [math.inf] and not isinstance(element, Profile)
            ignored = _OF_THE_GRID if is_one_value else (*_OF_THE_GRID, *_FREE_TO_CHANGE)
            keys = {key: value for key, value in placed.entry.model_dump().items() if not key.startswith(ignored)}
        layout[element.name] = digest([str(keys), str(times_s), grid, element.view_count()])
    return layout


def _entry_of(element: Element, entries: Sequence[PlacedEntry]) -> PlacedEntry | None:
    """The entry that built an element. A user's own element has none."""
    return next((placed for placed in entries if placed.element_name == element.name), None)


def _times_s(element: Element, entries: Sequence[PlacedEntry]) -> tuple[float, ...]:
    if placed := _entry_of(element, entries):
        return placed.entry.correlation_times_s
    time_s = element.time_correlation_s()
    if not time_s >= 0:
        raise InputError(f"the time_correlation_s of {element.name} is {time_s}. Give 0, a time, or math.inf.")
    return (float(time_s),)
