"""The checks that need the solution's state, and the arrays that the checks of the residual need."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.profile import GasProfile, gas_profiles
from instruments.forward.element import Element, WholeState
from instruments.forward.model import Signals, Spectra
from instruments.retrieval.estimation.problem import Solution
from instruments.sensor.robust import chi2_sigmas
from instruments.status import Doubt
from oem.algebra import cholesky, solve_factorised, solve_lower
from oem.diagnostics import has_lost_digits, standard_deviation
from oem.roots import is_unused, whiten_information
from rtcore.arrays import Array, add_up, namespace

_FAR_SIGMAS = 4.0
_LEAST_FAR_COST = 9.0  # a state that is barely measured can move improbably far, and still be near its prior
_NEGATIVE_SIGMAS = 4.0
_LEAST_LINE_CHI2, _LEAST_LINE_SHARE = 9.0, 0.01


class StateChecks(NamedTuple):
    doubts: Array  # the bits of `Doubt` that the state decides
    explained_k: Spectra  # the fit, if the prior did not hold back what is far from it
    line_k: Spectra  # what the a priori of the retrieved gases adds to the spectrum, to first order
    ripple_k: dict[str, Float[Array, "_view _knot"]]  # of that fit, for the bands that have one
    line_hz: dict[str, Float[Array, ""]]  # of each gas's strongest line in the main band
    is_lost: Bool[Array, " element"]  # unmeasured in part, under a prior that is flat or too wide for float64


class _Whitened(NamedTuple):
    """One element in units of its prior."""

    inverse_root: Float[Array, "size size"]
    covariance: Float[Array, "size size"]  # of the posterior


def examine_state(solution: Solution, state: WholeState) -> StateChecks:
    xp = namespace(state.x)
    problem = solution.problem
    whitened = [_Whitened(*problem.prior.whiten(state.posterior.covariance, span)) for span in problem.prior.spans]
    is_far, widening = _far_elements(solution, whitened)
    explained = _with_wider_prior(solution, widening)
    gases = {gas: problem.span_of(gas) for gas in gas_profiles(problem.model.retrieved)}
    lines: dict[str, Signals] = {
        gas.name: solution.fit.change(_amounts(gas, state, span)[1], span) for gas, span in gases.items()
    }
    explained_k, line_k = {}, {}
    ripple_k = {band: problem.ripple_knots_k(band, explained[band]) for band in problem.ripples}
    for band in problem.model.bands:
        signal = explained[band.name]
        explained_k[band.name] = band.spectrometer.channels_k(signal, ripple_k.get(band.name))
        all_lines = add_up([xp.zeros_like(signal), *(line[band.name] for line in lines.values())])
        line_k[band.name] = band.spectrometer.channels_k(all_lines)

    is_negative = xp.array([_is_negative(gas, state, span) for gas, span in gases.items()], bool).any()
    doubts = (
        int(Doubt.FAR_FROM_PRIOR) * is_far
        + int(Doubt.NEGATIVE_GAS) * is_negative
        + int(Doubt.NO_LINE) * _line_is_missing(gases, state, dict(zip(problem.model.retrieved, whitened)))
    )
    spectrometers = {band.name: band.spectrometer for band in problem.model.bands}
    line_hz = {
        prefix: spectrometers[band].peak_hz(lines[gas.name][band])
        for gas in gases
        for prefix, band in problem.bands_with_line(gas).items()
    }
    return StateChecks(
        doubts=doubts,
        explained_k=explained_k,
        line_k=line_k,
        ripple_k=ripple_k,
        line_hz=line_hz,
        is_lost=_lost_elements(solution, state, whitened),
    )


def _lost_elements(solution: Solution, state: WholeState, whitened: list[_Whitened]) -> Bool[Array, " element"]:
    xp, problem = namespace(state.x), solution.problem
    variances = xp.concatenate([xp.zeros(0), *(element.covariance.diagonal() for element in whitened)])
    is_inexact = has_lost_digits(solution.chi2.information, state.prior_root, variances)
    error = standard_deviation(state.posterior.covariance)
    by_element = zip(problem.model.retrieved, problem.prior.spans)
    return xp.array(
        [is_inexact[span].any() | element.is_undetermined(error[span]) for element, span in by_element], bool
    )


def _far_elements(solution: Solution, whitened: list[_Whitened]) -> tuple[Bool[Array, ""], Float[Array, " state"]]:
    """Find the elements that are farther from their a priori than their prior allows.

    The result tells whether there is any, and has the factors on the prior's variances that would allow them. If the
    prior holds, the whitened solution scatters with the covariance I − Ŝ (Rodgers 2000, Eq. 12.12).
    """
    xp = namespace(solution.x)
    flags: list[Array] = [xp.array(False)]
    factors = [xp.zeros(0)]
    for span, element in zip(solution.problem.prior.spans, whitened):
        z = solution.z[span]
        scatter = xp.eye(len(z)) - element.covariance
        cost, expected = z @ z, xp.trace(scatter)
        freedom = expected**2 / xp.sum(scatter**2)  # of the χ² with the same mean and variance
        flags.append((cost > _LEAST_FAR_COST) & (chi2_sigmas(cost / expected, freedom) > _FAR_SIGMAS))
        factors.append(xp.full(len(z), xp.where(flags[-1], cost, 1.0)))
    return xp.array(flags).any(), xp.concatenate(factors)


def _with_wider_prior(solution: Solution, widening: Float[Array, " state"]) -> Signals:
    """The signals after one linear step with a wider prior.

    A real extreme or a folded parameter then leaves no residual.
    """
    xp = namespace(widening)
    problem, fit = solution.problem, solution.fit
    root, z = problem.root_with_parameters(solution.z)
    chi2 = problem.compare(fit) if problem.folds_parameters else solution.chi2
    precision = 1 / xp.concatenate([widening, np.ones(len(z) - len(widening))])
    blocks = () if problem.folds_parameters else problem.prior.blocks
    factor = cholesky(whiten_information(chi2.information, root, blocks) + xp.diag(precision))
    step = root @ solve_factorised(factor, chi2.gradient @ root - precision * z)
    return {band: fit.signals[band] + change for band, change in fit.change(step).items()}


def _amounts(gas: GasProfile, state: WholeState, span: slice) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """The retrieved and the a priori profile, as changes of the state about the solution."""
    xp, x, xa = namespace(state.x), state.x[span], state.apriori[span]
    return (xp.ones_like(x), xp.exp(xa - x)) if gas.state_unit == "log" else (x, xa)


def _is_negative(gas: GasProfile, state: WholeState, span: slice) -> Bool[Array, ""]:
    xp = namespace(state.x)
    error = xp.hypot(state.noise_error[span], state.smoothing_error[span])
    return xp.any(_amounts(gas, state, span)[0] < -_NEGATIVE_SIGMAS * error)


def _line_is_missing(
    gases: dict[GasProfile, slice], state: WholeState, whitened: dict[Element, _Whitened]
) -> Bool[Array, ""]:
    """Whether the line of the first retrieved gas is missing.

    Only the part that no other element can imitate counts, and only the part that the prior lets change. If a singular
    prior leaves too little of the line free to tell, there is no doubt.
    """
    xp = namespace(state.x)
    if not gases:
        return np.array(False)
    gas, span = next(iter(gases.items()))
    inverse_root, covariance = whitened[gas]
    amounts = inverse_root @ xp.stack(_amounts(gas, state, span), 1)
    found_chi2, expected_chi2 = xp.sum(solve_lower(cholesky(covariance), amounts) ** 2 - amounts**2, axis=0)
    can_tell = ~is_unused(state.prior_root[span, span]).any() | (expected_chi2 > _LEAST_LINE_CHI2)
    return can_tell & (found_chi2 < _LEAST_LINE_CHI2 + _LEAST_LINE_SHARE**2 * expected_chi2)
