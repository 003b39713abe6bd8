"""The base class of every kind of entry, with all methods that the rest of the code may call.

An entry holds the keys of one table in [[retrieve]], [[uncertainty]] or [[fixed]]. It checks them, tells the planning
what it needs, and builds the `Element` that the forward model runs.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from instruments.elements.extents import GasRange
from instruments.elements.isotopologues import OwnIsotopologue
from instruments.forward.element import Element
from instruments.sensor.channels import Channels
from instruments.sensor.ripple import Knots, Ripple
from instruments.setups.base import Curve, Name, Positive, Table, listed, lowered
from instruments.setups.schema import MAIN, BaseSetup
from instruments.setups.sensor import Sensor
from oem.algebra import is_traced
from rtcore import Absorber, Atmosphere, LineList
from rtcore.arrays import Array, namespace
from rtcore.errors import InputError, suggest

REACH_SIGMAS = 6  # grids serve shifts up to this many sigmas
# In release 0.1, every entry had all these keys, in this order. Programs read them, and stored setups list them so.
# A new kind adds nothing here.
_RELEASED_KEYS = """
    sigma sigma_relative sigma_absolute correlation kind name value sigma_hz sigma_deg sigma_m sigma_k sigma_m_s
    covariance species unit pressure_pa altitude_m bottom_pa top_pa hydrostatic per_view bands periods_hz near_hz
    isotopologue model coefficient
""".split()  # noqa: SIM905


@dataclasses.dataclass(frozen=True)
class BuildContext:
    """What an element is built from, besides its entry."""

    setup: BaseSetup
    air: Atmosphere  # the reference atmosphere
    yearly_mean: Callable[[], Atmosphere]
    lines: LineList
    absorber: Absorber
    beams: dict[str, Bool[np.ndarray, " beam"]]  # for each band, which of the observer's beams are its
    view_counts: dict[str, int]  # for each band
    channels: dict[str, Channels]
    view_of_beam: Float[np.ndarray, "beam view"]  # 1 where a beam belongs to a view. A fixed band takes the first.
    retrieved_ranges: list[GasRange]


@dataclasses.dataclass(frozen=True)
class Margins:
    """How far an entry can move features across the grids."""

    line_shift_hz: float = 0.0
    wind_m_s: float = 0.0  # along the line of sight
    horizontal_wind_m_s: float = 0.0
    channel_shift_hz: float = 0.0  # in its bands
    stretch: float = 0.0  # as a share of a channel's distance from the middle of its band
    width_factors: tuple[float, float] = (1.0, 1.0)  # the least and the most, on the channels of its bands
    field_factors: tuple[float, float] = (1.0, 1.0)  # the least and the most, on the magnetic field


class LineChoice(NamedTuple):
    """The arguments of `match_lines`."""

    species: str
    near_hz: float | None
    isotopologue: int | None


class CoefficientRange(NamedTuple):
    """The values that a coefficient of a user's absorber may take."""

    model: str
    coefficient: str
    low: float
    high: float


