"""The panels of a trend. Those against time show the means without their seasons."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.layers import LAYER
from instruments.plots.curtains import draw_curtain
from instruments.plots.means import middles_of
from instruments.plots.panels import Drawing, Panel, draw_band, draw_upright_line, layer_panels, usual_reach
from instruments.plots.style import CYCLE, GREEN, GREY, RED

_FORMS = ("x", "x_homogenised", "fit")


def _anomalies_of(drawing: Drawing, prefix: str) -> tuple[dict[str, np.ndarray], str]:
    """The means as measured, homogenised and fitted, and their unit. Differences keep their own zero."""
    data = drawing.data
    mean = data[f"{prefix}_mean"].values
    scale, symbol = drawing.scale_of_change(mean)
    usual = data[f"{prefix}_seasonal"].values + (0.0 if data.attrs["trend_of"] == "differences" else mean)
    return {form: scale * (data[f"{prefix}_{form}"].values - usual) for form in _FORMS}, symbol


def _label(drawing: Drawing, symbol: str) -> str:
    return f"{'Difference' if drawing.data.attrs['trend_of'] == 'differences' else 'Anomaly'} ({symbol})"


def _times(drawing: Drawing) -> tuple[np.ndarray, Any]:
    return middles_of(drawing.data.time.values, drawing.data.attrs["interval"])


def _is_in_range(drawing: Drawing) -> np.ndarray:
    flags = drawing.data[f"{drawing.name}_in_range"].values == 1
    return flags | ~flags.any()


def _mark_steps(axes: Axes, drawing: Drawing) -> None:
    for time in drawing.data.step_time.values:
        axes.axvline(time, color=drawing.colour if drawing.label else "k", linestyle=":", linewidth=1)


def _anomalies(axes: Axes, drawing: Drawing) -> None:
    (times, step), (forms, symbol) = _times(drawing), _anomalies_of(drawing, drawing.name)
    values = np.where(_is_in_range(drawing), forms["x"], np.nan)[:, drawing.shown]
    draw_curtain(axes, drawing, times, values, _label(drawing, symbol), step=step, centre=0.0)
    _mark_steps(axes, drawing)
    axes.set_title("As measured")


def _in_time(axes: Axes, drawing: Drawing, forms: dict[str, np.ndarray], symbol: str) -> None:
    times, has_steps = _times(drawing)[0], drawing.data.sizes["step"] > 0
    if has_steps and not drawing.label:
        axes.plot(times, forms["x"], "o", color=GREY, markersize=3, markerfacecolor="none", label="As measured")
    label = None if drawing.label else "Homogenised" if has_steps else "Means"
    axes.plot(times, forms["x_homogenised"], ".", markersize=4, **drawing.style(label))
    axes.plot(
        times, forms["fit"], color=drawing.colour if drawing.label else RED, label=None if drawing.label else "Fit"
    )
    _mark_steps(axes, drawing)
    axes.set_ylabel(_label(drawing, symbol))


def _all_levels(axes: Axes, drawing: Drawing) -> None:
    forms, symbol = _anomalies_of(drawing, drawing.name)
    chosen = _is_in_range(drawing) & drawing.shown
    _in_time(axes, drawing, {form: mean_by_level(values[:, chosen].T) for form, values in forms.items()}, symbol)
    axes.set_title("Mean of the levels in range")


def _layer(axes: Axes, drawing: Drawing, layer: int) -> None:
    forms, symbol = _anomalies_of(drawing, LAYER)
    _in_time(axes, drawing, {form: values[:, layer] for form, values in forms.items()}, symbol)


def _scale(axes: Axes, drawing: Drawing, label: str) -> tuple[Any, str]:
    scale, symbol = drawing.scale_of_change(drawing.own("mean"))
    draw_upright_line(axes)
    axes.set_xlabel(label.format(symbol))
    return scale, symbol


def _trend(axes: Axes, drawing: Drawing) -> float | None:
    word = "Drift" if drawing.data.attrs["trend_of"] == "differences" else "Trend"
    scale, symbol = _scale(axes, drawing, word + " ({} in ten years)")
    slope = scale * drawing.own("slope")
    draw_band(axes, drawing, slope, scale * drawing.own("slope_margin"), 0.13, "95 % interval")
    draw_band(axes, drawing, slope, scale * drawing.own("slope_error"), 0.25, "One sigma")
    starts = drawing.data.segment_start.values.astype("datetime64[D]") if drawing.has("segment_slope") else []
    axes.plot(slope, drawing.heights, **drawing.style(f"From {starts[-1]}" if len(starts) else None))
    for start, segment, colour in zip(starts[:-1], itertools.count(), itertools.cycle(CYCLE[1:])):
        style = drawing.style(f"From {start}", colour)
        axes.plot(scale * drawing.own("segment_slope")[segment], drawing.heights, "--", **style)
    slopes = drawing.own("segment_slope" if len(starts) else "slope")
    return usual_reach(scale * (np.atleast_2d(abs(slopes)).max(axis=0) + drawing.own("slope_margin")), symbol)


def _causes(axes: Axes, drawing: Drawing) -> None:
    scale, _ = _scale(axes, drawing, "Part of it ({} in ten years)")
    for cause, mark, label, colour in (
        ("apriori", "--", "From the a priori", GREY),
        ("kernels", "-", "From kernels", GREEN),
    ):
        axes.plot(scale * drawing.own(f"slope_from_{cause}"), drawing.heights, mark, **drawing.style(label, colour))
    usual_error = np.nanmedian(scale * drawing.own("slope_error"))  # a part far under it should look like nothing
    axes.update_datalim([(sign * usual_error, drawing.heights[0]) for sign in (-1, 1)], updatey=False)


def _steps(axes: Axes, drawing: Drawing) -> float | None:
    scale, symbol = _scale(axes, drawing, "Step ({})")
    dates = drawing.data.step_time.values.astype("datetime64[D]")
    for date, size, error, colour in zip(dates, drawing.own("step"), drawing.own("step_error"), itertools.cycle(CYCLE)):
        axes.errorbar(
            scale * size, drawing.heights, xerr=scale * error, elinewidth=0.6, **drawing.style(str(date), colour)
        )
    return usual_reach(scale * np.fmax.reduce(abs(drawing.own("step")) + drawing.own("step_error")), symbol)


def trend_panels(drawing: Drawing) -> dict[str, Panel]:
    has_layers = LAYER in drawing.data.sizes
    panels = {
        "anomalies": Panel("curtain", _anomalies),
        "all-levels": Panel("line", _all_levels, is_default=not has_layers, size=2.0),
        **layer_panels(drawing.data, _layer),
        "trend": Panel("profile", _trend),
    }
    if drawing.has("slope_from_apriori"):
        panels["causes"] = Panel("profile", _causes)
    if drawing.data.sizes["step"]:
        panels["steps"] = Panel("profile", _steps)
    return panels
