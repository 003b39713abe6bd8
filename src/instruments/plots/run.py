"""The figures of a run's report. Unlike a series, a run has its flagged spectra too."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from instruments.plots.layout import fill_figure, slots_of
from instruments.plots.panels import Drawing, Look
from instruments.plots.series import select_dated, series_panels
from instruments.plots.spectrum import draw_spectrum
from instruments.plots.style import BLUE, RED

_AMBER = "#E69F00"
_WIDE_RANGE = 30.0  # of the largest value to the median; beyond it, the axis is logarithmic
_MANY = 3000
_SHIFT = "freq_shift_x"
MEASURES = ("cost", "noise_level", "tropospheric_opacity", _SHIFT, "outlier_count")


def ripple_names(run: Any) -> list[str]:
    """The variables of every ripple's amplitudes."""
    return [str(name) for name in run.variables if str(name).endswith("_amplitude")]


def profiles_figure(usable: Any, gas: str, marks: Mapping[str, Sequence[np.datetime64]]) -> Figure:
    """Draw the usable profiles, and a line at each time of the `marks`."""
    usable, across = select_dated(usable)
    figure = Figure((10, 7), layout="constrained")
    fill_figure(figure, slots_of([Drawing(usable, gas, Look())], series_panels, ["profiles", "anomalies", "response"]))
    figure.axes[2].set_xlabel("UTC" if across.dtype.kind == "M" else "Usable spectrum")
    _mark_times(figure.axes[:3], marks)
    if any(marks.values()):
        figure.axes[1].legend(loc="upper right")
    return figure


def _mark_times(panels: Sequence[Any], marks: Mapping[str, Sequence[np.datetime64]]) -> None:
    for (label, times), style in zip(marks.items(), (":", "--")):
        for axes, (place, time) in itertools.product(panels, enumerate(times)):
            axes.axvline(time, color="k", linestyle=style, linewidth=1, label=None if place else label)


def quality_figure(run: Any, gas: str | None) -> Figure:
    run, across = select_dated(run)
    labels = {
        "cost": "Cost",
        "noise_level": "Noise (K)",
        "tropospheric_opacity": "Opacity",
        _SHIFT: "Frequency\nshift (kHz)",
        "ripple": "Ripple,\nrms (K)",
        "outlier_count": "Channels\nfound bad",
    }
    labels[f"{gas}_dof"] = "Degrees of\nfreedom"
    measures = {name: run[name].values for name in labels if name in run}
    measures |= {"ripple": _ripple_k(run)} if ripple_names(run) else {}
    if _SHIFT in measures:
        measures[_SHIFT] = measures[_SHIFT].reshape(len(across), -1)[:, 0] / 1e3
    is_flagged = run.status.values != 0
    in_doubt = ~is_flagged & (run.quality.values > 0 if "quality" in run else False)
    kinds = [
        (~is_flagged & ~in_doubt, ".", BLUE, "Converged"),
        (in_doubt, "+", _AMBER, "With doubts"),
        (is_flagged, "x", RED, "Flagged"),
    ]
    figure = Figure((10, 0.7 + 1.25 * len(measures)), layout="constrained")
    panels = np.atleast_1d(figure.subplots(len(measures), sharex=True))
    size = 2 if len(across) > _MANY else 5
    for axes, name in zip(panels, [name for name in labels if name in measures]):
        values = np.where(
            (name == "outlier_count") & (measures[name] < 0), np.nan, measures[name]
        )  # −1 stands for none
        for holds, mark, colour, label in (kind for kind in kinds if kind[0].any()):
            axes.plot(
                across[holds], values[holds], mark, color=colour, markersize=size, markeredgewidth=size / 6, label=label
            )
        known = values[values > 0]
        if name in ("cost", "noise_level") and known.size and known.max() > _WIDE_RANGE * np.median(known):
            axes.set_yscale("log")
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())  # the style draws no formulas
        axes.set_ylabel(labels[name])
    panels[-1].set_xlabel("UTC" if across.dtype.kind == "M" else "Spectrum")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, markerscale=6 / size, frameon=False
    )
    figure.align_ylabels()
    return figure


def _ripple_k(run: Any) -> np.ndarray:
    """The rms of each spectrum's ripple, with its rough part and its standing waves together."""
    variance_k2 = np.zeros(run.sizes["time"])
    for name in ripple_names(run):
        squares_k2 = run[name].values ** 2
        variance_k2 += squares_k2 if squares_k2.ndim == 1 else np.nansum(squares_k2, axis=1) / 2
    return np.sqrt(variance_k2)


def fit_figure(one: Any, gas: str) -> Figure:
    figure = Figure((10, 4.2), layout="constrained")
    draw_spectrum(figure, one, gas)
    return figure
