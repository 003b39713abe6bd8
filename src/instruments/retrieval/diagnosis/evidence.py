"""What one spectrum says of each trial: χ² as a quadratic in their sizes, beside the state and any ripple.

A fitted ripple takes up much of a fault. So the ripple is searched for with no fault, with the strongest trial free,
and with all trials free. Each explanation has its own quadratic, with the logarithm of its determinant, so that
they can be compared.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from instruments.elements.ripple import RippleEntry
from instruments.planning.planned import PlannedModel
from instruments.retrieval.diagnosis.bins import BinnedBand, Leftover, bin_band
from instruments.retrieval.diagnosis.patterns import TrialSet, patterns_k
from instruments.retrieval.diagnosis.trials import spectral_bands
from instruments.retrieval.estimation.problem import Problem, Solution
from instruments.retrieval.estimation.solve import solve_problem
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.ripple.likelihood import Likelihood
from instruments.retrieval.ripple.search import find_most_likely
from instruments.sensor.ripple import KNOTS_PER_PERIOD, Ripple, RippleCovariance
from instruments.sensor.robust import chi2_sigmas
from oem.algebra import log_determinant
from oem.quadratic import Quadratic
from rtcore.arrays import Array, add_up
from rtcore.errors import InputError

# Times the prior's sigma. An unusual atmosphere is no fault, so the state may be far from its a priori.
STATE_WIDENING = 3.0
_IMITATING_STATE = 30.0  # likewise; so wide that the state takes all of a pattern that it can
_FEWEST_PERIODS = 16  # of the finest ripple in a band whose setup has none
_FREE_TRIALS = 10.0  # times their usual sizes
_SIGNIFICANT_NOISE_SIGMAS = 2.5


class Explanation(enum.IntEnum):
    """Which ripple there is."""

    HIDING = 0  # the one that is found if there is no fault
    REMAINING = 1  # the one that no trial can explain
    OF_THE_SETUP = 2  # the same, but only in the bands where the setup retrieves ripple
    BESIDE_ONE = 3  # the one that the strongest trial leaves. A large fault is not linear, so it leaves some.


class Layout(NamedTuple):
    """The variables of a quadratic: the trials, the whitened state, and then the knots of each band's ripple."""

    trial_count: int
    state_size: int
    ripples: dict[str, Ripple]  # by band
    retrieves_ripple: tuple[str, ...]  # the bands in which the setup has one

    @property
    def without_knots(self) -> int:
        return self.trial_count + self.state_size

    @property
    def size(self) -> int:
        return self.without_knots + sum(ripple.knot_count for ripple in self.ripples.values())

    @property
    def lacking_ripples(self) -> list[Ripple]:
        """The ripples that the setup does not retrieve."""
        return [ripple for band, ripple in self.ripples.items() if band not in self.retrieves_ripple]

    def places_of(self, band: str) -> Int[np.ndarray, " variable"]:
        """The variables that a band depends on."""
        knot_bands = np.repeat(list(self.ripples), [ripple.knot_count for ripple in self.ripples.values()])
        of_knots = np.flatnonzero(knot_bands == band) if self.ripples else np.zeros(0, int)
        return np.r_[np.arange(self.without_knots), self.without_knots + of_knots]

    def state_directions(self, size: int) -> Float[np.ndarray, "variable state"]:
        return np.eye(size, self.state_size, -self.trial_count)


class Evidence(NamedTuple):
    layout: Layout
    # For each `Explanation`, with each spectrum's own state and ripple integrated out, and without its `imitations`.
    chi2: list[Quadratic]
    imitations: Float[np.ndarray, "state trial"]  # the whitened state that is most like each trial; a sum over spectra
    spectra: int
    effects: Float[Array, "state trial"]  # of each trial on the retrieved state
    plain_information: Float[np.ndarray, " trial"]  # if nothing took any of a pattern up
    noise_variance: float  # the largest factor on the stated noise's variance, in any band
    bin_count: int
    waves_hz: list[float]  # the periods in the remaining ripple of the first band that has any, the strongest first
    leftovers: dict[str, Leftover]


