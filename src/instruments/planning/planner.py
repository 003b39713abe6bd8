"""The planned models of one setup. Each is built when a spectrum first needs it, and is then kept."""

import collections
import math
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.source import AtmosphereSource
from instruments.elements.setup import Setup
from instruments.forward.element import Element
from instruments.planning.builder import plan_model
from instruments.planning.magnetic import FieldRange, usual_field_range
from instruments.planning.planned import PlannedModel
from instruments.planning.reference import reference_for
from instruments.planning.views import PlannedViews, plan_views, setup_zenith_deg
from instruments.sensor.axes import Axes
from instruments.sensor.channels import Channels, setup_channels
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere
from rtcore.errors import InputError
from rtcore.support.cache import digest

_KEPT = 12
_VIEW_STEP = 8
_THERMOMETER = Channels(np.zeros(1), np.ones(1), np.zeros(1, int))


class Planner:
    def __init__(self, setup: Setup, elements: Sequence[Element] = (), like: "Planner | None" = None) -> None:
        """`elements` are the user's own. The grids of `like` are reused where they serve."""
        self.setup = setup
        self.atmospheres = AtmosphereSource(setup)
        self.channels = {
            band.name: setup_channels(band.sensor) if band.sensor else _THERMOMETER for band in setup.bands
        }
        self.axes = {band.name: Axes(setup, band.sensor, self.channels[band.name]) for band in setup.bands}
        self.planned: collections.OrderedDict[Hashable, PlannedModel] = collections.OrderedDict()
        self._elements = elements
        self._like = like

    def for_setup(self, uncertainties: bool = False) -> PlannedModel:
        """The model for the setup's own views and channels."""
        air = self.atmospheres.reference
        zenith_deg = setup_zenith_deg(self.setup)
        views = plan_views(self.setup, air, self.setup.observer.altitude_m, zenith_deg)
        channels = {band: axes.of_setup.used for band, axes in self.axes.items()}
        return self._model(
            air=air, channels=channels, views=views, view_count=len(zenith_deg), uncertainties=uncertainties
        )

    def for_measurement(
        self,
        *,
        air: Atmosphere,
        channels: dict[str, Channels],
        altitude_m: float,
        zenith_deg: Float[np.ndarray, " view"],
        uncertainties: bool,
        field_range: FieldRange | None = None,
    ) -> PlannedModel:
        """The model for one measurement. `field_range` replaces the setup's usual range.

        A fault of the setup raises an `InputError`, and a fault of the measurement raises `Rejected`.
        """
        views = plan_views(self.setup, air, altitude_m, zenith_deg)
        reference = reference_for(air, self.atmospheres.reference)
        view_count = self.setup.observer.view_count
        if len(zenith_deg) > view_count:  # scans are filled up to a few sizes, so that few programs are compiled
            view_count = math.ceil(len(zenith_deg) / _VIEW_STEP) * _VIEW_STEP
        try:
            return self._model(
                air=reference,
                channels=channels,
                views=views,
                view_count=view_count,
                uncertainties=uncertainties,
                field_range=field_range,
            ).for_air(air)
        except InputError as error:
            self.for_setup(uncertainties)  # if this fails too, the fault is the setup's
            raise Rejected(Outcome.INVALID_SPECTRUM, str(error)) from None

    def _model(
        self,
        *,
        air: Atmosphere,
        channels: dict[str, Channels],
        views: PlannedViews,
        view_count: int,
        uncertainties: bool,
        field_range: FieldRange | None = None,
    ) -> PlannedModel:
        # What is the setup's own needs no digest, which would be slow.
        air_key = None if air is self.atmospheres.reference else digest(air)
        channels_key = tuple(
            None if given is self.axes[band].of_setup.used else digest(given) for band, given in channels.items()
        )
        key = air_key, channels_key, views, view_count, uncertainties, field_range
        if key not in self.planned:
            self.planned[key] = plan_model(
                setup=self.setup,
                air=air,
                yearly_mean=lambda: self.atmospheres.yearly_mean,
                channels=channels,
                views=views,
                view_count=view_count,
                uncertainties=uncertainties,
                field_range=field_range or usual_field_range(self.setup),
                user_elements=self._elements,
                like=self._like.planned.get(key) if self._like else None,
            )
            if len(self.planned) > _KEPT:
                self.planned.popitem(last=False)
        self.planned.move_to_end(key)
        return self.planned[key]
