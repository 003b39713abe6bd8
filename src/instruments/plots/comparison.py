"""The panels of a comparison."""

import functools
import itertools

import numpy as np
from matplotlib.axes import Axes

from instruments.analysis.averaging import mean_by_level
from instruments.plots.curtains import draw_curtain
from instruments.plots.means import middles_of
from instruments.plots.panels import Drawing, Panel, draw_band, draw_upright_line, layer_panels, usual_reach
from instruments.plots.style import CYCLE, GREEN, GREY, RED

_LEAST_INTERVALS_SHOWN = 5


def _means(axes: Axes, drawing: Drawing) -> None:
    data, scale, heights = drawing.data, drawing.unit.per_ours, drawing.heights
    is_smoothed = data.attrs["smoothing"] != "none"
    axes.plot(scale * drawing.at_levels("mean_ours"), heights, **drawing.style("Ours"))
    style = drawing.style("Other, smoothed" if is_smoothed else "Other", RED)
    axes.plot(scale * drawing.at_levels("mean_reference"), heights, "--" if drawing.label else "-", **style)
    axes.set_xlabel(f"Mean ({drawing.unit.symbol})")
    if drawing.label:
        return
    if is_smoothed:
        other = mean_by_level(np.where(drawing.at_levels("used") == 1, drawing.at_levels("other"), np.nan))
        axes.plot(scale * other, heights, ":", color=RED, label="Other")
    axes.plot(scale * mean_by_level(drawing.own("xa")), heights, "--", color=GREY, label="A priori")


def _difference(axes: Axes, drawing: Drawing) -> float | None:
    scale, symbol = drawing.scale_of_change(drawing.at_levels("mean_reference"))
    keys = "mean_difference", "mean_difference_error", "scatter", "median_difference"
    mean, error, scatter, median = (scale * drawing.at_levels(key) for key in keys)
    draw_band(axes, drawing, mean, scatter, 0.12, "Scatter")
    style = drawing.style(None if drawing.label else "Mean, standard error")
    axes.errorbar(mean, drawing.heights, xerr=error, elinewidth=0.8, **style)
    if not drawing.label:
        axes.plot(median, drawing.heights, "--", color=GREEN, label="Median")
    draw_upright_line(axes)
    axes.set_xlabel(f"Ours − other ({symbol})")
    return usual_reach(abs(mean) + np.nan_to_num(scatter), symbol)


def _statistic(key: str, label: str, axes: Axes, drawing: Drawing) -> None:
    axes.plot(drawing.at_levels(key), drawing.heights, **drawing.style(None))
    axes.set_xlabel(label)


def _subsets(axes: Axes, drawing: Drawing) -> float | None:
    scale, symbol = drawing.scale_of_change(drawing.at_levels("subset_mean_reference"))
    means, errors = (scale * drawing.at_levels(f"subset_mean_difference{suffix}") for suffix in ("", "_error"))
    # Among several results, the colour tells the result, so the mark must tell the subset.
    marks = itertools.cycle(itertools.product(["-", "--", ":", "-."], CYCLE[:1] if drawing.label else CYCLE))
    for label, mean, error, (mark, colour) in zip(drawing.data.subset_name.values, means, errors, marks):
        style = drawing.style(str(label), colour)
        axes.errorbar(mean, drawing.heights, xerr=error, fmt=mark, elinewidth=0.6, **style)
    draw_upright_line(axes)
    axes.set_xlabel(f"Ours − other ({symbol})")
    return usual_reach(np.fmax.reduce(abs(means) + np.nan_to_num(errors)), symbol)


def _drift(axes: Axes, drawing: Drawing) -> float | None:
    scale, symbol = drawing.scale_of_change(drawing.at_levels("mean_reference"))
    drift, margin = (scale * drawing.at_levels(key) for key in ("absolute_drift", "absolute_drift_margin"))
    draw_band(axes, drawing, drift, margin, 0.2, "95 % interval")
    axes.plot(drift, drawing.heights, **drawing.style(None))
    draw_upright_line(axes)
    axes.set_xlabel(f"Drift ({symbol} in ten years)")
    return usual_reach(abs(drift) + margin, symbol)


def _times(drawing: Drawing) -> tuple[np.ndarray, np.timedelta64]:
    starts = drawing.data.interval_start
    return middles_of(starts.values, starts.attrs["interval"])


def _in_time(axes: Axes, drawing: Drawing) -> None:
    times, step = _times(drawing)
    scale, symbol = drawing.scale_of_change(drawing.at_levels("reference_in_time"))
    values = scale * drawing.at_levels("difference_in_time")
    draw_curtain(axes, drawing, times, values, f"Ours − other ({symbol})", step=step, centre=0.0)


def _layer(axes: Axes, drawing: Drawing, layer: int) -> None:
    one = drawing.data[["layer_difference_in_time", "layer_reference_in_time"]].isel(layer=layer)
    scale, symbol = drawing.scale_of_change(one.layer_reference_in_time.values)
    axes.plot(_times(drawing)[0], scale * one.layer_difference_in_time.values, ".", markersize=4, **drawing.style(None))
    axes.axhline(0, color="k", linewidth=0.6)
    axes.set_ylabel(f"Ours − other\n({symbol})")


def comparison_panels(drawing: Drawing) -> dict[str, Panel]:
    data = drawing.data
    panels = {"means": Panel("profile", _means, size=1.3), "difference": Panel("profile", _difference, size=1.3)}
    if "subset_name" in data:
        panels["subsets"] = Panel("profile", _subsets, size=1.3)
    for key, label in ("correlation", "Correlation"), ("slope", "Slope"), ("count", "Pairs"):
        is_default = key != "count" and bool(np.isfinite(data[key].values).any())
        panels[key] = Panel("profile", functools.partial(_statistic, key, label), is_default, size=0.8)
    if "drift" in data:
        panels["drift"] = Panel("profile", _drift, is_default=data.interval_start.attrs["interval"] == "monthly")
    if "difference_in_time" in data:
        panels["in-time"] = Panel("curtain", _in_time, is_default=data.sizes["interval"] >= _LEAST_INTERVALS_SHOWN)
        panels |= layer_panels(data, _layer)
    return panels
