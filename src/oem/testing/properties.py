"""What holds for every optimal estimate. Each property takes a solver and a problem, and raises if it does not hold."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from oem.forward import central_differences
from oem.testing.problem import (
    UNIT_DECADES,
    Problem,
    change_state,
    in_other_units,
    linearise,
    measure,
    reorder_measurements,
    roots_of,
    state_scales,
)

Solver: TypeAlias = Callable[[Problem], Any]

_LEAST_SIGMA = 1e-6  # of an element's scale. It stands in for a posterior sigma of zero.
_COVERAGE_IF_NOT_LINEAR = 0.25  # in each variance
_SEED = 0


class PropertyFailure(AssertionError):
    """A property does not hold. The message names it, and shows the problem."""


class Violation(Exception):
    """What is wrong, in words."""


class MissingResult(Exception):
    """The solver does not give what a property needs."""


class _Answer(NamedTuple):
    """What a solver gave. All but the first two may be None."""

    x: Any
    covariance: Any
    averaging_kernel: Any = None
    dof: Any = None
    noise_error_covariance: Any = None
    smoothing_error_covariance: Any = None


def _ask(solver: Solver, problem: Problem) -> _Answer:
    try:
        given = solver(problem)
    except Exception as error:
        raise Violation(f"the solver raised {error!r}.") from error
    get = given.get if isinstance(given, Mapping) else lambda name: getattr(given, name, None)
    if get("x") is None or get("covariance") is None:
        raise TypeError("a solver must give an object or a dictionary with at least x and covariance.")
    if get("converged") is not None and not get("converged"):
        raise Violation("the solver did not converge.")
    arrays = {name: np.asarray(get(name), float) for name in _Answer._fields if get(name) is not None}
    for name, values in arrays.items():
        shape = problem.xa.shape * {"x": 1, "dof": 0}.get(name, 2)
        if values.shape != shape or not np.isfinite(values).all():
            raise Violation(f"{name} must be finite and have the shape {shape}, but is {values}.")
    if "averaging_kernel" in arrays:
        arrays.setdefault("dof", np.trace(arrays["averaging_kernel"]))
    return _Answer(**arrays)


def _sigmas(answer: _Answer, problem: Problem) -> np.ndarray:
    return np.sqrt(abs(answer.covariance.diagonal())) + _LEAST_SIGMA * state_scales(problem)


def _require_small(misses: np.ndarray | float, tolerance: float, words: str) -> None:
    """`words` have a place for the largest miss."""
    if not (largest := np.max(misses)) <= tolerance:
        raise Violation(f"{words.format(f'{largest:.3g}')}; at most {tolerance:g} is allowed.")


def _require_alike(found: _Answer, expected: _Answer, problem: Problem, tolerance: float, other: str) -> None:
    sigma, scales = _sigmas(expected, problem), state_scales(problem)
    squares, ratios = np.outer(sigma, sigma), scales[:, None] / scales
    units = _Answer(sigma, squares, ratios, 1.0, squares, squares)
    words = {"x": " of its sigmas", "averaging_kernel": "", "dof": ""}
    for name, one, two, unit in zip(_Answer._fields, found, expected, units):
        if one is not None and two is not None:
            text = f"{name} differs from {other} by {{}}{words.get(name, ' of the variances')}"
            _require_small(abs(one - two) / unit, tolerance, text)


def _closed_form_of(problem: Problem) -> tuple[_Answer, np.ndarray]:
    """The solution of a linear problem, by the singular values of its whitened Jacobian. Also give those."""
    problem = problem.without_masked()
    prior_root, noise_root = roots_of(problem)
    jacobian, noise_sigma = np.asarray(problem.jacobian(problem.xa)), np.linalg.norm(noise_root, axis=1)
    whitening = np.linalg.inv(noise_root / noise_sigma[:, None]) / noise_sigma
    left, signals, right = np.linalg.svd(whitening @ jacobian @ prior_root)
    count, patterns = len(signals), prior_root @ right.T
    unresolved = 1 / (1 + np.pad(signals, (0, len(right) - count)) ** 2)
    by_noise = patterns[:, :count] * signals * unresolved[:count]
    gain = by_noise @ left[:, :count].T @ whitening
    answer = _Answer(
        x=problem.xa + gain @ (problem.y - np.asarray(problem.forward(problem.xa))),
        covariance=(patterns * unresolved) @ patterns.T,
        averaging_kernel=gain @ jacobian,
        dof=(1 - unresolved).sum(),
        noise_error_covariance=by_noise @ by_noise.T,
        smoothing_error_covariance=(patterns * unresolved**2) @ patterns.T,
    )
    return answer, signals


def jacobian_matches_differences(_: Solver, problem: Problem, tolerance: float) -> None:
    scales, noise_sigma = state_scales(problem), np.sqrt(problem.noise_covariance.diagonal())
    differences = central_differences(lambda x: np.asarray(problem.forward(x)), problem.truth, scales)
    stated = np.asarray(problem.jacobian(problem.truth))
    if stated.shape != differences.shape:
        raise Violation(f"the Jacobian has the shape {stated.shape}, but must have {differences.shape}.")
    in_sigmas = scales / noise_sigma[:, None]
    rounding = 1e-6 * abs(np.asarray(problem.forward(problem.truth)) / noise_sigma).max()
    sizes = np.maximum(abs(differences * in_sigmas).max(axis=0), rounding + _LEAST_SIGMA)
    misses = (abs(stated - differences) * in_sigmas).max(axis=0) / sizes
    words = f"at the truth, column {np.argmax(misses)} of the Jacobian differs from differences by {{}} of its size"
    _require_small(misses, tolerance, words)


def closed_form(solver: Solver, problem: Problem, tolerance: float) -> None:
    answer = _ask(solver, problem)
    _require_alike(answer, _closed_form_of(linearise(problem, answer.x))[0], problem, tolerance, "the closed form")


def _require_invariant(
    solver: Solver, problem: Problem, changed: Problem, back: np.ndarray, tolerance: float, other: str
) -> None:
    """`back` takes a change of the changed problem's state to a change of the first one's."""
    plain, answer = _ask(solver, problem), _ask(solver, changed)
    undone = _Answer(problem.xa + back @ (answer.x - changed.xa), back @ answer.covariance @ back.T, dof=answer.dof)
    _require_alike(undone, plain, problem, tolerance, other)


def invariance_to_units(solver: Solver, problem: Problem, tolerance: float) -> None:
    for first in (-UNIT_DECADES, UNIT_DECADES):
        of_state, of_y = np.linspace(first, -first, len(problem.xa)), np.linspace(-first, first, len(problem.y))
        changed = in_other_units(problem, of_state, of_y)
        _require_invariant(solver, problem, changed, np.diag(10.0**-of_state), tolerance, "that in other units")


def invariance_to_order(solver: Solver, problem: Problem, tolerance: float) -> None:
    forth = np.roll(np.eye(len(problem.xa)), 1, axis=0)
    changed = change_state(problem, forth, forth.T, offset=np.zeros(len(forth)))
    changed = reorder_measurements(changed, np.arange(len(problem.y))[::-1])
    _require_invariant(solver, problem, changed, forth.T, tolerance, "that in another order")


def invariance_to_reparametrisation(solver: Solver, problem: Problem, tolerance: float) -> None:
    generator, scales = np.random.default_rng(_SEED), state_scales(problem)
    rotation = np.linalg.qr(generator.normal(size=(len(scales), len(scales))))[0]
    mixing = rotation * np.linspace(1, 2, len(scales))
    back = scales[:, None] * np.linalg.inv(mixing)
    changed = change_state(problem, mixing / scales, back, offset=generator.normal(size=len(scales)))
    _require_invariant(solver, problem, changed, back, tolerance, "that for a mixed and shifted state")


def bounds_on_dof(solver: Solver, problem: Problem, tolerance: float) -> None:
    answer = _ask(solver, problem)
    if answer.dof is None:
        raise MissingResult("averaging_kernel or dof")
    signals = _closed_form_of(linearise(problem, answer.x))[1]
    rank = np.count_nonzero(signals > 1e-12 * signals.max())
    words = f"the degrees of freedom, {answer.dof:.6g}, lie outside 0 to the rank {rank} by {{}}"
    _require_small(max(-answer.dof, answer.dof - rank), tolerance, words)
    if answer.averaging_kernel is not None:
        scales = state_scales(problem)
        values = np.linalg.eigvals(answer.averaging_kernel * scales / scales[:, None])
        _require_small(abs(values - np.clip(values.real, 0, 1)), tolerance, "a kernel's eigenvalue leaves 0 to 1 by {}")


def information_grows(solver: Solver, problem: Problem, tolerance: float) -> None:
    problem = linearise(problem, problem.truth)
    answers = [_ask(solver, problem)]
    if problem.mask.sum() > 1:
        mask = problem.mask & (np.arange(len(problem.y)) != np.flatnonzero(problem.mask)[-1])
        answers.append(_ask(solver, dataclasses.replace(problem, mask=mask, y=np.where(mask, problem.y, np.nan))))
    answers.append(_Answer(problem.xa, problem.prior_covariance, dof=0.0))
    for more, fewer in zip(answers, answers[1:]):
        sigma = _sigmas(fewer, problem)
        growth = np.linalg.eigvalsh((more.covariance - fewer.covariance) / np.outer(sigma, sigma))
        _require_small(growth, tolerance, "with more measurements, a variance grows by {} of itself")
        if more.dof is not None:
            _require_small(fewer.dof - more.dof, tolerance, "with more measurements, the degrees of freedom fall by {}")


def errors_add_up(solver: Solver, problem: Problem, tolerance: float) -> None:
    answer = _ask(solver, problem)
    if answer.noise_error_covariance is None or answer.smoothing_error_covariance is None:
        raise MissingResult("noise_error_covariance and smoothing_error_covariance")
    summed = _Answer(answer.x, answer.noise_error_covariance + answer.smoothing_error_covariance)
    _require_alike(summed, answer, problem, tolerance, "the sum of those of noise and smoothing")


def coverage(solver: Solver, problem: Problem, tolerance: float) -> None:
    """The errors must scatter as the solver states.

    Random draws would need thousands of solutions to show a tenth. The truth and the noise are therefore moved by one
    sigma to each side along each of their independent patterns. For a linear problem, that gives the scatter exactly.
    """
    prior_root, noise_root = roots_of(problem)
    causes = [(pattern, 0 * problem.mask) for pattern in prior_root.T] + [(0.0, pattern) for pattern in noise_root.T]
    signs = (1,) if problem.is_linear else (1, -1)
    scatter, stated = np.zeros((2, len(problem.xa)))
    for departure, noise in causes:
        for sign in signs:
            moved = measure(problem, problem.xa + sign * departure, sign * noise)
            answer = _ask(solver, moved)
            variances = _sigmas(answer, problem) ** 2
            scatter += (answer.x - moved.truth) ** 2 / variances / len(signs)
            stated += answer.covariance.diagonal() / variances / len(signs) / len(causes)
    worst = np.argmax(abs(scatter - stated))
    words = f"the errors of element {worst} have {scatter[worst]:.3g} times the stated variance, a miss of {{}}"
    _require_small(abs(scatter - stated), tolerance if problem.is_linear else _COVERAGE_IF_NOT_LINEAR, words)


CHECKS: dict[str, Callable[[Solver, Problem, float], None]] = {
    check.__name__: check
    for check in (
        jacobian_matches_differences,
        closed_form,
        invariance_to_units,
        invariance_to_order,
        invariance_to_reparametrisation,
        bounds_on_dof,
        information_grows,
        errors_add_up,
        coverage,
    )
}
PROPERTIES = tuple(CHECKS)
"""The names of the properties."""
