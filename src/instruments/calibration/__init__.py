"""From counts to brightness temperatures. The formulas take numbers, NumPy arrays or xarray data."""

from instruments.calibration.balancing import absorber_transmittance, correct_balanced
from instruments.calibration.corrections import (
    correct_leakage,
    correct_troposphere,
    correct_window,
    troposphere_temperature_k,
    tropospheric_opacity,
)
from instruments.calibration.loads import (
    chopper_wheel_k,
    hot_cold_k,
    nitrogen_temperature_k,
    receiver_temperature_k,
    sky_from_one_load_k,
    switched_k,
)
from instruments.calibration.sidebands import sideband_gains
from instruments.calibration.tipping import tipping_calibration, tipping_curve
from rtcore.support.display import hide_annotations

__all__ = [
    "absorber_transmittance",
    "chopper_wheel_k",
    "correct_balanced",
    "correct_leakage",
    "correct_troposphere",
    "correct_window",
    "hot_cold_k",
    "nitrogen_temperature_k",
    "receiver_temperature_k",
    "sideband_gains",
    "sky_from_one_load_k",
    "switched_k",
    "tipping_calibration",
    "tipping_curve",
    "troposphere_temperature_k",
    "tropospheric_opacity",
]

for _name in __all__:
    hide_annotations(globals()[_name])
