"""Finding the sky frequencies that a band needs, and planning its spectrometer's map from a signal to the channels."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.sensor.channels import Channels
from instruments.sensor.distortion import BandShape
from instruments.sensor.noise import channel_correlations
from instruments.sensor.receiver import Receiver
from instruments.sensor.responses import Response
from instruments.sensor.ripple import Knots
from instruments.sensor.spectrometer import Spectrometer
from instruments.sensor.tiles import TiledMatrix, has_few_channels
from instruments.sensor.weights import channel_weights
from instruments.setups.sensor import NoiseCorrelation
from rtcore.errors import InputError
from rtcore.planning.frequencies import graded_grid
from rtcore.planning.smooth import merge_windows

_JOIN_HZ = 50e6  # channels closer than twice this share a window
_STEP_RATIO = 0.65  # local cubics need closer nodes than the sky's spline, for the same error
_BLURRED_STEP_RATIO = 2.0  # a smooth response over several nodes averages that error away
_WIDTH_STEP = 0.05
_LOW_TILE, _TALL_TILE = 16, 128
_TUNING_MARGINS_HZ = (40e6, 160e6, 640e6)
# Most bands need a matrix with the square of the signal's size. One with fewer channels and no ripple does not.
_MAX_SIGNAL, _MAX_SIGNAL_OF_FEW_CHANNELS = 4000, 16_000
_MAX_CORRELATED_VALUES = 40_000_000


class FrequencyPath(NamedTuple):
    """One way from a channel's frequency f to a sky frequency: sign · f + offset, within the margin."""

    sign: float
    offset_hz: float
    margin_hz: float
    gain: float


class SkyWindows(NamedTuple):
    """Ranges of sky frequencies, and the gain with which each is seen."""

    ranges_hz: Float[np.ndarray, "window 2"]
    gain: Float[np.ndarray, " window"]

    @classmethod
    def concatenate(cls, parts: Sequence["SkyWindows"]) -> "SkyWindows":
        return cls(np.concatenate([part.ranges_hz for part in parts]), np.concatenate([part.gain for part in parts]))

    def widened_to_hold(self, others: "SkyWindows") -> "SkyWindows":
        """These windows, widened by the first of a few margins with which they hold the others. Else the others."""
        for margin_hz in _TUNING_MARGINS_HZ:
            wider_hz = self.ranges_hz + np.array([-margin_hz, margin_hz])
            holds = (wider_hz[:, :1] <= others.ranges_hz[:, 0]) & (others.ranges_hz[:, 1] <= wider_hz[:, 1:])
            if np.all(np.any(holds & (self.gain[:, None] >= others.gain), axis=0)):
                return SkyWindows(wider_hz, self.gain)
        return others


@dataclasses.dataclass(frozen=True)
class Demand:
    """The sky frequencies that a band needs."""

    runs_hz: Float[np.ndarray, "run 2"]  # the ranges that the channel responses cover
    paths: list[FrequencyPath]
    log_widths: Float[np.ndarray, " width"]

    def windows(self) -> SkyWindows:
        ranges_hz = [
            np.sort(path.sign * self.runs_hz + path.offset_hz) + np.array([-1, 1]) * path.margin_hz
            for path in self.paths
        ]
        return SkyWindows(np.concatenate(ranges_hz), np.repeat([path.gain for path in self.paths], len(self.runs_hz)))


