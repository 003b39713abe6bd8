"""A band's channels in bins. They are fine enough for every pattern, and so few that all algebra is quick."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.sensor.spectrometer import Spectrometer
from oem.algebra import cholesky, solve_lower
from rtcore.arrays import Array

_LEAST_BINS = 256


def bin_numbers(
    frequency_hz: Float[np.ndarray, " channel"], nodes_hz: Sequence[Array], knot_count: int
) -> Int[np.ndarray, " channel"]:
    """The bin of each channel. Two bins lie between any two nodes of a model, and between two knots of a ripple."""
    even_hz = np.linspace(frequency_hz[0], frequency_hz[-1], max(_LEAST_BINS, 2 * knot_count), endpoint=False)
    edges_hz = np.concatenate([even_hz, *nodes_hz, *((nodes[1:] + nodes[:-1]) / 2 for nodes in nodes_hz)])
    return np.unique(np.searchsorted(np.sort(edges_hz), frequency_hz, side="right"), return_inverse=True)[1]


class Bins(NamedTuple):
    """The weighted means over the bins of one view, and their noise."""

    averaging: Any  # a sparse matrix [bin, channel]
    sigma_k: Float[np.ndarray, " bin"]  # infinite for a bin without a good channel
    correlation_root: Float[np.ndarray, "bin bin"] | None

    @classmethod
    def of(
        cls,
        numbers: Int[np.ndarray, " channel"],
        spectrometer: Spectrometer,
        sigma_k: Float[Array, " channel"],
        weights: Float[Array, " channel"] | None,
    ) -> "Bins":
        """`sigma_k` is NaN at bad channels, and `weights` are those of a robust loss."""
        from scipy import sparse

        weight = np.where(np.isfinite(sigma_k), (1.0 if weights is None else weights) / sigma_k**2, 0.0)
        totals = np.bincount(numbers, weight)
        is_filled = totals > 0
        shares = weight / np.where(is_filled, totals, 1.0)[numbers]
        averaging = sparse.csr_array((shares, (numbers, np.arange(len(numbers)))))
        if spectrometer.correlation is None:
            return cls(averaging, np.where(is_filled, np.where(is_filled, totals, 1.0) ** -0.5, np.inf), None)
        bands = np.asarray(spectrometer.noise(sigma_k, weights).bands)
        upper = sparse.dia_array((bands, np.arange(len(bands))), shape=(len(numbers),) * 2)
        noise = upper + upper.T - sparse.diags_array(bands[0])
        covariance = (averaging @ noise @ averaging.T).toarray() + np.diag(1.0 * ~is_filled)
        spread_k = np.sqrt(covariance.diagonal())
        root = np.asarray(cholesky(covariance / spread_k / spread_k[:, None]))
        return cls(averaging, np.where(is_filled, spread_k, np.inf), root)

    def whiten(self, means_k: Float[np.ndarray, "bin column"]) -> Float[np.ndarray, "bin column"]:
        in_sigmas = means_k / self.sigma_k[:, None]
        return in_sigmas if self.correlation_root is None else np.asarray(solve_lower(self.correlation_root, in_sigmas))
