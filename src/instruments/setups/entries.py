"""One entry of [[retrieve]], [[uncertainty]] or [[fixed]]. The three tables take the same entries."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from instruments.setups.base import Curve, Name, Number, Numbers, Positive, Positives, Species, Table, listed, lowered
from instruments.setups.sensor import CorrelationShape


class Correlation(Table):
    shape: CorrelationShape
    length_decades: Positive | None = None
    length_m: Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> "Correlation":
        self.require_one("length_decades", "length_m")
        return self


class PriorTerm(Table):
    sigma: Numbers | Curve | None = None
    sigma_relative: Numbers | Curve | None = None
    sigma_absolute: Numbers | Curve | None = None
    correlation: Correlation | None = None


class Entry(PriorTerm):
    """Which keys apply depends on `kind`; see `instruments.elements.KINDS`."""

    kind: Annotated[str, lowered]
    name: Annotated[str, Field(pattern=r"^\w[\w ./()%+-]*$", max_length=80)] | None = None
    value: Number | None = None
    sigma_hz: Numbers | None = None
    sigma_deg: Numbers | None = None
    sigma_m: Numbers | None = None
    sigma_k: Numbers | Curve | None = None
    sigma_m_s: Numbers | Curve | None = None
    covariance: Annotated[list[PriorTerm], listed] | None = None
    species: Species | None = None
    unit: Annotated[Literal["vmr", "absolute", "relative", "log"], lowered] | None = None
    pressure_pa: Positives | None = None
    altitude_m: Numbers | None = None
    bottom_pa: Positive | None = None
    top_pa: Positive | None = None
    hydrostatic: bool | None = None
    per_view: bool | None = None
    bands: Annotated[list[Name], listed, Field(min_length=1)] | None = None
    periods_hz: Positives | None = None
    near_hz: Positive | None = None
    isotopologue: int | None = None
    model: str | None = None
    coefficient: str | None = None
