"""Preparing a measurement that does not exist: the a priori spectrum without noise, with the noise that it would have.

Errors and kernels do not depend on the draw of the noise, so such a spectrum serves to judge an instrument's design.
"""

import dataclasses
from typing import TypeVar

import numpy as np

from instruments.elements.setup import Setup
from instruments.execution.batches import Batching, run_for_each
from instruments.files.measurement import BandData, Measurement
from instruments.forward.model import Spectra
from instruments.planning.planner import Planner
from instruments.retrieval.estimation.diagnostics import simulate_channels, variable_name
from instruments.retrieval.inputs.preparation import Prepared, Unusable, prepare
from instruments.retrieval.inputs.sky_noise import sky_noise_factors
from instruments.sensor.noise import simulated_noise_k
from instruments.setups.base import Table
from instruments.setups.sensor import Band
from instruments.status import Rejected
from oem import Status
from rtcore import Atmosphere

TableT = TypeVar("TableT", bound=Table)
_ANY_AIR_K = 250.0


def for_simulated_spectra(setup: Setup) -> Setup:
    """The setup without all that estimates something from a spectrum, or that corrects what a file states."""

    def with_stated_noise(table: TableT) -> TableT:
        noise = table.noise  # type: ignore[attr-defined]
        return _changed(table, noise=_changed(noise, sigma_k="level1")) if noise.is_estimated else table

    return _changed(
        with_stated_noise(setup),
        band=list(map(with_stated_noise, setup.band)),
        observer=_changed(setup.observer, zenith_correction_deg=None),
        atmosphere=_changed(setup.atmosphere, troposphere_set=None),
        checks=_changed(setup.checks, bad_channels=False, verdict=False),
        solver=_changed(setup.solver, loss=None),
        recovery=None,
    )


def _changed(table: TableT, **keys: object) -> TableT:
    return table.model_copy(update=keys)


def prepare_simulated(
    planner: Planner, conditions: Measurement, air: Atmosphere | None, uncertainties: bool
) -> Prepared | Unusable:
    """Prepare the spectrum of these conditions. The planner's setup must be `for_simulated_spectra`."""
    setup = planner.setup
    views = setup.observer.view_count if conditions.zenith_deg is None else len(conditions.zenith_deg)
    blanks = {band.name: _blank(band, planner, views) for band in setup.bands}
    member = prepare(planner, dataclasses.replace(conditions, bands=blanks, source="simulated"), air, uncertainties)
    if isinstance(member, Unusable):
        return member
    model, blank = member.planned.model, member.observation
    simulated = run_for_each(simulate_channels, model, [blank], Batching())
    if not all(np.isfinite(values).all() for values in simulated.values()):
        reason = (
            f"the simulation is not finite. Check the fixed values and the air.{setup.absorption.own_physics.advice}"
        )
        return Unusable(member.measurement, member.place, member.atmosphere_origin, Rejected(Status.NOT_FINITE, reason))
    y_k: Spectra = {
        band: np.where(np.isnan(old_k), np.nan, simulated[variable_name(band, "y")][0])
        for band, old_k in blank.y_k.items()
    }
    # A spectrum without noise shows no ripple. So a ripple counts only if the setup states its sigma.
    ripples = {ripple.band: ripple.plain_covariance(ripple.amplitude_k or 0.0) for ripple in model.ripples}
    observation = dataclasses.replace(blank, y_k=y_k, ripples=ripples or None)
    channels = {band: spectrum.channels for band, spectrum in member.spectra.items()}
    of_blank, of_sky = (sky_noise_factors(setup.bands, channels, model, one) for one in (blank, observation))
    sigma_k = blank.sigma_k | {band: blank.sigma_k[band] * of_sky[band] / of_blank[band] for band in of_sky}
    spectra = {
        band: old._replace(y_k=np.asarray(y_k[band])[: len(old.y_k)], sigma_k=np.asarray(sigma_k[band])[: len(old.y_k)])
        for band, old in member.spectra.items()
    }
    return dataclasses.replace(member, spectra=spectra, observation=dataclasses.replace(observation, sigma_k=sigma_k))


def _blank(band: Band, planner: Planner, views: int) -> BandData:
    """A spectrum that stands in until the model is known, in the order in which the setup lists its channels."""
    channels = planner.channels[band.name]
    shape = views if band.follows_views else 1, len(channels.frequency_hz)
    sigma_k = None
    if band.noise.needs_a_measurement:
        sigma_k = simulated_noise_k(band.noise, channels)[np.argsort(np.asarray(channels.order))]
    return BandData(np.full(shape, 0.0 if band.sensor else _ANY_AIR_K), sigma_k=sigma_k)
