"""The covariances that add up to a profile's prior."""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.places import Place
from instruments.elements.prior_keys import Correlation
from instruments.files.atmospheres.apriori import profiles_around
from oem.correlation import correlation
from oem.roots import safe_sqrt
from rtcore import Atmosphere
from rtcore.arrays import Array, Scalar, add_up, namespace, record, static
from rtcore.atmosphere import interpolate_in_log_pressure


@record
class Seasons:
    """How a sigma changes with the date, the place and the time of day."""

    factors: Float[Array, "night_and_day day latitude size"]
    days: Float[Array, " day"]  # of the year
    latitude_deg: Float[Array, " latitude"]

    def at(self, place: Place) -> Float[np.ndarray, " size"]:
        """The variances are interpolated."""
        where = place.time, place.latitude_deg, place.daytime
        around = profiles_around(len(self.factors), np.asarray(self.days), np.asarray(self.latitude_deg), where)
        return np.sqrt(add_up(share * self.factors[index] ** 2 for index, share in around))


@record
class Term:
    """One of the covariances that add up to a profile's prior. Its three sigmas add in quadrature."""

    sigma: Float[Array, " size"]  # in the state's unit
    sigma_relative: Float[Array, " size"]  # a share of the a priori
    sigma_absolute: Float[Array, " size"]  # in the profile's own unit
    length: Scalar = 1.0
    shape: str | None = static(default=None)  # of the correlation, if there is one
    in_metres: bool = static(default=False)  # else the length is in decades of pressure
    correlations: Float[Array, "size size"] | None = None  # of a matrix or an ensemble. A shape then localises them.
    seasons: Seasons | None = None  # on `sigma_absolute`

    def with_correlation(self, table: Correlation | None) -> "Term":
        if table is None:
            return self
        in_metres = table.length_m is not None
        length = cast(float, table.length_m if in_metres else table.length_decades)
        return dataclasses.replace(self, length=length, shape=table.shape, in_metres=in_metres)

    def covariance(
        self, reference: Float[Array, " size"], state_unit: str, grid_pa: Float[Array, " size"], levels: Atmosphere
    ) -> Float[Array, "size size"]:
        """In the square of the state's unit. `reference` is the a priori on the grid, in the profile's own unit."""
        xp = namespace(reference)
        if state_unit == "absolute":
            relative, absolute = self.sigma_relative * reference, self.sigma_absolute
        else:
            relative = self.sigma_relative
            absolute = self.sigma_absolute / xp.where(self.sigma_absolute > 0, reference, 1)
        sigma = safe_sqrt(self.sigma**2 + (relative**2 + absolute**2))
        if self.shape is None:
            return sigma[:, None] * sigma * (np.eye(len(sigma)) if self.correlations is None else self.correlations)
        place = xp.log10(grid_pa)
        if self.in_metres:
            place = interpolate_in_log_pressure(grid_pa, levels.pressure_pa, levels.altitude_m)
        by_distance = correlation(place[:, None] - place, self.length, self.shape)
        return sigma[:, None] * sigma * (by_distance if self.correlations is None else self.correlations * by_distance)
