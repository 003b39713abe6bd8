"""The unit in which people read a profile."""

from typing import Any, NamedTuple

import numpy as np

from rtcore.errors import choose

_MOST_IN_PPBV = 5e-7


class ShownUnit(NamedTuple):
    per_ours: float
    symbol: str
    quantity: str

    @property
    def label(self) -> str:
        return f"{self.quantity} ({self.symbol})"

    @property
    def is_read_in_per_cent(self) -> bool:
        """Whether people give its differences so. Those of a wind or a temperature keep their unit."""
        return self.quantity not in ("Wind", "Temperature")


_BY_OURS = {
    "m s-1": ShownUnit(1.0, "m/s", "Wind"),
    "K": ShownUnit(1.0, "K", "Temperature"),
    "kg m-3": ShownUnit(1e3, "g/m³", "Liquid water"),
}


_OF_GASES = {"ppmv": 1e6, "ppbv": 1e9, "pptv": 1e12}


def shown_unit(data: Any, name: str, symbol: str | None = None) -> ShownUnit:
    """The unit in which to show the profile with this prefix. `symbol` chooses one."""
    values = data[f"{name}_mean" if data.attrs.get("mesoline_product") == "trend" else f"{name}_x"]
    if (unit := values.attrs.get("units", "1")) in _BY_OURS:
        choose(symbol or _BY_OURS[unit].symbol, [_BY_OURS[unit].symbol], f"unit of {name}")
        return _BY_OURS[unit]
    is_rare = name not in ("o3", "co") and not np.any(abs(values.values) > _MOST_IN_PPBV)
    symbol = choose(symbol or ("ppbv" if is_rare else "ppmv"), _OF_GASES, f"unit of {name}")
    return ShownUnit(_OF_GASES[symbol], symbol, "Mixing ratio")


def shown_merits(data: Any, name: str) -> dict[str, Any]:
    """The merits of an experiment's profile, in the units in which people read them, by their labels."""
    unit = shown_unit(data, name)
    per_ours, symbol = (100.0, "%") if data[f"{name}_precision"].attrs["units"] == "1" else unit[:2]
    merits = {
        "degrees of freedom": data[f"{name}_dof"].where(data.status == 0),
        "bottom (km)": data[f"{name}_range_bottom"] / 1e3,
        "top (km)": data[f"{name}_range_top"] / 1e3,
        "resolution (km)": data[f"{name}_resolution"] / 1e3,
        f"precision ({symbol})": per_ours * data[f"{name}_precision"],
    }
    if f"{name}_uncertainty" in data:
        merits[f"total error ({symbol})"] = per_ours * data[f"{name}_uncertainty"]
    return merits
