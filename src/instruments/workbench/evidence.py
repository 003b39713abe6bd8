"""The marginal likelihood of many spectra, as a function of the covariances."""

import math
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from instruments.elements.ripple import LinkedRipple
from instruments.former_paths import forward_public_name
from instruments.forward.element import Element, PriorFactors, root_of_prior
from instruments.forward.links import Links
from instruments.forward.scene import Scene
from instruments.pipeline import Linear, LinearisedGroup, PlaceInRecord, Retrieval, linearise_all
from instruments.sensor.ripple import RippleCovariance
from oem.algebra import log_determinant
from oem.quadratic import Quadratic
from oem.roots import safe_sqrt
from oem.sequences.smoother import Message, Step
from oem.sequences.whole import sequence_log_evidence
from rtcore.arrays import Array, Scalar, add_up, require_double_precision, select_rows
from rtcore.errors import InputError, choose
from rtcore.support.display import describe

NOISE = "noise.sigma"
Factors = dict[str, Scalar]


class Evidence:
    """The marginal likelihood ln p(y) of the spectra that converge.

    It is exact for a linear model. Otherwise it is Laplace's approximation.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`.

    Attributes:
        names: its parameters, which are factors on the setup's values: `<prefix>.sigma`, `<prefix>.length`,
            `<prefix>.strength`, `<prefix>.time` and `noise.sigma`.
        count: how many spectra converged.
    """

    def __init__(self, retrieval: Retrieval, level1: Any) -> None:
        retrieval.pipeline.require_one_instrument()
        if retrieval.setup.solver.fold_uncertainties:
            raise InputError("the marginal likelihood does not cover solver.fold_uncertainties. Set it to false.")
        self._groups = linearise_all(retrieval.pipeline, level1)
        if not self._groups:
            raise InputError("no spectrum converged, so there is no likelihood. Look at a plain retrieval first.")
        self.names = list(dict.fromkeys([NOISE, *(name for group in self._groups for name in _factor_names(group))]))
        self.count = sum(len(group.linear.channel_count) for group in self._groups)

    def __repr__(self) -> str:
        return describe(self, count=self.count, names=self.names)

    def typical_ripple(self, prefix: str) -> tuple[float, float]:
        """Return the ripple's typical sigma in K, with any standing waves included, and its typical length in Hz.

        Args:
            prefix: of a retrieved ripple.
        """
        for element in self._groups[0].elements:
            if isinstance(element, LinkedRipple) and element.name == prefix:
                return float(element.sigma_k[0]), float(cast(Scalar, element.ripple.length_hz))
        found = [
            group.covariances[ripple.band]
            for group in self._groups
            for ripple in group.ripples
            if ripple.prefix == prefix
        ]
        squares_k2 = np.concatenate([one.amplitude_k**2 + np.sum(one.wave_amplitude_k**2, axis=1) / 2 for one in found])
        return float(np.sqrt(squares_k2.mean())), float(np.median(np.concatenate([one.length_hz for one in found])))

    def log_likelihood(self, factors: Mapping[str, Scalar] | None = None) -> Float[Array, ""]:
        """Return ln p(y), summed over the spectra. JAX can differentiate it.

        Args:
            factors: a number for any of `names`; the rest are 1.
        """
        require_double_precision()
        known = {choose(name, self.names, "covariance parameter"): value for name, value in (factors or {}).items()}
        if places := [group.place for group in self._groups if group.place]:
            return _of_record(self._groups, places, known)
        return add_up(_of_separate(group, known) for group in self._groups)

    def gradient(self, factors: Mapping[str, float]) -> dict[str, float]:
        """Return the derivative of `log_likelihood` by each of the given factors.

        Args:
            factors: a number for any of `names`; the rest are 1.
        """
        slopes = jax.grad(self.log_likelihood)({name: float(value) for name, value in factors.items()})
        return {name: float(slope) for name, slope in slopes.items()}


def _factor_names(group: LinearisedGroup) -> list[str]:
    names = [f"{element.name}.{factor}" for element in group.elements for factor in element.fittable_factors()]
    names += [f"{ripple.prefix}.{factor}" for ripple in group.ripples for factor in ("sigma", "length")]
    for part, time_s in zip(group.links.parts, np.asarray(group.links.times_s)) if group.links else ():
        element = group.elements[part.element]
        names += [f"{element.name}.time"] if np.isfinite(time_s) and element.fittable_factors() else []
    return names


