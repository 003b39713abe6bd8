"""Odin/SMR's level 2: the JSON of its web service, and its monthly netCDF files."""

import re
import warnings

import numpy as np

from instruments.files.conventions.time_numbers import from_counts
from instruments.files.datasets import odin_json
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.odin_json import OdinObject
from instruments.files.profiles.quantities import Quantity
from rtcore.errors import InputError, InputWarning

_LEAST_RESPONSE = 0.75  # Grieco et al. (2020). A level with less is mostly Odin's a priori.
_PRODUCT_NAME = "level2_product_name"


def is_odin_level2(root: Group) -> bool:
    return _PRODUCT_NAME in root.product.attrs


def _is_of(product: object, quantity: Quantity) -> bool:
    """A product is called "O3 / 501 GHz / 20 to 50 km". One such as "O3-668" or "O3-dummy" is not the gas."""
    return re.split(r"[\s/]", str(product).strip())[0].lower() == quantity.name.lower()


def read_odin_netcdf(root: Group, quantity: Quantity) -> dict[str, np.ndarray]:
    """Odin has filtered these files already."""
    if not _is_of(product := root.product.attrs[_PRODUCT_NAME], quantity):
        raise InputError(f"{root.source} holds '{product}', not {quantity.name}. Give that product's file.")
    values, error, response, pressure_pa, latitude_deg, longitude_deg, days = (
        root.numbers(root.require(name))
        for name in ("Profile", "ErrorNoise", "MeasResponse", "Pressure", "Lat1D", "Lon1D", "Time")
    )
    is_measured = response > _LEAST_RESPONSE
    return {
        "time": from_counts(days, "mjd", f"{root.source}: Time"),
        "lat": latitude_deg,
        "lon": longitude_deg,
        "pressure_pa": pressure_pa,
        "vmr": np.where(is_measured, values, np.nan),
        "error": np.where(is_measured, error, np.nan),
    }


def read_odin_json(path: str, quantity: Quantity) -> dict[str, np.ndarray]:
    every = odin_json.require_objects(path, odin_json.PROFILE, odin_json.FIT)
    products = [one for one in every if one.kind == odin_json.PROFILE]
    profiles = [one for one in products if _is_of(one.fields["product"], quantity)]
    if not profiles:
        held = ", ".join(dict.fromkeys(f"'{one.fields['product']}'" for one in products))
        raise InputError(f"{path} has no {quantity.name}, only {held}. Give a scan of a mode that has it.")
    rejected = _rejected_scans(path, [one for one in every if one.kind == odin_json.FIT], profiles)

    def by_level(name: str) -> np.ndarray:
        """Profiles with fewer levels are filled up with NaN."""
        rows = [one.numbers(name, len(one.numbers("Pressure", None))) for one in profiles]
        return np.array([np.pad(row, (0, max(map(len, rows)) - len(row)), constant_values=np.nan) for row in rows])

    is_used = (by_level("MeasResponse") > _LEAST_RESPONSE) & ~rejected[:, None]
    return {
        "time": np.array([one.times() for one in profiles]),
        "lat": np.array([one.numbers("Lat1D") for one in profiles]),
        "lon": np.array([one.numbers("Lon1D") for one in profiles]),
        "pressure_pa": by_level("Pressure"),
        "vmr": np.where(is_used, by_level("VMR" if quantity.is_gas else "Temperature"), np.nan),
        "error": np.where(is_used, by_level("ErrorNoise"), np.nan),
    }


def _rejected_scans(path: str, fits: list[OdinObject], profiles: list[OdinObject]) -> np.ndarray:
    """A mask of the profiles that Odin's filter rejects. A file that has no other is here because it was named."""
    is_poor = {float(fit.numbers("ScanID")): odin_json.is_poor_fit(fit) for fit in fits}
    scans = [float(one.numbers("ScanID")) for one in profiles]
    rejected = np.array([is_poor.get(scan, False) for scan in scans])
    if not is_poor.keys() >= set(scans):
        message = "Odin's filter of poor fits cannot be applied without each scan's L2i. Fetch whole scans"
    elif rejected.all():
        message = (
            f"Odin's own filter rejects its fit, for a residual of {odin_json.MOST_RESIDUAL} or more, or for its "
            "damping. It is used because you named it. To leave such files out, give their folder"
        )
    elif rejected.any():
        message = "Odin's own filter rejects the fits of some scans, which are left out"
    else:
        return rejected
    warnings.warn(f"{path}: {message}.", InputWarning, stacklevel=2)
    return rejected & ~rejected.all()
