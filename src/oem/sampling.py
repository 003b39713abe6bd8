"""Draws from the exact posterior, by BlackJAX's No-U-Turn sampler, to check the Gaussian error bars."""

import concurrent.futures
import dataclasses
import os
import threading
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from oem.algebra import invert_lower
from oem.arrays import Array, State
from oem.blocks import Block, argument_of
from oem.errors import ProblemError
from oem.factored import Factored
from oem.losses import as_loss
from oem.measurement import Measurement
from oem.prior import Prior
from oem.quadratic import Quadratic
from oem.samples import Samples
from oem.solver import solve
from oem.steps import LocalCost

_AT_ONCE = 25  # draws between two reports of progress
_LEAST_DRAWS, _LEAST_WARMUP, _MOST_VALUES = 8, 20, 1e9


@dataclasses.dataclass(frozen=True)
class Effort:
    draws: int
    chains: int
    warmup: int
    acceptance: float
    seed: int

    def __post_init__(self) -> None:
        if self.draws < _LEAST_DRAWS or self.chains < 2 or self.warmup < _LEAST_WARMUP or self.seed < 0:
            raise ProblemError(
                f"the diagnostics need at least 2 chains of {_LEAST_DRAWS} draws, after a warmup of {_LEAST_WARMUP}, "
                "and a seed that is not negative. Raise them."
            )
        if not 0 < self.acceptance < 1:
            raise ProblemError(f"the acceptance is {self.acceptance}. Give a share between 0 and 1, such as 0.99.")
        _blackjax()


def _blackjax() -> Any:
    try:
        import blackjax
    except ImportError:
        raise ProblemError("sampling needs BlackJAX. Install it with: pip install 'mesoline[sampling]'.") from None
    return blackjax


def sample(
    forward: Callable[[Any], Any],
    y: npt.ArrayLike,
    xa: npt.ArrayLike | Mapping[str, Block],
    prior_covariance: Any = None,
    noise_covariance: Any = None,
    *,
    mask: npt.ArrayLike | None = None,
    penalty: Array | None = None,
    x0: npt.ArrayLike | None = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 300,
    acceptance: float = 0.9,
    seed: int = 0,
    loss: Callable[[Array], Array] | None = None,
) -> Samples:
    """Solve as `solve` does, and then draw from the exact posterior. It needs the extra `sampling`.

    Args:
        forward: maps a state to a measurement, in JAX.
        y: [measurement] what was measured.
        xa: [state] the a priori; or a dictionary of `Block`s, as for `solve`.
        prior_covariance: a matrix [state, state], variances, or a structured covariance.
        noise_covariance: the same for the measurement.
        mask: [measurement] True for each to use.
        penalty: [row, state] as for `solve`.
        x0: [state] the vector to start solving from. By default, the a priori.
        draws: how many to keep from each chain.
        chains: each starts at its own draw from the Gaussian approximation.
        warmup: the steps in which a chain adapts, and which are not kept.
        acceptance: the share of steps that the warmup aims to accept. Nearer 1, they are shorter, and diverge less.
        seed: of the random numbers.
        loss: as for `solve`. The likelihood of each whitened residual is then exp(−loss / 2).
    """
    effort = Effort(draws=draws, chains=chains, warmup=warmup, acceptance=acceptance, seed=seed)
    for name, block in xa.items() if isinstance(xa, Mapping) else ():
        if getattr(block, "has_bounds", False):
            raise ProblemError(
                f"block '{name}' has bounds, at which the sampler's paths would break. Use the transform Log() or "
                "Bounded(low, high) in their place."
            )
    problem = forward, y, xa, prior_covariance, noise_covariance
    result = solve(*problem, mask=mask, penalty=penalty, x0=x0, loss=loss, method="levenberg-marquardt")
    if not result.converged:
        raise ProblemError(f"there is no Gaussian approximation to start from: {result.message}")
    measurement = Measurement(jnp.asarray(y, float), result.mask, result.noise, as_loss(loss))

    def misfit(x: State) -> Array:
        residual = measurement.y - forward(argument_of(result.slots, result.named, x))
        return measurement.misfit(measurement.whiten(residual[:, None])[:, 0])

    weighted = measurement.compare(result.fit, result.jacobian)
    chi2 = Factored(weighted.misfit, weighted.residual, weighted.jacobian, rounding=jnp.zeros(()))
    samples = sample_around(misfit, prior=cast(Prior, result.prior), solution=result.x, chi2=chi2, effort=effort)
    return dataclasses.replace(samples, slots=result.slots)


