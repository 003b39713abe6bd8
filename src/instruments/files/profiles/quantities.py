"""The quantity in another instrument's profiles: a gas, a horizontal wind or temperature."""

from typing import NamedTuple

from instruments.files.conventions import names
from rtcore.errors import choose
from rtcore.lines.isotopologues import molecule_numbers
from rtcore.text.columns import Column


class Quantity(NamedTuple):
    name: str  # a gas's formula, or the prefix in level 2
    unit: str
    column: Column
    error_column: Column

    @property
    def is_gas(self) -> bool:
        return self.unit == "1"


def _of_air(name: str, unit: str, column: Column, error_quantity: str) -> Quantity:
    error = names.error_column(name)._replace(quantity=error_quantity, plausible=(0, 500))
    return Quantity(name, unit, column._replace(required=True, gaps=True), error)


_OF_AIR = {
    **{wind.stems: _of_air(wind.stems, "m s-1", wind, "speed") for wind in names.WINDS},
    "temperature": _of_air(
        "temperature", "K", names.TEMPERATURE._replace(plausible=(70, 900)), "temperature difference"
    ),
}


def find_quantity(given: str) -> Quantity:
    name = choose(given, [*molecule_numbers(), *_OF_AIR], "species or quantity")
    if name in _OF_AIR:
        return _OF_AIR[name]
    gas = names.gas_column(name, required=True, gaps=True)
    return Quantity(name, "1", gas._replace(stems=f"{gas.stems} vmr"), names.error_column(name))
