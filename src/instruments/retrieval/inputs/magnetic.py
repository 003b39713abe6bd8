"""The magnetic field along the beams of a measurement."""

import numpy as np

from instruments.atmospheres.magnetic import Beams, igrf_along_rays_t
from instruments.planning.magnetic import FieldRange
from instruments.planning.planned import PlannedModel
from instruments.retrieval.inputs.screening import Screened
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere
from rtcore.errors import InputError
from rtcore.zeeman.field import MagneticField


def magnetic_field_t(screened: Screened, planned: PlannedModel, air: Atmosphere) -> MagneticField | None:
    """The field, or None without the Zeeman effect. IGRF is taken along the stated rays, at the a priori altitudes."""
    setup, model, geometry = planned.setup, planned.model, screened.geometry
    if not setup.absorption.zeeman:
        return None
    if not np.isfinite(geometry.azimuth_deg).all():
        raise Rejected(
            Outcome.INVALID_GEOMETRY,
            "the Zeeman effect needs azimuths, and a view has none. Give each view its azimuth, in the file or in "
            "observer.azimuth_deg.",
        )
    if isinstance(setup.atmosphere.magnetic_field_t, list):
        return np.array(setup.atmosphere.magnetic_field_t)
    filled = geometry.filled_to(planned.view_count)
    pointings = [band.pointing for band in model.bands if band.pointing]
    beams = Beams(
        altitude_m=float(geometry.altitude_m),
        zenith_deg=tuple(np.concatenate([pointing.zenith_deg(geometry.zenith_deg[filled]) for pointing in pointings])),
        azimuth_deg=tuple(np.concatenate([geometry.azimuth_deg[filled][one.view_numbers()] for one in pointings])),
        limb=setup.limb,
        may_look_down=model.observer.may_look_down,
    )
    altitude_m = planned.levels(air).sample(np.asarray(model.plan.positions)).altitude_m
    try:
        return igrf_along_rays_t(screened.place, beams, np.asarray(altitude_m))
    except InputError as error:
        raise Rejected(Outcome.NO_ATMOSPHERE, str(error)) from None


def unserved_range(screened: Screened, planned: PlannedModel, air: Atmosphere) -> FieldRange | None:
    """The range of field strengths to plan for, if the model's range does not hold the measurement's field."""
    field_t = magnetic_field_t(screened, planned, air)
    if field_t is None or field_t.ndim == 1 or planned.field_range is None:
        return None
    strength_t = np.linalg.norm(field_t, axis=-1)
    met = FieldRange(float(strength_t.min()), float(strength_t.max()))
    return None if planned.field_range.covers(met) else met.round_outward()
