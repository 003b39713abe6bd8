"""The tables of a setup file. docs/setup.md describes every key.

Those of the sensor and of the absorption are in `sensor.py` and `absorption.py`, and the kinds of entry are
in `instruments.elements`.
"""

import abc
import datetime
import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from instruments.setups.absorption import Absorption
from instruments.setups.base import (
    Curve,
    GasOrIsotopologue,
    Number,
    Numbers,
    Paths,
    Positive,
    Positives,
    Share,
    Species,
    Table,
    listed,
    lowered,
)
from instruments.setups.level1 import Level1, StoredAtmosphere
from instruments.setups.odin import OdinTable
from instruments.setups.published import PUBLISHED
from instruments.setups.sensor import MAX_VIEWS, Band, Noise, Sensor, ZenithAngle
from oem import Huber, StudentT
from rtcore.constants import COSMIC_BACKGROUND_K
from rtcore.errors import choose
from rtcore.zeeman.field import MAX_STRENGTH_T

MAIN = "main"  # the name of the first band, which [sensor] and [noise] describe
ROLES = ("retrieve", "uncertainty", "fixed")  # the three lists of entries


def _not_a_number(value: Any) -> Any:
    if isinstance(value, int | float) or (isinstance(value, str) and value.strip().replace(".", "", 1).isdigit()):
        raise ValueError("must be a date, such as 2017-01-09 or 2017-01-09T12:00:00.")
    return value


def _in_utc(time: datetime.datetime) -> datetime.datetime:
    return time.astimezone(datetime.UTC).replace(tzinfo=None) if time.tzinfo else time


def _igrf_or_vector(given: Any) -> Any:
    if isinstance(given, str) and given.strip().lower() == "igrf":
        return "igrf"
    if not isinstance(given, list) or len(given) != 3 or not all(type(part) in (int, float) for part in given):
        raise ValueError('give three numbers, [east, north, up], or "igrf".')
    if not math.hypot(*given) <= MAX_STRENGTH_T / 2:
        raise ValueError(
            f"its strength is {math.hypot(*given):g} T, and the limit {MAX_STRENGTH_T / 2:g} T. Give it in tesla, in "
            "which the Earth's is some 5e-5, or name the key magnetic_field_nt."
        )
    return given


MagneticField = Annotated[list[Number] | Literal["igrf"], BeforeValidator(_igrf_or_vector)]
Time = Annotated[datetime.datetime, BeforeValidator(_not_a_number), AfterValidator(_in_utc)]
PublishedName = Annotated[str, AfterValidator(lambda name: choose(name, PUBLISHED, "published a priori"))]
Range = Annotated[list[Number], Field(min_length=2, max_length=2), AfterValidator(sorted)]


class ObserverTable(Table):
    """Where the sensor is, and where it looks. Values in a level-1 file override these."""

    altitude_m: Annotated[Number, Field(gt=-1e3, lt=1e8)]
    latitude_deg: Annotated[Number, Field(ge=-90, le=90)] | None = None
    longitude_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    azimuth_deg: Number | Annotated[list[Number], Field(min_length=1, max_length=MAX_VIEWS)] | None = None
    time: Time | None = None
    zenith_angle_deg: Annotated[list[ZenithAngle], listed, Field(min_length=1, max_length=MAX_VIEWS)] | None = None
    tangent_altitude_m: Annotated[Numbers, Field(max_length=MAX_VIEWS)] | None = None
    tangent_range_m: Range | None = None
    refraction: bool = False
    zenith_correction_deg: Annotated[Number, Field(ge=-90, le=90)] | None = None
    great_circle: bool | None = None

    @model_validator(mode="after")
    def _complete(self) -> "ObserverTable":
        self.require_one("zenith_angle_deg", "tangent_altitude_m")
        if self.tangent_altitude_m and max(self.tangent_altitude_m) > self.altitude_m:
            raise ValueError(
                f"the tangent altitude {max(self.tangent_altitude_m):g} m is above the sensor, at "
                f"{self.altitude_m:g} m. Lower it, or give zenith_angle_deg for an upward view."
            )
        if self.tangent_altitude_m and self.zenith_correction_deg:
            raise ValueError('zenith_correction_deg is for upward views. Give a limb scan a [[fixed]] "pointing".')
        if isinstance(self.azimuth_deg, list) and len(self.azimuth_deg) not in (1, self.view_count):
            raise ValueError(
                f"there are {len(self.azimuth_deg)} azimuths for {self.view_count} views. Give one, or one for each."
            )
        return self

    @property
    def has_several_azimuths(self) -> bool:
        return isinstance(self.azimuth_deg, list) and len(set(self.azimuth_deg)) > 1

    @property
    def view_count(self) -> int:
        return len(self.tangent_altitude_m or self.zenith_angle_deg or ())


