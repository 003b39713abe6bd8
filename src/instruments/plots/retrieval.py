"""One retrieval: spectrum and fit, profile, kernels and resolution."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from instruments.analysis.kernels import chosen_gas, gases_of
from instruments.plots.style import BLUE, GREEN, GREY, RED, add_pressure_axis, formula, new_figure, shown_levels, when
from rtcore.errors import InputError

_RESIDUAL_BINS = 128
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
    main = [name for name in gases_of(one) if name in ("o3", "co")]
    gases = main if main and gas is None else [chosen_gas(one, gas)]
    rows = len(gases) + ("yf" in one)
    figure = new_figure(data, 10, 3.7 * rows, f"{when(one)}, NOT CONVERGED" if one.status else when(one))
    strips = list(figure.subfigures(rows, 1, squeeze=False)[:, 0])
    if "yf" in one:
        _spectrum(strips.pop(0), one)
    for strip, name in zip(strips, gases):
        _profile(strip, one, name)
    return figure


def simulation_figure(data: Any, gas: str | None, index: int) -> Figure:
    figure = new_figure(data, 9, 4.5, "simulated spectrum")
    axes = figure.subplots()
    _draw_views(axes, data, data.f.values / 1e9, data.y.values, mark="-", colour_bar_in=figure, linewidth=1)
    axes.set(xlabel="Frequency (GHz)", ylabel="Brightness temperature (K)")
    return figure


def _draw_views(
    axes: Axes,
    one: Any,
    across: np.ndarray,
    values_k: Float[np.ndarray, "view channel"],
    mark: str,
    *,
    colour_bar_in: Any = None,
    **style: Any,
) -> None:
    """One curve for each view, coloured by its tangent altitude or zenith angle."""
    limb = "tangent_altitude_m" in one
    places = one.tangent_altitude_m.values / 1e3 if limb else one.obs_za.values
    scale = cm.ScalarMappable(colors.Normalize(np.nanmin(places), np.nanmax(places)), "viridis")
    for place, view_k in zip(places, values_k):
        axes.plot(across, view_k, mark, color=scale.to_rgba(place), **style)
    if colour_bar_in and len(places) > 1:
        colour_bar_in.colorbar(scale, ax=axes, label="Tangent altitude (km)" if limb else "Zenith angle (°)", pad=0.02)


def _spectrum(strip: Any, one: Any) -> None:
    frequency_ghz = one.f.values / 1e9
    y_k, fit_k = one.y.values, one.yf.values
    panels = strip.subplot_mosaic("AC;BC", height_ratios=[2.4, 1], width_ratios=[2, 1])
    whole, below, close = panels["A"], panels["B"], panels["C"]
    sharpest = _sharpest_channel(one)
    half_width = int(np.clip(len(frequency_ghz) // 100, 12, 200))
    near = slice(max(sharpest - half_width, 0), sharpest + half_width + 1)
    offset_mhz = 1e3 * (frequency_ghz[near] - frequency_ghz[sharpest])
    for axes, across, channels in [(whole, frequency_ghz, slice(None)), (close, offset_mhz, near)]:
        if y_k.ndim == 2:
            bar_in = strip if axes is close else None
            _draw_views(axes, one, across, y_k[:, channels], mark=".", markersize=2, alpha=0.6)
            _draw_views(axes, one, across, fit_k[:, channels], mark="-", colour_bar_in=bar_in, linewidth=0.9)
        else:
            axes.plot(across, y_k[channels], color="0.7", linewidth=0.5, label="Measurement", rasterized=True)
            axes.plot(across, fit_k[channels], color=RED, label="Fit")
    if y_k.ndim == 2:
        _draw_views(below, one, frequency_ghz, y_k - fit_k, mark="-", linewidth=0.3, alpha=0.6)
    else:
        whole.legend(loc="upper right")
        below.plot(frequency_ghz, y_k - fit_k, color="0.7", linewidth=0.5, rasterized=True)
        below.plot(_binned(frequency_ghz), _binned(y_k - fit_k), color=BLUE, linewidth=1)
    below.sharex(whole)
    whole.tick_params(labelbottom=False)
    whole.set(title=f"Spectrum and fit, cost {float(one.cost):.2f}", ylabel="Brightness temperature (K)")
    below.set(xlabel="Frequency (GHz)", ylabel="Residual (K)")
    close.set(title="Line centre", xlabel=f"MHz from {frequency_ghz[sharpest]:.4f} GHz")


def _sharpest_channel(one: Any) -> int:
    """Where the fit, without its baseline, peaks most sharply. In a scan, the middle view decides."""
    line_k = np.nan_to_num(np.atleast_2d(one.yf.values - one.y_baseline.values))
    measured_views = np.isfinite(np.atleast_2d(one.y.values)).any(axis=1).sum()
    return int(np.nanargmax(-np.diff(line_k[measured_views // 2], 2))) + 1


def _binned(values: Float[np.ndarray, " channel"]) -> Float[np.ndarray, " bin"]:
    size = max(1, len(values) // _RESIDUAL_BINS)
    return np.ma.masked_invalid(values[: len(values) // size * size]).reshape(-1, size).mean(1)


def _profile(strip: Any, one: Any, name: str) -> None:
    shown = shown_levels(one[f"{name}_mr"].values, one[f"{name}_z"].values / 1e3)
    seen = one.isel({f"{name}_p": shown, f"{name}_p_avk": shown})
    altitude_km = seen[f"{name}_z"].values / 1e3
    profile, kernels, resolution = strip.subplots(1, 3, sharey=True, width_ratios=[1.3, 1.1, 0.9])
    _mixing_ratio(profile, seen, name, altitude_km)
    _kernels(kernels, seen, name, altitude_km)

    km_where_measured = np.where(seen[f"{name}_mr"].values > 0.5, 1e-3, np.nan)
    width_km = seen[f"{name}_fwhm"].values * km_where_measured
    offset_km = seen[f"{name}_offset"].values * km_where_measured
    resolution.plot(width_km, altitude_km, color=GREEN, label="Width (FWHM)")
    resolution.plot(offset_km, altitude_km, "--", color=GREY, label="Offset of peak")
    resolution.set(title="Resolution", xlabel="Distance (km)")
    resolution.legend()
    add_pressure_axis(resolution, altitude_km, seen[f"{name}_p"].values)


def _mixing_ratio(axes: Axes, seen: Any, name: str, altitude_km: Float[np.ndarray, " level"]) -> None:
    x, xa, noise, smoothing = (1e6 * seen[f"{name}_{key}"].values for key in ("x", "xa", "eo", "es"))
    for error, alpha, label in [
        (np.hypot(noise, smoothing), 0.13, "With smoothing error"),
        (noise, 0.35, "Noise error"),
    ]:
        axes.fill_betweenx(altitude_km, x - error, x + error, color=BLUE, alpha=alpha, linewidth=0, label=label)
    axes.plot(x, altitude_km, color=BLUE, label="Retrieved")
    axes.plot(xa, altitude_km, "--", color=GREY, label="A priori")
    for key, mark, colour, label in [("true", "-", "k", "True"), ("true_smoothed", ":", RED, "True, smoothed")]:
        if f"{name}_{key}" in seen:
            axes.plot(1e6 * seen[f"{name}_{key}"].values, altitude_km, mark, color=colour, linewidth=1.1, label=label)
    axes.set(
        title=formula(name), xlabel="Volume mixing ratio (ppmv)", ylabel="Altitude (km)", ylim=altitude_km[[0, -1]]
    )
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
