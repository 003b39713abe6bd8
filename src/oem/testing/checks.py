"""Running the properties, on one problem or on many."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import hypothesis
import numpy as np
import numpy.typing as npt
from hypothesis.strategies import SearchStrategy

from oem.errors import ProblemError, unknown
from oem.result import Result
from oem.solver import solve
from oem.testing import strategies
from oem.testing.problem import Problem
from oem.testing.properties import CHECKS, PROPERTIES, MissingResult, PropertyFailure, Violation


def solve_with_oem(problem: Problem, **options: Any) -> Result:
    """`oem.solve` in the form of a solver under test.

    Args:
        problem: as a strategy draws it.
        options: further arguments of `solve`. By default, it takes Levenberg-Marquardt to a tolerance of 1e-10.
    """
    # As functions of NumPy's arrays, the many models of a check need no program each.
    forward, jacobian = (_in_numpy(function) for function in (problem.forward, problem.jacobian))
    options = {"method": "levenberg-marquardt", "tolerance": 1e-10, "jacobian": jacobian, **options}
    covariances = problem.prior_covariance, problem.noise_covariance
    return solve(forward, problem.y, problem.xa, *covariances, mask=problem.mask, **options)


def _in_numpy(function: Callable[[Any], Any]) -> Callable[[Any], np.ndarray]:
    return lambda x: np.asarray(function(np.asarray(x)))


def check_property(name: str, solver: Callable[[Problem], Any], problem: Problem, *, tolerance: float = 1e-3) -> None:
    """Check one property on one problem, as in a test of your own. Raise a `PropertyFailure` if it does not hold.

    Args:
        name: one of `PROPERTIES`.
        solver: as for `check_solver`.
        problem: as a strategy draws it.
        tolerance: in posterior sigmas for the state, and as a share for the rest.
    """
    if name not in CHECKS:
        raise unknown(name, CHECKS, "property")
    try:
        CHECKS[name](solver, problem, tolerance)
    except Violation as error:
        raise PropertyFailure(f"{name}: {error}\n{problem!r}") from error.__cause__
    except MissingResult as error:
        warnings.warn(f"{name} is not checked, since the solver gives no {error}.", RuntimeWarning, stacklevel=2)


def check_solver(
    solver: Callable[[Problem], Any],
    problems: SearchStrategy[Problem] | None = None,
    *,
    properties: Sequence[str] = PROPERTIES,
    examples: int = 25,
    tolerance: float = 1e-3,
) -> None:
    """Check a solver on many problems. A `PropertyFailure` shows the smallest on which a property does not hold.

    The same call always draws the same problems.

    Args:
        solver: takes a `Problem`, and gives an object or a dictionary with `x` and `covariance`. If it also has
            `averaging_kernel`, `dof`, `noise_error_covariance`, `smoothing_error_covariance` or `converged`, they are
            checked too.
        problems: a strategy. By default, `problems()`.
        properties: the names of those to check, in turn.
        examples: how many problems each property gets.
        tolerance: in posterior sigmas for the state, and as a share for the rest.
    """
    names = [properties] if isinstance(properties, str) else properties
    if not names or examples < 1:
        raise ProblemError("nothing would be checked. Name at least one property, and allow at least one example.")
    settings = hypothesis.settings(
        max_examples=examples,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=(hypothesis.Phase.generate, hypothesis.Phase.shrink),
    )
    for name in names:

        def holds(name: str, problem: Problem) -> None:
            check_property(name, solver, problem, tolerance=tolerance)

        drawn = strategies.problems() if problems is None else problems
        hypothesis.seed(0)(settings(hypothesis.given(problem=drawn)(holds)))(name)


def check_model(
    forward: Callable[[Any], Any],
    xa: npt.ArrayLike,
    prior_covariance: Any,
    noise_covariance: Any,
    *,
    jacobian: Callable[[Any], Any] | None = None,
    properties: Sequence[str] = ("jacobian_matches_differences", "closed_form", "coverage"),
    examples: int = 5,
    tolerance: float = 1e-3,
) -> None:
    """Check a forward model, with `oem` as the solver: its Jacobian, that it can be solved, and that its errors hold.

    Args:
        forward: maps a state vector to a measurement.
        xa: [state] the a priori.
        prior_covariance: a matrix, variances or a structured covariance. The truths are drawn from it.
        noise_covariance: likewise.
        jacobian: maps a state to [measurement, state]. By default, autodiff.
        properties: the names of those to check. `coverage` solves twice for each element and each measurement.
        examples: how many truths each property gets.
        tolerance: as for `check_solver`.
    """
    drawn = strategies.problems_of(forward, xa, prior_covariance, noise_covariance, jacobian=jacobian)
    check_solver(solve_with_oem, drawn, properties=properties, examples=examples, tolerance=tolerance)
