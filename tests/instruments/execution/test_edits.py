"""What each kind of edit compiles."""

import operator
import types

import numpy as np
import pytest
import xarray as xr

from instruments import Batching, Retrieval, error_budget, retrieve_files
from instruments.execution import batches, padding, programs
from instruments.planning import bands
from instruments.sensor import antenna
from instruments.workbench.evidence import Evidence
from samples import SMALL, level1, noisy

OF_THE_ALGEBRA = {
    "sigma": {"retrieve.co.sigma": 0.5},
    "correlation": {"retrieve.co.correlation.shape": "linear"},
    "unit": {"retrieve.co.unit": "log"},
    "noise": {"noise.sigma_k": 0.1},
    "correlated noise": {"noise.correlation": {"shape": "exponential", "length_channels": 1.0}},
    "mask": {"sensor.exclude_channels": [[150, 190]]},
    "order of a baseline": {"retrieve.polynomial-baseline.sigma_k": [1.0, 0.2, 0.2, 0.1]},
    "further baseline": {"retrieve": [{"kind": "sine-baseline", "periods_hz": [13e6], "sigma_k": 0.1}]},
    "ripple": {"retrieve": [{"kind": "ripple", "sigma_k": 0.05}]},
    "solver": {"solver.method": "linear"},
}
OF_VALUES = {
    "line": {"absorption.line": [{"species": "CO", "air_width_hz_pa": 21e3}]},
    "angle": {"observer.zenith_angle_deg": 57.0},
    "altitude": {"observer.altitude_m": 900.0},
    "grid": {"retrieve.co.pressure_pa": np.geomspace(5e4, 0.02, 19).tolist()},
    "shape of tabulated lines": {"absorption.prefactor": "vvh", "absorption.mirror": False},
    "continuum that no entry changes": {"absorption.models": ["H2O-PWR98"]},
}
OF_THE_PHYSICS = {
    "retrieved continuum": {"retrieve": [{"kind": "continuum", "sigma": 1.0}]},
    "further parameter": {"retrieve": [{"kind": "frequency-shift", "sigma_hz": 20e3}]},
}


