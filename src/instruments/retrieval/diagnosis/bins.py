"""A band's channels in bins. They are fine enough for every pattern, and so few that all algebra is quick."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.forward.bands import BandModel
from instruments.retrieval.diagnosis.patterns import TrialSet
from instruments.retrieval.estimation.problem import Solution
from instruments.sensor.ripple import Knots, Ripple
from instruments.sensor.spectrometer import Spectrometer
from oem.algebra import cholesky, solve_lower
from oem.quadratic import Quadratic
from rtcore.arrays import Array

_LEAST_BINS = 256


def _bin_numbers(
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


class BinnedBand(NamedTuple):
    frequency_hz: Float[np.ndarray, " bin"]
    bins: list[Bins]  # of each view
    means_k: Float[np.ndarray, "view bin column"]  # the residual of the a priori, and then the band's variables

    @property
    def filled_count(self) -> int:
        return int(sum(np.isfinite(bins.sigma_k).sum() for bins in self.bins))

    def chi2_by_view(self) -> Quadratic:
        return Quadratic.of_whitened(np.array([bins.whiten(means) for bins, means in zip(self.bins, self.means_k)]))


def bin_band(
    band: BandModel,
    solution: Solution,
    trial_sets: Sequence[TrialSet],
    patterns: Sequence[Mapping[str, np.ndarray]],
    ripple: Ripple | None,
) -> BinnedBand:
    """Bin a band's residual, and how each trial, the whitened state and each knot of its ripple would change it."""
    problem, name = solution.problem, band.name
    channels = trial_sets[0].planned.context.channels[name]
    y_k, sigma_k, weights = problem.observation.measured(name)
    by_whitened = np.tensordot(problem.prior.root.T, solution.fit.jacobians[name][: len(solution.x)], 1)
    linear_k = band.spectrometer.channels_k(solution.fit.signals[name] - np.tensordot(solution.z, by_whitened, 1))
    residual_k = np.where(np.isfinite(sigma_k), y_k - linear_k, 0.0)
    nodes_hz = [one.spectrometer.nodes_hz for of in trial_sets for one in of.planned.model.bands if one.name == name]
    numbers = _bin_numbers(channels.frequency_hz, nodes_hz, ripple.knot_count if ripple else 0)
    knots = ripple and Knots(channels.unbinned.frequency_hz[0], float(ripple.step_hz), ripple.intervals)
    splines = knots.columns(channels.frequency_hz) if knots else None
    all_bins, means_k = [], []
    for view in range(min(band.views, int(problem.observation.views_used))):
        bins = Bins.of(numbers, band.spectrometer, sigma_k[view], None if weights is None else weights[view])
        of_state = band.spectrometer.jacobian_k(by_whitened[:, view : view + 1])[0]
        columns = [residual_k[view, :, None], *(of_set[name][view] for of_set in patterns), of_state]
        of_knots = [] if splines is None else [(bins.averaging @ splines).toarray()]
        all_bins.append(bins)
        means_k.append(np.hstack([*(bins.averaging @ part for part in columns), *of_knots]))
    return BinnedBand(np.bincount(numbers, channels.frequency_hz) / np.bincount(numbers), all_bins, np.array(means_k))


class Leftover(NamedTuple):
    """A band's residual and patterns in bins, without what the state and the remaining ripple take up."""

    frequency_hz: Float[np.ndarray, " bin"]
    sigma_k: Float[np.ndarray, "view bin"]  # infinite for an empty bin
    columns_k: Float[np.ndarray, "view bin column"]  # the residual, and then each trial

    def averaged_with(self, other: "Leftover") -> "Leftover":
        """The mean of both, weighted by their noise."""
        weights = np.array([self.sigma_k, other.sigma_k]) ** -2.0
        with np.errstate(divide="ignore"):
            sigma_k = weights.sum(axis=0) ** -0.5
        shares = weights * np.where(np.isfinite(sigma_k), sigma_k, 0.0) ** 2
        columns_k = shares[0, ..., None] * self.columns_k + shares[1, ..., None] * other.columns_k
        return Leftover(self.frequency_hz, sigma_k, columns_k)

    def among(self, places: Int[np.ndarray, " trial"], count: int) -> "Leftover":
        """The same among `count` trials, in which its own have these places."""
        columns_k = np.zeros((*self.sigma_k.shape, 1 + count))
        columns_k[..., np.r_[0, 1 + places]] = self.columns_k
        return self._replace(columns_k=columns_k)
