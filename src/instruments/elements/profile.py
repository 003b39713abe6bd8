"""Profiles of a gas, temperature, liquid water or wind, on any grid."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from instruments.elements.context import Context, sigma_of
from instruments.forward.scene import Element, Scene
from instruments.setups.base import Curve
from instruments.setups.entries import Entry, PriorTerm
from oem.correlation import correlation
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.arrays import Array, record, static
from rtcore.atmosphere import bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError
from rtcore.sky import local_fields, with_local_field

FIELDS = {"temperature": "temperature_k", "liquid-water": "liquid_water_kg_m3", "wind": "wind_m_s"}
_UNITS = {"temperature_k": "K", "liquid_water_kg_m3": "kg m-3", "wind_m_s": "m s-1"}


@record
class Term:
    """One of the covariances that add up to a profile's prior. Its three sigmas add in quadrature."""

    sigma: Array  # in the state's unit
    sigma_relative: Array  # a share of the a priori
    sigma_absolute: Array  # in the profile's own unit
    length: Array
    shape: str | None = static()
    in_metres: bool = static()


@record
class Profile(Element):
    pressure_pa: Array
    terms: tuple[Term, ...]
    reach: Array  # the largest departure that the frequency grid serves
    field: str = static()
    unit: str = static()  # absolute, relative or log
    hydrostatic: bool = static()

    @property
    def is_gas(self) -> bool:
        return self.field not in _UNITS

    def unit_name(self) -> str:
        return _UNITS.get(self.field, "1")

    def on_grid(self, levels: Atmosphere, values: Array) -> Array:
        return interpolate_in_log_pressure(self.pressure_pa, levels.pressure_pa, values)

    def reference(self, scene: Scene) -> Array:
        return self.on_grid(scene.levels, local_fields(scene.levels)[self.field])

    def apriori(self, scene: Scene) -> Array:
        reference = self.reference(scene)
        return {"absolute": reference, "relative": jnp.ones_like(reference), "log": jnp.log(reference)}[self.unit]

    def reported(self, x: Array, scene: Scene) -> Array:
        return x if self.unit == "absolute" else jnp.exp(x) if self.unit == "log" else x * self.reference(scene)

    def covariance(self, scene: Scene) -> Array:
        reference, total = self.reference(scene), jnp.zeros(())
        for term in self.terms:
            if self.unit == "absolute":
                others = (term.sigma_relative * reference) ** 2 + term.sigma_absolute**2
            else:
                others = (
                    term.sigma_relative**2
                    + (term.sigma_absolute / jnp.where(term.sigma_absolute > 0, reference, 1)) ** 2
                )
            sigma = jnp.sqrt(term.sigma**2 + others)
            place = (
                self.on_grid(scene.levels, scene.levels.altitude_m) if term.in_metres else jnp.log10(self.pressure_pa)
            )
            shape = correlation(place[:, None] - place, term.length, term.shape) if term.shape else jnp.eye(len(sigma))
            total = total + sigma[:, None] * sigma * shape
        return total

    def in_range(self, x: Array) -> Array:
        return ~(abs(x) > self.reach).any()

    def apply(self, x: Array, scene: Scene) -> Scene:
        air = scene.sky.air
        weights = _hat_weights(air.pressure_pa, self.pressure_pa)
        before = local_fields(air)[self.field]
        if self.unit == "relative":
            after = before * (weights @ x)
        else:
            after = before + weights @ (self.reported(x, scene) - self.reference(scene))
        return scene.with_air(
            with_temperature(scene, after) if self.hydrostatic else with_local_field(air, self.field, after)
        )


def with_temperature(scene: Scene, temperature_k: Array) -> Atmosphere:
    """The air at another temperature, its altitudes moved in hydrostatic balance about the observer's pressure."""
    air, observer = scene.sky.air, scene.sky.observer
    anchor_m = air.altitude_m[0] if observer.in_space else observer.altitude_m
    anchor_pa = jnp.exp(jnp.interp(anchor_m, air.altitude_m, jnp.log(air.pressure_pa)))
    new_m, old_m = (
        hydrostatic_altitude_m(air.pressure_pa, t, anchor_pa, anchor_m) for t in (temperature_k, air.temperature_k)
    )
    return dataclasses.replace(air, temperature_k=temperature_k, altitude_m=air.altitude_m + new_m - old_m)


def _hat_weights(target_pa: Array, grid_pa: Array) -> Array:
    """[target, grid]: linear in ln p, with the end values held beyond the grid."""
    target = -jnp.log(target_pa)[:, None]
    grid = -jnp.log(grid_pa)
    passed = jnp.clip((target - grid[:-1]) / jnp.diff(grid), 0, 1)
    return jnp.pad(passed, ((0, 0), (1, 0)), constant_values=1) - jnp.pad(passed, ((0, 0), (0, 1)))


