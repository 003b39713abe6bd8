"""Absorbers, line shapes and kinds from outside mesoline."""

import dataclasses
import functools
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from instruments import (
    Batching,
    InputError,
    Retrieval,
    climatology,
    error_budget,
    experiment,
    load_setup,
    retrieve_files,
)
from instruments.elements.json_schema import setup_json_schema
from instruments.runs.fingerprints import fingerprint
from instruments.runs.references import import_physics, references_to
from own_physics import Warming, foreign_continuum, stray_line, stretched_voigt
from rtcore import Absorber, absorption_per_m
from rtcore.models import MODELS
from rtcore.models.own import OwnAbsorber
from samples import SMALL, level1, noisy

NO_MODEL = {"absorption.models": []}
OURS = "H2O-ForeignContStandardType"


def coefficient(role, model, name, kind="model-coefficient", **keys):
    return {role: [{"kind": kind, "model": model, "coefficient": name, "name": "own", **keys}]}


def assert_alike(one, other, sigmas=1e-3):
    assert not one.status.any()
    assert (abs(one.co_x - other.co_x) < sigmas * other.co_eo).all()
    assert one.co_avkm.values == pytest.approx(other.co_avkm.values, abs=sigmas)


@pytest.fixture(scope="module")
def copied():
    return Retrieval(SMALL, NO_MODEL, absorbers=[foreign_continuum])


def test_a_copy_of_our_model_gives_our_result_on_as_few_frequencies(small, small_k, copied):
    level2 = copied.retrieve(small_k[None])
    assert_alike(level2, small.retrieve(small_k[None]))
    assert level2.attrs["own_physics"].startswith("foreign_continuum (absorber ")
    assert level2.tropospheric_opacity.item() == pytest.approx(
        small.retrieve(small_k[None]).tropospheric_opacity.item()
    )
    own, ours = (one.pipeline.prepare_one(small_k[None], 0).planned.model.plan.grid for one in (copied, small))
    assert not own.near_models
    assert len(own.frequency_hz) == len(ours.frequency_hz)


def test_its_coefficients_are_set_and_varied_like_ours(small, small_k, copied):
    own = experiment(copied, small_k[None], {"absorption.coefficients.foreign_continuum.c": [5.43e-35, 5.5e-35]})
    ours = Retrieval(SMALL, {f"absorption.coefficients.{OURS}.c": 5.5e-35}).retrieve(small_k[None])
    assert abs(own.poly_fit_x[1] - own.poly_fit_x[0]).max() > 0.1
    assert own.poly_fit_x[1].values == pytest.approx(ours.poly_fit_x.values, abs=1e-4)


@pytest.mark.full
def test_its_coefficients_are_budgeted_like_ours_in_batches_records_and_wind(small_k):
    for more in [{"retrieve.co.time_correlation_s": 7200.0}, {"retrieve": [{"kind": "wind", "sigma_m_s": 30.0}]}]:
        entry = functools.partial(coefficient, "uncertainty", name="x", kind="coefficient-offset", sigma=0.05)
        own = Retrieval(SMALL, NO_MODEL | more | entry("foreign_continuum"), absorbers=[foreign_continuum])
        ours, spectra = Retrieval(SMALL, more | entry(OURS)), level1(noisy(small_k, 3))
        found, expected = error_budget(own, spectra), error_budget(ours, spectra)
        assert_alike(found, expected)
        assert abs(found.co_error - expected.co_error).max() < 1e-3 * abs(expected.co_error).max()
    assert_alike(own.retrieve(spectra, batching=Batching(size=2)), expected)


def test_a_narrow_line_gets_its_grid_even_if_the_a_priori_lacks_it(small):
    truth = Retrieval(SMALL, absorbers=[functools.partial(stray_line, strength=2.0)])
    finely = {"grids.frequency_hz": np.linspace(230.517e9, 230.559e9, 1500)}
    measured = Retrieval(truth.setup, finely).simulate()
    assert abs(measured.y - small.simulate().y).max() > 0.5
    assert abs(truth.simulate().y - measured.y).max() < 0.005
    changes = coefficient("retrieve", "stray_line", "strength", "coefficient-offset", sigma=3.0)
    level2 = Retrieval(SMALL, changes, absorbers=[stray_line]).retrieve(measured)
    assert (level2.status.item(), level2.own_x.item()) == (0, pytest.approx(2.0, abs=0.01))
    assert abs(level2.y - level2.yf).max() < 0.005


