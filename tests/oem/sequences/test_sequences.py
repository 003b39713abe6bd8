"""A sequence against one dense solve of the stacked problem. Shapes are fixed, so that each program compiles once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import oem
from oem.quadratic import Quadratic
from oem.sequences import whole
from oem.sequences.diagnostics import Probe, TracedMessage, spacings, step_posterior, sweep_with_trace
from oem.sequences.smoother import Step, add_messages

STEPS, MEASUREMENTS = 6, 5
SIZES = {"level": 2, "offset": 1, "gain": 1}
STATES = sum(SIZES.values())


class Problem(NamedTuple):
    times: np.ndarray
    jacobians: np.ndarray
    y: np.ndarray
    mask: np.ndarray
    noise: np.ndarray
    noise_factor: np.ndarray
    level_apriori: np.ndarray
    level_covariances: np.ndarray  # a slow, a fast and an independent term
    correlation_times: np.ndarray  # of the first two, and of the gain
    bend: float

    def reordered(self, order):
        by_step = ("times", "jacobians", "y", "mask", "noise_factor", "level_apriori")
        return self._replace(**{name: getattr(self, name)[order] for name in by_step})


def bent(linear, bend):
    return linear + bend * jnp.sin(linear)


def solved_with(problem, gain_covariance):
    def forward(x, jacobian):
        return bent(jacobian @ jnp.concatenate([x[name] for name in SIZES]), problem.bend)

    slow, fast, own = problem.level_covariances
    slow_time, fast_time, _ = problem.correlation_times
    blocks = {
        "level": oem.Block(np.zeros(2), [oem.Linked(slow, slow_time), own, oem.Linked(fast, fast_time)]),
        "offset": oem.Block([0.5], 2.0),
        "gain": oem.Block([1.0], gain_covariance),
    }
    return oem.solve_sequence(
        forward,
        problem.y,
        problem.times,
        blocks,
        problem.noise,
        inputs=problem.jacobians,
        apriori={"level": problem.level_apriori},
        noise_factor=problem.noise_factor[:, None],
        mask=problem.mask,
        tolerance=1e-16,
        max_iterations=300,
    )


with_shared_gain = jax.jit(lambda problem: solved_with(problem, oem.Shared(0.7)))
with_linked_gain = jax.jit(lambda problem: solved_with(problem, oem.Linked(0.7, problem.correlation_times[2])))


def stacked_prior(problem):
    apart = abs(problem.times[:, None] - problem.times)
    slow, fast, own = problem.level_covariances
    slow_time, fast_time, gain_time = problem.correlation_times
    terms = [
        (np.exp(-apart / slow_time), block_diag(slow, 0, 0)),
        (np.exp(-apart / fast_time), block_diag(fast, 0, 0)),
        (np.exp(-apart / gain_time), np.diag([0, 0, 0, 0.7])),
        (np.eye(STEPS), block_diag(own, 2.0, 0)),
    ]
    return sum(np.kron(*term) for term in terms)


def apriori_of(problem):
    return np.column_stack([problem.level_apriori, np.tile([0.5, 1.0], (STEPS, 1))])


@st.composite
def problems(draw, bend=0.0, repeats=True):
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))

    def covariance(size, scale=1.0):
        root = generator.normal(size=(size, size + 2))
        return scale * (root @ root.T / size + 0.05 * np.eye(size))

    gaps = draw(st.lists(st.sampled_from([0.0] * repeats + [0.3, 1.0, 40.0]), min_size=STEPS, max_size=STEPS))
    mask = generator.random((STEPS, MEASUREMENTS)) > 0.1
    mask[draw(st.integers(0, STEPS - 1))] = draw(st.booleans())
    problem = Problem(
        times=generator.permutation(np.cumsum(gaps)),
        jacobians=generator.normal(size=(STEPS, MEASUREMENTS, STATES)),
        y=None,
        mask=mask,
        noise=covariance(MEASUREMENTS, 10 ** draw(st.floats(-3, 0))),
        noise_factor=generator.uniform(0.5, 2, STEPS),
        level_apriori=generator.normal(size=(STEPS, 2)),
        level_covariances=np.array([covariance(2, 0.3) for _ in range(3)]),
        correlation_times=np.array([10 ** draw(st.floats(0, 3)), 10 ** draw(st.floats(-1, 1)), np.inf]),
        bend=bend,
    )
    truth = generator.multivariate_normal(apriori_of(problem).ravel(), stacked_prior(problem)).reshape(STEPS, -1)
    noise = problem.noise_factor[:, None] * generator.multivariate_normal(np.zeros(MEASUREMENTS), problem.noise, STEPS)
    y = bent(np.einsum("tmi,ti->tm", problem.jacobians, truth), bend) + noise
    return problem._replace(y=np.where(mask, y, np.nan))


def dense_solution(problem, start):
    """Gauss-Newton steps in Rodgers's m-form (5.10), which needs no inverse of the prior."""
    used, prior, xa = problem.mask.ravel(), stacked_prior(problem), apriori_of(problem).ravel()
    linear = block_diag(*problem.jacobians)[used]
    noise = np.kron(np.diag(problem.noise_factor**2), problem.noise)[used][:, used]
    x = np.ravel(start)
    for _ in range(3):
        jacobian = (1 + problem.bend * np.cos(linear @ x))[:, None] * linear
        scatter = jacobian @ prior @ jacobian.T + noise
        gain = np.linalg.solve(scatter, jacobian @ prior).T
        innovation = problem.y.ravel()[used] - bent(linear @ x, problem.bend) + jacobian @ (x - xa)
        x = xa + gain @ innovation
    kernel = gain @ jacobian
    missed = kernel - np.eye(len(x))
    cost = innovation @ np.linalg.solve(scatter, innovation)
    matrices = {
        "covariance": prior - kernel @ prior,
        "kernel": kernel,
        "noise": gain @ noise @ gain.T,
        "smoothing": missed @ prior @ missed.T,
    }
    return {name: matrix.reshape(STEPS, STATES, STEPS, STATES) for name, matrix in matrices.items()} | {
        "x": x.reshape(STEPS, STATES),
        "cost": cost,
        "log_evidence": -(cost + np.linalg.slogdet(2 * np.pi * scatter)[1]) / 2,
    }


