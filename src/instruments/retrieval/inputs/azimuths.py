"""The azimuth of each view of a measurement."""

import numpy as np
from jaxtyping import Float, Int

from instruments.elements.setup import Setup
from instruments.files.conventions.names import degrees_apart, mean_direction_deg
from instruments.files.measurement import Measurement
from instruments.status import Outcome, Rejected


def view_azimuths_deg(measurement: Measurement, setup: Setup, count: int) -> Float[np.ndarray, " view"]:
    """The azimuth of each view, or NaN if neither the file nor the setup has it.

    A view past the zenith looks backward.
    """
    of_setup = setup.observer.azimuth_deg
    azimuth_deg = np.full(count, measurement.azimuth_deg)
    if (stated_deg := measurement.view_azimuth_deg) is not None:
        if len(stated_deg) not in (1, count):
            reason = f"there are {len(stated_deg)} azimuths for {count} views. Give one, or one for each."
            raise Rejected(Outcome.INVALID_GEOMETRY, reason)
        azimuth_deg = np.broadcast_to(stated_deg, count)
    if not setup.observer.has_several_azimuths and of_setup is not None:
        azimuth_deg = np.where(np.isnan(azimuth_deg), np.ravel(of_setup)[0], azimuth_deg)
    if measurement.zenith_deg is not None and len(measurement.zenith_deg) == count:
        is_over = measurement.zenith_deg + (setup.observer.zenith_correction_deg or 0.0) < 0
        azimuth_deg = np.where(is_over, (azimuth_deg + 180) % 360, azimuth_deg)
    is_in_setups_order = measurement.views_in_order and count == setup.observer.view_count
    if setup.observer.has_several_azimuths and is_in_setups_order and np.isnan(azimuth_deg).all():
        return np.array(of_setup, float)
    return azimuth_deg


def common_azimuth_deg(measurement: Measurement, setup: Setup) -> float:
    """The mean azimuth of the views. It is NaN for views to opposite sides."""
    stated = (measurement.view_azimuth_deg, measurement.zenith_deg)
    count = next((len(values) for values in stated if values is not None), 1)
    return float(mean_direction_deg(view_azimuths_deg(measurement, setup, count)[None])[0])


def nearest_setup_views(
    setup: Setup, zenith_deg: Float[np.ndarray, " view"] | None, azimuth_deg: Float[np.ndarray, " view"]
) -> Int[np.ndarray, " view"]:
    """For each view, the index of the nearest view of a setup that has several azimuths."""
    apart_deg = degrees_apart(azimuth_deg[:, None], np.array(setup.observer.azimuth_deg))
    if zenith_deg is not None and setup.observer.zenith_angle_deg:
        apart_deg = apart_deg + abs(zenith_deg[:, None] - setup.observer.zenith_angle_deg)
    return apart_deg.argmin(axis=1)