def grid_pa(entry: Entry, air: Atmosphere) -> np.ndarray:
    """The entry's grid, from the bottom up. Altitudes become pressures in the reference atmosphere."""
    grid = np.array(entry.pressure_pa or air.pressure_pa)
    if entry.altitude_m:
        if min(entry.altitude_m) < air.altitude_m[0] - 1e-3 or max(entry.altitude_m) > air.altitude_m[-1] + 1e-3:
            raise InputError(
                f"altitude_m reaches outside the atmosphere ({air.altitude_m[0]:g} to {air.altitude_m[-1]:g} m). "
                "Shorten the grid."
            )
        grid = np.exp(np.interp(entry.altitude_m, air.altitude_m, np.log(air.pressure_pa)))
    grid = air.on_pressures(grid[bottom_up(grid, "the grid")]).pressure_pa
    grid = grid[(grid <= (entry.bottom_pa or np.inf) * 1.000001) & (grid >= (entry.top_pa or 0) / 1.000001)]
    if not grid.size:
        raise InputError("no level lies between bottom_pa and top_pa. Widen the range.")
    return grid


def wind_reach_m_s(entry: Entry) -> float:
    """Far beyond any wind in the middle atmosphere, and any that the prior allows."""
    given = sigma_of(entry)
    return max(300.0, 6 * max(given.value if isinstance(given, Curve) else given if isinstance(given, list) else [0]))


def build_profile(entry: Entry, name: str, context: Context) -> Profile:
    air = context.air
    field = FIELDS.get(entry.kind) or str(entry.species)
    unit = {None: "absolute", "vmr": "absolute"}.get(entry.unit, str(entry.unit))
    grid = grid_pa(entry, air)
    reference = interpolate_in_log_pressure(grid, air.pressure_pa, local_fields(air)[field])
    if unit == "log" and not np.all(reference > 0):
        raise InputError(f'unit = "log" needs an a priori above zero at every level. Correct {field}, or use "vmr".')
    if unit == "relative" and not reference.any():
        raise InputError(f'unit = "relative" cannot change {field}, whose a priori is zero. Give it a profile.')
    listed = np.array(entry.pressure_pa) if entry.pressure_pa else -np.array(entry.altitude_m or [0])
    order = slice(None, None, 1 if listed[0] >= listed[-1] else -1)

    def per_level(given: object) -> np.ndarray:
        values = given.at(grid, air) if isinstance(given, Curve) else np.array(given or [0.0])[order]
        if len(values) not in (1, len(grid)):
            raise InputError(f"sigma has {len(values)} values for {len(grid)} levels. Give one, or one for each.")
        if values.min() < 0:
            raise InputError("a sigma is negative, so the prior covariance is not positive definite. Correct it.")
        return np.broadcast_to(values, grid.shape).copy()

    def term(table: PriorTerm, sigma: object) -> Term:
        own, relative, absolute = map(per_level, (sigma, table.sigma_relative, table.sigma_absolute))
        if (shape := table.correlation) is None:
            return Term(
                sigma=own, sigma_relative=relative, sigma_absolute=absolute, length=1.0, shape=None, in_metres=False
            )
        return Term(
            sigma=own,
            sigma_relative=relative,
            sigma_absolute=absolute,
            length=shape.length_m or shape.length_decades,
            shape=shape.shape,
            in_metres=bool(shape.length_m),
        )

    own = [term(entry, sigma_of(entry))] if sigma_of(entry) or entry.given("sigma_relative", "sigma_absolute") else []
    terms = (*own, *(term(table, table.sigma) for table in entry.covariance or []))
    spread = sum(
        t.sigma + t.sigma_absolute + t.sigma_relative * (abs(reference) if unit == "absolute" else 1) for t in terms
    )
    if not np.all(spread > 0):
        raise InputError(
            f"the prior covariance is not positive definite: its sigma is zero at {grid[np.argmin(spread)]:g} Pa. "
            "Give every level a sigma above zero."
        )
    if unit != "absolute" and any(np.any((t.sigma_absolute > 0) & (reference == 0)) for t in terms):
        raise InputError(f'sigma_absolute needs an a priori above zero with unit = "{unit}". Correct the profile.')
    reach = wind_reach_m_s(entry) if entry.kind == "wind" else np.inf
    return Profile(
        name=name,
        pressure_pa=grid,
        terms=terms,
        reach=reach,
        field=field,
        unit=unit,
        hydrostatic=bool(entry.hydrostatic),
    )