def each_with_itself(matrix):
    return np.einsum("titj->tij", matrix)


def assert_close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def assert_same_estimate(one, other, tolerance=1e-7):
    for name in ("x", "covariance", "averaging_kernel", "own_kernel", "noise_error_covariance", "log_evidence"):
        assert_close(getattr(one, name), getattr(other, name), tolerance)


@given(st.one_of(problems(), problems(bend=0.2)))
def test_states_errors_and_kernels_equal_one_dense_solve(problem):
    result = with_shared_gain(problem)
    dense = dense_solution(problem, result.x if problem.bend else apriori_of(problem))
    assert result.converged
    assert_close(result.x, dense["x"])
    assert_close(result.covariance, each_with_itself(dense["covariance"]))
    assert_close(result.noise_error_covariance, each_with_itself(dense["noise"]))
    assert_close(result.smoothing_error_covariance, each_with_itself(dense["smoothing"]))
    assert_close(result.own_kernel, each_with_itself(dense["kernel"]))
    assert_close(result.averaging_kernel, dense["kernel"].sum(axis=2))
    assert_close(result.kernels(-2), dense["kernel"][-2].swapaxes(0, 1))
    assert_close([result.cost, result.log_evidence], [dense["cost"], dense["log_evidence"]])


@given(problems(repeats=False))
def test_the_resolution_in_time_is_the_width_of_the_dense_kernels(problem):
    responses = dense_solution(problem, apriori_of(problem))["kernel"][:, :2, :, :2].sum(axis=3)
    apart = abs(problem.times[:, None] - problem.times) + np.diag(np.full(STEPS, np.inf))
    width = responses.sum(axis=2) ** 2 / np.sum(responses**2 / apart.min(axis=1), axis=2)
    assert_close(with_shared_gain(problem).time_resolution[:, :2], width, 1e-5)


@given(problems(bend=0.2, repeats=False))
def test_a_very_short_time_gives_the_separate_retrievals(problem):
    result = with_linked_gain(problem._replace(correlation_times=np.full(3, 1e-6)))
    prior = block_diag(problem.level_covariances.sum(axis=0), 2.0, 0.7)
    noise = problem.noise_factor[:, None, None] ** 2 * problem.noise
    separate = solved_separately(problem.jacobians, problem.y, apriori_of(problem), noise, problem.mask, prior)
    assert_close(result.x, separate.x, 1e-6)
    assert_close(result.covariance, separate.covariance, 1e-6)
    assert_close(result.averaging_kernel, separate.averaging_kernel, 1e-6)
    assert_close(result.noise_error_covariance, separate.noise_error_covariance, 1e-6)


@jax.jit
def solved_separately(jacobians, y, xa, noise, mask, prior):
    def one(jacobian, y, xa, noise, mask):
        return oem.solve(lambda x: bent(jacobian @ x, 0.2), y, xa, prior, noise, mask=mask, tolerance=1e-16)

    return jax.vmap(one)(jacobians, y, xa, noise, mask)


@given(problems(bend=0.2))
def test_a_very_long_time_equals_shared(problem):
    shared = with_shared_gain(problem)
    linked = with_linked_gain(problem._replace(correlation_times=np.r_[problem.correlation_times[:2], 1e16]))
    assert_same_estimate(linked, shared, 1e-6)
    assert np.ptp(shared["gain"].values) < 1e-10


