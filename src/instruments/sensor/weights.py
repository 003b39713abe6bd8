"""The sparse matrix from a spectrum at a few nodes to the channels.

It interpolates, and averages over each response.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int, Real

from instruments.sensor.responses import Response

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_CHUNK = 2000


def channel_weights(
    pieces: list[np.ndarray], centre_hz: Float[np.ndarray, " channel"], response: Response, order: int
) -> Any:
    """Return a SciPy matrix [channel, node] whose rows sum to 1.

    `order` is 3 for local cubic interpolation and 1 for linear. Each of `pieces` is one run of nodes, in Hz.
    """
    from scipy import sparse

    nodes_hz = np.concatenate(pieces)
    edges = response.edges
    scale_hz = response.scale_hz
    first = np.searchsorted(nodes_hz, centre_hz + scale_hz * edges[0], "right")
    last = np.searchsorted(nodes_hz, centre_hz + scale_hz * edges[-1])

    def matrix(channel: np.ndarray, u: np.ndarray, weight: np.ndarray) -> Any:
        columns, basis = _lagrange(pieces, (centre_hz[channel, None] + scale_hz[channel, None] * u).ravel(), order)
        entries = (
            (basis * weight.reshape(-1, 1)).ravel(),
            (np.repeat(channel, basis.size // len(channel)), columns.ravel()),
        )
        return sparse.csr_array(entries, shape=(len(centre_hz), len(nodes_hz)))

    total = sparse.csr_array((len(centre_hz), len(nodes_hz)))
    # Most channels lie between two nodes, where the spectrum is one cubic: four points with the response's moments.
    inside = np.flatnonzero(first >= last)
    if inside.size:
        u, weight = (values.ravel() for values in _quadrature(edges[:-1], edges[1:], response))
        middle = (edges[0] + edges[-1]) / 2
        half = np.ptp(edges) / 2
        moments = weight @ np.vander((u - middle) / half, 4)
        matched = np.linalg.solve(np.vander(_GAUSS_NODES, 4).T, moments)
        total += matrix(inside, middle + half * _GAUSS_NODES, np.tile(matched, (len(inside), 1)))
    crossing = np.flatnonzero(first < last)
    for start in range(0, len(crossing), _CHUNK):
        chunk = crossing[start : start + _CHUNK]
        cuts = [np.sort(np.r_[edges, (nodes_hz[first[i] : last[i]] - centre_hz[i]) / scale_hz[i]]) for i in chunk]
        low = np.concatenate([cut[:-1] for cut in cuts])
        high = np.concatenate([cut[1:] for cut in cuts])
        total += matrix(np.repeat(chunk, [len(cut) - 1 for cut in cuts]), *_quadrature(low, high, response))
    return sparse.csr_array(total / total.sum(axis=1)[:, None])


def _quadrature(
    low: Real[np.ndarray, " span"], high: Real[np.ndarray, " span"], response: Response
) -> tuple[Float[np.ndarray, "span 4"], Float[np.ndarray, "span 4"]]:
    """Return the offsets and weights that integrate the response over each span."""
    half = (high - low)[:, None] / 2
    u = low[:, None] + half * (1 + _GAUSS_NODES)
    return u, half * _GAUSS_WEIGHTS * response.gain(u)


def _lagrange(
    pieces: list[np.ndarray], at_hz: Float[np.ndarray, " point"], order: int
) -> tuple[Int[np.ndarray, "point near"], Float[np.ndarray, "point near"]]:
    """Return, for each point, the nodes around it in its own piece, and their weights for interpolation."""
    nodes_hz = np.concatenate(pieces)
    starts = np.cumsum([0, *map(len, pieces)])
    piece = np.clip(np.searchsorted([nodes[0] for nodes in pieces], at_hz, "right") - 1, 0, None)
    first = np.searchsorted(nodes_hz, at_hz, "right") - (order + 1) // 2
    columns = np.clip(first, starts[piece], starts[piece + 1] - order - 1)[:, None] + np.arange(order + 1)
    near_hz = nodes_hz[columns]
    basis = np.ones(columns.shape)
    for node in range(order + 1):
        for other in set(range(order + 1)) - {node}:
            basis[:, node] *= (at_hz - near_hz[:, other]) / (near_hz[:, node] - near_hz[:, other])
    return columns, basis
