"""The figure of one retrieval: its spectrum and fit, its profile, its kernels and its resolution."""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile, is_main_gas, profiles_of
from instruments.analysis.ranges import LEAST_RESPONSE, in_range
from instruments.files.profiles.level2 import HORIZONTAL_WINDS, without_mean
from instruments.plots.layout import fill_figure, slots_of
from instruments.plots.panels import Drawing, Panel, draw_band
from instruments.plots.spectrum import draw_fit, draw_residual, draw_spectrum, draw_views
from instruments.plots.style import (
    CYCLE,
    GREEN,
    GREY,
    RED,
    formula,
    new_figure,
    when,
)
from instruments.plots.wind import draw_differences, opposed_views
from instruments.status import STATUS_NAMES, doubt_counts
from rtcore.errors import InputError

_REASON_WIDTH = 130  # in letters
_KERNELS_DRAWN = 24


def one_time(data: Any, index: int) -> Any:
    if not -data.sizes["time"] <= index < data.sizes["time"]:
        raise InputError(f"there is no spectrum {index}. Give an index from 0 to {data.sizes['time'] - 1}.")
    one = data.isel(time=index)
    if np.isnan(one.dof):
        raise InputError(f"spectrum {index} has no result: {one.reason.item()} Choose another with --index.")
    return one.assign({str(name).removesuffix("_by_time"): one[name] for name in one if str(name).endswith("_by_time")})


def retrieval_figure(drawings: list[Drawing]) -> Figure:
    """The whole figure of one spectrum, with a row for each profile."""
    one = drawings[0].data
    pairs = list(dict.fromkeys(filter(None, (opposed_views(one, drawing.name) for drawing in drawings))))
    with_spectra = {name: own for name, own in _by_instrument(one).items() if "yf" in own}
    heights_in = [3.7 + 0.6 * ("y_ripple" in own) for own in with_spectra.values()]
    heights_in += ([2.8] if pairs else []) + [3.7] * len(drawings)
    figure = new_figure(one, 10, sum(heights_in), when(one))
    _add_verdict(figure, one)
    strips = list(figure.subfigures(len(heights_in), 1, squeeze=False, height_ratios=heights_in)[:, 0])
    for name, own in with_spectra.items():
        draw_spectrum(strip := strips.pop(0), own, drawings[0].name)
        if name:
            strip.suptitle(name, fontsize=10)
    if pairs:
        draw_differences(strips.pop(0), one, pairs)
    for strip, drawing in zip(strips, drawings):
        fill_figure(strip, slots_of([drawing], retrieval_panels))
    return figure


def _by_instrument(one: Any) -> dict[str, Any]:
    """The result as each instrument of a joint retrieval would have it, without its prefix."""
    if "instrument_name" not in one:
        return {"": one}
    views = {}
    for name in (str(name) for name in one.instrument_name.values if one[f"{name}_status"] == 0):
        own = {key: str(key).removeprefix(f"{name}_") for key in {*one.variables, *one.dims}}
        renamed = {key: bare for key, bare in own.items() if bare != key}
        views[name] = one.drop_vars(renamed.values(), errors="ignore").rename(renamed)
    return views


def retrieval_panels(drawing: Drawing) -> dict[str, Panel]:
    panels = {
        "profile": Panel("profile", _values, size=1.3),
        "kernels": Panel("profile", draw_kernels, size=1.1),
        "response": Panel("profile", draw_response, size=0.6),
        "resolution": Panel("profile", draw_resolution, size=0.9),
    }
    if drawing.has("contribution"):
        panels["contribution"] = Panel("profile", _draw_contribution, size=0.9)
        panels["resolution"] = panels["resolution"]._replace(is_default=False)  # the row has room for four
    if "yf" in drawing.data:
        panels["spectrum"] = Panel("line", lambda axes, one: draw_fit(axes, one.data), is_default=False, size=2.5)
        panels["residual"] = Panel("line", lambda axes, one: draw_residual(axes, one.data), is_default=False, size=1.2)
    return panels


def shown_profiles(one: Any, gas: str | None) -> list[str]:
    """The profiles to draw. If none is named, these are the winds, ozone and CO, or all profiles of a limb scan."""
    main = [name for name in profiles_of(one) if name in HORIZONTAL_WINDS or is_main_gas(name)]
    if "tangent_altitude_m" in one:
        main = profiles_of(one)
    return main if main and gas is None else [choose_profile(one, gas)]


