"""Means over groups of profiles, in which a missing value counts for nothing."""

import math
from collections.abc import Collection, Iterable

import numpy as np
import scipy.sparse
from jaxtyping import Int

from instruments.analysis.archive import Archive
from instruments.analysis.intervals import DAILY
from instruments.analysis.regridding import Regridding
from instruments.analysis.statistics import draws_of_size, rms_of_draws
from instruments.files.datasets.product import Product, Variable
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.files.profiles.sources import ERROR_DRAWS

_COVARIANCE = "_noise_covariance"
_PROFILES_AT_ONCE = 10_000


class Groups:
    """The group of each profile, as a number under `count`."""

    def __init__(self, numbers: Int[np.ndarray, " profile"], count: int) -> None:
        size = len(numbers)
        self._members = scipy.sparse.csr_array((np.ones(size), (numbers, np.arange(size))), (count, size))
        self.sizes = np.bincount(numbers, minlength=count)

    def total(self, values: np.ndarray) -> np.ndarray:
        return self.total_and_count(values)[0]

    def total_and_count(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the known values, and their number."""
        flat, shape = values.reshape(len(values), math.prod(values.shape[1:])), (len(self.sizes), *values.shape[1:])
        totals, counts = self._members @ flat, self.sizes[:, None]
        if not np.isfinite(totals).all():
            is_known = np.isfinite(flat)
            totals, counts = self._members @ np.where(is_known, flat, 0.0), self._members @ is_known
        return totals.reshape(shape), np.broadcast_to(counts, totals.shape).reshape(shape)

    def mean(self, values: np.ndarray) -> np.ndarray:
        totals, counts = self.total_and_count(values)
        return totals / np.where(counts > 0, counts, np.nan)


def mean_by_level(values: np.ndarray) -> np.ndarray:
    """The mean over the profiles that have a value. A level without any gets NaN, and no warning."""
    return Groups(np.zeros(len(values), int), 1).mean(values)[0]


def daily_means(times: np.ndarray, arrays: Iterable[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean time of each day's profiles, and the means of these arrays. Profiles without a time are left out."""
    dated = np.flatnonzero(~np.isnat(times)) if np.isnat(times).any() else slice(None)
    days, of_profile = np.unique(DAILY.numbers(times[dated]), return_inverse=True)
    groups = Groups(of_profile, len(days))
    mean_ms = groups.mean(times[dated].astype("datetime64[ms]").astype(float))
    return mean_ms.round().astype("i8").astype("datetime64[ms]"), [groups.mean(values[dated]) for values in arrays]


def average_parts(parts: Iterable[tuple[Product, Int[np.ndarray, " profile"]]], count: int) -> Product:
    """Average profiles that come in parts, each with the numbers of its groups. The noise becomes that of a mean."""
    totals: dict[str, np.ndarray] = {}
    counts: dict[str, np.ndarray] = {}
    for part, numbers in parts:
        present, within = np.unique(numbers, return_inverse=True)
        groups = Groups(within, len(present))
        for name, values in _summands(part).items():
            if name not in totals:
                totals[name] = np.zeros((count, *values.shape[1:]), complex if name == "lon" else float)
                counts[name] = np.zeros(totals[name].shape, "f4")
            total, known = groups.total_and_count(values)
            totals[name][present] += total
            counts[name][present] += known
    with np.errstate(invalid="ignore", divide="ignore"):
        means = _restored({name: totals.pop(name) / counts[name] for name in counts}, counts)
    variables = {name: one for name, one in part.variables.items() if not one.is_along_time}
    return Product(variables | {name: part.variables[name]._replace(values=means[name]) for name in means}, part.attrs)


def _draws_of(name: str) -> str | None:
    """If a variable is a noise error, the name that its draws have in a record."""
    if name == "error":
        return ERROR_DRAWS
    return f"{name.removesuffix('eo')}{NOISE_DRAWS}" if name.endswith("_eo") else None


def _summands(part: Product) -> dict[str, np.ndarray]:
    """The variables in forms that can be added up."""
    summands = {name: one.values for name, one in part.variables.items() if _is_averaged(one)}
    for name, values in list(summands.items()):
        if name == "time":
            summands[name] = values.astype("datetime64[ms]").astype(float)
        elif name == "lon":
            summands[name] = np.exp(1j * np.radians(values))
        elif draws := _draws_of(name):
            summands[name] = values**2
            if draws in summands:
                summands[draws] = draws_of_size(values, summands[draws])
    return summands


def _is_averaged(one: Variable) -> bool:
    return one.is_along_time and one.values.dtype.kind in "fiuM"


def _restored(means: dict[str, np.ndarray], counts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for name, values in means.items():
        if name == "time":
            means[name] = values.round().astype("i8").astype("datetime64[ms]")
        elif name == "lon":
            means[name] = np.degrees(np.angle(values))
        elif name.endswith(_COVARIANCE):
            means[name] = values / counts[name]
        elif _draws_of(name):
            means[name] = np.sqrt(values / counts[name])
    for name in [name for name in means if _draws_of(name) in means]:  # noise that is shared does not average out
        growth = np.fmax(rms_of_draws(means[str(_draws_of(name))]) / means[name], 1.0)
        means[name] = growth * means[name]
        if (covariance := name.removesuffix("_eo") + _COVARIANCE) in means:
            means[covariance] *= growth[:, :, None] * growth[:, None, :]
    return means


class ArchiveMeans:
    """Means of an archive's profiles, which are read as they are needed.

    `numbers` gives each profile the number of its mean, or −1 to leave it out.
    """

    def __init__(self, archive: Archive, numbers: Int[np.ndarray, " profile"]) -> None:
        self._archive, self._numbers = archive, numbers

    def load(self, means: Int[np.ndarray, " mean"], names: Collection[str]) -> Product:
        """Load the means with these rising numbers."""
        rows = np.flatnonzero(np.isin(self._numbers, means))
        place = np.searchsorted(means, self._numbers[rows])
        batches = self._archive.batches(len(rows), names)
        whole = average_parts(((self._archive.load(rows[one], names), place[one]) for one in batches), len(means))
        if "quality" in whole.variables:
            doubts = np.zeros(len(means), "i4")
            np.bitwise_or.at(doubts, place, np.maximum(self._archive.quality[rows], 0))
            whole.variables["quality"] = whole.variables["quality"]._replace(values=doubts)
        return whole


def means_on_grid(profiles: Product, numbers: np.ndarray, grid_pa: np.ndarray) -> Product:
    """Interpolate profiles of `read_profiles` to a grid, and average those with the same number. −1 leaves one out."""

    def on_grid(rows: np.ndarray) -> tuple[Product, np.ndarray]:
        part = profiles.rows(rows)
        grid = Regridding.of(grid_pa, part["pressure_pa"], np.isfinite(part["vmr"]))
        values = {key: grid.apply(part[key]) for key in ("vmr", "error")}
        values["pressure_pa"] = np.broadcast_to(grid_pa, values["vmr"].shape)
        if ERROR_DRAWS in part.variables:
            values[ERROR_DRAWS] = np.stack([grid.apply(draw) for draw in part[ERROR_DRAWS].swapaxes(0, 1)], axis=1)
        part.variables |= {key: part.variables[key]._replace(values=one) for key, one in values.items()}
        return part, numbers[rows]

    kept = np.flatnonzero(numbers >= 0)
    return average_parts(map(on_grid, np.array_split(kept, 1 + len(kept) // _PROFILES_AT_ONCE)), numbers.max() + 1)
