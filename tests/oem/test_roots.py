import numpy as np
import pytest
from scipy.linalg import block_diag

from oem.diagnostics import posterior
from oem.roots import blocks_of


@pytest.mark.parametrize(
    "sizes, blocks",
    [
        ([5, 3], ((0, 8),)),
        ([57, 6, 5], ((0, 68),)),
        ([61, 61, 9], ((0, 61), (61, 131))),
        ([2, 69, 25, 25, 69], ((0, 71), (71, 121), (121, 190))),
    ],
)
def test_small_parts_join_their_neighbours(sizes, blocks):
    assert blocks_of(sizes) == blocks


def test_a_posterior_by_blocks_is_the_textbooks_within_them():
    generator, sizes = np.random.default_rng(0), [50, 3, 60]
    root = block_diag(*(np.tril(0.1 * generator.standard_normal((size, size))) + np.eye(size) for size in sizes))
    jacobian, prior = generator.standard_normal((40, len(root))), root @ root.T
    gain = prior @ jacobian.T @ np.linalg.inv(jacobian @ prior @ jacobian.T + np.eye(40))
    unresolved = gain @ jacobian - np.eye(len(root))
    found = posterior(root, jacobian.T @ jacobian, blocks_of(sizes))
    np.testing.assert_allclose(found.averaging_kernel, gain @ jacobian, atol=1e-10)
    for part in (slice(50), slice(50, None)):
        smoothing = unresolved @ prior @ unresolved.T
        np.testing.assert_allclose(found.noise_covariance[part, part], (gain @ gain.T)[part, part], atol=1e-10)
        np.testing.assert_allclose(found.smoothing_covariance[part, part], smoothing[part, part], atol=1e-10)
