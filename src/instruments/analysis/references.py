"""The other instrument's half of each pair: its profile, its noise and its column, as our retrieval would see them."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from instruments.analysis.columns import column_weights_per_m2
from instruments.analysis.kernels import known_kernel, smooth, unit_of
from instruments.analysis.regridding import Regridding, continued
from instruments.analysis.statistics import CorrelatedNoise, draws_of_size, rms_of_draws
from instruments.files.datasets.product import Product
from instruments.files.profiles.sources import ERROR_DRAWS
from rtcore.errors import InputWarning

if TYPE_CHECKING:
    import xarray

_SMALL_STEP = 1e-4
NEGLIGIBLE_SHARE = 0.01  # of a column
_MOST_CUT_SHARE = 0.1  # with more cut off, it is no longer the column that was asked for


def common_top_pa(ours: "xarray.Dataset", theirs: Product, name: str, bottom_pa: float) -> float | None:
    """The top for a column that was given none: our highest level that the other usually reaches.

    It is None, for our own top, if that would cut off a negligible share of our column, or a large one.
    """
    levels_pa = ours[f"{name}_p"].values
    tops_pa = np.min(theirs["pressure_pa"], axis=1, where=np.isfinite(theirs["vmr"]), initial=np.inf)
    reached_pa = levels_pa[(levels_pa >= np.median(tops_pa) * 0.99999) & (levels_pa < bottom_pa)]
    if not reached_pa.size:
        return None
    top_pa = float(reached_pa.min())
    whole, cut = (
        np.nansum(column_weights_per_m2(ours, name, bottom_pa, one_pa) * abs(ours[f"{name}_x"].values))
        for one_pa in (None, top_pa)
    )
    if not NEGLIGIBLE_SHARE / 2 < 1 - cut / whole < _MOST_CUT_SHARE:  # the other's share may be larger than ours
        return None
    message = (
        f"both columns end at {top_pa:.4g} Pa, because the other profiles do not reach higher. That leaves out "
        f"{1 - cut / whole:.1%} of our column. Choose another top with --column-top-pa."
    )
    warnings.warn(message, InputWarning, stacklevel=3)
    return top_pa


class References:
    """The other's profiles in some pairs. A level that it does not cover has no value."""

    def __init__(self, ours: "xarray.Dataset", theirs: Product, name: str, *, smoothing: bool, above_top: str) -> None:
        self._ours, self._theirs, self._name, self._smoothing = ours, theirs, name, smoothing
        self._above_top = above_top
        self._grid = Regridding.of(ours[f"{name}_p"].values, theirs["pressure_pa"], np.isfinite(theirs["vmr"]))
        self.covered = self._grid.covered
        self.unsmoothed = self._grid.apply(theirs["vmr"])

    @functools.cached_property
    def _at_every_level(self) -> Float[np.ndarray, "pair level"]:
        return self._seen(self.unsmoothed)

    @property
    def values(self) -> Float[np.ndarray, "pair level"]:
        return np.where(self.covered, self._at_every_level, np.nan)

    @property
    def kernel_coverage(self) -> Float[np.ndarray, "pair level"]:
        """The share of each kernel, by its absolute values, that lies on covered levels."""
        sizes = abs(known_kernel(self._ours, self._name))
        with np.errstate(invalid="ignore"):
            return np.einsum("tij,tj->ti", sizes, self.covered.astype(float)) / sizes.sum(axis=2)

    def _seen(self, regridded: Float[np.ndarray, "pair level"]) -> Float[np.ndarray, "pair level"]:
        ours, name = self._ours, self._name
        is_gas = unit_of(ours, name) == "1"
        whole = continued(
            regridded, ours[f"{name}_xa"].values, ours[f"{name}_p"].values, is_gas=is_gas, above_top=self._above_top
        )
        return smooth(ours, whole, name).values if self._smoothing else whole

    def _effect(self, change: Float[np.ndarray, "pair level"]) -> Float[np.ndarray, "pair level"]:
        """How the profiles as compared follow a change of the regridded ones, to first order."""
        return (self._seen(self.unsmoothed + _SMALL_STEP * change) - self._at_every_level) / _SMALL_STEP

    def noise(self) -> CorrelatedNoise | None:
        """The noise of the profiles as compared, if they come from a record."""
        if ERROR_DRAWS not in self._theirs.variables:
            return None
        error = self._theirs["error"]
        draws = draws_of_size(error, self._theirs[ERROR_DRAWS])
        # A level without noise has draws of zero, and one without draws adds no shared noise.
        changes = (self._grid.apply(np.where(np.isfinite(draw), draw, 0.0)) for draw in draws.swapaxes(0, 1))
        seen = np.stack(list(map(self._effect, changes)), axis=1)
        is_linked = np.isfinite(draws).any(axis=(1, 2))[:, None]
        seen_error = np.where(is_linked, rms_of_draws(seen), self._grid.apply(error))
        return CorrelatedNoise(seen_error, np.where(is_linked[..., None], seen, np.nan).astype("f4"))

    def column(self, bottom_pa: float, top_pa: float | None) -> tuple[Float[np.ndarray, " pair"], ...]:
        """The columns, and their errors if the other's are independent between its levels.

        Either is NaN if more than a negligible share of the column lies on levels that lack what it needs.
        """
        weights = column_weights_per_m2(self._ours, self._name, bottom_pa, top_pa)

        def column_of(profiles: np.ndarray) -> np.ndarray:
            return np.sum(weights * profiles, axis=1, where=weights != 0)

        size = abs(self._at_every_level)
        is_whole = column_of(np.where(self.covered, 0.0, size)) <= NEGLIGIBLE_SHARE * column_of(size)
        slopes = self._slopes(column_of)
        error, vmr = self._theirs["error"], self._theirs["vmr"]
        noise = np.sqrt(np.sum((slopes * error) ** 2, axis=1, where=np.isfinite(error)))
        amounts = np.where(np.isfinite(vmr), abs(slopes * vmr), 0.0)
        has_errors = amounts.sum(axis=1, where=np.isnan(error)) < NEGLIGIBLE_SHARE * amounts.sum(axis=1)
        column = np.where(is_whole, column_of(self._at_every_level), np.nan)
        return column, np.where(is_whole & has_errors, noise, np.nan)

    def _slopes(self, column_of: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "pair other"]:
        """The derivative of each column by the other's value at each of its own levels."""
        size = abs(self._at_every_level)
        least_step = np.finfo("f4").eps * np.nanmax(size, initial=np.finfo("f4").tiny)
        steps = np.where(size > 0, size, least_step)
        changes = [column_of(self._effect(steps * at_one_level)) for at_one_level in np.eye(steps.shape[1])]
        return self._grid.spread_back(np.column_stack(changes) / steps, self._theirs["vmr"].shape[1])
