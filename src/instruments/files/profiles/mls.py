"""Aura MLS level 2, screened by status, quality, convergence and precision."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from instruments.files.conventions.time_numbers import from_counts
from instruments.files.datasets.netcdf import Group
from rtcore.errors import InputError, InputWarning


class Screening(NamedTuple):
    bottom_pa: float
    top_pa: dict[int, float]  # by the version of the data
    min_quality: float
    max_convergence: float
    least_vmr: float | None = None  # a profile with less, at 1 hPa or below, oscillates and is not to be used
    min_quality_low_down: float | None = None  # at 100 hPa and below


# Each pressure lies just beyond the last level that is useful.
SCREENING = {
    "CO": Screening(bottom_pa=21600.0, top_pa={4: 0.46, 5: 0.099}, min_quality=1.5, max_convergence=1.03),
    "O3": Screening(bottom_pa=26200.0, top_pa={4: 2.0, 5: 0.099}, min_quality=1.0, max_convergence=1.03),
    # The top of version 5's range is assumed.
    "H2O": Screening(
        bottom_pa=31700.0, top_pa={4: 0.21, 5: 0.099}, min_quality=0.7, max_convergence=2.0, least_vmr=0.101e-6
    ),
    # These are the rules of version 4, as HARP 1.16 applies them. That version 5 keeps them is assumed.
    "N2O": Screening(bottom_pa=6820.0, top_pa={4: 46.0, 5: 46.0}, min_quality=1.0, max_convergence=2.0),
    "temperature": Screening(
        bottom_pa=26200.0, top_pa={4: 0.099, 5: 0.099}, min_quality=0.2, max_convergence=1.03, min_quality_low_down=0.9
    ),
}
_RULES_OF_VERSION = {4: 4, 5: 5, 6: 5}  # for CO, that version 6 keeps the rules of version 5 is assumed
_TOP_OF_LEAST_VMR_PA, _LOW_DOWN_PA = 99.9, 9990.0
_LEAP_SECONDS = np.array(
    ["1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01", "2012-07", "2015-07", "2017-01"],
    "datetime64[ms]",
)


def read_mls(root: Group, species: str) -> dict[str, np.ndarray]:
    """Read the profiles of a gas, or of temperature. Values that fail the screening are NaN."""
    data, places = (root.child(f"HDFEOS/SWATHS/{species}/{name} Fields") for name in ("Data", "Geolocation"))
    if not (data and places) or species not in SCREENING:
        raise InputError(
            f"{root.source} has no MLS swath of {species}. Give its file. These are read: {', '.join(SCREENING)}."
        )
    vmr, error, status, quality, convergence = (
        data.numbers(data.require(name)) for name in ("L2gpValue", "L2gpPrecision", "Status", "Quality", "Convergence")
    )
    rule = SCREENING[species]
    pressure_pa = places.quantity(places.require("Pressure"), "pressure", unit="hPa")
    profile_ok = (status % 2 == 0) & (quality > rule.min_quality) & (convergence < rule.max_convergence)
    if rule.least_vmr:
        is_stated = vmr > -1  # and not the fill value
        profile_ok &= ~np.any(is_stated & (vmr < rule.least_vmr) & (pressure_pa > _TOP_OF_LEAST_VMR_PA), axis=1)
    in_range = (pressure_pa <= rule.bottom_pa) & (pressure_pa >= rule.top_pa[_version(root)])
    good = profile_ok[:, None] & (error > 0) & in_range
    if rule.min_quality_low_down:
        good &= (quality[:, None] > rule.min_quality_low_down) | (pressure_pa < _LOW_DOWN_PA)
    atomic = from_counts(places.numbers(places.require("Time")), "seconds since 1993-01-01", f"{root.source}: Time")
    return {
        "time": atomic - np.searchsorted(_LEAP_SECONDS, atomic).astype("timedelta64[s]"),
        "lat": places.numbers(places.require("Latitude")),
        "lon": places.numbers(places.require("Longitude")),
        "pressure_pa": np.broadcast_to(pressure_pa, vmr.shape),
        "vmr": np.where(good, vmr, np.nan),
        "error": np.where(good, error, np.nan),
    }


def _version(root: Group) -> int:
    """The version of the data whose screening applies. Files state theirs as V04-23 or v5.01."""
    attributes = root.child("HDFEOS/ADDITIONAL/FILE_ATTRIBUTES")
    stated = str((attributes or root).product.attrs.get("PGEVersion", ""))
    number = int(digits[0]) if (digits := re.search(r"\d+", stated)) else 0
    version = _RULES_OF_VERSION.get(number, 5 if number > 5 else 4)
    if number not in _RULES_OF_VERSION:
        warnings.warn(
            f"{root.source} has the PGEVersion '{stated}', whose screening is not known here. That of version "
            f"{version} is used. Compare it with the data quality document of your version.",
            InputWarning,
            stacklevel=2,
        )
    return version
