"""`passage_through` and `walk_branch` as compiled loops. `looped.py` lays their arrays out, and a test compares them.

They skip the segments that a ray does not reach, and keep each step in the processor's cache. Every innermost loop runs
over the frequencies, and is simple enough to be vectorised. Few functions are called, since each adds to the time of
the compilation.

- The weights are [row, place, segment, beam]. The first row is the weights themselves, and any others are their slopes.
  The twelve places are the lengths and then the sources. Within each, the lower slab comes first, with its three nodes.
- The absorption and the source are [1, node, beam or 1, frequency].
"""

import math

import numpy as np

from rtcore.support.numba_loops import loop_part
from rtcore.support.xla_calls import answer_any_question, argument, result

_SOURCES = 6  # the first place of their weights
_DARKEST = float(np.finfo(float).tiny ** 0.5)
_LARGEST_EXPONENT = 700.0
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the last bits
_LN2, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10  # the first has so few digits that multiples are exact
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_CLEAR, _BACK, _SLOPE, _LAST_SOURCE, _BY_DEPTH, _BY_SOURCE = 0, 1, 2, 3, 4, 6  # the last two have a row for each slab

Three = tuple[float, float, float]  # for the lower, the middle and the upper node of a segment


@loop_part
def _exp(x: float) -> float:
    """The exponential, in operations that vectorise. The C library's does not. NaN stays NaN."""
    x = -_LARGEST_EXPONENT if x < -_LARGEST_EXPONENT else _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    doublings = shifted - _ROUNDER
    rest, series = x - doublings * _LN2 - doublings * _LN2_REST, 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return series * np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)


@loop_part
def _is_reached(weights: np.ndarray, segment: int, beam: int) -> bool:
    """Whether the ray has a length in a segment, or would get one by a small change."""
    is_reached = False
    for row in range(weights.shape[0]):
        for place in range(_SOURCES):
            is_reached |= weights[row, place, segment, beam] != 0
    return is_reached


@loop_part
def _weights_at(weights: np.ndarray, row: int, slab: int, segment: int, beam: int) -> tuple[Three, Three]:
    """The weights of a slab's length, and those of its source."""
    of_length, of_source = weights[row, 3 * slab :, segment, beam], weights[row, _SOURCES + 3 * slab :, segment, beam]
    return (of_length[0], of_length[1], of_length[2]), (of_source[0], of_source[1], of_source[2])


@loop_part
def _in_slab(weights: Three, values: np.ndarray, segment: int, beam: int, at: int) -> float:
    node, beam = 2 * segment, beam if values.shape[2] > 1 else 0
    lower, middle, upper = values[0, node, beam, at], values[0, node + 1, beam, at], values[0, node + 2, beam, at]
    return weights[0] * lower + weights[1] * middle + weights[2] * upper


def pass_through(call: int) -> int:
    """From the weights, the absorption and the source, give a `Passage` as [1, 3, beam, frequency]."""
    if answer_any_question(call):
        return 0
    weights, absorption, source, passage = argument(call, 0), argument(call, 1), argument(call, 2), result(call, 0)
    _, _, segments, beams = weights.shape
    for beam in range(beams):
        downward_k, upward_k, transmittance = passage[0, 0, beam], passage[0, 1, beam], passage[0, 2, beam]
        for at in range(passage.shape[3]):
            transmittance[at] = 1.0
        for segment in range(segments):
            if not _is_reached(weights, segment, beam):
                continue
            for slab in range(2):
                lengths_m, shares = _weights_at(weights, 0, slab, segment, beam)
                for at in range(passage.shape[3]):
                    clear = _exp(-_in_slab(lengths_m, absorption, segment, beam, at))
                    emitted_k = _in_slab(shares, source, segment, beam, at) * (1 - clear)
                    downward_k[at] += transmittance[at] * emitted_k
                    upward_k[at] = clear * upward_k[at] + emitted_k
                    transmittance[at] *= clear
    return 0


