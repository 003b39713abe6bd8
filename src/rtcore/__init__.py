"""From an atmosphere and lines to monochromatic brightness. Importing it switches JAX to float64."""

import jax

from rtcore.absorption.coefficients import Absorber, absorption_per_m
from rtcore.atmosphere import Atmosphere, hydrostatic_altitude_m
from rtcore.catalogues import read_lines
from rtcore.catalogues.download import download_lines
from rtcore.catalogues.line_csv import built_in_lines
from rtcore.errors import InputError
from rtcore.lines.cross_sections import LineShape
from rtcore.lines.line_list import LineList
from rtcore.lines.own_shape import LineState
from rtcore.lines.shapes import doppler, lorentz, speed_dependent_voigt, voigt
from rtcore.planning.plan import plan_sky
from rtcore.planning.selection import select_lines
from rtcore.sky.brightness import Sky, brightness_from_absorption_k, brightness_k
from rtcore.spectrum import spectrum_k
from rtcore.support.display import hide_annotations
from rtcore.support.former_paths import keep_former_paths
from rtcore.transfer.planck import planck_temperature_k, radiance_k
from rtcore.transfer.rays import Observer, zenith_for_tangent_deg

jax.config.update("jax_enable_x64", True)
keep_former_paths()

__all__ = [
    "Absorber",
    "Atmosphere",
    "InputError",
    "LineList",
    "LineShape",
    "LineState",
    "Observer",
    "Sky",
    "absorption_per_m",
    "brightness_from_absorption_k",
    "brightness_k",
    "built_in_lines",
    "doppler",
    "download_lines",
    "hydrostatic_altitude_m",
    "lorentz",
    "plan_sky",
    "planck_temperature_k",
    "radiance_k",
    "read_lines",
    "select_lines",
    "spectrum_k",
    "speed_dependent_voigt",
    "voigt",
    "zenith_for_tangent_deg",
]

for _name in __all__:
    hide_annotations(globals()[_name])
