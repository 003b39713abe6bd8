"""The marginal likelihood of many spectra, as a function of the covariances, and its maximum."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from instruments.elements import named_entries
from instruments.elements.baseline import Baseline
from instruments.elements.parameter import Parameter
from instruments.elements.profile import Profile
from instruments.files.level1 import measurements_of
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Element, Scene
from instruments.retrieval.api import Retrieval
from instruments.retrieval.estimate import Problem, Results
from instruments.retrieval.programs import Batching, run
from instruments.setups.load import as_table, load_setup
from instruments.setups.schema import Setup
from rtcore.arrays import Array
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
    noise = [
        jax.vmap(lambda own, band=band: band.spectrometer.noise(own).log_determinant())(observation.sigma_k[band.name])
        for band in model.bands
    ]
    return {
        "status": done.status,
        "information": information,
        "gradient": gradient + information @ step,
        "misfit": misfit + step @ (2 * gradient + information @ step),
        "count": problem.measurements(),
        "log_determinant": sum(own.sum() for own in noise),
    }


class Evidence:
    """ln p(y) of the spectra that converge: exact for a linear model, and Laplace's approximation otherwise.

    Its parameters are factors on the setup's values: "<prefix>.sigma", "<prefix>.length" and "noise.sigma".
    """

    def __init__(self, retrieval: Retrieval, level1: Any) -> None:
        if retrieval.setup.solver.fold_uncertainties:
            raise InputError("the marginal likelihood does not cover solver.fold_uncertainties. Set it to false.")
        self._groups: list[tuple[tuple[Element, ...], Any, Results]] = []
        self.names, self.count = [NOISE], 0
        for prepared in retrieval._prepared(level1):
            usable = [own for own in prepared if not own.rejection]
            for engine in dict.fromkeys(own.engine for own in usable):
                self._add(engine.model, [own.observation for own in usable if own.engine is engine])
        if not self.count:
            raise InputError("no spectrum converged, so there is no likelihood. Look at a plain retrieval first.")

    def _add(self, model: Model, observations: list[Observation]) -> None:
        results = run(linearised, model, observations, Batching())
        good = results.pop("status") == 0
        levels = jax.tree.map(lambda *rows: np.stack(rows)[good], *(own.levels for own in observations))
        self._groups += (
            [(model.retrieved, levels, {name: own[good] for name, own in results.items()})] if good.any() else []
        )
        self.count += int(good.sum())
        for element in (own for own in model.retrieved if isinstance(own, Profile | Baseline | Parameter)):
            correlated = isinstance(element, Profile) and any(term.shape for term in element.terms)
            own = [f"{element.name}.sigma", *[f"{element.name}.length"] * correlated]
            self.names += [name for name in own if name not in self.names]

    def log_likelihood(self, factors: Mapping[str, Array] | None = None) -> Array:
        """JAX can differentiate it."""
        known = {choose(name, self.names, "covariance parameter"): value for name, value in (factors or {}).items()}
        return sum(_log_likelihood(*group, known) for group in self._groups)

    def gradient(self, factors: Mapping[str, float]) -> dict[str, float]:
        slopes = jax.grad(self.log_likelihood)({name: float(value) for name, value in factors.items()})
        return {name: float(slope) for name, slope in slopes.items()}


@jax.jit
def _log_likelihood(
    elements: tuple[Element, ...], levels: Any, quadratics: Results, factors: dict[str, Array]
) -> Array:
    def one(inputs: tuple[Any, Results]) -> Array:
        scene, own = Scene(None, {}, inputs[0]), inputs[1]  # type: ignore[arg-type]
        roots = []
        for element in elements:
            sigma, length = (factors.get(f"{element.name}.{key}", 1.0) for key in ("sigma", "length"))
            if isinstance(element, Profile):
                terms = tuple(dataclasses.replace(term, length=length * term.length) for term in element.terms)
                element = dataclasses.replace(element, terms=terms)
            roots.append(sigma * jnp.linalg.cholesky(element.covariance(scene)))
        root = block_diag(*roots)
        variance = factors.get(NOISE, 1.0) ** 2
        factor = jnp.linalg.cholesky(root.T @ own["information"] @ root / variance + jnp.eye(len(root)))
        explained = solve_triangular(factor, root.T @ own["gradient"] / variance, lower=True)
        spread = own["log_determinant"] + own["count"] * jnp.log(2 * math.pi * variance)
        return -(own["misfit"] / variance - explained @ explained + spread) / 2 - jnp.log(jnp.diag(factor)).sum()

    return jax.lax.map(jax.checkpoint(one), (levels, quadratics)).sum()


class Fit(NamedTuple):
    factors: dict[str, float]  # on the values of the setup that was given
    relative_errors: dict[str, float]  # one sigma of ln(factor); infinite where the data do not fix it
    log_likelihood: float
    gain: float  # over the log likelihood of the setup that was given
    spectra: int  # how many converged
    setup: Setup


def fit_covariances(retrieval: Retrieval, level1: Any, names: Sequence[str]) -> Fit:
    """Maximise the marginal likelihood over the named factors, retrieving again until they settle."""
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
    prefixes = [named.prefix for named in named_entries(setup) if named.role == "retrieve"]
    for name, factor in factors.items():
        prefix, _, key = name.partition(".")
        if name == NOISE:
            for band in (table, *table["band"]):
                band["noise"]["scale"] *= factor
        elif prefix in prefixes:
            index = prefixes.index(prefix)
            table["retrieve"][index] = _multiplied(table["retrieve"][index], key, factor, False)
        else:
            raise InputError(f"{prefix} is retrieved only within a [[period]]. Move it into the setup to fit it.")
    return load_setup(table)


def _multiplied(node: Any, stem: str, factor: float, inside: bool) -> Any:
    """Multiply every number under a key that begins with `stem`; of a curve, its values alone."""
    if isinstance(node, dict):
        return {
            k: _multiplied(v, stem, factor, k.startswith(stem) or (inside and k == "value")) for k, v in node.items()
        }
    if isinstance(node, list):
        return [_multiplied(item, stem, factor, inside) for item in node]
    return node * factor if inside else node
