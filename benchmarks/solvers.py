"""`oem` beside SciPy, Optimistix and pyOptimalEstimation, on hard least-squares problems.

pip install optimistix pyOptimalEstimation
python benchmarks/solvers.py NIST_FOLDER [--write]

The folder holds the 27 .dat files of NIST's Statistical Reference Datasets for non-linear regression. The exit status
is 1 if `oem` misses one of them.
"""

import contextlib
import functools
import io
import sys
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
import optimistix
from pyOptimalEstimation import optimalEstimation
from scipy.optimize import least_squares

import oem
from hard_problems import more_garbow_hillstrom, nist
from tables import markdown, publish

MOST_EVALUATIONS = 1000
TOLERANCE = 1e-12
WIDTH = 1e8  # of the prior, in units of each start value or of 1


class Found(NamedTuple):
    x: np.ndarray
    evaluations: int
    has_converged: bool
    seconds: float = np.nan


def prior_variances(start):
    return (WIDTH * np.maximum(abs(start), 1)) ** 2


@functools.cache
def compiled(forward):
    return jax.jit(forward), jax.jit(jax.jacfwd(forward))


@functools.partial(jax.jit, static_argnums=0)
def _by_oem(forward, y, start, variances, sigma):
    options = {"method": "levenberg-marquardt", "max_iterations": MOST_EVALUATIONS, "tolerance": TOLERANCE}
    result = oem.solve(forward, y, start, variances, sigma**2, **options)
    return result.x, result.iterations + 1, result.converged


def by_oem(problem):
    found = _by_oem(problem.forward, problem.y, problem.start, prior_variances(problem.start), problem.sigma)
    return Found(*jax.device_get(found))


def by_scipy(problem, method):
    forward, jacobian = compiled(problem.forward)
    found = least_squares(
        lambda x: (np.asarray(forward(x)) - problem.y) / problem.sigma,
        problem.start,
        lambda x: np.asarray(jacobian(x)) / problem.sigma,
        method=method,
        max_nfev=MOST_EVALUATIONS,
        **dict.fromkeys(("ftol", "xtol", "gtol"), TOLERANCE),
    )
    return Found(found.x, found.nfev, found.success)


@functools.partial(jax.jit, static_argnums=0)
def _by_optimistix(forward, y, start, sigma):
    solver = optimistix.LevenbergMarquardt(rtol=TOLERANCE, atol=TOLERANCE)
    found = optimistix.least_squares(
        lambda x, _: (forward(x) - y) / sigma, solver, start, max_steps=MOST_EVALUATIONS, throw=False
    )
    return found.value, found.stats["num_steps"], found.result == optimistix.RESULTS.successful


def by_optimistix(problem):
    return Found(*jax.device_get(_by_optimistix(problem.forward, problem.y, problem.start, problem.sigma)))


def by_py_optimal_estimation(problem):
    """It inverts the prior, so it gets the state in units of the start. It has no trust region."""
    forward, jacobian = compiled(problem.forward)
    unit, calls = np.maximum(abs(problem.start), 1), []

    def counted(x):
        calls.append(x)
        return np.asarray(forward(unit * x.values))

    names = [[f"{letter}{k}" for k in range(size)] for letter, size in [("x", len(unit)), ("y", len(problem.y))]]
    prior, noise = WIDTH**2 * np.eye(len(unit)), problem.sigma**2 * np.eye(len(problem.y))
    peer = optimalEstimation(
        *(names[0], problem.start / unit, prior, names[1], problem.y, noise, counted),
        userJacobian=lambda x, *_: np.asarray(jacobian(unit * x.values)) * unit,
        convergenceFactor=1 / TOLERANCE,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        has_converged = peer.doRetrieval(maxIter=MOST_EVALUATIONS)
    return Found(unit * np.asarray(peer.x_op if has_converged else calls[-1]), len(calls), has_converged)


SOLVERS = {
    "`oem`, Levenberg-Marquardt": by_oem,
    "SciPy, `trf`": functools.partial(by_scipy, method="trf"),
    "SciPy, `lm` (MINPACK)": functools.partial(by_scipy, method="lm"),
    "Optimistix, Levenberg-Marquardt": by_optimistix,
    "pyOptimalEstimation": by_py_optimal_estimation,
}


def timed(solver, problem):
    """The second run, so that no compilation counts."""
    try:
        if solver is not by_py_optimal_estimation:  # it is slow, and calls the programs that SciPy has warmed
            solver(problem)
        start_s = time.perf_counter()
        return solver(problem)._replace(seconds=time.perf_counter() - start_s)
    except (ValueError, AssertionError, np.linalg.LinAlgError):  # a peer gives up
        return Found(np.nan * problem.start, 0, False)


def solved_by_each(problem, results):
    """Four digits of every certified parameter; or else the least sum of squares that any solver found."""
    if problem.certified is not None:
        return [np.allclose(found.x, problem.certified, rtol=1e-4, atol=0) for found in results]
    sums = np.array([np.sum(np.asarray(compiled(problem.forward)[0](found.x)) ** 2) for found in results])
    return sums <= np.nanmin(sums) * (1 + 1e-4) + 1e-10


def measure(title, problems):
    results = [[timed(solver, problem) for solver in SOLVERS.values()] for problem in problems]
    is_solved = np.array([solved_by_each(*pair) for pair in zip(problems, results)]).T
    in_common = is_solved[:-1].all(axis=0)
    rows = []
    for name, own, solved in zip(SOLVERS, zip(*results), is_solved):
        print(name, "misses", [problem.name for problem, is_right in zip(problems, solved) if not is_right], flush=True)
        evaluations, has_converged, seconds = np.array([found[1:] for found in own], float).T
        counted = in_common & solved
        medians = f"{np.median(evaluations[counted]):.0f}", f"{1e3 * np.median(seconds[counted]):.1f}"
        total = int(evaluations[counted].sum()) if (counted == in_common).all() else ""
        rows.append([name, solved.sum(), (solved & has_converged.astype(bool)).sum(), total, *medians])
    header = [f"{title}: {len(problems)} runs", "Solved", "And says so", "Evaluations: sum", "Median", "Median ms"]
    return markdown(header, rows), is_solved[0].all()


def main():
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        raise SystemExit(__doc__)
    warnings.simplefilter("ignore")
    of_nist, solves_all = measure("NIST", list(nist(sys.argv[1])))
    of_others, _ = measure("Moré, Garbow and Hillstrom", list(more_garbow_hillstrom()))
    publish("validation.md", "hard-problems", f"{of_nist}\n\n{of_others}")
    return not solves_all


if __name__ == "__main__":
    sys.exit(main())
