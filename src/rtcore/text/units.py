"""The units that headers and attributes may name, and their conversion to ours, which are SI."""

import re
import unicodedata
from typing import Any

import numpy as np
from jaxtyping import Real

from rtcore.constants import ATMOSPHERE_PA, HZ_PER_WAVENUMBER, KELVIN_PER_HZ
from rtcore.errors import InputError

_CELSIUS = ("c", "degc", "celsius", "degreec", "degreesc", "degreecelsius", "degreescelsius")
_PRESSURE = {"pa": 1.0, "pascal": 1.0, "kpa": 1e3, "bar": 1e5, "atm": ATMOSPHERE_PA}
_PRESSURE |= dict.fromkeys(("hpa", "mbar", "mb", "millibar", "millibars"), 100.0)
_FREQUENCY = {"hz": 1.0, "hertz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12, "cm1": HZ_PER_WAVENUMBER}

PER_CENT = ("%", "percent", "pct")
TEXTS = ("text", "time")  # the quantities that are not numbers

# Each quantity's units, as `normal_unit` spells them, with the factor to ours. "" means that none need be named.
UNITS: dict[str, dict[str, float]] = {
    "frequency": _FREQUENCY,
    "pressure": _PRESSURE,
    "partial pressure": {"mpa": 1e-3, "nbar": 1e-4, "nb": 1e-4, "pa": 1.0},
    "length": dict.fromkeys(("m", "meter", "meters", "metre", "metres", "gpm"), 1.0) | {"km": 1e3},
    "temperature": dict.fromkeys(("k", "kelvin", *_CELSIUS), 1.0),
    "temperature difference": dict.fromkeys(("k", "kelvin", *_CELSIUS), 1.0),
    "mass ratio": {"kgkg": 1.0, "kgkg1": 1.0, "gkg": 1e-3, "gkg1": 1e-3},
    "saturation": dict.fromkeys(PER_CENT, 0.01) | {"fraction": 1.0, "1": 1.0},
    "brightness": {"": 1.0, "k": 1.0, "kelvin": 1.0, "mk": 1e-3},
    "mixing ratio": dict.fromkeys(("", "vmr", "1", "molmol", "molmol1", "fraction", "ppv"), 1.0)
    | {"ppm": 1e-6, "ppmv": 1e-6, "ppb": 1e-9, "ppbv": 1e-9, "ppt": 1e-12, "pptv": 1e-12}
    | dict.fromkeys(PER_CENT, 0.01),
    "angle": dict.fromkeys(
        ("deg", "degree", "degrees", "degreenorth", "degreesnorth", "degreeeast", "degreeseast"), 1.0
    )
    | {"rad": 57.29577951308232},
    "duration": {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0, "h": 3600.0},
    "density": {"kgm3": 1.0, "gm3": 1e-3},
    "speed": {"ms": 1.0, "ms1": 1.0},
    "intensity": {"m2hz": 1.0, "hzm2": 1.0},
    "energy": {"k": 1.0, "cm1": HZ_PER_WAVENUMBER * KELVIN_PER_HZ},
    "width": {f + p: _FREQUENCY[f] / _PRESSURE[p] for f in ("hz", "khz", "mhz", "ghz", "cm1") for p in _PRESSURE},
    "per pressure": {form.format(p): 1 / _PRESSURE[p] for p in _PRESSURE for form in ("per{}", "1{}", "{}1")},
    "number": {"": 1.0, "1": 1.0},
    "text": {"": 1.0},
    "time": {"": 1.0},
}
UNITS["direction"] = UNITS["angle"]  # of a view, whose values may show that they are degrees
UNITS["place"] = UNITS["angle"] | {"": 1.0, "degn": 1.0, "dege": 1.0, "n": 1.0, "e": 1.0}  # always degrees


def normal_unit(unit: str) -> str:
    spelled = unicodedata.normalize("NFKC", unit).lower().strip()
    return "deg" if spelled == "°" else re.sub(r"[^\w%]|_", "", spelled)


def convert(values: Real[np.ndarray, "*shape"], unit: str, quantity: str, what: str) -> Any:
    """Convert values to our unit of `quantity`. `what` names them in an error."""
    known, name = UNITS[quantity], normal_unit(unit)
    if name not in known:
        quantity = "angle" if quantity == "direction" else quantity
        problem = f"has the unit '{unit}', which is not a known unit of {quantity}" if name else "names no unit"
        raise InputError(f"{what} {problem}. Name one of: {', '.join([u for u in known if u][:8])}.")
    return values + 273.15 if quantity == "temperature" and name in _CELSIUS else values * known[name]