class Surface(Table):
    """The ground, for rays that meet it."""

    altitude_m: Number | None = None
    temperature_k: Positive | None = None
    emissivity: Share = 1.0


class AtmosphereTable(Table):
    """Where each spectrum's a priori atmosphere comes from."""

    file: Paths | None = None
    climatology: Annotated[str, lowered] | None = None
    temperature: Annotated[Literal["climatology", "nrlmsis"], lowered] = "climatology"
    solar_flux_sfu: Positive = 150.0
    geomagnetic_ap: Annotated[Number, Field(ge=0)] = 4.0
    pressure_pa: Positives | None = None
    bottom_pa: Positive | None = None
    top_pa: Positive | None = None
    bottom_altitude_m: Number | None = None
    time_matching: Annotated[Literal["interpolate", "nearest"], lowered] = "interpolate"
    max_gap_s: Positive = 6 * 3600.0
    blend_decades: Positive = 0.5
    weather_gases: list[Species] = Field(default_factory=lambda: ["H2O"])
    weather_wind: bool | None = None
    apriori: dict[GasOrIsotopologue, str] = Field(default_factory=dict)
    stand_in_for: dict[Species, PublishedName] | None = None
    troposphere_set: Paths | None = None
    liquid_water_kg_m3: Curve | None = None
    background_k: Annotated[Number, Field(ge=0)] = COSMIC_BACKGROUND_K
    magnetic_field_t: MagneticField | None = None


class Grids(Table):
    """The tolerance for which grids are planned, or your own grids."""

    tolerance_k: Annotated[Number, Field(ge=1e-6, le=10)] | None = None
    frequency_hz: Positives | None = None
    frequency_file: str | None = None
    interpolation: Annotated[Literal["cubic", "linear"], lowered] = "cubic"
    path_step_m: Positive | None = None
    line_by_line: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Grids":
        if self.interpolation == "linear" or self.given("frequency_hz", "frequency_file"):
            self.require_one("frequency_hz", "frequency_file")
        return self


class Solver(Table):
    """The method of iteration, and the conditions that end it."""

    method: Annotated[Literal["gauss-newton", "levenberg-marquardt", "linear"], lowered] = "gauss-newton"
    max_iterations: Annotated[int, Field(ge=1, le=1000)] = 30
    tolerance: Positive = 1e-4
    max_cost: Positive | None = None
    fold_uncertainties: bool = False
    precision: Annotated[Literal["double", "mixed"], lowered] | None = None
    loss: Annotated[Literal["gaussian", "huber", "student-t"], lowered] | None = None
    loss_sigmas: Positive | None = None
    loss_dof: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_loss_as_keys(cls, given: Any) -> Any:
        """From Python, the loss may be one of `oem`'s."""
        loss = given.get("loss") if isinstance(given, dict) else None
        if type(loss) is Huber:
            return given | {"loss": "huber", "loss_sigmas": float(loss.sigmas)}
        if type(loss) is StudentT:
            return given | {"loss": "student-t", "loss_dof": float(loss.dof)}
        if callable(loss):
            raise ValueError("a setup cannot store a function as its loss. Give Retrieval.stages to oem.solve with it.")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> "Solver":
        if self.robust_loss and self.method == "linear":
            raise ValueError('a loss needs several steps, but the method "linear" takes one. Choose another method.')
        return self

    @property
    def robust_loss(self) -> Huber | StudentT | None:
        if self.loss == "huber":
            return Huber(self.loss_sigmas or Huber.sigmas)
        return StudentT(self.loss_dof or StudentT.dof) if self.loss == "student-t" else None


class Checks(Table):
    """The search for bad channels, and the verdict on each fit."""

    bad_channels: bool = True
    bad_channel_sigmas: Annotated[Number, Field(ge=4)] = 6.0
    verdict: bool = True
    max_noise_ratio: Annotated[Number, Field(gt=1)] = 2.0
    max_opacity: Positive = 1.5  # along the view; Sauvageat (2023), chapter 6


class Errors(Table):
    """Settings of the error budget."""

    apriori_change: Annotated[Number, Field(gt=-1)] = 0.1