def _with_noise(
    group: LinearisedGroup, linear: Linear, covariances: dict[str, RippleCovariance], factors: Factors
) -> tuple[Float[Array, ""], Quadratic]:
    """Return one spectrum's ln p(y) at the a priori, and its χ², with its ripple integrated out."""
    variance = factors.get(NOISE, 1.0) ** 2
    parts = [chi2 / variance for band, chi2 in linear.bands.items() if band not in covariances]
    spread = linear.log_determinant + linear.channel_count * (
        math.log(2 * math.pi) + group.kept_variance * jnp.log(variance)
    )
    for ripple in group.ripples:
        found = covariances[ripple.band]
        stretched = found._replace(length_hz=factors.get(f"{ripple.prefix}.length", 1.0) * found.length_hz)
        sigmas = factors.get(f"{ripple.prefix}.sigma", 1.0) * safe_sqrt(ripple.variances(stretched))
        band = linear.bands[ripple.band].eliminate(sigmas, variance * found.noise_factor**2)
        parts.append(band.rest.total())
        spread += log_determinant(band.factor)
    whole = add_up(parts)
    return -(whole.misfit + spread) / 2, whole


def _with_scaled_lengths(group: LinearisedGroup, factors: Factors) -> list[Element]:
    return [element.with_length_factor(factors.get(f"{element.name}.length", 1.0)) for element in group.elements]


def _by_element(group: LinearisedGroup, factors: Factors, suffix: str) -> Float[Array, " element"]:
    return jnp.array([factors.get(f"{element.name}.{suffix}", 1.0) for element in group.elements])


def _prior_factors(group: LinearisedGroup, factors: Factors) -> list[PriorFactors]:
    return list(map(PriorFactors, *(_by_element(group, factors, name) for name in PriorFactors._fields)))


@jax.jit
def _of_separate(group: LinearisedGroup, factors: Factors) -> Float[Array, ""]:
    def of_one_spectrum(inputs: tuple[Scene, Linear, dict[str, RippleCovariance]]) -> Array:
        scene, linear, covariances = inputs
        at_apriori, chi2 = _with_noise(group, linear, covariances, factors)
        by_element = zip(_with_scaled_lengths(group, factors), _prior_factors(group, factors))
        roots = [root_of_prior(element, element.covariance(scene), its_factors) for element, its_factors in by_element]
        root = block_diag(jnp.zeros((0, 0)), *roots)
        return at_apriori + Message.of(Step(root, chi2)).log_evidence()

    return jax.lax.map(jax.checkpoint(of_one_spectrum), (group.scenes, group.linear, group.covariances)).sum()


@jax.jit
def _steps_of(group: LinearisedGroup, factors: Factors) -> tuple[Array, Step, Float[Array, " linked"]]:
    """Return the sum of ln p(y) at the a priori, the steps of the sequence, and the correlation times."""

    def of_one_spectrum(inputs: tuple[Scene, Linear, dict[str, RippleCovariance]]) -> tuple[Array, Step, Array]:
        scene, linear, covariances = inputs
        at_apriori, chi2 = _with_noise(group, linear, covariances, factors)
        root, times_s, _, element = cast(Links, group.links).whitening(
            _with_scaled_lengths(group, factors), [scene] * len(group.elements), _prior_factors(group, factors)
        )
        step = Step(root, chi2)
        is_shared = jnp.isinf(times_s)  # a factor on infinity has no derivative
        scaled_s = jnp.where(is_shared, 1.0, times_s) * _by_element(group, factors, "time")[element[: len(times_s)]]
        return at_apriori, step, jnp.where(is_shared, jnp.inf, scaled_s)

    at_apriori, steps, times_s = jax.lax.map(
        jax.checkpoint(of_one_spectrum), (group.scenes, group.linear, group.covariances)
    )
    return at_apriori.sum(), steps, times_s[0]


@jax.jit
def _of_steps(
    parts: tuple[Step, ...], places: list[PlaceInRecord], times_s: Float[Array, " linked"]
) -> Float[Array, ""]:
    def stacked(*arrays: Array) -> Array:
        largest = np.max([array.shape[1:] for array in arrays], axis=0)
        return jnp.concatenate(
            [jnp.pad(one, [(0, 0), *((0, gap) for gap in largest - one.shape[1:])]) for one in arrays]
        )

    position, time_s = map(jnp.concatenate, zip(*places))
    order = jnp.argsort(position)
    return sequence_log_evidence(select_rows(jax.tree.map(stacked, *parts), order), time_s[order], times_s)


def _of_record(groups: list[LinearisedGroup], places: list[PlaceInRecord], factors: Factors) -> Float[Array, ""]:
    at_apriori, parts, times_s = zip(*(_steps_of(group, factors) for group in groups))
    return add_up(at_apriori) + _of_steps(parts, places, times_s[0])


__getattr__ = forward_public_name(__name__, "fit_covariances")  # release 0.1 had it here
