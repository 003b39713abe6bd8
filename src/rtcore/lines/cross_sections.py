"""Line-by-line cross-sections: the strength and widths of each line in the given air, and the sum of their shapes."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Real

from rtcore.arrays import DOUBLE, Array, in_precision, namespace, record, scan_out_of_place, static
from rtcore.atmosphere import Atmosphere
from rtcore.constants import ATOMIC_MASS_KG, BOLTZMANN_J_K, KELVIN_PER_HZ, LIGHT_M_S, REFERENCE_TEMPERATURE_K
from rtcore.lines import shapes
from rtcore.lines.isotopologues import log_partition_ratio
from rtcore.lines.line_list import intensity_ratio
from rtcore.lines.own_shape import OwnShape

Columns = dict[str, Array]  # a table of lines by column name, each with the line as its first axis
SPEED_DEPENDENT = "speed-dependent"  # the profile that takes the place of "voigt" for lines that are
OWN = "own"  # the profile of a `LineShape` with a user's function
_BLOCK_LINES = 512
_MEGAHERTZ = 1e6
_SMOOTH_RATIO, _MIRROR_NODES = 1.1, 8
_NUMPY_BLOCK_VALUES, _CACHED_VALUES = 200_000, 40_000


@record
class LineShape:
    """How every line is shaped.

    Attributes:
        profile: "voigt", "lorentz" or "doppler".
        prefactor: "vvw" (Van Vleck-Weisskopf), "vvh" (Van Vleck-Huber) or "none".
        mirror: whether each line has its mirror image at the negative frequency.
        cutoff_hz: the distance from the centre at which a line ends, lowered so that it leaves no step.
        own: the function of a `Retrieval` with a line shape of your own. The profile is then "own".
        coefficients: the coefficients of that function.
    """

    profile: str = static(default="voigt")
    prefactor: str = static(default="vvw")
    mirror: bool = static(default=True)
    cutoff_hz: float | None = static(default=None)
    own: OwnShape | None = static(default=None, repr=False)
    coefficients: dict[str, Array] = dataclasses.field(default_factory=dict, repr=False)


def doppler_width_hz(
    frequency_hz: Real[Array, "*#shape"],
    temperature_k: Real[Array, "*#shape"] | float,
    mass_amu: Real[Array, "*#shape"],
) -> Float[Array, "*#shape"]:
    """The half width at half maximum."""
    variance = BOLTZMANN_J_K * temperature_k / (mass_amu * ATOMIC_MASS_KG)
    return frequency_hz / LIGHT_M_S * (2 * math.log(2) * variance) ** 0.5


def line_states(
    lines: Columns, air: Atmosphere, self_vmr: Float[Array, "species point"]
) -> dict[str, Float[Array, " line #point"]]:
    """Each line's centre, strength, shift and widths at each point; and its mixing and speed dependence, if any has."""
    xp = namespace(lines, air, self_vmr)
    line = {name: values[:, None] for name, values in lines.items() if values.ndim == 1}
    kelvin = air.temperature_k
    vmr = self_vmr[lines["species"]]
    coldness = xp.log(REFERENCE_TEMPERATURE_K / kelvin)
    by_air = line["air_width_hz_pa"] * (1 - vmr) * xp.exp(line["temperature_exponent"] * coldness)
    by_self = line["self_width_hz_pa"] * vmr * xp.exp(line["self_temperature_exponent"] * coldness)
    log_partition = log_partition_ratio(lines["partition"], kelvin)
    ratio = intensity_ratio(line["frequency_hz"], line["lower_energy_k"], kelvin, log_partition)
    states = {
        "centre_hz": line["frequency_hz"],
        "strength_m2hz": line["intensity_m2hz"] * ratio,
        "shift_hz": line["air_shift_hz_pa"] * air.pressure_pa * xp.exp(line["shift_exponent"] * coldness),
        "lorentz_hz": air.pressure_pa * (by_air + by_self),
        "doppler_hz": doppler_width_hz(line["frequency_hz"], kelvin, line["mass_amu"]),
    }

    def at_pressure(column: str, exponent: str, usual_exponent: str) -> Array:
        power = xp.where(xp.isnan(line[exponent]), line[usual_exponent], line[exponent])
        return line[column] * air.pressure_pa * xp.exp(power * coldness)

    if "air_mixing_per_pa" in line:
        states["mixing"] = at_pressure("air_mixing_per_pa", "mixing_exponent", "temperature_exponent")
    if "air_speed_width_hz_pa" in line:
        in_air = at_pressure("air_speed_width_hz_pa", "speed_exponent", "temperature_exponent")
        in_self = at_pressure("self_speed_width_hz_pa", "speed_exponent", "self_temperature_exponent")
        states["speed_width_hz"] = in_air * (1 - vmr) + in_self * vmr
        states["speed_shift_hz"] = at_pressure("air_speed_shift_hz_pa", "shift_exponent", "shift_exponent")
    return states


