import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import oem

TIMES = np.linspace(0, 4, 12)
Y = 2.0 * np.exp(-0.7 * TIMES) + 0.01 * np.sin(7 * TIMES)
XA, PRIOR, NOISE = np.array([1.5, 1.0]), np.array([1.0, 0.25]), np.full(12, 1e-4)


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES)


def in_numpy(x):
    return float(x[0]) * np.exp(-float(x[1]) * TIMES)


@pytest.fixture(scope="module")
def plain():
    return oem.solve(decay, Y, XA, PRIOR, NOISE, tolerance=1e-12)


@pytest.mark.parametrize(
    ("forward", "jacobian"),
    [
        (in_numpy, "finite-difference"),
        (decay, jax.jacrev(decay)),
        (in_numpy, lambda x: np.c_[in_numpy(x) / x[0], -TIMES * in_numpy(x)]),
    ],
)
def test_supplied_and_differenced_jacobians(plain, forward, jacobian):
    result = oem.solve(forward, Y, XA, PRIOR, NOISE, jacobian=jacobian)
    assert result.converged
    np.testing.assert_allclose(result.x, plain.x, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, plain.covariance, rtol=1e-5)


def test_blocks_transforms_and_labels():
    blocks = {"size": oem.Block(1.5, 1.0, oem.Log()), "rate": oem.Block(0.3, 4.0, oem.Bounded(0.0, 0.6))}
    result = oem.solve(
        lambda x: decay([x["size"], x["rate"]]), Y, blocks, noise_covariance=NOISE, method="levenberg-marquardt"
    )
    assert result.converged
    assert 0.59 < result["rate"].values < 0.6
    assert result["size"].values == pytest.approx(np.exp(result.x[0]))
    assert result.chi_square_test().p_value < 1e-6  # the bound keeps out the true rate
    labelled = result.to_xarray()
    assert list(labelled.block.values) == ["size", "rate"]
    assert labelled.cost_history[-1] == result.cost
    with pytest.raises(oem.ProblemError, match="'rate'"):
        result["rat"]


def test_gradients_pass_through_the_solution():
    @jax.jit
    def rate(y, scale):
        return oem.solve(decay, y, XA, scale * PRIOR, NOISE, tolerance=1e-14).x[1]

    by_y, by_scale = jax.grad(rate, (0, 1))(Y, 1.0)
    step = 1e-5 * np.eye(12)[3]
    assert by_y[3] == pytest.approx(float(rate(Y + step, 1.0) - rate(Y - step, 1.0)) / 2e-5, rel=1e-5)
    assert by_scale == pytest.approx(float(rate(Y, 1.001) - rate(Y, 0.999)) / 2e-3, rel=1e-3)


@pytest.mark.parametrize(
    "covariance",
    [
        oem.Diagonal(np.arange(1.0, 13)),
        oem.banded(np.linspace(1, 2, 12), 1.6, "gaussian"),
        oem.BlockDiagonal((np.ones(5), oem.correlated(2.0, np.arange(7), 3.0, "linear"))),
        oem.LowRank(oem.banded(np.ones(12), 0.3), np.c_[TIMES, np.cos(TIMES)]),
    ],
    ids=lambda covariance: type(covariance).__name__,
)
def test_structured_covariances_act_as_their_matrices(covariance):
    dense, keep = np.asarray(covariance.dense()), TIMES[4] != TIMES
    np.testing.assert_allclose(covariance.solve(Y), np.linalg.solve(dense, Y), atol=1e-9)
    assert covariance.masked(keep).log_determinant() == pytest.approx(np.linalg.slogdet(dense[keep][:, keep])[1])


@pytest.mark.parametrize("shape", ["exponential", "gaussian", "linear"])
def test_correlation_is_one_over_e_at_its_length(shape):
    assert oem.correlated(2.0, [0.0, 3.0], 3.0, shape).dense()[0, 1] == pytest.approx(4 / np.e)


def test_tikhonov_information_and_evidence_have_their_closed_forms():
    rough = oem.tikhonov(12, 2, 3.0)
    result = oem.solve(lambda x: x, Y, np.zeros(12), np.ones(12), np.full(12, 0.1), penalty=rough)
    prior = np.linalg.inv(np.eye(12) + rough.T @ rough)
    np.testing.assert_allclose(result.x, np.linalg.solve(np.linalg.inv(prior) + 10 * np.eye(12), 10 * Y), atol=1e-10)
    assert result.information_bits == pytest.approx(-np.log2(np.linalg.det(np.eye(12) - result.averaging_kernel)) / 2)
    assert result.log_evidence == pytest.approx(multivariate_normal(cov=prior + 0.1 * np.eye(12)).logpdf(Y))
    assert result.linearity_test(lambda x: x).max() < 1e-20


def test_a_loose_fit_fails_the_linearity_test(plain):
    assert plain.linearity_test(decay)[0] < 0.01
    # One sigma of 0.01 / 0.02 either side of 0.01, the square errs by 25 times the noise.
    loose = oem.solve(jnp.square, [1e-4], [0.01], [1e6], [1e-4])
    assert loose.linearity_test(jnp.square)[0] == pytest.approx(25**2, rel=1e-3)


