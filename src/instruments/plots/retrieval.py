"""One retrieval: spectrum and fit, profile, kernels and resolution."""

from typing import Any

import numpy as np
from matplotlib import cm, colors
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
    figure = new_figure(data, 10, 3.7 * rows, when(one) + ", NOT CONVERGED" * bool(one.status))
    strips = list(figure.subfigures(rows, 1, squeeze=False)[:, 0])
    if "yf" in one:
        _spectrum(strips.pop(0), one)
    for strip, name in zip(strips, gases):
        _profile(strip, one, name)
    return figure


def simulation_figure(data: Any, gas: str | None, index: int) -> Figure:
    figure = new_figure(data, 9, 4.5, "simulated spectrum")
    axes = figure.subplots()
    _draw_views(
        strip=figure,
        axes=axes,
        one=data,
        frequency_ghz=data.f.values / 1e9,
        values_k=data.y.values,
        mark="-",
        linewidth=1,
    )
    axes.set(xlabel="Frequency (GHz)", ylabel="Brightness temperature (K)")
    return figure


def _draw_views(
    strip: Any, axes: Any, one: Any, frequency_ghz: np.ndarray, values_k: np.ndarray, mark: str, **style: Any
) -> Any:
    limb = "tangent_altitude_m" in one
    by = one.tangent_altitude_m.values / 1e3 if limb else one.obs_za.values
    scale = cm.ScalarMappable(colors.Normalize(np.nanmin(by), np.nanmax(by)), "viridis")
    for value, view_k in zip(by, values_k):
        axes.plot(frequency_ghz, view_k, mark, color=scale.to_rgba(value), **style)
    if strip and len(by) > 1:
        strip.colorbar(scale, ax=axes, label="Tangent altitude (km)" if limb else "Zenith angle (°)", pad=0.02)


def _spectrum(strip: Any, one: Any) -> None:
    frequency_ghz = one.f.values / 1e9
    y_k = one.y.values
    fit_k = one.yf.values
    axes = strip.subplot_mosaic("AC;BC", height_ratios=[2.4, 1], width_ratios=[2, 1])
    whole, below, close = axes["A"], axes["B"], axes["C"]
    line_k = np.nan_to_num(np.atleast_2d(fit_k - one.y_baseline.values))
    # The sharpest feature of the fit, which for a limb scan is looked for in the middle view.
    sharpest = np.nanargmax(-np.diff(line_k[np.isfinite(np.atleast_2d(y_k)).any(axis=1).sum() // 2], 2)) + 1
    near = slice(max(sharpest - (half := int(np.clip(len(frequency_ghz) // 100, 12, 200))), 0), sharpest + half + 1)
    offset_mhz = 1e3 * (frequency_ghz[near] - frequency_ghz[sharpest])
    if y_k.ndim == 2:
        for own, at, part, bar in [(whole, frequency_ghz, slice(None), None), (close, offset_mhz, near, strip)]:
            _draw_views(
                strip=None,
                axes=own,
                one=one,
                frequency_ghz=at,
                values_k=y_k[:, part],
                mark=".",
                markersize=2,
                alpha=0.6,
            )
            _draw_views(
                strip=bar, axes=own, one=one, frequency_ghz=at, values_k=fit_k[:, part], mark="-", linewidth=0.9
            )
        _draw_views(
            strip=None,
            axes=below,
            one=one,
            frequency_ghz=frequency_ghz,
            values_k=y_k - fit_k,
            mark="-",
            linewidth=0.3,
            alpha=0.6,
        )
    else:
        for own, at, part in [(whole, frequency_ghz, slice(None)), (close, offset_mhz, near)]:
            own.plot(at, y_k[part], color="0.7", linewidth=0.5, label="Measurement", rasterized=True)
            own.plot(at, fit_k[part], color=RED, label="Fit")
        whole.legend(loc="upper right")
        below.plot(frequency_ghz, y_k - fit_k, color="0.7", linewidth=0.5, rasterized=True)
        size = max(1, len(y_k) // _RESIDUAL_BINS)
        binned = [
            np.ma.masked_invalid(own[: len(y_k) // size * size]).reshape(-1, size).mean(1)
            for own in (frequency_ghz, y_k - fit_k)
        ]
        below.plot(*binned, color=BLUE, linewidth=1)
    below.sharex(whole)
    whole.tick_params(labelbottom=False)
    whole.set(title=f"Spectrum and fit, cost {float(one.cost):.2f}", ylabel="Brightness temperature (K)")
    below.set(xlabel="Frequency (GHz)", ylabel="Residual (K)")
    close.set(title="Line centre", xlabel=f"MHz from {frequency_ghz[sharpest]:.4f} GHz")


def _profile(strip: Any, one: Any, name: str) -> None:
    own = {
        key: one[f"{name}_{key}"].values for key in ("x", "xa", "eo", "es", "mr", "z", "fwhm", "offset", "avkm", "p")
    }
    shown = shown_levels(own["mr"], own["z"] / 1e3)
    altitude_km = own["z"][shown] / 1e3
    x, xa, noise, smoothing = (1e6 * own[key][shown] for key in ("x", "xa", "eo", "es"))
    profile, kernels, resolution = strip.subplots(1, 3, sharey=True, width_ratios=[1.3, 1.1, 0.9])
    for error, alpha, label in [
        (np.hypot(noise, smoothing), 0.13, "With smoothing error"),
        (noise, 0.35, "Noise error"),
    ]:
        profile.fill_betweenx(altitude_km, x - error, x + error, color=BLUE, alpha=alpha, linewidth=0, label=label)
    profile.plot(x, altitude_km, color=BLUE, label="Retrieved")
    profile.plot(xa, altitude_km, "--", color=GREY, label="A priori")
    for key, mark, colour, label in [("true", "-", "k", "True"), ("true_smoothed", ":", RED, "True, smoothed")]:
        if f"{name}_{key}" in one:
            profile.plot(
                1e6 * one[f"{name}_{key}"].values[shown], altitude_km, mark, color=colour, linewidth=1.1, label=label
            )
    profile.set(
        title=formula(name), xlabel="Volume mixing ratio (ppmv)", ylabel="Altitude (km)", ylim=altitude_km[[0, -1]]
    )
    profile.legend()

    rows = own["avkm"][shown][:, np.flatnonzero(shown)]
    shades = cm.ScalarMappable(colors.Normalize(*altitude_km[[0, -1]]), "viridis")
    for level in range(0, len(rows), -(-len(rows) // _KERNELS_DRAWN)):
        kernels.plot(rows[level], altitude_km, color=shades.to_rgba(altitude_km[level]), linewidth=0.9)
    divisor = max(1, round(0.8 / max(rows.max(), 0.08)))
    kernels.plot(own["mr"][shown] / divisor, altitude_km, "k", label="Response" + f" / {divisor}" * (divisor > 1))
    kernels.set(title=f"Kernels, {float(one[f'{name}_dof']):.1f} degrees of freedom", xlabel="Averaging kernel")
    kernels.legend()

    seen = np.where(own["mr"][shown] > 0.5, 1e-3, np.nan)
    resolution.plot(own["fwhm"][shown] * seen, altitude_km, color=GREEN, label="Width (FWHM)")
    resolution.plot(own["offset"][shown] * seen, altitude_km, "--", color=GREY, label="Offset of peak")
    resolution.set(title="Resolution", xlabel="Distance (km)")
    resolution.legend()
    add_pressure_axis(resolution, altitude_km, own["p"][shown])