def sample_around(
    misfit: Callable[[State], Array],
    *,
    prior: Prior,
    solution: State,
    chi2: Quadratic | Factored,
    effort: Effort,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Samples:
    """Draw from exp(−cost / 2), where the cost is the misfit plus the prior's. `chi2` is about the solution.

    The sampler works in variables that the Gaussian approximation makes independent and of unit variance.
    """
    if effort.chains * effort.draws * len(solution) > _MOST_VALUES:
        raise ProblemError(f"the draws would hold over {_MOST_VALUES:.0e} values. Ask for fewer.")
    centre_z = prior.start_near(solution).z
    to_z = invert_lower(LocalCost.of(chi2, prior, centre_z).factor).T

    def log_density(whitened: State) -> Array:
        z = centre_z + to_z @ whitened
        cost = misfit(prior.state(z)) + prior.cost(z)
        return jnp.where(jnp.isnan(cost), -jnp.inf, -cost / 2)

    whitened, statistics = _run_chains(log_density, len(solution), effort, progress)
    spread = np.asarray(prior.root @ to_z)
    x = np.asarray(solution) + whitened @ spread.T
    return _with_diagnostics(x, np.asarray(solution), spread @ spread.T, statistics)


def combine_samples(samples: Samples, weights: Float[np.ndarray, "combination state"]) -> Samples:
    """Give the samples of linear combinations of the state."""
    covariance = weights @ samples.linear_covariance @ weights.T
    return _with_diagnostics(samples.x @ weights.T, weights @ samples.solution, covariance, samples.statistics)


def _with_diagnostics(
    x: np.ndarray, solution: np.ndarray, covariance: np.ndarray, statistics: dict[str, np.ndarray]
) -> Samples:
    is_fixed, count = covariance.diagonal() == 0, x[..., 0].size  # a value that the prior fixes needs no draws
    r_hat, ess_bulk, ess_tail = map(np.where, [is_fixed] * 3, (1.0, count, count), _diagnostics(x))
    return Samples(
        x=x,
        solution=solution,
        linear_covariance=covariance,
        r_hat=r_hat,
        ess_bulk=ess_bulk,
        ess_tail=ess_tail,
        statistics=statistics,
    )


@jax.jit
def _diagnostics(x: Float[Array, "chain draw state"]) -> list[Array]:
    tests = _blackjax().diagnostics
    return [jnp.reshape(test(x), -1) for test in (tests.rhat, tests.ess_bulk, tests.ess_tail)]


def _run_chains(
    log_density: Callable[[State], Array], size: int, effort: Effort, progress: Callable[[int, int], None]
) -> tuple[Float[np.ndarray, "chain draw state"], dict[str, np.ndarray]]:
    """Run the chains, one on each core. Give their draws and their statistics."""
    blackjax = _blackjax()
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        target_acceptance_rate=effort.acceptance,
        adaptation_info_fn=lambda *_: None,
    )

    @jax.jit
    def warmed_up(key: Array) -> tuple[Any, Array, Array]:
        start_key, key = jax.random.split(key)
        start = jax.random.normal(start_key, (size,))
        start = jnp.where(jnp.isfinite(log_density(start)), start, 0.0)  # outside the model's range, no step leads back
        (state, tuned), _ = adaptation.run(key, start, effort.warmup)
        return state, tuned["step_size"], tuned["inverse_mass_matrix"]

    @jax.jit
    def some_draws(key: Array, state: Any, step_size: Array, inverse_mass: Array) -> tuple[Any, dict[str, Array]]:
        def next_draw(state: Any, key: Array) -> tuple[Any, dict[str, Array]]:
            state, info = blackjax.nuts(log_density, step_size, inverse_mass).step(key, state)
            return state, {  # under ArviZ's names
                "whitened": state.position,
                "lp": state.logdensity,
                "diverging": info.is_divergent,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "n_steps": info.num_integration_steps,
                "step_size": step_size,
            }

        return jax.lax.scan(next_draw, state, jax.random.split(key, _AT_ONCE))

    rounds = -(-effort.draws // _AT_ONCE)
    total, done = effort.chains * (effort.warmup + rounds * _AT_ONCE), 0
    lock, is_stopped = threading.Lock(), threading.Event()

    def count(steps: int) -> None:
        nonlocal done
        with lock:
            done += steps
            progress(done, total)

    def one_chain(chain_key: Array) -> dict[str, np.ndarray]:
        warmup_key, *keys = jax.random.split(chain_key, 1 + rounds)
        state, *tuning = jax.block_until_ready(warmed_up(warmup_key))
        count(effort.warmup)
        parts = []
        for key in keys:
            state, part = some_draws(key, state, *tuning)
            parts.append(jax.device_get(part))
            count(_AT_ONCE)
            if is_stopped.is_set():
                break
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: effort.draws], *parts)

    progress(0, total)
    with concurrent.futures.ThreadPoolExecutor(min(effort.chains, os.cpu_count() or 1)) as pool:
        try:
            by_chain = list(pool.map(one_chain, jax.random.split(jax.random.key(effort.seed), effort.chains)))
        finally:  # after Ctrl-C, the chains must not run to their end
            is_stopped.set()
    statistics = jax.tree.map(lambda *rows: np.stack(rows), *by_chain)
    return statistics.pop("whitened"), statistics
