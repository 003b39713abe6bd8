"""A stored comparison as the input of a later step, which then works on its pairs."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.screening import Screening, count_reasons, find_reasons, limited_variables
from instruments.files.datasets.netcdf import open_group
from instruments.files.inputs import kind_of
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray


def open_comparison(sources: Any, screening: Screening) -> "xarray.Dataset | None":
    """If the input is one comparison, give its pairs that pass the screening."""
    given = sources if isinstance(sources, list | tuple) else [sources]
    is_path = [isinstance(one, str | os.PathLike) for one in given]
    kinds = [
        kind_of(one) if path and os.path.isfile(one) else getattr(one, "mesoline_product", "")
        for one, path in zip(given, is_path)
    ]
    if "comparison" not in kinds:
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
    count = pairs.sizes["time"]
    facts = {"time": np.full(count, np.datetime64("NaT", "ms")), "lat": np.full(count, np.nan)}
    reasons = find_reasons(
        screening, facts | {key: pairs[key] for key in ("time", "lat", "quality") if key in pairs.variables}
    )
    if np.all(reasons != ""):
        raise InputError(f"no pair passes the screening: {count_reasons(reasons)}. Widen the limits.")
    counts = {
        "screened_out": np.int32(np.sum(reasons != "")),
        "left_out": count_reasons(reasons),
        "copies": np.int32(0),
    }
    return pairs.rows(reasons == "").to_xarray().assign_attrs(counts, profiles=np.int32(np.sum(reasons == "")))
