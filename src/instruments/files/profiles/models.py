"""The profiles of a model or a weather analysis at one place."""

from pathlib import Path

import numpy as np

from instruments.files.atmospheres.weather import WeatherFile
from instruments.files.profiles.quantities import Quantity
from rtcore.constants import ATMOSPHERE_PA
from rtcore.errors import InputError


def read_model(path: Path, quantity: Quantity, place_deg: tuple[float, float]) -> dict[str, np.ndarray]:
    """Read the column nearest to a place. Without a surface pressure, model levels get the standard one."""
    file = WeatherFile.of(path)
    if max(len(file.latitude_deg), len(file.longitude_deg)) > 1 and np.isnan(sum(place_deg)):
        raise InputError(
            f"{path} is a model on a grid, which is read only at the fixed place of a station that it is compared "
            "with. Cut one place out of it."
        )
    point, latitude_deg, longitude_deg = file.nearest(*place_deg)
    is_wind = quantity.unit == "m s-1"
    analyses = file.read(range(len(file.times)), point, [quantity.name] * quantity.is_gas, is_wind)
    key = quantity.name if quantity.is_gas else quantity.column.key
    profiles = [(one.vmr | one.winds | {"temperature_k": one.temperature_k}).get(key) for one in analyses]
    if profiles[0] is None:
        raise InputError(f"{path} has no {quantity.name}. Give a file that has it.")
    surface_share = 0.0 if analyses[0].surface_share is None else analyses[0].surface_share
    return {
        "time": file.times,
        "lat": np.full(len(analyses), latitude_deg),
        "lon": np.full(len(analyses), longitude_deg),
        "pressure_pa": np.array([one.pressure_pa + surface_share * ATMOSPHERE_PA for one in analyses]),
        "vmr": np.array(profiles),
    }
