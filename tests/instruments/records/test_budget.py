"""Error budgets and samples of records. An uncertain parameter has the same error at all times."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pyhdf.SD import SD

from instruments import Retrieval, error_budget, export_geoms, sample_posterior
from instruments.records import chain
from instruments.records.search import Searcher
from instruments.status import Doubt
from samples import SMALL, SMALL_HZ, level1, noisy

DAY_S = 86400.0
INTENSITY = {"kind": "line-intensity", "species": "CO", "sigma": 0.01}
TEMPERATURE = {"kind": "temperature", "sigma_k": 1.0, "pressure_pa": [1e5, 100.0, 0.01]}
TEMPERATURE |= {"correlation": {"shape": "exponential", "length_decades": 2.0}}
UNCERTAIN = {"uncertainty": [INTENSITY, TEMPERATURE], "errors.apriori_change": 0.02}
TERMS = ["", "_noise", "_interference", "_parameters", "_total", "_smoothing", "_total_with_smoothing", "_apriori"]


def linked(time_s=DAY_S, **changes):
    return Retrieval(SMALL, UNCERTAIN | {"retrieve.co.time_correlation_s": time_s} | changes)


def assert_close(found, expected, share, name=""):
    """To a share of the largest value of each profile."""
    scale = abs(expected).max("co_p")
    assert (abs(found - expected) <= share * scale).all(), name
    assert (scale > 0).all(), name


@pytest.fixture(scope="module")
def spectra(small_k):
    return level1(noisy(small_k, 5))


@pytest.fixture(scope="module")
def quiet(small):
    """A linear budget leaves out a term that grows with the residual. These spectra have almost no residual."""
    return level1(noisy(small.simulate().y.values[0], 5, sigma_k=1e-3))


@pytest.fixture(scope="module")
def budget(quiet):
    """With a spectrum lost, and chunks of two steps."""
    with_gap = quiet.copy(deep=True)
    with_gap.Tb[3] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chain, "_MOST_STEPS", 2)
        return error_budget(linked(), with_gap, rerun=True)


def test_the_budget_agrees_with_reruns_of_the_whole_record(budget):
    assert budget.source.values.tolist() == ["line-intensity", "temperature"]
    assert budget.quality.values[3] == Doubt.NEIGHBOURS_ONLY
    assert_close(budget.co_error, budget.co_error_rerun, 0.02)
    assert_close(budget.co_error_apriori, budget.co_error_apriori_rerun, 0.02)
    assert (budget.co_nonlinearity < 0.02).all()


def test_the_budget_agrees_with_a_record_whose_setup_has_the_parameter_raised(quiet):
    """The error does not average away: a line that is 1 % stronger gives 1 % less gas."""
    plain, linear = linked().retrieve(quiet), error_budget(linked(), quiet)
    raised = linked(uncertainty=False, fixed=[{"kind": "line-intensity", "species": "CO", "value": 1.01}])
    of_intensity = linear.co_error.sel(source="line-intensity")
    assert_close(of_intensity, raised.retrieve(quiet).co_x - plain.co_x, 0.02)
    assert_close(linear.co_x, plain.co_x, 1e-3)
    assert (of_intensity / linear.co_x).where(linear.co_mr > 0.9).median() == pytest.approx(-0.01, rel=0.1)


def test_its_terms_add_up_to_the_errors_of_level_2(budget):
    assert_close(budget.co_error_noise, budget.co_eo, 1e-9)
    assert_close(np.hypot(budget.co_error_smoothing, budget.co_error_interference), budget.co_es, 1e-9)


def test_with_a_very_short_time_it_equals_the_separate_budgets_even_under_ripple(spectra):
    rippled = spectra.assign(Tb=spectra.Tb + 0.1 * np.sin(2 * np.pi * SMALL_HZ / 13e6))
    ripple = {"retrieve": [{"kind": "ripple"}]}
    record = error_budget(linked(1e-3, **ripple), rippled)
    separate = error_budget(Retrieval(SMALL, UNCERTAIN | ripple), rippled)
    assert not record.status.any()
    for name in (f"co_error{term}" for term in [*TERMS, "_ripple"]):
        assert_close(record[name], separate[name], 1e-3, name)


def test_a_parameter_of_one_period_has_an_effect_on_its_neighbours_in_another(quiet):
    period = {"start": "2020-01-01T03:00", "uncertainty": [{"kind": "calibration-scale", "sigma": 0.01}]}
    budget = error_budget(linked(period=[period]), quiet, rerun=True)
    assert_close(budget.co_error, budget.co_error_rerun, 0.02)
    effect = abs(budget.co_error.sel(source="calibration-scale") / budget.co_x).max("co_p").values
    assert 0 < effect[0] < effect[2] < effect[3]


@pytest.mark.full
def test_it_agrees_with_reruns_when_a_shared_parameter_has_its_jacobian_at_mean_profiles(small, monkeypatch):
    monkeypatch.setattr(Searcher, "_is_biased", lambda *_: True)
    air = small.atmosphere()
    scales = 1 + 0.25 * np.sin(np.arange(6)[:, None] * 2 + np.arange(16))
    y_k = np.array([small.simulate(air.with_vmr(CO=scale * air.vmr["CO"])).y.values[0] for scale in scales])
    width = {"kind": "line-air-width", "species": "CO", "sigma": 0.1, "shared": True}
    budget = error_budget(Retrieval(SMALL, UNCERTAIN | {"retrieve": [width]}), level1(y_k), rerun=True)
    assert budget.attrs["parameter_jacobians"] == "at mean profiles"
    assert_close(budget.co_error, budget.co_error_rerun, 0.06)  # these have a residual, as separate spectra would


def test_a_spectrum_that_is_not_linked_gets_its_separate_budget(spectra, small_k):
    with pytest.warns(UserWarning, match="1 spectra state no time"):
        budget = error_budget(linked(), [spectra, small_k])
    assert budget.quality.values[-1] == Doubt.NOT_LINKED
    alone = error_budget(Retrieval(SMALL, UNCERTAIN), small_k)
    np.testing.assert_allclose(budget.co_error[-1], alone.co_error[0], rtol=1e-6)


def test_its_geoms_export_has_systematic_errors(budget, tmp_path):
    metadata = tomllib.loads((Path(__file__).parents[3] / "docs" / "examples" / "geoms.toml").read_text())
    (path,) = export_geoms(budget, metadata | {"DATA_SOURCE": "MWR.CO_ABC001"}, tmp_path)
    exported = SD(str(path)).select("CO.MIXING.RATIO.VOLUME_EMISSION_UNCERTAINTY.SYSTEMATIC.STANDARD")[:]
    good = budget.isel(time=budget.status == 0)
    np.testing.assert_allclose(
        exported, 1e6 * np.hypot(good.co_error_parameters, good.co_error_interference), rtol=1e-5
    )


@pytest.mark.full
def test_samples_of_one_spectrum_have_the_errors_of_its_record(spectra, small):
    tree = sample_posterior(linked(), spectra, index=2, draws=400, chains=2, warmup=100)
    record, separate = (one.retrieve(spectra).isel(time=2) for one in (linked(), small))
    error = np.hypot(record.co_eo, record.co_es).values
    draws = tree["posterior"].co.values.reshape(-1, 16)
    assert (error / np.hypot(separate.co_eo, separate.co_es)).min() < 0.85
    np.testing.assert_allclose(tree.co_x[0], record.co_x, rtol=1e-9)
    np.testing.assert_allclose(tree.co_linear_quantiles[3] - tree.co_linear_quantiles[2], error, rtol=1e-3)
    np.testing.assert_allclose(draws.std(axis=0), error, rtol=0.15)
    assert (abs(draws.mean(axis=0) - record.co_x.values) < 0.2 * error).all()


def test_with_one_output_for_each_input_each_is_a_record_of_its_own(cli, spectra, tmp_path):
    spectra.isel(time=[0, 1]).to_netcdf("first.nc")
    spectra.isel(time=[2, 3, 4]).to_netcdf("second.nc")
    spectra.isel(time=[0, 0]).to_netcdf("copies.nc")
    options = ["-o", "out", "--per-input", f"--set=retrieve.co.time_correlation_s={DAY_S}"]
    printed = cli("retrieve", SMALL, "copies.nc", "first.nc", *options)
    assert "Each input is a record of its own" in printed
    assert "hold the same spectrum" in printed
    assert "Files that were up to date: 1" in cli("retrieve", SMALL, "first.nc", "second.nc", *options)
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == ["first_level2.nc", "second_level2.nc"]
    retrieval = Retrieval(SMALL, {"retrieve.co.time_correlation_s": DAY_S})
    for name in ("first", "second"):
        assert_close(xr.load_dataset(f"out/{name}_level2.nc").co_x, retrieval.retrieve(f"{name}.nc").co_x, 1e-9)
