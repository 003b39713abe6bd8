"""Deciding whether each profile of a level-2 file may be used, and whether it is a copy. The file may be GROMORA's."""

import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import Variable, variable
from rtcore.errors import InputWarning

MEAN_OF_VIEWS = "mean"  # as in o3_mean_x, beside an o3_x for each view
HORIZONTAL_WINDS = ("eastward_wind", "northward_wind")
NOISE_DRAWS = "eo_draws"  # the suffix of a profile's draws of its noise error, which only a record has
SHARED = "shared"  # the dimension of a record's table of shared values
VERDICTS = ("status", "oem_diagnostics", "retrieval_quality")  # every level 2 has one of them
# Level 1b's flags of this kind only tell that some cycles were left out of the mean.
_OF_CYCLES_LEFT_OUT = "all_"


def without_mean(prefix: str) -> str:
    return prefix.removesuffix(f"_{MEAN_OF_VIEWS}")


def temperature_name(gas: str) -> str:
    """The name of the variable with the temperature on a gas's levels. For ozone, it is GROMORA's name."""
    return "temperature_profile" if gas == "o3" else f"{gas}_temperature_profile"


def oem_diagnostics(*, status: np.ndarray, cost: np.ndarray, misfit: np.ndarray, iterations: np.ndarray) -> Variable:
    start_cost = np.full(len(status), np.nan)  # it is not computed, as in most of ARTS's methods
    return variable(
        "time oem_diagnostics_idx",
        np.column_stack([status, start_cost, cost, misfit, iterations]),
        "1",
        "status, cost at the start, cost, its part from the measurement, and iterations, in the order of ARTS",
    )


def has_verdict(root: Group) -> bool:
    return root.find(*VERDICTS) is not None


def usable_profiles(root: Group, count: int) -> Bool[np.ndarray, " time"]:
    return (read_status(root, count) == 0) & ~read_failed_calibration(root, count)


def read_status(root: Group, count: int) -> Float[np.ndarray, " time"]:
    """Our `status`, or ARTS's first diagnostic. It is NaN where only GROMORA's `retrieval_quality` rejects a fit."""
    name = root.find("status", "oem_diagnostics")
    status = _by_profile(root, name, count)[:, 0] if name else np.zeros(count)
    if name := root.find("retrieval_quality"):
        status = np.where((status == 0) & (_by_profile(root, name, count)[:, 0] == 0), np.nan, status)
    return status


def read_failed_calibration(root: Group, count: int) -> Bool[np.ndarray, " time"]:
    name = root.find("calibration_flags")
    if not name or not (has_failed := _by_profile(root, name, count) == 0).any():
        return np.zeros(count, bool)
    if listed := root.find("flag_name", "flag_name_by_time"):
        meanings = np.array(root.raw(listed), str)
    else:
        meanings = np.array([root.attrs(name).get(f"errorCode_{k + 1}", "") for k in range(has_failed.shape[1])], str)
    return np.any(has_failed & ~np.char.startswith(meanings, _OF_CYCLES_LEFT_OUT), axis=1)


def has_failed_calibration(flags: Mapping[str, float]) -> bool:
    return any(value == 0 and not name.startswith(_OF_CYCLES_LEFT_OUT) for name, value in flags.items())


def _by_profile(root: Group, name: str, count: int) -> Float[np.ndarray, "time value"]:
    values, dims = root.numbers(name), root.dims(name)
    return (np.moveaxis(values, dims.index("time"), 0) if "time" in dims else values).reshape(count, -1)


def first_of_copies(
    *,
    times: np.ndarray,
    place_deg: Float[np.ndarray, "profile angle"],
    marks: Float[np.ndarray, "profile mark"],
    source: Int[np.ndarray, " profile"],
) -> Bool[np.ndarray, " profile"]:
    """A mask that is False for each copy of an earlier profile.

    A copy has the same time, place and `marks`, which are a few of its results. Without a time, only another source can
    hold a copy. Profiles that differ only in their results get a warning.
    """
    is_dated = ~np.isnat(times)
    when = np.where(is_dated, np.round(times.astype("datetime64[ms]").astype("i8") / 1e3), -np.inf)
    circumstances = np.column_stack([when, place_deg.astype("f4")])
    first = _first_like(np.column_stack([circumstances, marks.astype("f4")]))
    is_first = (first == np.arange(len(first))) | (~is_dated & (source[first] == source))
    kept = np.flatnonzero(is_first & is_dated)
    twins = kept[source[kept][_first_like(circumstances[kept])] != source[kept]]
    if twins.size:
        warnings.warn(
            f"{twins.size} profiles have the time and place of one in another file, first at {times[twins].min()}, "
            "but other values. Both are counted. If they are two versions of one measurement, give only one.",
            InputWarning,
            stacklevel=3,
        )
    return is_first


def _first_like(keys: Float[np.ndarray, "row key"]) -> Int[np.ndarray, " row"]:
    _, first, group = np.unique(np.where(np.isnan(keys), np.inf, keys), axis=0, return_index=True, return_inverse=True)
    return first[group.ravel()]