def walk(call: int) -> int:
    """Give a `Sensitivity`, with the derivatives by the absorption, the source and the nodes' terms in one array.

    After the arguments of `pass_through` come a `WalkStart`, the pencils' weights, and two switches. The last result
    is only room to work in.
    """
    if answer_any_question(call):
        return 0
    weights, absorption, source = argument(call, 0), argument(call, 1), argument(call, 2)
    start, pencil_weight, switches = argument(call, 3), argument(call, 4), argument(call, 5)
    by_node, by_beam_term, work = result(call, 0), result(call, 1), result(call, 2)
    is_down, optics_count = switches[0, 0, 0, 0] > 0, 1 + (switches[0, 0, 0, 1] > 0)
    (rows, _, segments, beams), beam_terms, frequencies = weights.shape, by_beam_term.shape[1], start.shape[3]
    for beam in range(beams):
        group, pencil = divmod(beam, pencil_weight.shape[3])
        share = pencil_weight[0, 0, group, pencil]
        for at in range(frequencies):
            work[0, 0, _CLEAR, at], work[0, 0, _BACK, at] = 1.0, start[0, 2, beam, at]
            work[0, 0, _SLOPE, at], work[0, 0, _LAST_SOURCE, at] = -start[0, 1, beam, at], 0.0
        for step in range(segments):
            segment = segments - 1 - step if is_down else step
            if not _is_reached(weights, segment, beam):
                continue
            # The derivatives by each slab's depth and source.
            for order in range(2):
                slab = 1 - order if is_down else order
                lengths_m, shares = _weights_at(weights, 0, slab, segment, beam)
                for at in range(frequencies):
                    gain, clear, back = start[0, 0, beam, at], work[0, 0, _CLEAR, at], work[0, 0, _BACK, at]
                    further = clear * _exp(-_in_slab(lengths_m, absorption, segment, beam, at))
                    further_back = start[0, 2, beam, at] / (_DARKEST if further < _DARKEST else further)
                    source_k = _in_slab(shares, source, segment, beam, at)
                    slope = work[0, 0, _SLOPE, at] + (source_k - work[0, 0, _LAST_SOURCE, at]) * (gain * clear + back)
                    work[0, 0, _BY_DEPTH + slab, at] = slope
                    work[0, 0, _BY_SOURCE + slab, at] = gain * (clear - further) - (back - further_back)
                    work[0, 0, _CLEAR, at], work[0, 0, _BACK, at] = further, further_back
                    work[0, 0, _SLOPE, at], work[0, 0, _LAST_SOURCE, at] = slope, source_k
            # Those by the absorption and the source at each node.
            for kind in range(optics_count):
                by_lower, by_upper = work[0, 0, _BY_DEPTH + 2 * kind], work[0, 0, _BY_DEPTH + 2 * kind + 1]
                for node in range(3):
                    place, total = _SOURCES * kind + node, by_node[kind, 2 * segment + node, group]
                    in_lower, in_upper = weights[0, place, segment, beam], weights[0, place + 3, segment, beam]
                    for at in range(frequencies):
                        total[at] += share * in_lower * by_lower[at] + share * in_upper * by_upper[at]
            # Those by the terms of the beam, and then by the terms of each node.
            for row in range(1, rows):
                if row <= beam_terms:
                    total, factor = by_beam_term[0, row - 1, beam], 1.0
                else:
                    term, node = divmod(row - 1 - beam_terms, 3)
                    total, factor = by_node[optics_count + term, 2 * segment + node, group], share
                lower_m, lower_shares = _weights_at(weights, row, 0, segment, beam)
                upper_m, upper_shares = _weights_at(weights, row, 1, segment, beam)
                for at in range(frequencies):
                    total[at] += factor * (
                        work[0, 0, _BY_DEPTH, at] * _in_slab(lower_m, absorption, segment, beam, at)
                        + work[0, 0, _BY_DEPTH + 1, at] * _in_slab(upper_m, absorption, segment, beam, at)
                        + work[0, 0, _BY_SOURCE, at] * _in_slab(lower_shares, source, segment, beam, at)
                        + work[0, 0, _BY_SOURCE + 1, at] * _in_slab(upper_shares, source, segment, beam, at)
                    )
    return 0
