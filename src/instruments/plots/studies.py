"""Figures of error budgets, experiments and comparisons."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile
from instruments.analysis.ranges import in_range
from instruments.analysis.units import shown_unit
from instruments.plots.retrieval import one_time, shown_profiles
from instruments.plots.style import (
    BLUE,
    CYCLE,
    GREEN,
    GREY,
    RED,
    add_pressure_axis,
    formula,
    new_figure,
    shade_out_of_range,
    shown_levels,
    when,
)
from rtcore.errors import InputError

_MAX_CURVES = 24


def budget_figure(data: Any, gas: str | None, index: int) -> Figure:
    one = one_time(data, index)
    names = shown_profiles(one, gas)
    figure = new_figure(data, 10, 4.6 * len(names), ", ".join(filter(None, ["error budget", when(one)])))
    for (sources, totals), name in zip(figure.subplots(len(names), 2, sharey="row", squeeze=False), names):
        altitude_km = one[f"{name}_z"].values / 1e3
        shown = shown_levels(one, name)
        seen = one.isel({f"{name}_p": shown})
        altitude_km, unit = altitude_km[shown], shown_unit(seen, name)
        shade_out_of_range([totals, sources], in_range(seen, name), altitude_km)
        for row, (label, colour) in enumerate(zip(seen.source.values, itertools.cycle(CYCLE))):
            sources.plot(unit.per_ours * seen[f"{name}_error"][row], altitude_km, color=colour, label=label)
            if f"{name}_error_rerun" in seen:
                sources.plot(
                    unit.per_ours * seen[f"{name}_error_rerun"][row], altitude_km, ".", color=colour, markersize=3
                )
        title = f"{formula(name)}: one sigma of each parameter"
        if f"{name}_error_rerun" in seen:
            title += " (dots: reruns)"
        sources.set(title=title, xlabel=f"Change ({unit.symbol})", ylabel="Altitude (km)", ylim=altitude_km[[0, -1]])
        for term, colour, mark in [
            ("noise", BLUE, "-"),
            ("ripple", BLUE, "--"),
            ("interference", GREEN, "-"),
            ("parameters", RED, "-"),
            ("total", "k", "-"),
            ("smoothing", GREY, "--"),
            ("apriori", GREY, ":"),
        ]:
            if f"{name}_error_{term}" not in seen:
                continue
            label = {"apriori": "a priori's influence", "total": "total, without smoothing"}.get(term, term)
            totals.plot(unit.per_ours * abs(seen[f"{name}_error_{term}"]), altitude_km, mark, color=colour, label=label)
        totals.set(title="Sums", xlabel=f"Error ({unit.symbol})", xlim=(0, None))
        for axes in (sources, totals) if seen.sizes["source"] else (totals,):
            axes.legend()
        add_pressure_axis(totals, altitude_km, seen[f"{name}_p"].values)
    return figure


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


def comparison_figure(data: Any, gas: str | None, index: int) -> Figure:
    name = data.attrs["gas"]
    unit = shown_unit(data, name)
    altitude_km = data[f"{name}_z"].mean("time").values / 1e3
    shown = (data["count"].values > 0) & shown_levels(data, name)
    if not shown.any():
        raise InputError("the two instruments share no level, so there is nothing to draw. Check the pressure unit.")
    with np.errstate(invalid="ignore"):
        other = np.sum(data.other.values, axis=0, where=data.used.values == 1) / data.used.values.sum(axis=0)
    means_of = {"other": (f"{name}_p", other), f"{name}_xa": data[f"{name}_xa"].mean("time")}
    seen = data.drop_dims("time").assign(means_of).isel({f"{name}_p": shown})
    altitude_km = altitude_km[shown]
    figure = new_figure(data, 11, 4.8, f"{formula(name)}, {data.sizes['time']} coincidences")
    scales = {unit.symbol: unit.per_ours} | ({} if unit.quantity == "Wind" else {"%": 100 / seen.mean_reference.values})
    means, *differences, agreement = figure.subplots(1, 2 + len(scales), sharey=True)
    smoothed = data.attrs["smoothing"] != "none"
    means.plot(unit.per_ours * seen.mean_ours, altitude_km, color=BLUE, label="Ours")
    means.plot(
        unit.per_ours * seen.mean_reference, altitude_km, color=RED, label="Other, smoothed" if smoothed else "Other"
    )
    if smoothed:
        means.plot(unit.per_ours * seen.other, altitude_km, ":", color=RED, label="Other")
    means.plot(unit.per_ours * seen[f"{name}_xa"], altitude_km, "--", color=GREY, label="A priori")
    means.set(xlabel=f"Mean ({unit.symbol})", ylabel="Altitude (km)")
    for axes, (symbol, scale) in zip(differences, scales.items()):
        mean, error, scatter = (
            scale * seen[key].values for key in ("mean_difference", "mean_difference_error", "scatter")
        )
        axes.fill_betweenx(
            altitude_km, mean - scatter, mean + scatter, color=BLUE, alpha=0.12, linewidth=0, label="Scatter"
        )
        axes.errorbar(mean, altitude_km, xerr=abs(error), color=BLUE, elinewidth=0.8, label="Mean, standard error")
        axes.plot(scale * seen.median_difference.values, altitude_km, "--", color=GREEN, label="Median")
        axes.axvline(0, color="k", linewidth=0.6)
        axes.set_xlabel(f"Ours − other ({symbol})")
    agreement.plot(seen.correlation, altitude_km, color=BLUE, label="Correlation")
    agreement.plot(seen.slope, altitude_km, "--", color=RED, label="Slope")
    agreement.set_xlabel("Correlation and slope")
    for axes in (means, differences[0], agreement):
        axes.legend()
    add_pressure_axis(agreement, altitude_km, seen[f"{name}_p"].values)
    return figure