@pytest.fixture(scope="module")
def spectrum(small_k, tmp_path_factory):
    """With a cache of its own, so that these tests and the others do not meet each other's sizes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MESOLINE_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(padding, "_CHOSEN", {})
        programs.forget_programs()
        yield noisy(small_k, 1)


@pytest.fixture(scope="module")
def first(spectrum):
    return Retrieval(SMALL).retrieve(spectrum)


@pytest.mark.parametrize("edit", [*OF_THE_ALGEBRA, *OF_VALUES, *OF_THE_PHYSICS])
def test_an_edit_has_an_effect_and_compiles_only_for_other_physics(spectrum, first, compilations, edit):
    edited = Retrieval(SMALL, (OF_THE_ALGEBRA | OF_VALUES | OF_THE_PHYSICS)[edit]).retrieve(spectrum)
    assert len(compilations) == (edit in OF_THE_PHYSICS)
    assert not edited[["co_x", "iterations"]].equals(first[["co_x", "iterations"]])
    assert np.isfinite(edited.co_x).all()


SKY_SENSOR = {"unit": "rayleigh-jeans", "channels": {"frequency_hz": 231e9, "width_hz": 1e8}}
SCAN = {
    "observer.zenith_angle_deg": [55.0, 70.0],
    "sensor.antenna": {"fwhm_deg": 10.0},
    "sensor.reference_zenith_angle_deg": 20.0,
    "band": [{"name": "sky", "noise": {"sigma_k": 1.0}, "sensor": SKY_SENSOR}],
    "retrieve": [
        {"kind": "pointing", "sigma_deg": 0.1},
        {"kind": "gas", "species": "CO", "per_view": True},
    ],
}


def test_one_program_serves_other_numbers_of_pencil_beams(spectrum, compilations, monkeypatch):
    def simulated(count):
        monkeypatch.setattr(bands, "antenna_beams", lambda pattern, **_: antenna.quadrature(pattern, count))
        return Retrieval(SMALL, SCAN).simulate(jacobians=True)

    first = simulated(2)
    compilations.clear()
    fewer, more = simulated(1), simulated(3)
    assert not compilations
    assert min(abs(fewer.y - first.y).max(), abs(more.y - first.y).max()) > 1e-4
    monkeypatch.setattr(padding, "parts_are_lean", operator.eq)
    xr.testing.assert_allclose(simulated(3), more, rtol=1e-8, atol=1e-8)
    assert compilations


def test_a_simulation_and_the_spectra_for_a_likelihood_use_the_retrieval_s_program(spectrum, first, compilations):
    retrieval = Retrieval(SMALL)
    retrieval.simulate(noise_seed=1)
    retrieval.retrieve(spectrum, spectra=False)
    assert Evidence(retrieval, spectrum).count == 1
    assert not compilations


def test_a_budget_and_its_reruns_compile_one_program(spectrum, first, compilations):
    retrieval = Retrieval(SMALL, {"uncertainty": [{"kind": "pointing", "sigma_deg": 0.5}]})
    assert error_budget(retrieval, spectrum, rerun=True).co_nonlinearity < 0.05
    assert len(compilations) == 1


def test_another_process_meets_the_program_of_an_edited_setup_on_disk(spectrum, first, monkeypatch):
    padding._CHOSEN.clear()
    programs.forget_programs()
    monkeypatch.setattr("jax.export.export", lambda *_: pytest.fail("the physics was traced again"))
    assert Retrieval(SMALL, OF_VALUES["grid"]).retrieve(spectrum).status == 0


def test_the_stages_compile_a_handful_of_programs_once(spectrum, first, compilations):
    def use(changes):
        stages = Retrieval(SMALL, changes).stages(spectrum)
        return np.asarray(stages.forward(stages.xa)), np.asarray(stages.jacobian(stages.xa))

    fit_k, jacobian = use({})
    assert jacobian.shape == (400, 18)
    assert len(compilations) <= 4
    compilations.clear()
    np.testing.assert_array_equal(use({"retrieve.co.sigma": 0.5})[0], fit_k)
    assert not compilations


def test_a_long_run_is_compiled_whole_and_gives_the_same(spectrum, first, monkeypatch, tmp_path):
    monkeypatch.setattr(batches, "LONG_RUN", 3)
    used = []

    def run_compiled(function, *arguments, **options):
        used.append(function)
        return programs.run_compiled(function, *arguments, **options)

    monkeypatch.setattr(batches, "run_compiled", run_compiled)
    retrieval = Retrieval(SMALL)
    for count in (0, 0, 1, 2):
        xr.testing.assert_allclose(retrieval.retrieve(spectrum), first, rtol=1e-7, atol=1e-13)
        assert len(used) == count
    for day in (1, 2, 3):
        level1(spectrum, f"2020-01-0{day}").to_netcdf(tmp_path / f"{day}.nc")
    retrieve_files(Retrieval(SMALL), sorted(tmp_path.glob("*.nc")), tmp_path / "level2", per_input=True)
    assert len(used) == 5
    assert batches.batching_for_run(2, Batching()).size is None


@pytest.mark.parametrize("size", [None, 1, 4])
def test_a_few_spectra_beside_a_long_run_keep_the_batching_that_the_user_gave(size):
    given = Batching(size, memory_bytes=2e8)
    of_run = batches.batching_for_run(batches.LONG_RUN, given)
    assert of_run.size == (size or 1)
    assert batches.batching_for_few(of_run) == given


def test_slow_physics_makes_a_run_long_with_fewer_spectra_but_its_compilation_does_not(monkeypatch):
    clock_s = iter([0.0, 100.0, 100.0, 108.0])
    monkeypatch.setattr(batches, "time", types.SimpleNamespace(perf_counter=lambda: next(clock_s)))
    usage = batches._Usage(spectra=10)
    with usage.timing(threads=1):
        next(clock_s)
    assert not usage.is_long
    with usage.timing(threads=1):
        pass
    assert usage.is_long
    usage.spectra = 7
    assert not usage.is_long