class Recovery(Table):
    """Finding a limb scan's line again when the oscillator has drifted."""

    line_hz: Positive
    slope_range_m: Range = Field(default_factory=lambda: [40e3, 60e3])
    slope_threshold_k_m: Number = -0.0045
    max_shift_hz: Positive = 250e6


class Period(Table):
    """Changes that hold from `start` up to, but not including, `end`."""

    start: Time | None = None
    end: Time | None = None
    changes: dict[str, Any]


class BaseSetup(Table, abc.ABC):
    """The part of a setup that does not depend on the kinds of entry.

    `instruments.elements.setup.Setup` adds the rest, so that this folder does not import the forward model.
    """

    name: str = "unnamed"
    level1: Level1 | None = None
    odin: OdinTable | None = None
    observer: ObserverTable
    surface: Surface = Field(default_factory=Surface)
    atmosphere: AtmosphereTable = Field(default_factory=AtmosphereTable)
    absorption: Absorption
    grids: Grids = Field(default_factory=Grids)
    sensor: Sensor
    noise: Noise = Field(default_factory=Noise)
    band: Annotated[list[Band], listed] = Field(default_factory=list)
    solver: Solver = Field(default_factory=Solver)
    checks: Checks = Field(default_factory=Checks)
    retrieve: Sequence[Table] = Field(default_factory=list)
    uncertainty: Sequence[Table] = Field(default_factory=list)
    fixed: Sequence[Table] = Field(default_factory=list)
    errors: Errors = Field(default_factory=Errors)
    recovery: Recovery | None = None
    period: list[Period] = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> "BaseSetup":
        names = [band.name for band in self.bands]
        if len(set(names)) < len(names):
            raise ValueError(f"each [[band]] needs its own name, and '{MAIN}' is the first spectrum's.")
        if any(band.sensor and band.sensor.unit != self.sensor.unit for band in self.band):
            raise ValueError(f'every band must have the unit of [sensor], "{self.sensor.unit}".')
        for table in {"level1", "odin"} & {key for period in self.period for key in period.changes}:
            raise ValueError(f"a file must be read before its date is known, so no [[period]] can change [{table}].")
        if self.odin and not self.limb:
            raise ValueError("[odin] is for limb scans. Remove it.")
        if self.recovery and not self.limb:
            raise ValueError("[recovery] is for limb scans. Remove it.")
        if self.limb and any(band.zenith_angle_deg is not None for band in self.band):
            raise ValueError("bands of a limb scan share its views. Remove their zenith_angle_deg.")
        if self.absorption.zeeman and self.atmosphere.magnetic_field_t is None:
            raise ValueError(
                'the Zeeman effect needs a magnetic field. Set atmosphere.magnetic_field_t to "igrf", or to '
                "[east, north, up] in tesla."
            )
        return self

    @abc.abstractmethod
    def check_entries(self) -> None:
        """Raise an `InputError` for an entry that does not suit its list, or the rest of the setup."""

    @abc.abstractmethod
    def idle_keys(self) -> dict[str, str]:
        """The dotted keys that have no effect beside the others, each with the reason."""

    @property
    def limb(self) -> bool:
        return self.observer.tangent_altitude_m is not None

    @property
    def stored_atmosphere(self) -> StoredAtmosphere | None:
        return self.level1.atmosphere if self.level1 else None

    @property
    def takes_weather_wind(self) -> bool:
        """Whether the wind is read from the weather files. By default, only a setup that can see wind reads it."""
        if self.atmosphere.weather_wind is not None:
            return self.atmosphere.weather_wind
        return self.observer.has_several_azimuths or bool(self.retrieved_winds)

    @property
    def retrieved_winds(self) -> set[str]:
        """The retrieved components of the wind: "eastward", "northward", both or neither."""
        return {component for entry in self.retrieve if (component := getattr(entry, "wind_component", None))}

    @property
    def own_isotopologues(self) -> list[str]:
        """The names of the isotopologues that have profiles of their own, such as O3-2."""
        entries: list[Any] = [entry for role in ROLES for entry in getattr(self, role)]
        return [own.name for entry in entries if (own := entry.own_isotopologue())]

    @property
    def bands(self) -> list[Band]:
        """Every part of the measurement, the main spectrum first."""
        return [Band.model_construct(name=MAIN, sensor=self.sensor, noise=self.noise), *self.band]

    @property
    def tolerance_k(self) -> float:
        """The tolerance of the grids. Its default is larger for limb spectra, which are about 20 times noisier."""
        return self.grids.tolerance_k or (0.04 if self.limb else 0.005)
