"""The marginal likelihood of many spectra, as a function of the covariances."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from instruments.elements.ripple import LinkedRipple
from instruments.execution.batches import Batching, run
from instruments.former_paths import forward_public_name
from instruments.forward.element import Element
from instruments.forward.links import Links
from instruments.forward.scene import Scene
from instruments.pipeline.api import Retrieval
from instruments.records.batch import Role
from instruments.records.store import row_of
from instruments.records.survey import Survey
from instruments.retrieval.checks.rounds import checked
from instruments.retrieval.estimation.quadratics import Linear, linear_in, linearised, linearised_at
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.ripple.outputs import covariance_in
from instruments.sensor.ripple import Ripple, RippleCovariance
from oem.algebra import log_determinant
from oem.quadratic import Quadratic
from oem.sequences.smoother import Message, Step
from oem.sequences.whole import log_evidence
from rtcore import Atmosphere
from rtcore.arrays import Array, Scalar, add_up
from rtcore.errors import InputError, choose

NOISE = "noise.sigma"
Factors = dict[str, Scalar]


class _Group(NamedTuple):
    """The converged spectra of one model. The last three have the spectrum as the first axis of their arrays."""

    elements: tuple[Element, ...]
    ripples: tuple[Ripple, ...]
    links: Links | None
    levels: Atmosphere
    linear: Linear
    covariances: dict[str, RippleCovariance]  # by band


class _InRecord(NamedTuple):
    """Where a group's spectra stand in their record."""

    position: Int[Array, " spectrum"]
    time_s: Float[Array, " spectrum"]


class Evidence:
    """ln p(y) of the spectra that converge: exact for a linear model, and Laplace's approximation otherwise.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`.

    Attributes:
        names: its parameters, which are factors on the setup's values: `<prefix>.sigma`, `<prefix>.length`,
            `<prefix>.time` and `noise.sigma`.
        count: how many spectra converged.
    """

    def __init__(self, retrieval: Retrieval, level1: Any) -> None:
        if retrieval.setup.solver.fold_uncertainties:
            raise InputError("the marginal likelihood does not cover solver.fold_uncertainties. Set it to false.")
        self._groups: list[_Group] = []
        self._in_record: list[_InRecord] = []
        self.names = [NOISE]
        self.count = 0
        # A poor fit counts too: it may be poor for the very covariance that is to be fitted.
        if retrieval.pipeline.is_linked:
            self._add_record(retrieval, level1)
        else:
            self._add_separately(retrieval, level1)
        if not self.count:
            raise InputError("no spectrum converged, so there is no likelihood. Look at a plain retrieval first.")

    def _add_separately(self, retrieval: Retrieval, level1: Any) -> None:
        for chunk in retrieval.pipeline.prepared(level1):
            usable = [member for member in chunk if isinstance(member, Prepared) and not member.rejection]
            for key in dict.fromkeys(prepared.group_key for prepared in usable):
                group = [prepared for prepared in usable if prepared.group_key == key]
                results = checked(linearised, group, Batching()).results
                if (good := results["converged"]).any():
                    self._add(list(itertools.compress(group, good)), row_of(results, good))

    def _add_record(self, retrieval: Retrieval, level1: Any) -> None:
        survey = Survey(links_poor_fits=True)
        for conclusion, batch in retrieval.pipeline.record(
            level1, None, survey=survey, spectra=False, batching=Batching()
        ):
            for members in conclusion.members(batch, batch.all_prepared(), Role.LINKED):
                if members.steps.status.any():
                    raise InputError(
                        "the record did not converge, so there is no likelihood. Raise solver.max_iterations."
                    )
                inputs = [(member.observation, x) for member, x in zip(members.group, members.x)]
                results = run(linearised_at, members.group[0].planned.model, inputs, batch.batching)
                self._add(members.group, members.survey | results)
                self._in_record.append(_InRecord(members.steps.position, members.steps.time_s))

    def _add(self, group: list[Prepared], results: Mapping[str, np.ndarray]) -> None:
        model = group[0].planned.model
        found = _Group(
            elements=model.retrieved,
            ripples=model.ripples,
            links=model.links,
            levels=jax.tree.map(lambda *rows: np.stack(rows), *(prepared.observation.levels for prepared in group)),
            linear=linear_in(results, model),
            covariances={ripple.band: covariance_in(results, ripple) for ripple in model.ripples},
        )
        self._groups.append(found)
        self.count += len(group)
        names = [f"{element.name}.{factor}" for element in model.retrieved for factor in element.fittable_factors()]
        names += [f"{ripple.prefix}.{factor}" for ripple in model.ripples for factor in ("sigma", "length")]
        for part, time_s in zip(model.links.parts, np.asarray(model.links.times_s)) if model.links else ():
            element = model.retrieved[part.element]
            names += [f"{element.name}.time"] if np.isfinite(time_s) and element.fittable_factors() else []
        self.names = list(dict.fromkeys([*self.names, *names]))

    def typical_ripple(self, prefix: str) -> tuple[float, float]:
        """The sigma in K, with that of any waves, and the length in Hz, over the spectra.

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
        """ln p(y), summed over the spectra. JAX can differentiate it.

        Args:
            factors: a number for any of `names`; the rest are 1.
        """
        known = {choose(name, self.names, "covariance parameter"): value for name, value in (factors or {}).items()}
        if self._in_record:
            return _of_record(self._groups, self._in_record, known)
        return add_up(_of_separate(group, known) for group in self._groups)

    def gradient(self, factors: Mapping[str, float]) -> dict[str, float]:
        """The derivative of `log_likelihood` by each of the given factors.

        Args:
            factors: a number for any of `names`; the rest are 1.
        """
        slopes = jax.grad(self.log_likelihood)({name: float(value) for name, value in factors.items()})
        return {name: float(slope) for name, slope in slopes.items()}


def _with_noise(
    group: _Group, linear: Linear, covariances: dict[str, RippleCovariance], factors: Factors
) -> tuple[Float[Array, ""], Quadratic]:
    """One spectrum's ln p(y) at the a priori, and its χ², with its ripple integrated out."""
    variance = factors.get(NOISE, 1.0) ** 2
    parts = [chi2 / variance for band, chi2 in linear.bands.items() if band not in covariances]
    spread = linear.log_determinant + linear.channel_count * jnp.log(2 * math.pi * variance)
    for ripple in group.ripples:
        found = covariances[ripple.band]
        stretched = found._replace(length_hz=factors.get(f"{ripple.prefix}.length", 1.0) * found.length_hz)
        variances = ripple.variances(stretched)
        is_there = variances > 0  # the root of zero has no derivative
        sigmas = factors.get(f"{ripple.prefix}.sigma", 1.0) * is_there * jnp.sqrt(jnp.where(is_there, variances, 1.0))
        band = linear.bands[ripple.band].eliminate(sigmas, variance * found.noise_factor**2)
        parts.append(band.rest.total())
        spread += log_determinant(band.factor)
    whole = add_up(parts)
    return -(whole.misfit + spread) / 2, whole


