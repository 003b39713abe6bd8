"""Fitting sigmas, correlation lengths and times to many spectra, by the maximum of their marginal likelihood."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from instruments.elements.prior_keys import DATA_KEYS
from instruments.elements.ripple import RippleEntry
from instruments.elements.setup import PlacedEntry, Setup, load_setup_quietly
from instruments.files.level1.sources import measurements_of
from instruments.pipeline import Retrieval
from instruments.setups.base import canonical
from instruments.setups.load import as_table, with_periods
from instruments.setups.merge import Raw, identity
from instruments.setups.schema import MAIN
from instruments.workbench.evidence import NOISE, Evidence
from rtcore.arrays import Array
from rtcore.errors import InputError, choose

_MAX_FACTOR = 100.0
_MAX_ROUNDS = 6
_SETTLED = 0.01
_LEAST_RIPPLE_K = 1e-3  # a start for spectra in each of which none was found


class Fit(NamedTuple):
    """The result of `fit_covariances`.

    Attributes:
        factors: on the values of the setup that was given; for a ripple without one, on its typical value.
        relative_errors: one sigma of ln(factor); infinite where the data do not fix it.
        log_likelihood: at the maximum.
        gain: over the log likelihood of the setup that was given.
        spectra: how many converged.
        setup: with the factors applied.
    """

    factors: dict[str, float]
    relative_errors: dict[str, float]
    log_likelihood: float
    gain: float
    spectra: int
    setup: Setup


def fit_covariances(retrieval: Retrieval, level1: Any, names: Sequence[str]) -> Fit:
    """Maximise the marginal likelihood over factors on the covariances.

    The spectra are retrieved again with the new covariances until the factors stop changing.

    Args:
        retrieval: the setup to start from.
        level1: many spectra, as for `Retrieval.retrieve`.
        names: the factors to fit: `<prefix>.sigma`, `<prefix>.length`, `<prefix>.strength`, `<prefix>.time` or
            `noise.sigma`.
    """
    retrieval.pipeline.require_one_instrument()
    measurements = list(measurements_of(level1, retrieval.setup))
    evidence = Evidence(retrieval, measurements)
    for name in (name for name in names if name.lower().endswith(".time") and name.lower() not in evidence.names):
        prefix = name.rpartition(".")[0]
        raise InputError(
            f"{name} needs a time to start from. For example, add --set retrieve.{prefix}.time_correlation_s=86400."
        )
    names = list(dict.fromkeys(choose(name, evidence.names, "covariance parameter") for name in names))
    if not names:
        raise InputError(f"name what to fit. Choose from: {', '.join(evidence.names)}.")
    if pinned := _pin_ripples(retrieval.setup, evidence, names):
        retrieval = Retrieval(pinned, elements=retrieval.elements, like=retrieval)
        evidence = Evidence(retrieval, measurements)
    start = float(evidence.log_likelihood()) / evidence.count
    total = np.zeros(len(names))
    for _ in range(_MAX_ROUNDS):
        step, errors = _maximise(evidence, names, total)
        total += step
        factors = dict(zip(names, np.exp(total).tolist()))
        setup = _with_factors(retrieval.setup, factors)
        evidence = Evidence(Retrieval(setup, elements=retrieval.elements, like=retrieval), measurements)
        if np.all(abs(step) < np.maximum(_SETTLED, errors / 5)):
            best = float(evidence.log_likelihood())
            return Fit(
                factors=factors,
                relative_errors=dict(zip(names, errors.tolist())),
                log_likelihood=best,
                gain=best - start * evidence.count,
                spectra=evidence.count,
                setup=setup,
            )
    raise InputError(f"the fit did not settle in {_MAX_ROUNDS} rounds. Fit fewer parameters, or give more spectra.")


def _pin_ripples(setup: Setup, evidence: Evidence, names: list[str]) -> Setup | None:
    """Give a typical value to each named parameter of a ripple that is now fitted to each spectrum.

    Return None if there is no such parameter.
    """
    table = as_table(setup)
    for placed, keys in _retrieved_tables(setup, table):
        if isinstance(placed.entry, RippleEntry) and f"{placed.prefix}.sigma" in evidence.names:
            sigma_k, length_hz = evidence.typical_ripple(placed.prefix)
            if f"{placed.prefix}.sigma" in names and not placed.entry.given_sigma:
                keys["sigma_k"] = [max(sigma_k, _LEAST_RIPPLE_K)]
            if f"{placed.prefix}.length" in names and not placed.entry.length_hz:
                keys["length_hz"] = length_hz
    return None if table == as_table(setup) else load_setup_quietly(table, given=setup.absorption.given_physics)


def _retrieved_tables(setup: Setup, table: Raw) -> Iterator[tuple[PlacedEntry, Raw]]:
    """Each table that describes a retrieved entry, in the setup's own list or in a period's, with that entry."""
    in_periods = [(with_periods(setup, (place,)), period) for place, period in enumerate(table["period"])]
    for on_those_dates, holder in [(setup, table), *in_periods]:
        retrieved = (placed for placed in on_those_dates.placed_entries() if placed.role == "retrieve")
        by_identity = {identity(placed.entry.model_dump(exclude_none=True)): placed for placed in retrieved}
        for keys in holder.get("retrieve") or ():
            spelled = keys | ({"kind": canonical(keys["kind"])} if "kind" in keys else {})
            if not keys.get("remove"):
                yield by_identity[identity(spelled)], keys


def _maximise(evidence: Evidence, names: list[str], so_far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ln(factor) at the maximum, and its standard error from the curvature there."""
    from scipy.optimize import minimize

    def loss(logs: Array) -> Array:
        return -evidence.log_likelihood(dict(zip(names, jnp.exp(logs))))

    def curvature(logs: np.ndarray) -> np.ndarray:
        slope = jax.grad(loss)
        return np.array([slope(logs + step) - slope(logs - step) for step in 1e-3 * np.eye(len(logs))]) / 2e-3

    # The noise is known a hundred times better than a prior, so each parameter is searched on its own scale.
    scale = 1 / np.sqrt(np.maximum(abs(np.diag(curvature(0 * so_far))), 1.0))
    low = -math.log(_MAX_FACTOR) - so_far
    high = math.log(_MAX_FACTOR) - so_far
    at_start = loss(0 * so_far)

    def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.value_and_grad(loss)(steps * scale)
        return float(value - at_start), np.asarray(slope) * scale

    found = minimize(scaled, 0 * so_far, jac=True, method="L-BFGS-B", bounds=list(zip(low / scale, high / scale)))
    logs = found.x * scale
    variance = np.diag(np.linalg.pinv(curvature(logs)))
    fixed_by_data = (variance > 0) & (logs > low + 1e-6) & (logs < high - 1e-6)
    return logs, np.where(fixed_by_data, np.sqrt(abs(variance)), np.inf)


