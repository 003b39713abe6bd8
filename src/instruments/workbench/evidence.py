"""The marginal likelihood of many spectra, as a function of the covariances, and its maximum."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float

from instruments.elements.setup import Setup, load_setup
from instruments.files.level1 import measurements_of
from instruments.forward.element import Element
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Scene
from instruments.retrieval.api import Retrieval
from instruments.retrieval.estimate import Results
from instruments.retrieval.prepare import Prepared
from instruments.retrieval.problem import Problem
from instruments.retrieval.programs import Batching, run
from instruments.sensor.spectrometer import Spectrometer
from instruments.setups.load import as_table
from rtcore import Atmosphere
from rtcore.arrays import Array, Scalar, add_up
from rtcore.errors import InputError, choose

NOISE = "noise.sigma"
_MAX_FACTOR = 100.0
_MAX_ROUNDS = 6
_SETTLED = 0.01


def linearised(model: Model, observation: Observation) -> Results:
    """χ² as a quadratic about the a priori, with the model linearised at the solution."""
    problem = Problem(model, observation)
    done = problem.solve()
    misfit, gradient, information, _ = done.at_solution
    step = done.x - problem.prior.apriori
    return {
        "status": done.status,
        "information": information,
        "gradient": gradient + information @ step,
        "misfit": misfit + step @ (2 * gradient + information @ step),
        "count": problem.good_channel_count(),
        "log_determinant": add_up(
            _log_determinant(band.spectrometer, observation.sigma_k[band.name]) for band in model.bands
        ),
    }


def _log_determinant(spectrometer: Spectrometer, sigma_k: Float[Array, "view channel"]) -> Float[Array, ""]:
    """Of the noise covariance of all views."""
    return jax.vmap(lambda view_k: spectrometer.noise(view_k).log_determinant())(sigma_k).sum()


class _Group(NamedTuple):
    """The converged spectra of one model. Arrays have the spectrum as their first axis."""

    elements: tuple[Element, ...]
    levels: Atmosphere
    quadratics: Results  # what `linearised` gives


class Evidence:
    """ln p(y) of the spectra that converge: exact for a linear model, and Laplace's approximation otherwise.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`.

    Attributes:
        names: its parameters, which are factors on the setup's values: `<prefix>.sigma`, `<prefix>.length` and
            `noise.sigma`.
        count: how many spectra converged.
    """

    def __init__(self, retrieval: Retrieval, level1: Any) -> None:
        if retrieval.setup.solver.fold_uncertainties:
            raise InputError("the marginal likelihood does not cover solver.fold_uncertainties. Set it to false.")
        self._groups: list[_Group] = []
        self.names = [NOISE]
        self.count = 0
        for chunk in retrieval.pipeline.prepared(level1):
            usable = [member for member in chunk if isinstance(member, Prepared) and not member.rejection]
            for planned in dict.fromkeys(prepared.planned for prepared in usable):
                self._add(planned.model, [prepared.observation for prepared in usable if prepared.planned is planned])
        if not self.count:
            raise InputError("no spectrum converged, so there is no likelihood. Look at a plain retrieval first.")

    def _add(self, model: Model, observations: list[Observation]) -> None:
        results = run(linearised, model, observations, Batching())
        good = results.pop("status") == 0
        if good.any():
            every_levels = (observation.levels for observation in observations)
            levels = jax.tree.map(lambda *rows: np.stack(rows)[good], *every_levels)
            self._groups.append(
                _Group(model.retrieved, levels, {name: values[good] for name, values in results.items()})
            )
        self.count += int(good.sum())
        names = [f"{element.name}.{factor}" for element in model.retrieved for factor in element.fittable_factors()]
        self.names = list(dict.fromkeys([*self.names, *names]))

    def log_likelihood(self, factors: Mapping[str, Scalar] | None = None) -> Float[Array, ""]:
        """ln p(y), summed over the spectra. JAX can differentiate it.

        Args:
            factors: a number for any of `names`; the rest are 1.
        """
        known = {choose(name, self.names, "covariance parameter"): value for name, value in (factors or {}).items()}
        return add_up(_log_likelihood(group, known) for group in self._groups)

    def gradient(self, factors: Mapping[str, float]) -> dict[str, float]:
        """The derivative of `log_likelihood` by each of the given factors.

        Args:
            factors: a number for any of `names`; the rest are 1.
        """
        slopes = jax.grad(self.log_likelihood)({name: float(value) for name, value in factors.items()})
        return {name: float(slope) for name, slope in slopes.items()}


@jax.jit
def _log_likelihood(group: _Group, factors: dict[str, Scalar]) -> Float[Array, ""]:
    def prior_root(element: Element, scene: Scene) -> Array:
        stretched = element.with_length_factor(factors.get(f"{element.name}.length", 1.0))
        return factors.get(f"{element.name}.sigma", 1.0) * jnp.linalg.cholesky(stretched.covariance(scene))

    def of_one_spectrum(inputs: tuple[Atmosphere, Results]) -> Array:
        levels, quadratic = inputs
        scene = Scene(sky=None, receivers={}, levels=levels)  # type: ignore[arg-type]  # a prior needs the levels alone
        root = block_diag(*(prior_root(element, scene) for element in group.elements))
        variance = factors.get(NOISE, 1.0) ** 2
        factor = jnp.linalg.cholesky(root.T @ quadratic["information"] @ root / variance + jnp.eye(len(root)))
        explained = solve_triangular(factor, root.T @ quadratic["gradient"] / variance, lower=True)
        misfit = quadratic["misfit"] / variance - explained @ explained
        spread = quadratic["log_determinant"] + quadratic["count"] * jnp.log(2 * math.pi * variance)
        return -(misfit + spread) / 2 - jnp.log(jnp.diag(factor)).sum()

    return jax.lax.map(jax.checkpoint(of_one_spectrum), (group.levels, group.quadratics)).sum()


class Fit(NamedTuple):
    """The outcome of `fit_covariances`.

    Attributes:
        factors: on the values of the setup that was given.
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
    """Maximise the marginal likelihood over factors on the covariances, retrieving again until they settle.

    Args:
        retrieval: the setup to start from.
        level1: many spectra, as for `Retrieval.retrieve`.
        names: the factors to fit: `<prefix>.sigma`, `<prefix>.length` or `noise.sigma`.
    """
    measurements = list(measurements_of(level1, retrieval.setup))
    evidence = Evidence(retrieval, measurements)
    names = list(dict.fromkeys(choose(name, evidence.names, "covariance parameter") for name in names))
    if not names:
        raise InputError(f"name what to fit. Choose from: {', '.join(evidence.names)}.")
    start = float(evidence.log_likelihood()) / evidence.count
    total = np.zeros(len(names))
    for _ in range(_MAX_ROUNDS):
        step, errors = _maximum(evidence, names, total)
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


def _maximum(evidence: Evidence, names: list[str], so_far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ln(factor) at the maximum, and its standard error from the curvature there."""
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
    prefixes = [placed.prefix for placed in setup.placed_entries() if placed.role == "retrieve"]
    for name, factor in factors.items():
        prefix, _, key = name.partition(".")
        if name == NOISE:
            for band in (table, *table["band"]):
                band["noise"]["scale"] *= factor
        elif prefix in prefixes:
            index = prefixes.index(prefix)
            table["retrieve"][index] = _multiplied(table["retrieve"][index], key, factor, inside=False)
        else:
            raise InputError(f"{prefix} is retrieved only within a [[period]]. Move it into the setup to fit it.")
    return load_setup(table)


def _multiplied(node: Any, stem: str, factor: float, inside: bool) -> Any:
    """Multiply every number under a key that begins with `stem`; of a curve, its values alone."""
    if isinstance(node, dict):
        return {
            key: _multiplied(value, stem, factor, key.startswith(stem) or (inside and key == "value"))
            for key, value in node.items()
        }
    if isinstance(node, list):
        return [_multiplied(item, stem, factor, inside) for item in node]
    return node * factor if inside else node
