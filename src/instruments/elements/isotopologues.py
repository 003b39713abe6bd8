"""Isotopologues with a profile of their own. Their lines are taken from their gas, and absorb as a further gas."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtcore import Absorber, Atmosphere, LineList
from rtcore.errors import InputWarning
from rtcore.lines.isotopologues import natural_abundance


class OwnIsotopologue(NamedTuple):
    species: str
    number: int  # HITRAN's

    @property
    def name(self) -> str:
        """The name of its true mixing ratio in an atmosphere."""
        return f"{self.species}-{self.number}"

    @property
    def field(self) -> str:
        """The name of the model's profile. That is divided by the natural abundance, which intensities include."""
        return f"{self.species} of {self.name}"

    @property
    def abundance(self) -> float:
        return natural_abundance(self.species, self.number)

    def added_to(self, air: Atmosphere) -> Atmosphere:
        """The air with its field. Unless the air says otherwise, it has its natural share of the gas."""
        of_gas = air.vmr[self.name] / self.abundance if self.name in air.vmr else air.vmr[self.species]
        return air.with_vmr(**{self.field: of_gas})


def split_isotopologues(absorber: Absorber, lines: LineList, wanted: Iterable[OwnIsotopologue]) -> Absorber:
    """The absorber in which each of these isotopologues is a gas. `lines` are those that it was made of."""
    gas_of_line = lines.species.astype(object)
    for one in (wanted := sorted(set(wanted))):
        is_its = (lines.species == one.species) & (lines.isotopologue == one.number)
        if not is_its.any():
            warnings.warn(
                f"no line of {one.name} matters in the band, so its profile keeps its a priori. Remove its entry, "
                "check its number in `mesoline lines list`, or lower absorption.selection_tolerance_k.",
                InputWarning,
                stacklevel=2,
            )
        gas_of_line[is_its] = one.field
    if not wanted:
        return absorber
    species, index = np.unique(gas_of_line.astype(str), return_inverse=True)
    return dataclasses.replace(absorber, species=tuple(map(str, species)), lines=absorber.lines | {"species": index})