def add_covariance(chi2: Quadratic, root: Float[np.ndarray, "variable pattern"]) -> Quadratic:
    """The χ² of the same variables, if they also have unknown errors of the covariance root·rootᵀ.

    Its misfit gains the logarithm of the determinant. A batch of quadratics is added up.
    """
    penalty = 0.0
    if root.size:
        weighted = chi2.information @ root
        both = chi2.extend(gradient=chi2.gradient @ root, cross=weighted.mT, information=root.T @ weighted)
        elimination = both.eliminate(np.ones(root.shape[1]))
        chi2, penalty = elimination.rest, float(log_determinant(elimination.factor))
    return with_penalty(chi2.total() if np.ndim(chi2.misfit) else chi2, penalty)


def with_penalty(chi2: Quadratic, penalty: float) -> Quadratic:
    return dataclasses.replace(chi2, misfit=np.asarray(chi2.misfit + penalty))


def _likelihood(views: Quadratic, layout: Layout, free_trials: Sequence[int], count: float = 1.0) -> Likelihood:
    """The likelihood of a band's ripple. The count of its bins matters only if the noise is not known."""
    sigmas = np.repeat([_FREE_TRIALS, STATE_WIDENING], [len(free_trials), layout.state_size])
    prior = Quadratic(np.zeros(()), np.zeros(len(sigmas)), np.diag(sigmas**-2.0))
    places = np.array([*free_trials, *range(layout.trial_count, views.gradient.shape[-1])])
    return Likelihood(views.only(places), prior, np.float64(count))


def _free_trials(explanation: Explanation, views: Quadratic, layout: Layout) -> Sequence[int]:
    if explanation == Explanation.HIDING or not layout.trial_count:
        return []
    if explanation != Explanation.BESIDE_ONE:
        return range(layout.trial_count)
    chi2 = _without_state(views.total(), layout)
    return [int(np.argmax(chi2.gradient**2 / (chi2.information.diagonal() + _FREE_TRIALS**-2)))]


def _without_state(chi2: Quadratic, layout: Layout) -> Quadratic:
    """The χ² of the trials alone, with no further ripple and a widened state."""
    directions = STATE_WIDENING * layout.state_directions(layout.without_knots)
    return add_covariance(chi2.first(layout.without_knots), directions).first(layout.trial_count)


def find_ripple(views: Quadratic, layout: Layout, band: str, explanation: Explanation) -> RippleCovariance:
    """The most likely ripple in a band whose noise is known."""
    ripple = dataclasses.replace(layout.ripples[band], noise_scale=None)
    return find_most_likely(ripple, _likelihood(views, layout, _free_trials(explanation, views, layout))).covariance


def add_ripple(chi2: Quadratic, ripple: Ripple, covariance: RippleCovariance, knots: np.ndarray) -> Quadratic:
    """Integrate a ripple out. `knots` are the places of its variables. Each period that was found has a cost."""
    shapes = ripple.root(covariance)
    root = np.zeros((chi2.gradient.shape[-1], np.count_nonzero(shapes.any(axis=0))))
    root[knots] = shapes[:, shapes.any(axis=0)]
    cost = 2 * np.log(ripple.intervals / KNOTS_PER_PERIOD) * np.count_nonzero(covariance.wave_amplitude_k)
    return with_penalty(add_covariance(chi2, root), cost)


def _ripples_of(planned: PlannedModel) -> dict[str, Ripple]:
    """A ripple for each band that can have one: the setup's, or else the usual one. In a narrow band, that is finer."""
    ripples = {ripple.band: ripple for ripple in planned.model.ripples}
    for name in (band.name for band in spectral_bands(planned) if band.name not in ripples):
        channels = planned.context.channels[name]
        usual = RippleEntry(kind="ripple", bands=[name])
        fine = usual.model_copy(update={"shortest_period_hz": channels.span_hz / _FEWEST_PERIODS})
        for entry in usual, fine:
            with contextlib.suppress(InputError):  # it has too few channels
                (ripple,) = entry.ripples("ripple", planned.context)
                ripples[name] = max(ripples.get(name, ripple), ripple, key=lambda one: one.knot_count)
    return ripples


