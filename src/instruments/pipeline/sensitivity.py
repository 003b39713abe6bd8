"""What each channel of one spectrum tells of the state."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from instruments.execution.batches import Batching, one_blas_thread
from instruments.forward.element import Element
from instruments.pipeline.pipeline import Pipeline
from instruments.pipeline.posterior import retrieve_with_state
from instruments.retrieval.checks.refitting import retrieve_and_check
from instruments.retrieval.estimation.problem import Problem
from instruments.sensor.channels import Channels
from instruments.status import explanation
from rtcore.errors import InputError

_MOST_BYTES = 2e9


class BandSensitivity(NamedTuple):
    channels: Channels
    rows: Float[np.ndarray, "channel view variable"]  # in sigmas of the noise; zero at a bad channel
    is_correlated: bool  # then each row is what a channel adds to those below it


class Sensitivity(NamedTuple):
    """The variables are independent, with a prior sigma of 1: the state, then folded parameters, then ripple."""

    bands: dict[str, BandSensitivity]
    spans: dict[Element, slice]


def sensitivity_of(pipeline: Pipeline, level1: Any) -> Sensitivity:
    """At the first spectrum's solution; or without level 1, at the a priori."""
    pipeline, measurements = pipeline.for_level1(level1)
    fitted = retrieve_and_check(retrieve_with_state, [pipeline.prepare_one(measurements, 0)], Batching())
    member, model = fitted.with_ripples_held(0), fitted.group[0].planned.model
    if status := int(fitted.statuses()[0]):
        reason = fitted.judgements[0].fault or explanation(status, model.options.method)
        raise InputError(f"{member.measurement.source}: {reason} Choose another spectrum, or leave level 1 out.")
    problem = Problem(model, jax.tree.map(np.asarray, member.observation))
    with one_blas_thread():
        fit = problem.fit_at(fitted.results["state"][0], with_parameters=problem.folds_parameters)
    root, _ = problem.root_with_parameters(np.zeros(len(problem.prior.root)))
    ripples = [
        ripple.root if (ripple := problem.ripples.get(band.name)) else np.zeros((0, 0))
        for band in model.bands
        for _ in range(band.views)
    ]
    first_columns = iter(len(root) + np.cumsum([0, *(one.shape[1] for one in ripples)]))
    width = len(root) + sum(one.shape[1] for one in ripples)
    if 8 * width * sum(y_k.size for y_k in problem.observation.y_k.values()) > _MOST_BYTES:
        raise InputError(
            f"the Jacobian of all channels needs over {_MOST_BYTES / 1e9:g} GB. Bin them, or use fewer views."
        )
    bands = {}
    for band in model.bands:
        spectrometer, ripple = band.spectrometer, problem.ripples.get(band.name)
        _, sigma_k, weights = problem.observation.measured(band.name)
        rows = np.zeros((sigma_k.shape[1], band.views, width))
        rows[..., : len(root)] = spectrometer.jacobian_k(fit.jacobians[band.name]).swapaxes(0, 1) @ root
        for view, first in zip(range(band.views), first_columns):
            if ripple:
                no_signal = np.zeros((ripple.root.shape[1], spectrometer.signal_size))
                rows[:, view, first : first + len(no_signal)] = spectrometer.channels_k(no_signal, ripple.root.T).T
            noise_k = sigma_k[view] * (ripple.covariance.noise_factor if ripple else 1.0)
            of_good = rows[:, view] * np.isfinite(noise_k)[:, None]
            rows[:, view] = spectrometer.whiten(noise_k, of_good, None if weights is None else weights[view])[0]
        bands[band.name] = BandSensitivity(
            member.spectra[band.name].channels, rows, spectrometer.correlation is not None
        )
    return Sensitivity(bands, dict(zip(model.retrieved, problem.prior.spans)))
