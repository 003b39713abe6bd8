"""The table that says where a station's own files keep their spectra."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from instruments.setups.base import Positive, Species, Table, listed, lowered


def as_stored(value: Any) -> Any:
    return {"variable": value} if isinstance(value, str) else value


class Stored(Table):
    """The path of a variable, such as "group/name" or "group@attribute". Its unit is `unit`, or else the file's."""

    variable: Annotated[str, Field(min_length=1)]
    unit: str | None = None
    format: str | None = None  # of a time as text, in the codes of strptime


Where = Annotated[Stored, BeforeValidator(as_stored)]
Dimension = str | StrictInt  # its name, or its position


class StoredAtmosphere(Table):
    """Profiles of the air that a file keeps beside each spectrum."""

    pressure: Where
    temperature: Where
    altitude: Where | None = None
    vmr: dict[Species, Where] = Field(default_factory=dict)

    @property
    def variables(self) -> dict[str, Stored]:
        single = {key: value for key, value in self if isinstance(value, Stored)}
        return single | {f"vmr.{gas}": where for gas, where in self.vmr.items()}


class Level1(Table):
    """The layout of level-1 files that use other variable names than mesoline does."""

    spectrum: Where | None = None
    frequency: Where | None = None
    width: Where | None = None
    noise: Where | None = None
    good: Where | None = None
    bad: Where | None = None
    elevation: Where | None = None
    zenith_angle: Where | None = None
    tangent_altitude: Where | None = None
    azimuth: Where | None = None
    latitude: Where | None = None
    longitude: Where | None = None
    altitude: Where | None = None
    integration_time: Where | None = None
    opacity: Where | None = None
    time: Where | None = None
    date: Where | None = None
    time_parts: Annotated[list[Where], listed, Field(min_length=1, max_length=6)] | None = None
    start_time: Where | None = None
    end_time: Where | None = None
    time_zone: str | None = None
    atmosphere: StoredAtmosphere | None = None
    view_dimension: Dimension | None = None
    channel_dimension: Dimension | None = None
    views: Annotated[list[Dimension], listed, Field(min_length=1)] | None = None
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    spectra_in: Annotated[Literal["columns", "rows"], lowered] | None = None
    frequency_unit: str | None = None
    system_temperature_k: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Level1":
        if not self.spectrum and (others := set(self.given(*type(self).model_fields)) - _OF_TABLES):
            raise ValueError(f"{min(others)} is given, but not where the spectrum is. Add the key spectrum.")
        if len(self.given("elevation", "zenith_angle", "tangent_altitude")) > 1:
            raise ValueError("give only one of elevation, zenith_angle and tangent_altitude.")
        if self.time_parts and self.given("time", "date"):
            raise ValueError("give time_parts, or else time and date.")
        if self.views and self.view_dimension is None:
            raise ValueError("views are chosen along a dimension. Add view_dimension.")
        return self

    @property
    def variables(self) -> dict[str, Stored]:
        """The variables by their keys. The parts of a time have the keys time_parts.0, time_parts.1 and so on."""
        single = {key: value for key, value in self if isinstance(value, Stored)}
        single |= (
            {f"atmosphere.{key}": where for key, where in self.atmosphere.variables.items()} if self.atmosphere else {}
        )
        return single | {f"time_parts.{place}": part for place, part in enumerate(self.time_parts or ())}


TIME_KEYS = ("time", "date", "time_parts", "start_time", "end_time")
_OF_TABLES = {"columns", "spectra_in", "frequency_unit", "system_temperature_k"}