def demand_of(
    receiver: Receiver,
    channels: Channels,
    response: Response,
    shift_hz: float,
    lo_offset_hz: float,
    log_widths: np.ndarray,
) -> Demand:
    """Find what a band needs. `shift_hz` and `lo_offset_hz` are the largest values that the plan must allow."""
    reach_hz = math.exp(log_widths.max()) * response.scale_hz * abs(response.edges).max()
    supports_hz = channels.frequency_hz[:, None] + np.outer(reach_hz + _JOIN_HZ, [-1, 1])
    breaks = np.flatnonzero(supports_hz[1:, 0] > supports_hz[:-1, 1]) + 1
    runs_hz = merge_windows(np.array([[run.min(), run.max()] for run in np.split(supports_hz, breaks)]))
    runs_hz += [_JOIN_HZ, -_JOIN_HZ]
    paths = [
        FrequencyPath(sign=1.0, offset_hz=offset_hz, margin_hz=shift_hz, gain=1.0) for _, offset_hz in receiver.phases
    ]
    if mixer := receiver.mixer:
        distance_hz = runs_hz - mixer.lo_hz
        if distance_hz.min() < 0 < distance_hz.max() or runs_hz.max() > 2 * mixer.lo_hz - 1e8:
            raise InputError("sensor.mixer.lo_hz must lie on one side of all channels, and near them. Correct it.")
        if mixer.table is not None and abs(distance_hz).max() > min(-mixer.table[0][0], mixer.table[0][-1]) + shift_hz:
            raise InputError(
                f"the mixer's gain table must reach {abs(distance_hz).max():.0f} Hz on both sides of the oscillator."
            )
        share = float(np.max(mixer.image_share(channels.frequency_hz, mixer.lo_hz)))
        gain = min(1.0, 2.0 ** math.ceil(math.log2(share + 0.05)))  # rounded up, so that small changes keep the plan
        paths += [
            FrequencyPath(
                sign=-1.0,
                offset_hz=2 * float(mixer.lo_hz) + path.offset_hz,
                margin_hz=shift_hz + 2 * lo_offset_hz,
                gain=gain,
            )
            for path in paths
        ]
    return Demand(runs_hz, paths, log_widths)


