import jax
import numpy as np
import pytest
from scipy import sparse

from instruments.sensor.spectrometer import Spectrometer, Weighted
from instruments.sensor.tiles import SmoothGroup, TiledMatrix


@pytest.mark.parametrize("noise", ["uneven", "even, with gaps"])
def test_smooth_and_rough_tiles_give_the_products_of_the_whole_matrix(route, noise):
    generator, at = np.random.default_rng(0), np.linspace(0, 1, 1930)[:, None]
    hats = np.maximum(1 - 7 * abs(at - np.linspace(0, 1, 8)), 0)
    dense = np.c_[hats, np.sin(9 * at), generator.standard_normal((1930, 6)) * (abs(at - 0.5) < 0.01)]
    tiled = TiledMatrix.of(sparse.csr_array(dense), height=32)
    assert [isinstance(group, SmoothGroup) for group in tiled.groups] == [False, False, True]
    weight, vector, columns = generator.random(1930), generator.random(1930), generator.random((15, 2, 3))
    if noise != "uneven":
        weight = np.full(1930, 0.7)
        weight[[5, 965]] = weight[300:420] = 0.0

    def products(matrix, weight, vector, columns):
        return matrix.dense(), matrix @ columns, *matrix.normal_products(weight, vector)

    found = route(products)(tiled, weight, vector, columns)
    expected = dense, np.tensordot(dense, columns, 1), dense.T * weight @ dense, dense.T @ (weight * vector)
    for ours, exact in zip(found, expected):
        np.testing.assert_allclose(ours, exact, atol=1e-9)


def test_the_gram_matrix_follows_each_weight_even_where_all_are_equal():
    generator = np.random.default_rng(0)
    dense, along = generator.random((200, 4)), generator.random((4, 4))
    tiled = TiledMatrix.of(sparse.csr_array(dense), height=16)
    slopes = jax.grad(lambda weight: (tiled.normal_products(weight, np.ones(200))[0] * along).sum())(np.ones(200))
    np.testing.assert_allclose(slopes, ((dense @ along) * dense).sum(axis=1))


@pytest.mark.parametrize("knots", [0, 6])
@pytest.mark.parametrize("correlation", [None, 0.4 ** np.arange(3.0)[:, None] * np.ones(40)])
def test_few_channels_are_compared_as_the_gram_matrix_would(route, correlation, knots):
    generator = np.random.default_rng(0)
    spectrometer = Spectrometer(
        nodes_hz=np.arange(50.0),
        design=TiledMatrix.of(
            sparse.csr_array(np.c_[generator.dirichlet(np.ones(50), 40), generator.random((40, knots))]), height=16
        ),
        flat=np.r_[np.ones(50), np.zeros(knots)],
        log_widths=np.zeros(1),
        correlation=correlation,
        baselines=(),
        ripple_knots=knots,
    )
    y_k, sigma_k = generator.random((2, 40)), generator.uniform(0.5, 2.0, (2, 40))
    y_k[0, 7] = sigma_k[0, 7] = np.nan
    signal, jacobian = generator.random((2, 50)), generator.random((3, 2, 50))

    def both(y_k, sigma_k):
        quick, by_gram = spectrometer.comparison(y_k, sigma_k), spectrometer.normal_equations(y_k, sigma_k)
        assert isinstance(quick, Weighted)
        return [
            jax.tree.leaves(
                (form.compare(spectrometer, signal, jacobian), knots and form.knot_information(spectrometer))
            )
            for form in (quick, by_gram)
        ]

    for found, expected in zip(*route(both)(y_k, sigma_k)):
        np.testing.assert_allclose(found, expected, rtol=1e-9, strict=True)


@pytest.mark.parametrize("columns", [3, 70])
def test_few_and_many_columns_are_whitened_as_by_the_dense_factor(columns):
    generator = np.random.default_rng(0)
    spectrometer = Spectrometer(
        nodes_hz=np.arange(2.0),
        design=TiledMatrix((), (75, 2)),
        flat=np.ones(2),
        log_widths=np.zeros(1),
        correlation=0.4 ** np.arange(4.0)[:, None] * np.ones(75),
        baselines=(),
    )
    sigma_k, values_k = generator.uniform(0.5, 2.0, 75), generator.random((75, columns))
    sigma_k[33] = np.nan
    expected = np.linalg.solve(np.linalg.cholesky(spectrometer.noise(sigma_k).dense()), values_k)
    np.testing.assert_allclose(spectrometer.whiten(sigma_k, values_k)[0], expected, atol=1e-12)
