"""What is read of every profile in a file before any is chosen: its time, its place and its verdict."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float, Int

from instruments.analysis.layers import LAYER
from instruments.analysis.screening import FAILED_CALIBRATION, Screening, limited_variables
from instruments.files.conventions.times import UNKNOWN_TIME
from instruments.files.datasets.netcdf import Group
from instruments.files.profiles.level2 import first_of_copies, read_failed_calibration, read_status
from instruments.setups.schema import Checks
from instruments.status import DOUBT_NAMES, Doubt

Facts = dict[str, np.ndarray]  # each with one value for each profile
_PLACE = ("lat", "lon", "obs_za", "obs_aa")
_MARK_ROWS = 8192


def read_facts(root: Group, count: int, screening: Screening, further: Collection[str]) -> Facts:
    facts = {
        name: _first_value(root, name, count) for name in (*_PLACE, *further, "cost", *limited_variables(screening))
    }
    return facts | {
        "row": np.arange(count),
        "time": root.times("time") if root.find("time") else np.full(count, UNKNOWN_TIME),
        "best_seen": _best_seen_values(root, count),
        "status": read_status(root, count),
        FAILED_CALIBRATION: read_failed_calibration(root, count),
        "quality": _quality(root, count, screening),
    }


def is_first_copy(facts: Facts) -> np.ndarray:
    return first_of_copies(
        times=facts["time"],
        place_deg=np.column_stack([facts[name] for name in _PLACE]),
        marks=np.column_stack([facts["cost"], facts["best_seen"]]),
        source=facts["source"],
    )


def _first_value(root: Group, name: str, count: int) -> Float[np.ndarray, " time"]:
    is_there = name in root.product.variables and root.dims(name)[:1] == ("time",)
    return root.numbers(name).reshape(count, -1)[:, 0] if is_there else np.full(count, np.nan)


def _quality(root: Group, count: int, screening: Screening) -> Int[np.ndarray, " time"]:
    """The doubts, or −1. A file that does not know the doubt of an opaque sky gets it here, if that leaves it out."""
    quality = np.nan_to_num(_first_value(root, "quality", count), nan=-1).astype(int)
    name = DOUBT_NAMES[Doubt.OPAQUE_SKY]
    if screening.opaque is not False and name not in screening.without_doubts:
        return quality
    if root.find("quality") and name in str(root.attrs("quality").get("flag_meanings")):
        return quality
    is_opaque = _first_value(root, "tropospheric_opacity", count) > Checks().max_opacity
    return np.where(is_opaque, np.maximum(quality, 0) | Doubt.OPAQUE_SKY, quality)


def _best_seen_values(root: Group, count: int) -> Float[np.ndarray, " time"]:
    """For each spectrum, the value of its first profile where the response is highest.

    No series has blanked that one.
    """
    variables = root.product.variables
    with_response = (name.removesuffix("_mr") for name in variables if name.endswith("_mr"))
    prefixes = sorted(prefix for prefix in with_response if f"{prefix}_x" in variables and prefix != LAYER)
    if not prefixes or root.dims(f"{prefixes[0]}_x")[:1] != ("time",):
        return np.full(count, np.nan)
    values = []
    for start in range(0, count, _MARK_ROWS):
        rows = {"time": slice(start, start + _MARK_ROWS)}
        x, response = (root.numbers(f"{prefixes[0]}_{suffix}", rows) for suffix in ("x", "mr"))
        best = np.where(np.isnan(response), -np.inf, response).reshape(len(x), -1).argmax(axis=1)
        values.append(x.reshape(len(x), -1)[np.arange(len(x)), best])
    return np.concatenate(values)
