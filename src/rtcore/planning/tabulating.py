"""Making the table of lines for a plan."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float

from rtcore.absorption.coefficients import Absorber, SpectralGrid
from rtcore.atmosphere import ABUNDANT_GASES, Atmosphere
from rtcore.constants import TEMPERATURE_RANGE_K
from rtcore.lines.table import LineTable
from rtcore.planning.plan import SkyPlan
from rtcore.planning.smooth import coarse_frequencies
from rtcore.planning.trials import pure_absorption_per_m
from rtcore.sky.brightness import Sky, brightness_from_absorption_k
from rtcore.support.processors import map_on_cores

MAX_TABLE_BYTES = 200e6
_COLDEST_SHARE, _COLDEST_AT_MOST_K = 0.5, 140.0
_WARMEST_SHARE, _WARMEST_AT_LEAST_K = 1.5, 350.0
_K_FOR_EACH_SHARE = 100.0  # about the most that a spectrum changes, for a relative change of the absorption
_TOLERANCE_SHARE = 0.05
_BROADENING_SHARE = 0.5  # a gas's own width differs from that in air by about so much
_BROADENED_ABOVE_PA = 1.0
_GAIN_OF_A_TERM = 3.0
_JACOBIAN_SHARE = 1e-3  # of a point's largest absorption


def with_table(plan: SkyPlan, sky: Sky, is_varied: Bool[np.ndarray, " line"], tolerance_k: float) -> SkyPlan:
    """Move into a table every line that does not need its own sum. The sky's air must be on its levels.

    Only lines of trace gases qualify, because the table holds their self-broadening fixed.
    """
    absorber, air, grid = sky.absorber, sky.air, plan.grid
    nodes = air.sample(plan.positions)
    allowed_share = _TOLERANCE_SHARE * tolerance_k / _K_FOR_EACH_SHARE
    terms = max(4, math.ceil(-math.log(allowed_share) / math.log(_GAIN_OF_A_TERM)))
    coldest_k = np.clip(_COLDEST_SHARE * nodes.temperature_k, TEMPERATURE_RANGE_K[0], _COLDEST_AT_MOST_K)
    warmest_k = np.clip(_WARMEST_SHARE * nodes.temperature_k, _WARMEST_AT_LEAST_K, TEMPERATURE_RANGE_K[1])
    may_go = ~is_varied
    if absorber.splitting:
        may_go[absorber.splitting.lines] = False
    is_tabulated = np.zeros_like(may_go)
    by_gas: dict[str, np.ndarray] = {}
    for index, gas in enumerate(absorber.species):
        chosen = may_go & (absorber.lines["species"] == index)
        size_bytes = 8 * (len(by_gas) + 1) * terms * len(plan.positions) * len(grid.frequency_hz)
        if chosen.any() and _is_a_trace(gas, air, tolerance_k) and size_bytes <= MAX_TABLE_BYTES:
            series = _series_per_m(
                absorber,
                grid.with_lines(chosen),
                nodes,
                gas=gas,
                range_k=(coldest_k, warmest_k),
                terms=terms,
            )
            if _has_converged(series, dataclasses.replace(sky, air=nodes), grid, gas, tolerance_k):
                by_gas[gas] = series
                is_tabulated |= chosen
    if not by_gas:
        return plan
    table = LineTable(np.stack(list(by_gas.values())), coldest_k=coldest_k, warmest_k=warmest_k, gases=tuple(by_gas))
    summed_gases = tuple(absorber.species[index] for index in np.unique(absorber.lines["species"][~is_tabulated]))
    grid = dataclasses.replace(grid.with_lines(~is_tabulated), table=table, summed_gases=summed_gases)
    if grid.split is None:  # else its pairs of lines and frequencies count the coarse ones
        coarse_hz, coarse_to_fine = coarse_frequencies(
            absorber,
            far_lines=grid.far_lines,
            near_models=grid.near_models,
            windows_hz=plan.spline.runs_hz(),
            at_hz=grid.frequency_hz,
            tolerance_k=tolerance_k,
        )
        grid = dataclasses.replace(grid, coarse_hz=coarse_hz, coarse_to_fine=coarse_to_fine)
    return dataclasses.replace(plan, grid=grid)


def _is_a_trace(gas: str, air: Atmosphere, tolerance_k: float) -> bool:
    most_vmr = float(air.vmr[gas][air.pressure_pa > _BROADENED_ABOVE_PA].max(initial=0.0))
    return gas not in ABUNDANT_GASES and most_vmr * _BROADENING_SHARE * _K_FOR_EACH_SHARE < tolerance_k / 4


def _series_per_m(
    absorber: Absorber,
    grid: SpectralGrid,
    nodes: Atmosphere,
    *,
    gas: str,
    range_k: tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]],
    terms: int,
) -> Float[np.ndarray, "power point frequency"]:
    chebyshev = np.polynomial.chebyshev
    scaled = chebyshev.chebpts1(terms)
    coldest_k, warmest_k = range_k
    values = map_on_cores(
        lambda kelvin: pure_absorption_per_m(absorber, dataclasses.replace(nodes, temperature_k=kelvin), grid, gas),
        coldest_k * (warmest_k / coldest_k) ** ((scaled[:, None] + 1) / 2),
    )
    return np.tensordot(np.linalg.inv(chebyshev.chebvander(scaled, terms - 1)), values, 1)


def _has_converged(
    series: Float[np.ndarray, "power point frequency"], sky: Sky, grid: SpectralGrid, gas: str, tolerance_k: float
) -> bool:
    """Whether the series is long enough. Its last term must show neither in the spectrum nor in a Jacobian."""
    mean, last = abs(series[0]), abs(series[-1])
    plain = dataclasses.replace(sky, observer=dataclasses.replace(sky.observer, polarisation=None))
    without_k, with_k = (
        np.asarray(brightness_from_absorption_k(plain, grid.frequency_hz, sky.air.vmr[gas][:, None] * pure_per_m))
        for pure_per_m in (mean, mean + last)
    )
    in_spectrum = abs(with_k - without_k).max() <= _TOLERANCE_SHARE * tolerance_k
    return bool(in_spectrum and np.all(last <= _JACOBIAN_SHARE * mean.max(axis=1, keepdims=True)))
