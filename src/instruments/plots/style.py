"""What all figures share. They are drawn without pyplot, so they need no display and leave its state alone."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.ranges import mostly_in_range
from instruments.files.profiles.level2 import without_mean

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "0.45"
CYCLE = [BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933"]
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "lines.linewidth": 1.3,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
    "date.converter": "concise",
}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def new_figure(data: Any, width_in: float, height_in: float, detail: str = "") -> Figure:
    figure = Figure((width_in, height_in), layout="constrained")
    parts = [data.attrs.get("instrument", ""), detail, "simulated spectrum" if data.attrs.get("simulated") else ""]
    figure.suptitle(", ".join(part for part in parts if part), fontsize=11)
    return figure


def formula(prefix: str) -> str:
    """What a figure calls the profile with this prefix."""
    if without_mean(prefix) != prefix:
        return f"{formula(without_mean(prefix))}, mean of the views"
    if prefix.endswith(("wind", "temperature", "liquid_water")):
        return prefix.replace("_", " ").capitalize()
    gas, _, isotopologue = prefix.rpartition("_")
    if gas and isotopologue.isdecimal():
        return f"{formula(gas)}-{isotopologue}"
    return prefix.upper().replace("CL", "Cl").translate(_SUBSCRIPTS)


def to_the_minute(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "m")).replace("T", " ")


def when(one: Any) -> str:
    known = "time" in one.coords and one.time.dtype.kind == "M" and not np.isnat(one.time.values)
    return f"{to_the_minute(one.time.values)} UTC" if known else ""


def shown_levels(data: Any, name: str) -> np.ndarray:
    """The levels to draw: those in range, and 10 km more at each end. Without any, those with some response."""
    altitude_km = mean_by_level(np.atleast_2d(data[f"{name}_z"].values)) / 1e3
    has_response = f"{name}_mr" in data.variables
    if not has_response and f"{name}_in_range" not in data.variables:  # as in a file of means
        return np.isfinite(altitude_km)
    is_seen = mostly_in_range(data, name)
    if not is_seen.any() and has_response:
        is_seen = mean_by_level(np.atleast_2d(data[f"{name}_mr"].values)) > 0.5
    seen_km = altitude_km[is_seen if is_seen.any() else np.isfinite(altitude_km)]
    return (altitude_km >= seen_km.min() - 10) & (altitude_km <= seen_km.max() + 10)


def add_pressure_axis(axes: Any, altitude_km: np.ndarray, pressure_pa: np.ndarray) -> None:
    twin = axes.twinx()
    decades = np.arange(np.ceil(np.log10(pressure_pa.min())), np.log10(pressure_pa.max()))
    ticks_km = np.interp(-decades, -np.log10(pressure_pa), altitude_km)
    twin.set_yticks(ticks_km, [f"{10**decade / 100:g}" for decade in decades])
    twin.set(ylim=axes.get_ylim(), ylabel="Pressure (hPa)")
    twin.grid(False)
