"""One view of one band after a fit, as the checks look at it."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from instruments.retrieval.checks.statistics import Scale, scales

_NARROW_SHARE, _LEAST_NARROW = 0.005, 8
_SUMMIT_REACH, _SUMMIT_DROP = 32, 0.1
_LINE_SIGMAS = 3.0


@dataclasses.dataclass(frozen=True)
class FittedView:
    frequency_hz: Float[np.ndarray, " channel"]
    y_k: Float[np.ndarray, " channel"]  # with the values that the search left out; NaN at other bad channels
    sigma_k: Float[np.ndarray, " channel"]
    explained_k: Float[np.ndarray, " channel"]
    line_k: Float[np.ndarray, " channel"]
    ripple_k: Float[np.ndarray, " knot"] | None  # if the band has one. It is part of `explained_k`.
    lag_correlations: Float[np.ndarray, " lag"]
    split_cores: Bool[np.ndarray, " channel"] | None = None  # where the Zeeman effect shapes the spectrum
    _last: list[tuple[np.ndarray, list[Scale]]] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def residual(self) -> Float[np.ndarray, " channel"]:
        """The residual, in sigmas of the noise."""
        return (self.y_k - self.explained_k) / self.sigma_k

    def residual_without(self, left_out: Bool[np.ndarray, " channel"]) -> Float[np.ndarray, " channel"]:
        return np.where(left_out, np.nan, self.residual) if left_out.any() else self.residual

    def scales_without(self, left_out: Bool[np.ndarray, " channel"]) -> list[Scale]:
        """The scales of the residual without some channels.

        The last result is kept, since it is usually asked for twice.
        """
        if not (self._last and np.array_equal(self._last[0][0], left_out)):
            self._last[:] = [(left_out.copy(), scales(self.residual_without(left_out), self.lag_correlations))]
        return self._last[0][1]

    @property
    def narrow_channels(self) -> int:
        """The widest feature that counts as narrow interference."""
        return max(_LEAST_NARROW, int(_NARROW_SHARE * len(self.y_k)))

    def relief_k(self, channel: int) -> float:
        """How much the model varies around a channel. An error of its line, or of its frequency, may be as large."""
        near = slice(max(channel - 2, 0), channel + 3)
        return float(max(np.ptp(self.explained_k[near]), np.ptp(self.line_k[near])))

    @functools.cached_property
    def summit(self) -> Bool[np.ndarray, " channel"]:
        """A mask of the channels where a misfit is more likely an error of the model than a bad channel.

        These are the very top of the retrieved gases' line, if that stands out of the noise, and the components of a
        split line.
        """
        mask = np.zeros(len(self.line_k), bool)
        peak = int(self.line_k.argmax())
        if 0 < peak < len(mask) - 1 and np.ptp(self.line_k) > _LINE_SIGMAS * np.nanmin(self.sigma_k, initial=np.inf):
            near = slice(max(peak - _SUMMIT_REACH, 0), peak + _SUMMIT_REACH + 1)
            mask[near] = self.line_k[near] >= self.line_k[peak] - _SUMMIT_DROP * np.ptp(self.line_k[near])
        return mask if self.split_cores is None else mask | self.split_cores

    def is_near_summit(self, run: slice) -> bool:
        """Whether a run of channels is within its own length of the summit."""
        return bool(self.summit[_widen_run(run)].any())

    def is_near_split_core(self, run: slice) -> bool:
        return self.split_cores is not None and bool(self.split_cores[_widen_run(run)].any())


def _widen_run(run: slice) -> slice:
    length = run.stop - run.start
    return slice(max(run.start - length, 0), run.stop + length)