def _with_factors(setup: Setup, factors: Mapping[str, float]) -> Setup:
    table = as_table(setup)
    for name, factor in factors.items():
        prefix, _, key = name.partition(".")
        if name == NOISE:
            _scale_noise(table, {band.name for band in setup.bands}, factor)
        for placed, keys in _retrieved_tables(setup, table):
            if placed.prefix == prefix:
                keys |= _multiply(keys, key, factor, inside=False)
    return load_setup_quietly(table, given=setup.absorption.given_physics)


def _scale_noise(table: Raw, bands: set[str], factor: float) -> None:
    """Scale the noise of every band. A period keeps the setup's scale, unless it has its own or adds the band."""
    for holder in (table, *table["period"]):
        for name, band in [(MAIN, holder), *((band.get("name"), band) for band in holder.get("band") or ())]:
            noise = band.get("noise") or {}
            if "scale" in noise or name not in bands:
                noise["scale"] = (noise.get("scale") or 1.0) * factor


def _multiply(node: Any, stem: str, factor: float, inside: bool) -> Any:
    """Multiply every number under a key that begins with `stem`. In a curve, only the values are multiplied."""
    if isinstance(node, dict):
        if stem == "sigma" and node.keys() & set(DATA_KEYS):
            node = {"sigma_factor": 1.0} | node
        return {
            key: _multiply(value, stem, factor, key.startswith(stem) or (inside and key == "value"))
            for key, value in node.items()
        }
    if isinstance(node, list):
        return [_multiply(item, stem, factor, inside) for item in node]
    return node * factor if inside and not isinstance(node, bool) else node
