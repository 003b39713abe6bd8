"""Statistics of our profiles against another instrument's."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from instruments.analysis.archive import OF_SCREENING, Archive
from instruments.analysis.coincidences import (
    Criteria,
)
from instruments.analysis.columns import ColumnPa, partial_column
from instruments.analysis.differences import Paired, describe_differences
from instruments.analysis.intervals import DAILY, Interval
from instruments.analysis.kernels import choose_gas, choose_profile, unit_of
from instruments.analysis.layers import LAYER, Layers, LayersPa
from instruments.analysis.pairing import Pairs, VorticitySources, find_pairs, our_circumstances
from instruments.analysis.references import NEGLIGIBLE_SHARE, References, common_top_pa
from instruments.analysis.regridding import ABOVE_TOP
from instruments.analysis.screening import Screening, with_switches
from instruments.analysis.statistics import CorrelatedNoise
from instruments.analysis.subsets import checked_splits, find_subsets
from instruments.files.datasets.product import Product, Variable, stamp, variable
from instruments.files.profiles.level2 import NOISE_DRAWS
from rtcore.errors import InputError, InputWarning, choose
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

_DEFAULT_TIME_S, _DEFAULT_DISTANCE_M, _DEFAULT_THETA_K = 12 * 3600.0, 500e3, 2000.0
_DEFAULT_BAND_DEG = 10.0
_KEPT = ("x", "xa", "eo", "mr", "in_range", "z")
_OTHER_ERROR, _OTHER_DRAWS = "reference_error", "reference_draws"  # kept only until the statistics are done
_OF_THE_ARCHIVE = ("instrument", "simulated", *OF_SCREENING)


def compare(
    level2: Any,
    other: Any,
    gas: str | None = None,
    *,
    max_time_s: float = _DEFAULT_TIME_S,
    max_distance_m: float | None = None,
    box_deg: tuple[float, float] | None = None,
    max_pv_share: float | None = None,
    min_response: float | None = None,
    smoothing: bool = True,
    column_pa: tuple[float, float | None] | None = None,
    doubtful: bool = True,
    failed_calibration: bool = False,
    pv: PathLike | None = None,
    other_pv: PathLike | None = None,
    pv_theta_k: float = _DEFAULT_THETA_K,
    screening: Screening | None = None,
    mean: str | None = None,
    by: str | Sequence[str] = (),
    band_deg: float = _DEFAULT_BAND_DEG,
    layers_pa: LayersPa = (),
    sight_altitude_m: float | None = None,
    above_top: str = "apriori",
) -> "xarray.Dataset":
    """Compare our profiles with another instrument's.

    The result has the differences, ours minus the other's, for each pair, and their statistics for each level.
    It also has their means against time and, from ten days on, their drift.

    Args:
        level2: our level 2, as files, folders or datasets.
        other: anything that `read_profiles` takes or gives.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        max_time_s: the longest time between the two of a pair.
        max_distance_m: the longest distance; 500 km, unless there is a `box_deg`.
        box_deg: half widths in latitude and longitude.
        max_pv_share: the largest difference in potential vorticity, as a share of ours. Both need a variable `pv`.
        min_response: levels with a lower response are left out of the statistics.
        smoothing: whether the other's profiles are smoothed with our kernels.
        column_pa: the bottom and top of a partial column to compare.
        doubtful: whether to use our profiles with doubts in their `quality`.
        failed_calibration: whether to use those of ours whose spectrum failed a flag of its calibration.
        pv: a table of time and potential vorticity for our profiles; or weather data, as a file or folder, for both.
        other_pv: the same for the other's.
        pv_theta_k: the potential temperature at which weather data gives the scaled potential vorticity.
        screening: further choices of our profiles to use.
        mean: an interval as for `time_means`. Each side is averaged over it, and means of one interval are a pair.
        by: add the statistics of subsets, by "season", "month", "year", "latitude" or "daylight". Several are combined.
        band_deg: the width of a band of latitude.
        layers_pa: add the statistics of these levels, or of layers from a bottom to a top.
        sight_altitude_m: measure distances from where our first view reaches this altitude, not from the station.
        above_top: how the other's profile goes on above its top, for smoothing: as our "apriori", or in a straight line
            in "pressure" or "log-pressure".
    """
    interval, splits = None if mean is None else Interval.of(mean), checked_splits(by)
    above_top = choose(above_top, ABOVE_TOP, "continuation")
    criteria = _criteria(max_time_s, max_distance_m, box_deg, max_pv_share, interval)
    if (pv or other_pv) and max_pv_share is None:
        _warn("potential vorticity has no effect without a limit on it. Add --max-pv-share.")
    if pv_theta_k != _DEFAULT_THETA_K and not (pv or other_pv):
        _warn("--pv-theta-k has no effect without weather data. Add --pv.")
    if band_deg != _DEFAULT_BAND_DEG and "latitude" not in splits:
        _warn("--band-deg has no effect without subsets by latitude. Add --by latitude.")
    if above_top != "apriori" and not (smoothing or column_pa):
        _warn("--above-top has no effect without smoothing. Remove it.")
    if interval and "daylight" in splits and interval.longest >= DAILY.longest:
        raise InputError("a mean over a day or more is neither day nor night. Give a shorter --mean, such as 3h.")
    screening = with_switches(screening, doubtful=doubtful, failed_calibration=failed_calibration)
    further_facts = ["pv"] * (max_pv_share is not None) + ["alt"] * (sight_altitude_m is not None)
    archive = Archive(level2, screening, kernels=True, further_facts=further_facts)
    layout = archive.layout(0).to_xarray()
    name = choose_gas(layout, gas) if column_pa else choose_profile(layout, gas)
    layers = Layers.of(layers_pa, layout[f"{name}_p"].values)
    pairs = find_pairs(
        archive,
        our_circumstances(archive, sight_altitude_m),
        other,
        name,
        criteria=criteria,
        vorticity=VorticitySources(pv, other_pv, pv_theta_k),
        mean=interval,
    )
    options = _Options(min_response=min_response, smoothing=smoothing, column_pa=column_pa, above_top=above_top)
    variables, column_pa = _paired_profiles(archive, pairs, name, options)
    attrs = stamp("comparison", "A comparison of profiles") | {
        "gas": name,
        "criteria": str(criteria),
        "smoothing": "our kernels" if smoothing else "none",
        "above_top": above_top,
        "profiles": np.int32(len(archive)),
        "other_screened_out": np.int32(pairs.other_screened_out),
        **{key: archive.attrs[key] for key in _OF_THE_ARCHIVE if key in archive.attrs},
    }
    del pairs  # a decade of the other's profiles, of ours and of the statistics' work would not fit in a gigabyte
    given = {"min_response": min_response, "interval": interval and interval.name, "sight_altitude_m": sight_altitude_m}
    attrs |= {key: value for key, value in given.items() if value is not None}
    if column_pa:
        _warn_of_partial_columns(variables, variables[f"{name}_p"].values)
        attrs["column_pa"] = np.array([column_pa[0], column_pa[1] or variables[f"{name}_p"].values[-1]], float)
    result = Product(variables, attrs)
    _add_statistics(
        result, name, unit_of(layout, name), layers, find_subsets(result, splits, band_deg) if splits else {}
    )
    return result.to_xarray()


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _criteria(
    max_time_s: float,
    max_distance_m: float | None,
    box_deg: tuple[float, float] | None,
    max_pv_share: float | None,
    interval: Interval | None,
) -> Criteria:
    if not all(limit is None or limit >= 0 for limit in [max_time_s, max_distance_m, *(box_deg or ()), max_pv_share]):
        raise InputError("the limits of a coincidence cannot be negative. Correct them.")
    if interval and max_time_s != _DEFAULT_TIME_S:
        _warn("--max-hours has no effect with --mean, since the means of one interval are a pair. Remove it.")
    return Criteria(
        max_time_s=float(interval.longest / np.timedelta64(1, "s")) if interval else max_time_s,
        max_distance_m=_DEFAULT_DISTANCE_M if max_distance_m is None and not box_deg else max_distance_m,
        box_deg=box_deg,
        max_pv_share=max_pv_share,
    )


class _Options(NamedTuple):
    min_response: float | None
    smoothing: bool
    column_pa: ColumnPa | None
    above_top: str


def _paired_profiles(
    archive: Archive, pairs: Pairs, name: str, options: _Options
) -> tuple[dict[str, Variable], ColumnPa | None]:
    """The variables of each pair, and the range of the column. Each file is read once, a few profiles at a time."""
    kept = {"time", "lat", "lon", "quality", *(f"{name}_{key}" for key in (*_KEPT, NOISE_DRAWS))}
    needed = kept | {f"{name}_avkm"} | ({f"{name}_noise_covariance"} if options.column_pa else set())
    rows, variables = pairs.rows, dict[str, Variable]()
    for batch in archive.batches(len(rows.ours), needed):
        ours = pairs.ours.load(rows.ours[batch], needed)
        our_profiles, column_pa = ours.to_xarray(), options.column_pa
        if column_pa and column_pa[1] is None and not variables:
            top_pa = common_top_pa(our_profiles, pairs.theirs, name, column_pa[0])
            options = options._replace(column_pa=(column_pa[0], top_pa))
        part = {key: one for key, one in ours.variables.items() if key in kept}
        part |= _pair_variables(our_profiles, pairs.theirs.rows(rows.other[batch]), name, **options._asdict())
        _insert(part, variables, batch, len(rows.ours))
    variables[f"{name}_p"] = ours.variables[f"{name}_p"]
    variables["time_difference"] = variable("time", rows.time_s, "s", "the other's time minus ours")
    variables["distance"] = variable("time", rows.distance_m, "m", "distance between the two")
    if all(np.isfinite(side).any() for side in pairs.pv):
        variables["pv"] = variable(
            "time", pairs.pv[0], None, "our potential vorticity; from weather data, scaled, in PVU"
        )
        variables["other_pv"] = variable("time", pairs.pv[1], None, "the other's")
    return variables, options.column_pa


def _add_statistics(result: Product, name: str, unit: str, layers: Layers, subsets: dict[str, np.ndarray]) -> None:
    variables, noises = result.variables, CorrelatedNoise.of(result, name)
    variables.pop(f"{name}_{NOISE_DRAWS}", None)
    if _OTHER_DRAWS in variables:
        noises.append(CorrelatedNoise(variables.pop(_OTHER_ERROR).values, variables.pop(_OTHER_DRAWS).values))
    paired = Paired(result[f"{name}_x"], result["reference"], result["other"], result["used"].astype(bool), noises)
    times = result["time"] if "time" in variables else None
    variables |= describe_differences(paired, f"{name}_p", unit, times, subsets)
    if layers:
        variables |= layers.variables | describe_differences(
            paired.in_layers(layers), LAYER, unit, times, subsets, f"{LAYER}_"
        )


def _pair_variables(
    ours: "xarray.Dataset",
    theirs: Product,
    name: str,
    *,
    min_response: float | None,
    smoothing: bool,
    column_pa: ColumnPa | None,
    above_top: str,
) -> dict[str, Variable]:
    """The variables that the result holds for each pair."""
    references = References(ours, theirs, name, smoothing=smoothing, above_top=above_top)
    used = np.isfinite(references.values - ours[f"{name}_x"].values)
    used &= True if min_response is None else ours[f"{name}_mr"].values >= min_response
    by_level, unit = f"time {name}_p", unit_of(ours, name)
    variables = {
        "other": variable(by_level, references.unsmoothed, unit, "the other profile on our grid"),
        "reference": variable(by_level, references.values, unit, "the other profile as compared"),
        "used": variable(by_level, used.astype("i1"), "1", "whether the level enters the statistics"),
    }
    if smoothing:
        meaning = "share of our kernel that lies where the other has values"
        variables["kernel_coverage"] = variable(by_level, references.kernel_coverage.astype("f4"), "1", meaning)
    if noise := references.noise():
        variables[_OTHER_ERROR] = variable(by_level, noise.error, unit, "its noise")
        variables[_OTHER_DRAWS] = variable(f"time draw {name}_p", noise.draws, unit, "draws of its noise")
    if column_pa:
        our_columns = Product.of(partial_column(ours, *column_pa, name)).variables
        column, column_noise = references.column(*column_pa)
        variables |= {key: our_columns[key] for key in ("column", "column_noise")} | {
            "reference_column": variable("time", column, "m-2", "the other's column, in molecules"),
            "reference_column_noise": variable("time", column_noise, "m-2", "its random error"),
        }
    return variables


def _insert(part: dict[str, Variable], whole: dict[str, Variable], rows: slice, count: int) -> None:
    for key, one in part.items():
        if key not in whole:
            whole[key] = one._replace(values=np.empty((count, *one.values.shape[1:]), one.values.dtype))
        whole[key].values[rows] = one.values


def _warn_of_partial_columns(variables: dict[str, Variable], pressure_pa: np.ndarray) -> None:
    lacks_column = np.isnan(variables["reference_column"].values)
    if not lacks_column.any():
        return
    always = np.flatnonzero(np.isfinite(variables["other"].values).all(axis=0))
    longest_pa = pressure_pa[max(np.split(always, np.flatnonzero(np.diff(always) > 1) + 1), key=len)]
    cure = "Choose a narrower range."
    if len(longest_pa) > 1:
        cure = f"All its profiles cover our levels from {longest_pa[0]:.6g} to {longest_pa[-1]:.6g} Pa. {cure}"
    warnings.warn(
        f"in {lacks_column.sum()} of {len(lacks_column)} pairs, the other profile has no values for over "
        f"{NEGLIGIBLE_SHARE:.0%} of the column, so its column is left empty. {cure}",
        InputWarning,
        stacklevel=3,
    )
