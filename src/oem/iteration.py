"""The iteration, in the variables z of a `Prior`. Equations are those of Rodgers (2000)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from oem.algebra import ROUNDING, assign, namespace, placeholder, repeat, select
from oem.arrays import Array, Scalar, State
from oem.errors import ProblemError, unknown
from oem.factored import Factored
from oem.prior import Prior
from oem.quadratic import Quadratic
from oem.status import Status
from oem.steps import LocalCost, Step
from oem.trust_region import TrustRegion

METHODS = ("linear", "gauss-newton", "levenberg-marquardt")
_RUNNING = np.array(-1, "int32")
# Rounding hides gains in the cost of up to this many times itself, but it excuses no step of more than this d².
_HIDDEN_BY_ROUNDING, _MOST_HIDDEN = 1e5, 0.1
_UNSEEN = 10  # times its rounding: a change of the cost that tells nothing
_SHRUNK = 0.9  # such a step is good if the next has less than this share of its d²


class History(NamedTuple):
    """One row for the start and for each step tried; NaN after the last. A rejected step repeats the row before."""

    x: Float[Array, "*step state"]
    cost: Float[Array, "*step"]
    damping: Float[Array, "*step"]
    step_size: Float[Array, "*step"]  # d² of the Gauss-Newton step from this state (5.29)


class Iteration(NamedTuple):
    z: State
    x: State
    side: Float[Array, " state"]  # −1 at a lower bound that holds the value back, 1 at an upper one, else 0
    chi2: Any  # about x: a `Quadratic` or a `Factored`, as the linearisation gives it
    extra: Any  # what the linearisation at x gave besides
    cost: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History

    @property
    def step_size(self) -> Float[Array, ""]:
        return self.history.step_size[self.iterations]


@dataclasses.dataclass(frozen=True)
class Options:
    method: str = "gauss-newton"
    max_iterations: int = 50
    exact_jacobian: bool = True  # if not, the steps end near the least cost, but not at it
    negligible: float = 1e-8  # a step under this share of the threshold is not worth another evaluation
    exact_cost: bool = True  # if not, as in float32, rounding changes it by more than the last steps do

    @property
    def is_damped(self) -> bool:
        return self.method == "levenberg-marquardt"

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
    step: Step  # from the best state to the next trial
    expected_gain: Float[Array, ""]  # of that step, in the cost
    finishing: Bool[Array, ""]  # the trial is the last step: it passed the convergence test
    region: TrustRegion


def iterate(
    linearise: Callable[[State, State], tuple[Quadratic | Factored, Any]],
    prior: Prior,
    threshold: Scalar,
    options: Options,
    *,
    start_z: State | None = None,
    leaves_last_step: Bool[Array, ""] | bool = False,
) -> Iteration:
    """Minimise the misfit and the prior's cost. Converged means that a Gauss-Newton step had d² under `threshold`.

    That step is still taken, unless the run `leaves_last_step` to its caller. The result holds the cost and the
    linearisation of the state that it reports. The start must be within any bounds. `linearise` gets x and z. With
    NumPy arrays, nothing is traced.
    """
    xp, size = namespace(prior, start_z), len(prior.xa)
    zeros = xp.zeros(size)
    z = zeros if start_z is None else start_z
    linearise, nothing = placeholder(linearise, xp.asarray(prior.xa), z)
    linearised: Any = nothing or (None, None)
    rows = options.max_iterations + 1
    history = History(*(xp.full(shape, np.nan, float) for shape in [(rows, size), rows, rows, rows]))
    negligible = xp.where(leaves_last_step, 1.0, options.negligible) * threshold
    unstarted = Iteration._make((z, prior.xa, zeros, *linearised, np.array(np.inf), _RUNNING, np.int32(-1), history))

    def advance(state: _Loop) -> _Loop:
        trial_z = state.best.z + state.step.move
        x = prior.state(trial_z)
        x = x if prior.bounds is None else prior.bounds.settle(x, state.step.side)
        chi2, extra = linearise(x, trial_z)
        trial = state.best._replace(z=trial_z, x=x, chi2=chi2, extra=extra, cost=chi2.misfit + prior.cost(trial_z))
        return _judge_and_propose(state, trial, prior, options, threshold=threshold, negligible=negligible)

    start = _Loop(
        best=unstarted,
        step=Step(move=zeros, side=zeros, damping=np.zeros(()), is_found=np.array(True)),
        expected_gain=np.zeros(()),
        finishing=np.array(False),
        region=TrustRegion.unlimited(prior.state(z), prior.xa),
    )
    return repeat(advance, start, as_long_as=lambda state: state.best.status == _RUNNING).best


class _Verdict(NamedTuple):
    """What a trial has shown."""

    best: Iteration  # the trial if it is accepted, or else the state before
    is_finite: Bool[Array, ""]
    success: Float[Array, ""]  # its gain in the cost, over the gain that was expected
    is_unseen: Bool[Array, ""]  # a whole step, whose effect on the cost is no larger than rounding


def _judge(state: _Loop, trial: Iteration, prior: Prior, options: Options) -> _Verdict:
    xp, old, is_first = namespace(trial.x), state.best, state.best.iterations < 0
    is_finite = xp.isfinite(trial.cost) & trial.chi2.is_finite()
    if not options.is_damped or old.chi2 is None:
        return _Verdict(select(is_first | is_finite, trial, old), is_finite, np.ones(()), np.array(False))
    gain, rounding = old.cost - trial.cost, old.chi2.rounding
    if options.cost_judges_steps:
        is_small = xp.maximum(state.expected_gain, -gain) <= _UNSEEN * rounding
        is_unseen = is_small & (state.step.damping == 0) & ~is_first
        is_better = (gain >= 0) | is_unseen
        trial = trial._replace(cost=xp.where(is_unseen, xp.minimum(trial.cost, old.cost), trial.cost))
    else:
        there = LocalCost.of(trial.chi2, prior, trial.z)
        is_unseen, is_better = (
            np.array(False),
            (gain >= 0) | (there.squared_sigmas(there.newton_step()) < old.step_size),
        )
        gain = xp.where(is_better, state.expected_gain, gain)
    success = xp.where(is_finite, gain / xp.maximum(state.expected_gain, rounding), -np.inf)
    return _Verdict(select(is_first | (is_finite & is_better), trial, old), is_finite, success, is_unseen)


def _judge_and_propose(
    state: _Loop, trial: Iteration, prior: Prior, options: Options, *, threshold: Scalar, negligible: Scalar
) -> _Loop:
    """Keep the better of the trial and the state before it, and propose the next step from there."""
    xp, old, damped = namespace(trial.x), state.best, options.is_damped
    count = old.iterations + 1
    best, finite, success, is_unseen = _judge(state, trial, prior, options)
    here = LocalCost.of(best.chi2, prior, best.z)
    step = newton = here.newton_step()
    step_size = here.squared_sigmas(newton)
    finishing = step_size < threshold
    # A damped run may reject its last step. Any run must still pass the test after it.
    is_leaving = (damped and options.cost_judges_steps) & (step_size > old.step_size)  # as from a saddle
    settled = state.finishing & finishing & finite & ~is_leaving
    settled |= step_size < negligible
    region, is_stuck = state.region, np.array(False)
    if damped:
        success = xp.where(is_unseen, 1.0 * (step_size < _SHRUNK * old.step_size), success)
        region = region.after(state.step.move, success, here, newton)
        region = region.rescale(here, best.x, cost_ratio=best.cost / old.cost)
        step = region.step(here, newton, is_last=finishing)
        rounding = best.chi2.rounding
        is_too_short = is_unseen | (state.expected_gain <= rounding) | (region.radius**2 <= ROUNDING * rounding)
        is_stuck = is_too_short & ~(success > 0) & (count > 0)
        # Where the Jacobian loses rank at the solution, the Gauss-Newton step stays long. Only the slope vanishes.
        hidden = xp.maximum(threshold, xp.minimum(_HIDDEN_BY_ROUNDING * rounding, _MOST_HIDDEN))
        settled |= is_stuck & (xp.minimum(step_size, (here.slope(newton) ** 2).sum()) < hidden)

    outcomes = {
        Status.NOT_FINITE: ~finite & ((count == 0) | (not damped) | state.finishing),
        Status.SINGULAR: ~xp.isfinite(step_size),
        Status.CONVERGED: count == 1 if options.method == "linear" else settled & (count > 0),
        Status.STALLED: is_stuck,
        Status.MAX_ITERATIONS: count >= options.max_iterations,
    }
    status = _RUNNING
    for code, is_reached in reversed(outcomes.items()):  # the first that is reached counts
        status = select(is_reached, np.array(code, "int32"), status)
    row = best.x, best.cost, state.step.damping, step_size
    history = History(*(assign(table, count, value) for table, value in zip(old.history, row)))
    side = newton.side if prior.bounds is None else newton.side * prior.bounds.is_reached(best.x, newton.side, prior.xa)
    best = best._replace(side=side, status=status, iterations=count, history=history)
    return _Loop(best=best, step=step, expected_gain=here.reduction(step.move), finishing=finishing, region=region)
