"""One measurement as an inverse problem: its prior, its linearisation at a state, and its solution.

All of it is JAX, and runs inside the compiled functions of `estimate.py` and of the workbench.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float, Int

from instruments.forward.bands import Band
from instruments.forward.element import Element, applied, covariance_root
from instruments.forward.jacobian import Jacobians, signals_and_jacobian, spans_of
from instruments.forward.model import Model, Observation, Signals
from instruments.forward.scene import Scene
from instruments.retrieval.ripple.folding import Folded
from instruments.sensor.spectrometer import Comparison, NormalEquations, Signal, SignalJacobian, Weighted
from oem.iteration import Iteration, Linearisation, iterate, unstarted
from oem.roots import Spans, blocks_of
from rtcore.arrays import Array, Scalar, add_up

Condensed = dict[str, NormalEquations | Weighted]  # by band: all that an iteration needs of the spectra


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

    @property
    def blocks(self) -> Spans:
        return blocks_of([span.stop - span.start for span in self.spans])

    def split(self, x: Float[Array, " state"]) -> list[Array]:
        return [x[span] for span in self.spans]


class Fit(NamedTuple):
    """The model at a state. If uncertain parameters are folded into the noise, the Jacobians cover them too."""

    signals: Signals
    jacobians: Jacobians


class Problem:
    """A model and an observation. Uncertain parameters are measured in sigmas along their error patterns.

    A model with ripple can be solved only `with_ripples`; `ripple/rounds.py` finds them.
    """

    def __init__(
        self,
        model: Model,
        observation: Observation,
        parameter_sigmas: Float[Array, " pattern"] | None = None,
        *,
        condensed: Condensed | None = None,
    ) -> None:
        """`condensed`, of an earlier problem, spares weighting the spectra again. The observation needs none."""
        self.model = model
        self.observation = observation
        self.scene = model.scene(observation)
        self.prior = Prior.of(model.retrieved, self.scene)
        self.patterns = [element.error_patterns(self.scene) for element in model.uncertain]
        sizes = [patterns.shape[1] for patterns in self.patterns]
        sigmas = jnp.zeros(sum(sizes)) if parameter_sigmas is None else parameter_sigmas
        self.parameters = [sigmas[span] for span in spans_of(sizes)]
        self.ripples: dict[str, Folded] = {}  # by band
        self.equations_with_knots: dict[str, NormalEquations] = {}  # of the bands with ripple
        self._comparisons: Condensed = {}
        self._given = condensed
        for band in model.bands if observation.y_k else ():
            measured = observation.y_k[band.name], observation.sigma_k[band.name]
            if band.spectrometer.ripple_knots:
                self.equations_with_knots[band.name] = band.spectrometer.normal_equations(*measured)
            else:
                self._comparisons[band.name] = band.spectrometer.comparison(*measured)

    def with_ripples(self, ripples: dict[str, Folded]) -> "Problem":
        problem = copy.copy(self)
        problem.ripples = ripples
        return problem

    def condensed(self) -> Condensed:
        return self._given or self._comparisons | {band: ripple.equations for band, ripple in self.ripples.items()}

    def compared(self, band: Band, signal: Signal, jacobian: SignalJacobian) -> Comparison:
        """χ², KᵀS⁻¹(y − F) and KᵀS⁻¹K of one band, where S covers its noise and its ripple."""
        return self.condensed()[band.name].compared(band.spectrometer, signal, jacobian)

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
        fit = self.fit_at(x, with_parameters=with_parameters, exact=self.model.options.exact_jacobian)
        return Linearisation(*self.compared_at(fit), extra=fit)

    def fit_at(self, x: Float[Array, " state"], *, with_parameters: bool, exact: bool) -> Fit:
        """Jacobians that are not exact are those of a state that is alike in all views."""
        states = self.prior.split(x)
        count = len(states)

        def scene_at(*free: Array) -> Scene:
            return self.scene_at(free[:count], free[count:] if with_parameters else None)

        free = states + self.parameters if with_parameters else states
        if exact:
            return Fit(*signals_and_jacobian(self.model, scene_at, free))
        alike = [
            element.alike_in_all_views(state, apriori, self.observation.views_used)
            for element, state, apriori in zip(self.model.retrieved, states, self.prior.split(self.prior.apriori))
        ]
        _, jacobians = signals_and_jacobian(self.model, scene_at, alike + free[count:])
        return Fit(self.model.signals(scene_at(*free)), jacobians)

    def _folded(self, x: Float[Array, " state"]) -> Linearisation:
        """Se + K_b S_b K_bᵀ in place of Se, by the Woodbury identity."""
        misfit, gradient, information, fit = self.linearise(x, with_parameters=True)
        state, parameters = slice(len(x)), slice(len(x), None)
        root = jnp.linalg.cholesky(information[parameters, parameters] + jnp.eye(len(gradient) - len(x)))
        pull = solve_triangular(root, gradient[parameters], lower=True)
        cross = solve_triangular(root, information[parameters, state], lower=True)
        return Linearisation(
            misfit=misfit - pull @ pull,
            gradient=gradient[state] - cross.T @ pull,
            information=information[state, state] - cross.T @ cross,
            extra=fit,
        )

    @property
    def folds_parameters(self) -> bool:
        return self.model.fold_uncertainties and bool(self.model.uncertain)

    def root_with_parameters(
        self, z: Float[Array, " state"]
    ) -> tuple[Float[Array, "free free"], Float[Array, " free"]]:
        """The prior's root and a whitened state, for all that the Jacobians of a `Fit` cover."""
        count = sum(map(len, self.parameters)) if self.folds_parameters else 0
        return block_diag(self.prior.root, jnp.eye(count)), jnp.pad(z, (0, count))

    def compared_at(self, fit: Fit) -> Comparison:
        """Of all bands together."""
        by_band = [self.compared(band, fit.signals[band.name], fit.jacobians[band.name]) for band in self.model.bands]
        misfit, gradient, information = map(add_up, zip(*by_band))
        return misfit, gradient, information

    def effective_jacobians(self, fit: Fit) -> Jacobians:
        """Of the state alone, less what folded parameters take up."""
        if not self.folds_parameters:
            return fit.jacobians
        size, information = len(self.prior.apriori), self.compared_at(fit)[2]
        of_parameters = information[size:, size:] + jnp.eye(len(information) - size)
        taken_up = jnp.linalg.solve(of_parameters, information[size:, :size]).T
        return {band: rows[:size] - jnp.tensordot(taken_up, rows[size:], 1) for band, rows in fit.jacobians.items()}

    def blank_solution(self) -> Iteration:
        """Zeros in the shape of a solution, without the seconds that it would take to trace one."""
        size = len(self.prior.apriori)
        free = len(self.root_with_parameters(jnp.zeros(size))[1])
        signals: Signals = {
            band.name: jnp.zeros((band.views, band.spectrometer.signal_size)) for band in self.model.bands
        }
        fit = Fit(signals, {band: jnp.zeros((free, *signal.shape)) for band, signal in signals.items()})
        nothing = Linearisation(
            misfit=jnp.zeros(()), gradient=jnp.zeros(size), information=jnp.zeros((size, size)), extra=fit
        )
        blank = unstarted(z=jnp.zeros(size), xa=jnp.zeros(size), shapes=nothing, options=self.model.options)
        return jax.tree.map(jnp.zeros_like, blank)

    def solve(
        self,
        apriori: Float[Array, " state"] | None = None,
        *,
        start_z: Float[Array, " state"] | None = None,
        slack: Scalar = 1.0,
    ) -> Iteration:
        """`slack` is a factor on the tolerance."""
        model = self.model
        return iterate(
            linearise=self._folded if self.folds_parameters else self.linearise,
            xa=self.prior.apriori if apriori is None else apriori,
            root=self.prior.root,
            threshold=slack * model.tolerance * self._used_state_size(),
            options=model.options,
            start_z=start_z,
            blocks=self.prior.blocks,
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
