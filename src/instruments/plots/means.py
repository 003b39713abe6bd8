"""The panels of means: against time, latitude or local time. The last two use all months."""

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.intervals import Interval
from instruments.analysis.layers import LAYER
from instruments.analysis.means import REFERENCE
from instruments.plots.curtains import colour_limits, draw_curtain
from instruments.plots.panels import Drawing, Panel, layer_panels
from instruments.plots.series import COLUMN_LABEL, centre_of
from instruments.plots.style import RED

_ACROSS = {"zonal-mean": ("lat", "Latitude (° N)"), "diurnal-cycle": ("local_time", "Local solar time (h)")}
_RATIO_LABELS = {"diurnal-cycle": "Ratio to midnight", "day-night": "Ratio of day to night"}


def middles_of(starts: np.ndarray, interval: str) -> tuple[np.ndarray, np.timedelta64]:
    """The middles of intervals, and their length."""
    length = Interval.of(interval).longest.astype("timedelta64[m]")
    return starts + length // 2, length


def _across(drawing: Drawing, axes: Axes) -> tuple[np.ndarray, Any]:
    """The positions of the means, and their step if it is known."""
    data = drawing.data
    dim, label = _ACROSS.get(data.attrs["mesoline_product"], ("time", ""))
    axes.set_xlabel(label)
    if dim == "time":
        return middles_of(data.time.values, data.attrs.get("interval", "monthly"))
    return data[dim].values, data[dim].attrs.get("band_deg")


def _over_all_months(drawing: Drawing, key: str, *, is_error: bool = False) -> np.ndarray:
    values = drawing.data[key]
    if drawing.data.attrs["mesoline_product"] not in _ACROSS or values.dims[0] not in ("time", "month"):
        return values.values
    if is_error:
        return np.sqrt(mean_by_level(values.values**2) / np.maximum(values.count(values.dims[0]).values, 1))
    return mean_by_level(values.values)


def _shown_form(drawing: Drawing, prefix: str) -> tuple[str, str, float, str, float | None]:
    """The variable that tells most, that of its error, its factor and label, and its neutral value."""
    kind, unit = drawing.data.attrs["mesoline_product"], drawing.unit
    if drawing.has("ratio"):
        return f"{prefix}_ratio", f"{prefix}_ratio_error", 1.0, _RATIO_LABELS[kind], 1.0
    if kind == "day-night":
        return f"{prefix}_difference", f"{prefix}_difference_error", unit.per_ours, f"Day − night ({unit.symbol})", 0.0
    return f"{prefix}_x", f"{prefix}_standard_error", unit.per_ours, unit.label, centre_of(drawing)


def _profiles(prefix: str, axes: Axes, drawing: Drawing) -> None:
    _, _, scale, label, centre = _shown_form(drawing, prefix)
    across, step = _across(drawing, axes)
    sides = [drawing.name, REFERENCE] if f"{REFERENCE}_x" in drawing.data else [drawing.name]
    values = {
        side: scale * _over_all_months(drawing, _shown_form(drawing, side)[0])[:, drawing.shown] for side in sides
    }
    limits = colour_limits(np.hstack(list(values.values())), centre)  # the same for both sides
    draw_curtain(axes, drawing, across, values[prefix], label, step=step, centre=centre, limits=limits)
    if len(sides) > 1:
        axes.set_title("The other, as compared" if prefix == REFERENCE else "Ours")


def _anomalies(axes: Axes, drawing: Drawing) -> None:
    across, step = _across(drawing, axes)
    scale, symbol = drawing.scale_of_change(mean_by_level(drawing.own("x")))
    draw_curtain(axes, drawing, across, scale * drawing.own("anomaly"), f"Anomaly ({symbol})", step=step, centre=0.0)


def _with_errors(axes: Axes, drawing: Drawing, values: np.ndarray, errors: np.ndarray, label: str) -> None:
    across = _across(drawing, axes)[0]
    axes.errorbar(across, values, errors, fmt=".", markersize=3, elinewidth=0.6, **drawing.style(None))
    axes.set_ylabel(label)


def _layer(axes: Axes, drawing: Drawing, layer: int) -> None:
    key, error, scale, label, _ = _shown_form(drawing, LAYER)
    values, errors = _over_all_months(drawing, key), _over_all_months(drawing, error, is_error=True)
    _with_errors(axes, drawing, scale * values[:, layer], scale * errors[:, layer], label.replace(" (", "\n("))


def _column(axes: Axes, drawing: Drawing) -> None:
    errors = _over_all_months(drawing, "column_standard_error", is_error=True)
    _with_errors(axes, drawing, _over_all_months(drawing, "column"), errors, COLUMN_LABEL)


def _amplitude(axes: Axes, drawing: Drawing) -> None:
    scale, symbol = (100.0, "%") if drawing.has("ratio") else drawing.unit[:2]
    sides = {drawing.name: drawing.style(None)}
    if f"{REFERENCE}_x" in drawing.data:
        sides = {drawing.name: drawing.style("Ours"), REFERENCE: drawing.style("Other", RED) | {"linestyle": "--"}}
    for prefix, style in sides.items():
        axes.plot(scale * _over_all_months(drawing, f"{prefix}_amplitude")[drawing.shown], drawing.heights, **style)
    axes.set(xlabel=f"Amplitude, lowest to highest ({symbol})", xlim=(0, None))


def means_panels(drawing: Drawing) -> dict[str, Panel]:
    panels = {"profiles": Panel("curtain", functools.partial(_profiles, drawing.name), size=1.3)}
    if f"{REFERENCE}_x" in drawing.data:
        panels[REFERENCE] = Panel("curtain", functools.partial(_profiles, REFERENCE), size=1.3)
    if drawing.has("anomaly"):
        panels["anomalies"] = Panel("curtain", _anomalies, is_default=drawing.data.sizes["time"] > 1)
    panels |= layer_panels(drawing.data, _layer)
    if "column" in drawing.data:
        panels["column"] = Panel("line", _column, size=1.5)
    if drawing.has("amplitude"):
        panels["amplitude"] = Panel("profile", _amplitude, is_default=False)
    return panels
