"""Checking that the views of a measurement can see the horizontal wind."""

import warnings

import numpy as np
from jaxtyping import Bool

from instruments.elements.setup import Setup
from instruments.elements.wind import are_opposed, unseen_wind
from instruments.retrieval.inputs.screening import ViewGeometry
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere
from rtcore.errors import InputWarning
from rtcore.sky.fields import fastest_horizontal_wind_m_s, has_horizontal_wind, with_still_air

_CURE = "Give each view its azimuth, in the file or in observer.azimuth_deg."


def with_usable_wind(air: Atmosphere, setup: Setup, geometry: ViewGeometry, uncertainties: bool) -> Atmosphere:
    """The air with a wind that these views can use.

    Without azimuths, the atmosphere's own wind is left out. If the setup varies the wind, the spectrum is rejected.
    """
    retrieved = setup.retrieved_winds
    uncertain = setup.uncertainty if uncertainties or setup.solver.fold_uncertainties else []
    is_varied = bool(retrieved) or any(entry.wind_component for entry in uncertain)
    if not (is_varied or has_horizontal_wind(air)):
        return air
    if setup.observer.great_circle and not abs(geometry.latitude_deg) < 90:
        raise Rejected(Outcome.INVALID_GEOMETRY, "observer.great_circle needs a latitude off the pole. Give one.")
    if np.isfinite(geometry.azimuth_deg).all():
        if problem := unseen_wind(retrieved, geometry.zenith_deg, geometry.azimuth_deg):
            raise Rejected(Outcome.INVALID_GEOMETRY, f"{problem} Check the file's azimuths, or choose other views.")
        return air
    if is_varied:
        raise Rejected(Outcome.INVALID_GEOMETRY, f"a horizontal wind needs azimuths, and a view has none. {_CURE}")
    if fastest_horizontal_wind_m_s(air):
        message = f"the atmosphere's horizontal wind is not used, since a view has no azimuth. {_CURE}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return with_still_air(air)


def wind_is_opposed(setup: Setup, geometry: ViewGeometry, is_good: Bool[np.ndarray, " view"]) -> bool:
    """Whether the good views look to both sides of each retrieved component. A limb scan is not expected to."""
    return setup.limb or are_opposed(setup.retrieved_winds, geometry.zenith_deg[is_good], geometry.azimuth_deg[is_good])
