"""The spectra that a frequency grid is tested on."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Bool, Float, Real

from rtcore.absorption.coefficients import Absorber, SpectralGrid, absorption_per_m, own_absorbers
from rtcore.arrays import Array
from rtcore.atmosphere import ABUNDANT_GASES, Atmosphere
from rtcore.errors import InputError
from rtcore.planning.path import node_positions
from rtcore.planning.smooth import Windows, spectral_grid
from rtcore.planning.splitting import (
    SplitRange,
    is_split,
    probe_brightness_k,
    probe_split_per_m,
    with_split,
)
from rtcore.sky.brightness import Sky
from rtcore.support.processors import map_on_cores

_FULL_RANGE_K = 25.0  # a signal with a smaller range gets a tolerance smaller in proportion
_FAINTEST_K = 1e-3
_SLAB_EDGES_PA = (np.inf, 300.0, 3.0, 0.0)
_CHUNK, _SPLIT_CHUNK = 2000, 400  # frequencies at once


@dataclasses.dataclass(frozen=True)
class GridMaker:
    """Prepares any frequencies in the windows for fast absorption. With a splitting, all of them are polarised."""

    absorber: Absorber
    windows_hz: Windows
    tolerance_k: float
    lorentzian: Bool[np.ndarray, " line"]
    served: SplitRange | None

    def __call__(self, at_hz: Float[np.ndarray, " frequency"]) -> SpectralGrid:
        grid = spectral_grid(
            absorber=self.absorber,
            windows_hz=self.windows_hz,
            at_hz=at_hz,
            tolerance_k=self.tolerance_k,
            lorentzian=self.lorentzian,
        )
        return with_split(grid, self.absorber, self.served)


@dataclasses.dataclass
class TrialSpectra:
    """The spectrum, and its response to each variation in three slabs, in units of their tolerances."""

    sky: Sky
    grid_at: GridMaker
    gains: Real[np.ndarray, " window"]
    variations: Mapping[str, Float[Array, " level"]]

    def __call__(self, at_hz: Float[np.ndarray, " frequency"]) -> Float[np.ndarray, "spectrum frequency"]:
        chunks = np.array_split(at_hz, math.ceil(len(at_hz) / (_SPLIT_CHUNK if self.grid_at.served else _CHUNK)))
        spectra_k = np.concatenate([self._spectra_k(chunk) for chunk in chunks], axis=-1)
        if not np.isfinite(spectra_k).all():
            raise InputError(
                "the brightness is not finite. Check the atmosphere. With refraction, a layer may trap the ray."
            )
        spectra_k[1:] -= spectra_k[0]
        starts_hz = self.grid_at.windows_hz[1:, 0]
        spectra_k *= self.gains[np.searchsorted(starts_hz, at_hz, "right")]
        windows = np.split(spectra_k, np.searchsorted(at_hz, starts_hz), axis=-1)
        range_k = np.max([np.ptp(window, axis=-1).max(axis=1) for window in windows], axis=0)
        allowed_k = self.grid_at.tolerance_k * np.clip(range_k, _FAINTEST_K, _FULL_RANGE_K) / _FULL_RANGE_K
        allowed_k[1:] *= 10  # a Jacobian needs fewer digits than a spectrum
        return (spectra_k / allowed_k[:, None, None]).reshape(-1, len(at_hz))

    def _spectra_k(self, at_hz: Float[np.ndarray, " frequency"]) -> Float[np.ndarray, "variation beam frequency"]:
        absorber, sky, grid = self.sky.absorber, with_one_segment_per_layer(self.sky), self.grid_at(at_hz)
        absorption, extras = self._absorption_and_extras(sky, grid)
        split_per_m = probe_split_per_m(sky, grid)
        plain_k = probe_brightness_k(sky, at_hz, absorption, split_per_m)

        def varied_in_each_slab_k(name: str) -> list[Array]:
            varied_split = probe_split_per_m(self._vary_gas(name), grid) if is_split(absorber, name) else split_per_m
            found_k = []
            for bottom_pa, top_pa in zip(_SLAB_EDGES_PA, _SLAB_EDGES_PA[1:]):
                inside = ((sky.air.pressure_pa <= bottom_pa) & (sky.air.pressure_pa > top_pa))[:, None]
                split = (
                    None if split_per_m is None or varied_split is None else np.where(inside, varied_split, split_per_m)
                )
                found_k.append(probe_brightness_k(sky, at_hz, absorption + extras[name] * inside, split))
            return found_k

        spectra_k = [plain_k, *itertools.chain(*map_on_cores(varied_in_each_slab_k, extras))]
        for name, own in own_absorbers(absorber).items():
            survey = absorber.surveys[name]
            if survey.trials and not survey.coarse_count:
                others = absorption - own.absorption_per_m(absorber.models[name], sky.air, at_hz[None])
                for trial in survey.trials:  # which may take away more than there is
                    changed = np.maximum(others + own.absorption_per_m(trial, sky.air, at_hz[None]), 0.0)
                    spectra_k.append(probe_brightness_k(sky, at_hz, changed, split_per_m))
        return np.array(spectra_k)

    def _absorption_and_extras(self, sky: Sky, grid: SpectralGrid) -> tuple[Array, dict[str, Array]]:
        """The absorption, and what each variation adds to it.

        A trace gas absorbs in proportion to its amount, so its lines are summed only once.
        """
        absorber, air = sky.absorber, sky.air
        of_own = {gas for own in absorber.own for gas in own.profiles}
        traces = [name for name in self.variations if name not in {*ABUNDANT_GASES, *of_own}]
        of_others = _of_gases(grid, absorber, set(absorber.species) - set(traces))
        absorption = by_others = absorption_per_m(absorber, air, of_others)
        extras = {}
        for name in self.variations:
            varied = self._vary_gas(name).air
            if name in traces:
                pure_per_m = pure_absorption_per_m(absorber, air, _of_gases(grid, absorber, [name]), name)
                absorption = absorption + air.vmr[name][:, None] * pure_per_m
                extras[name] = (varied.vmr[name] - air.vmr[name])[:, None] * pure_per_m
            else:
                extras[name] = absorption_per_m(absorber, varied, of_others) - by_others
        return absorption, extras

    def _vary_gas(self, gas: str) -> Sky:
        air = self.sky.air
        return with_one_segment_per_layer(
            dataclasses.replace(self.sky, air=air.with_vmr(**{gas: air.vmr[gas] + self.variations[gas]}))
        )


def pure_absorption_per_m(
    absorber: Absorber, air: Atmosphere, grid: SpectralGrid, gas: str
) -> Float[Array, "point frequency"]:
    """The absorption of the grid's lines for each unit of mixing ratio. All these lines must be of this gas."""
    return absorption_per_m(
        dataclasses.replace(absorber, models={}),
        air.with_vmr(**{gas: np.ones(len(air.pressure_pa))}),
        dataclasses.replace(grid, near_models=()),
        broadening_vmr=air.vmr,
    )


def with_one_segment_per_layer(sky: Sky) -> Sky:
    """The sky on a path that has one segment in each layer."""
    return dataclasses.replace(sky, air=sky.air.sample(node_positions(np.ones(len(sky.air.pressure_pa) - 1, int))))


def _of_gases(grid: SpectralGrid, absorber: Absorber, gases: Collection[str]) -> SpectralGrid:
    """The grid without the lines of other gases."""
    return grid.with_lines(np.isin(absorber.species, list(gases))[absorber.lines.get("species", [])])