class Entry(Table):
    """A subclass declares its keys as fields, writes `build`, and overrides what else applies to it."""

    kind: Annotated[str, lowered]
    name: Annotated[str, Field(pattern=r"^\w[\w ./()%+-]*$", max_length=80)] | None = None
    time_correlation_s: Positive | None = None
    shared: bool | None = None

    unknown_key_words = "this kind has no key"
    prefix: ClassVar[str] = ""  # of its variables in level 2; by default, the kind
    acts_last: ClassVar[bool] = False  # whether it acts after the profiles, as a factor on one must
    usual_sigma: ClassVar[float] = 1.0  # it sets the room on the grids, if `as_function` varies a fixed value
    sensor_tables: ClassVar[tuple[str, ...]] = ()  # the tables of the sensor that have an effect through it

    @abc.abstractmethod
    def build(self, name: str, context: BuildContext) -> Element:
        """Build the element, with its prior, its effect on the scene and the labels of its outputs."""

    def rebuild(self, element: Element, context: BuildContext) -> Element:
        """Build the element again for `as_function`. Some of the entry's numbers are then traced by JAX.

        What the grids were planned for must stay as it is in `element`. A key that fails here is refused by name.
        """
        return self.build(element.name, context)

    def ripples(self, name: str, context: BuildContext) -> tuple[Ripple, ...]:
        """The ripples that a retrieval integrates out. If there are any, the entry's element is not retrieved."""
        return ()

    # Its settings.

    @property
    def band_names(self) -> tuple[str, ...]:
        return (MAIN,)

    @property
    def detail(self) -> str:
        """A few words that distinguish this entry from another of its kind."""
        return next((band for band in self.band_names if band != MAIN), "")

    @property
    def wind_component(self) -> str | None:
        """The horizontal wind component that the entry changes. Such an entry needs azimuths."""
        return None

    @property
    def default_prefix(self) -> str:
        return f"{self.detail} {self.prefix or self.kind}"

    @property
    def sigma_keys(self) -> list[str]:
        """The keys under which its sigma is given: `sigma`, or the same with a unit, such as `sigma_hz`."""
        keys = [key for key in type(self).model_fields if key.split("_")[0] == "sigma"]
        return self.given(*(key for key in keys if key not in ("sigma_relative", "sigma_absolute")))

    @property
    def given_sigma(self) -> list[float] | Curve | None:
        return getattr(self, self.sigma_keys[0]) if self.sigma_keys else None

    @property
    def has_prior(self) -> bool:
        return self.given_sigma is not None

    @property
    def correlation_times_s(self) -> tuple[float, ...]:
        """The correlation time of each term of the prior.

        It is 0 for a term that is not linked, and infinite if shared.
        """
        return (math.inf if self.shared else self.time_correlation_s or 0.0,)

    @property
    def is_linked(self) -> bool:
        return any(self.correlation_times_s)

    @property
    def acts_when_fixed(self) -> bool:
        """Whether it changes anything when it is held at its a priori."""
        return False

    def positive_sigmas(self, count: int | None = None) -> Float[Array, " count"]:
        """The entry's sigmas. Only [[fixed]] allows an entry without a sigma. That gets the kind's usual one."""
        given = self.given_sigma or [self.usual_sigma]
        if not isinstance(given, list) or len(given) not in (1, count or len(given)):
            raise InputError(f"sigma must be {f'one number or {count}' if count != 1 else 'one number'}. Correct it.")
        if not is_traced(given) and min(given) <= 0:
            raise InputError("sigma must be above zero, or the prior covariance is not positive definite.")
        xp = namespace(given)
        return xp.broadcast_to(xp.array(given, float), count or len(given))

    def check(self, role: str, setup: BaseSetup) -> None:
        """Raise an `InputError` if the entry does not suit its role (see `ROLES`) or the rest of the setup."""
        if len(self.sigma_keys) > 1:
            raise InputError("its sigma is given twice. Keep one.")
        if role != "fixed" and not self.has_prior:
            raise InputError("it needs a sigma. Add one.")
        if self.shared and self.time_correlation_s:
            raise InputError("it is shared, and also has a time_correlation_s. Keep one.")
        if self.is_linked and role != "retrieve":
            raise InputError("only what is retrieved can be shared, or correlated in time. Move it to [[retrieve]].")
        spectra = [band.name for band in setup.bands if band.sensor]
        for band in self.band_names:
            if band not in spectra:
                raise InputError(f"there is no band '{band}'. {suggest(band, spectra)}")

    def idle_keys(self, role: str, setup: BaseSetup) -> dict[str, str]:
        """Its keys that have no effect, each with the words that follow "has no effect"."""
        return {}

    # What it needs from the planning.

    def margins(self, held: bool) -> Margins:
        """The room that the grids must leave for this entry. `held` is True if it stays at its a priori."""
        return Margins()

    def with_needed_fields(self, air: Atmosphere) -> Atmosphere:
        """The atmosphere with any missing profile that this entry changes."""
        return air

    def needed_levels_pa(self, air: Atmosphere) -> Float[np.ndarray, " level"]:
        """The levels at which the entry puts a corner into a profile."""
        return np.zeros(0)

    def varied_gas(self) -> str | None:
        """A gas whose lines the grids must resolve, however little of it the a priori holds."""
        return None

    def own_isotopologue(self) -> OwnIsotopologue | None:
        """An isotopologue that the entry takes out of its gas."""
        return None

    def gas_range(self, air: Atmosphere) -> GasRange | None:
        """The range in which the entry changes a gas's amount. No other entry may retrieve the gas there."""
        return None

    def coefficient_range(self, absorber: Absorber, held: bool) -> CoefficientRange | None:
        """What the entry can do to a user's absorber. The grids must resolve that absorber over the whole range."""
        return None

    def named_line(self) -> LineChoice | None:
        """A line that must be kept, however weak."""
        return None

    def baseline_columns(
        self, frequency_hz: Float[np.ndarray, " channel"]
    ) -> Float[np.ndarray, "channel coefficient"] | None:
        """If the entry is a baseline, what each of its coefficients adds to the channels of its band."""
        return None

    def baseline_design(self, sensor: Sensor, channels: Channels) -> Float[np.ndarray, "member coefficient"] | None:
        """The same for a whole band, before it is binned. A baseline may repeat its columns in parts of the band."""
        return self.baseline_columns(channels.unbinned.frequency_hz)

    def ripple_knots(self, channels: Channels) -> Knots | None:
        """If the entry is a ripple, the knots of the spline that it adds to a band with these channels."""
        return None

    # What release 0.1 promised.

    @model_serializer(mode="wrap")
    def _in_released_order(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        table = serialise(self)
        return {key: table[key] for key in _RELEASED_KEYS if key in table} | table

    if not TYPE_CHECKING:  # so that a type checker still reports the key of another kind in our code

        def __getattr__(self, name: str) -> Any:
            return None if name in _RELEASED_KEYS else super().__getattr__(name)


class BandEntry(Entry):
    """An entry that applies to some of the bands. By default, it applies to the first."""

    bands: Annotated[list[Name], listed, Field(min_length=1)] | None = None

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(self.bands or [MAIN])

    def sensors(self, setup: BaseSetup) -> list[Sensor]:
        """The sensors of the entry's bands."""
        return [band.sensor for band in setup.bands if band.sensor and band.name in self.band_names]

    def beams(self, context: BuildContext) -> Bool[np.ndarray, " beam"]:
        """A mask of the beams of the entry's bands."""
        return np.any([context.beams[band] for band in self.band_names], axis=0)

    def require_one_band(self) -> None:
        if len(self.band_names) > 1:
            raise InputError("it belongs to one band. Write an entry for each.")
