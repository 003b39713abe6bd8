"""Dividing the frequencies between the scalar path and the polarised one, and joining the results."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float, Int

from rtcore.absorption.coefficients import Absorber, Frequencies, frequencies_of
from rtcore.arrays import Array, namespace
from rtcore.transfer.emission import Optics
from rtcore.zeeman.absorption import SPLIT_TERMS, split_grid


class Part(NamedTuple):
    """The frequencies that take the scalar path, or those that take the polarised one."""

    at_hz: Float[Array, " frequency"]
    columns: Int[Array, " frequency"] | None  # their places, unless there is no splitting at all
    is_polarised: bool

    def of(self, optics: Optics) -> Optics:
        """At its frequencies. If they are polarised, the absorption is followed by the splitting's other terms."""
        if self.columns is None:
            return optics
        xp = namespace(optics, self.columns)
        absorption, source = (xp.asarray(values)[..., self.columns] for values in optics[:2])
        if self.is_polarised:
            absorption = (
                xp.pad(absorption, [(0, 0)] * 3 + [(0, (SPLIT_TERMS - 1) * len(self.columns))]) + optics.split_per_m
            )
        return Optics(absorption, source)


def parts_of(absorber: Absorber, frequency_hz: Frequencies) -> list[Part]:
    at_hz, splitting = frequencies_of(frequency_hz), absorber.splitting
    if splitting is None:
        return [Part(at_hz, None, is_polarised=False)]
    grid = split_grid(splitting, frequency_hz)
    at_hz = namespace(at_hz, grid).asarray(at_hz)
    both = [(grid.others, False), (grid.columns, True)]
    return [Part(at_hz[columns], columns, is_polarised) for columns, is_polarised in both if len(columns)]


def joined(parts: Sequence[Part], results: Sequence[Array]) -> Array:
    """The parts' results, with the frequencies, which are their last axis, in the original order."""
    if len(parts) == 1:
        return results[0]
    xp = namespace(parts, results)
    return xp.concatenate(results, axis=-1)[..., xp.argsort(xp.concatenate([part.columns for part in parts]))]
