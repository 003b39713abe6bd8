"""Placing panels in a figure, or in the user's axes. Several results share each panel that is no curtain."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from instruments.analysis.ranges import mostly_in_range
from instruments.plots.panels import Drawing, Panel
from instruments.plots.style import add_pressure_axis
from rtcore.errors import InputError, choose

PanelsOf = Callable[[Drawing], dict[str, Panel]]
_ROW_HEIGHT_IN = 4.0
_ROOM_FOR_A_LEGEND = 0.25
_HEIGHTS_IN = {"curtain": 2.6, "line": 1.0}


class Slot(NamedTuple):
    """One pair of axes, with what goes into it."""

    name: str
    contents: list[tuple[Panel, Drawing]]

    @property
    def panel(self) -> Panel:
        return self.contents[0][0]


def slots_of(drawings: Sequence[Drawing], panels_of: PanelsOf, names: Sequence[str] | None = None) -> list[Slot]:
    """The named panels, or the usual ones."""
    offers = [(panels_of(drawing), drawing) for drawing in drawings]
    known = {name: panel for panels, _ in offers for name, panel in panels.items()}
    chosen = [name for name, panel in known.items() if panel.is_default] if names is None else names
    chosen = [choose(name, known, "panel of this result") for name in chosen]
    for name in drawings[0].look.limits:
        choose(name, chosen, "panel for the limits")
    slots = []
    for name in chosen:
        contents = [(panels[name], drawing) for panels, drawing in offers if name in panels]
        slots += [Slot(name, [one]) for one in contents] if known[name].shape == "curtain" else [Slot(name, contents)]
    return slots


def fill(axes: Axes, slot: Slot, *, names_the_range: bool = True) -> None:
    look = slot.contents[0][1].look
    limits = next((given for name, given in look.limits.items() if name.lower() == slot.name), None)
    reaches = []
    for panel, drawing in slot.contents:
        if panel.shape == "profile":
            drawing.set_vertical(axes)
            if drawing.label is None:
                _shade_out_of_range(axes, drawing, "Out of range" if names_the_range else None)
        reaches.append(panel.draw(axes, dataclasses.replace(drawing, colour_limits=limits) if limits else drawing))
        if panel.shape == "curtain" and drawing.label:
            axes.set_title(drawing.label)
    if reach := max(filter(None, reaches), default=None):
        low, high = axes.get_xlim()
        axes.set_xlim(max(low, -reach), min(high, reach))
    if limits and slot.panel.shape != "curtain":
        (axes.set_xlim if slot.panel.shape == "profile" else axes.set_ylim)(*limits)
    if look.time_limits and slot.panel.shape != "profile":
        axes.set(xlim=[None if np.isnat(time) else time for time in look.time_limits])
    if axes.get_legend_handles_labels()[0] and not axes.get_legend():
        is_upright = slot.panel.shape == "profile"
        axes.legend(**({} if is_upright else {"ncols": 4, "loc": "upper left"}))
        if not is_upright and axes.get_autoscaley_on():  # room for the legend
            low, high = axes.get_ylim()
            axes.set_ylim(low, high + _ROOM_FOR_A_LEGEND * (high - low))


def _shade_out_of_range(axes: Axes, drawing: Drawing, label: str | None) -> None:
    is_in_range = mostly_in_range(drawing.data, drawing.name)[drawing.shown]
    flag_changes = np.flatnonzero(np.diff(np.r_[True, is_in_range, True]))
    for low, high in drawing.height_edges[flag_changes].reshape(-1, 2):
        axes.axhspan(low, high, color="0.9", linewidth=0, zorder=0, label=label)
        label = None


def fill_axes(given: Any, slots: list[Slot]) -> Figure:
    all_axes = np.ravel(given).tolist()
    if len(all_axes) != len(slots) or not all(isinstance(axes, Axes) for axes in all_axes):
        names = ", ".join(slot.name for slot in slots)
        raise InputError(
            f"the panels {names} need {len(slots)} of Matplotlib's axes. Give as many, or choose `panels`."
        )
    for axes, slot in zip(all_axes, slots):
        fill(axes, slot)
    return all_axes[0].figure.figure  # that of a subfigure is the whole one


def _parted(slots: list[Slot]) -> tuple[list[Slot], list[Slot]]:
    """The wide panels, and the upright ones."""
    return [one for one in slots if one.panel.shape != "profile"], [
        one for one in slots if one.panel.shape == "profile"
    ]


def _heights_in(wide: list[Slot]) -> list[float]:
    return [_HEIGHTS_IN[slot.panel.shape] * slot.panel.size for slot in wide]


def size_in(slots: list[Slot]) -> tuple[float, float]:
    wide, upright = _parted(slots)
    width_in = max(10.0 * bool(wide), min(1.6 + 2.6 * len(upright), 12.0))
    return width_in, 0.4 + sum(_heights_in(wide)) + 0.5 * bool(wide) + _ROW_HEIGHT_IN * bool(upright)


def fill_figure(figure: Any, slots: list[Slot]) -> None:
    """Stack the wide panels, and put the upright ones in a row under them."""
    wide, upright = _parted(slots)
    top = bottom = figure
    if wide and upright:
        top, bottom = figure.subfigures(2, height_ratios=[sum(_heights_in(wide)) + 0.5, _ROW_HEIGHT_IN])
    if wide:
        column = top.subplots(len(wide), sharex=True, height_ratios=_heights_in(wide), squeeze=False)[:, 0]
        for axes, slot in zip(column, wide):
            fill(axes, slot)
        for axes in column[:-1]:
            axes.set_xlabel("")
    if upright:
        widths = [slot.panel.size for slot in upright]
        row = bottom.subplots(1, len(upright), sharey=True, width_ratios=widths, squeeze=False)[0]
        for axes, slot in zip(row, upright):
            fill(axes, slot, names_the_range=axes is row[0])
        for axes in row[1:]:
            axes.set_ylabel("")
        _thin_legends(row)
        if not (drawing := upright[0].contents[0][1]).is_in_hpa:
            add_pressure_axis(row[-1], drawing.altitude_km, drawing.pressure_pa())


def _thin_legends(row: Sequence[Axes]) -> None:
    """Remove each legend that only repeats an earlier one."""
    seen = set()
    for axes in row:
        labels = tuple(axes.get_legend_handles_labels()[1])
        if (legend := axes.get_legend()) and labels in seen:
            legend.remove()
        seen.add(labels)
