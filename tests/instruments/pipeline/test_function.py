"""A retrieval as a pure function: its values, its statuses, and what it refuses."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from instruments import Evidence, InputError, InputWarning, Retrieval
from own_physics import stray_line
from samples import SMALL, SMALL_HZ, level1, noisy

LINE = {"absorption.line": [{"species": "CO", "near_hz": 230.538e9}]}
WIDTH, CENTRE = "absorption.line.co.air_width_hz_pa", "absorption.line.co.frequency_ghz"
SIGMA, ELEVATION, SCALE = "retrieve.co.sigma", "observer.elevation_deg", "noise.scale"
CONTINUUM, APRIORI = "absorption.coefficients.H2O-ForeignContStandardType.c", "atmosphere.apriori.CO"
KEYS = [WIDTH, CENTRE, SIGMA, ELEVATION, SCALE, CONTINUUM, APRIORI, "observer.altitude_m"]


@pytest.fixture(scope="module")
def spectra_k(small_k):
    spectra_k = noisy(small_k, 3)
    spectra_k[0, 30] += 20
    return spectra_k


@pytest.fixture(scope="module")
def made(spectra_k):
    return Retrieval(SMALL, LINE).as_function(spectra_k, KEYS, spectra=True)


def assert_like_level2(results, level2, sigmas=1e-4):
    """`level2` has one spectrum."""
    for name in results.keys() - {"log_evidence", "iterations"}:
        expected = level2[name].values[0]
        error = level2.get(f"{name.removesuffix('_x')}_eo", np.nanmax(abs(expected)))
        assert results[name].shape == expected.shape, name
        np.testing.assert_allclose(results[name], expected, rtol=0, atol=sigmas * float(np.max(error)), err_msg=name)


def test_it_gives_level_2_without_the_channel_that_was_found_bad(made, spectra_k):
    (function, values), retrieval = made, Retrieval(SMALL, LINE)
    results, level2 = function(values), retrieval.retrieve(spectra_k[:1])
    assert {"co_x", "co_eo", "co_es", "co_avkm", "co_dof", "poly_fit_x", "cost", "status", "yf"} < results.keys()
    assert np.flatnonzero(np.isnan(results["y"])).tolist() == [30]
    assert_like_level2(results, level2)
    assert abs(results["log_evidence"] - Evidence(retrieval, spectra_k[:1]).log_likelihood()) < 1e-3
    assert (list(values), values[ELEVATION], values[CENTRE], values[SIGMA].shape) == (KEYS, 30, 230.538, ())


def test_other_values_give_the_retrieval_of_the_changed_setup(made, spectra_k):
    function, values = made
    changes = {WIDTH: 1.002 * float(values[WIDTH]), SIGMA: 0.5, ELEVATION: 30.05, SCALE: 1.5}
    assert_like_level2(function(changes), Retrieval(SMALL, LINE | changes).retrieve(spectra_k[:1]), sigmas=0.02)


@pytest.mark.parametrize(
    ("key", "served", "unserved"),
    [
        (WIDTH, lambda v: 1.5 * v, lambda v: 3 * v),
        (CENTRE, lambda v: v + 5e-5, lambda v: v + 1e-3),
        (ELEVATION, lambda v: 80.0, lambda v: 10.0),
        (SIGMA, lambda v: 100.0, lambda v: -0.3),
        (SCALE, lambda v: 100.0, lambda v: np.nan),
        (CONTINUUM, lambda v: 1.2 * v, lambda v: 3 * v),
        (APRIORI, lambda v: 3 * v, lambda v: 10 * v),
        ("observer.altitude_m", lambda v: 300.0, lambda v: 3000.0),
    ],
)
def test_a_value_beyond_the_grids_or_beyond_a_setup_has_a_status(made, key, served, unserved):
    function, values = made
    assert [int(function({key: change(values[key])})["status"]) for change in (served, unserved)] == [0, 10]


@pytest.mark.full
def test_it_is_mapped_over_spectra_and_one_without_values_stops_no_other(made, spectra_k):
    function, values = made
    spectra_k = np.r_[spectra_k, np.full((1, 400), np.nan)]
    spectra_k[2, 7] = np.nan
    results = jax.jit(jax.vmap(function, (None, 0)))(values, spectra_k)
    assert results["status"].tolist() == [0, 0, 0, 6]
    level2 = Retrieval(SMALL, LINE | {"sensor.exclude_channels": [30]}).retrieve(spectra_k[:3])
    for row in range(3):
        assert_like_level2({name: rows[row] for name, rows in results.items()}, level2.isel(time=[row]))


@pytest.mark.full
def test_another_spectrum_is_laid_out_as_in_level_1_and_a_list_of_sigmas_as_in_the_setup(small_k):
    changes = {"sensor.bin": 4, "sensor.keep_hz": [230.52e9, 230.555e9], "sensor.exclude_channels": [101]}
    falling, sigma_k = level1(noisy(small_k, 2)[:, ::-1], frequency_hz=SMALL_HZ[::-1]), np.linspace(0.04, 0.08, 400)
    function, _ = Retrieval(SMALL, changes).as_function(falling, ["noise.sigma_k"], spectra=True)
    expected = Retrieval(SMALL, changes | {"noise.sigma_k": sigma_k}).retrieve(falling).isel(time=[1])
    assert_like_level2(function({"noise.sigma_k": sigma_k}, falling.Tb[1]), expected)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("sensor.channels.count", "sets a shape"),
        ("sensor.channels.spacing_hz", "frequency-stretch"),
        ("retrieve.co.pressure_pa", "sets a shape"),
        ("retrieve.sine-baseline.periods_hz", "sets a shape"),
        ("retrieve.continuum.top_pa", "sets a shape"),
        ("atmosphere.pressure_pa", "sets a shape"),
        ("absorption.line.co.near_hz", "sets a shape"),
        ("solver.max_iterations", "sets a shape"),
        ("retrieve.co.unit", "Give it a number"),
        ("retrieve.co", "whole entry"),
        ("retrieve.co.sigmas", "Did you mean 'sigma'"),
        ("retrieve.o3.sigma", "0 entries called 'o3'"),
        ("retrieve.co.sigma_relative", "no value"),
        ("retrieve.polynomial-baseline.sigma_k.2", "only 2 values"),
        ("retrieve.ripple.sigma_k", "no value"),
        ("sensor.mixer.lo_hz", "no table sensor.mixer"),
        ("noise.integration_time_s", "unless noise.sigma_k"),
        ("absorption.line.co.air_speed_width_hz_pa", "no speed dependence"),
        ("absorption.coefficients.H2O-PWR98.scale", "unknown model"),
        ("atmosphere.apriori.O3", "unknown absorbing gas"),
        ("observer.tangent_altitude_m", "no value"),
        ("observer", "sets a shape"),
    ],
)
def test_a_key_that_cannot_vary_is_refused_by_name(key, words):
    entries = [
        {"kind": "gas", "species": "CO", "pressure_pa": [1e3, 100.0, 10.0, 1.0]},
        {"kind": "sine-baseline", "periods_hz": [2e7], "sigma_k": 0.1},
        {"kind": "continuum", "sigma": 0.1, "top_pa": 4e4},
        {"kind": "ripple"},
    ]
    with pytest.raises(InputError, match=f"cannot vary {key}: .*{words}"):
        Retrieval(SMALL, LINE | {"retrieve": entries}).as_function(None, [key])


def test_wrong_calls_are_refused_and_idle_keys_warned_of(made, small):
    function, values = made
    for arguments, words in [
        (({"retrieve.co.sigmas": 1.0},), "Did you mean 'retrieve.co.sigma'"),
        (({SIGMA: np.ones(3)},), r"shape \(3,\), and must have \(\)"),
        ((values, np.ones((3, 400))), "jax.vmap"),
        ((np.ones(400),), "dictionary of values first"),
    ]:
        with pytest.raises(InputError, match=words):
            function(*arguments)
    with pytest.raises(InputError, match="name the same number"):
        small.as_function(None, [ELEVATION, "observer.zenith_angle_deg"])
    with pytest.warns(InputWarning, match="derivatives are zero"):
        Retrieval(SMALL, {"uncertainty": [{"kind": "pointing", "sigma": 1}]}).as_function(
            None, ["uncertainty.0.sigma_deg"]
        )
    with pytest.warns(InputWarning, match="retrieves each by itself"):
        Retrieval(SMALL, {"retrieve.co.time_correlation_s": 1e4}).as_function(None)


@pytest.mark.full
def test_a_line_of_one_s_own_absorber_may_move_only_a_little():
    key = "absorption.coefficients.stray_line.centre_hz"
    retrieval = Retrieval(SMALL, {"absorption.coefficients.stray_line.strength": 2.0}, absorbers=[stray_line])
    function, values = retrieval.as_function(None, [key])
    assert [int(function({key: values[key] + shift_hz})["status"]) for shift_hz in (5e4, 2e6)] == [0, 10]


def check_on_two_devices():
    from jax.sharding import NamedSharding, PartitionSpec

    from own_physics import foreign_continuum

    retrieval = Retrieval(SMALL, {"absorption.models": []}, absorbers=[foreign_continuum])
    spectra_k = noisy(retrieval.simulate().y.values[0], 4)
    function, values = retrieval.as_function(spectra_k, [SIGMA])
    mesh, split = jax.make_mesh((2,), ("spectrum",)), PartitionSpec("spectrum")

    def total(values, y_k):
        return jax.vmap(function, (None, 0))(values, y_k)["log_evidence"].sum()

    expected = jax.value_and_grad(total)(values, spectra_k)
    with jax.set_mesh(mesh):
        found = jax.jit(jax.value_and_grad(total))(values, jax.device_put(spectra_k, NamedSharding(mesh, split)))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-9)


@pytest.mark.full
def test_devices_share_the_spectra_of_a_gradient():
    program = f"import runpy; runpy.run_path({str(Path(__file__))!r})['check_on_two_devices']()"
    paths = os.pathsep.join([str(SMALL.parent), str(SMALL.parents[1] / "benchmarks"), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
