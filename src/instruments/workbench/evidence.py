"""The marginal likelihood of many spectra, as a function of the covariances."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float

from instruments.forward.element import Element
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Scene
from instruments.retrieval.api import Retrieval
from instruments.retrieval.estimate import Results
from instruments.retrieval.prepare import Prepared
from instruments.retrieval.problem import Problem
from instruments.retrieval.programs import Batching, run
from instruments.sensor.spectrometer import Spectrometer
from rtcore import Atmosphere
from rtcore.arrays import Array, Scalar, add_up
from rtcore.errors import InputError, choose

NOISE = "noise.sigma"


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
