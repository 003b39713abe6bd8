"""From a measurement to all that its retrieval needs: an atmosphere, a planned model, and the arrays to feed it.

A measurement becomes `Screened`, and then `Prepared`. One that fails on the way becomes `Unusable`.
"""

import dataclasses
import functools
import warnings
from collections.abc import Hashable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from instruments.atmospheres.places import Place
from instruments.atmospheres.source import with_troposphere
from instruments.elements.setup import Setup
from instruments.execution.batches import Batching, run_for_each
from instruments.execution.memory import CURE, describe_shortage, least_bytes
from instruments.files.measurement import Measurement
from instruments.forward.model import Observation, Spectra
from instruments.planning.planned import PlannedModel
from instruments.planning.planner import Planner
from instruments.retrieval.estimation import diagnostics
from instruments.retrieval.inputs.integration_times import antenna_stretch
from instruments.retrieval.inputs.magnetic import magnetic_field_t, unserved_range
from instruments.retrieval.inputs.recovery import Recovered, recover
from instruments.retrieval.inputs.screening import Screened, ViewGeometry, place_of, screen
from instruments.retrieval.inputs.sky_noise import sky_noise_factors
from instruments.retrieval.inputs.spectra import Spectrum
from instruments.retrieval.inputs.suspects import find_suspects
from instruments.retrieval.inputs.wind import with_usable_wind
from instruments.sensor.robust import LEAST_CHANNELS
from instruments.setups.schema import MAIN
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere
from rtcore.errors import InputError, InputWarning
from rtcore.sky.fields import has_horizontal_wind

_DOPPLER_SHARE = 1e-6  # of its frequency, about the half width of the narrowest line
Masks: TypeAlias = dict[str, Bool[np.ndarray, "_view _channel"]]  # by band


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A measurement that is ready to run."""

    measurement: Measurement
    place: Place
    geometry: ViewGeometry
    spectra: dict[str, Spectrum]  # by band
    atmosphere_origin: str
    planned: PlannedModel
    observation: Observation  # without the channels that are left out
    suspects: Masks
    left_out: Masks  # by the search for bad channels. At first, the suspects.
    recovered_shift_hz: Float[np.ndarray, " view"] | None  # if the setup has [recovery]
    # A late failure. It still runs with its group, so that level 2 shows its spectrum; its results are blanked.
    rejection: Rejected | None
    # Of a joint measurement, by instrument: each usable spectrum as it was prepared, and the reason for each other.
    parts: dict[str, "Prepared"] = dataclasses.field(default_factory=dict)
    absent: dict[str, Rejected] = dataclasses.field(default_factory=dict)

    @property
    def by_main_band(self) -> dict[str, "Prepared"]:
        """The measurement of each instrument, by the name of its first band."""
        return self.parts or {MAIN: self}

    @property
    def group_key(self) -> Hashable:
        """A key that is equal for measurements that share a compiled program and the shapes of their results."""
        view_counts = tuple(part.geometry.view_count for part in self.by_main_band.values())
        return self.planned, view_counts, jax.tree.structure(self.observation)

    def without_channels(self, masks: Masks) -> "Prepared":
        y_k, sigma_k = dict(self.observation.y_k), dict(self.observation.sigma_k)
        for band, mask in masks.items():
            if mask.any() or self.left_out[band].any():
                spectrum, views = self.spectra[band], len(y_k[band])
                y_k[band] = _pad_views(np.where(mask, np.nan, spectrum.y_k), views)
                sigma_k[band] = _pad_views(np.where(mask, np.nan, spectrum.sigma_k), views)
        observation = dataclasses.replace(self.observation, y_k=y_k, sigma_k=sigma_k)
        return dataclasses.replace(self, observation=observation, left_out=masks)

    def outliers(self, band: str) -> Bool[np.ndarray, "view channel"]:
        """The channels that have a value, and were found bad."""
        wild = self.spectra[band].wild
        return self.left_out[band] if wild is None else self.left_out[band] | wild


@dataclasses.dataclass(frozen=True)
class Unusable:
    """A measurement that failed before a model was found for it."""

    measurement: Measurement
    place: Place
    atmosphere_origin: str  # empty if it failed before it had one
    rejection: Rejected


def prepare(
    planner: Planner, measurement: Measurement, air: Atmosphere | None, uncertainties: bool
) -> Prepared | Unusable:
    """Prepare one measurement. If `air` is given, it replaces the setup's atmosphere."""
    setup = planner.setup
    place = place_of(measurement, setup)
    origin = ""
    try:
        screened = screen(measurement, setup, planner.axes)
        air, origin = atmosphere_for(planner, measurement, place, air)
        air = with_usable_wind(air, setup, screened.geometry, uncertainties)
        planned = model_for(planner, screened, air, uncertainties)
        if any(band.drift.largest_hz(band.channels) > planned.drift_reach_hz for band in screened.spectra.values()):
            screened = screen(measurement, setup, planner.axes, may_drift=False)
            planned = model_for(planner, screened, air, uncertainties)
        planned.check_top(retrieving=True)
    except Rejected as error:
        return Unusable(
            measurement=measurement, place=place, atmosphere_origin=origin, rejection=error.with_traceback(None)
        )

    screened = with_sky_noise(screened, planned, air)
    recovered, rejection = _recover_line(screened, setup)
    if recovered:
        screened = screened._replace(spectra=screened.spectra | {MAIN: recovered.spectrum})
    observation = observation_of(screened, planned, air, recovered)
    if lack := describe_shortage(least_bytes(planned.model, observation), jax.devices()[0]):
        views, channels = screened.spectra[MAIN].y_k.shape
        too_large = Rejected(Outcome.INVALID_SPECTRUM, f"with {views} views of {channels} channels, it {lack}. {CURE}")
        return Unusable(measurement=measurement, place=place, atmosphere_origin=origin, rejection=too_large)
    masks = {band: _suspects_in(spectrum, setup) for band, spectrum in screened.spectra.items()}
    prepared = Prepared(
        measurement=measurement,
        place=place,
        geometry=screened.geometry,
        spectra=screened.spectra,
        atmosphere_origin=origin,
        planned=planned,
        observation=observation,
        suspects=masks,
        left_out=masks,
        recovered_shift_hz=recovered.shift_hz if recovered else None,
        rejection=rejection,
    ).without_channels(masks)
    return _choose_troposphere(prepared, planner, air) if setup.atmosphere.troposphere_set else prepared


