"""The derivatives of `as_function`, against finite differences of `retrieve` on changed setups.

Each case has its own grids, so that both sides of a difference are computed alike.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from instruments import Evidence, Retrieval
from own_physics import foreign_continuum, stretched_voigt
from reference import case_folder
from samples import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::rtcore.errors.InputWarning")
LINE_HZ = 230.538e9
OFFSETS_HZ = 2e5 * np.sinh(np.linspace(-4.7, 4.7, 41))
BASE = {
    "sensor.channels": {"first_hz": LINE_HZ - 4.8e6, "count": 96},
    "grids": {"frequency_hz": LINE_HZ + OFFSETS_HZ, "path_step_m": 1e4, "tolerance_k": 10.0},
    "solver.tolerance": 1e-13,
    "checks": {"bad_channels": False, "verdict": False},
    "retrieve.co.unit": "log",
    "absorption.line": [{"species": "CO", "near_hz": LINE_HZ}],
}
LINE, CONTINUUM = "absorption.line.0", "absorption.coefficients.H2O-ForeignContStandardType"
LEVELS = np.arange(16)
LO_HZ = 231e9


def line_keys(**steps):
    return {f"{LINE}.{column}": step for column, step in steps.items()}


def gas(**keys):
    return {"kind": "gas", "species": "CO", **keys}


# Each has its changes of the setup, and its keys. A step is absolute, or None for 1e-4 of the value.
CASES = {
    "plain": (
        {"sensor.exclude_channels": [5], "retrieve": [{"kind": "continuum", "sigma": 0.3}]},
        line_keys(intensity_m2hz=None, air_width_hz_pa=None)
        | dict.fromkeys(["retrieve.co.sigma", "retrieve.co.correlation.length_decades", "retrieve.continuum.value"])
        | dict.fromkeys(["observer.elevation_deg", "noise.sigma_k", f"{CONTINUUM}.c", "atmosphere.apriori.CO", "y"]),
    ),
    "lines and receiver": (
        {
            "absorption.line": [
                {"species": "CO", "near_hz": LINE_HZ, "air_speed_width_hz_pa": 2e3, "air_shift_hz_pa": 50}
            ],
            "observer.altitude_m": 100.0,
            "grids.frequency_hz": np.r_[LINE_HZ + OFFSETS_HZ, 2 * LO_HZ - LINE_HZ + np.linspace(-8e6, 8e6, 5)],
            "sensor": {
                "mixer": {"lo_hz": LO_HZ, "martin_puplett_m": 0.16},
                "window": {"transmittance": 0.95},
                "antenna": {"fwhm_deg": 4.0},
            },
            "noise": {"sigma_k": "radiometer", "receiver_temperature_k": 300.0, "integration_time_s": 600.0},
            "retrieve": [{"kind": "frequency-shift", "sigma_hz": 3e4}],
            "uncertainty": [{"kind": "pointing", "sigma_deg": 1.0}, {"kind": "hot-load", "sigma_k": 1.0, "value": 2.0}],
            "fixed": [{"kind": "calibration-scale"}, {"kind": "temperature-offset", "value": 1.0}],
        },
        line_keys(frequency_hz=100.0, lower_energy_k=None, temperature_exponent=None, self_width_hz_pa=1e3)
        | line_keys(air_shift_hz_pa=1.0, shift_exponent=0.01, air_speed_width_hz_pa=1.0, air_mixing_per_pa=1e-9)
        | line_keys(air_speed_shift_hz_pa=1.0)
        | {"sensor.mixer.martin_puplett_m": 1e-8, "sensor.mixer.lo_hz": 1e4, "uncertainty.pointing.value": 1e-3}
        | {"observer.altitude_m": 1.0, f"{CONTINUUM}.x": 1e-4, "retrieve.frequency-shift.value": 100.0}
        | dict.fromkeys(["sensor.window.transmittance", "sensor.window.temperature_k", "sensor.loads.hot_k"])
        | dict.fromkeys(["noise.receiver_temperature_k", "noise.integration_time_s", "noise.radiometer_factor"])
        | {"retrieve.polynomial-baseline.sigma_k.1": 1e-3}
        | dict.fromkeys(["fixed.calibration-scale.value", "fixed.temperature-offset.value", "uncertainty.1.value"])
        | dict.fromkeys(["atmosphere.background_k", "y"]),
    ),
    "limb": (
        {
            "observer": {"altitude_m": 6e5, "tangent_altitude_m": [5e4, 6.3e4, 7.4e4], "refraction": True},
            "sensor.antenna.fwhm_deg": 0.05,
            "grids.tolerance_k": 0.1,
            "noise": {"sigma_k": 0.5, "correlation": {"shape": "gaussian", "length_channels": 1.0}},
            "sensor.exclude_channels": [5],
            "sensor.window.transmittance": 0.9,
            "retrieve": [
                {"kind": "pointing", "sigma_deg": 0.01},
                {"kind": "temperature", "sigma_k": 3.0, "hydrostatic": True, "pressure_pa": [100.0, 10.0, 1.0]},
            ],
        },
        line_keys(intensity_m2hz=None, air_width_hz_pa=None, temperature_exponent=None, frequency_hz=100.0)
        | {"observer.tangent_altitude_m": 1.0, "observer.altitude_m": 1e3, "retrieve.pointing.value": 1e-5}
        | {f"{CONTINUUM}.scale": 0.3}
        | dict.fromkeys(["sensor.antenna.fwhm_deg", "sensor.window.transmittance", "noise.scale"])
        | dict.fromkeys(["retrieve.co.sigma", "retrieve.co.correlation.length_decades", "retrieve.temperature.sigma_k"])
        | dict.fromkeys(["retrieve.pointing.sigma_deg", "atmosphere.apriori.CO", "y"]),
    ),
    "priors from data, with ripple and folded errors": (
        {
            "retrieve": [
                gas(
                    sigma={"pressure_pa": [1e3, 1.0], "value": [0.1, 0.3]},
                    sigma_relative=0.1,
                    penalty={"strength": 1.0},
                ),
                {"kind": "ripple", "sigma_k": 0.05, "length_hz": 2e6},
            ],
            "retrieve.co.covariance": [
                {"matrix": 0.02 + 0.02 * np.eye(16), "sigma_factor": 1.1, "shrinkage": 0.1},
                {"sigma": 0.1 + 0.01 * LEVELS, "correlation": {"shape": "gaussian", "length_m": 9e3}},
            ],
            "retrieve.co.sigma_absolute": 1e-8,
            "uncertainty": [{"kind": "line-intensity", "species": "CO", "sigma": 0.05}],
            "solver.fold_uncertainties": True,
        },
        dict.fromkeys(f"retrieve.co.{key}" for key in ["sigma_relative", "sigma_absolute", "penalty.strength"])
        | dict.fromkeys(f"retrieve.co.covariance.0.{key}" for key in ["matrix", "sigma_factor", "shrinkage"])
        | dict.fromkeys(f"retrieve.co.covariance.1.{key}" for key in ["sigma", "correlation.length_km"])
        | dict.fromkeys(["retrieve.ripple.sigma_k", "retrieve.ripple.length_hz", "uncertainty.0.sigma"]),
    ),
    "a singular prior, one linear step, and switching": (
        {
            "retrieve.co.sigma": np.where(LEVELS < 4, 0.0, 0.3),
            "solver": {"method": "linear"},
            "sensor": {"reference_zenith_angle_deg": 20.0, "reference_absorber": {"transmittance": 0.9}},
            "noise": {"sigma_k": "radiometer", "receiver_temperature_k": 300.0, "integration_time_s": 600.0},
        },
        dict.fromkeys(["retrieve.co.sigma.9", "retrieve.co.correlation.length_decades", "observer.zenith_angle_deg"])
        | dict.fromkeys(["sensor.reference_zenith_angle_deg", "sensor.reference_absorber.transmittance"]),
    ),
    "a loss": (
        {"solver": {"loss": "student-t", "max_iterations": 200}},
        line_keys(air_width_hz_pa=None) | dict.fromkeys(["solver.loss_dof", "noise.scale", "y"]),
    ),
    "wind": (
        {
            "observer": {"zenith_angle_deg": [60.0, 65.0], "azimuth_deg": [80.0, 260.0]},
            "retrieve": [gas(per_view=True), {"kind": "wind", "component": "eastward", "sigma_m_s": 50.0}],
        },
        {"observer.azimuth_deg": 0.1, "observer.zenith_angle_deg.1": None, "retrieve.wind.sigma_m_s": None, "y": None},
    ),
    "own physics": (
        {"absorption.models": []},
        dict.fromkeys(
            ["absorption.coefficients.foreign_continuum.c", "absorption.coefficients.stretched_voigt.stretch"]
        ),
    ),
}
OWN = {"own physics": {"absorbers": [foreign_continuum], "line_shape": stretched_voigt}}


def numbers_of(results, prefix, log_evidence):
    """One number for each kind of output, in which every level counts."""

    def mixed(name, scale):
        values = jnp.asarray(results[f"{prefix}_{name}"]).ravel() / scale
        return values @ np.cos(np.arange(len(values)))

    apriori = jnp.asarray(results[f"{prefix}_xa"]).ravel()
    of_profile = [mixed(name, apriori) for name in ("x", "eo", "es", "ei")]
    return jnp.array([*of_profile, mixed("avkm", 1.0), jnp.sum(jnp.asarray(results["cost"])), log_evidence])


def check_slopes(retrieval, y_k, steps, prefix):
    air, has_evidence = retrieval.atmosphere(), not retrieval.setup.solver.fold_uncertainties
    has_evidence &= retrieval.setup.solver.method != "linear" and not retrieval.setup.retrieved_winds
    function, values = retrieval.as_function(y_k[None], [key for key in steps if key != "y"])

    def of_function(values, y_k):
        results = function(values, y_k)
        return numbers_of(results, prefix, results["log_evidence"] * has_evidence)

    def of_retrieve(key, value):
        spectra_k, changed, own_air = y_k[None], retrieval, air
        if key == "y":
            spectra_k = value[None]
        elif key.startswith("atmosphere.apriori"):
            own_air = air.with_vmr(CO=value)
        else:
            changed = Retrieval(retrieval.setup, {key: value.tolist()})
        level2 = changed.retrieve(spectra_k, own_air)
        assert level2.status.item() == 0
        takes_evidence = has_evidence and own_air is air
        log_evidence = Evidence(changed, spectra_k).log_likelihood() if takes_evidence else 0.0
        return np.array(
            numbers_of({name: level2[name].values for name in level2}, prefix, log_evidence)
        ), takes_evidence

    by_value, by_y = jax.jacrev(of_function, (0, 1))(values, y_k)
    misses = []
    for key, step in steps.items():
        value, slopes = np.array((values | {"y": y_k})[key]), np.array((by_value | {"y": by_y})[key])
        pattern = 1 + 0.5 * np.cos(sum(np.indices(value.shape)))  # which keeps a matrix symmetric
        change = (step or 1e-4 * (0.1 if key == "y" else 1) * value) * pattern
        (above, has_all), (below, _) = (of_retrieve(key, value + sign * change) for sign in (1, -1))
        found, expected = slopes.reshape(len(above), -1) @ change.ravel(), (above - below) / 2
        assert abs(expected).max() > 1e-11, key
        compared = slice(None if has_all else -1)
        if not np.allclose(found[compared], expected[compared], rtol=2e-3, atol=1e-4 * abs(expected[:-1]).max()):
            misses.append(f"{key}: {found} is not {expected}")
    assert not misses, "\n".join(misses)
    return functools.partial(of_function, y_k=y_k), values, by_value


def measured_k(retrieval):
    air = retrieval.atmosphere()
    gases = {gas: 1.4 * air.vmr[gas] for gas in air.vmr.keys() & {"CO"}}
    return retrieval.simulate(air.with_vmr(**gases), noise_seed=1).y.values.squeeze()


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.full] * (name != "plain")) for name in CASES])
def test_gradients_match_finite_differences_of_retrieve(name):
    changes, steps = CASES[name]
    retrieval = Retrieval(Retrieval(SMALL, BASE).setup, changes, **OWN.get(name, {}))
    y_k = measured_k(retrieval)
    if name == "a loss":
        y_k[40] += 0.3
    check_slopes(retrieval, y_k, steps, "co")


@pytest.mark.full
def test_forward_reverse_and_second_derivatives_agree():
    retrieval = Retrieval(SMALL, BASE)
    steps = {"retrieve.co.sigma": None, f"{LINE}.temperature_exponent": None}
    function, values, by_value = check_slopes(retrieval, measured_k(retrieval), steps, "co")
    for key, slopes in jax.jacfwd(function)(values).items():
        np.testing.assert_allclose(slopes, by_value[key], rtol=1e-6)
    slope_of = jax.jit(jax.grad(lambda sigma: function(values | {"retrieve.co.sigma": sigma})[0]))
    np.testing.assert_allclose(jax.jacfwd(slope_of)(0.3), (slope_of(0.3001) - slope_of(0.2999)) / 2e-4, rtol=1e-3)


@pytest.mark.full
def test_gradients_with_the_zeeman_effect():
    changes = {
        "observer": {"zenith_angle_deg": 60.0, "azimuth_deg": 135.0},
        "sensor": {"channels": {"first_hz": 118.748e9, "spacing_hz": 100e3, "count": 48}, "polarisation": "vertical"},
        "grids": {"frequency_hz": np.linspace(118.747e9, 118.754e9, 50), "path_step_m": 2e4, "tolerance_k": 0.05},
        "noise.sigma_k": 0.3,
        "solver.tolerance": 1e-13,
        "checks": BASE["checks"],
        "retrieve": [{"kind": "temperature", "sigma_k": 5.0, "pressure_pa": [100.0, 10.0, 1.0, 0.1]}],
        "fixed": [{"kind": "magnetic-field-inclination"}],
    }
    retrieval = Retrieval(case_folder("zeeman-118") / "setup.toml", changes)
    steps = {"sensor.polarisation_angle_deg": 0.01, "observer.azimuth_deg": 0.01, "fixed.0.value": 0.01}
    check_slopes(retrieval, measured_k(retrieval), steps | {"atmosphere.magnetic_field_t": None}, "temperature")
