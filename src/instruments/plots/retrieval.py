"""The figure of one retrieval: its spectrum and fit, its profile, its kernels and its resolution."""

import math
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile, is_main_gas, profiles_of
from instruments.analysis.ranges import in_range
from instruments.analysis.units import shown_unit
from instruments.files.profiles.level2 import HORIZONTAL_WINDS, without_mean
from instruments.plots.spectrum import draw_spectrum, draw_views
from instruments.plots.style import (
    BLUE,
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


def retrieval_figure(data: Any, gas: str | None, index: int) -> Figure:
    one = one_time(data, index)
    names = shown_profiles(one, gas)
    pairs = list(dict.fromkeys(filter(None, (opposed_views(one, name) for name in names))))
    heights_in = [3.7 + 0.6 * ("y_ripple" in one)] if "yf" in one else []
    heights_in += ([2.8] if pairs else []) + [3.7] * len(names)
    figure = new_figure(data, 10, sum(heights_in), when(one))
    _add_verdict(figure, one)
    strips = list(figure.subfigures(len(heights_in), 1, squeeze=False, height_ratios=heights_in)[:, 0])
    if "yf" in one:
        draw_spectrum(strips.pop(0), one, names[0])
    if pairs:
        draw_differences(strips.pop(0), one, pairs)
    for strip, name in zip(strips, names):
        _profile(strip, one, name)
    return figure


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


def _profile(strip: Any, one: Any, name: str) -> None:
    shown = shown_levels(one, name)
    seen = one.isel({f"{name}_p": shown, f"{name}_p_avk": shown})
    altitude_km = seen[f"{name}_z"].values / 1e3
    profile, kernels, resolution = strip.subplots(1, 3, sharey=True, width_ratios=[1.3, 1.1, 0.9])
    shade_out_of_range([profile, kernels, resolution], in_range(seen, name), altitude_km)
    _values(profile, seen, name, altitude_km)
    _kernels(kernels, seen, name, altitude_km)

    km_where_measured = np.where(in_range(seen, name), 1e-3, np.nan)
    width_km = seen[f"{name}_fwhm"].values * km_where_measured
    offset_km = seen[f"{name}_offset"].values * km_where_measured
    resolution.plot(width_km, altitude_km, color=GREEN, label="Width (FWHM)")
    resolution.plot(offset_km, altitude_km, "--", color=GREY, label="Offset of peak")
    resolution.set(title="Resolution", xlabel="Distance (km)")
    resolution.legend()
    add_pressure_axis(resolution, altitude_km, seen[f"{name}_p"].values)


def _values(axes: Axes, seen: Any, name: str, altitude_km: Float[np.ndarray, " level"]) -> None:
    unit = shown_unit(seen, name)
    x, xa, noise, smoothing = (unit.per_ours * seen[f"{name}_{key}"].values for key in ("x", "xa", "eo", "es"))
    for error, alpha, label in [
        (np.hypot(noise, smoothing), 0.13, "With smoothing error"),
        (noise, 0.35, "Noise error"),
    ]:
        axes.fill_betweenx(altitude_km, x - error, x + error, color=BLUE, alpha=alpha, linewidth=0, label=label)
    axes.plot(x, altitude_km, color=BLUE, label="Retrieved")
    if without_mean(name) != name:
        of_views = unit.per_ours * seen[f"{without_mean(name)}_x"].sel({f"{without_mean(name)}_p": seen[f"{name}_p"]})
        axes.plot(of_views.values.T, altitude_km, color=GREEN, linewidth=0.6)[0].set_label("Each view")
    axes.plot(xa, altitude_km, "--", color=GREY, label="A priori")
    for key, mark, colour, label in [("true", "-", "k", "True"), ("true_smoothed", ":", RED, "True, smoothed")]:
        if f"{name}_{key}" in seen:
            axes.plot(
                unit.per_ours * seen[f"{name}_{key}"].values,
                altitude_km,
                mark,
                color=colour,
                linewidth=1.1,
                label=label,
            )
    axes.set(title=formula(name), xlabel=unit.label, ylabel="Altitude (km)", ylim=altitude_km[[0, -1]])
    axes.legend()


def _kernels(axes: Axes, seen: Any, name: str, altitude_km: Float[np.ndarray, " level"]) -> None:
    rows = seen[f"{name}_avkm"].values
    shades = cm.ScalarMappable(colors.Normalize(*altitude_km[[0, -1]]), "viridis")
    for level in range(0, len(rows), math.ceil(len(rows) / _KERNELS_DRAWN)):
        axes.plot(rows[level], altitude_km, color=shades.to_rgba(altitude_km[level]), linewidth=0.9)
    divisor = max(1, round(0.8 / max(rows.max(), 0.08)))  # brings the response to the kernels' size
    label = f"Response / {divisor}" if divisor > 1 else "Response"
    axes.plot(seen[f"{name}_mr"].values / divisor, altitude_km, "k", label=label)
    axes.set(title=f"Kernels, {float(seen[f'{name}_dof']):.1f} degrees of freedom", xlabel="Averaging kernel")
    axes.legend()