class _BandEvidence(NamedTuple):
    views: Quadratic  # in the band's own variables, for the noise that it really has
    noise_variance: float
    covariances: list[RippleCovariance | None]  # for each `Explanation`
    chi2: list[Quadratic]  # likewise, among all variables


def _weigh_band(binned: BinnedBand, layout: Layout, band: str) -> _BandEvidence:
    views, ripple = binned.chi2_by_view(), layout.ripples.get(band)
    free = _likelihood(views, layout, range(layout.trial_count), binned.filled_count)
    variance, hiding, remaining, beside_one = 1.0, None, None, None
    if ripple and binned.filled_count:
        remaining = find_most_likely(dataclasses.replace(ripple, noise_scale=1.0), free).covariance
        with_ripple = free.in_shapes(ripple.shapes(remaining.wave_period_hz))
        found = float(with_ripple.at(ripple.variances(remaining), remaining.noise_factor**2).noise_variance)
        # If neighbouring channels are correlated, bins have more noise than stated. That would pass for evidence.
        variance = found if chi2_sigmas(found, binned.filled_count) > _SIGNIFICANT_NOISE_SIGMAS else 1.0
        hiding = beside_one = find_ripple(views / variance, layout, band, Explanation.HIDING)
        if hiding.amplitude_k > 0 or hiding.wave_amplitude_k.any():
            beside_one = find_ripple(views / variance, layout, band, Explanation.BESIDE_ONE)
    views, places = views / variance, layout.places_of(band)
    covariances = [hiding, remaining, remaining if band in layout.retrieves_ripple else None, beside_one]
    knots = np.arange(layout.without_knots, len(places))
    totals = [add_ripple(views, ripple, one, knots) if ripple and one else views.total() for one in covariances]
    return _BandEvidence(views, variance, covariances, [total.among(places, layout.size) for total in totals])


def _state_steps(chi2: Quadratic, layout: Layout, sigma: float) -> Float[np.ndarray, "state column"]:
    """The whitened state that best explains the residual, and then each trial's pattern."""
    state = slice(layout.trial_count, layout.without_knots)
    gradients = np.column_stack([chi2.gradient[state], chi2.information[state, : layout.trial_count]])
    return np.linalg.solve(chi2.information[state, state] + np.eye(layout.state_size) / sigma**2, gradients)


def _add_to_patterns(chi2: Quadratic, layout: Layout, states: Float[np.ndarray, "state trial"]) -> Quadratic:
    """The χ² if each trial also moves the whitened state."""
    substitution = np.eye(layout.size)
    substitution[layout.trial_count : layout.without_knots, : layout.trial_count] = states
    return chi2.substitute(substitution)


def _leftover(binned: BinnedBand, band: _BandEvidence, ripple: Ripple | None, steps: np.ndarray) -> Leftover:
    kept, size = steps.shape[1], len(steps)
    columns_k = binned.means_k[..., :kept] - binned.means_k[..., kept : kept + size] @ steps
    sigma_k = np.sqrt(band.noise_variance) * np.array([bins.sigma_k for bins in binned.bins])
    if ripple and (covariance := band.covariances[Explanation.REMAINING]):
        shapes_k = binned.means_k[..., kept + size :] @ ripple.root(covariance)
        weighted = (shapes_k / sigma_k[..., None] ** 2).mT
        precision = weighted @ shapes_k + np.eye(shapes_k.shape[-1])
        columns_k = columns_k - shapes_k @ np.linalg.solve(precision, weighted @ columns_k)
    return Leftover(binned.frequency_hz, sigma_k, columns_k)


