"""Choosing the figure that suits a result, and saving it."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile
from instruments.files.conventions.times import as_time
from instruments.files.datasets.netcdf import open_group
from instruments.files.datasets.product import KINDS_OF_MEANS
from instruments.files.output.atomic import replace_atomically
from instruments.files.profiles.level2 import without_mean
from instruments.plots import (
    comparison,
    design,
    diagnosis,
    errors,
    experiment,
    means,
    retrieval,
    samples,
    series,
    trends,
)
from instruments.plots.formats import check_figure_path
from instruments.plots.layout import PanelsOf, fill_axes, fill_figure, size_in, slots_of
from instruments.plots.panels import Drawing, Limits, Look, Panel
from instruments.plots.style import CYCLE, STYLE, formula, new_figure, when
from rtcore.errors import InputError, choose
from rtcore.text.decode import PathLike

_CM_PER_INCH = 2.54
_MOST_PIXELS = 2e8


def _experiment_figure(data: Any, gas: str | None, index: int) -> Figure:
    return (design.design_figure if data.attrs.get("simulated") else experiment.experiment_figure)(data, gas, index)


def _level2_panels(drawing: Drawing) -> dict[str, Panel]:
    of_budget = errors.budget_panels(drawing) if drawing.has("error") else {}
    return retrieval.retrieval_panels(drawing) | {
        name: one._replace(is_default=False) for name, one in of_budget.items()
    }


_FIXED_FIGURES = {
    "simulation": retrieval.simulation_figure,
    "experiment": _experiment_figure,
    "diagnosis": diagnosis.diagnosis_figure,
    "ranking": design.ranking_figure,
    "samples": samples.samples_figure,
}
_PANELS: dict[str, PanelsOf] = {
    "level2": _level2_panels,
    "errors": errors.budget_panels,
    "comparison": comparison.comparison_panels,
    "series": series.series_panels,
    "trend": trends.trend_panels,
    **dict.fromkeys(KINDS_OF_MEANS, means.means_panels),
    "campaign": errors.campaign_panels,
}
_OF_ONE_SPECTRUM = ("level2", "errors")
_AGAINST_TIME = ("series", "monthly-mean", "time-mean", "day-night", "comparison", "trend")


def plot(
    result: Any,
    path: PathLike | None = None,
    *,
    gas: str | None = None,
    index: int = 0,
    panels: Sequence[str] | None = None,
    axes: Any = None,
    labels: Sequence[str] | None = None,
    unit: str | None = None,
    per_cent: bool | None = None,
    vertical: str = "km",
    vertical_limits: Limits | None = None,
    time_limits: tuple[Any, Any] | None = None,
    limits: Mapping[str, Limits] | None = None,
    title: str | None = None,
    size_cm: tuple[float, float] | None = None,
    dpi: float = 150,
) -> Figure:
    """Draw any result, and give the Matplotlib figure.

    Args:
        result: a dataset or its file; or a list of several of one kind, which then share their panels.
        path: where to save the figure. Its suffix chooses the format.
        gas: the prefix of any retrieved profile. By default the horizontal winds, ozone and CO, or else the first.
        index: which spectrum, from 0.
        panels: the names of the panels to draw. A wrong name gets the list of all.
        axes: your own Matplotlib axes to draw into, one for each panel.
        labels: one for each of several results. By default, the names of their files or instruments.
        unit: of a gas: "ppmv", "ppbv" or "pptv".
        per_cent: whether differences, errors, anomalies and trends are in per cent, or in the profile's unit.
        vertical: "km" or "hPa".
        vertical_limits: the two ends of that axis.
        time_limits: the first and the last time. Either may be None.
        limits: for a panel's name, the lowest and highest value of its axis or its colours.
        title: in place of the usual one. An empty one leaves it out.
        size_cm: the figure's width and height.
        dpi: the pixels per inch.
    """
    file_format = None if path is None else check_figure_path(path)
    look = _look_of(unit, per_cent, vertical, vertical_limits, time_limits, limits or {})
    results = list(result) if isinstance(result, list | tuple) else [result]
    panels = [panels] if isinstance(panels, str) else panels or None
    style: Any = STYLE if axes is None else {key: STYLE[key] for key in ("text.parse_math", "date.converter")}
    with matplotlib.rc_context(style), contextlib.ExitStack() as stack:
        datasets = [_opened(one, stack) for one in results]
        kind = _common_kind(datasets)
        if look.time_limits and kind not in _AGAINST_TIME:
            raise InputError("this figure has no axis of time. Leave out its limits.")
        if kind in _FIXED_FIGURES:
            if panels or axes is not None or labels or len(results) > 1 or look != Look():
                raise InputError(f"of the figure of this result ({kind}), only the title, size and dpi can be chosen.")
            figure = _FIXED_FIGURES[kind](datasets[0], gas, index)
        else:
            rows = _rows(datasets, _labels(results, datasets, labels), gas, index, look)
            figure = _of_panels(kind, rows, panels, axes)
        _finish(figure, title, size_cm, dpi)
        if path is not None:
            with replace_atomically(path) as scratch:
                figure.savefig(scratch, format=file_format, dpi=dpi)
    return figure


def _look_of(
    unit: str | None,
    per_cent: bool | None,
    vertical: str,
    vertical_limits: Limits | None,
    time_limits: tuple[Any, Any] | None,
    limits: Mapping[str, Limits],
) -> Look:
    vertical = choose(vertical, ("km", "hPa"), "vertical axis")
    if vertical_limits and vertical == "hPa" and not min(vertical_limits) > 0:
        raise InputError("the limits of pressure must be above zero. Give them in hPa.")
    for pair in [*limits.values(), *([sorted(vertical_limits)] if vertical_limits else [])]:
        if len(pair) != 2 or not -math.inf < pair[0] < pair[1] < math.inf:
            raise InputError(f"{tuple(pair)} are no limits. Give two different numbers, the lower first.")
    times = time_limits and (as_time(time_limits[0]), as_time(time_limits[1]))
    if times and times[0] >= times[1]:
        raise InputError("the limits of time are empty. Give the earlier time first.")
    return Look(unit, per_cent, vertical, vertical_limits, times, limits)


def _opened(result: Any, stack: contextlib.ExitStack) -> Any:
    import xarray

    is_path = isinstance(result, str | os.PathLike)
    with open_group(result if is_path else xarray.Dataset(attrs=result.attrs)) as root:
        if root.product.attrs.get("mesoline_product") not in (kinds := [*_PANELS, *_FIXED_FIGURES]):
            raise InputError(f"{root.source} is not a result that can be drawn. Give one of: {', '.join(kinds)}.")
    if is_path:
        return stack.enter_context(xarray.open_dataset(result, engine="netcdf4", decode_timedelta=False))
    return result.dataset if isinstance(result, xarray.DataTree) else result


def _common_kind(datasets: list[Any]) -> str:
    kinds = {data.attrs["mesoline_product"].replace("monthly-mean", "time-mean") for data in datasets}
    if len(kinds) != 1:
        raise InputError(f"one figure shows results of one kind, and these are: {', '.join(sorted(kinds)) or 'none'}.")
    return kinds.pop()


def _labels(results: list[Any], datasets: list[Any], given: Sequence[str] | None) -> Sequence[str | None]:
    if given and len(given) != len(results):
        raise InputError(f"there are {len(given)} labels for {len(results)} results. Give one for each.")
    if given or len(results) == 1:
        return given or [None]
    names = [
        Path(result).stem if isinstance(result, str | os.PathLike) else str(data.attrs.get("instrument", ""))
        for result, data in zip(results, datasets)
    ]
    return (
        names if len(set(names)) == len(names) else [f"{name} {number}".strip() for number, name in enumerate(names, 1)]
    )


def _rows(
    datasets: list[Any], labels: Sequence[str | None], gas: str | None, index: int, look: Look
) -> list[list[Drawing]]:
    """For each profile to show, its drawings of all results. The first result sets the profile and the unit."""
    kind = datasets[0].attrs["mesoline_product"]
    if kind in _OF_ONE_SPECTRUM:
        datasets = [retrieval.one_time(data, index) for data in datasets]
        names = retrieval.shown_profiles(datasets[0], gas)
    else:
        datasets = [series.select_dated(data)[0] if kind == "series" else data for data in datasets]
        names = [choose_profile(datasets[0], gas or datasets[0].attrs.get("gas"))]
    rows = []
    for name in names:
        symbol = Drawing(datasets[0], name, look).unit.symbol
        in_unit = dataclasses.replace(look, unit=symbol)
        rows.append(
            [
                _drawing(data, name, in_unit, colour, label)
                for data, label, colour in zip(datasets, labels, itertools.cycle(CYCLE))
            ]
        )
    return rows


def _drawing(data: Any, name: str, look: Look, colour: str, label: str | None) -> Drawing:
    name = choose_profile(data, name if f"{name}_x" in data else without_mean(name))
    drawing = Drawing(data, name, look, colour, label)
    if data.attrs["mesoline_product"] == "comparison":
        drawing = dataclasses.replace(drawing, where=data["count"].values > 0)
        if not drawing.shown.any():
            raise InputError(
                "the two instruments share no level, so there is nothing to draw. Check the pressure unit."
            )
    return drawing


def _of_panels(kind: str, rows: list[list[Drawing]], panels: Sequence[str] | None, axes: Any) -> Figure:
    if axes is not None:
        return fill_axes(axes, slots_of(rows[0], _PANELS[kind], panels))
    if kind == "level2" and not panels and len(rows[0]) == 1:
        return retrieval.retrieval_figure([row[0] for row in rows])
    all_slots = [slots_of(row, _PANELS[kind], panels) for row in rows]
    widths_in, heights_in = np.array(list(map(size_in, all_slots))).T
    figure = new_figure(_shared_attrs(rows[0]), widths_in.max(), heights_in.sum(), _detail(kind, rows[0]))
    strips: Any = figure.subfigures(len(rows), height_ratios=heights_in) if len(rows) > 1 else [figure]
    for strip, slots in zip(strips, all_slots):
        fill_figure(strip, slots)
    return figure


def _shared_attrs(drawings: list[Drawing]) -> Any:
    """A result for the title, which names the instrument only if all have the same."""
    data, others = drawings[0].data, [drawing.data.attrs for drawing in drawings]
    is_one = all(attrs.get("instrument") == data.attrs.get("instrument") for attrs in others)
    shared = {"simulated": any(attrs.get("simulated") for attrs in others)}
    return data[[]].assign_attrs(shared | ({} if is_one else {"instrument": ""}))


def _detail(kind: str, drawings: list[Drawing]) -> str:
    data, is_alone = drawings[0].data, len(drawings) == 1
    if kind in _OF_ONE_SPECTRUM:
        return ", ".join(filter(None, ["error budget" * (kind == "errors"), when(data) * is_alone]))
    about = data.attrs["title"].lower() if kind in KINDS_OF_MEANS else ""
    if kind == "comparison" and is_alone:
        about = f"{data.sizes['time']} {'pairs of means' if 'interval' in data.attrs else 'coincidences'}"
    return ", ".join(filter(None, [formula(drawings[0].name), about]))


def _finish(figure: Figure, title: str | None, size_cm: tuple[float, float] | None, dpi: float) -> None:
    size_inches = figure.get_size_inches() if size_cm is None else np.array(size_cm, float) / _CM_PER_INCH
    if not (min(*size_inches, dpi) > 0 and np.prod(size_inches * dpi) <= _MOST_PIXELS):
        raise InputError(f"the size and the dpi must be above zero, and give at most {_MOST_PIXELS:.0e} pixels.")
    if size_cm is not None:
        figure.set_size_inches(*size_inches)
    if title is not None:
        figure.suptitle(title).set_visible(bool(title))
