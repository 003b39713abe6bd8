"""The keys that all kinds of profile share, for the grid and the prior, and how they become a `Profile`.

The kinds themselves are in `air.py` and `wind.py`.
"""

import abc
import dataclasses
import re
from typing import Annotated, Any, ClassVar, Literal, cast

import numpy as np
from jaxtyping import Float

from instruments.elements.data_terms import Owner, term_of_data
from instruments.elements.entry import BuildContext, Entry
from instruments.elements.extents import extent_among
from instruments.elements.per_view import ProfilePerView
from instruments.elements.prior_data import Grid
from instruments.elements.prior_keys import FurtherTerm, Penalty, PriorTerm, Sigma
from instruments.elements.profile import Profile
from instruments.elements.terms import Term
from instruments.files.conventions.names import name_in_files
from instruments.files.profiles.spreads import Subject
from instruments.forward.element import Element
from instruments.setups.base import Curve, Numbers, Positive, Positives, listed, lowered
from instruments.setups.schema import BaseSetup
from oem.algebra import is_traced
from oem.roots import safe_sqrt
from rtcore import Atmosphere
from rtcore.arrays import Array, namespace
from rtcore.atmosphere import bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError
from rtcore.sky.fields import local_fields

_FLAT_WIDTH = 1e3  # times a profile's typical size: the sigma that stands for none, beside a penalty


