"""A stored comparison as the input of a later step, which then works on its pairs."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.intervals import times_of
from instruments.analysis.screening import Screening, count_reasons, find_reasons, limited_variables
from instruments.files.datasets.netcdf import open_group
from instruments.files.inputs import as_list, kind_of
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray


def open_comparison(sources: Any, screening: Screening) -> "xarray.Dataset | None":
    """If the input is one comparison, give its pairs that pass the screening."""
    given = as_list(sources)
    if not any(map(_is_comparison, given)):
        return None
    if len(given) > 1:
        raise InputError("a comparison cannot be joined with other input. Give it alone.")
    if limited_variables(screening) or screening.poor_fits or screening.failed_calibration:
        raise InputError(
            "this is a comparison, in which only dates, latitudes and doubts can be chosen. Give the other options "
            "to `mesoline compare`."
        )
    with open_group(given[0]) as root:
        name = root.product.attrs["gas"]
        wanted = {"time", "lat", "lon", "quality", "reference", "used"}
        wanted |= {f"{name}_{suffix}" for suffix in ("p", "x", "z", "mr", "in_range")}
        pairs = root.load({}, lambda key, _: key in wanted)
    facts = {"time": times_of(pairs), "lat": np.full(pairs.sizes["time"], np.nan)}
    reasons = find_reasons(screening, facts | {key: pairs[key] for key in ("lat", "quality") if key in pairs.variables})
    if np.all(reasons != ""):
        raise InputError(f"no pair passes the screening: {count_reasons(reasons)}. Widen the limits.")
    counts = {
        "screened_out": np.int32(np.sum(reasons != "")),
        "left_out": count_reasons(reasons),
        "copies": np.int32(0),
    }
    return pairs.rows(reasons == "").to_xarray().assign_attrs(counts, profiles=np.int32(np.sum(reasons == "")))


def _is_comparison(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return os.path.isfile(source) and kind_of(source) == "comparison"
    return getattr(source, "mesoline_product", "") == "comparison"
