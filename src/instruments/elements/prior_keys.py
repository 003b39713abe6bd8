"""The keys of a profile's prior: its terms, and its penalty."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from instruments.setups.base import Curve, Number, Numbers, Positive, Positives, Share, Table, listed, lowered
from instruments.setups.sensor import CorrelationShape

Sigma = Numbers | Curve | None  # one number, one for each level, or a curve
SIGMA_KEYS = ("sigma", "sigma_relative", "sigma_absolute")
DATA_KEYS = ("matrix", "file", "ensemble")


def _of_equal_length(rows: list[list[float]]) -> list[list[float]]:
    if len(set(map(len, rows))) > 1:
        raise ValueError("its rows differ in length. Give each a value for every level.")
    return rows


Row = Annotated[list[Number], Field(min_length=1)]
Rows = Annotated[list[Row], Field(min_length=1), AfterValidator(_of_equal_length)]


class Correlation(Table):
    """How a profile's errors are correlated between levels."""

    shape: CorrelationShape
    length_decades: Positive | None = None
    length_m: Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> "Correlation":
        self.require_one("length_decades", "length_m")
        return self


class Penalty(Table):
    """Tikhonov's penalty on the differences between levels of a profile's departure from its a priori."""

    order: Annotated[int, Field(ge=0, le=3, strict=True)] = 1
    strength: Annotated[Number, Field(ge=0)]


class PriorTerm(Table):
    """One of the covariances that add up to a profile's prior."""

    sigma: Sigma = None
    sigma_relative: Sigma = None
    sigma_absolute: Sigma = None
    relative_to: Annotated[Literal["apriori", "yearly-mean"], lowered] | None = None
    correlation: Correlation | None = None


class FurtherTerm(PriorTerm):
    """A further covariance of a profile's prior. By default, it is linked in time in the same way as its entry."""

    time_correlation_s: Annotated[Number, Field(ge=0)] | None = None
    shared: bool | None = None
    matrix: Rows | None = None
    file: str | None = None
    ensemble: Annotated[list[str], listed, Field(min_length=1)] | Rows | None = None
    pressure_pa: Positives | None = None
    altitude_m: Numbers | None = None
    sigma_factor: Positive | None = None
    shrinkage: Share | None = None
    localisation: Correlation | None = None

    @property
    def has_data(self) -> bool:
        return bool(self.given(*DATA_KEYS))

    @model_validator(mode="after")
    def _consistent(self) -> "FurtherTerm":
        if self.shared and self.time_correlation_s is not None:
            raise ValueError("it is shared, and also has a time_correlation_s. Keep one.")
        if self.has_data and len(sources := self.given(*DATA_KEYS, *SIGMA_KEYS)) > 1:
            raise ValueError(f"it has {' and '.join(sources)}. Write a term for each; they add up.")
        for key in (
            ()
            if self.has_data
            else self.given("pressure_pa", "altitude_m", "sigma_factor", "shrinkage", "localisation")
        ):
            raise ValueError(f"{key} belongs to a matrix, a file or an ensemble. Add one, or remove {key}.")
        if self.pressure_pa and self.altitude_m:
            raise ValueError("give pressure_pa or altitude_m, not both.")
        return self

    def time_s(self, of_entry_s: float) -> float:
        if self.shared:
            return math.inf
        if self.time_correlation_s is not None:
            return self.time_correlation_s
        return 0.0 if self.shared is False and math.isinf(of_entry_s) else of_entry_s
