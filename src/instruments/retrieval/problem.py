"""One measurement as an inverse problem: its prior, its linearisation at a state, and its solution.

All of it is JAX, and runs inside the compiled functions of `estimate.py` and of the workbench.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float, Int

from instruments.forward.element import Element, applied, covariance_root
from instruments.forward.jacobian import signals_and_jacobian, spans_of
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Scene
from oem.iteration import Iteration, Linearisation, iterate
from rtcore.arrays import Array, Scalar, add_up


class Prior(NamedTuple):
    apriori: Float[Array, " state"]
    root: Float[Array, "state state"]  # of the covariance
    spans: list[slice]  # each element's place in the state

    @classmethod
    def of(cls, elements: Sequence[Element], scene: Scene) -> "Prior":
        states = [jnp.asarray(element.apriori(scene), float) for element in elements]
        roots = [covariance_root(element.covariance(scene)) for element in elements]
        return cls(
            apriori=jnp.concatenate([jnp.zeros(0), *states]),
            root=block_diag(jnp.zeros((0, 0)), *roots),
            spans=spans_of([len(state) for state in states]),
        )

    def split(self, x: Float[Array, " state"]) -> list[Array]:
        return [x[span] for span in self.spans]


class Problem:
    """A model and an observation. Uncertain parameters are measured in sigmas along their error patterns."""

    def __init__(
        self, model: Model, observation: Observation, parameter_sigmas: Float[Array, " pattern"] | None = None
    ) -> None:
        self.model = model
        self.observation = observation
        self.scene = model.scene(observation)
        self.prior = Prior.of(model.retrieved, self.scene)
        self.patterns = [element.error_patterns(self.scene) for element in model.uncertain]
        sizes = [patterns.shape[1] for patterns in self.patterns]
        sigmas = jnp.zeros(sum(sizes)) if parameter_sigmas is None else parameter_sigmas
        self.parameters = [sigmas[span] for span in spans_of(sizes)]
        self.normal_equations = {
            band.name: band.spectrometer.normal_equations(observation.y_k[band.name], observation.sigma_k[band.name])
            for band in model.bands
        }

    def span_of(self, element: Element) -> slice:
        return self.prior.spans[self.model.retrieved.index(element)]

    def scene_at(self, states: Sequence[Array], parameters: Sequence[Array] | None = None) -> Scene:
        """With each retrieved element at its state, and the uncertain ones at `parameters` or the problem's own."""
        uncertain = self.model.uncertain
        moved_by = self.parameters if parameters is None else parameters
        values = [
            element.apriori(self.scene) + patterns @ sigmas
            for element, patterns, sigmas in zip(uncertain, self.patterns, moved_by)
        ]
        return applied(applied(self.scene, uncertain, values), self.model.retrieved, states)

    def linearise(self, x: Float[Array, " state"], with_parameters: bool = False) -> Linearisation:
        """With parameters, the gradient and the information cover the state and then the uncertain parameters."""
        states = self.prior.split(x)
        count = len(states)

        def scene_at(*free: Array) -> Scene:
            return self.scene_at(free[:count], free[count:] if with_parameters else None)

        free = states + self.parameters if with_parameters else states
        signals, jacobians = signals_and_jacobian(self.model, scene_at, free)
        by_band = [
            self.normal_equations[band.name].compared(band.spectrometer, signals[band.name], jacobians[band.name])
            for band in self.model.bands
        ]
        misfit, gradient, information = map(add_up, zip(*by_band))
        return Linearisation(misfit=misfit, gradient=gradient, information=information, extra=signals)

    def _folded(self, x: Float[Array, " state"]) -> Linearisation:
        """Se + K_b S_b K_bᵀ in place of Se, by the Woodbury identity."""
        misfit, gradient, information, signals = self.linearise(x, with_parameters=True)
        state, parameters = slice(len(x)), slice(len(x), None)
        root = jnp.linalg.cholesky(information[parameters, parameters] + jnp.eye(len(gradient) - len(x)))
        pull = solve_triangular(root, gradient[parameters], lower=True)
        cross = solve_triangular(root, information[parameters, state], lower=True)
        return Linearisation(
            misfit=misfit - pull @ pull,
            gradient=gradient[state] - cross.T @ pull,
            information=information[state, state] - cross.T @ cross,
            extra=signals,
        )

    def solve(self, apriori: Float[Array, " state"] | None = None) -> Iteration:
        model = self.model
        return iterate(
            linearise=self._folded if model.fold_uncertainties and model.uncertain else self.linearise,
            xa=self.prior.apriori if apriori is None else apriori,
            root=self.prior.root,
            threshold=model.tolerance * self._used_state_size(),
            options=model.options,
        )

    def _used_state_size(self) -> Scalar:
        """Without the values of views that only fill the scan up."""
        views = len(self.observation.zenith_deg)
        size: Array | float = 0
        for element, span in zip(self.model.retrieved, self.prior.spans):
            used_share = self.observation.views_used / views if element.view_count() == views else 1
            size = size + used_share * (span.stop - span.start)
        return size

    def good_channel_count(self) -> Int[Array, ""]:
        return add_up(jnp.isfinite(sigma_k).sum() for sigma_k in self.observation.sigma_k.values())
