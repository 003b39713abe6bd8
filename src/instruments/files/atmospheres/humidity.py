"""The volume mixing ratio of water vapour, from the forms in which sondes report it."""

import numpy as np
from jaxtyping import Float

from rtcore.constants import ATOMIC_MASS_KG, BOLTZMANN_J_K, DRY_AIR_G_MOL, WATER_G_MOL
from rtcore.text.columns import Column

_MIXING_RATIO = "mixing_ratio mass_mixing_ratio mixr mr water_vapour_mixing_ratio water_vapor_mixing_ratio h2o"


def _form(key: str, names: str, quantity: str, plausible: tuple[float, float]) -> Column:
    """A column for one form of humidity. Without a suitable unit it is not read, and causes no error."""
    return Column(key, "", quantity, gaps=True, spare_stems=names, plausible=plausible)


# In the order of preference: sondes round a dew point least.
COLUMNS = [
    _form("frost_point_k", "frost_point frost_point_temperature frpt", "temperature", (175, 350)),
    _form("dew_point_k", "dew_point dew_point_temperature dwpt td dewp tdew", "temperature", (175, 350)),
    _form("dew_point_depression_k", "dew_point_depression dpdp", "temperature difference", (0, 90)),
    _form("specific_humidity_kg_kg", "specific_humidity q", "mass ratio", (0, 0.09)),
    _form("mixing_ratio_kg_kg", _MIXING_RATIO, "mass ratio", (0, 0.09)),
    _form("vapour_pressure_pa", "vapour_pressure vapor_pressure", "pressure", (0, 9e3)),
    _form("absolute_humidity_kg_m3", "absolute_humidity vapour_density vapor_density", "density", (0, 0.09)),
    _form("relative_humidity_fraction", "relative_humidity rh relh rel_hum humidity", "saturation", (0, 2)),
]


def saturation_over_water_pa(kelvin: Float[np.ndarray, " level"]) -> Float[np.ndarray, " level"]:
    """The saturation pressure over liquid water, supercooled too (Murphy and Koop 2005, Eq. 10)."""
    log_k = np.log(kelvin)
    smooth = 54.842763 - 6763.22 / kelvin - 4.210 * log_k + 0.000367 * kelvin
    step = np.tanh(0.0415 * (kelvin - 218.8)) * (53.878 - 1331.22 / kelvin - 9.44523 * log_k + 0.014025 * kelvin)
    return np.exp(smooth + step)


def saturation_over_ice_pa(kelvin: Float[np.ndarray, " level"]) -> Float[np.ndarray, " level"]:
    """The saturation pressure over ice (Murphy and Koop 2005, Eq. 7)."""
    return np.exp(9.550426 - 5723.265 / kelvin + 3.53068 * np.log(kelvin) - 0.00728332 * kelvin)


def water_vmr(
    key: str,
    values: Float[np.ndarray, " level"],
    pressure_pa: Float[np.ndarray, " level"],
    kelvin: Float[np.ndarray, " level"],
) -> Float[np.ndarray, " level"]:
    """Convert the column with this key to a mixing ratio. Relative humidity is over water, as the WMO defines it."""
    match key:
        case "frost_point_k":
            return saturation_over_ice_pa(values) / pressure_pa
        case "dew_point_k":
            return saturation_over_water_pa(values) / pressure_pa
        case "dew_point_depression_k":
            return saturation_over_water_pa(kelvin - values) / pressure_pa
        case "specific_humidity_kg_kg":
            return vmr_of_mass_share(values, WATER_G_MOL)
        case "mixing_ratio_kg_kg":
            return vmr_of_mass_share(values / (1 + values), WATER_G_MOL)
        case "vapour_pressure_pa":
            return values / pressure_pa
        case "absolute_humidity_kg_m3":
            return values / (WATER_G_MOL * ATOMIC_MASS_KG) * BOLTZMANN_J_K * kelvin / pressure_pa
    return values * saturation_over_water_pa(kelvin) / pressure_pa


def vmr_of_mass_share(share: Float[np.ndarray, "*shape"], molar_mass_g_mol: float) -> Float[np.ndarray, "*shape"]:
    """Convert a gas's share of the total mass of the air to its volume mixing ratio."""
    moles = share * DRY_AIR_G_MOL / molar_mass_g_mol
    return moles / (1 - share + moles)