@pytest.mark.full
def test_the_centre_of_an_own_line_is_retrieved_within_the_range_that_the_grid_follows():
    line = functools.partial(stray_line, strength=2.0)
    moved = Retrieval(SMALL, {"absorption.coefficients.stray_line.centre_hz": 230.5493e9}, absorbers=[line]).simulate()
    entry = functools.partial(coefficient, "retrieve", "stray_line", "centre_hz", "coefficient-offset")
    level2 = Retrieval(SMALL, entry(sigma=3e5), absorbers=[line]).retrieve(moved)
    assert (level2.status.item(), level2.own_x.item()) == (0, pytest.approx(3e5, rel=0.01))
    assert abs(level2.y - level2.yf).max() < 0.01
    narrow = Retrieval(SMALL, entry(sigma=3e4) | {"noise.sigma_k": 0.005, "checks.verdict": False}, absorbers=[line])
    assert narrow.retrieve(moved).status.item() == 10


def test_a_line_shape_of_one_s_own_equals_our_wider_line_and_its_coefficient_is_retrieved():
    wider = Retrieval(SMALL, {"fixed": [{"kind": "line-air-width", "species": "CO", "value": 1.05}]}).simulate()
    own = Retrieval(SMALL, {"absorption.coefficients.stretched_voigt.stretch": 1.05}, line_shape=stretched_voigt)
    assert abs(own.simulate().y - wider.y).max() < 1e-3
    changes = coefficient("retrieve", "stretched_voigt", "stretch", sigma=0.2) | {"retrieve.co.sigma": 1e-3}
    level2 = Retrieval(SMALL, changes | {"noise.sigma_k": 0.005}, line_shape=stretched_voigt).retrieve(wider)
    assert (level2.status.item(), level2.own_x.item()) == (0, pytest.approx(1.05, abs=1e-3))


@pytest.mark.parametrize("changes", [{}, {"absorption.cutoff_hz": 15e6, "absorption.prefactor": "vvh"}], ids=str)
def test_a_shape_sees_every_parameter_of_a_line_in_both_libraries(changes, route):
    from rtcore import speed_dependent_voigt

    def shape(line, offset_hz):
        widths_hz = line.doppler_hz, line.lorentz_hz, line.speed_width_hz
        return speed_dependent_voigt(offset_hz, *widths_hz, speed_shift_hz=line.speed_shift_hz, mixing=line.mixing)

    values = {"air_speed_width_hz_pa": 2e3, "air_speed_shift_hz_pa": 1e2, "air_mixing_per_pa": 1e-6}
    changes = changes | {"absorption.line": [{"species": "CO", **values}], "grids.tolerance_k": 1.0}
    own, ours = (Retrieval(SMALL, changes, line_shape=one).pipeline.setup_scene().sky for one in (shape, None))
    assert isinstance(own.absorber, Absorber)
    arguments = jax.device_get((own.absorber, own.air, 230.538e9 + np.array([-2e7, -1e6, 0, 3e5, 1e7])))
    expected = absorption_per_m(jax.device_get(ours.absorber), *arguments[1:])
    assert np.asarray(route(absorption_per_m)(*arguments)) == pytest.approx(expected, rel=1e-9, abs=0)


def test_an_absorber_brings_the_gases_and_the_cloud_that_it_reads():
    @jax.jit
    def inner(air, frequency_hz):
        return (air.vmr["N2O"] + air.liquid_water_kg_m3)[:, None] * frequency_hz

    @jax.jit
    def optional(air, frequency_hz):
        return air.vmr.get("O3", 0.0)[:, None] * frequency_hz

    changes = {"retrieve": [{"kind": "gas", "species": "N2O", "unit": "relative", "sigma": 0.1}]}
    setup = Retrieval(SMALL, changes, absorbers=[inner, optional]).setup
    assert setup.absorption.absorbers == ["CO", "H2O", "N2O", "liquid_water_kg_m3", "O3"]
    assert load_setup(setup, {"noise.scale": 2}).absorption.absorbers == setup.absorption.absorbers


@pytest.mark.parametrize("name", MODELS)
def test_each_of_our_models_gives_the_same_as_a_user_s(name):
    air = climatology("mipas-tropical")
    air = dataclasses.replace(air, liquid_water_kg_m3=1e-9 * air.pressure_pa)
    ours, at_hz = Absorber.of(models=[name]), np.array([22.3e9, 118e9, 230e9])
    own = OwnAbsorber(lambda air, frequency_hz: absorption_per_m(ours, air, frequency_hz), "copy")
    assert set(own.profiles) <= {MODELS[name].absorber, "H2O"}
    found = own.absorption_per_m(own.coefficients({}), air, at_hz[None])
    np.testing.assert_allclose(found, absorption_per_m(ours, air, at_hz), rtol=1e-9)


