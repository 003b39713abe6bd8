"""The engines of one setup, each built when a spectrum first needs it."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from instruments.atmospheres.source import AtmosphereSource
from instruments.forward.scene import Element
from instruments.planning.builder import Engine, build_engine
from instruments.planning.views import Views, planned_views, setup_zenith_deg
from instruments.sensor.channels import Channels, setup_channels
from instruments.setups.schema import Setup
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere
from rtcore.cache import digest
from rtcore.errors import InputError

_KEPT = 12
_VIEW_STEP = 8
_THERMOMETER = Channels(np.zeros(1), np.ones(1), np.zeros(1, int))


class Engines:
    def __init__(self, setup: Setup, elements: Sequence[Element] = (), like: "Engines | None" = None) -> None:
        """The grids of `like` are reused where they serve, and with them its compiled programs."""
        self.setup = setup
        self._elements = elements
        self._like = like
        self.atmospheres = AtmosphereSource(setup)
        self.channels = {
            band.name: setup_channels(band.sensor) if band.sensor else _THERMOMETER for band in setup.bands
        }
        self._built: collections.OrderedDict[Any, Engine] = collections.OrderedDict()

    def own(self, uncertainties: bool = False) -> Engine:
        """For the setup's own views and channels."""
        air = self.atmospheres.reference
        zenith_deg = setup_zenith_deg(self.setup)
        views = planned_views(self.setup, air, self.setup.observer.altitude_m, zenith_deg)
        return self._engine(air, self.channels, views, len(zenith_deg), uncertainties)

    def serving(
        self, air: Atmosphere, channels: dict[str, Channels], views: Views, count: int, uncertainties: bool
    ) -> Engine:
        """Scans are filled up to a few sizes. A fault of the setup is raised, and one of the spectrum flagged."""
        own_count = len(setup_zenith_deg(self.setup))
        count = own_count if count <= own_count else -(-count // _VIEW_STEP) * _VIEW_STEP
        try:
            return self._engine(air, channels, views, count, uncertainties)
        except InputError as error:
            self.own(uncertainties)
            raise Rejected(Outcome.INVALID_SPECTRUM, str(error)) from None

    def _engine(
        self, air: Atmosphere, channels: dict[str, Channels], views: Views, count: int, uncertainties: bool
    ) -> Engine:
        key = (
            None if air is self.atmospheres.reference else digest(air),
            tuple(None if own is self.channels[name] else digest(own) for name, own in channels.items()),
            views,
            count,
            uncertainties,
        )
        if key not in self._built:
            like = self._like._built.get(key) if self._like else None
            self._built[key] = build_engine(
                setup=self.setup,
                air=air,
                channels=channels,
                views=views,
                view_count=count,
                uncertainties=uncertainties,
                extra=self._elements,
                like=like,
            )
            if len(self._built) > _KEPT:
                self._built.popitem(last=False)
        self._built.move_to_end(key)
        return self._built[key]
