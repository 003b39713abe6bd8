"""A spectrum with its fit, its ripple and its residual, and a close view of the retrieved gas's line."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import cm, colors
from matplotlib.axes import Axes

from instruments.analysis.kernels import gases_of
from instruments.files.profiles.level2 import without_mean
from instruments.plots.style import BLUE, GREEN, GREY, RED, formula

_RESIDUAL_BINS = 128
_GAP_STEPS = 5  # a step this many times the steps beside it is a gap


def break_at_gaps(
    across: Float[np.ndarray, " channel"], values: Float[np.ndarray, " channel"]
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Put a NaN into each gap of the axis, so that no line is drawn across it."""
    after = _after_gaps(across)
    return np.insert(across, after, np.nan), np.insert(values, after, np.nan)


def _after_gaps(across: Float[np.ndarray, " channel"]) -> np.ndarray:
    steps = np.diff(across)
    beside = np.pad(steps, 1)
    return np.flatnonzero((steps > _GAP_STEPS * np.maximum(beside[:-2], beside[2:])) & (len(steps) > 1)) + 1


def draw_views(
    axes: Axes,
    one: Any,
    across: np.ndarray,
    values_k: Float[np.ndarray, "view channel"],
    mark: str,
    *,
    colour_bar_in: Any = None,
    **style: Any,
) -> None:
    """Draw one curve for each view, coloured by its angle or its tangent altitude."""
    label, places = "Zenith angle (°)", one.obs_za.values
    if "tangent_altitude_m" in one:
        label, places = "Tangent altitude (km)", one.tangent_altitude_m.values / 1e3
    elif "obs_aa" in one and one.obs_aa.ndim and np.ptp(one.obs_aa.values % 360) > np.ptp(places):
        label, places = "Azimuth (°)", one.obs_aa.values % 360
    scale = cm.ScalarMappable(colors.Normalize(np.nanmin(places), np.nanmax(places)), "viridis")
    for place, view_k in zip(places, values_k):
        axes.plot(*break_at_gaps(across, view_k), mark, color=scale.to_rgba(place), **style)
    if colour_bar_in and len(places) > 1:
        colour_bar_in.colorbar(scale, ax=axes, label=label, pad=0.02)