def test_the_cache_and_a_run_notice_any_edit_of_a_function_and_an_older_retrieval_does_not():
    table = {"per_m": 1e-6}

    def grey(air, frequency_hz):
        return jnp.full((len(air.pressure_pa), len(frequency_hz)), table["per_m"]) * air.pressure_pa[:, None] / 1e5

    first, again = Retrieval(SMALL, absorbers=[grey]), Retrieval(SMALL, absorbers=[grey])
    first_k = first.simulate().y
    table["per_m"] = 2e-6
    edited = Retrieval(SMALL, absorbers=[grey])
    assert fingerprint(first, None) == fingerprint(again, None) != fingerprint(edited, None)
    assert (edited.simulate().y - first_k).min() > 1
    assert (again.simulate().y == first_k).all()


def wrong_shape(air, frequency_hz):
    return frequency_hz[:, None] * air.pressure_pa


def with_numpy(air, frequency_hz):
    return np.outer(np.exp(-air.temperature_k), frequency_hz)


def with_a_branch(air, frequency_hz):
    return jnp.outer(air.pressure_pa if air.pressure_pa[0] > 1 else air.altitude_m, frequency_hz)


def not_a_number(air, frequency_hz):
    return 1e-20 * jnp.outer(jnp.sqrt(air.pressure_pa - 1.0), frequency_hz)


def not_local(air, frequency_hz):
    return 1e-25 * jnp.outer(jnp.cumsum(air.pressure_pa), frequency_hz)


def misspelt(air, frequency_hz):
    return jnp.outer(air.vmr["o3"], frequency_hz)


def too_few_arguments(air):
    return air.pressure_pa


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (wrong_shape, r"shape \(5, 3\) for 3 points and 5 frequencies"),
        (with_numpy, "JAX cannot trace .* jax.numpy"),
        (with_a_branch, "JAX cannot trace .* jax.numpy.where"),
        (not_a_number, r"gives nan at 0.3 Pa and 230\.5"),
        (not_local, "only on its own point"),
        (misspelt, "Write 'O3'"),
        (too_few_arguments, "TypeError"),
    ],
    ids=lambda one: getattr(one, "__name__", ""),
)
def test_a_faulty_absorber_is_named_with_its_fault(function, words):
    with pytest.raises(InputError, match=words) as refusal:
        Retrieval(SMALL, absorbers=[function]).simulate()
    assert f"the absorber '{function.__name__}'" in str(refusal.value)


@pytest.mark.parametrize(
    ("changes", "given", "words"),
    [
        ({}, {"line_shape": lambda line, offset_hz: jnp.log(offset_hz)}, "line shape 'line_shape' gives -inf at"),
        ({}, {"line_shape": lambda line, offset_hz: line.lorentz_hz}, r"line shape 'line_shape' gives the shape"),
        ({}, {"absorbers": foreign_continuum}, r"absorbers=\[f\]"),
        ({}, {"absorbers": [3]}, "Give a function"),
        ({}, {"absorbers": [stray_line, stray_line]}, "a name that no other model has"),
        ({"absorption.shape": "lorentz"}, {"line_shape": stretched_voigt}, "Keep one"),
        ({"absorption.coefficients.stray_line.strenght": 1}, {"absorbers": [stray_line]}, "Did you mean 'strength'"),
        (coefficient("retrieve", "stray_line", "strength", sigma=1), {"absorbers": [stray_line]}, "coefficient-offset"),
        ({"absorption.models": ["own_physics:stray_line"]}, {}, "unknown absorption model"),
        ({"absorption.shape": "own_physics:stretched_voigt"}, {}, "unknown line shape"),
    ],
)
def test_other_mistakes_are_refused(changes, given, words):
    with pytest.raises(InputError, match=words):
        Retrieval(SMALL, changes, **given).simulate()


def test_a_cluster_gets_references_to_what_it_can_import():
    given = Retrieval(SMALL, absorbers=[functools.partial(stray_line, strength=2.0)], line_shape=stretched_voigt)
    imported = import_physics(references_to(given.setup.absorption.given_physics))
    assert imported == given.setup.absorption.given_physics
    assert imported.absorbers[0].defaults["strength"] == 2
    local = Retrieval(SMALL, absorbers=[lambda air, frequency_hz: stray_line(air, frequency_hz)])
    with pytest.raises(InputError, match="'absorber_1' cannot be imported"):
        references_to(local.setup.absorption.given_physics)


