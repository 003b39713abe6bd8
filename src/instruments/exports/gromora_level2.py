"""Our level 2 with the dimensions and variables that GROMORA's scripts index."""

import numpy as np

from instruments.analysis.archive import OF_SCREENING
from instruments.analysis.kernels import gases_of, kernel_in_vmr
from instruments.atmospheres.places import local_solar_time_h
from instruments.files.conventions.times import DAY
from instruments.files.datasets.product import Product, Variable, stamp, variable
from instruments.files.level1.gromora import with_times_in_days
from instruments.files.profiles.geoms import EPOCH
from instruments.files.profiles.level2 import oem_diagnostics
from rtcore.errors import InputError

_GRIDS = {
    "poly_fit": "poly_order",
    "freq_shift": "f_shift_grid",
    "sine_fit": "sine_grid",
    "h2o_continuum": "h2o_continuum_p",
}
_HOUR_MS = 3_600_000


def as_gromora_level2(level2: Product, is_usable: np.ndarray) -> Product:
    """Convert level 2 to GROMORA's layout. Its tools take kernels for mixing ratios."""
    if "view" in level2.sizes:
        raise InputError(
            "GROMORA's level 2 has one view for each spectrum, and this file has several views. "
            "Use it without an export."
        )
    variables, dataset = dict(level2.variables), level2.to_xarray()
    for gas in gases_of(dataset):
        kernel = variables[f"{gas}_avkm"]
        variables[f"{gas}_avkm"] = kernel._replace(
            values=kernel_in_vmr(dataset, gas), attrs=kernel.attrs | {"state_unit": "absolute"}
        )
        if grid := variables.get(f"{gas}_p"):
            variables[f"{gas}_p_avk"] = grid._replace(dims=(f"{gas}_p_avk",))
    variables = _of_release_01(level2) | _on_its_grids(variables) | _derived_variables(level2, is_usable)
    made = stamp("level2", "Profiles retrieved from microwave spectra")
    attrs = {key: value for key, value in level2.attrs.items() if key not in OF_SCREENING}
    return Product(
        with_times_in_days(variables), attrs | made | {"arts_version": f"mesoline {made['mesoline_version']}"}
    )


def _on_its_grids(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Put the variables on GROMORA's dimensions. Its scripts drop these by name, so even an unused one must exist."""
    result = dict(variables)
    for prefix, grid in _GRIDS.items():
        retrieved = variables.get(f"{prefix}_x")
        own_dims = retrieved.dims[1:] if retrieved else ()
        for name, one in variables.items():
            if own_dims and own_dims[0] in one.dims:
                result[name] = one._replace(dims=tuple(grid if dim == own_dims[0] else dim for dim in one.dims))
            elif name.startswith(f"{prefix}_") and one.dims == ("time",):
                result[name] = one._replace(dims=("time", grid), values=one.values[:, None])
        size = retrieved.values[0].size if retrieved else 1
        result[grid] = variable(grid, np.arange(size, dtype="i4"), "1", f"number of a value of {prefix}")
    result["h2o_continuum_p_avk"] = result["h2o_continuum_p"]._replace(dims=("h2o_continuum_p_avk",))
    return result


def _of_release_01(level2: Product) -> dict[str, Variable]:
    """The variables that files of release 0.1 lack, as far as they follow from the others."""
    unknown = np.full(level2.sizes["time"], np.nan)
    stand_ins = {
        "oem_diagnostics": oem_diagnostics(
            status=level2["status"], cost=level2["cost"], misfit=unknown, iterations=level2["iterations"]
        ),
        "number_of_spectra": variable("time", unknown, "1", "raw sky spectra in the measurement"),
        "tropospheric_opacity": variable("time", unknown, "1", "opacity of the troposphere along the view"),
    }
    stand_ins |= {
        name: variable("time", level2["time"], None, "the time itself") for name in ("first_sky_time", "last_sky_time")
    }
    return stand_ins | ({"median_noise": level2.variables["noise_level"]} if "noise_level" in level2.variables else {})


def _derived_variables(level2: Product, is_usable: np.ndarray) -> dict[str, Variable]:
    times, longitude_deg = level2["time"], (level2["lon"] + 180) % 360 - 180
    mean_ahead_h = longitude_deg / 15
    clock_h = 24 * ((times - EPOCH) / DAY % 1)
    ahead_h = mean_ahead_h + (local_solar_time_h(times, longitude_deg) - clock_h - mean_ahead_h + 12) % 24 - 12
    solar_times = times + np.round(_HOUR_MS * ahead_h).astype("timedelta64[ms]")
    return {
        "MJD2K": variable("time", (times - EPOCH) / DAY, "1", "days since the start of 2000"),
        "local_solar_time": variable("time", solar_times, None, "apparent local solar time"),
        "retrieval_quality": variable("time", is_usable.astype("i4"), "1", "1 where the profile passes the screening"),
    }
