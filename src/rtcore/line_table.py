"""The summed absorption of lines that nothing varies, tabulated against temperature at each point of one path."""

from jaxtyping import Float

from rtcore.arrays import Array, add_up, in_precision, namespace, record, static
from rtcore.atmosphere import Atmosphere


@record
class LineTable:
    """For still air at the pressures that it was made for. Its cost does not grow with the number of lines."""

    coefficients_per_m: Float[Array, "gas power point frequency"]  # of Chebyshev series in ln T, for a pure gas
    coldest_k: Float[Array, " point"]
    warmest_k: Float[Array, " point"]
    gases: tuple[str, ...] = static()

    def absorption_per_m(self, air: Atmosphere, precision: str) -> Float[Array, "point frequency"]:
        """NaN at a temperature that it does not cover."""
        if air.wind_m_s is not None:
            raise ValueError("a table of lines is for still air. Use the grid without it.")
        xp = namespace(self, air)
        scaled = 2 * xp.log(air.temperature_k / self.coldest_k) / xp.log(self.warmest_k / self.coldest_k) - 1
        polynomials = xp.cos(xp.arange(self.coefficients_per_m.shape[1])[:, None] * xp.arccos(scaled))
        coefficients_per_m, polynomials = in_precision((self.coefficients_per_m, polynomials), precision)
        pure_per_m = xp.sum(coefficients_per_m * polynomials[..., None], axis=1)
        return add_up(air.vmr[gas][:, None] * pure_per_m[index] for index, gas in enumerate(self.gases))
