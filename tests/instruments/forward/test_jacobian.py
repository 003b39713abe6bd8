"""The structured Jacobian against plain autodiff and finite differences, for every kind of element."""

import jax
import numpy as np
import pytest

from instruments import Retrieval
from instruments.elements.kinds import KINDS
from instruments.execution.compiling import compile_program
from reference import case_folder
from samples import SMALL

GRID = {"pressure_pa": [9e4, 1e3, 10.0, 0.1]}
LINE = {"species": "CO", "sigma": 0.05}
UPWARD = [
    {"kind": "gas", "species": "O3", "unit": "vmr", "sigma": 1e-6, "altitude_m": [20e3, 35e3, 50e3]},
    {"kind": "gas", "species": "H2O", "unit": "log", "sigma": 0.2, "pressure_pa": [2e4, 1e3, 10.0]},
    {"kind": "temperature", "sigma_k": 5.0, "hydrostatic": True, **GRID},
    {"kind": "liquid-water", "unit": "relative", "sigma": 0.5, "pressure_pa": [9e4, 5e4]},
    {"kind": "wind", "sigma_m_s": 30.0, **GRID},
    {"kind": "sine-baseline", "periods_hz": [9e6], "sigma_k": 0.1},
    {"kind": "continuum", "sigma": 0.2, "top_pa": 7e4},
    {"kind": "pointing", "sigma_deg": 0.5},
    {"kind": "frequency-shift", "sigma_hz": 30e3},
    {"kind": "frequency-stretch", "sigma": 1e-3},
    {"kind": "line-air-shift", "species": "CO", "sigma_hz_pa": 500.0},
    {"kind": "line-centre", "species": "CO", "sigma_hz": 30e3},
    {"kind": "model-coefficient", "model": "H2O-ForeignContStandardType", "coefficient": "c", "sigma": 0.1},
    {"kind": "coefficient-offset", "model": "H2O-ForeignContStandardType", "coefficient": "x", "sigma": 0.1},
    {"kind": "sideband-gain", "sigma": 0.02},
    {"kind": "sideband-path", "sigma_m": 1e-5},
    {"kind": "channel-width", "sigma": 0.05},
    {"kind": "calibration-scale", "sigma": 0.02},
    {"kind": "hot-load", "sigma_k": 1.0},
    {"kind": "cold-load", "sigma_k": 1.0},
    {"kind": "window-transmittance", "sigma": 0.01},
    {"kind": "leakage", "sigma": 0.02, "value": 0.08},
    {"kind": "non-linearity", "sigma_k": 0.5, "value": -2.0},
    {"kind": "gain-slope", "sigma": 0.01, "value": 0.05},
    {"kind": "spill-over", "sigma": 0.01, "value": 0.02},
]
LIMB = [
    {"kind": "frequency-shift", "sigma_hz": 1e5, "per_view": True},
    {"kind": "temperature", "sigma_k": 5.0, "pressure_pa": [300.0, 10.0, 0.1]},
    {"kind": "temperature-offset", "sigma_k": 2.0, "hydrostatic": True},
    {"kind": "wind", "component": "northward", "sigma_m_s": 50.0, "pressure_pa": [300.0, 10.0, 0.1]},
    *({"kind": f"line-{name}", **LINE} for name in ("intensity", "air-width", "self-width", "temperature-exponent")),
]
COARSE = {"pressure_pa": [1e3, 10.0, 0.1]}
OPPOSED = [
    {"kind": "gas", "species": "CO", "per_view": True, **COARSE},
    {"kind": "temperature", "sigma_k": 5.0, "per_view": True, **COARSE},
    {"kind": "wind", "component": "eastward", "sigma_m_s": 50.0, **COARSE},
    {"kind": "continuum", "sigma": 0.2, "per_view": True, "top_pa": 4e4},
    {"kind": "pointing", "sigma_deg": 0.5},
    {"kind": "line-speed-width", **LINE},
    {"kind": "line-speed-shift", "species": "CO", "sigma_hz_pa": 300.0},
    {"kind": "line-mixing", "species": "CO", "sigma_per_hpa": 1e-4},
    {"kind": "reference-transmittance", "sigma": 0.02},
]
POLARISED = [
    {"kind": "temperature", "sigma_k": 5.0, "hydrostatic": True, "pressure_pa": [300.0, 10.0, 0.1]},
    {"kind": "wind", "sigma_m_s": 30.0, "pressure_pa": [10.0, 0.1]},
    {"kind": "pointing", "sigma_deg": 0.02},
    {"kind": "line-air-width", "species": "O2", "sigma": 0.05},
    {"kind": "magnetic-field-strength", "sigma": 0.01},
    {"kind": "magnetic-field-inclination", "sigma_deg": 2.0},
    {"kind": "magnetic-field-declination", "sigma_deg": 2.0},
    {"kind": "polarisation-angle", "sigma_deg": 5.0},
]
SETUPS = {
    "polarised": (
        case_folder("zeeman-118") / "setup.toml",
        {
            "retrieve": POLARISED,
            "observer": {"altitude_m": 91e3, "tangent_altitude_m": [71e3, 40e3], "azimuth_deg": [60.0, 200.0]}
            | {"latitude_deg": 50.0, "longitude_deg": 10.0, "time": "2020-01-01T00:00"},
            "surface": {"altitude_m": 61e3, "emissivity": 0.3},
            "atmosphere": {"magnetic_field_t": "igrf", "bottom_pa": 400.0},
            "absorption.line": [{"species": "O2", "air_mixing_per_pa": 5e-5}],
            "sensor": {"unit": "planck", "polarisation": [1.0, 0.6, -0.48, 0.64]},
            "sensor.channels": {"first_hz": 118.749e9, "spacing_hz": 500e3, "count": 60},
            "grids.tolerance_k": 2.0,
        },
    ),
    "opposed": (
        SMALL,
        {
            "retrieve": OPPOSED,
            "observer": {"zenith_angle_deg": [60.0, 70.0], "azimuth_deg": [80.0, 260.0]},
            "absorption.line": [{"species": "CO", "near_hz": 230.538e9, "air_speed_width_hz_pa": 2500.0}],
            "sensor": {"reference_zenith_angle_deg": 10.0, "reference_absorber": {"transmittance": 0.9}},
            "sensor.channels": {"first_hz": 230.536e9, "count": 40},
            "grids.tolerance_k": 0.1,
        },
    ),
    "upward": (
        SMALL,
        {
            "retrieve": UPWARD,
            "absorption.species": ["CO", "O3"],
            "absorption.models": ["H2O-ForeignContStandardType", "liquidcloud-MPM93"],
            "atmosphere.liquid_water_kg_m3": {"pressure_pa": [9e4, 4e4], "value": [5e-5, 0.0]},
            "sensor.mixer": {"lo_hz": 229e9, "martin_puplett_m": 0.0243},
            "sensor.unit": "planck",
            "sensor.channels.count": 250,
            "grids.tolerance_k": 0.1,
        },
    ),
    "limb": (
        case_folder("odin-co") / "setup.toml",
        {
            "retrieve": LIMB,
            "observer": {"altitude_m": 90e3, "tangent_altitude_m": [71e3, 41e3, 10e3], "refraction": True}
            | {"azimuth_deg": [60.0, 60.0, 200.0], "latitude_deg": 70.0, "great_circle": True},
            "surface": {"altitude_m": 34e3, "emissivity": 0.7},
            "absorption": {"species": ["CO"], "models": []},
            "sensor.channels": {"first_hz": 576258e6, "count": 20},
            "grids.tolerance_k": 0.5,
        },
    ),
}


