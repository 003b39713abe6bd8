"""The panels of a time series."""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.layers import LAYER
from instruments.analysis.ranges import in_range
from instruments.analysis.seasons import usual_values
from instruments.plots.curtains import draw_curtain
from instruments.plots.panels import Drawing, Panel, layer_panels
from instruments.plots.style import RED

_MOST_RESPONSE_SHOWN = 1.3
_MANY = 3000


def select_dated(data: Any) -> tuple[Any, np.ndarray]:
    """Drop the profiles that have no time, and give the rest with their times.

    If none has a time, they are numbered.
    """
    if "time" not in data.variables or np.isnat(data.time.values).all():
        return data, np.arange(data.sizes["time"], dtype=float)
    if (is_undated := np.isnat(data.time.values)).any():
        data = data.isel(time=~is_undated)
    return data, data.time.values


def _across(drawing: Drawing) -> np.ndarray:
    return select_dated(drawing.data)[1]


def centre_of(drawing: Drawing) -> float | None:
    return 0.0 if drawing.unit.quantity == "Wind" else None


def _measured(drawing: Drawing) -> np.ndarray:
    """The profiles where they are in range. One without a range is still shown."""
    is_in_range = in_range(drawing.data, drawing.name)
    return np.where(is_in_range[:, drawing.shown] | ~is_in_range.any(), drawing.own("x"), np.nan)


def _profiles(axes: Axes, drawing: Drawing) -> None:
    values = drawing.unit.per_ours * _measured(drawing)
    draw_curtain(axes, drawing, _across(drawing), values, drawing.unit.label, centre=centre_of(drawing))


def _anomalies(axes: Axes, drawing: Drawing) -> None:
    across, values = _across(drawing), _measured(drawing)
    usual = usual_values(across, values) if across.dtype.kind == "M" else mean_by_level(values)
    scale, symbol = drawing.scale_of_change(mean_by_level(values))
    draw_curtain(axes, drawing, across, scale * (values - usual), f"Anomaly ({symbol})", centre=0.0)


def _response(axes: Axes, drawing: Drawing) -> None:
    limits = 0.0, _MOST_RESPONSE_SHOWN
    draw_curtain(axes, drawing, _across(drawing), drawing.own("mr"), "Response", limits=limits, cmap="cividis")


def _time_resolution(axes: Axes, drawing: Drawing) -> None:
    draw_curtain(axes, drawing, _across(drawing), drawing.own("time_resolution") / 3600, "Resolution (h)", cmap="magma")


def _dots(axes: Axes, drawing: Drawing, values: np.ndarray, label: str, *, names_doubts: bool = False) -> None:
    across = _across(drawing)
    style: Any = {"markersize": 1 if len(across) > _MANY else 3, "rasterized": True}
    axes.plot(across, values, ".", **style, **drawing.style(None))
    axes.set_ylabel(label)
    if drawing.label is None and "quality" in drawing.data and (in_doubt := drawing.data.quality.values > 0).any():
        in_legend = "With doubts" if names_doubts else None
        axes.plot(across[in_doubt], values[in_doubt], "x", color=RED, markersize=4, label=in_legend)


def _measure(key: str, label: str, axes: Axes, drawing: Drawing) -> None:
    _dots(axes, drawing, drawing.data[key].values, label, names_doubts=key.endswith("_dof"))


def _layer(axes: Axes, drawing: Drawing, layer: int) -> None:
    _dots(axes, drawing, drawing.unit.per_ours * drawing.data[f"{LAYER}_x"].values[:, layer], drawing.unit.symbol)


COLUMN_LABEL = "Column\n(molecules/m²)"


def series_panels(drawing: Drawing) -> dict[str, Panel]:
    panels = {
        "profiles": Panel("curtain", _profiles, size=1.15),
        "anomalies": Panel("curtain", _anomalies, is_default=False),
        "response": Panel("curtain", _response, size=0.75),
    }
    if drawing.has("time_resolution"):
        panels["time-resolution"] = Panel("curtain", _time_resolution, size=0.75)
    panels |= layer_panels(drawing.data, _layer)
    for name, key, label in [
        ("column", "column", COLUMN_LABEL),
        ("dof", f"{drawing.name}_dof", "Degrees of\nfreedom"),
        ("cost", "cost", "Cost"),
        ("noise", "noise_level", "Noise (K)"),
        ("opacity", "tropospheric_opacity", "Opacity"),
        ("iterations", "iterations", "Iterations"),
    ]:
        if key in drawing.data and drawing.data[key].dims == ("time",):
            panels[name] = Panel("line", functools.partial(_measure, key, label), size=1.5 if name == "column" else 1.0)
    return panels
