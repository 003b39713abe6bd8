"""Planning for the Zeeman effect: one field that represents all others, and the choice of the polarised frequencies."""

import bisect
import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from rtcore.absorption.coefficients import Absorber, SpectralGrid, absorption_per_m
from rtcore.arrays import Array
from rtcore.errors import InputError
from rtcore.lines.cross_sections import doppler_width_hz, line_states
from rtcore.planning.frequencies import COLDEST_K
from rtcore.sky.brightness import (
    Sky,
    brightness_from_absorption_k,
    magnetic_field_of,
    polarised_path,
    source_k,
    stokes_in_unit_k,
)
from rtcore.sky.frequency_groups import FrequencyGroup
from rtcore.transfer.emission import Optics
from rtcore.zeeman.absorption import SPLIT_TERMS, split_absorption_per_m
from rtcore.zeeman.components import LineFrequencyPairs, SplitGrid
from rtcore.zeeman.field import MAX_STRENGTH_T, strength_t

# For a view to the north at any elevation, this field lies at 45° to 60° to the ray: all parts of the matrix act.
_OBLIQUE = np.array([0.5**0.5, 0.5, 0.5])
_AT_WORST_ANGLE = 1.5  # Q, U and V in another direction of the field, over those in that one
_CORE_REACHES, _CORE_DOPPLER_WIDTHS, _WARM_K = 2, 8, 300.0
_TOLERANCE_SHARE = 0.1  # of what is left out
_THRESHOLDS = 63
_ByLine: TypeAlias = Bool[np.ndarray, "split frequency"]


@dataclasses.dataclass(frozen=True)
class SplitRange:
    """The fields and the shifts that a plan serves."""

    weakest_t: float
    strongest_t: float
    spread_hz: float  # how far lines may move as a whole

    @classmethod
    def of(cls, sky: Sky, change: float, spread_hz: float) -> "SplitRange":
        """`change` is the share by which the strength may differ from the sky's."""
        strength = strength_t(magnetic_field_of(sky))
        if not strength.max() <= MAX_STRENGTH_T:
            raise InputError(
                f"the magnetic field is {strength.max():g} T, and the limit {MAX_STRENGTH_T:g} T. Give it in tesla: "
                "the Earth's field is about 5e-5 T."
            )
        return cls(float(strength.min()) * max(1 - change, 0), float(strength.max()) * (1 + change), spread_hz)

    def outward_hz(self, absorber: Absorber, is_near: Bool[np.ndarray, " line"]) -> float:
        """How far a near line's components move from the weakest field to the strongest."""
        splitting = absorber.splitting
        reach_hz_t = splitting.reach_hz_t[is_near[splitting.lines]].max(initial=0.0) if splitting else 0.0
        return float(reach_hz_t) * (self.strongest_t - self.weakest_t)


def is_split(absorber: Absorber, gas: str) -> bool:
    """Whether the field splits any line of this gas."""
    split_gases = absorber.lines["species"][absorber.splitting.lines] if absorber.splitting else []
    return gas in np.array(absorber.species)[split_gases]


def in_probing_field(sky: Sky, served: SplitRange) -> Sky:
    """The sky that grids are tested on. It has the weakest field, because that gives the sharpest features."""
    looks_up = np.cos(np.radians(np.mean(sky.observer.zenith_deg))) >= 0
    field_t = served.weakest_t * _OBLIQUE * [1, 1, 1 if looks_up else -1]
    return dataclasses.replace(sky, magnetic_field_t=field_t)


def probe_split_per_m(sky: Sky, grid: SpectralGrid) -> Float[Array, "node parts"] | None:
    """What the splitting adds to the absorption in the probing field. It is None without the Zeeman effect."""
    if grid.split is None:
        return None
    strength = np.full(len(sky.air.pressure_pa), strength_t(magnetic_field_of(sky)))
    return split_absorption_per_m(sky.absorber, sky.air, strength, grid, sky.broadening_vmr)


def probe_brightness_k(
    sky: Sky,
    at_hz: Float[Array, " frequency"],
    absorption: Float[Array, "node frequency"],
    split_per_m: Float[Array, "node parts"] | None,
) -> Float[Array, "probe frequency"]:
    """What a grid must reproduce: each beam's brightness, and the part of Q, U and V that a receiver sees."""
    plain = dataclasses.replace(sky, observer=dataclasses.replace(sky.observer, polarisation=None))
    if split_per_m is None:
        return brightness_from_absorption_k(plain, at_hz, absorption)
    northward = dataclasses.replace(plain, observer=dataclasses.replace(plain.observer, azimuth_deg=0.0))
    optics = Optics(absorption[:, None, None], source_k(sky.air.temperature_k, at_hz), split_per_m[:, None, None])
    path = polarised_path(northward, at_hz, FrequencyGroup(at_hz, np.arange(len(at_hz)), is_polarised=True).of(optics))
    weights = np.zeros((1, 4)) if sky.observer.polarisation is None else np.atleast_2d(sky.observer.polarisation)
    linear, circular = _AT_WORST_ANGLE * np.hypot(*weights.T[1:3]).max(), _AT_WORST_ANGLE * abs(weights[:, 3]).max()
    gains = (1.0, linear, linear, circular)
    return np.concatenate([gain * part for gain, part in zip(gains, stokes_in_unit_k(sky, at_hz, path))])


