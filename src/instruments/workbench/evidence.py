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
from instruments.retrieval.checks.rounds import checked
from instruments.retrieval.estimate import Results, results_of
from instruments.retrieval.prepare import Prepared
from instruments.retrieval.problem import Fit, Problem
from instruments.retrieval.programs import Batching
from instruments.retrieval.ripple.likelihood import Blocks, Quadratic, eliminated
from instruments.retrieval.ripple.outputs import covariance_in
from instruments.retrieval.ripple.rounds import solved
from instruments.sensor.ripple import Ripple, RippleCovariance
from instruments.sensor.spectrometer import Spectrometer
from oem.diagnostics import posterior
from rtcore import Atmosphere
from rtcore.arrays import Array, Scalar, add_up
from rtcore.errors import InputError, choose

NOISE = "noise.sigma"
_LEAF = "linear "


class _Linear(NamedTuple):
    plain: Quadratic  # of the bands without ripple
    with_ripple: dict[str, Blocks]  # by band
    channel_count: Array
    log_determinant: Array  # of the noise


def linearised(model: Model, observation: Observation) -> Results:
    """A retrieval, and χ² as a quadratic about the a priori, with the model linearised at the solution."""
    problem, done = solved(Problem(model, observation))
    fit: Fit = done.at_solution.extra
    step = done.x - problem.prior.apriori
    nothing = Quadratic(jnp.zeros(()), jnp.zeros_like(step), jnp.zeros((len(step), len(step))))
    plain, blocks, log_determinants = [nothing], [], []
    ripples = {ripple.band: ripple for ripple in model.ripples}
    for band in model.bands:
        jacobian, sigma_k = fit.jacobians[band.name], observation.sigma_k[band.name]
        at_apriori = fit.signals[band.name] - jnp.tensordot(step, jacobian, 1)
        if ripple := ripples.get(band.name):
            covariance = problem.ripples[band.name].covariance
            of_knots = Blocks.of(problem.equations_with_knots[band.name], at_apriori, jacobian)
            blocks.append((ripple.band, of_knots.in_shapes(ripple.shapes(covariance.wave_period_hz))))
            sigma_k = covariance.noise_factor * sigma_k
        else:
            plain.append(Quadratic(*problem.compared(band, at_apriori, jacobian)))
        log_determinants.append(_log_determinant(band.spectrometer, sigma_k))
    linear = _Linear(
        plain=Quadratic(*map(add_up, zip(*plain))),
        with_ripple=dict(blocks),
        channel_count=problem.good_channel_count(),
        log_determinant=add_up(log_determinants),
    )
    results = results_of(problem, done, posterior(problem.prior.root, done.at_solution.information))
    leaves = {f"{_LEAF}{index}": leaf for index, leaf in enumerate(jax.tree.leaves(linear))}
    return results | leaves | {"converged": done.status == 0}


def _log_determinant(spectrometer: Spectrometer, sigma_k: Float[Array, "view channel"]) -> Float[Array, ""]:
    """Of the noise covariance of all views."""
    return jax.vmap(lambda view_k: spectrometer.noise(view_k).log_determinant())(sigma_k).sum()


def _linear_in(results: Mapping[str, np.ndarray], model: Model) -> _Linear:
    """Results are a flat table of arrays, so `linearised` gives its leaves one by one."""
    state = Quadratic._make([0, 0, 0])
    with_ripple = {ripple.band: Blocks._make([state, 0, 0, 0]) for ripple in model.ripples}
    layout: Any = jax.tree.structure(_Linear._make([state, with_ripple, 0, 0]))
    return layout.unflatten(results[f"{_LEAF}{index}"] for index in range(layout.num_leaves))


class _Group(NamedTuple):
    """The converged spectra of one model. The last three have the spectrum as the first axis of their arrays."""

    elements: tuple[Element, ...]
    ripples: tuple[Ripple, ...]
    levels: Atmosphere
    linear: _Linear
    covariances: dict[str, RippleCovariance]  # by band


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
            for key in dict.fromkeys(prepared.group_key for prepared in usable):
                self._add([prepared for prepared in usable if prepared.group_key == key])
        if not self.count:
            raise InputError("no spectrum converged, so there is no likelihood. Look at a plain retrieval first.")

    def _add(self, group: list[Prepared]) -> None:
        """A poor fit counts too: it may be poor for the very covariance that is to be fitted."""
        model = group[0].planned.model
        results = checked(linearised, group, Batching()).results
        good = results["converged"]
        if good.any():
            results = {name: values[good] for name, values in results.items()}
            every_levels = (prepared.observation.levels for prepared in group)
            found = _Group(
                elements=model.retrieved,
                ripples=model.ripples,
                levels=jax.tree.map(lambda *rows: np.stack(rows)[good], *every_levels),
                linear=_linear_in(results, model),
                covariances={ripple.band: covariance_in(results, ripple) for ripple in model.ripples},
            )
            self._groups.append(found)
        self.count += int(good.sum())
        names = [f"{element.name}.{factor}" for element in model.retrieved for factor in element.fittable_factors()]
        names += [f"{ripple.prefix}.{factor}" for ripple in model.ripples for factor in ("sigma", "length")]
        self.names = list(dict.fromkeys([*self.names, *names]))

    def typical_ripple(self, prefix: str) -> tuple[float, float]:
        """The sigma in K, with that of any waves, and the length in Hz, over the spectra.

        Args:
            prefix: of a retrieved ripple.
        """
        found = [
            group.covariances[ripple.band]
            for group in self._groups
            for ripple in group.ripples
            if ripple.prefix == prefix
        ]
        squares_k2 = np.concatenate([one.amplitude_k**2 + np.sum(one.wave_amplitude_k**2, axis=1) / 2 for one in found])
        return float(np.sqrt(squares_k2.mean())), float(np.median(np.concatenate([one.length_hz for one in found])))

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

    def of_one_spectrum(inputs: tuple[Atmosphere, _Linear, dict[str, RippleCovariance]]) -> Array:
        levels, linear, covariances = inputs
        variance = factors.get(NOISE, 1.0) ** 2
        parts = [Quadratic(*(values / variance for values in linear.plain))]
        spread = linear.log_determinant + linear.channel_count * jnp.log(2 * math.pi * variance)
        for ripple in group.ripples:
            found = covariances[ripple.band]
            stretched = found._replace(length_hz=factors.get(f"{ripple.prefix}.length", 1.0) * found.length_hz)
            variances = factors.get(f"{ripple.prefix}.sigma", 1.0) ** 2 * ripple.variances(stretched)
            band = eliminated(linear.with_ripple[ripple.band], variances, variance * found.noise_factor**2)
            parts.append(band.state)
            spread += band.log_determinant
        misfit, gradient, information = map(add_up, zip(*parts))

        scene = Scene(sky=None, receivers={}, levels=levels)  # type: ignore[arg-type]  # a prior needs the levels alone
        root = block_diag(jnp.zeros((0, 0)), *(prior_root(element, scene) for element in group.elements))
        factor = jnp.linalg.cholesky(root.T @ information @ root + jnp.eye(len(root)))
        explained = solve_triangular(factor, root.T @ gradient, lower=True)
        return -(misfit - explained @ explained + spread) / 2 - jnp.log(jnp.diag(factor)).sum()

    return jax.lax.map(jax.checkpoint(of_one_spectrum), (group.levels, group.linear, group.covariances)).sum()
