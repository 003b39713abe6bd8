"""One cycle of a balanced measurement, calibrated against the hot load and a cold load or a tipping curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.calibration.balancing import absorber_transmittance, correct_balanced, line_weight, water_troposphere_k
from instruments.calibration.corrections import tropospheric_opacity
from instruments.calibration.methods import Calibrated, Counts, cold_load_k
from instruments.calibration.outliers import find_spurious_channels
from instruments.calibration.radiance import black_body_k
from instruments.calibration.tipping import air_mass, tipping_calibration
from instruments.files.level0 import Target
from rtcore.constants import COSMIC_BACKGROUND_K

_MOST_IMBALANCE_K = 5.0  # as in GROMORA
_MOST_TIPPING_SCATTER = 0.005  # in opacity, or about 1.3 K


def calibrate_balanced(
    counts: Counts,
    housekeeping: Mapping[str, float],
    frequency_hz: Float[np.ndarray, " channel"],
    elevation_deg: Float[np.ndarray, " spectrum"],
) -> Calibrated:
    middle_hz = float(frequency_hz.mean())
    hot_k = black_body_k(middle_hz, housekeeping["THot"])
    troposphere_k = water_troposphere_k(housekeeping["air_temperature"])
    has_cold_load = counts.used[Target.COLD].any()
    if has_cold_load:
        cold, cold_k = counts.mean[Target.COLD], black_body_k(middle_hz, cold_load_k(housekeeping))
    else:
        cold = counts.mean[Target.TIPPING]
        cold_k = _tipping_sky_k(counts, elevation_deg, housekeeping["THot"], troposphere_k, middle_hz)
    hot = counts.mean[Target.HOT]
    kelvin_per_count = (hot_k - cold_k) / (hot - cold)
    low_k, reference_k = (
        hot_k + kelvin_per_count * (counts.mean[view] - hot) for view in (Target.SKY, Target.REFERENCE)
    )
    noise_k = kelvin_per_count * hot - hot_k
    bad = counts.spurious | find_spurious_channels(noise_k)

    low_deg, reference_deg = (np.mean(elevation_deg[counts.used[view]]) for view in (Target.SKY, Target.REFERENCE))
    layer_k, space_k = (black_body_k(middle_hz, kelvin) for kelvin in (troposphere_k, COSMIC_BACKGROUND_K))
    sky_k = np.mean(low_k[~bad])
    zenith_opacity = tropospheric_opacity(sky_k, layer_k, space_k) / air_mass(low_deg)
    behind_absorber_k = layer_k + (space_k - layer_k) * np.exp(-zenith_opacity * air_mass(reference_deg))
    absorber_k = black_body_k(middle_hz, housekeeping.get("TReference", housekeeping["THot"]))
    transmittance = absorber_transmittance(np.mean(reference_k[~bad]), behind_absorber_k, absorber_k)
    difference_k = low_k - reference_k
    if not has_cold_load:  # the curve's spectra hold the line too, so a count seemed worth too much at its centre
        line_k = correct_balanced(difference_k, zenith_opacity, transmittance, low_deg, reference_deg)
        in_curve = np.mean(line_weight(elevation_deg[counts.used[Target.TIPPING]], zenith_opacity))
        difference_k *= 1 - in_curve * (line_k - np.mean(line_k[~bad])) / (hot_k - cold_k)
    fields: dict[str, Any] = {
        "sky_temperature": sky_k,
        "noise_temperature": np.median(noise_k[~bad]),
        "zenith_opacity": zenith_opacity,
        "reference_transmittance": transmittance,
        "reference_elevation_angle": reference_deg,
    }
    is_balanced = abs(np.median(difference_k[~bad])) < _MOST_IMBALANCE_K and 0 < transmittance < 1
    flags = {"coldReferenceOK": bool(0 < cold_k < hot_k), "balanceOK": bool(is_balanced)}
    return Calibrated(difference_k, bad, fields, flags=flags)


def _tipping_sky_k(
    counts: Counts,
    elevation_deg: Float[np.ndarray, " spectrum"],
    hot_k: float,
    troposphere_k: float,
    frequency_hz: float,
) -> float:
    """The mean brightness of the tipping curve's spectra. It is NaN if the curve is missing or not straight."""
    on_curve = counts.used[Target.TIPPING]
    try:
        curve = tipping_calibration(
            elevation_deg[on_curve],
            sky=counts.level[on_curve],
            hot=float(np.mean(counts.level[counts.used[Target.HOT]])),
            hot_k=hot_k,
            troposphere_k=troposphere_k,
            frequency_hz=frequency_hz,
            unit="rayleigh-jeans",
        )
    except ValueError:  # also NumPy's, for a curve without spectra
        return np.nan
    return float(curve.sky_k.mean()) if curve.scatter < _MOST_TIPPING_SCATTER else np.nan
