"""Figures of time series and their means."""

from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile
from instruments.analysis.ranges import in_range
from instruments.analysis.units import ShownUnit, shown_unit
from instruments.files.conventions.soundings import means_of_runs
from instruments.plots.style import BLUE, RED, formula, new_figure, shown_levels

_GAP_STEPS = 3
_MOST_RESPONSE_SHOWN = 1.3  # one wild level would otherwise take the whole scale
_MOST_COLUMNS = 3000  # twice the pixels across
_DAY = np.timedelta64(24, "h")  # in hours, since half of one "D" rounds to nothing


def _curtain(
    figure: Figure,
    axes: Any,
    across: np.ndarray,
    altitude_km: np.ndarray,
    values: np.ndarray,
    label: str,
    *,
    step: Any = None,
    **style: Any,
) -> None:
    """Draw values [across, level] as colours. A gap in the data stays blank."""
    if len(across) > _MOST_COLUMNS:
        across, values, step = _in_bins(across, values)
    steps = np.diff(across)
    usual = np.median(steps) if steps.size else _DAY if across.dtype.kind == "M" else 1.0
    usual = step or usual
    gap = (1.5 if step else _GAP_STEPS) * usual
    reach = np.where(steps > gap, usual / 2, steps / 2) if steps.size else np.array([], type(usual))
    edges = np.column_stack([across - np.r_[usual / 2, reach], across + np.r_[reach, usual / 2]]).ravel()
    cells = np.full((len(edges) - 1, values.shape[1]), np.nan)
    cells[::2] = values
    level_edges_km = np.r_[altitude_km[0], (altitude_km[1:] + altitude_km[:-1]) / 2, altitude_km[-1]]
    figure.colorbar(
        axes.pcolormesh(edges, level_edges_km, cells.T, rasterized=True, **style), ax=axes, label=label, pad=0.01
    )
    filled = np.flatnonzero(np.isfinite(values).any(axis=0))
    axes.set(ylabel="Altitude (km)", **({"ylim": level_edges_km[[filled[0], filled[-1] + 1]]} if filled.size else {}))
    axes.grid(False)


def _in_bins(across: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Average the values in bins. Give the middles of the filled bins, their means, and the width of a bin."""
    width = (across[-1] - across[0]) / (_MOST_COLUMNS // 2)
    if not width:
        return across[:1], np.nanmean(values, axis=0, keepdims=True), None
    numbers, starts = np.unique((across - across[0]) // width, return_index=True)
    return across[0] + width * numbers + width / 2, means_of_runs(values, starts), width


def select_dated(data: Any) -> tuple[Any, np.ndarray]:
    """Drop the profiles that have no time, and give the rest with their times.

    If none has a time, they are numbered.
    """
    if "time" not in data.variables or np.isnat(data.time.values).all():
        return data, np.arange(data.sizes["time"], dtype=float)
    if (is_undated := np.isnat(data.time.values)).any():
        data = data.isel(time=~is_undated)
    return data, data.time.values


def _colours(unit: ShownUnit) -> dict[str, Any]:
    return {"cmap": "RdBu_r", "norm": colors.CenteredNorm(0.0)} if unit.quantity == "Wind" else {}


def draw_profiles(figure: Figure, panels: Any, data: Any, name: str, across: np.ndarray) -> None:
    """Draw a profile and its response in two panels. A third panel shows a record's resolution in time."""
    unit = shown_unit(data, name)
    altitude_km = data[f"{name}_z"].mean("time").values / 1e3
    shown = shown_levels(data, name)
    is_in_range = in_range(data, name)
    is_drawn = is_in_range | ~is_in_range.any()  # a profile without a range is still shown
    _curtain(
        figure=figure,
        axes=panels[0],
        across=across,
        altitude_km=altitude_km[shown],
        values=unit.per_ours * np.where(is_drawn, data[f"{name}_x"].values, np.nan)[:, shown],
        label=unit.label,
        **_colours(unit),
    )
    _curtain(
        figure=figure,
        axes=panels[1],
        across=across,
        altitude_km=altitude_km[shown],
        values=data[f"{name}_mr"].values[:, shown],
        label="Response",
        cmap="cividis",
        vmin=0.0,
        vmax=_MOST_RESPONSE_SHOWN,
    )
    if len(panels) > 2:
        _curtain(
            figure=figure,
            axes=panels[2],
            across=across,
            altitude_km=altitude_km[shown],
            values=data[f"{name}_time_resolution"].values[:, shown] / 3600,
            label="Resolution (h)",
            cmap="magma",
            vmin=0.0,
        )


def series_figure(data: Any, gas: str | None, index: int) -> Figure:
    name = choose_profile(data, gas)
    data, across = select_dated(data)
    lines = {
        f"{name}_dof": "Degrees of\nfreedom",
        "cost": "Cost",
        "noise_level": "Noise (K)",
        "iterations": "Iterations",
    }
    lines = {key: label for key, label in lines.items() if key in data}
    curtains = [3, 2, 2] if f"{name}_time_resolution" in data else [3, 2]
    figure = new_figure(data, 10, sum(curtains) + len(lines), formula(name))
    panels = figure.subplots(len(curtains) + len(lines), sharex=True, height_ratios=[*curtains, *[1] * len(lines)])
    draw_profiles(figure, panels[: len(curtains)], data, name, across)
    strips = panels[len(curtains) :]
    for axes, (key, label) in zip(strips, lines.items()):
        axes.plot(across, data[key].values, ".", color=BLUE, markersize=3, rasterized=True)
        axes.set_ylabel(label)
    if "quality" in data and (in_doubt := data.quality.values > 0).any():
        for axes, key in zip(strips, lines):
            axes.plot(across[in_doubt], data[key].values[in_doubt], "x", color=RED, markersize=4, label="With doubts")
        strips[0].legend()
    return figure


def means_figure(data: Any, gas: str | None, index: int) -> Figure:
    """Draw monthly means against time, zonal means against latitude, or the diurnal cycle.

    The last two use all months.
    """
    name = choose_profile(data, gas)
    kind = data.attrs["mesoline_product"]
    dim, label = {"zonal-mean": ("lat", "Latitude (° N)"), "diurnal-cycle": ("local_time", "Local solar time (h)")}.get(
        kind, ("time", "")
    )
    unit, has_ratio = shown_unit(data, name), f"{name}_ratio" in data
    values = data[f"{name}_ratio"] if has_ratio else unit.per_ours * data[f"{name}_x"]
    values = values.mean([other for other in values.dims if other not in (dim, f"{name}_p")])
    figure = new_figure(data, 9, 4.5, f"{formula(name)}, {data.attrs['title'].lower()}")
    axes = figure.subplots()
    style = {"cmap": "RdBu_r", "norm": colors.CenteredNorm(1.0)} if has_ratio else _colours(unit)
    meaning = "Ratio to midnight" if has_ratio else unit.label
    across = data[dim].values + np.timedelta64(15, "D") if dim == "time" else data[dim].values
    _curtain(
        figure=figure,
        axes=axes,
        across=across,
        altitude_km=data[f"{name}_z"].values / 1e3,
        values=values.values,
        label=meaning,
        step=31 * _DAY if dim == "time" else data[dim].attrs.get("band_deg"),
        **style,
    )
    axes.set_xlabel(label)
    return figure
