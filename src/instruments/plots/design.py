"""Figures for the design of an instrument: its merits under variations, and the ranking of its channels."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.kernels import profiles_of
from instruments.analysis.units import shown_merits
from instruments.plots.style import BLUE, CYCLE, GREY, formula, new_figure
from rtcore.errors import InputError, choose

_MAX_CURVES = 24


def design_figure(data: Any, gas: str | None, index: int) -> Figure:
    """Each merit against the key with the most values, with a curve for each combination of the other keys."""
    if data.status.values.all() or not profiles_of(data):
        raise InputError("no variation gave a profile, so there is nothing to draw. Look at the variable `reason`.")
    name = choose(gas, profiles_of(data), "retrieved profile") if gas else profiles_of(data)[0]
    dims = data.attrs["varied"].split()
    along = max(dims, key=lambda dim: data.sizes[dim])
    others = [dim for dim in dims if dim != along]
    merits = shown_merits(data.isel(time=0), name)
    figure = new_figure(data, 11, 7, formula(name))
    panels = figure.subplots(2, 3, sharex=True).ravel()
    combinations = list(np.ndindex(*(data.sizes[dim] for dim in others)))
    marks = itertools.product(["-", "--", ":"], CYCLE)
    at = data[along].values if data[along].dtype.kind == "f" else [str(label)[-20:] for label in data[along].values]
    order = np.argsort(at) if data[along].dtype.kind == "f" else np.arange(len(at))
    for places, (mark, colour) in zip(combinations[:_MAX_CURVES], itertools.cycle(marks)):
        chosen = dict(zip(others, places))
        label = ", ".join(_short(data[dim].values[place]) for dim, place in chosen.items())
        for axes, values in zip(panels, merits.values()):
            curve = values.isel(chosen).values[order]
            axes.plot(
                np.array(at)[order], curve, mark, marker=".", color=colour, label=label if axes is panels[0] else None
            )
    for axes, label in itertools.zip_longest(panels, merits):
        if label is None:
            axes.remove()
            continue
        axes.set(ylabel=label[0].upper() + label[1:], xlabel=data[along].attrs.get("long_name", along))
        axes.tick_params(labelbottom=True)
    if others:
        title = ", ".join(data[dim].attrs.get("long_name", dim) for dim in others)
        title += f" (the first {_MAX_CURVES} of {len(combinations)})" * (len(combinations) > _MAX_CURVES)
        figure.legend(loc="outside lower center", ncols=min(len(combinations), 7), title=title)
    return figure


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)[-40:]


def ranking_figure(data: Any, gas: str | None, index: int) -> Figure:
    figure = new_figure(data, 10, 4.2, f"{formula(data.attrs['gas'])}, channels by their information")
    where, growth = figure.subplots(1, 2)
    in_main = data.isel(rank=data.band.values == data.band.values[0])
    middle_ghz, width_ghz = (in_main.low_hz + in_main.high_hz) / 2e9, (in_main.high_hz - in_main.low_hz) / 1e9
    where.errorbar(middle_ghz, in_main.added_bits, xerr=width_ghz / 2, fmt=".", color=BLUE)
    for rank, at_ghz, bits in list(zip(in_main["rank"].values, middle_ghz.values, in_main.added_bits.values))[:3]:
        where.annotate(str(rank), (at_ghz, bits), xytext=(4, 2), textcoords="offset points")
    of_band = f", band {data.band.values[0]}" * (in_main.sizes["rank"] < data.sizes["rank"])
    where.set(xlabel=f"Frequency (GHz){of_band}", ylabel="Information added (bits)", yscale="log")
    where.yaxis.set_major_formatter("{x:g}")  # the usual labels are formulas, which the style does not parse
    where.yaxis.set_minor_formatter("")
    where.locator_params(axis="x", nbins=5)
    growth.plot(data["rank"], data.dof, color=BLUE, marker=".", label="The best ones")
    growth.axhline(data.whole_dof.item(), color=GREY, linestyle="--", label="All channels")
    growth.set(xlabel="Number taken", ylabel="Degrees of freedom", ylim=(0, None))
    growth.legend()
    return figure