def draw_spectrum(strip: Any, one: Any, name: str) -> None:
    """Draw the spectrum, and the line of the profile `name`. If that is no gas, the first gas's line is shown."""
    gas = gas_with_line(one, name)
    one = _filled(one)
    frequency_ghz = one.f.values / 1e9
    has_ripple = "y_ripple" in one and bool(np.isfinite(one.y_ripple.values).any())
    rows, heights = (["AC", "RC", "BC"], [2.2, 0.9, 0.9]) if has_ripple else (["AC", "BC"], [2.4, 1])
    panels = strip.subplot_mosaic(";".join(rows), height_ratios=heights, width_ratios=[2, 1])
    whole, below, close = panels["A"], panels["B"], panels["C"]
    centre = line_channel(one, gas)
    half_width = int(np.clip(len(frequency_ghz) // 100, 12, 200))
    piece = next(part for part in np.split(np.arange(len(one.f)), _after_gaps(frequency_ghz)) if part[-1] >= centre)
    near = piece[abs(piece - centre) <= half_width]
    offset_mhz = 1e3 * (frequency_ghz[near] - frequency_ghz[centre])
    draw_fit(whole, one)
    _draw_channels(close, one, offset_mhz, near, colour_bar_in=strip)
    if has_ripple:
        _ripple(panels["R"], one, frequency_ghz)
    draw_residual(below, one)
    for upper in (panels[row[0]] for row in rows[:-1]):
        upper.sharex(below)
        upper.tick_params(labelbottom=False)
        upper.set_xlabel("")
    close.set(title=f"{formula(gas)} line" if gas else "Line", xlabel=f"MHz from {frequency_ghz[centre]:.4f} GHz")


def _filled(one: Any) -> Any:
    return one.isel(f=np.isfinite(one.f.values))  # a shorter spectrum is filled up to the longest


def draw_fit(axes: Axes, one: Any) -> None:
    one = _filled(one)
    _draw_channels(axes, one, one.f.values / 1e9, np.arange(len(one.f)))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best" if one.y.ndim == 2 else _free_corner(one.yf.values))
    title = f"Spectrum and fit, cost {float(one.cost):.2f}"
    axes.set(title=title, xlabel="Frequency (GHz)", ylabel="Brightness temperature (K)")


def _draw_channels(axes: Axes, one: Any, across: np.ndarray, channels: np.ndarray, colour_bar_in: Any = None) -> None:
    y_k, fit_k = one.y.values, one.yf.values
    if y_k.ndim == 2:
        draw_views(axes, one, across, y_k[:, channels], mark=".", markersize=2, alpha=0.6)
        draw_views(axes, one, across, fit_k[:, channels], mark="-", colour_bar_in=colour_bar_in, linewidth=0.9)
    else:
        axes.plot(
            *break_at_gaps(across, y_k[channels]), color="0.7", linewidth=0.5, label="Measurement", rasterized=True
        )
        axes.plot(*break_at_gaps(across, _where_measured(fit_k, y_k)[channels]), color=RED, label="Fit")
    _mark_left_out(axes, one.isel(f=channels), across)


def _free_corner(fit_k: Float[np.ndarray, " channel"]) -> Any:
    return "upper left" if np.nanargmax(fit_k) > len(fit_k) / 2 else "upper right"


def _where_measured(values_k: Float[np.ndarray, " channel"], y_k: Float[np.ndarray, " channel"]) -> np.ndarray:
    """Blank a fit in ranges without any good channel. It is still drawn across a few bad channels."""
    near_good = np.convolve(np.isfinite(y_k), np.ones(min(2 * _GAP_STEPS + 1, len(y_k))), "same") > 0
    return np.where(near_good, values_k, np.nan)


def _mark_left_out(axes: Axes, one: Any, across: Float[np.ndarray, " channel"]) -> None:
    """Mark the channels that were left out.

    They are ticks at the foot of the panel, since their values may be anything.
    """
    is_measured = np.isfinite(np.atleast_2d(one.y.values)).any(axis=1)
    bad = np.atleast_2d(one.bad_channels.values)[is_measured].any(axis=0)
    found = np.atleast_2d(one.outlier_channels.values == 1).any(axis=0) if "outlier_channels" in one else bad & False
    for mask, mark, colour, label in [(bad & ~found, "|", GREY, "Left out"), (found, "x", BLUE, "Found bad")]:
        if mask.any():
            foot = np.full(mask.sum(), 0.03)
            style: Any = {"color": colour, "markersize": 5, "markeredgewidth": 0.8, "rasterized": True}
            axes.plot(across[mask], foot, mark, transform=axes.get_xaxis_transform(), label=label, **style)


def _ripple(axes: Axes, one: Any, frequency_ghz: Float[np.ndarray, " channel"]) -> None:
    ripple_k = one.y_ripple.values
    if ripple_k.ndim == 2:
        draw_views(axes, one, frequency_ghz, ripple_k, mark="-", linewidth=0.8)
    else:
        axes.plot(*break_at_gaps(frequency_ghz, _where_measured(ripple_k, one.y.values)), color=GREEN, linewidth=1)
    axes.set(ylabel="Ripple (K)")
    if not np.nanmax(abs(ripple_k)):
        axes.set(yticks=[0])
        axes.text(0.01, 0.62, "none found", transform=axes.transAxes, color=GREY, fontsize=8)


def draw_residual(axes: Axes, one: Any) -> None:
    one = _filled(one)
    frequency_ghz, residual_k = one.f.values / 1e9, one.y.values - one.yf.values
    if residual_k.ndim == 2:
        draw_views(axes, one, frequency_ghz, residual_k, mark="-", linewidth=0.3, alpha=0.6)
    else:
        axes.plot(*break_at_gaps(frequency_ghz, residual_k), color="0.7", linewidth=0.5, rasterized=True)
        size = max(1, len(residual_k) // _RESIDUAL_BINS)
        for part in np.split(np.arange(len(residual_k)), _after_gaps(frequency_ghz)):
            axes.plot(bin_means(frequency_ghz[part], size), bin_means(residual_k[part], size), color=BLUE, linewidth=1)
    axes.set(xlabel="Frequency (GHz)", ylabel="Residual (K)")


def gas_with_line(one: Any, name: str) -> str:
    """The gas whose line is shown for this profile. It is empty if no gas was retrieved."""
    gases = gases_of(one)
    return without_mean(name if name in gases else next(iter(gases), ""))


def line_channel(one: Any, gas: str) -> int:
    if f"{gas}_line_frequency" in one and np.isfinite(line_hz := float(one[f"{gas}_line_frequency"])):
        return int(abs(one.f.values - line_hz).argmin())
    # No gas was retrieved, or release 0.1 wrote it. Take the fit's sharpest peak; in a scan, that of the middle view.
    line_k = np.nan_to_num(np.atleast_2d(one.yf.values - one.y_baseline.values))
    measured_views = np.isfinite(np.atleast_2d(one.y.values)).any(axis=1).sum()
    view_k = line_k[measured_views // 2]
    sharpness_k = -np.diff(view_k, 2)
    gaps = _after_gaps(one.f.values / 1e9)
    spans_gap = np.isin(np.arange(len(sharpness_k)), np.r_[gaps - 2, gaps - 1])
    channel = int(np.argmax(np.where(spans_gap, -np.inf, sharpness_k))) + 1
    for step in (-1, 1):  # a split line is sharpest at its shoulders
        while 0 < channel < len(view_k) - 1 and view_k[channel + step] > view_k[channel]:
            channel += step
    return channel


def bin_means(values: Float[np.ndarray, " channel"], size: int) -> Float[np.ndarray, " bin"]:
    return np.ma.masked_invalid(values[: len(values) // size * size]).reshape(-1, size).mean(1)
