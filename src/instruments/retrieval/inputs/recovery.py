"""Finding a limb scan's line again when the oscillator has drifted (Grieco et al. 2020, section 3.1)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.retrieval.inputs.spectra import Spectrum
from instruments.setups.schema import Recovery
from instruments.status import Outcome, Rejected

_DETECTION_SIGMAS = 6.0
_MAX_CANDIDATES = 4
_LINE_CHANNELS = 8  # how far a view's line may lie from the scan's
_CLEARED_CHANNELS = 25


class Recovered(NamedTuple):
    """A scan whose line was found.

    `shift_hz` is true minus stated frequency, and `spectrum` is moved by whole channels.
    """

    spectrum: Spectrum
    shift_hz: Float[np.ndarray, " view"]
    remainder_hz: Float[np.ndarray, " view"]


def recover(
    table: Recovery,
    spectrum: Spectrum,
    tangent_m: Float[np.ndarray, " view"],
    suspects: Bool[np.ndarray, "view channel"] | None = None,
) -> Recovered:
    """Find the line, and move it back into place. The `suspects` are not searched."""
    frequency_hz = spectrum.channels.frequency_hz
    spacing_hz = float(np.median(spectrum.channels.width_hz))
    seen = np.isfinite(spectrum.y_k).any(axis=1)
    line_k = np.full(spectrum.y_k.shape, np.nan)
    line_k[seen] = spectrum.y_k[seen] - np.nanmedian(spectrum.y_k[seen], axis=1, keepdims=True)
    if suspects is not None:
        line_k[suspects] = np.nan
    scan_hz = _line_of_scan(
        table=table,
        frequency_hz=frequency_hz,
        spacing_hz=spacing_hz,
        line_k=line_k,
        sigma_k=spectrum.sigma_k,
        tangent_m=tangent_m,
    )
    near = abs(frequency_hz - scan_hz) <= 2 * _LINE_CHANNELS * spacing_hz
    fitted_hz = _gaussian_centres_hz(
        frequency_hz=frequency_hz[near],
        line_k=line_k[:, near],
        sigma_k=spectrum.sigma_k[:, near],
        around_hz=scan_hz,
        spacing_hz=spacing_hz,
    )
    found = np.isfinite(fitted_hz)
    # A view whose line is lost in the noise takes the shift of the scan.
    shift_hz = table.line_hz - np.where(found, fitted_hz, np.median(fitted_hz[found]) if found.any() else scan_hz)
    if abs(np.median(shift_hz)) < spacing_hz:  # a healthy scan: its small common shift is left to the retrieval
        shift_hz = shift_hz - np.median(shift_hz)
    whole_hz = spacing_hz * np.round(shift_hz / spacing_hz)
    wanted_hz = frequency_hz - whole_hz[:, None]
    origin = np.searchsorted((frequency_hz[1:] + frequency_hz[:-1]) / 2, wanted_hz)
    inside = abs(frequency_hz[origin] - wanted_hz) < spacing_hz / 100
    y_k, sigma_k = (
        np.where(inside, np.take_along_axis(values, origin, 1), np.nan) for values in (spectrum.y_k, spectrum.sigma_k)
    )
    wild = None if spectrum.wild is None else inside & np.take_along_axis(spectrum.wild, origin, 1)
    return Recovered(spectrum._replace(y_k=y_k, sigma_k=sigma_k, wild=wild), shift_hz, shift_hz - whole_hz)


def _line_of_scan(
    table: Recovery,
    frequency_hz: Float[np.ndarray, " channel"],
    spacing_hz: float,
    line_k: Float[np.ndarray, "view channel"],
    sigma_k: Float[np.ndarray, "view channel"],
    tangent_m: Float[np.ndarray, " view"],
) -> float:
    """The strongest peak of the mean spectrum whose brightness does not fall with altitude as ozone's does."""
    weight = np.where(np.isfinite(line_k), sigma_k**-2.0, 0.0)
    total, variance = (
        np.convolve(values.sum(axis=0), np.ones(3), "same") for values in (weight * np.nan_to_num(line_k), weight)
    )
    significance = total / np.sqrt(np.where(variance > 0, variance, np.inf))
    low_m, high_m = table.slope_range_m
    others = []
    for _ in range(_MAX_CANDIDATES):
        peak = int(significance.argmax())
        if significance[peak] < _DETECTION_SIGMAS:
            break
        apart = abs(frequency_hz - frequency_hz[peak]) / spacing_hz
        peaks_k = np.fmax.reduce(line_k[:, apart <= _LINE_CHANNELS], axis=1)
        used = (tangent_m >= low_m) & (tangent_m <= high_m) & np.isfinite(peaks_k)
        if len(set(tangent_m[used])) < 2:
            if abs(frequency_hz[peak] - table.line_hz) <= _LINE_CHANNELS * spacing_hz:  # it is where it belongs
                return float(frequency_hz[peak])
            raise Rejected(
                Outcome.NO_LINE_FOUND,
                f"fewer than two views lie from {low_m:g} to {high_m:g} m, so the line cannot be told apart from an "
                "ozone line.",
            )
        slope_k_m = np.polyfit(tangent_m[used], peaks_k[used], 1)[0]
        beside_peak = significance[(apart > _LINE_CHANNELS) & (apart <= 2 * _LINE_CHANNELS)]
        at_edge = (apart < 2.5).sum() < 5
        stands_out = not at_edge and np.all(significance[peak] > 1.5 * beside_peak) and np.isfinite(beside_peak).all()
        in_reach = abs(frequency_hz[peak] - table.line_hz) <= table.max_shift_hz
        if slope_k_m > table.slope_threshold_k_m and stands_out and in_reach:
            return float(frequency_hz[peak])
        if slope_k_m <= table.slope_threshold_k_m:
            others.append(f"{frequency_hz[peak] / 1e9:.3f} GHz falls by {-slope_k_m:.4f} K/m")
        # The wings of a line are no line of their own. Infinity marks them as not to be compared with.
        significance = np.where(apart <= _CLEARED_CHANNELS, -np.inf, significance)
    if others:
        raise Rejected(Outcome.WRONG_LINE_ONLY, f"no CO line is in the band: the line at {others[0]}, as ozone's does.")
    raise Rejected(Outcome.NO_LINE_FOUND, f"no line stands out of the noise within {table.max_shift_hz / 1e6:g} MHz.")