def plan_spectrometer(
    *,
    demand: Demand,
    channels: Channels,
    response: Response,
    sky_hz: Float[np.ndarray, " frequency"],
    linear: bool,
    baselines: dict[str, Float[np.ndarray, "member _coefficient"]],
    splines: dict[str, Knots],
    ripple: Knots | None,
) -> Spectrometer:
    """Choose nodes that follow the sky's grid `sky_hz` along every path, and build the map from them to the channels.

    `splines` are further baselines. The knots of the `ripple` come last, and are not part of the signal.
    """
    from scipy import sparse

    blur_hz = response.blur_hz * math.exp(demand.log_widths.min())
    pieces = [
        _linear_nodes(low, high, demand.paths, sky_hz)
        if linear
        else _cubic_nodes(low_hz=low, high_hz=high, paths=demand.paths, sky_hz=sky_hz, blur_hz=blur_hz)
        for low, high in demand.runs_hz
    ]
    nodes_hz = np.concatenate(pieces)
    is_small = len(channels.frequency_hz) <= _MAX_SIGNAL and not (ripple or splines)
    most = _MAX_SIGNAL_OF_FEW_CHANNELS if is_small else _MAX_SIGNAL
    if (size := len(nodes_hz) * len(demand.log_widths)) > most:
        raise InputError(
            f"the band needs {size} spectral nodes, over the limit of {most}. "
            "Raise grids.tolerance_k, split the band, or lower the sigma of its frequency shift."
        )
    widened = [response._replace(scale_hz=response.scale_hz * math.exp(log)) for log in demand.log_widths]
    blocks = [channel_weights(pieces, channels.unbinned.frequency_hz, one, 1 if linear else 3) for one in widened]
    spline_blocks = [knots.columns(channels.unbinned.frequency_hz) for knots in (*splines.values(), ripple) if knots]
    design = sparse.hstack([*blocks, *map(sparse.csr_array, baselines.values()), *spline_blocks], format="csr")
    design = _in_bins(design, channels)
    flat = np.zeros(design.shape[1])
    flat[len(blocks) // 2 * len(nodes_hz) :][: len(nodes_hz)] = 1
    tiles = TiledMatrix.of(design, _LOW_TILE if has_few_channels(design.shape) else _TALL_TILE)
    return Spectrometer(
        nodes_hz=nodes_hz,
        design=tiles,
        flat=flat,
        log_widths=demand.log_widths,
        correlation=None,
        baselines=(*baselines, *splines),
        ripple_knots=ripple.size if ripple else 0,
        band_shape=BandShape(
            across_band=(nodes_hz - channels.middle_hz) / (channels.half_span_hz or np.inf),
            mean_weights=np.ravel(blocks[len(blocks) // 2].mean(axis=0)),
        ),
    )


def _in_bins(by_member: Any, channels: Channels) -> Any:
    """Average the rows of a sparse matrix over the channels' bins, if they have any."""
    from scipy import sparse

    if (counts := channels.member_counts) is None:
        return by_member
    members = np.arange(counts.sum())
    return sparse.csr_array((np.repeat(1 / counts, counts), members, np.r_[0, np.cumsum(counts)])) @ by_member


def width_slope(spectrometer: Spectrometer, channels: Channels, response: Response) -> Any:
    """The sparse matrix [channel, node] that gives the derivative of the channels by a factor on their width."""
    nodes_hz, centres_hz = np.asarray(spectrometer.nodes_hz), channels.unbinned.frequency_hz
    response = response._replace(scale_hz=response.scale_hz * math.exp(np.mean(spectrometer.log_widths)))
    gaps = np.flatnonzero(np.diff(centres_hz) > 2 * (_JOIN_HZ + abs(response.edges).max() * response.scale_hz.max()))
    pieces = np.split(nodes_hz, np.searchsorted(nodes_hz, (centres_hz[gaps] + centres_hz[gaps + 1]) / 2))
    narrower = response._replace(scale_hz=(1 - _WIDTH_STEP) * response.scale_hz)  # a wider one would leave the nodes
    usual, changed = (channel_weights(pieces, centres_hz, one, 3) for one in (response, narrower))
    return _in_bins((usual - changed) / _WIDTH_STEP, channels)


def _cubic_nodes(
    low_hz: float, high_hz: float, paths: list[FrequencyPath], sky_hz: np.ndarray, blur_hz: float
) -> np.ndarray:
    middle_hz = (sky_hz[1:] + sky_hz[:-1]) / 2
    step_hz = np.diff(sky_hz)
    at_hz = np.concatenate([path.sign * (middle_hz - path.offset_hz) for path in paths])
    steps_hz = np.tile(np.clip(blur_hz / 2, _STEP_RATIO * step_hz, _BLURRED_STEP_RATIO * step_hz), len(paths))
    spread_hz = np.repeat([path.margin_hz for path in paths], len(middle_hz))
    return graded_grid(low_hz=low_hz, high_hz=high_hz, at_hz=at_hz, step_hz=steps_hz, spread_hz=spread_hz)


def _linear_nodes(low_hz: float, high_hz: float, paths: list[FrequencyPath], sky_hz: np.ndarray) -> np.ndarray:
    """A node at every corner of a piecewise linear spectrum. If the spectrum may shift, there are more between them."""
    corners_hz = np.concatenate([path.sign * (sky_hz - path.offset_hz) for path in paths]).round()
    nodes_hz = np.unique(np.r_[low_hz, high_hz, corners_hz[(corners_hz > low_hz + 1) & (corners_hz < high_hz - 1)]])
    parts = 4 if any(path.margin_hz for path in paths) else 1
    return np.interp(np.arange(parts * (len(nodes_hz) - 1) + 1) / parts, np.arange(len(nodes_hz)), nodes_hz)


def with_noise_correlation(
    spectrometer: Spectrometer, channels: Channels, table: NoiseCorrelation | None
) -> Spectrometer:
    """The spectrometer with correlated noise. Distances are in channel widths, so a gap separates channels."""
    if table is None:
        return spectrometer
    if math.prod(spectrometer.design.shape) > _MAX_CORRELATED_VALUES:
        raise InputError("there are too many channels for correlated noise. Bin them, or remove noise.correlation.")
    steps = np.diff(channels.frequency_hz) / (channels.width_hz[1:] + channels.width_hz[:-1]) * 2
    position = np.r_[0, np.cumsum(np.maximum(steps.round(), 1))]
    by_distance = channel_correlations(table, channels)
    lag = np.arange(min(len(by_distance), len(position)))[:, None]
    distance = (position - position[np.maximum(np.arange(len(position)) - lag, 0)]).astype(int)
    return dataclasses.replace(spectrometer, correlation=np.r_[by_distance, 0.0].take(distance, mode="clip"))
