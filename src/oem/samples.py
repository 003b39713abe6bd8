"""The result of `sample`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from oem.blocks import Slot, find
from oem.display import describe
from oem.result import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray

# As BlackJAX and Stan advise for the diagnostics of Vehtari et al. (2021): 100 effective draws for each of four chains.
_MOST_R_HAT, _LEAST_ESS = 1.01, 400


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Draws from a posterior. `samples["name"]` gives one block's values [chain, draw, ...], in its own unit.

    Attributes:
        x: [chain, draw, state] in the transformed variables.
        solution: [state] the most probable state.
        linear_covariance: [state, state] of the Gaussian approximation about it.
        r_hat: [state] the rank-normalised split R̂; near 1 if the chains agree.
        ess_bulk: [state] the effective number of draws for a mean or median.
        ess_tail: [state] the same for the 5 and 95 % quantiles.
        statistics: the sampler's own, each [chain, draw], under ArviZ's names.
        slots: where each block lies in the state.
    """

    x: Float[np.ndarray, "chain draw state"]
    solution: Float[np.ndarray, " state"]
    linear_covariance: Float[np.ndarray, "state state"]
    r_hat: Float[np.ndarray, " state"]
    ess_bulk: Float[np.ndarray, " state"]
    ess_tail: Float[np.ndarray, " state"]
    statistics: dict[str, np.ndarray]
    slots: tuple[Slot, ...] = ()

    def __repr__(self) -> str:
        chains, draws, _ = self.x.shape
        return describe(self, chains=chains, draws=draws, converged=self.converged, solution=self.solution)

    def __getitem__(self, name: str) -> np.ndarray:
        return np.asarray(find(self.slots, name).values(self.x))

    @property
    def linear_error(self) -> Float[np.ndarray, " state"]:
        """The error [state] of the Gaussian approximation, as one sigma."""
        return np.sqrt(np.diag(self.linear_covariance))

    def quantiles(self, levels: npt.ArrayLike = (0.16, 0.5, 0.84)) -> np.ndarray:
        """The quantiles [level, state] of the draws.

        Args:
            levels: from 0 to 1.
        """
        return np.quantile(self.x, np.asarray(levels, float), axis=(0, 1))

    @property
    def converged(self) -> bool:
        """Whether no step diverged, every R̂ is under 1.01, and every effective number of draws is at least 400."""
        return not self._faults()

    @property
    def message(self) -> str:
        """The diagnostics in words, with a cure for a failure."""
        return " ".join(self._faults()) or "converged."

    def _faults(self) -> list[str]:
        faults = []
        least_ess = np.minimum(self.ess_bulk, self.ess_tail).min()
        if divergences := int(self.statistics["diverging"].sum()):
            faults.append(
                f"{divergences} steps diverged, so the draws may miss part of the posterior. "
                "Set the acceptance nearer to 1, or use a transform or a narrower prior that keeps the state in range."
            )
        if not (self.r_hat.max() < _MOST_R_HAT and least_ess >= _LEAST_ESS):
            faults.append(
                f"R-hat reaches {self.r_hat.max():.3f} (limit {_MOST_R_HAT}), and the effective draws fall to "
                f"{least_ess:.0f} (limit {_LEAST_ESS}). Draw more."
            )
        return faults

    def to_xarray(self) -> "xarray.DataTree":
        """The groups `posterior` and `sample_stats`. Saved with `to_netcdf`, ArviZ opens it with `from_netcdf`."""
        values = {
            slot.name: ([f"{slot.name}_dim_{axis}" for axis in range(len(slot.shape))], self[slot.name])
            for slot in self.slots
        }
        tree = inference_tree(values, self.statistics)
        tree.attrs = {"format_version": FORMAT_VERSION}
        return tree


def inference_tree(
    values: Mapping[str, tuple[Any, ...]],
    statistics: Mapping[str, np.ndarray],
    coordinates: Mapping[str, Any] | None = None,
) -> "xarray.DataTree":
    """Make ArviZ's groups. Each of `values` is an xarray variable, without the dimensions of the chain and the draw."""
    import xarray

    drawn = ("chain", "draw")
    numbers = {dim: np.arange(size) for dim, size in zip(drawn, statistics["lp"].shape)}
    posterior = {name: ((*drawn, *dims), *rest) for name, (dims, *rest) in values.items()}
    groups = {
        "posterior": xarray.Dataset(posterior, {**numbers, **(coordinates or {})}),
        "sample_stats": xarray.Dataset({name: (drawn, rows) for name, rows in statistics.items()}, numbers),
    }
    return xarray.DataTree.from_dict(groups)
