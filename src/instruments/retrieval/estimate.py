"""One retrieval, from measurement to diagnostics, as a function that JAX compiles whole."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from instruments.elements.profile import Profile
from instruments.forward.model import Model, Observation, Signals, applied
from instruments.forward.scene import Element, Scene
from instruments.setups.schema import MAIN
from instruments.status import Outcome
from oem import Status
from oem.diagnostics import Posterior, kernel_width_and_offset, posterior, standard_deviation
from oem.iteration import Iteration, Linearisation, iterate
from rtcore.arrays import Array

Results = dict[str, Array]


class Prior(NamedTuple):
    apriori: Array
    root: Array
    spans: list[slice]

    @classmethod
    def of(cls, elements: Sequence[Element], scene: Scene) -> "Prior":
        states = [jnp.asarray(element.apriori(scene), float) for element in elements]
        roots = [_root(element.covariance(scene)) for element in elements]
        stops = np.cumsum([len(state) for state in states], dtype=int)
        spans = [slice(stop - len(state), stop) for state, stop in zip(states, stops)]
        return cls(jnp.concatenate([jnp.zeros(0), *states]), block_diag(jnp.zeros((0, 0)), *roots), spans)

    def split(self, x: Array) -> list[Array]:
        return [x[span] for span in self.spans]


def _root(covariance: Array) -> Array:
    return jnp.sqrt(covariance) if covariance.shape == (1, 1) else jnp.linalg.cholesky(covariance)


def independent_patterns(element: Element, scene: Scene) -> Array:
    """An uncertainty's errors as columns. A profile without a correlation errs as a whole, by its sigma."""
    covariance = element.covariance(scene)
    if isinstance(element, Profile) and not any(term.shape for term in element.terms):
        return jnp.sqrt(jnp.diag(covariance))[:, None]
    return _root(covariance)


class Problem:
    """A model and an observation. Uncertain parameters are measured in sigmas along their error patterns."""

    def __init__(self, model: Model, observation: Observation, parameter_sigmas: Array | None = None) -> None:
        self.model = model
        self.observation = observation
        self.scene = model.scene(observation)
        self.prior = Prior.of(model.retrieved, self.scene)
        self.patterns = [independent_patterns(element, self.scene) for element in model.uncertain]
        sizes = [pattern.shape[1] for pattern in self.patterns]
        self.parameter_spans = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes))]
        sigmas = jnp.zeros(sum(sizes)) if parameter_sigmas is None else parameter_sigmas
        self.parameters = [sigmas[span] for span in self.parameter_spans]
        self.normal = {
            band.name: band.spectrometer.normal_equations(observation.y_k[band.name], observation.sigma_k[band.name])
            for band in model.bands
        }

    def scene_at(self, states: Sequence[Array], parameters: Sequence[Array]) -> Scene:
        uncertain = self.model.uncertain
        values = [e.apriori(self.scene) + p @ sigmas for e, p, sigmas in zip(uncertain, self.patterns, parameters)]
        return applied(applied(self.scene, uncertain, values), self.model.retrieved, states)

    def linearise(self, x: Array, with_parameters: bool = False) -> Linearisation:
        """With parameters, the gradient and the information cover the state and then the uncertain parameters."""
        states = self.prior.split(x)
        count = len(self.model.retrieved)

        def scene_at(*free: Array) -> Scene:
            return self.scene_at(free[:count], free[count:] if with_parameters else self.parameters)

        signals, jacobians = self.model.signals_and_jacobian(scene_at, states + self.parameters * with_parameters)
        parts = [
            self.normal[band.name].compared(band.spectrometer, signals[band.name], jacobians[band.name])
            for band in self.model.bands
        ]
        misfit, gradient, information = map(sum, zip(*parts))
        return Linearisation(misfit=misfit, gradient=gradient, information=information, extra=signals)

    def _folded(self, x: Array) -> Linearisation:
        """Se + K_b S_b K_bᵀ in place of Se, by the Woodbury identity."""
        misfit, gradient, information, signals = self.linearise(x, with_parameters=True)
        n = len(x)
        root = jnp.linalg.cholesky(information[n:, n:] + jnp.eye(len(gradient) - n))
        pull, cross = (solve_triangular(root, rows, lower=True) for rows in (gradient[n:], information[n:, :n]))
        return Linearisation(
            misfit=misfit - pull @ pull,
            gradient=gradient[:n] - cross.T @ pull,
            information=information[:n, :n] - cross.T @ cross,
            extra=signals,
        )

    def solve(self, apriori: Array | None = None) -> Iteration:
        model, prior = self.model, self.prior
        views = len(self.observation.zenith_deg)
        shares = [self.observation.views_used / views if e.view_count() == views else 1 for e in model.retrieved]
        size = sum(share * (span.stop - span.start) for share, span in zip(shares, prior.spans))
        linearise = self._folded if model.fold_uncertainties and model.uncertain else self.linearise
        return iterate(
            linearise=linearise,
            xa=prior.apriori if apriori is None else apriori,
            root=prior.root,
            threshold=model.tolerance * size,
            options=model.options,
        )

    def slope(self, element: Element, x: Array) -> Array:
        """The change of each reported value with its state."""
        return jax.jvp(lambda state: element.reported(state, self.scene), (x,), (jnp.ones_like(x),))[1]

    def measurements(self) -> Array:
        return sum(jnp.isfinite(sigma_k).sum() for sigma_k in self.observation.sigma_k.values())

    def results(self, done: Iteration, errors: Posterior, fits: bool) -> Results:
        model, prior = self.model, self.prior
        in_range = jnp.array([e.in_range(x) for e, x in zip(model.retrieved, prior.split(done.x))]).all()
        results = {
            "status": jnp.where(
                (done.status == Status.CONVERGED) & ~in_range, Outcome.OUTSIDE_PLANNED_RANGE, done.status
            ),
            "iterations": done.iterations,
            "cost": done.cost / self.measurements(),
            "dof": jnp.trace(errors.averaging_kernel),
            "information_bits": errors.information_bits,
        }
        noise, smoothing = map(standard_deviation, (errors.noise_covariance, errors.smoothing_covariance))
        altitude_m = self.scene_at(prior.split(done.x), self.parameters).sky.air.altitude_m
        for element, span in zip(model.retrieved, prior.spans):
            slope = abs(self.slope(element, done.x[span]))
            own = {
                "x": element.reported(done.x[span], self.scene),
                "xa": element.reported(prior.apriori[span], self.scene),
                "eo": slope * noise[span],
                "es": slope * smoothing[span],
            }
            if isinstance(element, Profile):
                kernel = errors.averaging_kernel[span, span]
                z_m = element.on_grid(self.scene.sky.air, altitude_m)
                others = errors.averaging_kernel[span].at[:, span].set(0.0) @ prior.root
                own["ei"] = slope * jnp.sqrt(noise[span] ** 2 + jnp.sum(others**2, axis=1))
                own["fwhm"], own["offset"] = kernel_width_and_offset(kernel, z_m)
                own["noise_covariance"] = slope[:, None] * errors.noise_covariance[span, span] * slope
                own |= {"avkm": kernel, "mr": kernel.sum(axis=1), "dof": jnp.trace(kernel), "z": z_m}
            results |= {f"{element.name}_{key}": values for key, values in own.items()}
        return results | (self._fits(done.at_solution.extra) if fits else {})

    def _fits(self, signals: Signals) -> Results:
        results = {}
        for band in self.model.bands:
            results[variable_name(band.name, "yf")] = band.spectrometer.channels_k(signals[band.name])
            if band.name == MAIN or band.spectrometer.baselines:
                results[variable_name(band.name, "y_baseline")] = band.spectrometer.baseline_k(signals[band.name])
        return results


