"""A measurement without any channel, which gives a time of a record its model and its prior."""

import numpy as np

from instruments.files.measurement import Measurement
from instruments.planning.planner import Planner
from instruments.retrieval.inputs.preparation import Prepared, Unusable, atmosphere_for, model_for, observation_of
from instruments.retrieval.inputs.screening import Screened
from instruments.retrieval.inputs.spectra import Spectrum
from instruments.retrieval.inputs.wind import with_usable_wind
from instruments.retrieval.simulation import every_view
from rtcore import Atmosphere


def prepare_blank(planner: Planner, member: Unusable, given: Atmosphere | None, uncertainties: bool) -> Prepared:
    """Give an unusable measurement a model, with the setup's views and blank channels.

    This may raise an `InputError`.
    """
    geometry = every_view(Measurement({}), planner.setup)
    spectra = {
        band.name: Spectrum.blank(
            planner.axes[band.name].of_setup.used, geometry.view_count if band.follows_views else 1
        )
        for band in planner.setup.bands
    }
    screened = Screened(geometry, spectra, member.place)
    air, origin = atmosphere_for(planner, member.measurement, member.place, given)
    air = with_usable_wind(air, planner.setup, screened.geometry, uncertainties)
    planned = model_for(planner, screened, air, uncertainties)
    masks = {band: np.zeros(spectrum.y_k.shape, bool) for band, spectrum in spectra.items()}
    return Prepared(
        measurement=member.measurement,
        place=member.place,
        geometry=screened.geometry,
        spectra=spectra,
        atmosphere_origin=origin,
        planned=planned,
        observation=observation_of(screened, planned, air),
        suspects=masks,
        left_out=masks,
        recovered_shift_hz=None,
        rejection=member.rejection,
    )
