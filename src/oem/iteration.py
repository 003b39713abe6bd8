"""The iteration, in whitened variables z with x = xa + L z and L Lᵀ = Sa. Equations are those of Rodgers (2000)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from oem.algebra import assign, branch, cholesky, namespace, placeholder, repeat, select, solve_factorised
from oem.arrays import Array, Scalar, State, StateMatrix
from oem.errors import ProblemError, unknown
from oem.quadratic import Quadratic
from oem.roots import Spans, whiten_information
from oem.status import Status

METHODS = ("linear", "gauss-newton", "levenberg-marquardt")
_RUNNING = np.array(-1, "int32")
_MAX_DAMPING = 1e16


class History(NamedTuple):
    """One row for the start and for each step tried; NaN after the last. A rejected step repeats the row before."""

    x: Float[Array, "*step state"]
    cost: Float[Array, "*step"]
    damping: Float[Array, "*step"]
    step_size: Float[Array, "*step"]  # d² of the Gauss-Newton step from this state (5.29)


class Iteration(NamedTuple):
    z: State
    x: State
    chi2: Quadratic  # about x
    extra: Any  # what the linearisation at x gave besides
    cost: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History


@dataclasses.dataclass(frozen=True)
class Options:
    method: str = "gauss-newton"
    max_iterations: int = 50
    exact_jacobian: bool = True  # if not, the steps end near the least cost, but not at it
    negligible: float = 1e-8  # a step under this share of the threshold is not worth another evaluation
    exact_cost: bool = True  # if not, as in float32, rounding changes it by more than the last steps do

    @property
    def cost_judges_steps(self) -> bool:
        """Whether a step that raises the cost must be a bad one."""
        return self.exact_jacobian and self.exact_cost

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown(self.method, METHODS, "method")
        if self.max_iterations < 1:
            raise ProblemError(f"max_iterations is {self.max_iterations}. Allow at least 1.")


class _Loop(NamedTuple):
    best: Iteration
    trial_z: State
    damping: Float[Array, ""]
    finishing: Bool[Array, ""]  # the trial is the last step: it passed the convergence test


def iterate(
    linearise: Callable[[State], tuple[Quadratic, Any]],
    xa: State,
    root: StateMatrix,
    threshold: Scalar,
    options: Options,
    *,
    start_z: State | None = None,
    blocks: Spans = (),
) -> Iteration:
    """Minimise misfit + zᵀz. Converged means that a Gauss-Newton step had d² under `threshold` (5.29).

    That step is still taken. The result holds the cost and the linearisation of the state that it reports.
    `blocks` are those of the root, if it has several. With NumPy arrays, nothing is traced.
    """
    xp = namespace(xa, root, start_z)
    z = xp.zeros(root.shape[1]) if start_z is None else start_z
    linearise, nothing = placeholder(linearise, xp.asarray(xa))
    linearised: Any = nothing or (None, None)
    rows = options.max_iterations + 1
    history = History(*(xp.full(shape, np.nan, float) for shape in [(rows, len(xa)), rows, rows, rows]))
    unstarted = Iteration._make((z, xa, *linearised, np.array(np.inf), _RUNNING, np.int32(-1), history))

    def advance(state: _Loop) -> _Loop:
        x = xa + root @ state.trial_z
        return _step(state, x, linearise(x), root=root, threshold=threshold, options=options, blocks=blocks)

    start = _Loop(best=unstarted, trial_z=z, damping=np.zeros(()), finishing=np.array(False))
    return repeat(advance, start, as_long_as=lambda state: state.best.status == _RUNNING).best


def _normal_equations(chi2: Quadratic, root: StateMatrix, z: State, blocks: Spans) -> tuple[StateMatrix, State]:
    """The matrix and the right-hand side of a step in z. The matrix does not yet hold the prior's identity."""
    return whiten_information(chi2.information, root, blocks), chi2.gradient @ root - z


def _damped_step(normal: StateMatrix, downhill: State, damping: Scalar) -> State:
    return solve_factorised(cholesky(normal + (1 + damping) * np.eye(len(downhill))), downhill)


def _step(
    state: _Loop,
    x: State,
    linearised: tuple[Quadratic, Any],
    *,
    root: StateMatrix,
    threshold: Scalar,
    options: Options,
    blocks: Spans,
) -> _Loop:
    """Judge the trial state, and propose the next (5.9 and 5.36)."""
    xp, old, new = namespace(x), state.best, linearised[0]
    count = old.iterations + 1
    damped = options.method == "levenberg-marquardt"
    cost = new.misfit + state.trial_z @ state.trial_z
    finite = xp.isfinite(cost) & xp.isfinite(new.gradient).all() & xp.isfinite(new.information).all()
    is_better = cost <= old.cost
    if damped and not options.cost_judges_steps:
        normal, downhill = _normal_equations(new, root, state.trial_z, blocks)
        is_better |= _damped_step(normal, downhill, 0.0) @ downhill < old.history.step_size[count - 1]
    accepted = (count == 0) | (finite & (is_better | (not damped)))
    trial, kept = (state.trial_z, x, *linearised, cost), (old.z, old.x, old.chi2, old.extra, old.cost)
    z, x, chi2, extra, cost = select(accepted, trial, kept)

    normal, downhill = _normal_equations(chi2, root, z, blocks)
    newton = _damped_step(normal, downhill, 0.0)
    step_size = newton @ downhill
    finishing = step_size < threshold
    damping, step = state.damping, newton
    if damped:
        damping = xp.where(accepted, xp.where(damping > 1, damping / 10, 0.0), xp.maximum(10 * damping, 1.0))
        damping = xp.where(finishing, 0.0, damping)
        step = branch(damping > 0, lambda: _damped_step(normal, downhill, damping), lambda: newton)

    # A damped run may reject its last step for rounding alone. An undamped one must still pass the test after it.
    settled = (state.finishing & finishing & finite) | (step_size < options.negligible * threshold)
    outcomes = {
        Status.NOT_FINITE: ~finite & ((count == 0) | (not damped) | state.finishing),
        Status.SINGULAR: ~xp.isfinite(step_size),
        Status.CONVERGED: count == 1 if options.method == "linear" else settled & (count > 0),
        Status.STALLED: damping > _MAX_DAMPING,
        Status.MAX_ITERATIONS: count >= options.max_iterations,
    }
    status = _RUNNING
    for code, is_reached in reversed(outcomes.items()):  # the first that is reached counts
        status = select(is_reached, np.array(code, "int32"), status)
    row = x, cost, state.damping, step_size
    history = History(*(assign(table, count, value) for table, value in zip(old.history, row)))
    best = Iteration(z, x, chi2, extra, cost, status, count, history)
    return _Loop(best=best, trial_z=z + step, damping=damping, finishing=finishing)
