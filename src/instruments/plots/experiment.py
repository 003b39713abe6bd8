"""The figure of an experiment on measured spectra."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile
from instruments.analysis.units import shown_unit
from instruments.plots.style import (
    CYCLE,
    add_pressure_axis,
    formula,
    new_figure,
    shown_levels,
)
from rtcore.errors import InputError

_MAX_CURVES = 24


def experiment_figure(data: Any, gas: str | None, index: int) -> Figure:
    name = choose_profile(data, gas)
    unit = shown_unit(data, name)
    dims = data.attrs["varied"].split()
    keys = [f"{name}_{key}" for key in ("x", "mr", "eo", "z")]
    everywhere = (data.status == 0).all(dims).values  # so that every curve is a mean over the same spectra
    if not everywhere.any():
        everywhere = ~everywhere
    flags = [key for key in [f"{name}_in_range"] if key in data]
    converged = data[keys + flags].where(data.status == 0).isel(time=everywhere)
    means = converged.mean("time").stack(run=dims).transpose("run", ...)
    means = means.isel(run=np.isfinite(means[keys[0]].values).all(axis=1))
    if not means.sizes["run"]:
        raise InputError("no variation converged, so there is nothing to draw. Look at the variable `reason`.")
    first = means.isel(run=0)
    means = means.isel(run=slice(_MAX_CURVES))
    shown = shown_levels(first, name)
    x, response, noise, altitude_m = (means[key].values[:, shown] for key in keys)
    count = everywhere.sum()
    figure = new_figure(data, 11, 5.2, f"{formula(name)}, mean of {count} spectra" if count > 1 else formula(name))
    panels = figure.subplots(1, 4, sharey=True)
    is_wind = unit.quantity == "Wind"  # it passes through zero, so it has no relative difference
    marks = itertools.cycle(itertools.product(["-", "--", ":"], CYCLE))
    for run, (mark, colour) in zip(range(len(x)), marks):
        label = ", ".join(str(value)[-40:] for value in means.run.values[run])
        difference = x[run] - x[0] if is_wind else 100 * (x[run] / x[0] - 1)
        curves = unit.per_ours * x[run], difference, response[run], unit.per_ours * noise[run]
        for axes, values in zip(panels, curves):
            axes.plot(values, altitude_m[0] / 1e3, mark, color=colour, label=label if axes is panels[0] else None)
    of_difference = f"Difference from the first ({unit.symbol if is_wind else '%'})"
    for axes, label in zip(panels, [unit.label, of_difference, "Response", f"Noise error ({unit.symbol})"]):
        axes.set_xlabel(label)
    panels[0].set(ylabel="Altitude (km)", ylim=altitude_m[0, [0, -1]] / 1e3)
    title = ", ".join(data[dim].attrs.get("long_name", dim) for dim in dims)
    figure.legend(loc="outside lower center", ncols=min(len(x), 6), title=title)
    add_pressure_axis(panels[-1], altitude_m[0] / 1e3, data[f"{name}_p"].values[shown])
    return figure
