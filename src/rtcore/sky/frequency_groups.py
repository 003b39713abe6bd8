"""Dividing the frequencies between the scalar path and the polarised one, and joining the results."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float, Int

from rtcore.absorption.coefficients import Absorber, Frequencies, frequencies_of
from rtcore.arrays import Array, namespace
from rtcore.transfer.emission import Optics
from rtcore.zeeman.absorption import SPLIT_TERMS, split_grid


class FrequencyGroup(NamedTuple):
    """The frequencies that take the scalar path, or those that take the polarised one."""

    at_hz: Float[Array, " frequency"]
    columns: Int[Array, " frequency"] | None  # their places, unless there is no splitting at all
    is_polarised: bool

    def of(self, optics: Optics) -> Optics:
        """Select the optics at this group's frequencies.

        A polarised group also gets the other terms of the splitting.
        """
        if self.columns is None:
            return optics
        xp = namespace(optics, self.columns)
        absorption, source = (xp.asarray(values)[..., self.columns] for values in optics[:2])
        if self.is_polarised:
            absorption = (
                xp.pad(absorption, [(0, 0)] * 3 + [(0, (SPLIT_TERMS - 1) * len(self.columns))]) + optics.split_per_m
            )
        return Optics(absorption, source)


def split_frequencies(absorber: Absorber, frequency_hz: Frequencies) -> list[FrequencyGroup]:
    at_hz, splitting = frequencies_of(frequency_hz), absorber.splitting
    if splitting is None:
        return [FrequencyGroup(at_hz, None, is_polarised=False)]
    grid = split_grid(splitting, frequency_hz)
    at_hz = namespace(at_hz, grid).asarray(at_hz)
    both = [(grid.others, False), (grid.columns, True)]
    return [FrequencyGroup(at_hz[columns], columns, is_polarised) for columns, is_polarised in both if len(columns)]


def join_frequencies(parts: Sequence[FrequencyGroup], results: Sequence[Array]) -> Array:
    """Join the results of the groups along their last axis, with the frequencies in the original order."""
    if len(parts) == 1:
        return results[0]
    xp = namespace(parts, results)
    return xp.concatenate(results, axis=-1)[..., xp.argsort(xp.concatenate([part.columns for part in parts]))]
