"""The corrections of level 1b. They undo the effects on the radiation in reverse order."""

import functools

import numpy as np
from jaxtyping import Float

from instruments.calibration import corrections
from instruments.calibration.balancing import correct_balanced
from instruments.calibration.radiance import black_body_k, to_radiance_k
from instruments.calibration.tipping import air_mass
from rtcore.constants import COSMIC_BACKGROUND_K
from rtcore.errors import InputError

Fields = dict[str, np.ndarray]  # by GROMORA's names: spectra [time, channel], and values [time]
_WING_SHARE = 0.1


def apply_corrections(
    fields: Fields,
    *,
    frequency_hz: Float[np.ndarray, " channel"],
    unit: str,
    method: str,
    transmittance: float,
    leakage: float,
    nonlinearity_k: float,
) -> Fields:
    """Correct for the spectrometer (`Tb`), the window (`Tb_win_corr`) and then the troposphere (`Tb_corr`)."""
    switched = method != "hot-cold"
    if switched and nonlinearity_k:
        raise InputError("the non-linearity correction is for total power. Leave it out for a switched spectrum.")
    if leakage or nonlinearity_k:
        loads_k = {
            key: fields[name][:, None] for key, name in [("hot_k", "THot"), ("cold_k", "TCold")] if name in fields
        }
        fields = fields | {"Tb": corrections.correct_leakage(fields["Tb"], leakage, nonlinearity_k, **loads_k)}
    fields = fields | {"Tb_win_corr": fields["Tb"]}
    if transmittance != 1:
        if "TWindow" not in fields or method == "chopper-wheel":
            raise InputError("the window correction needs TWindow in level 0, and a method other than chopper-wheel.")
        fields |= _outside_window(
            fields, frequency_hz=frequency_hz, unit=unit, switched=switched, transmittance=transmittance
        )
    if method == "balanced":
        return fields | _at_zenith(fields)
    if "air_temperature" in fields and ("sky_temperature" in fields or not switched):
        fields |= _above_troposphere(fields, frequency_hz=frequency_hz, unit=unit, switched=switched)
    return fields


def _outside_window(
    fields: Fields, *, frequency_hz: Float[np.ndarray, " channel"], unit: str, switched: bool, transmittance: float
) -> Fields:
    outside = functools.partial(corrections.correct_window, transmittance=transmittance, unit=unit)
    total_power_k = outside(fields["Tb"], window_k=fields["TWindow"][:, None], frequency_hz=frequency_hz)
    # In a switched spectrum, the window's own emission cancels.
    changed = {"Tb_win_corr": fields["Tb"] / transmittance if switched else total_power_k}
    if "sky_temperature" in fields:
        changed["sky_temperature"] = outside(
            fields["sky_temperature"], window_k=fields["TWindow"], frequency_hz=frequency_hz.mean()
        )
    return changed


def _at_zenith(fields: Fields) -> Fields:
    above_k = correct_balanced(
        difference_k=fields["Tb_win_corr"],
        zenith_opacity=fields["zenith_opacity"][:, None],
        transmittance=fields["reference_transmittance"][:, None],
        elevation_deg=fields["mean_sky_elevation_angle"][:, None],
        reference_elevation_deg=fields["reference_elevation_angle"][:, None],
    )
    opacity = fields["zenith_opacity"] * air_mass(fields["mean_sky_elevation_angle"])
    return {"tropospheric_opacity": opacity, "tropospheric_transmittance": np.exp(-opacity), "Tb_corr": above_k}


def _above_troposphere(
    fields: Fields, *, frequency_hz: Float[np.ndarray, " channel"], unit: str, switched: bool
) -> Fields:
    """Correct for the troposphere. The result is a radiance, because noise can take a corrected wing below zero."""
    middle_hz = frequency_hz.mean()
    radiance_k = to_radiance_k(frequency_hz, fields["Tb_win_corr"], unit)
    sky_k = fields.get("sky_temperature")
    if sky_k is None:
        from_middle_hz = abs(frequency_hz - middle_hz)
        in_wings = from_middle_hz >= np.quantile(from_middle_hz, 1 - 2 * _WING_SHARE)
        sky_k = np.ma.masked_invalid(radiance_k[:, in_wings]).mean(axis=1).filled(np.nan)
    layer_k = black_body_k(middle_hz, corrections.troposphere_temperature_k(fields["air_temperature"], sky_k))
    opacity = corrections.tropospheric_opacity(sky_k, layer_k, black_body_k(middle_hz, COSMIC_BACKGROUND_K))
    above_k = corrections.correct_troposphere(radiance_k, opacity[:, None], 0.0 if switched else layer_k[:, None])
    return {"tropospheric_opacity": opacity, "tropospheric_transmittance": np.exp(-opacity), "Tb_corr": above_k}
