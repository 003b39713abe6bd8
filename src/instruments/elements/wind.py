"""The kind that moves the air: a profile of the wind along the line of sight, or of a horizontal component."""

from collections.abc import Collection
from typing import Annotated, Literal

import numpy as np
from jaxtyping import Float

from instruments.elements.entry import REACH_SIGMAS, Margins
from instruments.elements.profile import Profile
from instruments.elements.profile_entry import ProfileEntry, Sigma
from instruments.forward.element import ElementState
from instruments.setups.base import Curve, lowered
from instruments.setups.schema import BaseSetup
from rtcore import Atmosphere
from rtcore.arrays import Scalar, record
from rtcore.errors import InputError
from rtcore.sky.fields import local_fields, with_both_winds, with_local_fields

LEAST_REACH_M_S = 300.0  # far beyond any wind in the middle atmosphere
_LEAST_PROJECTION = 0.05  # that of a view 3° off the perpendicular, or off the zenith


class Wind(ProfileEntry):
    """The profile of the eastward or northward wind. Without a component, it is the wind away from the sensor."""

    component: Annotated[Literal["eastward", "northward"], lowered] | None = None
    sigma_m_s: Sigma = None
    relinearise: bool | None = None

    units = "m s-1"
    quantity = "speed"
    typical_size = 100.0

    @property
    def field(self) -> str:
        return f"{self.component}_wind_m_s" if self.component else "wind_m_s"

    @property
    def detail(self) -> str:
        return self.component or ""

    @property
    def wind_component(self) -> str | None:
        return self.component

    @property
    def element_class(self) -> type[Profile]:
        return SteadyWind if self.component and not self.relinearise else Profile

    @property
    def reach(self) -> float:
        sigma = self.given_sigma
        sigmas_m_s = sigma.value if isinstance(sigma, Curve) else sigma or [0.0]
        return max(LEAST_REACH_M_S, REACH_SIGMAS * max(sigmas_m_s))

    def idle_keys(self, role: str, setup: BaseSetup) -> dict[str, str]:
        words = "without a component: the Jacobian of the wind along the view is always exact"
        return super().idle_keys(role, setup) | (
            {"relinearise": words} if self.relinearise and not self.component else {}
        )

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        observer = setup.observer
        if role == "retrieve" and self.component and observer.azimuth_deg is not None:
            zenith_deg = np.array(observer.zenith_angle_deg or [90.0])
            azimuth_deg = np.atleast_1d(np.array(observer.azimuth_deg))
            if problem := unseen_wind(setup.retrieved_winds, zenith_deg, azimuth_deg):
                raise InputError(f"{problem} Correct observer.azimuth_deg, or remove the entry.")

    def margins(self, held: bool) -> Margins:
        return Margins(horizontal_wind_m_s=self.reach) if self.component else Margins(wind_m_s=self.reach)

    def with_needed_fields(self, air: Atmosphere) -> Atmosphere:
        if self.field in local_fields(air):
            return air
        return with_both_winds(air) if self.component else with_local_fields(air, {self.field: 0 * air.pressure_pa})


@record
class SteadyWind(Profile):
    """A horizontal wind that only the differences between opposed views can move.

    To second order, a zigzag in the wind changes the line in the same way in both views. It widens the line, and
    together with a zigzag in each view's gas it skews it. The least cost would then use zigzags to remove any misfit
    that the views share. Jacobians at the a priori wind and at the views' mean gas do not have those terms. The
    spectrum is still computed at the retrieved state.
    """

    @property
    def needs_like_views(self) -> bool:
        return True

    def alike_in_all_views(self, x: ElementState, apriori: ElementState, views_used: Scalar) -> ElementState:
        return apriori


def _projections(
    components: Collection[str],
    zenith_deg: Float[np.ndarray, " #view"],
    azimuth_deg: Float[np.ndarray, " #view"],
) -> dict[str, Float[np.ndarray, " view"]]:
    """The share of each component that lies along each view."""
    sine, azimuth = np.sin(np.radians(np.minimum(zenith_deg, 90))), np.radians(azimuth_deg)
    of_both = {"eastward": sine * np.sin(azimuth), "northward": sine * np.cos(azimuth)}
    return {name: values for name, values in of_both.items() if name in components}


def are_opposed(
    components: Collection[str], zenith_deg: Float[np.ndarray, " view"], azimuth_deg: Float[np.ndarray, " view"]
) -> bool:
    """Whether each component blows towards the sensor in one of these views, and away from it in another."""
    projections = _projections(components, zenith_deg, azimuth_deg).values()
    return all(np.any(along > _LEAST_PROJECTION) and np.any(along < -_LEAST_PROJECTION) for along in projections)


def unseen_wind(
    components: Collection[str],
    zenith_deg: Float[np.ndarray, " #view"],
    azimuth_deg: Float[np.ndarray, " #view"],
) -> str | None:
    """Give the reason why these views cannot measure these components, or None if they can."""
    wanted = _projections(components, zenith_deg, azimuth_deg)
    listed = ", ".join(f"{deg:g}" for deg in np.unique(azimuth_deg.round() % 360)[:8])
    for name, values in wanted.items():
        if abs(values).max() < _LEAST_PROJECTION:
            is_upright = np.radians(zenith_deg.max()) < _LEAST_PROJECTION
            cause = "straight up" if is_upright else f"across it (azimuth {listed}°)"
            return f"no view can see the {name} wind, as all look {cause}."
    if len(wanted) == 2 and np.linalg.matrix_rank(np.array(list(wanted.values())), _LEAST_PROJECTION) < 2:
        return (
            f"the views lie in one plane (azimuth {listed}°), so they cannot tell the eastward from the northward wind."
        )
    return None