ENTRY_POINTS = """
[mesoline.absorbers]
Made-Up = own_physics:foreign_continuum
broken = no_such_module:function
[mesoline.line_shapes]
stretched = own_physics:stretched_voigt
[mesoline.kinds]
warming = own_physics:Warming
no-element = own_physics:stray_line
"""
OF_A_PACKAGE = f"""
extends = "{SMALL.as_posix()}"
absorption = {{ models = ["made-up"], shape = "stretched", coefficients.stretched.stretch = 1.0 }}
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "site" / "made_up-1.0.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: made-up\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(folder.parent)
    return folder.parent


def test_a_setup_names_what_an_installed_package_offers(package, small_k):
    entries = {"retrieve": [{"kind": "warming", "sigma_k": 3.0, "mean_k": 1.0}]}
    own = Retrieval(tomllib.loads(OF_A_PACKAGE), entries)
    ours = Retrieval(SMALL, {"retrieve": [{"kind": "temperature-offset", "sigma_k": 3.0, "value": 1.0}]})
    found, expected = own.retrieve(small_k[None]), ours.retrieve(small_k[None])
    assert_alike(found, expected, sigmas=0.01)
    assert found.warming_x.item() == pytest.approx(expected.temperature_offset_x.item(), abs=0.01)
    assert fingerprint(Retrieval(tomllib.loads(found.attrs["setup"])), None) == fingerprint(own, None)
    with pytest.warns(UserWarning, match="no-element"):
        assert "mean_k" in setup_json_schema()["$defs"]["Installed-warming"]["properties"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"absorption.models": ["broken"]}, "could not be imported from no_such_module:function"),
        ({"retrieve": [{"kind": "no-element"}]}, "must be a subclass of mesoline.Element"),
        ({"retrieve": [{"kind": "warming"}]}, "'sigma_k' is missing"),
        ({"retrieve": [{"kind": "warmin"}]}, "Did you mean 'warming'"),
    ],
)
def test_a_faulty_package_or_entry_is_named(package, changes, words):
    with pytest.raises(InputError, match=words):
        load_setup(SMALL, changes)


@pytest.mark.full
def test_an_installed_kind_is_budgeted_and_fixed_like_ours(package, small_k):
    own = {
        "uncertainty": [{"kind": "warming", "sigma_k": 3.0}],
        "fixed": [{"kind": "warming", "sigma_k": 1, "mean_k": 2}],
    }
    ours = {
        "uncertainty": [{"kind": "temperature-offset", "sigma_k": 3.0}],
        "fixed": [{"kind": "temperature-offset", "value": 2.0}],
    }
    found, expected = (error_budget(Retrieval(SMALL, changes), small_k[None]) for changes in (own, ours))
    assert_alike(found, expected, sigmas=0.01)
    assert abs(found.co_error.values - expected.co_error.values).max() < 0.01 * abs(expected.co_error).max()


@pytest.mark.full
def test_a_function_follows_the_keys_of_an_installed_kind_beside_an_element_of_one_s_own(package, small_k):
    own = Retrieval(SMALL, {"fixed": [{"kind": "warming", "sigma_k": 1.0}]}, elements=[Warming("more", 2.0)])
    entries = {"fixed": [{"kind": "temperature-offset"}], "retrieve": [{"kind": "temperature-offset", "sigma_k": 2.0}]}
    slopes = []
    for retrieval, key in [(own, "fixed.warming.mean_k"), (Retrieval(SMALL, entries), "fixed.0.value")]:
        function, values = retrieval.as_function(small_k[None], [key])
        slopes.append(jax.jvp(function, (values,), ({key: 1.0},))[1]["co_x"])
    np.testing.assert_allclose(*slopes, atol=1e-3 * abs(slopes[1]).max())


@pytest.mark.full
def test_own_physics_runs_on_a_cluster(package, small_k, tmp_path):
    from distributed import LocalCluster

    changes = NO_MODEL | {"absorption.shape": "stretched", "fixed": [{"kind": "warming", "sigma_k": 1, "mean_k": 2}]}
    retrieval, spectra = Retrieval(SMALL, changes, absorbers=[foreign_continuum]), level1(noisy(small_k, 3))
    spectra.to_netcdf(tmp_path / "in.nc")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=1, **options) as cluster:
        retrieve_files(retrieval, tmp_path / "in.nc", tmp_path / "out.nc", scheduler=cluster.scheduler_address)
    assert_alike(xr.load_dataset(tmp_path / "out.nc"), retrieval.retrieve(spectra))
