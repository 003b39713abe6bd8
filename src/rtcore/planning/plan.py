"""Choosing both grids of a sky, in frequency and along the path, for a set of frequency windows."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float

from rtcore.absorption.coefficients import Absorber, SpectralGrid, with_coefficients
from rtcore.arrays import Array, record
from rtcore.constants import LIGHT_M_S
from rtcore.errors import InputError
from rtcore.planning.frequencies import choose_frequencies, line_cores_hz
from rtcore.planning.lorentzian import lorentzian_lines
from rtcore.planning.path import choose_positions, positions_for_step
from rtcore.planning.smooth import Windows, merge_windows, near_lines
from rtcore.planning.spline import Spline
from rtcore.planning.splitting import (
    SplitRange,
    component_cores_hz,
    in_probing_field,
    split_where_it_shows,
)
from rtcore.planning.survey import require_sound_shape, with_surveys
from rtcore.planning.trials import GridMaker, TrialSpectra, with_one_segment_per_layer
from rtcore.planning.work import SLOW_WORK, check_work, planning_work
from rtcore.sky.brightness import Sky
from rtcore.sky.fields import fastest_horizontal_wind_m_s
from rtcore.support.display import describe

_HUMID_FACTOR = 2.0
_PROBE_FREQUENCIES = 24


@record
class SkyPlan:
    """The grids on which a sky is computed.

    Attributes:
        positions: [node] the path's nodes, for `Atmosphere.sample`.
        grid: the frequencies, for `brightness_k`.
        spline: from values on the grid to any frequency inside the windows.
    """

    positions: Float[Array, " node"]
    grid: SpectralGrid
    spline: Spline

    def __repr__(self) -> str:
        return describe(self, positions=self.positions, frequency_hz=self.grid.frequency_hz)


def plan_sky(
    sky: Sky,
    windows_hz: npt.ArrayLike,
    tolerance_k: float = 0.005,
    *,
    window_gain: npt.ArrayLike = 1.0,
    variations: Mapping[str, Float[Array, " level"]] | None = None,
    spread_hz: float = 0.0,
    frequency_hz: npt.ArrayLike | None = None,
    linear: bool = False,
    path_step_m: float | None = None,
    field_change: float = 0.0,
) -> SkyPlan:
    """Choose as few frequencies and path nodes as a tolerance allows.

    Args:
        sky: the sky, with its air on its own levels.
        windows_hz: [window, 2] the low and high end of each range of frequencies.
        tolerance_k: the error to aim at. Half goes to frequency, and half to the path, which also serves air twice
            as humid.
        window_gain: [window] or one number. A window that is seen through a small gain, such as an image band, needs
            fewer frequencies.
        variations: [level] a typical change of the mixing ratio of each gas that will be retrieved. The grid resolves
            its spectrum too, however faint.
        spread_hz: how far line centres may move, besides with the air's horizontal wind.
        frequency_hz: [frequency] your own grid, in place of a chosen one.
        linear: interpolate linearly between the frequencies, instead of by a cubic spline.
        path_step_m: your own largest thickness of a path segment.
        field_change: the share by which the magnetic field's strength may differ from the sky's. The plan serves any
            direction of the field, and any angle of the observer's polarisations.
    """
    if not tolerance_k > 0:
        raise InputError(f"the tolerance is {tolerance_k} K. Give a positive number.")
    sky.absorber.require_profiles(sky.air)
    given_hz = np.reshape(np.asarray(windows_hz, float), (-1, 2))
    windows_hz = merge_windows(given_hz)
    merged_into = (given_hz[:, 0] >= windows_hz[:, :1]) & (given_hz[:, 1] <= windows_hz[:, 1:])
    gains = np.where(merged_into, window_gain, 0).max(axis=1)
    spread_hz += fastest_horizontal_wind_m_s(sky.air) / LIGHT_M_S * float(windows_hz.max())
    sky = dataclasses.replace(sky, absorber=with_surveys(sky.absorber, sky.air, windows_hz, tolerance_k, {}))
    require_sound_shape(sky.absorber, sky.air, windows_hz)
    served = None
    if sky.absorber.splitting:
        served = SplitRange.of(sky, field_change, spread_hz)
        sky = in_probing_field(sky, served)
        spread_hz += served.outward_hz(sky.absorber, near_lines(sky.absorber, windows_hz))
    lorentzian = lorentzian_lines(sky, windows_hz, tolerance_k, variations or {})
    cores_hz = _cores_hz(sky.absorber, windows_hz, lorentzian, served)
    grid_at = GridMaker(sky.absorber, windows_hz, tolerance_k, lorentzian, served)
    if frequency_hz is None:
        work = planning_work(
            sky, windows_hz, cores_hz, tolerance_k=tolerance_k, lorentzian=lorentzian, varied=variations or ()
        )
        check_work(work, sky, windows_hz)
        spectra_at = TrialSpectra(
            sky=sky,
            grid_at=dataclasses.replace(grid_at, tolerance_k=tolerance_k / 2),
            gains=gains,
            variations=variations or {},
        )
        pieces = choose_frequencies(
            spectra_at=spectra_at,
            cores_hz=cores_hz,
            windows_hz=windows_hz,
            tolerance_k=tolerance_k,
            spread_hz=spread_hz,
        )
    else:
        pieces = _given_pieces(np.unique(np.asarray(frequency_hz, float)), windows_hz)
        grid_at = dataclasses.replace(grid_at, windows_hz=np.array([piece[[0, -1]] for piece in pieces]))
    at_hz = np.concatenate(pieces)
    if path_step_m is None:
        probes_hz = at_hz[:: max(1, len(at_hz) // _PROBE_FREQUENCIES)]
        centres_hz = cores_hz[0][:_PROBE_FREQUENCIES]
        probes_hz = np.union1d(probes_hz, at_hz[abs(at_hz[:, None] - centres_hz).argmin(axis=0)])
        positions = choose_positions([sky, *_humid(sky), *_most_absorbing(sky)], grid_at(probes_hz), tolerance_k / 2)
    else:
        positions = positions_for_step(sky.air, path_step_m)
    grid = (
        split_where_it_shows(with_one_segment_per_layer(sky), grid_at(at_hz), served, tolerance_k)
        if served
        else grid_at(at_hz)
    )
    return SkyPlan(positions, grid, Spline.through(pieces, linear))


def is_quick_to_plan(sky: Sky, windows_hz: Windows, tolerance_k: float) -> bool:
    windows_hz = merge_windows(windows_hz)
    lorentzian = lorentzian_lines(sky, windows_hz, tolerance_k, ())
    served = SplitRange.of(sky, change=0.0, spread_hz=0.0) if sky.absorber.splitting else None
    cores_hz = _cores_hz(sky.absorber, windows_hz, lorentzian, served)
    return planning_work(sky, windows_hz, cores_hz, tolerance_k=tolerance_k, lorentzian=lorentzian) <= SLOW_WORK


def _cores_hz(
    absorber: Absorber, windows_hz: Windows, lorentzian: Bool[np.ndarray, " line"], served: SplitRange | None
) -> tuple[Float[np.ndarray, " core"], Float[np.ndarray, " core"]]:
    of_components = component_cores_hz(absorber, near_lines(absorber, windows_hz), served)
    centre_hz, width_hz = map(np.concatenate, zip(line_cores_hz(absorber, windows_hz, lorentzian), of_components))
    return centre_hz, width_hz


def _humid(sky: Sky) -> list[Sky]:
    if "H2O" not in sky.air.vmr or sky.observer.refraction:  # doubled humidity could make a duct
        return []
    return [dataclasses.replace(sky, air=sky.air.with_vmr(H2O=_HUMID_FACTOR * sky.air.vmr["H2O"]))]


def _most_absorbing(sky: Sky) -> list[Sky]:
    """For each of a user's absorbers whose coefficients may change, the sky in which it is strongest."""
    return [
        dataclasses.replace(sky, absorber=with_coefficients(sky.absorber, name, survey.trials[0]))
        for name, survey in sky.absorber.surveys.items()
        if survey.trials
    ]


def _given_pieces(frequency_hz: Float[np.ndarray, " frequency"], windows_hz: Windows) -> list[np.ndarray]:
    """The parts of a user's grid that bracket the windows."""
    first = np.searchsorted(frequency_hz, windows_hz[:, 0] + 1, "right") - 1
    last = np.searchsorted(frequency_hz, windows_hz[:, 1] - 1)
    if first[0] < 0 or last[-1] >= len(frequency_hz):
        raise InputError(
            f"the given frequency grid does not cover the sensor, which needs {windows_hz[0, 0]:.0f} to "
            f"{windows_hz[-1, 1]:.0f} Hz with its channel response, image band and shifts. Extend the grid."
        )
    return [frequency_hz[int(low) : int(high) + 1] for low, high in merge_windows(np.c_[first, last])]
