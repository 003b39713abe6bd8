"""The panels of an error budget, and those of a campaign's means."""

import functools
import itertools

import numpy as np
from matplotlib.axes import Axes

from instruments.plots.panels import Drawing, Panel, draw_band, draw_upright_line, usual_reach
from instruments.plots.retrieval import draw_kernels, draw_resolution, draw_response
from instruments.plots.style import BLUE, CYCLE, GREEN, GREY, RED, formula

# For each curve: its suffix, its label, its colour and its mark.
Curves = list[tuple[str, str, str, str]]
_SUMS = [
    ("error_noise", "noise", BLUE, "-"),
    ("error_ripple", "ripple", BLUE, "--"),
    ("error_interference", "interference", GREEN, "-."),
    ("error_parameters", "parameters", RED, ":"),
    ("error_total", "total, without smoothing", "k", "-"),
]
_OF_THE_PRIOR = [("error_smoothing", "smoothing", GREY, "-"), ("error_apriori", "a priori's influence", GREY, ":")]
_OF_A_CAMPAIGN = [
    ("precision", "Precision", BLUE, "-"),
    ("noise", "Noise alone", BLUE, ":"),
    ("bias", "Bias", RED, "--"),
]


def _scale(drawing: Drawing) -> tuple[np.ndarray, str]:
    is_campaign = drawing.data.attrs["mesoline_product"] == "campaign"
    return drawing.scale_of_change(drawing.own("x"), usually_per_cent=is_campaign)


def _sources(suffix: str, title: str, axes: Axes, drawing: Drawing) -> None:
    scale, symbol = _scale(drawing)
    marks = itertools.cycle(itertools.product(["-", "--", ":"], CYCLE))
    for row, (label, (mark, colour)) in enumerate(zip(drawing.data.source.values, marks)):
        style = drawing.style(str(label), colour)
        axes.plot(scale * drawing.own(suffix)[row], drawing.heights, mark, **style)
        if drawing.has(f"{suffix}_rerun"):
            axes.plot(
                scale * drawing.own(f"{suffix}_rerun")[row], drawing.heights, ".", color=style["color"], markersize=3
            )
    title += " (dots: reruns)" * drawing.has(f"{suffix}_rerun")
    axes.set(title=f"{formula(drawing.name)}: {title}", xlabel=f"Change ({symbol})")


def _sizes(curves: Curves, title: str, axes: Axes, drawing: Drawing) -> float | None:
    scale, symbol = _scale(drawing)
    drawn = [curve for curve in curves if drawing.has(curve[0])]
    for suffix, label, colour, mark in drawn:
        axes.plot(scale * abs(drawing.own(suffix)), drawing.heights, mark, **drawing.style(label, colour))
    axes.set(title=title, xlabel=f"Error ({symbol})")
    draw_upright_line(axes)
    return (
        usual_reach(scale * np.fmax.reduce([abs(drawing.own(suffix)) for suffix, *_ in drawn]), symbol)
        if drawn
        else None
    )


def budget_panels(drawing: Drawing) -> dict[str, Panel]:
    return {
        "sources": Panel("profile", functools.partial(_sources, "error", "one sigma of each parameter"), size=1.4),
        "sums": Panel("profile", functools.partial(_sizes, _SUMS, "Sums"), size=1.2),
        "smoothing": Panel("profile", functools.partial(_sizes, _OF_THE_PRIOR, "Of the a priori")),
    }


def _mean_profile(axes: Axes, drawing: Drawing) -> None:
    x, apriori, variability = (drawing.unit.per_ours * drawing.own(suffix) for suffix in ("x", "xa", "variability"))
    draw_band(axes, drawing, x, variability, 0.15, "Standard deviation")
    axes.plot(x, drawing.heights, **drawing.style("Mean"))
    axes.plot(apriori, drawing.heights, "--", **drawing.style("A priori", GREY))
    axes.set(title=formula(drawing.name), xlabel=drawing.unit.label)


def campaign_panels(drawing: Drawing) -> dict[str, Panel]:
    panels = {
        "profile": Panel("profile", _mean_profile),
        "kernels": Panel("profile", functools.partial(draw_kernels, title=f"Kernels, {drawing.unit.symbol}")),
    }
    if drawing.has("avkm_relative"):
        of_fractions = functools.partial(draw_kernels, suffix="avkm_relative", title="Kernels, fractions")
        panels["relative-kernels"] = Panel("profile", of_fractions)
    panels["response"] = Panel("profile", draw_response, size=0.6)
    if drawing.has("fwhm"):
        panels["resolution"] = Panel("profile", draw_resolution, is_default=False)
    panels["errors"] = Panel("profile", functools.partial(_sizes, _OF_A_CAMPAIGN, "One profile's errors"))
    if drawing.has("source_bias"):
        for name, title in ("bias", "mean effects"), ("precision", "scatter of the effects"):
            panels[name] = Panel("profile", functools.partial(_sources, f"source_{name}", title), is_default=False)
    return panels