def atmosphere_for(
    planner: Planner, measurement: Measurement, place: Place, given: Atmosphere | None
) -> tuple[Atmosphere, str]:
    """The atmosphere, and a few words on where it came from."""
    source = planner.atmospheres
    _ = source.reference  # a fault in this one is the setup's, so it must not be blamed on the spectrum below
    try:
        return source.at(place, measurement) if given is None else (source.adopt(given), "given")
    except InputError as error:
        raise Rejected(Outcome.NO_ATMOSPHERE, str(error)) from None


def model_for(planner: Planner, screened: Screened, air: Atmosphere, uncertainties: bool) -> PlannedModel:
    model_serving = functools.partial(
        planner.for_measurement,
        air=air,
        channels={band: spectrum.channels for band, spectrum in screened.spectra.items()},
        altitude_m=screened.geometry.altitude_m,
        zenith_deg=screened.geometry.zenith_deg,
        uncertainties=uncertainties,
    )
    usual = model_serving()
    field_range = unserved_range(screened, usual, air)
    return model_serving(field_range=field_range) if field_range else usual


def observation_of(
    screened: Screened, planned: PlannedModel, air: Atmosphere, recovered: Recovered | None = None
) -> Observation:
    """Lay out a measurement's arrays for a model. A short scan is filled up with empty copies of its last view."""
    geometry, bands = screened.geometry, planned.model.bands
    filled = geometry.filled_to(planned.view_count)
    levels, time_s = planned.levels(air), screened.integration_time_s
    is_windy = has_horizontal_wind(levels)
    if planned.setup.observer.great_circle and not is_windy:
        message = (
            "observer.great_circle has no effect without a horizontal wind. Give the atmosphere one, or retrieve it."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    field_t = magnetic_field_t(screened, planned, air)
    y_k: Spectra = {band.name: _pad_views(screened.spectra[band.name].y_k, band.views) for band in bands}
    factors = [
        element.sigma_factors(screened.place) for element in (*planned.model.retrieved, *planned.model.uncertain)
    ]
    shift_hz, lo_offset_hz = screened.view_shift_hz, screened.lo_offset_hz
    if recovered:
        shift_hz, lo_offset_hz = (
            recovered.remainder_hz,
            recovered.shift_hz + (0 if lo_offset_hz is None else lo_offset_hz),
        )
    return Observation(
        levels=levels,
        altitude_m=np.float64(geometry.altitude_m),
        zenith_deg=geometry.zenith_deg[filled],
        views_used=np.float64(geometry.view_count),
        y_k=y_k,
        sigma_k={band.name: _pad_views(screened.spectra[band.name].sigma_k, band.views) for band in bands},
        drift={band.name: np.array(screened.spectra[band.name].drift) for band in bands if band.receiver},
        known_shift_hz=None if shift_hz is None else shift_hz[filled],
        lo_offset_hz=None if lo_offset_hz is None else lo_offset_hz[filled],
        antenna_stretch=antenna_stretch(planned, None if time_s is None else time_s[filled]),
        # An azimuth is unknown only where the air is still.
        azimuth_deg=np.nan_to_num(geometry.azimuth_deg[filled]) if is_windy or field_t is not None else None,
        latitude_deg=np.float64(geometry.latitude_deg) if is_windy and planned.setup.observer.great_circle else None,
        magnetic_field_t=field_t,
        weights=jax.tree.map(np.ones_like, y_k) if planned.setup.solver.robust_loss else None,
        sigma_factors={name: values for of_element in factors for name, values in of_element.items()},
    )


def with_sky_noise(screened: Screened, planned: PlannedModel, air: Atmosphere) -> Screened:
    """Add the sky's part to the noise of each band that has a receiver temperature."""
    if not any(band.noise.follows_sky for band in planned.setup.bands):
        return screened
    spectra = dict(screened.spectra)
    channels = {band: spectrum.channels for band, spectrum in spectra.items()}
    observation = observation_of(screened, planned, air)
    for band, factor in sky_noise_factors(planned.setup.bands, channels, planned.model, observation).items():
        sigma_k = spectra[band].sigma_k
        spectra[band] = spectra[band]._replace(sigma_k=sigma_k * np.asarray(factor)[: len(sigma_k)])
    return screened._replace(spectra=spectra)


def _pad_views(values: Float[np.ndarray, "measured channel"], views: int) -> Float[np.ndarray, "view channel"]:
    missing = views - len(values)
    return np.r_[values, np.full((missing, values.shape[1]), np.nan)] if missing else values


def _suspects_in(spectrum: Spectrum, setup: Setup) -> Bool[np.ndarray, "view channel"]:
    if not setup.checks.bad_channels or spectrum.y_k.shape[1] < LEAST_CHANNELS:
        return np.zeros(spectrum.y_k.shape, bool)
    resolves_lines = bool(spectrum.channels.width_hz.max() < _DOPPLER_SHARE * spectrum.channels.frequency_hz[0])
    views = zip(spectrum.y_k, spectrum.sigma_k)
    return np.array([find_suspects(y_k, sigma_k, resolves_lines=resolves_lines) for y_k, sigma_k in views])


def _recover_line(screened: Screened, setup: Setup) -> tuple[Recovered | None, Rejected | None]:
    """Move a limb scan's line back into place, if the setup asks for that. If this fails, the shifts are NaN."""
    spectrum, tangent_m = screened.spectra[MAIN], screened.geometry.tangent_m
    if setup.recovery is None or tangent_m is None:
        return None, None
    try:
        return recover(setup.recovery, spectrum, tangent_m, _suspects_in(spectrum, setup)), None
    except Rejected as error:
        unknown_hz = np.full(len(tangent_m), np.nan)
        return Recovered(spectrum, shift_hz=unknown_hz, remainder_hz=unknown_hz), error.with_traceback(None)


def _choose_troposphere(prepared: Prepared, planner: Planner, air: Atmosphere) -> Prepared:
    """Choose the troposphere of the set that best explains the further bands (Forkman et al. 2016, section 3.3)."""
    planned, observation = prepared.planned, prepared.observation
    names, tropospheres = zip(*planner.atmospheres.tropospheres)
    trials = [
        dataclasses.replace(observation, levels=planned.levels(with_troposphere(air, lower))) for lower in tropospheres
    ]
    further = [band for band, spectrum in prepared.spectra.items() if band != MAIN and np.isfinite(spectrum.y_k).any()]
    if not further:
        reason = "choosing a troposphere needs a sky or ground temperature. Add that band."
        return dataclasses.replace(prepared, rejection=Rejected(Outcome.NO_ATMOSPHERE, reason))
    simulated = run_for_each(diagnostics.simulate_channels, planned.model, trials, Batching())
    misfit = np.zeros(len(trials))
    for band in further:
        sigmas_off = (simulated[f"{band}_y"] - observation.y_k[band]) / observation.sigma_k[band]
        misfit += np.sum(sigmas_off[:, np.isfinite(observation.y_k[band])] ** 2, axis=1)
    best = int(np.argmin(np.nan_to_num(misfit, nan=np.inf)))
    return dataclasses.replace(
        prepared, observation=trials[best], atmosphere_origin=f"{prepared.atmosphere_origin} + {names[best]}"
    )