def _gaussian_centres_hz(
    frequency_hz: Float[np.ndarray, " channel"],
    line_k: Float[np.ndarray, "view channel"],
    sigma_k: Float[np.ndarray, "view channel"],
    around_hz: float,
    spacing_hz: float,
) -> Float[np.ndarray, " view"]:
    """The centre of a Gaussian that is fitted to each view. It is NaN where the Gaussian is not significant."""
    centres_hz = around_hz + spacing_hz * np.linspace(-_LINE_CHANNELS, _LINE_CHANNELS, 40 * _LINE_CHANNELS + 1)
    widths_hz = spacing_hz * np.array([0.7, 1.0, 1.4, 2.0, 3.0])[:, None, None]
    shapes = np.exp(-(((frequency_hz - centres_hz[:, None]) / widths_hz) ** 2) / 2).reshape(-1, len(frequency_hz))
    weight = np.where(np.isfinite(line_k), sigma_k**-2.0, 0.0).T
    with np.errstate(invalid="ignore", divide="ignore"):
        weighted_k = weight * np.nan_to_num(line_k.T)
        total = weight.sum(axis=0)
        overlap = shapes @ weighted_k - (shapes @ weight) * weighted_k.sum(axis=0) / total
        significance = np.nan_to_num(overlap / np.sqrt(shapes**2 @ weight - (shapes @ weight) ** 2 / total), posinf=0)
    best_hz = centres_hz[significance.argmax(axis=0) % len(centres_hz)]
    return np.where(significance.max(axis=0) > _DETECTION_SIGMAS, best_hz, np.nan)