def test_kernels_convert_between_units(plain):
    relative = oem.solve(lambda x: decay(x * XA), Y, np.ones(2), PRIOR / XA**2, NOISE, tolerance=1e-12).averaging_kernel
    np.testing.assert_allclose(oem.to_relative_kernel(plain.averaging_kernel, XA), relative, atol=1e-9)
    np.testing.assert_allclose(oem.to_absolute_kernel(relative, XA), plain.averaging_kernel, atol=1e-9)


def test_width_and_offset_of_a_known_kernel():
    at = np.linspace(0, 40, 401)
    width, offset = oem.diagnostics.kernel_width_and_offset(np.exp(-(((at - at[:, None] - 2) / 3) ** 2) / 2), at)
    assert (width[200], offset[200]) == pytest.approx((3 * 2.3548, 2), abs=1e-3)
    assert np.isnan(width[0])


def test_each_way_to_fail_has_its_status():
    assert oem.solve(decay, Y, XA, PRIOR, NOISE, max_iterations=1).status == oem.Status.MAX_ITERATIONS
    assert oem.solve(decay, Y, XA, PRIOR, NOISE, mask=np.zeros(12, bool)).status == oem.Status.NO_MEASUREMENT
    wrong = oem.solve(
        decay, Y, XA, PRIOR, NOISE, jacobian=lambda x: -jax.jacfwd(decay)(x), method="levenberg-marquardt"
    )
    assert wrong.status in (oem.Status.STALLED, oem.Status.MAX_ITERATIONS)
    assert jax.jit(lambda prior: oem.solve(decay, Y, XA, prior, NOISE).status)(-PRIOR) == oem.Status.INVALID_COVARIANCE


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": Y[:5], "noise_covariance": NOISE[:5]}, "forward returns the shape"),
        ({"noise_covariance": NOISE[:5]}, "noise covariance has the size 5"),
        ({"prior_covariance": [[1, 0.5], [0, 1]]}, "prior covariance is not symmetric"),
        (
            {"xa": {"rates": oem.Block(XA, [[1, 2], [2, 1]])}, "prior_covariance": None},
            "'rates' is not positive definite",
        ),
        ({"method": "gaus-newton"}, "gauss-newton"),
        ({"forward": in_numpy}, "finite-difference"),
    ],
)
def test_bad_problems_are_named(changes, cause):
    with pytest.raises(oem.ProblemError, match=cause):
        oem.solve(
            **{"forward": decay, "y": Y, "xa": XA, "prior_covariance": PRIOR, "noise_covariance": NOISE} | changes
        )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"noise_covariance": None}, "give noise_covariance"),
        ({"mask": np.ones(5, bool)}, "two vectors of the same length"),
        ({"xa": np.ones((2, 1))}, "Give a vector"),
        ({"x0": np.ones(3)}, "x0 has the shape"),
        ({"penalty": np.eye(3)}, "Give it 2 columns"),
        ({"max_iterations": 0}, "at least 1"),
        ({"jacobian": "finite-differences"}, "Did you mean 'finite-difference'"),
        ({"jacobian": lambda x: jnp.ones((2, 12))}, r"must be \(12, 2\)"),
        ({"prior_covariance": np.ones((2, 3))}, "square matrix"),
        ({"noise_covariance": oem.BlockDiagonal((np.ones(5), -np.ones(7)))}, "block 1 of the noise covariance"),
        ({"xa": {"rates": XA}, "prior_covariance": None}, "Wrap it"),
        ({"xa": {"rates": oem.Block(-XA, PRIOR, oem.Log())}, "prior_covariance": None}, "outside its transform"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    arguments = {"forward": decay, "y": Y, "xa": XA, "prior_covariance": PRIOR, "noise_covariance": NOISE}
    with pytest.raises(oem.ProblemError, match=cause):
        oem.solve(**arguments | changes)


def test_a_jacobian_by_block_and_a_numpy_model_under_jit(plain):
    blocks = {"size": oem.Block(XA[0], PRIOR[0]), "rate": oem.Block(XA[1], PRIOR[1])}

    def by_block(x):
        return decay([x["size"], x["rate"]])

    supplied = oem.solve(by_block, Y, blocks, noise_covariance=NOISE, jacobian=jax.jacfwd(by_block))
    on_host = jax.jit(lambda y: oem.solve(in_numpy, y, XA, PRIOR, NOISE, jacobian="finite-difference").x)(Y)
    np.testing.assert_allclose([supplied.x, on_host], [plain.x, plain.x], rtol=1e-6)


def test_an_unknown_shape_or_a_wrong_grid_is_named(plain):
    for make in (lambda: oem.correlated(1.0, TIMES, 1.0, "gauss"), lambda: oem.banded(TIMES, 1.0, "gauss")):
        with pytest.raises(oem.ProblemError, match="'gaussian'"):
            make()
    with pytest.raises(oem.ProblemError, match="3 positions for 2 elements"):
        plain.resolution([1.0, 2.0, 3.0])
    assert plain.resolution([1.0, 2.0])[1].tolist() == [0, 0]


@pytest.mark.parametrize(("method", "is_advised"), [("gauss-newton", True), ("levenberg-marquardt", False)])
def test_levenberg_marquardt_is_not_advised_while_it_is_in_use(method, is_advised):
    result = oem.solve(
        lambda x: x**3, np.array([8.0]), np.ones(1), np.eye(1), np.eye(1), method=method, max_iterations=1
    )
    assert result.status == oem.Status.MAX_ITERATIONS
    assert ("Levenberg" in result.message) == is_advised