@given(problems(bend=0.2), st.permutations(range(STEPS)))
def test_the_order_of_the_input_does_not_matter(problem, order):
    as_given, reordered = with_shared_gain(problem), with_shared_gain(problem.reordered(np.array(order)))
    put_back = jax.tree.map(lambda rows: rows[np.argsort(order)] if rows.shape[:1] == (STEPS,) else rows, reordered)
    assert_same_estimate(put_back, as_given)
    assert_close(put_back.time_resolution, as_given.time_resolution, 1e-5)


def test_errors_by_source_and_draws_with_a_prior_that_changes_from_step_to_step():
    """Block 0 is traced, and has two linked components. Block 1 is shared, and block 2 independent."""
    generator, times, linking = np.random.default_rng(1), np.array([0.0, 1, 1.5, 4]), np.array([2.0, 2, np.inf])
    block, count = np.array([0, 0, 1, 2]), len(times)
    roots = generator.normal(size=(count, 4, 4)) * (block[:, None] == block)
    jacobians = generator.normal(size=(count, 6, 4))
    information = jacobians.swapaxes(1, 2) @ jacobians
    steps = Step(roots, Quadratic(np.zeros(count), np.zeros((count, 4)), information))
    each_normal_once = np.eye(4 * count).reshape(count, 4, -1)
    probes = Probe(*[np.tile(block, (count, 1))] * 2, spacing=spacings(times), normals=each_normal_once)
    silent = TracedMessage.silent(3, columns=3, blocks=1, draws=4 * count)
    neighbours = add_messages(*whole.sweep_both_ways(sweep_with_trace, silent, (steps, probes), times, linking))
    found = jax.jit(jax.vmap(step_posterior))(steps, probes, neighbours)

    apart = abs(times[:, None] - times)
    in_time = [np.exp(-apart / 2), np.ones_like(apart), np.eye(count)]
    root, stacked_information = block_diag(*roots), block_diag(*information)
    priors = [root @ np.kron(in_time[k], np.diag(block == k)) @ root.T for k in range(3)]
    covariance = np.linalg.solve(np.eye(4 * count) + sum(priors) @ stacked_information, sum(priors))
    kernel = covariance @ stacked_information
    from_others = each_with_itself((kernel @ sum(priors[1:]) @ kernel.T).reshape(count, 4, count, 4))
    assert_close(found.interference_covariance[:, :2, :2], from_others[:, :2, :2])
    draws = found.noise_draws.reshape(4 * count, -1)
    assert_close(draws @ draws.T, kernel @ covariance)


def test_a_repeated_time_shares_its_spacing_and_a_lone_one_has_none():
    assert spacings(jnp.array([0.0, 1, 1, 3, 30])).tolist() == [1, 0.5, 0.5, 2, 27]
    assert np.isnan(spacings(jnp.zeros(2))).all()


def growth(x):
    return jnp.exp(x["rate"] * jnp.arange(1.0, 4.0))


GROWTH = {
    "forward": growth,
    "y": np.tile(growth({"rate": 1.5}), (3, 1)),
    "times": [0, 1, 2],
    "blocks": {"rate": oem.Block(0.0, oem.Linked(4.0, 5.0))},
    "noise_covariance": 1e-4,
}


def test_a_step_that_overshoots_is_halved_and_too_few_iterations_say_so():
    result = oem.solve_sequence(**GROWTH)
    assert result.converged
    assert_close(result["rate"].values, 1.5, 1e-5)
    assert "Allow more" in oem.solve_sequence(**GROWTH, max_iterations=2).message


def test_a_missing_value_that_is_not_masked_never_converges():
    y = GROWTH["y"].copy()
    y[1, 1] = np.nan
    assert oem.solve_sequence(**GROWTH | {"y": y}).status == oem.Status.NOT_FINITE


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, np.nan, 2]}, "finite number as its time"),
        ({"times": np.arange(3).astype("datetime64[D]")}, "hours from the first"),
        ({"times": [0, 1]}, "y has 3 steps"),
        ({"y": np.ones(3)}, r"\[step, measurement\]"),
        ({"blocks": np.ones(3)}, "dictionary of oem.Block"),
        ({"blocks": {"rate": oem.Block(0.0, oem.Linked(1.0, 0.0))}}, "correlation time of block 'rate'"),
        ({"blocks": {"rate": oem.Block(0.0, oem.Shared(-1.0))}}, "not positive definite"),
        ({"blocks": {"rate": oem.Block(0.0, 1.0, penalty=np.ones((1, 1)))}}, "penalty"),
        ({"inputs": np.ones(2)}, "same number of rows"),
        ({"apriori": {"rat": 1.0}}, "Did you mean 'rate'"),
        ({"apriori": {"rate": np.ones(2)}}, "a priori of 'rate' has the shape"),
        ({"noise_factor": np.ones(2)}, "noise_factor has the shape"),
    ],
)
def test_a_sequence_that_is_stated_wrongly_is_refused(changes, message):
    with pytest.raises(oem.ProblemError, match=message):
        oem.solve_sequence(**GROWTH | changes)