def test_every_kind_is_covered():
    """Ripple is no part of the state."""
    entries = UPWARD + LIMB + OPPOSED + POLARISED
    assert {entry["kind"] for entry in entries} | {"polynomial-baseline"} == set(KINDS) - {"ripple"}


def stages_of(name):
    source, changes = SETUPS[name]
    retrieval = Retrieval(source, changes | {"checks.bad_channels": False})  # which would compile a retrieval
    observer = retrieval.setup.observer
    return retrieval.stages(np.zeros((1, observer.view_count, retrieval.setup.sensor.channels[0].count)))


def compile_for(stages, function):
    return compile_program(jax.jit(function).lower(stages.xa))


def assert_jacobian_equals(stages, reference, share, floor_k=0.0):
    """`reference` takes a state and its sigmas. It gives the change of each channel for one sigma of each value."""
    sigma = np.sqrt(np.diag(stages.prior_covariance))
    fast = compile_for(stages, stages.jacobian)
    # At the a priori every shift is zero, where a careless interpolation has no slope.
    for x in (stages.xa, stages.xa + 0.3 * sigma * np.random.default_rng(1).standard_normal(len(sigma))):
        ours_k, expected_k = fast(x) * sigma, reference(x, sigma)
        for element, span in stages.slices.items():
            peak_k = abs(expected_k[:, span]).max()
            assert peak_k > 0, element
            assert abs(ours_k - expected_k)[:, span].max() < share * peak_k + floor_k, element


@pytest.mark.parametrize(
    "name", ["upward", "opposed", *(pytest.param(name, marks=pytest.mark.full) for name in ("limb", "polarised"))]
)
def test_fast_jacobian_equals_finite_differences(name):
    stages = stages_of(name)
    forward = compile_for(stages, stages.forward)

    def differences_k(x, sigma):
        return np.array([forward(x + step) - forward(x - step) for step in np.diag(1e-3 * sigma)]).T / 2e-3

    assert_jacobian_equals(stages, differences_k, share=1e-3, floor_k=1e-9)


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.full
def test_fast_jacobian_equals_jacfwd_to_rounding(name):
    stages = stages_of(name)
    plain = compile_for(stages, jax.jacfwd(stages.forward))
    assert_jacobian_equals(stages, lambda x, sigma: plain(x) * sigma, share=1e-8)
