"""The tables that describe a sensor and its noise."""

from typing import Annotated, Literal

import numpy as np
from jaxtyping import Float
from pydantic import AfterValidator, Field, model_validator

from instruments.setups.base import (
    Name,
    Number,
    Numbers,
    Positive,
    Positives,
    Share,
    SkyFrequency,
    Table,
    listed,
    listed_ranges,
    lowered,
)
from instruments.setups.polarisation import NAMED, Polarisation, rotate_weights
from rtcore.arrays import Array

MAX_CHANNELS = 1 << 20
MAX_WINDOW_TRANSMITTANCE = 1.1  # a measured one may exceed 1: GROMORA has 1.0105 for SOMORA in 2014
MAX_VIEWS = 500
ZenithAngle = Annotated[Number, Field(ge=0, le=180)]
CorrelationShape = Annotated[Literal["exponential", "gaussian", "linear"], lowered]
FrequencyRange = Annotated[list[SkyFrequency], Field(min_length=2, max_length=2), AfterValidator(sorted)]
ChannelNumber = Annotated[int, Field(ge=0, strict=True)]
# One channel, or the first and the last of a run.
ChannelNumbers = Annotated[list[ChannelNumber], listed, Field(min_length=1, max_length=2), AfterValidator(sorted)]


class ChannelsTable(Table):
    """One run of channels: evenly spaced, listed, or in a file.

    Frequencies are sky frequencies of the primary sideband.
    """

    first_hz: SkyFrequency | None = None
    spacing_hz: Number | None = None
    count: Annotated[int, Field(gt=0, le=MAX_CHANNELS)] | None = None
    frequency_hz: Annotated[list[SkyFrequency], listed, Field(min_length=1, max_length=MAX_CHANNELS)] | None = None
    file: str | None = None
    width_hz: Positives | None = None

    @model_validator(mode="after")
    def _complete(self) -> "ChannelsTable":
        self.require_one("first_hz", "frequency_hz", "file")
        if len(self.given("first_hz", "spacing_hz", "count")) not in (0, 3) or self.spacing_hz == 0:
            raise ValueError("evenly spaced channels need first_hz, count and a spacing_hz that is not zero.")
        return self


class ChannelResponse(Table):
    """How a channel weights the frequencies around its centre."""

    shape: Annotated[Literal["sinc2", "hanning", "gaussian", "rectangular", "tabulated"], lowered]
    fwhm_hz: Positive | None = None
    cut_sigmas: Annotated[Number, Field(ge=1, le=10)] = 5.0
    file: str | None = None
    offset_hz: Numbers | None = None
    gain: Numbers | None = None

    @model_validator(mode="after")
    def _complete(self) -> "ChannelResponse":
        if self.fwhm_hz and self.shape != "gaussian":
            raise ValueError('fwhm_hz belongs to shape = "gaussian". Remove it.')
        if self.shape == "tabulated":
            self.require_one("file", "offset_hz")
            self.require_same_length("offset_hz", "gain")
        elif self.given("file", "offset_hz", "gain"):
            raise ValueError('a table belongs to shape = "tabulated". Change the shape or remove the table.')
        return self


class MixerTable(Table):
    """The local oscillator, and the share of the image sideband."""

    lo_hz: SkyFrequency
    image_gain: Share | None = None
    martin_puplett_m: Positive | None = None
    file: str | None = None
    offset_hz: Numbers | None = None
    gain: Numbers | None = None

    @model_validator(mode="after")
    def _complete(self) -> "MixerTable":
        self.require_one("image_gain", "martin_puplett_m", "file", "offset_hz")
        self.require_same_length("offset_hz", "gain")
        return self


class Antenna(Table):
    """The antenna's pattern in zenith angle."""

    fwhm_deg: Annotated[Positive, Field(le=30)] | None = None
    file: str | None = None
    offset_deg: Numbers | None = None
    gain: Numbers | None = None
    smear_deg: Positive | None = None
    smear_m: Positive | None = None
    smear_s: Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> "Antenna":
        self.require_one("fwhm_deg", "file", "offset_deg")
        self.require_same_length("offset_deg", "gain")
        if self.smear_deg and self.smear_m:
            raise ValueError("give smear_deg or smear_m, not both.")
        return self


class Window(Table):
    """A window in front of the antenna, for spectra that are not corrected for it."""

    transmittance: Annotated[Positive, Field(le=MAX_WINDOW_TRANSMITTANCE)] = 1.0
    temperature_k: Positive = 290.0


class ReferenceAbsorber(Table):
    """An absorber in the reference beam, which makes that beam as bright as the view."""

    transmittance: Share
    temperature_k: Positive = 290.0


class Loads(Table):
    """The loads' temperatures, as the calibration assumed them."""

    hot_k: Positive = 295.0
    cold_k: Positive = 77.0

    @model_validator(mode="after")
    def _check_order(self) -> "Loads":
        if self.hot_k <= self.cold_k:
            raise ValueError("hot_k must be above cold_k.")
        return self


