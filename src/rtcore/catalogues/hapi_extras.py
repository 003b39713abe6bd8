"""The parameters that a HAPI table has beyond HITRAN's 160 characters, with HAPI's own laws of temperature."""

from collections.abc import Mapping

from rtcore.catalogues.broadening import AIR, MIXING, SELF, SHIFT, SPEED_SHIFT, SPEED_WIDTH, WIDTH, Broadening, Law
from rtcore.catalogues.request import Remarks
from rtcore.constants import ATMOSPHERE_PA, HZ_PER_WAVENUMBER

_HZ_PA = HZ_PER_WAVENUMBER / ATMOSPHERE_PA
# How the names of a line shape's parameters begin. Others, such as references, change no spectrum.
_OF_SHAPES = ("gamma", "n_", "delta", "y_", "sd_", "beta", "nu_ht", "kappa", "eta_", "g_")
_OF_OTHER_PLANETS = ("_h2", "_he", "_co2")


def is_of_shape(name: str) -> bool:
    return name.startswith(_OF_SHAPES) and not name.endswith(("-err", "-ref", "_err", "_ref", *_OF_OTHER_PLANETS))


def broadening_of(parameters: Mapping[str, float], remarks: Remarks) -> Broadening:
    """The laws of a line, from all its parameters of shape. Those that no law takes are noted."""
    left = dict(parameters)
    broadening = {AIR: _laws(left, "air", parameters), SELF: _laws(left, "self", parameters)}
    for name in (name for name, value in left.items() if value):
        remarks.note_unused(f"the column {name}")
    return broadening


def _laws(left: dict[str, float], gas: str, parameters: Mapping[str, float]) -> dict[str, Law]:
    """Take the parameters of one broadening gas out of `left`. The speed-dependent set replaces the plain one."""
    width, exponent = left.pop(f"gamma_{gas}"), left.pop(f"n_{gas}", parameters["n_air"])
    shift, shift_per_k = left.pop(f"delta_{gas}", parameters["delta_air"]), left.pop(f"deltap_{gas}", 0.0)
    mixing, mixing_exponent = left.pop(f"y_{gas}", 0.0), left.pop(f"n_y_{gas}", 0.0)
    speed, speed_exponent = left.pop(f"sd_{gas}", 0.0) * width, left.pop(f"n_sd_{gas}", exponent)
    if left.get(f"gamma_sdv_2_{gas}_296"):
        width, exponent = left.pop(f"gamma_sdv_0_{gas}_296", width), left.pop(f"n_sdv_{gas}_296", exponent)
        shift, shift_per_k = left.pop(f"delta_sdv_0_{gas}_296", shift), left.pop(f"deltap_sdv_{gas}_296", shift_per_k)
        speed, speed_exponent = left.pop(f"gamma_sdv_2_{gas}_296"), left.pop(f"n_gamma_sdv_2_{gas}_296", exponent)
    if f"y_sdv_{gas}_296" in left and (speed or not mixing):
        mixing, mixing_exponent = left.pop(f"y_sdv_{gas}_296"), left.pop(f"n_y_sdv_{gas}_296", 0.0)
    return {
        WIDTH: Law("T1", width * _HZ_PA, exponent),
        SHIFT: Law("T3" if shift_per_k else "T0", shift * _HZ_PA, shift_per_k * _HZ_PA),
        SPEED_WIDTH: Law("T1", speed * _HZ_PA, speed_exponent),
        SPEED_SHIFT: Law("T0", left.pop(f"delta_sdv_2_{gas}_296", 0.0) * _HZ_PA),
        MIXING: Law("T1", mixing / ATMOSPHERE_PA, mixing_exponent),
    }
