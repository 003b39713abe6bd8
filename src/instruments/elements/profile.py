"""The element of every profile: its prior, its effect on the air, and its kernels.

`profile_entry.py` builds it from a setup's keys.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from instruments.analysis.ranges import flag_range
from instruments.atmospheres.places import Place
from instruments.elements.extents import Extent
from instruments.elements.terms import Term
from instruments.files.datasets.product import Variable, variable
from instruments.forward.element import Element, ElementCovariance, ElementState, Label, WholeState
from instruments.forward.scene import Scene
from oem.algebra import assign, cholesky
from oem.diagnostics import kernel_width_and_offset, standard_deviation
from oem.roots import safe_sqrt, semidefinite_root
from rtcore import Atmosphere
from rtcore.arrays import Array, Scalar, add_up, namespace, record, static, trace_once
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.sky.fields import local_fields, with_local_fields

_FELT_SHARE = 0.01  # of a sigma that stands for none. An error as large has been narrowed by it, by 1e-4.


class ProfileEstimate(NamedTuple):
    """The estimate of one profile, in the unit of its state."""

    x: Float[Array, " level"]
    apriori: Float[Array, " level"]
    prior_sigma: Float[Array, " level"]
    kernel: Float[Array, "level level"]
    noise_covariance: Float[Array, "level level"]
    smoothing_error: Float[Array, " level"]
    interference_error: Float[Array, " level"]


@record
class Profile(Element):
    pressure_pa: Float[Array, " level"]
    terms: tuple[Term, ...]
    reach: Scalar  # the largest value that the frequency grid serves
    extent: Extent | None  # if other entries retrieve the same gas under or over it
    field: str = static()  # one of the air's `local_fields`
    state_unit: str = static()  # absolute, relative or log
    unit_label: str = static()
    # Without a prior, in place of the state's unit: whether that is relative, and whether it is a logarithm.
    unit_flags: Bool[Array, " 2"] | None = dataclasses.field(default=None, kw_only=True)
    penalty: Float[Array, "difference level"] | None = dataclasses.field(default=None, kw_only=True)
    # If a penalty is its whole prior: the sigma of its one term, which is so wide that it stands for none.
    flat_sigma: Scalar | None = dataclasses.field(default=None, kw_only=True)
    # Of an isotopologue: the factor from its field, which stands for the whole gas, to its true mixing ratio.
    abundance: Scalar | None = dataclasses.field(default=None, kw_only=True)
    # True promises that its prior is positive definite. That spares a program the code for a singular one.
    is_definite: bool = static(default=False, kw_only=True)

    def unit_name(self) -> str:
        return self.unit_label

    def without_prior(self) -> Self:
        return dataclasses.replace(
            self, terms=(), state_unit="", unit_flags=self._unit_flags(), penalty=None, flat_sigma=None
        )

    def _unit_flags(self) -> Bool[Array, " 2"]:
        return np.isin(["relative", "log"], self.state_unit) if self.unit_flags is None else self.unit_flags

    def single(self) -> "Profile":
        """The one profile that represents this element in budgets and series: itself, or the mean of its views."""
        return self

    def to_single(self, views_used: Scalar) -> Float[Array, "level size"]:
        """The matrix that takes this element's state to the state of `single`."""
        return np.eye(len(self.pressure_pa))

    @property
    def is_correlated(self) -> bool:
        return self.penalty is not None or any(term.shape or term.correlations is not None for term in self.terms)

    def square_root(self, covariance: ElementCovariance) -> ElementCovariance:
        return cholesky((covariance + covariance.T) / 2) if self.is_definite else semidefinite_root(covariance)

    def penalty_rows(self) -> Float[Array, "row size"] | None:
        return self.penalty

    def is_undetermined(self, error: ElementState) -> Bool[Array, ""]:
        return namespace(error).any(error > _FELT_SHARE * (np.inf if self.flat_sigma is None else self.flat_sigma))

    def sigma_factors(self, place: Place) -> dict[str, Array]:
        return {
            self._term_name(number): term.seasons.at(place) for number, term in enumerate(self.terms) if term.seasons
        }

    def _term_name(self, number: int) -> str:
        return f"{self.name} {number}"

    def on_grid(self, levels: Atmosphere, values: Float[Array, " level"]) -> ElementState:
        return interpolate_in_log_pressure(self.pressure_pa, levels.pressure_pa, values)

    def reference(self, scene: Scene) -> ElementState:
        """The a priori profile in its physical unit, whatever the unit of the state is."""
        of_field = self.on_grid(scene.levels, local_fields(scene.levels)[self.field])
        return of_field if self.abundance is None else self.abundance * of_field

    def apriori(self, scene: Scene) -> ElementState:
        reference = self.reference(scene)
        if self.state_unit == "absolute":
            return reference
        return namespace(reference).log(reference) if self.state_unit == "log" else np.ones(len(reference))

    def reported(self, x: ElementState, scene: Scene) -> ElementState:
        if self.state_unit == "absolute":
            return x
        return namespace(x).exp(x) if self.state_unit == "log" else x * self.reference(scene)

    def reported_slope(self, x: ElementState, scene: Scene) -> ElementState:
        if self.state_unit == "absolute":
            return np.ones(len(x))
        return self.reported(x, scene) if self.state_unit == "log" else self.reference(scene)

    def covariance(self, scene: Scene) -> ElementCovariance:
        return add_up(self.term_covariances(scene))

    def term_covariances(self, scene: Scene) -> list[Array]:
        reference = Profile.reference(self, scene)  # of one view
        covariances = []
        for number, term in enumerate(self.terms):
            if (factors := scene.sigma_factors.get(self._term_name(number))) is not None:
                term = dataclasses.replace(term, sigma_absolute=factors * term.sigma_absolute)
            covariances.append(term.covariance(reference, self.state_unit, self.pressure_pa, scene.levels))
        return covariances

    def error_patterns(self, scene: Scene) -> Float[Array, "size pattern"]:
        """The independent patterns of its error. A profile without a correlation has one: it changes as a whole."""
        if self.is_correlated:
            return super().error_patterns(scene)
        return safe_sqrt(self.covariance(scene).diagonal()[:, None])

    def fittable_factors(self) -> tuple[str, ...]:
        has = {
            "sigma": self.flat_sigma is None,
            "length": any(term.shape for term in self.terms),
            "strength": self.penalty is not None,
        }
        return tuple(name for name, is_there in has.items() if is_there)

    def with_length_factor(self, factor: Scalar) -> Self:
        terms = tuple(dataclasses.replace(term, length=factor * term.length) for term in self.terms)
        return dataclasses.replace(self, terms=terms)

    def in_range(self, x: ElementState) -> Bool[Array, ""]:
        return ~namespace(x).any((x < -self.reach) | (x > self.reach))

    def apply(self, x: ElementState, scene: Scene) -> Scene:
        return self.with_values(scene, self.field_at(x, local_fields(scene.sky.air)[self.field], scene))

    def field_at(self, x: ElementState, before: Float[Array, " node"], scene: Scene) -> Float[Array, " node"]:
        """The field at the path's nodes, after this profile has acted at the state `x`."""
        xp = namespace(x, before)
        nodes_pa = scene.sky.air.pressure_pa
        weights = _hat_weights(nodes_pa, self.pressure_pa)
        if self.extent:
            weights = weights * self.extent.at(nodes_pa)[:, None]
        is_relative, is_log = self._unit_flags()
        values = xp.where(is_log, xp.exp(is_log * x), x)
        change = weights @ (values - xp.where(is_relative, 1.0, self.reference(scene)))
        return before + xp.where(is_relative, before, 1.0 if self.abundance is None else 1 / self.abundance) * change

    def with_values(self, scene: Scene, values: Float[Array, " node"]) -> Scene:
        return scene.with_air(with_local_fields(scene.sky.air, {self.field: values}))

    def output_arrays(self, solution: WholeState, span: slice) -> dict[str, Array]:
        rows = solution.posterior.averaging_kernel[span]
        if solution.interference_covariance is None:
            from_others = assign(rows.copy(), np.s_[:, span], 0.0) @ solution.prior_root
            interference_error = safe_sqrt((from_others**2).sum(axis=1))
        else:
            interference_error = standard_deviation(solution.interference_covariance[span, span])
        estimate = ProfileEstimate(
            x=solution.x[span],
            apriori=solution.apriori[span],
            prior_sigma=safe_sqrt((solution.prior_root[span] ** 2).sum(axis=1)),
            kernel=rows[:, span],
            noise_covariance=solution.posterior.noise_covariance[span, span],
            smoothing_error=solution.smoothing_error[span],
            interference_error=interference_error,
        )
        return self.estimate_arrays(estimate, solution)

    def estimate_arrays(self, estimate: ProfileEstimate, solution: WholeState) -> dict[str, Array]:
        """The outputs of an estimate of this profile."""
        xp = namespace(estimate.x)
        scene, kernel = solution.scene, estimate.kernel
        slope = xp.abs(self.reported_slope(estimate.x, scene))
        noise_error = standard_deviation(estimate.noise_covariance)
        altitude_m = self.on_grid(scene.sky.air, solution.altitude_m)
        width_m, offset_m = kernel_width_and_offset(kernel, altitude_m)
        return {
            "x": self.reported(estimate.x, scene),
            "xa": self.reported(estimate.apriori, scene),
            "eo": slope * noise_error,
            "es": slope * estimate.smoothing_error,
            "ei": slope * safe_sqrt(noise_error**2 + estimate.interference_error**2),
            "mr": kernel.sum(axis=1),
            "z": altitude_m,
            "fwhm": width_m,
            "offset": offset_m,
            "in_range": flag_range(kernel, estimate.prior_sigma, altitude_m).astype("i4"),
            "noise_covariance": slope[:, None] * estimate.noise_covariance * slope,
            "avkm": kernel,
            "dof": xp.trace(kernel),
        }

    def output_axis(self) -> str:
        return f"{self.name}_p"

    def output_labels(self) -> dict[str, Label]:
        levels = (self.output_axis(),)
        square = (*levels, f"{self.output_axis()}_avk")
        units = self.unit_name()
        return super().output_labels() | {
            "ei": Label(
                levels, units, "error from noise and the other state elements, without its own smoothing, one sigma"
            ),
            "mr": Label(levels, "1", "measurement response"),
            "z": Label(levels, "m", "altitude"),
            "fwhm": Label(levels, "m", "full width of the averaging kernel at half maximum"),
            "offset": Label(levels, "m", "altitude of the averaging kernel's peak above its level"),
            "in_range": Label(levels, "1", "1 where the response is above 0.8 and the kernel lies at its level"),
            "noise_covariance": Label(
                square, units if units == "1" else f"({units})^2", "covariance of the noise error"
            ),
            "avkm": Label(square, "1", "averaging kernels, one in each row", attrs={"state_unit": self.state_unit}),
            "dof": Label((), "1", "degrees of freedom for signal"),
        }

    def output_coordinates(self) -> dict[str, Variable]:
        axis = self.output_axis()
        return {axis: variable(axis, self.pressure_pa, "Pa", "pressure", standard_name="air_pressure", positive="down")}


@record
class GasProfile(Profile):
    """The profile of a gas. The checks look for its line, and for negative amounts."""


def profiles_among(elements: Iterable[Element]) -> list[Profile]:
    return [element for element in elements if isinstance(element, Profile)]


def gas_profiles(elements: Iterable[Element]) -> list[GasProfile]:
    return [element for element in elements if isinstance(element, GasProfile)]


@trace_once
def _hat_weights(target_pa: Float[Array, " target"], grid_pa: Float[Array, " grid"]) -> Float[Array, "target grid"]:
    """The weights of linear interpolation in ln p.

    The end values hold beyond the grid, and a repeated level gets none.
    """
    xp = namespace(target_pa, grid_pa)
    target = -xp.log(target_pa)[:, None]
    grid = -xp.log(grid_pa)
    steps = xp.where(grid_pa[1:] < grid_pa[:-1], grid[1:] - grid[:-1], np.inf)
    passed = xp.clip((target - grid[:-1]) / steps, 0, 1)
    return -xp.diff(passed, axis=1, prepend=1.0, append=0.0)
