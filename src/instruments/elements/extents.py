"""Several entries may retrieve one gas, each in its own range of pressure. Each fades out where the next begins."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, record
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import InputError


class GasRange(NamedTuple):
    """The range of pressure in which an entry has its full effect on a gas."""

    gas: str
    bottom_pa: float
    top_pa: float


@record
class Extent:
    """The share of an element's effect at each of some falling pressures."""

    pressure_pa: Float[Array, " corner"]
    share: Float[Array, " corner"]

    def at(self, pressure_pa: Float[Array, " node"]) -> Float[Array, " node"]:
        return interpolate_in_log_pressure(pressure_pa, self.pressure_pa, self.share)


def extent_among(own: GasRange | None, retrieved: Sequence[GasRange]) -> Extent | None:
    """How an entry fades out towards its neighbours. It is None if the entry has none, or is not retrieved."""
    if own is None or own not in retrieved:
        return None
    others = [other for other in retrieved if other.gas == own.gas]
    corners = []
    if below_pa := [other.top_pa for other in others if other.top_pa > own.bottom_pa]:
        corners += [(min(below_pa), 0.0), (own.bottom_pa, 1.0)]
    if above_pa := [other.bottom_pa for other in others if other.bottom_pa < own.top_pa]:
        corners += [(own.top_pa, 1.0), (max(above_pa), 0.0)]
    return Extent(*np.array(list(dict.fromkeys(corners))).T) if corners else None


def refuse_overlaps(ranges: Mapping[str, GasRange]) -> None:
    """Raise an error if two entries retrieve one gas at the same pressure. `ranges` has them by their names."""
    for (name, one), (other_name, other) in itertools.combinations(ranges.items(), 2):
        bottom_pa, top_pa = min(one.bottom_pa, other.bottom_pa), max(one.top_pa, other.top_pa)
        if one.gas == other.gas and bottom_pa >= top_pa / 1.0001:
            raise InputError(
                f"{name} and {other_name} both retrieve {one.gas} from {bottom_pa:g} to {top_pa:g} Pa, so neither "
                "would give its amount there. Remove one, or end the lower entry with a top_pa below the upper "
                "entry's bottom_pa."
            )
