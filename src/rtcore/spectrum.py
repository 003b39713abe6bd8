"""A monochromatic spectrum in one call, for users who need neither the plan nor derivatives."""

import dataclasses

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Real

from rtcore.absorption.coefficients import Absorber
from rtcore.arrays import Scalar
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError, choose
from rtcore.planning.plan import plan_sky
from rtcore.sky.brightness import UNITS, Sky, brightness_k
from rtcore.transfer.rays import Observer

_WINDOW_GAP_HZ = 2e9
_ROUNDING_M = 0.5


def view_problem(air: Atmosphere, altitude_m: Scalar, zenith_deg: Real[np.ndarray, " beam"]) -> str | None:
    """Give the reason why this observer cannot be modelled, or None if it can be."""
    if not air.altitude_m[0] - _ROUNDING_M <= altitude_m < np.inf:
        return (
            f"the observer, at {altitude_m:g} m, is below the atmosphere's lowest level, at {air.altitude_m[0]:g} m. "
            "Extend the atmosphere down to the observer."
        )
    if not np.all((zenith_deg >= 0) & (zenith_deg <= 180)):
        return "a zenith angle is not between 0 and 180°. Correct it."
    return None


def spectrum_k(
    air: Atmosphere,
    absorber: Absorber,
    observer: Observer,
    frequency_hz: npt.ArrayLike,
    unit: str = "rayleigh-jeans",
    tolerance_k: float = 0.005,
    *,
    magnetic_field_t: npt.ArrayLike | None = None,
) -> Float[np.ndarray, "beam frequency"]:
    """The monochromatic brightness temperature [beam, frequency], in K.

    Args:
        air: the atmosphere, on its levels.
        absorber: the lines and models.
        observer: the place and the beams.
        frequency_hz: [frequency] frequencies, in any order.
        unit: "rayleigh-jeans" or "planck".
        tolerance_k: the error that the grids are chosen for.
        magnetic_field_t: [3] east, north and up, for an absorber with the Zeeman effect.
    """
    air = air.validated()
    at_hz = np.atleast_1d(np.asarray(frequency_hz, float))
    zenith_deg = np.atleast_1d(np.asarray(observer.zenith_deg, float))
    if problem := view_problem(air, observer.altitude_m, zenith_deg):
        raise InputError(problem)
    if not np.all((at_hz > 1e6) & np.isfinite(at_hz)):
        raise InputError("frequencies must be finite and above 1 MHz. Give them in Hz.")
    ordered = np.sort(at_hz)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > _WINDOW_GAP_HZ) + 1)
    azimuth_deg = None if observer.azimuth_deg is None else np.asarray(observer.azimuth_deg, float)
    if azimuth_deg is not None:
        if azimuth_deg.size not in (1, zenith_deg.size) or not np.isfinite(azimuth_deg).all():
            raise InputError(f"there are {azimuth_deg.size} azimuths for {zenith_deg.size} beams. Give each a number.")
        azimuth_deg = np.broadcast_to(azimuth_deg, zenith_deg.shape)
    observer = dataclasses.replace(
        observer,
        zenith_deg=zenith_deg,
        azimuth_deg=azimuth_deg,
        polarisation=_numbers(observer.polarisation, "polarisation", [(4,), (len(zenith_deg), 4)]),
    )
    field_t = _numbers(magnetic_field_t, "magnetic field", [(3,)])
    sky = Sky(air, absorber, observer, unit=choose(unit, UNITS, "unit"), magnetic_field_t=field_t)
    plan = plan_sky(sky, [[run[0] - 1e3, run[-1] + 1e3] for run in runs], tolerance_k)
    at_nodes = dataclasses.replace(sky, air=air.sample(plan.positions))
    on_grid_k = np.asarray(jax.jit(brightness_k)(at_nodes, plan.grid))
    return np.asarray(plan.spline(on_grid_k, at_hz[None]))


def _numbers(given: npt.ArrayLike | None, name: str, shapes: list[tuple[int, ...]]) -> np.ndarray | None:
    if given is None:
        return None
    values = np.asarray(given, float)
    if values.shape not in shapes or not np.isfinite(values).all():
        raise InputError(f"the {name} must be finite numbers of the shape {' or '.join(map(str, shapes))}. Correct it.")
    return values
