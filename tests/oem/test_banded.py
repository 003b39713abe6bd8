import numpy as np
import pytest

import oem


def test_a_banded_covariance_of_several_blocks_equals_the_dense_one():
    generator = np.random.default_rng(0)
    sigma = generator.uniform(0.5, 2.0, 75)
    lags = np.arange(4)[:, None]
    banded = oem.Banded(0.4**lags * sigma * sigma[np.maximum(np.arange(75) - lags, 0)])
    root, values = np.linalg.cholesky(banded.dense()), generator.standard_normal((75, 2))
    np.testing.assert_allclose(banded.whiten(values), np.linalg.solve(root, values), atol=1e-12)
    assert banded.log_determinant() == pytest.approx(2 * np.log(np.diag(root)).sum())
