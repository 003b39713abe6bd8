"""One measurement as an inverse problem: its prior, its linearisation at a state, and its solution.

The code follows the observation's arrays. With NumPy arrays, only the physics is compiled. With JAX arrays, all of it
can be compiled.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.elements.profile import Profile
from instruments.execution.physics import ModelFit, Physics
from instruments.forward.element import Element, apply_elements, call_element, root_of_prior
from instruments.forward.jacobian import Jacobians, spans_of
from instruments.forward.model import ForwardModel, Observation
from instruments.forward.scene import Scene
from instruments.retrieval.ripple.folding import FoldedRipple, fold
from instruments.sensor.ripple import Ripple, RippleCovariance
from instruments.sensor.spectrometer import Compared, Comparison, NormalEquations, Signal, SignalJacobian
from instruments.setups.schema import MAIN
from oem.algebra import block_diagonal, branch
from oem.diagnostics import Posterior, posterior
from oem.iteration import Iteration, iterate
from oem.prior import Prior as WhitenedPrior
from oem.quadratic import Elimination, Quadratic
from oem.roots import Spans, blocks_of, invert_root, is_unused
from rtcore.arrays import Array, Scalar, add_up, namespace

ReducedSpectra = dict[str, Comparison]  # by band: all that an iteration needs of the spectra
_FIRST_SINES = 96  # of a ripple that is still to be searched for. At the start, shorter ones lie under the noise.


class Prior(NamedTuple):
    apriori: Float[Array, " state"]
    root: Float[Array, "state state"]  # of the covariance
    spans: list[slice]  # each element's place in the state

    @classmethod
    def of(cls, elements: Sequence[Element], scene: Scene) -> "Prior":
        xp = namespace(scene.levels)
        states = [xp.asarray(call_element(element, "apriori", scene), float) for element in elements]
        covariances = [xp.asarray(call_element(element, "covariance", scene), float) for element in elements]
        roots = list(map(root_of_prior, elements, covariances))
        return cls(xp.concatenate([xp.zeros(0), *states]), block_diagonal(roots), spans_of(list(map(len, states))))

    @property
    def blocks(self) -> Spans:
        return blocks_of([span.stop - span.start for span in self.spans])

    def whiten(self, covariance: Float[Array, "state state"], span: slice) -> tuple[Array, Array]:
        """The inverse of one element's root, and that element's part of a covariance in units of its prior.

        In a direction that the prior fixes, nothing is learnt, so the variance there is 1.
        """
        root = self.root[span, span]
        inverse = invert_root(root)
        return inverse, inverse @ covariance[span, span] @ inverse.T + namespace(root).diag(1.0 * is_unused(root))

    def split(self, x: Float[Array, " state"]) -> list[Array]:
        return [x[span] for span in self.spans]


class Problem:
    """A model with an observation. Uncertain parameters are measured in sigmas along their error patterns.

    The ripples are those that the observation knows. Otherwise they are a start for the search in `solve.py`.
    """

    def __init__(
        self,
        model: ForwardModel,
        observation: Observation,
        parameter_sigmas: Float[Array, " pattern"] | None = None,
        *,
        reduced_spectra: ReducedSpectra | None = None,
    ) -> None:
        """With the `reduced_spectra` of an earlier problem, the observation needs no spectra of its own."""
        self.model, self.observation = model, observation
        self._set_up_state(parameter_sigmas)
        self._set_up_spectra(reduced_spectra)

    def _set_up_state(self, parameter_sigmas: Float[Array, " pattern"] | None) -> None:
        model, observation = self.model, self.observation
        self.scene = model.scene(observation)
        self.prior = Prior.of(model.retrieved, self.scene)
        self.patterns = [call_element(element, "error_patterns", self.scene) for element in model.uncertain]
        sizes = [patterns.shape[1] for patterns in self.patterns]
        sigmas = np.zeros(sum(sizes)) if parameter_sigmas is None else parameter_sigmas
        self._parameters = [
            call_element(element, "apriori", self.scene) + patterns @ sigmas[span]
            for element, patterns, span in zip(model.uncertain, self.patterns, spans_of(sizes))
        ]
        self._physics = Physics(model, observation, self.scene, self._parameters, self.patterns)

    def _set_up_spectra(self, reduced_spectra: ReducedSpectra | None) -> None:
        model, observation = self.model, self.observation
        self._given = reduced_spectra
        self._comparisons: ReducedSpectra = {
            band.name: band.spectrometer.comparison(*observation.measured(band.name))
            for band in (model.bands if observation.y_k else ())
        }
        ripples = model.ripples if observation.y_k else ()
        self._bands = {band.name: band for band in model.bands}
        self._knot_information = {
            ripple.band: self._comparisons[ripple.band].knot_information(self._bands[ripple.band].spectrometer)
            for ripple in ripples
        }
        self.ripples = {ripple.band: self._first_fold(ripple) for ripple in ripples}

    def _first_fold(self, ripple: Ripple) -> FoldedRipple:
        """The ripple to start with. As much ripple as noise keeps the first solution from fitting the ripple."""
        if self.observation.ripples:
            return self.fold(ripple, self.observation.ripples[ripple.band])
        sigma_k, xp = self.observation.sigma_k[ripple.band], namespace(ripple)
        typical_k = xp.nansum(sigma_k) / xp.maximum(xp.isfinite(sigma_k).sum(), 1)
        covariance = ripple.plain_covariance(typical_k if ripple.amplitude_k is None else ripple.amplitude_k)
        return fold(ripple, self._knot_information[ripple.band], covariance, None if ripple.is_fixed else _FIRST_SINES)

    def fold(self, ripple: Ripple, covariance: RippleCovariance) -> FoldedRipple:
        return fold(ripple, self._knot_information[ripple.band], covariance)

    def with_ripples(self, ripples: dict[str, FoldedRipple]) -> "Problem":
        problem = copy.copy(self)
        problem.ripples = ripples
        return problem

    def reduced_spectra(self) -> ReducedSpectra:
        """The spectra reduced to what an iteration needs. Each ripple is integrated out."""
        return self._given or self._comparisons | {band: self._without_ripple(band) for band in self.ripples}

    def _without_ripple(self, band: str) -> NormalEquations:
        spectrometer, whole = self._bands[band].spectrometer, self._comparisons[band]
        if not isinstance(whole, NormalEquations):
            whole = spectrometer.normal_equations(*self.observation.measured(band))
        chi2, size = whole.chi2, spectrometer.signal_size
        of_signal = Compared(chi2.first(size), chi2.gradient[:, size:], chi2.information[:, size:, :size])
        ripple = self.ripples[band]
        rest = branch(ripple.is_absent, lambda: of_signal.chi2, lambda: ripple.eliminate(of_signal).rest)
        return NormalEquations(rest, whole.centre[:, :size])

    def span_of(self, element: Element) -> slice:
        return self.prior.spans[self.model.retrieved.index(element)]

    def home_of(self, element: Element) -> "Home":
        """The instrument that a retrieved element belongs to. Only a joint problem has several."""
        return Home(self, element, MAIN)

    def shares(self, x: Float[Array, " state"]) -> "list[Share]":
        """Each instrument's share of a state."""
        return [Share(self, x, MAIN, self.model.retrieved)]

    def to_single(self, profile: Profile) -> Float[Array, "level size"]:
        return profile.to_single(self.home_of(profile).problem.observation.views_used)

    def reporting_matrix(self, profile: Profile, x: Float[Array, " state"]) -> Float[Array, "level size"]:
        """The derivative of a profile's reported values by its part of the state."""
        to_single, scene = self.to_single(profile), self.home_of(profile).problem.scene
        return profile.single().reported_slope(to_single @ x[self.span_of(profile)], scene)[:, None] * to_single

    def bands_with_line(self, gas: Element) -> dict[str, str]:
        """The bands in which a gas's strongest line is looked for, by the prefix of that result."""
        return {gas.name: self.home_of(gas).main_band}

    def further_results(self, fit: ModelFit, chi2: Quadratic, errors: Posterior) -> dict[str, Array]:
        """The results that only this kind of problem has."""
        return {}

    def scene_at(self, x: Float[Array, " state"]) -> Scene:
        elements = (*self.model.uncertain, *self.model.retrieved)
        return apply_elements(self.scene, elements, [*self._parameters, *self.prior.split(x)])

    def fit_at(self, x: Float[Array, " state"], *, with_parameters: bool = False, exact: bool = False) -> ModelFit:
        """The signals and Jacobians at a state.

        Unless they must be `exact`, a wind's Jacobians are alike in all views.
        """
        states = self.prior.split(x)
        if exact or self.model.options.exact_jacobian:
            return self._physics.fit(states, with_parameters=with_parameters)
        alike = [
            element.alike_in_all_views(state, apriori, self.observation.views_used)
            for element, state, apriori in zip(self.model.retrieved, states, self.prior.split(self.prior.apriori))
        ]
        return self._physics.fit(states, with_parameters=with_parameters, jacobian_states=alike)

    def _compare_for_noise(self, band: str, signal: Signal, jacobian: SignalJacobian) -> Compared:
        return self._comparisons[band].compare(self._bands[band].spectrometer, signal, jacobian)

    def eliminate_ripple(self, band: str, signal: Signal, jacobian: SignalJacobian) -> Elimination:
        """Integrate each view's ripple out of its χ²."""
        return self.ripples[band].eliminate(self._compare_for_noise(band, signal, jacobian))

    def ripple_knots_k(self, band: str, signal: Signal) -> Float[Array, "view knot"]:
        """The ripple that best explains the residual of a signal."""
        ripple = self.ripples[band]

        def fitted() -> Array:
            shapes = self.eliminate_ripple(band, signal, np.zeros((0, *signal.shape))).best_at(np.zeros(0))
            return shapes @ ripple.root.T

        return branch(ripple.is_absent, lambda: np.zeros((len(signal), len(ripple.root))), fitted)

    def compare_band(self, band: str, signal: Signal, jacobian: SignalJacobian) -> Quadratic:
        """The χ² of one band as a function of a step of the state, for the band's noise and ripple."""
        spectrometer = self._bands[band].spectrometer
        comparison = (self._given or self._comparisons)[band].without_knots(spectrometer)

        def plain() -> Quadratic:
            return comparison.compare(spectrometer, signal, jacobian).chi2.total()

        if self._given or band not in self.ripples:
            return plain()
        return branch(
            self.ripples[band].is_absent, plain, lambda: self.eliminate_ripple(band, signal, jacobian).rest.total()
        )

    def compare_with_knots(self, band: str, signal: Signal, jacobian: SignalJacobian) -> Quadratic:
        """The χ² of each view for its noise alone.

        Its variables are a step of the state, and then the ripple's knots.
        """
        chi2, gradient, cross = self._compare_for_noise(band, signal, jacobian)
        return chi2.extend(gradient=gradient, cross=cross, information=self._knot_information[band])

    def compare(self, fit: ModelFit) -> Quadratic:
        """The χ² of all bands, as a function of a step of all variables that the Jacobians cover."""
        return add_up(self.compare_band(band, fit.signals[band], fit.jacobians[band]) for band in self._bands)

    @property
    def folds_parameters(self) -> bool:
        return self.model.fold_uncertainties and bool(self.model.uncertain)

    def fold_parameters(self, fit: ModelFit) -> Elimination:
        """Integrate the uncertain parameters out. That puts Se + K_b S_b K_bᵀ in place of Se."""
        return self.compare(fit).eliminate(np.ones(sum(patterns.shape[1] for patterns in self.patterns)))

    def linearise(self, x: Float[Array, " state"]) -> tuple[Quadratic, ModelFit]:
        fit = self.fit_at(x, with_parameters=self.folds_parameters)
        return self.fold_parameters(fit).rest if self.folds_parameters else self.compare(fit), fit

    def root_with_parameters(
        self, z: Float[Array, " state"]
    ) -> tuple[Float[Array, "free free"], Float[Array, " free"]]:
        """The prior's root and a whitened state, for all that the Jacobians of a linearisation cover."""
        if not self.folds_parameters:
            return self.prior.root, z
        count = sum(patterns.shape[1] for patterns in self.patterns)
        return block_diagonal([self.prior.root, np.eye(count)]), namespace(z).pad(z, (0, count))

    def effective_jacobians(self, fit: ModelFit) -> Jacobians:
        """The Jacobians of the state, minus the part that folded parameters take up."""
        if not self.folds_parameters:
            return fit.jacobians
        size, taken_up = len(self.prior.apriori), self.fold_parameters(fit).coupling()
        return {band: rows[:size] - (rows[size:].T @ taken_up).T for band, rows in fit.jacobians.items()}

    def iterate(
        self,
        apriori: Float[Array, " state"] | None,
        *,
        start_z: Float[Array, " state"] | None = None,
        slack: Scalar,
        leaves_last_step: Bool[Array, ""] | bool = False,
    ) -> Iteration:
        """Iterate to the solution with the ripples held. `slack` is a factor on the tolerance."""
        return iterate(
            linearise=lambda x, _: self.linearise(x),
            prior=WhitenedPrior(
                self.prior.apriori if apriori is None else apriori, self.prior.root, blocks=self.prior.blocks
            ),
            threshold=slack * self.model.tolerance * self._used_state_size(),
            options=self.model.options,
            start_z=start_z,
            leaves_last_step=leaves_last_step,
        )

    def _used_state_size(self) -> Scalar:
        """The size of the state, without the values of views that only fill the scan up."""
        size: Array | float = 0
        for element, span in zip(self.model.retrieved, self.prior.spans):
            observation = self.home_of(element).problem.observation
            views = len(observation.zenith_deg)
            used_share = observation.views_used / views if element.view_count() == views else 1
            size = size + used_share * (span.stop - span.start)
        return size

    def good_channel_count(self) -> Int[Array, ""]:
        return add_up(namespace(sigma_k).isfinite(sigma_k).sum() for sigma_k in self.observation.sigma_k.values())


class Home(NamedTuple):
    """An element as its own instrument knows it."""

    problem: Problem
    element: Element
    main_band: str  # of the instrument, by its name in the whole problem


class Share(NamedTuple):
    """One instrument's part of a state."""

    problem: Problem
    x: Float[Array, " own_state"]
    main_band: str
    elements: Sequence[Element]  # of the whole problem, whose home it is


class Solution(NamedTuple):
    """A solved measurement. Its outputs, checks, budget, evidence and samples all derive from this."""

    problem: Problem  # with its ripples as they were found
    x: Float[Array, " state"]
    z: Float[Array, " state"]  # x − xa, in units of the prior
    chi2: Quadratic  # about x
    fit: ModelFit
    status: Int[Array, ""]
    iterations: Int[Array, ""]

    @classmethod
    def of(cls, problem: Problem, done: Iteration) -> "Solution":
        return cls(problem, done.x, done.z, done.chi2, done.extra, done.status, done.iterations)

    def posterior(self) -> Posterior:
        """The errors and kernels. The covariances of noise and smoothing are computed only within each element."""
        prior = self.problem.prior
        return posterior(prior.root, self.chi2.information, prior.blocks)
