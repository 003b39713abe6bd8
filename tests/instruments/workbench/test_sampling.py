import sys

import arviz
import numpy as np
import pytest
import xarray as xr

from instruments import InputError, Retrieval, sample_posterior
from samples import SMALL, level1, noisy


@pytest.mark.full
def test_a_nearly_linear_retrieval_has_the_quantiles_of_its_error_bars(cli, small_k, tmp_path):
    level1(noisy(small_k, 2)).to_netcdf("day.nc")
    printed = cli("sample", SMALL, "day.nc", "--index", 1, "--chains", 2, "--draws", 1500, "-o", "draws.nc")
    one = xr.load_dataset("draws.nc").isel(time=0)
    assert one.time == np.datetime64("2020-01-01T01:30")
    for name in ("co", "poly_fit"):
        error = np.hypot(one[f"{name}_eo"], one[f"{name}_es"])
        np.testing.assert_allclose(one[f"{name}_linear_quantiles"][3], one[f"{name}_x"] + error, rtol=1e-6)
        assert abs((one[f"{name}_quantiles"] - one[f"{name}_linear_quantiles"]) / error)[1:4].max() < 0.15
    assert "0 divergences" in printed
    assert (tmp_path / "draws.png").exists()
    opened = arviz.from_netcdf("draws.nc")
    assert opened.posterior.co.dims == ("chain", "draw", "co_p")
    np.testing.assert_array_equal(opened.posterior.co_p, one.co_p)
    drawn = xr.open_datatree("draws.nc")["posterior"].dataset.quantile(one["quantile"].values, ["chain", "draw"])
    np.testing.assert_allclose(drawn.co, one.co_quantiles)


@pytest.mark.full
def test_a_band_with_few_channels_is_sampled():
    retrieval = Retrieval(SMALL, {"sensor.channels": {"first_hz": 230.537e9, "count": 12}})
    tree = sample_posterior(retrieval, retrieval.simulate(noise_seed=0), draws=50, chains=2, warmup=50)
    assert tree["posterior"].dataset.quantile(0.5, ["chain", "draw"]).co.notnull().all()


def test_a_profile_for_each_view_has_quantiles_for_each_and_for_their_mean(cli, monkeypatch, tmp_path):
    def gaussian_chains(log_density, size, effort, progress):
        white = np.random.default_rng(0).standard_normal((effort.chains, effort.draws, size))
        return white, {"lp": white[..., 0], "diverging": np.zeros(white.shape[:2], bool)}

    monkeypatch.setattr("oem.sampling._run_chains", gaussian_chains)
    views = ["--set=observer.zenith_angle_deg=[50, 70]", "--set=retrieve.co.per_view=true"]
    cli("simulate", SMALL, "-o", "views.nc", "--noise-seed", 0, *views)
    assert "CO_MEAN, ppmv" in cli("sample", SMALL, "views.nc", "-o", "draws.nc", *views)
    one = xr.load_dataset("draws.nc").isel(time=0)
    for name in ("co", "co_mean", "poly_fit"):
        error = np.hypot(one[f"{name}_eo"], one[f"{name}_es"])
        np.testing.assert_allclose(one[f"{name}_linear_quantiles"][3], one[f"{name}_x"] + error, rtol=1e-6)
        assert abs((one[f"{name}_quantiles"][2] - one[f"{name}_x"]) / error).max() < 0.15
    assert (tmp_path / "draws.png").exists()


def test_what_has_no_posterior_is_refused(small, small_k, monkeypatch):
    with pytest.raises(InputError, match="there is no spectrum 1"):
        sample_posterior(small, small_k, 1)
    with pytest.raises(InputError, match="Only a good fit"):
        sample_posterior(small, small_k + 3 * np.sin(np.arange(400) / 7))
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(InputError, match=r"pip install 'mesoline\[sampling\]'"):
        sample_posterior(small, small_k)
