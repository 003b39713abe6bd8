"""The summed absorption of lines that nothing varies, tabulated against temperature at each point of one path."""

import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, add_up, in_precision, namespace, record, static
from rtcore.atmosphere import Atmosphere

_ROUNDING = 1 + 1e-9


@record
class LineTable:
    """The absorption of fixed lines, in still air at given pressures.

    Its cost does not grow with the number of lines.
    """

    coefficients_per_m: Float[Array, "gas power point frequency"]  # of Chebyshev series in ln T, for a pure gas
    coldest_k: Float[Array, " point"]
    warmest_k: Float[Array, " point"]
    gases: tuple[str, ...] = static()
    steady_per_m: Float[Array, "point frequency"] | None = None  # further absorption, for one atmosphere alone

    def evaluate_at(self, temperature_k: Float[Array, " point"]) -> "LineTable":
        """Evaluate the table at one temperature, so that an iteration does not have to sum the series again."""
        xp, polynomials = namespace(temperature_k), self._polynomials(temperature_k)
        if xp is np:  # which has no quick sum of products
            pure_per_m = (polynomials.T[:, None] @ self.coefficients_per_m.swapaxes(1, 2)).swapaxes(1, 2)
        else:
            pure_per_m = xp.sum(self.coefficients_per_m * polynomials[..., None], axis=1, keepdims=True)
        return LineTable(pure_per_m, temperature_k / _ROUNDING, temperature_k * _ROUNDING, self.gases)

    def _polynomials(self, temperature_k: Float[Array, " point"]) -> Float[Array, "power point"]:
        xp = namespace(self, temperature_k)
        scaled = 2 * xp.log(temperature_k / self.coldest_k) / xp.log(self.warmest_k / self.coldest_k) - 1
        return xp.cos(xp.arange(self.coefficients_per_m.shape[1])[:, None] * xp.arccos(scaled))

    def absorption_per_m(self, air: Atmosphere, precision: str) -> Float[Array, "point frequency"]:
        """The absorption of the table's lines. It is NaN at a temperature that the table does not cover."""
        if air.wind_m_s is not None:
            raise ValueError("a table of lines is for still air. Use the grid without it.")
        series = self.coefficients_per_m, self._polynomials(air.temperature_k)
        coefficients_per_m, polynomials = in_precision(series, precision)
        pure_per_m = (coefficients_per_m * polynomials[..., None]).sum(axis=1)
        of_lines = add_up(air.vmr[gas][:, None] * pure_per_m[index] for index, gas in enumerate(self.gases))
        return of_lines if self.steady_per_m is None else of_lines + self.steady_per_m
