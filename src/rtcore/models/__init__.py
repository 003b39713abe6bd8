"""Complete absorption models, named as in ARTS: formulas for a whole gas or cloud that need no line list."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from rtcore.arrays import Array
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError, choose
from rtcore.models import continua, liquid, rosenkranz, rosenkranz_2022
from rtcore.models.terms import Absorption, Coefficients, FeltFrequencies

LIQUID_WATER = "liquid_water_kg_m3"
_WATER_PARTS = ("lines", "self continuum", "foreign continuum")


class AbsorptionModel(NamedTuple):
    """A row of `MODELS`."""

    absorber: str  # the profile that it needs: a gas, or LIQUID_WATER
    defaults: Callable[[], Mapping[str, Array | float]]
    absorption_per_m: Callable[[Coefficients, Atmosphere, FeltFrequencies], Absorption]
    parts: tuple[str, ...] = ()  # of its absorber's spectrum. Two models with the same part count it twice.
    second_isotopologue_ghz: tuple[float, ...] = ()  # its other lines are of the first


Model = AbsorptionModel  # its name in release 0.2

MODELS = {
    "H2O-PWR98": AbsorptionModel("H2O", rosenkranz.water_coefficients, rosenkranz.water_vapour, _WATER_PARTS),
    "H2O-PWR2022": AbsorptionModel(
        "H2O", rosenkranz_2022.water_coefficients, rosenkranz_2022.water_vapour, _WATER_PARTS
    ),
    "O2-PWR93": AbsorptionModel(
        "O2", partial(rosenkranz.oxygen_coefficients, 1993), rosenkranz.oxygen, ("lines", "continuum")
    ),
    "O2-PWR98": AbsorptionModel(
        "O2", partial(rosenkranz.oxygen_coefficients, 1998), rosenkranz.oxygen, ("lines", "continuum")
    ),
    "O2-PWR2022": AbsorptionModel(
        absorber="O2",
        defaults=rosenkranz_2022.oxygen_coefficients,
        absorption_per_m=rosenkranz_2022.oxygen,
        parts=("lines", "continuum"),
        second_isotopologue_ghz=rosenkranz_2022.RARE_OXYGEN_GHZ,
    ),
    "N2-SelfContPWR2022": AbsorptionModel(
        "N2", lambda: {"c": 9.95e-14, "x": 3.22}, rosenkranz_2022.nitrogen, ("continuum",)
    ),
    "N2-SelfContStandardType": AbsorptionModel(
        "N2", lambda: {"c": 1.05e-38, "x": 3.55}, continua.nitrogen_standard, ("continuum",)
    ),
    "N2-SelfContMPM93": AbsorptionModel(
        "N2", lambda: {"c": 2.296e-31, "x": 3.5}, continua.nitrogen_mpm93, ("continuum",)
    ),
    "H2O-SelfContStandardType": AbsorptionModel(
        "H2O", lambda: {"c": 1.796e-33, "x": 4.5}, continua.water_self, ("self continuum",)
    ),
    "H2O-ForeignContStandardType": AbsorptionModel(
        "H2O", lambda: {"c": 5.43e-35, "x": 0.0}, continua.water_foreign, ("foreign continuum",)
    ),
    "liquidcloud-MPM93": AbsorptionModel(LIQUID_WATER, dict, continua.liquid_cloud, ("droplets",)),
    "liquidcloud-PWR2015": AbsorptionModel(
        LIQUID_WATER, partial(liquid.coefficients_of, "R15"), liquid.rosenkranz_2015, ("droplets",)
    ),
    "liquidcloud-TKC2016": AbsorptionModel(
        LIQUID_WATER, partial(liquid.coefficients_of, "TKC"), liquid.turner_kneifel_cadeddu, ("droplets",)
    ),
}


def model_coefficients(name: str, changes: Mapping[str, float]) -> Coefficients:
    """A model's coefficients with `changes` applied. Every model has a `scale` that multiplies its result."""
    defaults = {**MODELS[name].defaults(), "scale": 1}
    coefficients: Coefficients = {key: np.asarray(value, float) for key, value in defaults.items()}
    for given, value in changes.items():
        key = choose(given, coefficients, f"coefficient of {name}")
        if coefficients[key].ndim:
            raise InputError(f"'{key}' of {name} has a value for each line. Scale it with a model-coefficient entry.")
        coefficients[key] = np.asarray(value, float)
    if "frequency_ghz" in coefficients:
        coefficients["replaced"] = np.zeros_like(coefficients["frequency_ghz"])
    return coefficients