def variable_name(band: str, name: str) -> str:
    return name if band == MAIN else f"{band}_{name}"


def _retrieve(model: Model, observation: Observation, fits: bool) -> Results:
    problem = Problem(model, observation)
    done = problem.solve()
    return problem.results(done, posterior(problem.prior.root, done.at_solution.information), fits)


def retrieve_with_fits(model: Model, observation: Observation) -> Results:
    return _retrieve(model, observation, True)


def retrieve_without_fits(model: Model, observation: Observation) -> Results:
    return _retrieve(model, observation, False)


def simulate(model: Model, observation: Observation) -> Results:
    """Every band's channels at the a priori state."""
    scene = model.scene(observation)
    elements = (*model.uncertain, *model.retrieved)
    signals = model.signals(applied(scene, elements, [element.apriori(scene) for element in elements]))
    return {variable_name(band, "y"): values for band, values in model.channels_k(signals).items()}


def gas_jacobians(model: Model, observation: Observation) -> Results:
    """[view, channel, level] for each retrieved gas, per unit of mixing ratio, at the a priori state."""
    gases = [e for e in model.retrieved if isinstance(e, Profile) and e.is_gas]
    others = [e for e in (*model.uncertain, *model.retrieved) if e not in gases]
    gases = [dataclasses.replace(gas, unit="absolute") for gas in gases]
    base = model.scene(observation)
    prior = Prior.of(gases, base)

    def scene_at(*states: Array) -> Scene:
        return applied(applied(base, gases, states), others, [element.apriori(base) for element in others])

    by_state = model.signals_and_jacobian(scene_at, prior.split(prior.apriori))[1]
    return {
        variable_name(band.name, f"{gas.name}_jacobian"): band.spectrometer.jacobian_k(by_state[band.name][span])
        for band in model.bands
        for gas, span in zip(gases, prior.spans)
    }
