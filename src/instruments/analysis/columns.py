"""Partial columns: the molecules of a retrieved gas between two pressures, with their errors."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from instruments.analysis.kernels import choose_gas
from rtcore.constants import ATOMIC_MASS_KG, DRY_AIR_G_MOL, EARTH_RADIUS_M, GRAVITY_M_S2
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

ColumnPa = tuple[float, float | None]  # its bottom, and its top unless that is the highest level


def column_weights_per_m2(
    level2: "xarray.Dataset", name: str, bottom_pa: float, top_pa: float | None
) -> Float[np.ndarray, "time level"]:
    """The column of air that each level stands for, if the mixing ratio is linear in ln p between levels."""
    pressure_pa = level2[f"{name}_p"].values
    top_pa = pressure_pa[-1] if top_pa is None else top_pa
    if not pressure_pa[-1] * 0.9999 <= top_pa < bottom_pa <= pressure_pa[0] * 1.0001:
        raise InputError(
            f"a column from {bottom_pa:g} up to {top_pa:g} Pa does not lie within the grid, "
            f"{pressure_pa[0]:g} to {pressure_pa[-1]:g} Pa. Give the bottom first, in Pa."
        )
    below_pa, above_pa = pressure_pa[:-1], pressure_pa[1:]
    low_pa = np.clip(bottom_pa, above_pa, below_pa)
    high_pa = np.clip(top_pa, above_pa, below_pa)
    upper_pa = low_pa * (1 + np.log(below_pa / low_pa)) - high_pa * (1 + np.log(below_pa / high_pa))
    upper_pa = upper_pa / np.log(below_pa / above_pa)
    thickness_pa = np.r_[low_pa - high_pa - upper_pa, 0] + np.r_[0, upper_pa]
    altitude_m = level2[f"{name}_z"].values
    gravity_m_s2 = GRAVITY_M_S2 * (EARTH_RADIUS_M / (EARTH_RADIUS_M + altitude_m)) ** 2
    return thickness_pa / (gravity_m_s2 * DRY_AIR_G_MOL * ATOMIC_MASS_KG)


def partial_column(
    level2: "xarray.Dataset", bottom_pa: float, top_pa: float | None = None, gas: str | None = None
) -> "xarray.Dataset":
    """Compute a partial column.

    The result has `column`, `column_apriori` and `column_noise` [time], in molecules per m².

    The noise error comes from its full covariance. An error budget also gives `column_error` [time, source].

    Args:
        level2: our level 2, with its kernels.
        bottom_pa: the pressure at the column's bottom.
        top_pa: at its top; by default, that of the highest level.
        gas: by default, the first that was retrieved, with ozone and CO before others.
    """
    import xarray

    name = choose_gas(level2, gas)
    for needed in (f"{name}_z", f"{name}_noise_covariance"):
        if needed not in level2:
            raise InputError(f"a column needs {needed}. Give a mesoline level 2, opened with its kernels.")
    weights = level2[f"{name}_x"].copy(data=column_weights_per_m2(level2, name, bottom_pa, top_pa))
    parts = {"column": "x", "column_apriori": "xa", "column_error": "error"}
    columns = {
        key: (weights * level2[f"{name}_{part}"].where(weights != 0, 0.0)).sum(f"{name}_p", skipna=False)
        for key, part in parts.items()
        if f"{name}_{part}" in level2
    }
    variance = np.einsum("ti,tij,tj->t", weights.values, level2[f"{name}_noise_covariance"].values, weights.values)
    columns["column_noise"] = columns["column"].copy(data=np.sqrt(variance))
    for key, values in columns.items():
        values.attrs = {"units": "m-2", "long_name": f"{name}: {key.replace('_', ' ')}, in molecules"}
    return xarray.Dataset(columns)
