"""The polarised spectra that ARTS 2.6 publishes: the 118.75 GHz line from above, at nine latitudes."""

import datetime
import warnings

import numpy as np
import ppigrf

from instruments import InputWarning
from instruments.atmospheres.magnetic import Beams, igrf_along_rays_t, igrf_t
from instruments.atmospheres.places import Place
from rtcore import Absorber, Atmosphere, LineShape, Observer, Sky, read_lines
from rtcore.constants import EARTH_RADIUS_M
from rtcore.planning.path import node_positions
from rtcore.sky.brightness import fields_of, optics_of, polarised_path, stokes_in_unit_k
from rtcore.sky.frequency_groups import split_frequencies
from rtcore.text.arts_xml import read_field

LATITUDES_DEG = np.linspace(-80, 80, 9)
PRESSURE_PA = np.geomspace(105000, 0.1, 50)
BEAM = Beams(altitude_m=300e3, zenith_deg=(170.0,), azimuth_deg=(45.0,), limb=False, may_look_down=True)
CONVERGED_SEGMENTS = 8
# An independent solver reached 0.25 K, to two digits, in the first.
TRIALS = {
    "Published, with ARTS's layers and Earth": ({"on_arts_layers": True, "on_arts_sphere": True}, 0.255),
    "Published, converged, with ARTS's Earth": ({"on_arts_layers": False, "on_arts_sphere": True}, None),
    "Published, converged, with our field": ({"on_arts_layers": False, "on_arts_sphere": False}, None),
}


def on_arts_sphere_t(date, latitude_deg, longitude_deg, altitude_m):
    """ARTS's case takes its sphere for the Earth, whose poles then lie 21 km too high in the field."""
    radius_km, midnight = (EARTH_RADIUS_M + altitude_m) / 1e3, datetime.datetime.combine(date, datetime.time())
    up, south, east = ppigrf.igrf_gc(radius_km, 90 - latitude_deg, longitude_deg, midnight)
    return 1e-9 * np.stack([east, -south, up], axis=-1)[0]


def difference_k(folder, *, on_arts_layers, on_arts_sphere):
    """Ours minus ARTS's [latitude, frequency, Stokes component]."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # of its line shape, which is given below
        lines = read_lines(folder / "O2-66.xml")
    absorber = Absorber.of(lines, shape=LineShape(prefactor="none", mirror=False), zeeman=True)
    air = _atmosphere(folder).sample(node_positions(np.full(49, 1 if on_arts_layers else CONVERGED_SEGMENTS)))
    observer = Observer(
        altitude_m=BEAM.altitude_m,
        zenith_deg=np.array(BEAM.zenith_deg),
        azimuth_deg=np.array(BEAM.azimuth_deg),
        surface_altitude_m=0.0,
        surface_temperature_k=294.15,
    )
    at_hz = lines.frequency_hz + np.linspace(-5e6, 5e6, 100)
    ours_k = []
    for latitude_deg in LATITUDES_DEG:
        place = Place(np.datetime64("2020-01-01"), latitude_deg, 0.0)
        field_t = igrf_along_rays_t(place, BEAM, air.altitude_m, on_arts_sphere_t if on_arts_sphere else igrf_t)
        sky = Sky(air, absorber, observer, unit="planck", magnetic_field_t=field_t)
        path = _averaged_path(sky, at_hz) if on_arts_layers else polarised_path(sky, at_hz, _optics(sky, at_hz))
        ours_k.append(np.concatenate(stokes_in_unit_k(sky, at_hz, path)).T)
    return np.array(ours_k) - read_field(folder / "refdata.xml").values.reshape(9, 100, 4)


def _atmosphere(folder):
    def profile(name):
        field = read_field(folder / f"{name}.xml")
        return np.interp(-np.log(PRESSURE_PA), -np.log(field.grid), field.values.ravel())

    return Atmosphere(PRESSURE_PA, profile("z"), profile("t"), {"O2": profile("O2")})


def _optics(sky, at_hz):
    return split_frequencies(sky.absorber, at_hz)[0].of(optics_of(sky, fields_of(sky), at_hz))


def _averaged_path(sky, at_hz):
    """As in ARTS, each layer is uniform, with the mean of what its two levels have."""
    optics = _optics(sky, at_hz)
    for values in (optics.absorption_per_m, optics.source_k):
        values[1::2] = (values[:-1:2] + values[2::2]) / 2
    path = polarised_path(sky, at_hz, optics)
    for slabs in path.slabs.values():
        for values in (slabs.depth, slabs.source_k):
            values[:] = values.mean(axis=1, keepdims=True)
    return path
