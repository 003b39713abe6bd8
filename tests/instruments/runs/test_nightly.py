"""One command each night gives level 2 with its budget, and the report tells what is missing."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from instruments import Retrieval, campaign_means, error_budget, plot, retrieve_files, write_report
from samples import SMALL, level1, noisy

UNCERTAIN = {"uncertainty": [{"kind": "line-intensity", "species": "CO", "sigma": 0.01}]}


@pytest.mark.parametrize("linked", [{}, {"retrieve.co.time_correlation_s": 86400.0}])
def test_a_run_with_its_budget_is_level_2_and_the_budget_at_once(small_k, tmp_path, linked):
    retrieval, spectra = Retrieval(SMALL, UNCERTAIN | linked), level1(noisy(small_k, 3))
    spectra.Tb[1] = np.nan
    spectra.to_netcdf(tmp_path / "day.nc")
    options = {"inputs": tmp_path / "day.nc", "output": tmp_path / "out", "per_input": True, "budget": True}
    retrieve_files(retrieval, **options)
    found, budget = xr.load_dataset(tmp_path / "out/day_level2.nc"), error_budget(retrieval, spectra)
    assert found.mesoline_product == "level2"
    for name in "co_x", "co_error", "co_error_total":
        np.testing.assert_allclose(found[name], budget[name], rtol=1e-6)
    assert float((found.y - found.yf).std()) == pytest.approx(0.05, rel=0.1)
    assert retrieve_files(retrieval, **options).up_to_date
    assert "co_bias" in campaign_means(tmp_path / "out")
    assert plot(found, panels=["sums"]).axes[0].get_title("left") == "Sums"


def test_an_input_that_was_not_read_is_in_the_report_until_it_is_mended(small, small_k, tmp_path):
    def report():
        retrieve_files(small, tmp_path / "in", tmp_path / "out", per_input=True, spectra=False)
        write_report(tmp_path / "out", tmp_path / "run.html")
        return Path(tmp_path, "run.html").read_text()

    (tmp_path / "in").mkdir()
    for day in 1, 2, 3:
        level1(noisy(small_k, 3), f"2020-01-0{day}").to_netcdf(tmp_path / f"in/{day}.nc")
    whole = (tmp_path / "in/2.nc").read_bytes()
    (tmp_path / "in/2.nc").write_bytes(whole[:2000])
    page = report()
    assert "2.nc is damaged" in page
    assert "2020-01-01 02:00 to 2020-01-03 00:00 UTC: 46 h" in page
    (tmp_path / "in/2.nc").write_bytes(whole)
    assert "not read" not in report()
