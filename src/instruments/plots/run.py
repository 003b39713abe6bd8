"""The figures of a run's report. Unlike a series, a run has its flagged spectra too."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from instruments.plots.series import draw_profiles, select_dated
from instruments.plots.spectrum import draw_spectrum
from instruments.plots.style import BLUE, RED

_AMBER = "#E69F00"
_WIDE_RANGE = 30.0  # of the largest value to the median; beyond it, the axis is logarithmic
_MANY = 3000


def ripple_names(run: Any) -> list[str]:
    """The variables of every ripple's amplitudes."""
    return [str(name) for name in run.variables if str(name).endswith("_amplitude")]


def profiles_figure(run: Any, gas: str) -> Figure:
    run, across = select_dated(run.isel(time=run.status.values == 0))
    figure = Figure((10, 5), layout="constrained")
    panels = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    draw_profiles(figure, panels, run, gas, across)
    panels[-1].set_xlabel("UTC" if across.dtype.kind == "M" else "Converged spectrum")
    return figure


def quality_figure(run: Any, gas: str | None) -> Figure:
    run, across = select_dated(run)
    labels = {
        "cost": "Cost",
        "noise_level": "Noise (K)",
        "ripple": "Ripple,\nrms (K)",
        "outlier_count": "Channels\nfound bad",
    }
    labels[f"{gas}_dof"] = "Degrees of\nfreedom"
    measures = {name: run[name].values for name in labels if name in run}
    measures |= {"ripple": _ripple_k(run)} if ripple_names(run) else {}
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
        values = np.where(measures[name] >= 0, measures[name], np.nan)  # a count is −1 where there is none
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