class Sensor(Table):
    """The radiometer, from the antenna to the channels."""

    unit: Annotated[Literal["planck", "rayleigh-jeans"], lowered]
    channels: Annotated[list[ChannelsTable], listed, Field(min_length=1)]
    channel_response: ChannelResponse = Field(default_factory=lambda: ChannelResponse(shape="rectangular"))
    sub_band_edges_hz: Annotated[list[SkyFrequency], listed, Field(max_length=63), AfterValidator(sorted)] | None = None
    mixer: MixerTable | None = None
    frequency_throw_hz: Number | None = None
    reference_zenith_angle_deg: ZenithAngle | None = None
    reference_absorber: ReferenceAbsorber | None = None
    antenna: Antenna | None = None
    window: Window = Field(default_factory=Window)
    loads: Loads = Field(default_factory=Loads)
    frequency_correction_hz: Number | None = None
    exclude_channels: Annotated[list[ChannelNumbers], listed] | None = None
    exclude_hz: Annotated[list[FrequencyRange], listed_ranges] | None = None
    keep_hz: FrequencyRange | None = None
    bin: Annotated[int, Field(ge=1, le=MAX_CHANNELS, strict=True)] = 1
    polarisation: Polarisation | None = None
    polarisation_angle_deg: Annotated[Number, Field(ge=-360, le=360)] | None = None
    polarisation_per_azimuth: Annotated[int, Field(ge=-2, le=2, strict=True)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Sensor":
        if self.reference_absorber and self.reference_zenith_angle_deg is None:
            raise ValueError("a reference_absorber needs a reference beam. Add reference_zenith_angle_deg.")
        if self.reference_absorber and self.stokes_weights[0] != 1:
            raise ValueError("with a reference_absorber, the polarisation's weight of I must be 1. Scale the weights.")
        if self.polarisation is None and (turns := self.given("polarisation_angle_deg", "polarisation_per_azimuth")):
            raise ValueError(f'{turns[0]} turns a linear polarisation. Give one, such as polarisation = "vertical".')
        return self

    @property
    def is_switched(self) -> bool:
        """Whether a spectrum is a difference, in which the sky's brightness cancels."""
        return bool(self.frequency_throw_hz) or self.reference_zenith_angle_deg is not None

    @property
    def stokes_weights(self) -> Float[Array, " 4"]:
        given = self.polarisation or "total"
        return rotate_weights(
            np.array(NAMED[given] if isinstance(given, str) else given), self.polarisation_angle_deg or 0.0
        )


class NoiseCorrelation(Table):
    """The correlation of the noise between neighbouring channels."""

    shape: CorrelationShape
    length_channels: Annotated[Positive, Field(le=20)]


class Noise(Table):
    """The noise of a channel, given as a number or as a method that estimates it."""

    sigma_k: Annotated[Literal["estimate", "radiometer", "wing", "level1"], lowered] | Numbers = "estimate"
    scale: Positive = 1.0
    correlation: NoiseCorrelation | None = None
    system_temperature_k: Positive | None = None
    receiver_temperature_k: Positive | None = None
    integration_time_s: Positive | None = None
    radiometer_factor: Positive = 1.0
    wing_hz: Annotated[list[SkyFrequency], Field(min_length=2, max_length=2)] | None = None
    wing_order: Annotated[int, Field(ge=0, le=10)] = 2
    simulated_k: Positive | None = None
    prefer_level1: bool | None = None

    @model_validator(mode="after")
    def _complete(self) -> "Noise":
        if isinstance(self.sigma_k, list) and min(self.sigma_k) <= 0:
            raise ValueError("sigma_k must be above zero, or the noise covariance is not positive definite.")
        if self.sigma_k == "radiometer" and len(self.given("system_temperature_k", "receiver_temperature_k")) != 1:
            raise ValueError(
                'sigma_k = "radiometer" needs system_temperature_k, or receiver_temperature_k, to which the sky is '
                "added. Give one of them."
            )
        if self.sigma_k == "wing" and not self.wing_hz:
            raise ValueError('sigma_k = "wing" needs wing_hz. Add it.')
        if self.prefer_level1 and (self.is_estimated or self.follows_sky):
            raise ValueError("prefer_level1 needs a noise that does not follow the spectrum. Set it to false.")
        return self

    @property
    def is_estimated(self) -> bool:
        """Whether the noise is estimated from the spectrum itself."""
        return self.sigma_k in ("estimate", "wing")

    @property
    def needs_a_measurement(self) -> bool:
        return self.is_estimated or self.sigma_k == "level1"

    @property
    def follows_sky(self) -> bool:
        return self.sigma_k == "radiometer" and self.receiver_temperature_k is not None


class Band(Table):
    """A further part of the measurement: another spectrum, or the air temperature at the sensor."""

    name: Name
    kind: Annotated[Literal["spectrum", "ground-temperature"], lowered] = "spectrum"
    sensor: Sensor | None = None
    noise: Noise
    zenith_angle_deg: ZenithAngle | None = None

    @model_validator(mode="after")
    def _complete(self) -> "Band":
        if (self.sensor is None) == (self.kind == "spectrum"):
            raise ValueError("a spectrum needs a sensor table, and a ground temperature must not have one.")
        return self

    @property
    def follows_views(self) -> bool:
        """Whether the band has a spectrum for each view of the measurement. Otherwise it has only one."""
        return self.sensor is not None and self.zenith_angle_deg is None