class ProfileEntry(Entry, PriorTerm):
    """The entry of a profile.

    Its own sigmas and correlation are the first term of its prior, and `covariance` adds more.
    """

    covariance: Annotated[list[FurtherTerm], listed] | None = None
    pressure_pa: Positives | None = None
    altitude_m: Numbers | None = None
    bottom_pa: Positive | None = None
    top_pa: Positive | None = None
    penalty: Penalty | None = None

    units: ClassVar[str] = "1"
    quantity: ClassVar[str] = "mixing ratio"  # of its differences, as files state their units
    typical_size: ClassVar[float] = 0.0  # in its own unit, if the a priori does not show it

    @property
    @abc.abstractmethod
    def field(self) -> str:
        """The name of the profile among the air's `local_fields`."""

    @property
    def abundance(self) -> float | None:
        """For an isotopologue, the factor from its field to its true mixing ratio."""
        return None

    @property
    def state_unit(self) -> str:
        return "absolute"

    @property
    def element_class(self) -> type[Profile]:
        return Profile

    @property
    def reach(self) -> float:
        """The largest value that the frequency grid must serve."""
        return np.inf

    @property
    def has_first_term(self) -> bool:
        return bool(self.given_sigma or self.given("sigma_relative", "sigma_absolute"))

    @property
    def has_prior(self) -> bool:
        if self.has_first_term or not self.covariance:
            return self.has_first_term or bool(self.penalty and self.penalty.strength)
        return not self.correlation or any(term.has_data for term in self.covariance)

    @property
    def is_flat(self) -> bool:
        """Whether a penalty is its whole prior."""
        return bool(self.penalty) and not (self.has_first_term or self.covariance)

    @property
    def correlation_times_s(self) -> tuple[float, ...]:
        (own_s,) = super().correlation_times_s
        further_s = [term.time_s(own_s) for term in self.covariance or []]
        return (own_s, *further_s) if self.has_first_term or not further_s else tuple(further_s)

    def check(self, role: str, setup: BaseSetup) -> None:
        if self.pressure_pa and self.altitude_m:
            raise InputError("give pressure_pa or altitude_m, not both.")
        if self.is_flat and role != "fixed" and not (role == "retrieve" and self.has_prior):
            raise InputError(
                "without a sigma, its prior is flat. That needs a place in [[retrieve]], and a penalty with a strength "
                "above zero, since a spectrum does not measure every level. Add a sigma, or raise the strength."
            )
        if self.penalty and len(set(self.correlation_times_s)) > 1:
            raise InputError("a penalty narrows the whole prior, so all terms need the same correlation in time.")
        super().check(role, setup)

    def idle_keys(self, role: str, setup: BaseSetup) -> dict[str, str]:
        terms = {"": self} | {f"covariance.{place}.": term for place, term in enumerate(self.covariance or [])}
        idle = {
            f"{path}relative_to": "without sigma_relative. Add that"
            for path, term in terms.items()
            if term.relative_to == "yearly-mean" and term.sigma_relative is None
        }
        may_serve_a_file = any(term.file and not term.correlation for term in self.covariance or [])
        if self.correlation and self.has_prior and not (self.has_first_term or may_serve_a_file):
            idle["correlation"] = "without a sigma. Set it to false"
        return idle

    def needed_levels_pa(self, air: Atmosphere) -> Float[np.ndarray, " level"]:
        """The profile's grid, from the bottom up.

        Altitudes are converted to pressures in `air`, the reference atmosphere.
        """
        grid_pa = np.array(self.pressure_pa or air.pressure_pa)
        if self.altitude_m:
            lowest_m, highest_m = air.altitude_m[0], air.altitude_m[-1]
            if min(self.altitude_m) < lowest_m - 1e-3 or max(self.altitude_m) > highest_m + 1e-3:
                raise InputError(
                    f"altitude_m reaches outside the atmosphere ({lowest_m:g} to {highest_m:g} m). Shorten the grid."
                )
            grid_pa = np.exp(np.interp(self.altitude_m, air.altitude_m, np.log(air.pressure_pa)))
        grid_pa = np.asarray(air.on_pressures(grid_pa[bottom_up(grid_pa, "the grid")]).pressure_pa)
        inside = (grid_pa <= (self.bottom_pa or np.inf) * 1.000001) & (grid_pa >= (self.top_pa or 0) / 1.000001)
        if not inside.any():
            raise InputError("no level lies between bottom_pa and top_pa. Widen the range.")
        return grid_pa[inside]

    def build(self, name: str, context: BuildContext) -> Profile:
        air = context.air
        grid_pa = self.needed_levels_pa(air)
        reference = self._reference(grid_pa, air)
        self._check_reference(reference)
        terms = self._terms(grid_pa, context)
        self._check_terms(terms, reference, grid_pa)
        by_view: dict[str, Any] = (
            {"view_of_beam": context.view_of_beam} if issubclass(self.element_class, ProfilePerView) else {}
        )
        return self.element_class(
            name=name,
            pressure_pa=grid_pa,
            terms=tuple(terms),
            reach=self.reach,
            extent=extent_among(self.gas_range(air), context.retrieved_ranges),
            field=self.field,
            state_unit=self.state_unit,
            unit_label=self.units,
            penalty=self._penalty_rows(len(grid_pa)),
            flat_sigma=self._flat_sigma(reference) if self.is_flat else None,
            abundance=self.abundance,
            **by_view,
        )

    def rebuild(self, element: Element, context: BuildContext) -> Profile:
        grid_pa = self.needed_levels_pa(context.air)
        terms, penalty = tuple(self._terms(grid_pa, context)), self._penalty_rows(len(grid_pa))
        return dataclasses.replace(cast(Profile, element), terms=terms, penalty=penalty)

    def _reference(self, grid_pa: Float[np.ndarray, " size"], air: Atmosphere) -> Float[np.ndarray, " size"]:
        of_field = interpolate_in_log_pressure(grid_pa, air.pressure_pa, local_fields(air)[self.field])
        return of_field * (self.abundance or 1.0)

    def _flat_sigma(self, reference: Float[np.ndarray, " size"]) -> float:
        return _FLAT_WIDTH * (self._size_of(reference) if self.state_unit == "absolute" else 1.0)

    def _terms(self, grid_pa: Float[np.ndarray, " size"], context: BuildContext) -> list[Term]:
        reference = self._reference(grid_pa, context.air)
        if self.is_flat:
            return [Term(np.full(len(grid_pa), self._flat_sigma(reference)), *np.zeros((2, len(grid_pa))))]
        terms = [self._term(self, self.given_sigma, grid_pa, context)] if self.has_first_term else []
        grid = Grid(grid_pa, self._is_listed_downward, context.air)
        for table in self.covariance or []:
            if table.has_data:
                terms.append(term_of_data(table, self._as_owner(reference), grid))
            else:
                terms.append(self._term(table, table.sigma, grid_pa, context))
        return terms

    def _as_owner(self, reference: Float[np.ndarray, " size"]) -> Owner:
        own = self.own_isotopologue()
        return Owner(
            subject=Subject(
                name_in_files(own.name) if own else re.sub("_(k|m_s|kg_m3)$", "", self.field), self.quantity
            ),
            state_unit=self.state_unit,
            units=self.units,
            size=self._size_of(reference),
            spare_correlation=None if self.has_first_term else self.correlation,
        )

    def _size_of(self, reference: Float[np.ndarray, " size"]) -> float:
        return max(self.typical_size, float(abs(reference).max())) or 1.0

    def _penalty_rows(self, levels: int) -> Float[Array, "level level"] | None:
        """The differences. Rows of zeros fill them up, so that another order needs no other program."""
        if self.penalty is None:
            return None
        order = self.penalty.order
        if levels <= order:
            raise InputError(f"a penalty of order {order} needs more than its {levels} levels. Lower the order.")
        return self.penalty.strength * np.pad(np.diff(np.eye(levels), order, axis=0), ((0, order), (0, 0)))

    def _term(self, table: PriorTerm, sigma: Sigma, grid_pa: Float[np.ndarray, " size"], context: BuildContext) -> Term:
        air = context.air
        term = Term(
            sigma=self._per_level(sigma, grid_pa, air),
            sigma_relative=self._per_level(table.sigma_relative, grid_pa, air),
            sigma_absolute=self._per_level(table.sigma_absolute, grid_pa, air),
        )
        if table.relative_to == "yearly-mean":
            typical = self._reference(grid_pa, self.with_needed_fields(context.yearly_mean()))
            absolute = safe_sqrt(term.sigma_absolute**2 + (term.sigma_relative * typical) ** 2)
            term = dataclasses.replace(term, sigma_relative=0 * absolute, sigma_absolute=absolute)
        return term.with_correlation(table.correlation)

    @property
    def _is_listed_downward(self) -> bool:
        falling = np.array(self.pressure_pa) if self.pressure_pa else -np.array(self.altitude_m or [0])
        return bool(falling[0] < falling[-1])

    def _per_level(self, sigma: Sigma, grid_pa: Float[np.ndarray, " size"], air: Atmosphere) -> Float[Array, " size"]:
        if isinstance(sigma, Curve):
            values = sigma.at(grid_pa, air)
        else:  # in the order in which the setup lists the levels
            values = namespace(sigma).array(sigma or [0.0])[:: -1 if self._is_listed_downward else 1]
        if len(values) not in (1, len(grid_pa)):
            raise InputError(f"sigma has {len(values)} values for {len(grid_pa)} levels. Give one, or one for each.")
        if not is_traced(values) and values.min() < 0:
            raise InputError("a sigma is negative, so the prior covariance is not positive definite. Correct it.")
        return values * np.ones(len(grid_pa))

    def _check_reference(self, reference: Float[np.ndarray, " size"]) -> None:
        if self.state_unit == "log" and not np.all(reference > 0):
            raise InputError(
                f'unit = "log" needs an a priori above zero at every level. Correct {self.field}, or use "vmr".'
            )
        if self.state_unit == "relative" and not reference.any():
            raise InputError(
                f'unit = "relative" cannot change {self.field}, whose a priori is zero. Give it a profile.'
            )

    def _check_terms(
        self, terms: list[Term], reference: Float[np.ndarray, " size"], grid_pa: Float[np.ndarray, " size"]
    ) -> None:
        is_absolute = self.state_unit == "absolute"
        scale = abs(reference) if is_absolute else 1
        spread = sum(term.sigma + term.sigma_absolute + term.sigma_relative * scale for term in terms)
        # A level may be held by a sigma of zero, but not by the chance of an a priori of zero.
        is_lost = np.equal(spread, 0) & np.any([term.sigma_relative for term in terms], axis=0)
        if is_lost.any() or not np.any(spread):
            raise InputError(
                "the prior covariance is not positive definite: its sigma is zero at "
                f"{grid_pa[np.argmax(is_lost)]:g} Pa. Give a sigma above zero there."
            )
        if not is_absolute and any(np.any((term.sigma_absolute > 0) & (reference == 0)) for term in terms):
            raise InputError(
                f'sigma_absolute needs an a priori above zero with unit = "{self.state_unit}". Correct the profile.'
            )


class AmountEntry(ProfileEntry):
    """A profile of something that absorbs. Its state may be the amount, a factor on the a priori, or a logarithm."""

    unit: Annotated[Literal["vmr", "absolute", "relative", "log"], lowered] | None = None

    @property
    def state_unit(self) -> str:
        return self.unit if self.unit in ("relative", "log") else "absolute"

    @property
    def absorber(self) -> str:
        return self.field

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        require_absorber(self.absorber, setup)


def require_absorber(name: str, setup: BaseSetup) -> None:
    if name not in setup.absorption.absorbers:
        raise InputError(f"{name} does not absorb in this setup. Add it to absorption.species, or add its model.")
