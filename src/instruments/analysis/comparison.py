"""Statistics of our profiles against another instrument's."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.archive import OF_SCREENING, Archive
from instruments.analysis.coincidences import (
    Circumstances,
    Coincidences,
    Criteria,
    find_coincidences,
    may_coincide,
    pair_with_one_reference,
)
from instruments.analysis.columns import partial_column
from instruments.analysis.kernels import choose_gas, choose_profile, unit_of
from instruments.analysis.references import NEGLIGIBLE_SHARE, References, common_top_pa
from instruments.analysis.screening import Screening, with_switches
from instruments.analysis.statistics import CorrelatedNoise, difference_statistics
from instruments.files.datasets.product import Product, Variable, stamp, variable
from instruments.files.profiles.level2 import NOISE_DRAWS, VERDICTS, without_mean
from instruments.files.profiles.sources import read_chosen_profiles, with_vorticity
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

_DEFAULT_DISTANCE_M = 500e3
_KEPT = ("x", "xa", "eo", "mr", "in_range", "z")
_OTHER_ERROR, _OTHER_DRAWS = "reference_error", "reference_draws"  # kept only until the statistics are done
_OF_THE_ARCHIVE = ("instrument", "simulated", *OF_SCREENING)


def compare(
    level2: Any,
    other: Any,
    gas: str | None = None,
    *,
    max_time_s: float = 12 * 3600.0,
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
    screening: Screening | None = None,
) -> "xarray.Dataset":
    """Compare our profiles with another instrument's.

    The result has the differences, ours minus the other's, for each pair, and their statistics for each level.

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
        pv: a table of time and potential vorticity for our profiles.
        other_pv: the same for the other's.
        screening: further choices of the profiles to use.
    """
    limits = [max_time_s, max_distance_m, *(box_deg or ()), max_pv_share]
    if not all(limit is None or limit >= 0 for limit in limits):
        raise InputError("the limits of a coincidence cannot be negative. Correct them.")
    if (pv or other_pv) and max_pv_share is None:
        message = "a table of potential vorticity has no effect without a limit on it. Add --max-pv-share."
        warnings.warn(message, InputWarning, stacklevel=2)
    distance_m = _DEFAULT_DISTANCE_M if max_distance_m is None and not box_deg else max_distance_m
    criteria = Criteria(max_time_s=max_time_s, max_distance_m=distance_m, box_deg=box_deg, max_pv_share=max_pv_share)
    screening = with_switches(screening, doubtful=doubtful, failed_calibration=failed_calibration)
    archive = Archive(level2, screening, kernels=True)
    layout = archive.layout(0).to_xarray()
    name = choose_gas(layout, gas) if column_pa else choose_profile(layout, gas)
    ours = _circumstances(archive.load(slice(None), ("time", "lat", "lon", "pv", *VERDICTS)), pv)
    sieve = _PartnerFilter(ours, criteria)
    theirs = read_chosen_profiles(other, without_mean(name), sieve.kept)
    pairs = sieve.pairs(_circumstances(theirs, other_pv))

    suffixes = ["x", "xa", "mr", "z", "avkm"] + (["noise_covariance"] if column_pa else [])
    needed = {"time", *VERDICTS, *(f"{name}_{suffix}" for suffix in suffixes)}
    variables: dict[str, Variable] = {}
    for batch in archive.batches(len(pairs.ours), needed):
        our_profiles = archive.load(pairs.ours[batch], needed).to_xarray()
        is_first_batch = not variables
        if column_pa and column_pa[1] is None and is_first_batch:
            column_pa = column_pa[0], common_top_pa(our_profiles, theirs, name, column_pa[0])
        part = _pair_variables(
            our_profiles,
            theirs.rows(pairs.other[batch]),
            name,
            min_response=min_response,
            smoothing=smoothing,
            column_pa=column_pa,
        )
        _insert(part, variables, batch, len(pairs.ours))
    del theirs  # a decade of it, of our profiles and of the pairs would not fit in a gigabyte
    kept = {"time", "lat", "lon", "quality", *(f"{name}_{key}" for key in _KEPT)}
    ours_paired = archive.load(pairs.ours, kept).variables
    variables = {key: one for key, one in ours_paired.items() if key in (*kept, f"{name}_p")} | variables
    variables["time_difference"] = variable("time", pairs.time_s, "s", "the other's time minus ours")
    variables["distance"] = variable("time", pairs.distance_m, "m", "distance between the two")
    of_noise = (f"{name}_eo", f"{name}_{NOISE_DRAWS}")
    noises = CorrelatedNoise.of(archive.load(pairs.ours, of_noise), name) if of_noise[1] in layout else []
    if _OTHER_DRAWS in variables:
        noises.append(CorrelatedNoise(variables.pop(_OTHER_ERROR).values, variables.pop(_OTHER_DRAWS).values))
    if column_pa:
        _warn_of_partial_columns(variables, variables[f"{name}_p"].values)
    variables |= difference_statistics(
        f"{name}_p",
        unit=unit_of(layout, name),
        ours=variables[f"{name}_x"].values,
        reference=variables["reference"].values,
        unsmoothed=variables["other"].values,
        used=variables["used"].values.astype(bool),
        noises=noises,
    )
    attrs = stamp("comparison", "A comparison of profiles") | {
        "gas": name,
        "criteria": str(criteria),
        "smoothing": "our kernels" if smoothing else "none",
        "profiles": np.int32(len(archive)),
        "other_screened_out": np.int32(sieve.screened_out),
        **{key: archive.attrs[key] for key in _OF_THE_ARCHIVE if key in archive.attrs},
    }
    attrs |= {} if min_response is None else {"min_response": min_response}
    if column_pa:
        attrs["column_pa"] = np.array([column_pa[0], column_pa[1] or variables[f"{name}_p"].values[-1]], float)
    return Product(variables, attrs).to_xarray()


def _circumstances(profiles: Product, vorticity_table: PathLike | None) -> Circumstances:
    if vorticity_table:
        profiles = Product.of(with_vorticity(profiles.to_xarray(), vorticity_table))
    return Circumstances.of(profiles)


@dataclasses.dataclass
class _PartnerFilter:
    """It keeps those of the other's profiles that may find a partner, and counts the rest."""

    ours: Circumstances
    criteria: Criteria
    screened_out: int = 0
    dated: int = 0
    undated: int = 0

    def kept(self, profiles: Product) -> Product:
        other = Circumstances.of(profiles)
        is_seen = np.isfinite(profiles["vmr"]).any(axis=1)
        is_undated = np.isnan(other.time_s)
        self.screened_out += int(np.sum(~is_seen))
        self.dated += int(np.sum(is_seen & ~is_undated))
        self.undated += int(np.sum(is_seen & is_undated))
        is_kept = is_seen & (is_undated | may_coincide(self.ours, other, self.criteria))
        return profiles if is_kept.all() else profiles.rows(is_kept)

    def pairs(self, kept: Circumstances) -> Coincidences:
        if not self.dated + self.undated:
            raise InputError("no profile of the other instrument passes its screening. Check the files.")
        if not self.dated and len(kept.time_s) == 1:
            return pair_with_one_reference(len(self.ours.time_s))
        if not self.dated or np.isnan(self.ours.time_s).all():
            raise InputError("coincidences need the times of both sets of profiles. Add them to the input.")
        if self.undated:
            message = f"{self.undated} of the other instrument's profiles have no time, and are not used."
            warnings.warn(message, InputWarning, stacklevel=3)
        return find_coincidences(self.ours, kept, self.criteria)


def _pair_variables(
    ours: "xarray.Dataset",
    theirs: Product,
    name: str,
    *,
    min_response: float | None,
    smoothing: bool,
    column_pa: tuple[float, float | None] | None,
) -> dict[str, Variable]:
    """The variables that the result holds for each pair."""
    references = References(ours, theirs, name, smoothing=smoothing)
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