def with_split(
    grid: SpectralGrid, absorber: Absorber, served: SplitRange | None, counts: _ByLine | None = None
) -> SpectralGrid:
    """Pair each split line with the frequencies at which it `counts`. By default, it counts at all of them.

    Close to a line, all its components are summed. A far line is computed at the coarse frequencies.
    """
    splitting = absorber.splitting
    if splitting is None or served is None:
        return grid
    counts = np.ones((len(splitting.lines), len(grid.frequency_hz)), bool) if counts is None else counts
    columns = np.flatnonzero(counts.any(axis=0))
    centre_hz, mass_amu = (absorber.lines[name][splitting.lines, None] for name in ("frequency_hz", "mass_amu"))
    core_hz = _CORE_REACHES * splitting.reach_hz_t[:, None] * served.strongest_t + served.spread_hz
    core_hz += _CORE_DOPPLER_WIDTHS * doppler_width_hz(centre_hz, _WARM_K, mass_amu)
    is_far = np.isin(splitting.lines, grid.far_lines)[:, None]
    on_fine = counts[:, columns] & ~is_far
    on_coarse = np.repeat(counts.any(axis=1, keepdims=True) & is_far, len(grid.coarse_hz), axis=1)
    is_core = np.abs(grid.frequency_hz[columns] - centre_hz) < core_hz
    split = SplitGrid(
        columns=columns,
        others=np.flatnonzero(~counts.any(axis=0)),
        core=LineFrequencyPairs.where(on_fine & is_core, splitting.core),
        wing=LineFrequencyPairs.where(np.c_[on_fine & ~is_core, on_coarse], splitting.wing),
    )
    return dataclasses.replace(grid, split=split)


def split_where_it_shows(sky: Sky, grid: SpectralGrid, served: SplitRange, tolerance_k: float) -> SpectralGrid:
    """Keep only the pairs of a line and a frequency that matter to the spectrum in the strongest field.

    Pairs are dropped in the order of a rough weight, while the error stays within a share of the tolerance. The sky's
    air must be at the nodes of a path.
    """
    at_hz = np.asarray(grid.frequency_hz)
    strongest = in_probing_field(sky, dataclasses.replace(served, weakest_t=served.strongest_t))
    absorption = absorption_per_m(sky.absorber, sky.air, grid)

    def spectra_k(counts: _ByLine) -> Array:
        trial = with_split(grid, sky.absorber, served, counts)
        parts = np.zeros((len(absorption), SPLIT_TERMS, len(at_hz)))
        if counts.any() and (split_per_m := probe_split_per_m(strongest, trial)) is not None:
            parts[..., counts.any(axis=0)] = split_per_m.reshape(len(parts), SPLIT_TERMS, -1)
        return probe_brightness_k(strongest, at_hz, absorption, parts.reshape(len(parts), -1))

    weight = _rough_weight(sky, at_hz, served)
    exact_k = spectra_k(weight >= 0)
    thresholds = np.r_[np.quantile(weight, np.linspace(0, 1, _THRESHOLDS)), np.inf]

    def is_too_high(threshold: float) -> bool:
        return bool(np.abs(spectra_k(weight >= threshold) - exact_k).max() > _TOLERANCE_SHARE * tolerance_k)

    first_too_high = bisect.bisect_left(thresholds, True, lo=1, key=is_too_high)
    return with_split(grid, sky.absorber, served, weight >= thresholds[first_too_high - 1])


def _rough_weight(
    sky: Sky, at_hz: Float[np.ndarray, " frequency"], served: SplitRange
) -> Float[np.ndarray, "split frequency"]:
    """Estimate how much the splitting changes each line's wing at each frequency."""
    absorber = sky.absorber
    assert absorber.splitting is not None
    lines = {name: values[absorber.splitting.lines] for name, values in absorber.lines.items()}
    vmr = np.array([sky.air.vmr[name] for name in absorber.species])
    strength = np.median(line_states(lines, sky.air, vmr)["strength_m2hz"] * vmr[lines["species"]], axis=1)
    reach_hz = absorber.splitting.reach_hz_t[:, None] * served.strongest_t
    distance_hz = np.maximum(np.abs(at_hz - lines["frequency_hz"][:, None]) - served.spread_hz, 0) + reach_hz + 1.0
    return strength[:, None] * reach_hz / distance_hz**2


def component_cores_hz(
    absorber: Absorber, is_near: Bool[np.ndarray, " line"], served: SplitRange | None
) -> tuple[Float[np.ndarray, " core"], Float[np.ndarray, " core"]]:
    """Centres and half widths of the near lines' components in the probing field. Those that blend count as one."""
    splitting = absorber.splitting
    if splitting is None or served is None:
        return np.zeros(0), np.zeros(0)
    is_kept = is_near[splitting.lines]
    centre_hz, mass_amu = (
        absorber.lines[name][splitting.lines[is_kept], None] for name in ("frequency_hz", "mass_amu")
    )
    width_hz = doppler_width_hz(centre_hz, COLDEST_K, mass_amu)
    steps = np.round(splitting.core.shift_hz_t[is_kept] * served.weakest_t / width_hz)
    at_hz, first = np.unique(centre_hz + steps * width_hz, return_index=True)
    return at_hz, np.broadcast_to(width_hz, steps.shape).ravel()[first]
