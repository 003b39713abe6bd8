"""Channel responses: how a channel weights the frequencies around its centre, for each shape that a setup may name."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instruments.files.curves import gain_curve
from instruments.setups.sensor import ChannelResponse

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Response(NamedTuple):
    """A channel's `gain` as a function of the scaled offset u.

    The gain is smooth between `edges` and zero outside them. The offset in hertz is u × `scale_hz`.
    """

    gain: Callable[[np.ndarray], np.ndarray]
    edges: np.ndarray
    scale_hz: np.ndarray
    blur_hz: float = 0.0  # the sigma of a response that has no edge or corner


def _sinc2(_: ChannelResponse, width_hz: np.ndarray) -> Response:
    return Response(lambda u: np.sinc(u) ** 2, np.linspace(-5, 5, 21), width_hz)


def _hanning(_: ChannelResponse, width_hz: np.ndarray) -> Response:
    return Response(lambda u: np.sinc(u) + (np.sinc(u - 1) + np.sinc(u + 1)) / 2, np.linspace(-5, 5, 21), width_hz)


def _rectangular(_: ChannelResponse, width_hz: np.ndarray) -> Response:
    return Response(np.ones_like, np.array([-0.5, 0.5]), width_hz)


def _gaussian(table: ChannelResponse, width_hz: np.ndarray) -> Response:
    fwhm_hz = np.full_like(width_hz, table.fwhm_hz) if table.fwhm_hz else width_hz
    sigma_hz = fwhm_hz / FWHM_PER_SIGMA
    edges = table.cut_sigmas * np.linspace(-1, 1, 21)
    return Response(
        gain=lambda u: np.exp(-(u**2) / 2),
        edges=edges,
        scale_hz=sigma_hz,
        blur_hz=float(sigma_hz.min()) * (table.cut_sigmas >= 4),
    )


def _tabulated_response(table: ChannelResponse, width_hz: np.ndarray) -> Response:
    offset_hz, gain = gain_curve(table.file, table.offset_hz, table.gain, "frequency")
    return Response(lambda u: np.interp(u, offset_hz, gain), offset_hz, np.ones_like(width_hz))


_SHAPES = {
    "sinc2": _sinc2,
    "hanning": _hanning,
    "rectangular": _rectangular,
    "gaussian": _gaussian,
    "tabulated": _tabulated_response,
}


def channel_response(table: ChannelResponse, width_hz: np.ndarray) -> Response:
    return _SHAPES[table.shape](table, width_hz)
