"""A file may state other channels, views and another place than its setup, whatever the kind of setup."""

import numpy as np
import pytest
import xarray as xr

from instruments import Retrieval
from instruments.retrieval.inputs.preparation import Prepared
from samples import SMALL, SMALL_HZ, level1

pytestmark = pytest.mark.filterwarnings("ignore::rtcore.errors.InputWarning")

OXYGEN = {"absorption.models": ["H2O-PWR98", "O2-PWR98"]}
SKY = {"unit": "rayleigh-jeans", "channels": {"frequency_hz": 230.4e9, "width_hz": 1e7}}
ZEEMAN = {
    "absorption": {"species": ["O2"], "lines": False, "zeeman": True, "models": []},
    "atmosphere.magnetic_field_t": "igrf",
    "observer": {"time": "2020-01-01T00:00", "azimuth_deg": 135.0},
    "sensor": {"channels": {"first_hz": 118.748e9, "spacing_hz": 50e3, "count": 96}, "polarisation": "vertical"},
    "retrieve.co": False,
    "retrieve": [{"kind": "temperature", "sigma_k": 5.0}],
}
KINDS = {
    "switched double sideband with a further band": {
        "sensor": {"mixer": {"lo_hz": 229e9, "image_gain": 0.5}, "frequency_throw_hz": 8e6},
        "band": [{"name": "sky", "sensor": SKY, "noise": {"sigma_k": 0.5}}],
    },
    "binned, with ripple and excluded channels": {
        "sensor": {"bin": 2, "exclude_channels": [[3, 5]]},
        "noise.correlation": {"shape": "gaussian", "length_channels": 1.0},
        "retrieve": [{"kind": "ripple"}],
    },
    "balanced record": {
        "sensor": {"reference_zenith_angle_deg": 0.0, "reference_absorber": {"transmittance": 0.9}},
        "retrieve.co.time_correlation_s": 86400.0,
    },
    "wind": {
        "observer": {"zenith_angle_deg": [60.0, 60.0], "azimuth_deg": [90.0, 270.0]},
        "retrieve": [{"kind": "wind", "component": "eastward", "sigma_m_s": 50.0}],
        "retrieve.co.per_view": True,
    },
    "limb": {"observer": {"altitude_m": 600e3, "tangent_altitude_m": [60e3, 70e3]}, "sensor.antenna.fwhm_deg": 0.03},
    "zeeman": ZEEMAN,
}


@pytest.mark.parametrize("count", [200, 520])
def test_another_number_of_channels_beside_an_oxygen_model(count):
    retrieval = Retrieval(SMALL, OXYGEN | {"sensor.exclude_channels": [2]})
    frequency_hz = SMALL_HZ[200] + 100e3 * (np.arange(count) - count // 2)
    ((prepared,),) = retrieval.pipeline.prepare(level1(np.full((1, count), 80.0), frequency_hz=frequency_hz))
    assert isinstance(prepared, Prepared)
    np.testing.assert_array_equal(prepared.spectra["main"].channels.frequency_hz, frequency_hz)
    assert np.flatnonzero(np.isnan(prepared.spectra["main"].y_k)).tolist() == [2]


def test_a_list_of_noise_levels_is_never_laid_on_other_channels():
    retrieval = Retrieval(SMALL, {"noise.sigma_k": [0.05] * 200})
    ((unusable,),) = retrieval.pipeline.prepare(level1(np.full((1, 200), 80.0), frequency_hz=SMALL_HZ[:200]))
    assert "must have the same number of channels" in str(unusable.rejection)


def elsewhere(setup):
    """Changes that give a setup fewer and wider channels, one more view, and another place."""
    observer, (channels,) = setup.observer, setup.sensor.channels
    place = {"latitude_deg": -40.0, "longitude_deg": 170.0, "altitude_m": observer.altitude_m + 1500}
    if setup.limb:
        views = {"tangent_altitude_m": [55e3, 65e3, 75e3]}
    else:
        count = observer.view_count + 1
        views = {"zenith_angle_deg": [70.0] * count, "azimuth_deg": [100.0, 280.0, 100.0][:count]}
    wider = {"spacing_hz": 1.5 * channels.spacing_hz, "count": 2 * channels.count // 3}
    return {"observer": place | views, "sensor.channels": wider}


@pytest.mark.full
@pytest.mark.parametrize("kind", KINDS)
def test_what_a_file_states_gives_the_result_of_a_setup_that_states_it(kind):
    retrieval = Retrieval(SMALL, OXYGEN | KINDS[kind])
    of_the_file = Retrieval(retrieval.setup, elsewhere(retrieval.setup))
    spectrum = of_the_file.simulate(time="2020-01-01T12:00", noise_seed=1)
    expected, found = (one.retrieve(spectrum) for one in (of_the_file, retrieval))
    assert (found.status.item(), expected.status.item()) == (0, 0)
    xr.testing.assert_allclose(
        found[["lat", "lon", "alt", "f", "obs_za"]], expected[["lat", "lon", "alt", "f", "obs_za"]]
    )
    name = "temperature" if kind == "zeeman" else "co"
    assert abs(found.yf - expected.yf).max() < retrieval.setup.tolerance_k
    allowed = 0.2 * expected[f"{name}_eo"] + 0.02 * abs(expected[f"{name}_x"])  # the grids are planned for other views
    assert (abs(found[f"{name}_x"] - expected[f"{name}_x"]) < allowed).where(expected[f"{name}_mr"] > 0.8, True).all()
    np.testing.assert_allclose(found.dof, expected.dof, rtol=0.01)