def examine(member: Prepared, trial_sets: Sequence[TrialSet]) -> tuple[Solution, Evidence] | None:
    """Solve a measurement, and weigh the trials there. The first set must be that of its own model.

    The result is None if the algebra fails, as it can under a prior that is nearly flat.
    """
    with np.errstate(all="ignore"):
        solution = solve_problem(Problem(member.planned.model, jax.tree.map(np.asarray, member.observation)))
        evidence = _gather_evidence(solution, trial_sets) if solution.chi2.is_finite() else None
    is_sound = evidence and all(chi2.is_finite() and np.isfinite(chi2.misfit) for chi2 in evidence.chi2)
    return (solution, evidence) if evidence and is_sound else None


def _gather_evidence(solution: Solution, trial_sets: Sequence[TrialSet]) -> Evidence:
    problem, planned = solution.problem, trial_sets[0].planned
    layout = Layout(
        sum(len(one.trials) for one in trial_sets), len(solution.x), _ripples_of(planned), tuple(problem.ripples)
    )
    patterns = [
        patterns_k(one, problem.observation, problem.prior.split(solution.x)) for one in trial_sets if one.trials
    ]
    binned = {
        band.name: bin_band(band, solution, trial_sets, patterns, layout.ripples.get(band.name))
        for band in problem.model.bands
    }
    bands = {name: _weigh_band(one, layout, name) for name, one in binned.items()}
    whole = [add_up(band.chi2[explanation] for band in bands.values()) for explanation in Explanation]
    as_retrieved = add_up(
        band.chi2[Explanation.HIDING if name in problem.ripples else Explanation.OF_THE_SETUP]
        for name, band in bands.items()
    )
    steps = _state_steps(whole[Explanation.REMAINING], layout, STATE_WIDENING)
    plain = add_up(band.views.total().information.diagonal()[: layout.trial_count] for band in bands.values())
    found = [one for band in bands.values() if (one := band.covariances[Explanation.REMAINING])]
    imitations = _state_steps(whole[Explanation.REMAINING], layout, _IMITATING_STATE)[:, 1:]
    own_state = layout.state_directions(layout.size)
    return Evidence(
        layout=layout,
        chi2=[_add_to_patterns(add_covariance(chi2, own_state), layout, -imitations) for chi2 in whole],
        imitations=imitations,
        spectra=1,
        effects=problem.prior.root @ _state_steps(as_retrieved, layout, 1.0)[:, 1:],
        plain_information=plain,
        noise_variance=max(band.noise_variance for band in bands.values()),
        bin_count=sum(one.filled_count for one in binned.values()),
        waves_hz=next(filter(None, map(periods_hz, found)), []),
        leftovers={name: _leftover(binned[name], bands[name], layout.ripples.get(name), steps) for name in binned},
    )


def periods_hz(covariance: RippleCovariance) -> list[float]:
    """The periods of the waves that were found, the strongest first."""
    order = np.argsort(-covariance.wave_amplitude_k)[: np.count_nonzero(covariance.wave_amplitude_k)]
    return covariance.wave_period_hz[order].tolist()


def weigh_together(total: Evidence, views: int) -> list[Quadratic]:
    """The χ² of the trials alone, for each `Explanation`. `total` is the sum over spectra that share a model.

    All spectra may have the same departure from the a priori, and all their views the same ripple. Neither averages
    out, so neither must count as evidence. `views` is the number of views in all these spectra.

    A trial's pattern follows each spectrum's own state: a stronger line would need smaller changes of its gas. That too
    would add up to false evidence, so each pattern gets the mean of the parts that the state can imitate.
    """
    layout = total.layout
    totals = [_add_to_patterns(chi2, layout, total.imitations / total.spectra) for chi2 in total.chi2]
    for band, ripple in layout.ripples.items() if views > 1 else ():
        places = layout.places_of(band)
        for explanation, chi2 in zip(Explanation, totals):
            if explanation != Explanation.OF_THE_SETUP or band in layout.retrieves_ripple:
                of_band = chi2.only(places)
                as_one_view = Quadratic(of_band.misfit[None], of_band.gradient[None], of_band.information[None])
                common = find_ripple(as_one_view, layout, band, explanation)
                totals[explanation] = add_ripple(chi2, ripple, common, places[layout.without_knots :])
    return [_without_state(chi2, layout) for chi2 in totals]
