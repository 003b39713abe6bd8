"""The iteration, in whitened variables z with x = xa + L z and L Lᵀ = Sa. Equation numbers are Rodgers (2000)'s."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from oem.arrays import Array, Scalar, State, StateMatrix
from oem.errors import ProblemError, unknown
from oem.roots import Spans, cholesky, whitened
from oem.staging import hoisted
from oem.status import Status

METHODS = ("linear", "gauss-newton", "levenberg-marquardt")
_RUNNING = -1
_MAX_DAMPING = 1e16


class Linearisation(NamedTuple):
    """All that a step needs to know of the measurement, with r = y − F(x) and K the Jacobian at x."""

    misfit: Float[Array, ""]  # rᵀ Se⁻¹ r
    gradient: State  # Kᵀ Se⁻¹ r
    information: StateMatrix  # Kᵀ Se⁻¹ K
    extra: Any = None  # kept for the caller


class History(NamedTuple):
    """One row for the start and for each step tried; NaN after the last. A rejected step repeats the row before."""

    x: Float[Array, "*step state"]
    cost: Float[Array, "*step"]
    damping: Float[Array, "*step"]
    step_size: Float[Array, "*step"]  # d² of the Gauss-Newton step from this state (5.29)


class Iteration(NamedTuple):
    z: State
    x: State
    at_solution: Linearisation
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
    linearise: Callable[[State], Linearisation],
    xa: State,
    root: StateMatrix,
    threshold: Scalar,
    options: Options,
    *,
    start_z: State | None = None,
    traceable: bool = True,
    blocks: Spans = (),
) -> Iteration:
    """Minimise misfit + zᵀz. Converged means that a Gauss-Newton step had d² under `threshold` (5.29).

    That step is still taken. The result holds the cost and the linearisation of the state that it reports.
    `blocks` are those of the root, if it has several.
    """
    z = jnp.zeros(root.shape[1]) if start_z is None else start_z
    if traceable:
        linearise, shapes = hoisted(linearise, xa)
    else:
        shapes = linearise(xa + root @ z)
    first = unstarted(z=z, xa=xa, shapes=shapes, options=options)
    state = _Loop(best=first, trial_z=z, damping=jnp.zeros(()), finishing=jnp.array(False))

    def advance(state: _Loop) -> _Loop:
        x = xa + root @ state.trial_z
        return _step(state=state, x=x, new=linearise(x), root=root, threshold=threshold, options=options, blocks=blocks)

    if traceable:
        return jax.lax.while_loop(lambda state: state.best.status == _RUNNING, advance, state).best
    while state.best.status == _RUNNING:
        state = advance(state)
    return state.best


def unstarted(*, z: State, xa: State, shapes: Any, options: Options) -> Iteration:
    """An iteration before its first step. `shapes` are those of a linearisation."""
    rows = jnp.full(options.max_iterations + 1, jnp.nan)
    return Iteration(
        z=z,
        x=xa,
        at_solution=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
        cost=jnp.array(jnp.inf, float),
        status=jnp.int32(_RUNNING),
        iterations=jnp.int32(-1),
        history=History(x=jnp.full((len(rows), len(xa)), jnp.nan), cost=rows, damping=rows, step_size=rows),
    )


def _normal_equations(at: Linearisation, root: StateMatrix, z: State, blocks: Spans) -> tuple[StateMatrix, State]:
    """The matrix lacks the prior's identity."""
    return whitened(at.information, root, blocks), at.gradient @ root - z


def _solved(normal: StateMatrix, downhill: State, damping: Scalar) -> jax.Array:
    factor = cholesky(normal + (1 + damping) * jnp.eye(len(downhill)))
    return cho_solve((factor, True), downhill)


@jax.jit(static_argnames=("options", "blocks"))
def _step(
    *, state: _Loop, x: State, new: Linearisation, root: StateMatrix, threshold: Scalar, options: Options, blocks: Spans
) -> _Loop:
    """Judge the trial state, and propose the next (5.9 and 5.36)."""
    old = state.best
    count = state.best.iterations + 1
    damped = options.method == "levenberg-marquardt"
    cost = new.misfit + state.trial_z @ state.trial_z
    finite = jnp.isfinite(cost) & jnp.isfinite(new.gradient).all() & jnp.isfinite(new.information).all()
    is_better = cost <= old.cost
    if damped and not options.cost_judges_steps:
        normal, downhill = _normal_equations(new, root, state.trial_z, blocks)
        is_better |= _solved(normal, downhill, 0.0) @ downhill < old.history.step_size[count - 1]
    accepted = (count == 0) | (finite & (is_better | (not damped)))
    z, x, here, cost = jax.tree.map(
        lambda trial, kept: jnp.where(accepted, trial, kept),
        (state.trial_z, x, new, cost),
        (old.z, old.x, old.at_solution, old.cost),
    )

    normal, downhill = _normal_equations(here, root, z, blocks)
    step_with = functools.partial(_solved, normal, downhill)
    newton = step_with(0.0)
    step_size = newton @ downhill
    finishing = step_size < threshold
    damping, step = state.damping, newton
    if damped:
        damping = jnp.where(accepted, jnp.where(damping > 1, damping / 10, 0.0), jnp.maximum(10 * damping, 1.0))
        damping = jnp.where(finishing, 0.0, damping)
        step = jax.lax.cond(damping > 0, step_with, lambda _: newton, damping)

    # A damped run may reject its last step for rounding alone. An undamped one must still pass the test after it.
    settled = (state.finishing & finishing & finite) | (step_size < options.negligible * threshold)
    outcomes = {
        Status.NOT_FINITE: ~finite & ((count == 0) | (not damped) | state.finishing),
        Status.SINGULAR: ~jnp.isfinite(step_size),
        Status.CONVERGED: count == 1 if options.method == "linear" else settled & (count > 0),
        Status.STALLED: damping > _MAX_DAMPING,
        Status.MAX_ITERATIONS: count >= options.max_iterations,
    }
    status = jnp.select(list(outcomes.values()), [jnp.int32(code) for code in outcomes], jnp.int32(_RUNNING))
    row = History(x=x, cost=cost, damping=state.damping, step_size=step_size)
    history = jax.tree.map(lambda table, value: table.at[count].set(value), old.history, row)
    return _Loop(
        best=Iteration(z=z, x=x, at_solution=here, cost=cost, status=status, iterations=count, history=history),
        trial_z=z + step,
        damping=damping,
        finishing=finishing,
    )
