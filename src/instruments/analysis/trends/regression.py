"""Least squares for a series of means with gaps, whose noise is correlated in time.

The noise has two parts. One has a memory: its correlation falls by a fixed factor from each interval to the next, also
across a gap. The other is independent, and is larger for a mean of few values. Neither that factor nor the two parts'
shares are known, and a decade tells them only roughly. So a fit is made for each pair on a grid. The coefficients are
averaged by the restricted likelihoods of these fits (Harville 1974), and the errors are those of the likeliest few.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

_MEMORIES = np.linspace(-0.3, 0.9, 13)  # some are negative, or independent noise would get errors that are too large
_SHARES = np.array([0.15, 0.35, 0.55, 0.75, 0.9, 1.0])  # of the variance, in the part with a memory
_MEMORY, _SHARE = (values.ravel() for values in np.meshgrid(_MEMORIES, _SHARES))
# A power of the likelihoods. The likeliest noise alone would give errors that jump from level to level, and all kinds
# together errors that are too small where a slow change lies under much sampling noise.
_SHARPNESS = 3
SPARE_VALUES = 8  # beyond one for each term; fewer cannot tell the noise


class Sampling(NamedTuple):
    """The intervals that have a mean."""

    number: Int[np.ndarray, " mean"]  # rising, and counting the empty intervals too
    size: Int[np.ndarray, " mean"]  # how many values each has

    def whiten(
        self, columns: Float[np.ndarray, "mean column"]
    ) -> tuple[Float[np.ndarray, "noise mean column"], Float[np.ndarray, " noise"]]:
        """For each kind of noise, give the columns in independent units, and the log determinant of its covariance.

        These are the innovations of a Kalman filter, so that the work grows only with the length of the series.
        """
        sampling_variances = (1 / self.size) / np.median(1 / self.size)
        whitened = np.empty((len(_MEMORY), *columns.shape))
        expected, variance = np.zeros_like(whitened[:, 0]), _SHARE.copy()
        log_determinant = np.zeros(len(_MEMORY))
        for row, steps in enumerate(np.diff(self.number, prepend=self.number[0])):
            kept = _MEMORY**steps
            expected *= kept[:, None]
            variance = kept**2 * variance + (1 - kept**2) * _SHARE
            total = variance + (1 - _SHARE) * sampling_variances[row]
            surprise = columns[row] - expected
            whitened[:, row] = surprise / np.sqrt(total)[:, None]
            expected += (variance / total)[:, None] * surprise
            variance = variance * (1 - variance / total)
            log_determinant += np.log(total)
        return whitened, log_determinant


class Solutions(NamedTuple):
    """The least squares of some series with the same terms, for each kind of noise."""

    coefficients: Float[np.ndarray, "noise term series"]
    unit_variances: Float[np.ndarray, "noise term"]  # of the coefficients, for noise of variance 1
    residuals: Float[np.ndarray, "noise mean series"]  # whitened
    log_volume: Float[np.ndarray, " noise"]  # the part of the log likelihood that the series do not change

    @classmethod
    def of(
        cls, sampling: Sampling, terms: Float[np.ndarray, "mean term"], series: Float[np.ndarray, "mean series"]
    ) -> "Solutions":
        whitened, log_determinant = sampling.whiten(np.column_stack([terms, series]))
        of_terms, of_series = np.split(whitened, [terms.shape[1]], axis=2)
        basis, triangle = np.linalg.qr(of_terms)
        inverse, projected = np.linalg.inv(triangle), basis.mT @ of_series
        log_scales = np.log(abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(axis=1)
        return cls(
            coefficients=inverse @ projected,
            unit_variances=np.sum(inverse**2, axis=2),
            residuals=of_series - basis @ projected,
            log_volume=-log_determinant / 2 - log_scales,
        )

    @property
    def freedom(self) -> int:
        return self.residuals.shape[1] - self.coefficients.shape[1]

    def log_likelihoods(self, squares: Float[np.ndarray, "noise ..."]) -> Float[np.ndarray, "noise ..."]:
        volume = self.log_volume.reshape(-1, *[1] * (squares.ndim - 1))
        return volume - self.freedom / 2 * np.log(np.maximum(squares, np.finfo(float).tiny))

    def squares(self) -> Float[np.ndarray, "noise series"]:
        return np.einsum("nms,nms->ns", self.residuals, self.residuals)


class Fit(NamedTuple):
    coefficients: Float[np.ndarray, "term series"]
    errors: Float[np.ndarray, "term series"]
    margin_in_errors: Float[np.ndarray, " series"]  # half the width of a 95 % interval
    correlation: Float[np.ndarray, " series"]  # of the noise, from one interval to the next
    of_companions: Float[np.ndarray, "companion term series"]


def fit_terms(
    sampling: Sampling,
    terms: Float[np.ndarray, "mean term"],
    series: Float[np.ndarray, "mean series"],
    companions: Float[np.ndarray, "companion mean series"],
) -> Fit:
    """Fit each series. Its `companions` are fitted with the same weights, so that they can be parts of it."""
    count = series.shape[1]
    solutions = Solutions.of(sampling, terms, np.column_stack([series, *companions]))
    squares = solutions.squares()[:, :count]
    weights = scipy.special.softmax(solutions.log_likelihoods(squares), axis=0)
    by_noise = solutions.coefficients.reshape(len(weights), terms.shape[1], -1, count)
    means = np.einsum("ns,ntcs->cts", weights, by_noise)
    variances = solutions.unit_variances[:, :, None] * squares[:, None] / solutions.freedom
    of_the_likeliest = scipy.special.softmax(_SHARPNESS * solutions.log_likelihoods(squares), axis=0)
    log_variances = np.einsum("ns,nts->ts", of_the_likeliest, np.log(np.maximum(variances, np.finfo(float).tiny)))
    return Fit(
        coefficients=means[0],
        errors=np.exp(log_variances / 2),
        margin_in_errors=scipy.special.stdtrit(_freedom_of_error(solutions, weights), 0.975),
        correlation=(_MEMORY * _SHARE) @ weights,
        of_companions=means[1:],
    )


def _freedom_of_error(solutions: Solutions, weights: Float[np.ndarray, "noise series"]) -> Float[np.ndarray, " series"]:
    """The degrees of freedom that would make a variance as uncertain as the doubt about the noise makes it.

    This is Satterthwaite's rule, for the variance of the mean of a long series.
    """
    log_variances = np.log(1 + 2 * _SHARE * _MEMORY / (1 - _MEMORY))[:, None]
    spread = np.sum(weights * (log_variances - np.sum(weights * log_variances, axis=0)) ** 2, axis=0)
    return 2 / (spread + 2 / solutions.freedom)
