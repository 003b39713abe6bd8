"""The difference of opposed spectra, which is all that a horizontal wind shows."""

from typing import Any

import numpy as np

from instruments.plots.spectrum import bin_means, gas_with_line, line_channel
from instruments.plots.style import BLUE, RED

_OPPOSED_DEG = 5.0
_AZIMUTH_DEG = {"eastward_wind": 90.0, "northward_wind": 0.0}
_NEAR_SHARE = 3e-5  # of the line's frequency: some twenty Doppler widths
_POINTS = 150


def opposed_views(one: Any, name: str) -> tuple[int, int] | None:
    """The pair of opposed views that sees this wind best. The view that looks along the wind comes first."""
    if name not in _AZIMUTH_DEG or "view" not in one.obs_aa.dims or "yf" not in one:
        return None
    azimuth, zenith_deg = np.radians(one.obs_aa.values), one.obs_za.values
    is_opposed = np.cos(azimuth[:, None] - azimuth) < -np.cos(np.radians(_OPPOSED_DEG))
    is_opposed &= abs(zenith_deg[:, None] - zenith_deg) < _OPPOSED_DEG
    along = np.sin(np.radians(zenith_deg)) * np.cos(azimuth - np.radians(_AZIMUTH_DEG[name]))
    first, second = np.unravel_index(np.where(is_opposed, along[:, None], -np.inf).argmax(), is_opposed.shape)
    return (int(first), int(second)) if is_opposed.any() else None


def draw_differences(strip: Any, one: Any, pairs: list[tuple[int, int]]) -> None:
    one = one.isel(f=np.isfinite(one.f.values))
    centre_hz = one.f.values[line_channel(one, gas_with_line(one, ""))]
    near = one.isel(f=abs(one.f.values - centre_hz) < _NEAR_SHARE * centre_hz)
    offset_mhz = (near.f.values - centre_hz) / 1e6
    size = max(1, len(offset_mhz) // _POINTS)
    for axes, (first, second) in zip(strip.subplots(1, len(pairs), sharey=True, squeeze=False)[0], pairs):
        measured_k, fit_k = (near[key].values[first] - near[key].values[second] for key in ("y", "yf"))
        axes.plot(offset_mhz, measured_k, color="0.8", linewidth=0.5, label="Measurement")
        if size > 1:
            label = f"Means of {size} channels"
            axes.plot(
                bin_means(offset_mhz, size), bin_means(measured_k, size), ".", color=BLUE, markersize=3, label=label
            )
        axes.plot(offset_mhz, fit_k, color=RED, label="Fit")
        first_deg, second_deg = one.obs_aa.values[[first, second]] % 360
        axes.set(
            title=f"Azimuth {first_deg:.0f}° minus {second_deg:.0f}°",
            xlabel=f"MHz from {centre_hz / 1e9:.4f} GHz",
            ylabel="Difference (K)",
        )
        axes.label_outer()
    axes.legend(loc="upper right")
