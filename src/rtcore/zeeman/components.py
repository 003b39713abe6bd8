"""The components into which a magnetic field splits a line, and the frequencies at which they are summed."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from rtcore.arrays import Array, record, static
from rtcore.constants import BOHR_MAGNETON_HZ_T
from rtcore.errors import InputError
from rtcore.lines.line_list import QUANTUM_COLUMNS, LineList

MAX_J = 200
_MAX_G = 10.0
_WING_NODES = 5  # for each ΔM. From twice the pattern's half width on, they stand for all its components to 1e-5.
# The three sums that make up the propagation matrix, from the groups with ΔM = −1, 0 and +1.
_SUM_OF_GROUP = {
    -1: np.array([0.5, 0.25, 0.5]),
    0: np.array([0.0, -0.5, 0.0]),
    +1: np.array([0.5, 0.25, -0.5]),
}
_UNSPLIT = np.array([-1.0, 0.0, 0.0])  # the scalar absorption has this line already


@record
class Patterns:
    """What the field changes for each split line: its components, minus the unsplit line."""

    shift_hz_t: Float[Array, "split component"]
    weight: Float[Array, "split 3 component"]  # in the isotropic, the linear and the circular sum


@record
class Splitting:
    """The lines that a field splits."""

    lines: Int[Array, " split"]  # their places in the absorber
    core: Patterns
    wing: Patterns  # fewer components, with the same first ten moments

    @property
    def reach_hz_t(self) -> Float[np.ndarray, " split"]:
        """How far each line's outermost component lies from its centre."""
        return np.abs(self.core.shift_hz_t).max(axis=1)


@record
class LineFrequencyPairs:
    """The pairs of a line and a frequency at which that line is computed."""

    line: Int[Array, " pair"]  # among the split ones
    place: Int[Array, " pair"]  # among the polarised frequencies, which a plan's coarse ones follow
    components: int | None = static(default=None)  # if these lines have fewer than the patterns are filled up to

    @classmethod
    def where(cls, is_paired: Bool[Array, "split place"], patterns: Patterns | None = None) -> "LineFrequencyPairs":
        """Make the pairs from a mask. With `patterns`, which must not be traced, any needless padding is left out."""
        place, line = np.nonzero(is_paired.T)
        if patterns is None:
            return cls(line, place)
        is_component = np.any(patterns.weight[np.unique(line)], axis=1)
        return cls(line, place, int(is_component.sum(axis=1).max(initial=0)))


@record
class SplitGrid:
    """Which frequencies of a grid are polarised, and how each split line is computed there."""

    columns: Int[Array, " polarised"]
    others: Int[Array, " scalar"]
    core: LineFrequencyPairs
    wing: LineFrequencyPairs


def splitting_of(lines: LineList) -> Splitting:
    """Compute the splitting of the lines that have quantum numbers."""
    quanta = np.stack([lines.column(name) for name in QUANTUM_COLUMNS], axis=1)
    rows = np.flatnonzero(np.isfinite(quanta).any(axis=1))
    if not rows.size:
        raise InputError(
            "the Zeeman effect is on, but no line has quantum numbers. Give a line j_upper, j_lower, g_upper and "
            "g_lower, in its CSV file or in [[absorption.line]], or take O2 from the built-in lines."
        )
    _check(lines[rows])
    return Splitting(
        lines=rows,
        core=_pad_patterns([_pattern(line, most_nodes=None) for line in quanta[rows]]),
        wing=_pad_patterns([_pattern(line, most_nodes=_WING_NODES) for line in quanta[rows]]),
    )


def _check(lines: LineList) -> None:
    j_upper, j_lower, g_upper, g_lower = (lines.column(name) for name in QUANTUM_COLUMNS)
    by_speed = [lines.column(f"{name}_hz_pa") for name in ("air_speed_width", "self_speed_width", "air_speed_shift")]
    is_sound_without = {
        "only some of j_upper, j_lower, g_upper and g_lower. Give all four, or none": np.isfinite(
            j_upper + j_lower + g_upper + g_lower
        ),
        f"a J that is not one of 0, 0.5, 1, ... {MAX_J}. Correct it": np.all(
            np.isin([j_upper, j_lower], np.arange(2 * MAX_J + 1) / 2), axis=0
        ),
        "two J that no dipole transition connects: they must differ by 0 or 1, and not both be 0. Correct them": (
            np.isin(j_upper - j_lower, (-1, 0, 1)) & (j_upper + j_lower > 0)
        ),
        f"a g factor beyond {_MAX_G:g}. Give it in Bohr magnetons": np.maximum(abs(g_upper), abs(g_lower)) <= _MAX_G,
        "a speed dependence, which a split line cannot have. Remove that": ~np.any(by_speed, axis=0),
    }
    for problem, is_sound in is_sound_without.items():
        if not is_sound.all():
            raise InputError(f"{lines.describe(int(is_sound.argmin()))} has {problem}.")


def strengths(j_upper: float, j_lower: float, step: int) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Each lower M that has a component with this ΔM, and its share: the squared 3j symbol, scaled to a sum of 1."""
    j = j_lower
    m_lower = np.arange(-j, j + 1.0)
    m = m_lower * (step or 1)  # the two σ groups mirror each other
    if j_upper > j:
        strength = (j + m + 1) * (j + m + 2) if step else (j + 1) ** 2 - m**2
    elif j_upper == j:
        strength = (j - m) * (j + m + 1) if step else m**2
    else:
        strength = (j - m) * (j - m - 1) if step else j**2 - m**2
    return m_lower[strength > 0], strength[strength > 0] / strength.sum()


def _pattern(quanta: Float[np.ndarray, " 4"], most_nodes: int | None) -> Float[np.ndarray, "4 component"]:
    """A table of one line's components. Its first row has their shifts, and the other three have their weights."""
    j_upper, j_lower, g_upper, g_lower = quanta
    groups = [np.r_[0.0, _UNSPLIT][:, None]]
    for step, sums in _SUM_OF_GROUP.items():
        m_lower, share = strengths(j_upper, j_lower, step)
        if most_nodes and len(share) > most_nodes:
            m_lower, share = _gauss_rule(m_lower, share, most_nodes)
        shift_hz_t = BOHR_MAGNETON_HZ_T * ((m_lower + step) * g_upper - m_lower * g_lower)
        groups.append(np.vstack([shift_hz_t, np.outer(sums, share)]))
    return np.hstack(groups)


def _gauss_rule(
    at: Float[np.ndarray, " m"], share: Float[np.ndarray, " m"], count: int
) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Reduce weighted points to `count` points with the same first 2 · count moments (Golub and Welsch 1969)."""
    polynomials = np.linalg.qr(np.sqrt(share)[:, None] * np.vander(at / abs(at).max(), count, increasing=True)).Q
    nodes, vectors = np.linalg.eigh(polynomials.T @ (at[:, None] * polynomials))
    return nodes, vectors[0] ** 2


def _pad_patterns(patterns: Sequence[Float[np.ndarray, "4 _component"]]) -> Patterns:
    most = max(pattern.shape[1] for pattern in patterns)
    table = np.array([np.pad(pattern, ((0, 0), (0, most - pattern.shape[1]))) for pattern in patterns])
    return Patterns(shift_hz_t=table[:, 0], weight=table[:, 1:])
