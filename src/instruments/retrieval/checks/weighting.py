"""A robust loss, as a weight on each channel. A fit is repeated with the weights of its residual until it stays."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from instruments.forward.model import Spectra
from instruments.retrieval.estimation.diagnostics import EXPLAINED, variable_name
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.ripple.outputs import covariance_in

Results = Mapping[str, np.ndarray]  # each with one row for each measurement


def fitted_spectra(member: Prepared, results: Results, row: int) -> Spectra:
    return {band: results[variable_name(band, EXPLAINED)][row].copy() for band in member.observation.y_k}


def with_weights_of(member: Prepared, results: Results, row: int) -> Prepared:
    """The measurement with the weights that the loss gives to the residual of a fit."""
    loss, observation = member.planned.setup.solver.robust_loss, member.observation
    assert loss is not None
    factors = {ripple.band: covariance_in(results, ripple).noise_factor[row] for ripple in member.planned.model.ripples}
    weights: Spectra = {}
    for band, fit_k in fitted_spectra(member, results, row).items():
        residual = (observation.y_k[band] - fit_k) / (factors.get(band, 1.0) * observation.sigma_k[band])
        weights[band] = np.where(np.isfinite(residual), loss.weights(residual), 1.0)
    return dataclasses.replace(member, observation=dataclasses.replace(observation, weights=weights))


def has_settled(member: Prepared, before_k: Spectra, results: Results, row: int) -> bool:
    """Whether the fit has moved by less than the solver's tolerance, as χ² of the change."""
    model, observation = member.planned.model, member.observation
    state_size = sum(results[f"{element.name}_x"][row].size for element in model.retrieved)
    step_size = 0.0
    for band, after_k in fitted_spectra(member, results, row).items():
        change = (after_k - before_k[band]) / observation.sigma_k[band]
        step_size += np.nansum((observation.weights or {})[band] * change**2)
    return bool(step_size < model.tolerance * max(state_size, 1))