def _scene_of(levels: Atmosphere) -> Scene:
    return Scene(sky=None, receivers={}, levels=levels)  # type: ignore[arg-type]  # a prior needs the levels alone


def _stretched(group: _Group, factors: Factors) -> list[Element]:
    return [element.with_length_factor(factors.get(f"{element.name}.length", 1.0)) for element in group.elements]


def _by_element(group: _Group, factors: Factors, suffix: str) -> Float[Array, " element"]:
    return jnp.array([factors.get(f"{element.name}.{suffix}", 1.0) for element in group.elements])


@jax.jit
def _of_separate(group: _Group, factors: Factors) -> Float[Array, ""]:
    def of_one_spectrum(inputs: tuple[Atmosphere, Linear, dict[str, RippleCovariance]]) -> Array:
        levels, linear, covariances = inputs
        at_apriori, chi2 = _with_noise(group, linear, covariances, factors)
        roots = [jnp.linalg.cholesky(element.covariance(_scene_of(levels))) for element in _stretched(group, factors)]
        root = block_diag(jnp.zeros((0, 0)), *map(jnp.multiply, _by_element(group, factors, "sigma"), roots))
        return at_apriori + Message.of(Step(root, chi2)).log_evidence()

    return jax.lax.map(jax.checkpoint(of_one_spectrum), (group.levels, group.linear, group.covariances)).sum()


@jax.jit
def _steps_of(group: _Group, factors: Factors) -> tuple[Array, Step, Float[Array, " linked"]]:
    """The sum of ln p(y) at the a priori, the steps, and the correlation times."""

    def of_one_spectrum(inputs: tuple[Atmosphere, Linear, dict[str, RippleCovariance]]) -> tuple[Array, Step, Array]:
        levels, linear, covariances = inputs
        at_apriori, chi2 = _with_noise(group, linear, covariances, factors)
        root, times_s, _, element = cast(Links, group.links).whitening(_stretched(group, factors), _scene_of(levels))
        step = Step(root * _by_element(group, factors, "sigma")[element], chi2)
        is_shared = jnp.isinf(times_s)  # a factor on infinity has no derivative
        scaled_s = jnp.where(is_shared, 1.0, times_s) * _by_element(group, factors, "time")[element[: len(times_s)]]
        return at_apriori, step, jnp.where(is_shared, jnp.inf, scaled_s)

    at_apriori, steps, times_s = jax.lax.map(
        jax.checkpoint(of_one_spectrum), (group.levels, group.linear, group.covariances)
    )
    return at_apriori.sum(), steps, times_s[0]


@jax.jit
def _of_steps(parts: tuple[Step, ...], places: list[_InRecord], times_s: Float[Array, " linked"]) -> Float[Array, ""]:
    def stacked(*arrays: Array) -> Array:
        largest = np.max([array.shape[1:] for array in arrays], axis=0)
        return jnp.concatenate(
            [jnp.pad(one, [(0, 0), *((0, gap) for gap in largest - one.shape[1:])]) for one in arrays]
        )

    position, time_s = map(jnp.concatenate, zip(*places))
    order = jnp.argsort(position)
    return log_evidence(row_of(jax.tree.map(stacked, *parts), order), time_s[order], times_s)


def _of_record(groups: list[_Group], places: list[_InRecord], factors: Factors) -> Float[Array, ""]:
    at_apriori, parts, times_s = zip(*(_steps_of(group, factors) for group in groups))
    return add_up(at_apriori) + _of_steps(parts, places, times_s[0])


__getattr__ = forward_public_name(__name__, "fit_covariances")  # release 0.1 had it here
