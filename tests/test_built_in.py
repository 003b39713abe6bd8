import numpy as np
import pytest
import xarray as xr

from instruments import built_in_names, load_setup

DEMOS = ["gromos", "somora", "mopi5", "mopi5-ac240", "mopi5-usrp", "onsala-ssb", "onsala-dsb", "coram", "odin-co"]


@pytest.mark.parametrize("name", DEMOS)
@pytest.mark.slow
def test_demo_recovers_its_smoothed_truth(cli, tmp_path, name):
    assert "simulated" in cli("demo", name, "-o", "out")
    assert (tmp_path / "out" / f"{name}_demo.png").stat().st_size > 50_000
    one = xr.load_dataset(f"out/{name}_demo.nc").isel(time=0)
    assert one.status == 0
    assert one.cost == pytest.approx(1, abs=0.15)
    gases = [gas for gas in ("o3", "co") if f"{gas}_true" in one]
    assert gases
    for gas in gases:
        seen = one[f"{gas}_mr"].values > 0.8
        misses = ((one[f"{gas}_x"] - one[f"{gas}_true_smoothed"]) / one[f"{gas}_eo"]).values[seen]
        assert np.sqrt(np.mean(misses**2)) < 1.6
        assert abs(misses).max() < 3.5
    if name == "odin-co":
        assert one.co_line_frequency == pytest.approx(576.268e9, abs=0.5e6)  # though its centre is opaque
        assert one.co_mr[(one.co_z > 50e3) & (one.co_z < 100e3)].min() > 0.75
        assert np.all(one.co_eo <= one.co_ei)
        assert np.all(one.co_ei < np.hypot(one.co_eo, one.co_es))
    if name == "onsala-dsb":
        for band in ("sky", "ground", "astrid"):
            assert abs(one[f"{band}_y"] - one[f"{band}_yf"]).max() < 3


@pytest.mark.parametrize("name", built_in_names())
def test_a_printed_setup_loads_as_the_built_in_one(cli, tmp_path, name):
    for options in ([], ["--resolved"]):
        (tmp_path / "copy.toml").write_text(cli("setup", name, *options))
        assert load_setup("copy.toml") == load_setup(name)
    assert load_setup(name).uncertainty