def _add_verdict(figure: Figure, one: Any) -> None:
    """Write the status or the doubts under the title."""
    lines = [figure.get_suptitle()]
    if status := int(one.status):
        words = f"{STATUS_NAMES[status].replace('_', ' ').upper()}: {one.reason.item()}"
        lines += textwrap.wrap(words, _REASON_WIDTH)
    elif "quality" in one and one.quality > 0:
        lines.append(f"DOUBTS: {', '.join(doubt_counts(np.array([int(one.quality)]))).replace('_', ' ')}")
    figure.suptitle("\n".join(lines), fontsize=10 if status else 11, color=RED if status else "k")


def simulation_figure(data: Any, gas: str | None, index: int) -> Figure:
    figure = new_figure(data, 9, 4.5, "simulated spectrum")
    axes = figure.subplots()
    draw_views(axes, data, data.f.values / 1e9, data.y.values, mark="-", colour_bar_in=figure, linewidth=1)
    axes.set(xlabel="Frequency (GHz)", ylabel="Brightness temperature (K)")
    return figure


def _values(axes: Axes, drawing: Drawing) -> None:
    name, scale, heights = drawing.name, drawing.unit.per_ours, drawing.heights
    x, xa, noise, smoothing = (scale * drawing.own(suffix) for suffix in ("x", "xa", "eo", "es"))
    draw_band(axes, drawing, x, np.hypot(noise, smoothing), 0.13, "With smoothing error")
    draw_band(axes, drawing, x, noise, 0.35, "Noise error")
    axes.plot(x, heights, **drawing.style("Retrieved"))
    if without_mean(name) != name and not drawing.label:
        of_views = scale * drawing.at_levels(f"{without_mean(name)}_x")
        axes.plot(of_views.T, heights, color=GREEN, linewidth=0.6)[0].set_label("Each view")
    axes.plot(xa, heights, "--", **drawing.style("A priori", GREY))
    for suffix, mark, colour, label in [("true", "-", "k", "True"), ("true_smoothed", ":", RED, "True, smoothed")]:
        if drawing.has(suffix):
            axes.plot(scale * drawing.own(suffix), heights, mark, linewidth=1.1, **drawing.style(label, colour))
    axes.set(title=formula(name), xlabel=drawing.unit.label)


def draw_kernels(axes: Axes, drawing: Drawing, suffix: str = "avkm", title: str = "") -> None:
    rows, altitude_km = drawing.own(suffix)[drawing.shown], drawing.altitude_km
    shades = cm.ScalarMappable(colors.Normalize(altitude_km.min(), altitude_km.max()), "viridis")
    for level in range(0, len(rows), math.ceil(len(rows) / _KERNELS_DRAWN)):
        colour = drawing.colour if drawing.label else shades.to_rgba(altitude_km[level])
        axes.plot(rows[level], drawing.heights, color=colour, linewidth=0.9)
    if not (title or drawing.label):
        title = f"Kernels, {float(drawing.data[f'{drawing.name}_dof']):.1f} degrees of freedom"
    axes.set(title=title or "Kernels", xlabel="Averaging kernel")


def draw_response(axes: Axes, drawing: Drawing) -> None:
    axes.plot(drawing.own("mr"), drawing.heights, **drawing.style(None, "k"))
    axes.axvline(LEAST_RESPONSE, color=GREY, linestyle=":", linewidth=0.8)
    axes.set(title="Response", xlabel="Sum of a kernel")


def _draw_contribution(axes: Axes, drawing: Drawing) -> None:
    names = drawing.data.instrument_name.values
    for name, share, colour in zip(names, drawing.own("contribution_share"), itertools.cycle(CYCLE)):
        axes.plot(share, drawing.heights, **drawing.style(str(name), colour))
    axes.set(title="Contribution", xlabel="Weight of an instrument", xlim=(-0.05, 1.05))


def draw_resolution(axes: Axes, drawing: Drawing) -> None:
    km_where_measured = np.where(in_range(drawing.data, drawing.name)[drawing.shown], 1e-3, np.nan)
    for suffix, mark, colour, label in ("fwhm", "-", GREEN, "Width (FWHM)"), ("offset", "--", GREY, "Offset of peak"):
        axes.plot(drawing.own(suffix) * km_where_measured, drawing.heights, mark, **drawing.style(label, colour))
    axes.set(title="Resolution", xlabel="Distance (km)")
