"""What all tables of a setup share: strict validation, the types of their values, and curves."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from jaxtyping import Float
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from rtcore import Atmosphere
from rtcore.arrays import Array, interpolate, namespace
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import suggest
from rtcore.lines.isotopologues import species_name


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false.")
    return value


def canonical(value: Any) -> Any:
    """Spell a name as the tables do: in lower case, with hyphens."""
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _gas_or_isotopologue(name: str) -> str:
    """The spelling of a gas, or of its isotopologue with HITRAN's number, such as O3-2."""
    gas, _, number = name.strip().rpartition("-")
    return f"{species_name(gas)}-{int(number)}" if gas and number.isdecimal() else species_name(name)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def as_ranges(value: Any) -> Any:
    return [value] if isinstance(value, list) and value and not isinstance(value[0], list) else value


lowered = BeforeValidator(canonical)
listed = BeforeValidator(as_list)  # a lone value stands for a list of one
listed_ranges = BeforeValidator(as_ranges)  # and a lone [low, high] for a list of one range
Number = Annotated[float, BeforeValidator(_no_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
SkyFrequency = Annotated[Number, Field(gt=1e8, lt=1e14)]
Species = Annotated[str, AfterValidator(species_name)]
GasOrIsotopologue = Annotated[str, AfterValidator(_gas_or_isotopologue)]
Name = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")]
Paths = Annotated[list[str], listed, Field(min_length=1)]
Numbers = Annotated[list[Number], listed, Field(min_length=1)]
Positives = Annotated[list[Positive], listed, Field(min_length=1)]


class Table(BaseModel):
    """A table of a setup. It cannot be changed, and refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    unknown_key_words: ClassVar[str] = "unknown key"

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"{cls.unknown_key_words} '{key}'. {suggest(key, cls.model_fields)}")
        return given

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    def require_one(self, *keys: str) -> None:
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}.")

    def require_same_length(self, *keys: str) -> None:
        if len({len(getattr(self, key) or ()) for key in keys}) > 1:
            raise ValueError(f"{' and '.join(keys)} must have the same length.")


class Curve(Table):
    """Values against pressure or altitude. They are linear in ln p or in altitude, and constant beyond the ends."""

    value: Numbers
    pressure_pa: Positives | None = None
    altitude_m: Numbers | None = None

    @model_validator(mode="after")
    def _complete(self) -> "Curve":
        self.require_one("pressure_pa", "altitude_m")
        self.require_same_length("value", *self.given("pressure_pa", "altitude_m"))
        steps = np.diff(self.pressure_pa or self.altitude_m or [])
        if not (np.all(steps > 0) or np.all(steps < 0)):
            raise ValueError("its levels are out of order. Sort them.")
        return self

    def at(self, pressure_pa: Float[Array, " level"], air: Atmosphere) -> Float[Array, " level"]:
        if self.pressure_pa:
            knots = -np.log(self.pressure_pa)
            target = -np.log(pressure_pa)
        else:
            knots = np.array(self.altitude_m)
            target = interpolate_in_log_pressure(pressure_pa, air.pressure_pa, air.altitude_m)
        return interpolate(target, np.sort(knots), namespace(self.value).array(self.value)[np.argsort(knots)])