def add_air_and_mass(states: Columns, lines: Columns, air: Atmosphere) -> Columns:
    """The states of `line_states`, with all else that a user's line shape may read."""
    xp, shape = namespace(states, air), states["lorentz_hz"].shape
    of_air = {name: xp.broadcast_to(getattr(air, name), shape) for name in ("pressure_pa", "temperature_k")}
    return states | of_air | {"mass_amu": lines["mass_amu"][:, None]}


def cross_sections_m2(
    lines: Columns,
    shape: LineShape,
    air: Atmosphere,
    self_vmr: Float[Array, "species point"],
    frequency_hz: Float[Array, "#point frequency"],
    *,
    wings_only: bool = False,
    is_large: bool = False,
    precision: str = DOUBLE,
) -> Float[Array, "species point frequency"]:
    """Sum the cross-sections of each gas's lines. With a wind, each point has its own frequencies.

    With `wings_only`, the lines are so far away that Doppler broadening does not show. Only the profile
    `SPEED_DEPENDENT` uses their speed dependence. A NumPy job that `is_large` gets a compiled loop.
    """
    xp = namespace(lines, shape, air, self_vmr, frequency_hz)
    total = xp.zeros((self_vmr.shape[0], air.pressure_pa.shape[0], frequency_hz.shape[-1]))
    count = lines["species"].shape[0]
    if count == 0 or not total.size or (wings_only and shape.profile == "doppler"):
        return total
    profile = "lorentz" if wings_only and not shape.own else shape.profile

    def states_of(block: Columns) -> Columns:
        states = line_states(block, air, self_vmr)
        states = add_air_and_mass(states, block, air) if shape.own else states
        weight = prefactor(shape.prefactor, states["centre_hz"], air.temperature_k)
        return {**states, "strength_m2hz": states["strength_m2hz"] / weight}

    def add_block(total: Array, block: Columns) -> tuple[Array, None]:
        values = _line_values(states_of(block), shape, profile, frequency_hz, precision)
        membership = (block["species"] == xp.arange(total.shape[0])[:, None]).astype(float)
        return total + xp.tensordot(membership, values, 1), None

    def add_line(total: jax.Array, line: tuple[Array, Columns]) -> tuple[jax.Array, None]:
        is_of_gas = (line[0] == np.arange(len(total)))[:, None, None]
        return total + is_of_gas * _line_values(line[1], shape, profile, frequency_hz, precision), None

    is_plain = xp is np and profile == "lorentz" and shape.cutoff_hz is None and "air_mixing_per_pa" not in lines
    if is_plain or (is_large and profile in ("voigt", "lorentz")):
        for gas in np.unique(lines["species"]):
            of_gas = np.flatnonzero(lines["species"] == gas)
            for block in np.array_split(of_gas, math.ceil(len(of_gas) / _BLOCK_LINES)):
                states = states_of({name: values[block] for name, values in lines.items()})
                total[gas] += _sum_lines(states, shape, profile, frequency_hz, in_loop=is_large)
    elif xp is np:
        size = max(1, _NUMPY_BLOCK_VALUES // total[0].size)
        for start in range(0, count, size):
            total = add_block(total, {name: values[start : start + size] for name, values in lines.items()})[0]
    elif wings_only:  # a reverse pass computes each step again, where it would else store a megabyte for each line
        total = jax.lax.scan(jax.checkpoint(add_block), total, _in_blocks(lines, count))[0]
    else:  # one line at a time keeps the Voigt kernel in the cache and compiles it once
        total = scan_out_of_place(jax.checkpoint(add_line), total, (lines["species"], states_of(lines)), axis=1)[0]
    return total * prefactor(shape.prefactor, frequency_hz, air.temperature_k[:, None])


def _sum_lorentzians(
    *, frequency_hz: Array, centre_hz: Array, strength: Array, lorentz_hz: Array, **_: object
) -> Float[np.ndarray, "point frequency"]:
    """Sum Lorentz profiles, a few points at a time. That keeps the work in the processor's cache."""
    centre_hz, peak, square_hz2 = np.broadcast_arrays(centre_hz.T, (strength * lorentz_hz).T / math.pi, lorentz_hz.T**2)
    total = np.empty((len(peak), frequency_hz.shape[1]))
    at_hz, step = np.broadcast_to(frequency_hz, total.shape), math.ceil(_CACHED_VALUES / peak.shape[1] / total.shape[1])
    for points in (slice(start, start + step) for start in range(0, len(total), step)):
        terms = at_hz[points, None] - centre_hz[points, :, None]
        terms *= terms
        terms += square_hz2[points, :, None]
        total[points] = (peak[points, None] @ np.reciprocal(terms, out=terms))[:, 0]
    return total


def _sum_lines(
    states: Columns, shape: LineShape, profile: str, frequency_hz: Float[Array, "#point frequency"], *, in_loop: bool
) -> Float[np.ndarray, "point frequency"]:
    """Sum lines in NumPy. Without the compiled loop, they must be Lorentzians without mixing or a cut-off."""
    kernel: Callable[..., np.ndarray] = _sum_lorentzians
    if in_loop:
        from rtcore.lines.numba_sums import summed_profiles as kernel
    summed = functools.partial(
        kernel, strength=states["strength_m2hz"], lorentz_hz=states["lorentz_hz"], cutoff_hz=shape.cutoff_hz
    )
    mixing = states.get("mixing", 0.0)
    total = summed(
        frequency_hz=frequency_hz,
        centre_hz=states["centre_hz"] + states["shift_hz"],
        doppler_hz=states["doppler_hz"] if profile == "voigt" else 0.0,
        mixing=mixing,
    )
    if not shape.mirror:
        return total
    mirrored = functools.partial(summed, centre_hz=-states["centre_hz"], doppler_hz=0.0, mixing=-mixing)
    low_hz, high_hz = frequency_hz.min(), frequency_hz.max()
    if shape.cutoff_hz or len(frequency_hz) > 1 or not low_hz < high_hz < _SMOOTH_RATIO * low_hz:
        return total + mirrored(frequency_hz=frequency_hz)
    # The images lie so far away that a short polynomial holds their sum to 1e-10.
    nodes = np.polynomial.chebyshev.chebpts1(_MIRROR_NODES)
    at = (2 * frequency_hz[0] - low_hz - high_hz) / (high_hz - low_hz)
    weights = np.linalg.solve(np.vander(nodes).T, np.vander(at, _MIRROR_NODES).T)
    return total + mirrored(frequency_hz=(low_hz + (nodes[None] + 1) / 2 * (high_hz - low_hz))) @ weights


def _in_blocks(lines: Columns, count: int) -> Columns:
    """Split the lines into equal blocks. The last is filled up with lines of zero intensity."""
    blocks = math.ceil(count / _BLOCK_LINES)
    slots = np.arange(blocks * math.ceil(count / blocks)).reshape(blocks, -1)
    padded = {name: values[np.minimum(slots, count - 1)] for name, values in lines.items()}
    return {**padded, "intensity_m2hz": padded["intensity_m2hz"] * (slots < count)}


def prefactor(
    name: str, frequency_hz: Float[Array, "*#shape"], temperature_k: Real[Array, "*#shape"]
) -> Float[Array, "*#shape"] | float:
    if name == "vvh":
        xp = namespace(frequency_hz, temperature_k)
        return frequency_hz * xp.tanh(KELVIN_PER_HZ * frequency_hz / (2 * temperature_k))
    return frequency_hz**2 if name == "vvw" else 1.0


def _line_values(
    states: Columns, shape: LineShape, profile: str, frequency_hz: Float[Array, "#point frequency"], precision: str
) -> Float[Array, "*line point frequency"]:
    """The cross-section of each line.

    Frequency offsets are always formed in float64. So are a user's profile, and the speed-dependent one, which is a
    difference of close values.
    """
    xp = namespace(states, shape, frequency_hz)
    precision = DOUBLE if profile in (SPEED_DEPENDENT, OWN) else precision
    # The fourth power of a distance in hertz would leave the range of float32.
    unit_hz = 1.0 if precision == DOUBLE else _MEGAHERTZ
    whole = {name: values[..., None] for name, values in states.items()}
    line = {name: values / unit_hz if name.endswith("_hz") else values for name, values in whole.items()}
    line = in_precision(line, precision)
    cutoff = None if shape.cutoff_hz is None else shape.cutoff_hz / unit_hz
    mixing = line.get("mixing")

    def evaluate(kind: str, offset_hz: Array | float) -> Array | float:
        if kind == OWN and shape.own:
            return shape.own.values_per_hz(shape.coefficients, line, offset_hz)
        if kind == "doppler":
            return shapes.doppler(offset_hz, line["doppler_hz"])
        if kind == SPEED_DEPENDENT:
            return shapes.speed_dependent_voigt(
                offset_hz,
                doppler_hz=line["doppler_hz"],
                lorentz_hz=line["lorentz_hz"],
                speed_width_hz=line["speed_width_hz"],
                speed_shift_hz=line["speed_shift_hz"],
                mixing=line.get("mixing", 0.0),
            )
        if kind == "lorentz":
            width_hz = line["lorentz_hz"]
            plain = shapes.lorentz(offset_hz, width_hz)
            return plain if mixing is None else plain + mixing * shapes.lorentz_dispersion(offset_hz, width_hz)
        widths_hz = line["doppler_hz"], line["lorentz_hz"]
        plain = shapes.voigt(offset_hz, *widths_hz)
        return plain if mixing is None else plain + mixing * shapes.voigt_dispersion(offset_hz, *widths_hz)

    def cut(kind: str, offset_hz: Array) -> Array | float:
        offset = in_precision(offset_hz * (1 / unit_hz), precision)
        if cutoff is None:
            return evaluate(kind, offset)
        floor = evaluate(kind, cutoff)
        if mixing is not None or kind in (SPEED_DEPENDENT, OWN):  # the two wings differ
            floor = xp.where(offset < 0, evaluate(kind, -cutoff), floor)
        return xp.where(xp.abs(offset) < cutoff, evaluate(kind, offset) - floor, 0.0)

    values = cut(profile, frequency_hz - whole["centre_hz"] - whole["shift_hz"])
    if shape.mirror and profile != "doppler":
        values = values + cut("lorentz", -frequency_hz - whole["centre_hz"])
    return whole["strength_m2hz"] / unit_hz * values
