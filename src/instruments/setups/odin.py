"""The table that says which of Odin/SMR's level-1b data are used. Its defaults are those of Odin's own retrieval."""

from typing import Annotated

from pydantic import AfterValidator, Field

from instruments.setups.base import Number, Positive, Table, listed, lowered
from rtcore.errors import choose

# The tests whose values add up to a spectrum's `Quality`, from the lowest bit on (Odin/SMR's level-1 ATBD).
QUALITY_FLAGS = (
    "spill-over",
    "receiver-temperature",
    "noise",
    "scanning",
    "spectrum-count",
    "brightness",
    "integration-time",
    "references-1",
    "references-2",
    "moon",
    "frequency-correction",
)
Flag = Annotated[str, AfterValidator(lambda name: choose(name, QUALITY_FLAGS, "quality flag")), lowered]


class OdinTable(Table):
    """The filters for scans that come from Odin/SMR's service."""

    frequency_modes: Annotated[list[int], listed] | None = None
    ignored_flags: Annotated[list[Flag], listed] = Field(default_factory=lambda: ["references-2"])
    max_zero_lag_percent: Positive = 2.5
    lowest_tangent_m: Annotated[list[Number], Field(min_length=4, max_length=4)] | None = None
    covered_range_m: Annotated[list[Number], Field(min_length=2, max_length=2), AfterValidator(sorted)] | None = None
    min_views: Annotated[int, Field(ge=1)] = 8
    min_channels: Annotated[int, Field(ge=1)] = 100
