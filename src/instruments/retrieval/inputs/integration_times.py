"""The integration time of each view, and the smear that it gives the antenna of a scanning instrument."""

import warnings

import numpy as np
from jaxtyping import Float, Int

from instruments.files.measurement import Measurement
from instruments.planning.planned import PlannedModel
from instruments.planning.views import tangent_distance_m
from instruments.sensor.antenna import smear_deg, stretch_beams
from instruments.setups.schema import BaseSetup
from rtcore.errors import InputWarning

_LONGEST_SMEARS = 2.5  # the beams that were chosen for the setup's smear serve up to about this one


def view_times_s(
    measurement: Measurement, setup: BaseSetup, rows: Int[np.ndarray, " view"]
) -> Float[np.ndarray, " view"]:
    """The integration time of each of these views. It is NaN where the setup's time holds."""
    by_view_s = measurement.view_integration_time_s
    time_s = np.full(len(rows), measurement.integration_time_s) if by_view_s is None else by_view_s[rows]
    time_s = np.where(time_s > 0, time_s, measurement.integration_time_s)
    usual_s = setup.sensor.antenna and setup.sensor.antenna.smear_s
    if usual_s and (is_too_long := time_s > _LONGEST_SMEARS * usual_s).any():
        warnings.warn(
            f"{measurement.source}: an integration time over {_LONGEST_SMEARS * usual_s:g} s is too long for one view "
            "of this scan, so the setup's is used. Give each view's own time, or raise the smear and its smear_s.",
            InputWarning,
            stacklevel=2,
        )
        time_s = np.where(is_too_long, np.nan, time_s)
    return time_s


def antenna_stretch(
    planned: PlannedModel, time_s: Float[np.ndarray, " view"] | None
) -> Float[np.ndarray, "view 2"] | None:
    """The factor and the offset that take the planned beams to those of each view's integration time."""
    antenna, pointing = planned.setup.sensor.antenna, planned.model.bands[0].pointing
    if antenna is None or antenna.smear_s is None or pointing is None:
        return None
    usual_deg = smear_deg(antenna, tangent_distance_m(planned.setup, planned.views))
    shares = np.ones(planned.view_count) if time_s is None else np.where(time_s > 0, time_s / antenna.smear_s, 1.0)
    is_of_view = np.asarray(pointing.follows_view) > 0
    beams = np.asarray(pointing.offset_deg)[is_of_view], np.asarray(pointing.weight)[is_of_view]
    return stretch_beams(beams, usual_deg, shares * usual_deg)
