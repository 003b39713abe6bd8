"""Several instruments as one model. Each keeps its own physics, and their states share the common elements."""

import dataclasses

from instruments.forward.model import ForwardModel
from instruments.setups.schema import MAIN
from rtcore.arrays import record, static


def joint_band(instrument: str, band: str) -> str:
    """The name of an instrument's band in a joint model. Its variables then have the instrument's prefix."""
    return instrument if band == MAIN else f"{instrument}_{band}"


@record
class Instrument:
    """One instrument in a joint model."""

    model: ForwardModel  # its own, with its own names
    name: str = static()
    is_present: bool = static()  # without a spectrum, it gives only the prior of the elements that a record links
    # The joint model's name for each of its elements. A retrieved one that the joint state lacks has None.
    retrieved_names: tuple[str | None, ...] = static()
    uncertain_names: tuple[str, ...] = static()


@record
class JointModel(ForwardModel):
    """Its bands, elements and ripples are those of all instruments, under their joint names.

    They give the state and the measurement their layout. The physics is computed by each instrument's own model.
    """

    instruments: tuple[Instrument, ...] = dataclasses.field(kw_only=True)  # the first gives the common prior
    names: tuple[str, ...] = static(kw_only=True)  # of all instruments, even those that have no part here
    common: tuple[str, ...] = static(kw_only=True)  # the names of the common retrieved elements

    @property
    def main_bands(self) -> tuple[str, ...]:
        return self.names

    @property
    def looks_down(self) -> bool:
        return any(one.model.looks_down for one in self.instruments)

    def with_numba(self) -> "JointModel":
        instruments = (dataclasses.replace(one, model=one.model.with_numba()) for one in self.instruments)
        return dataclasses.replace(self, instruments=tuple(instruments))
