"""An antenna pattern as a few pencil beams. They are the nodes of a Gaussian quadrature whose weight is the pattern."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from instruments.files.curves import gain_curve
from instruments.sensor.responses import FWHM_PER_SIGMA
from instruments.setups.sensor import Antenna
from rtcore.errors import InputError

Beams = tuple[Float[np.ndarray, " _beam"], Float[np.ndarray, " _beam"]]  # offsets in degrees, and weights that sum to 1
PENCIL: Beams = np.zeros(1), np.ones(1)
_SAMPLES = 2001
_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64)
_REFERENCE_COUNT = 96


def pattern(antenna: Antenna | None, limb_distance_m: float | None) -> Beams:
    """Sample the antenna pattern finely, and widen it by the angle that a continuous scan covers in one integration."""
    if antenna is None:
        return PENCIL
    if antenna.fwhm_deg:
        sigmas = np.linspace(-6, 6, _SAMPLES)
        offset_deg = sigmas * antenna.fwhm_deg / FWHM_PER_SIGMA
        gain = np.exp(-(sigmas**2) / 2)
    else:
        offset_deg, gain = gain_curve(antenna.file, antenna.offset_deg, antenna.gain, "angle")
        if gain.min() < 0:
            raise InputError("sensor.antenna has a negative gain. Give power on a linear scale, not in dB.")
    swept_deg = smear_deg(antenna, limb_distance_m)
    edges = np.linspace(offset_deg[0] - swept_deg / 2, offset_deg[-1] + swept_deg / 2, _SAMPLES + 1)
    at_deg = (edges[1:] + edges[:-1]) / 2
    sweep_deg = swept_deg * (np.arange(200) - 99.5) / 200
    weight = np.interp(at_deg[:, None] + sweep_deg, offset_deg, gain, left=0, right=0).sum(axis=1)
    return at_deg, weight / weight.sum()


def smear_deg(antenna: Antenna, limb_distance_m: float | None) -> float:
    if not antenna.smear_m:
        return antenna.smear_deg or 0.0
    if not limb_distance_m:
        raise InputError("sensor.antenna.smear_m is for limb scans. Give smear_deg.")
    return float(np.degrees(antenna.smear_m / limb_distance_m))


def stretch_beams(
    beams: Beams, planned_deg: float, wanted_deg: Float[np.ndarray, " view"]
) -> Float[np.ndarray, "view 2"]:
    """A factor on the beams' offsets and an angle to add, which give the mean and the variance of another smear."""
    offset_deg, weight = beams
    mean_deg = weight @ offset_deg
    variance_deg2 = weight @ (offset_deg - mean_deg) ** 2 if len(weight) > 1 else np.inf
    factor = np.sqrt(np.maximum(1 + (wanted_deg**2 - planned_deg**2) / 12 / variance_deg2, 0.0))
    return np.column_stack([factor, (1 - factor) * mean_deg])


def quadrature(sampled: Beams, count: int) -> Beams:
    """Return `count` beams by the method of Golub and Welsch (1969).

    Their offsets are the eigenvalues of multiplication by the offset, in a basis of orthogonal polynomials.
    """
    offset_deg, weight = sampled
    basis = [np.sqrt(weight)]
    for _ in range(min(count, int(np.count_nonzero(weight))) - 1):
        vector, known = offset_deg * basis[-1], np.array(basis)
        for _ in range(2):  # the second pass restores the orthogonality that rounding loses
            vector = vector - known.T @ (known @ vector)
        basis.append(vector / np.linalg.norm(vector))
    nodes_deg, vectors = np.linalg.eigh(np.array(basis) * offset_deg @ np.array(basis).T)
    return nodes_deg, vectors[0] ** 2


def choose_beams(sampled: Beams, probe: Callable[[np.ndarray], np.ndarray], fewest: int) -> Beams:
    """Return the fewest beams that give the mean of `probe` with an error of at most 1.

    `probe` takes offsets, and returns an array with one row for each.
    """
    finest = quadrature(sampled, _REFERENCE_COUNT)
    reference = finest[1] @ probe(finest[0])
    for count in (count for count in _COUNTS if count >= fewest):
        offset_deg, weight = quadrature(sampled, count)
        if abs(weight @ probe(offset_deg) - reference).max() <= 1:
            return offset_deg, weight
    return finest
