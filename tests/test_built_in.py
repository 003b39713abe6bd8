import numpy as np
import pytest
import xarray as xr

from instruments import Batching, Retrieval, built_in_names, load_setup
from instruments.files.measurement import Measurement
from instruments.plots.spectrum import line_channel
from instruments.workbench.demo import WINTER_NIGHT

DEMOS = ["gromos", "somora", "mopi5", "mopi5-ac240", "mopi5-usrp", "onsala-ssb", "onsala-dsb", "odin-co"]
DEMOS += ["water-22", "odin-544", "oxygen-53", "odin-557", "gromos-fb", "somora-aos"]
# The whole of Odin's stratospheric modes takes minutes; benchmarks/built_in.py runs them. This is the ozone line alone.
CUT_DOWN = [
    "sensor.channels={first_hz=544837e6, spacing_hz=1e6, count=40}",
    "observer.tangent_altitude_m=[55e3, 45e3, 35e3]",
    "absorption.selection_tolerance_k=20",
    "retrieve.temperature=false",
    "retrieve.hno3=false",
    "noise.correlation=false",
]


@pytest.mark.parametrize("name", ["coram", *(pytest.param(name, marks=pytest.mark.full) for name in DEMOS)])
def test_demo_recovers_its_smoothed_truth(cli, tmp_path, name):
    assert "simulated" in cli("demo", name, "-o", "out", *(f"--set={key}" for key in CUT_DOWN if name == "odin-544"))
    assert (tmp_path / "out" / f"{name}_demo.png").stat().st_size > 50_000
    one = xr.load_dataset(f"out/{name}_demo.nc").isel(time=0)
    assert one.status == 0
    assert one.cost == pytest.approx(1, abs=max(0.15, 3 * np.sqrt(2 / one.y.count().item())))  # three sigmas
    gases = [gas for gas in ("o3", "co") if f"{gas}_true" in one] or ["h2o" if name == "water-22" else "temperature"]
    for gas in gases:
        seen = one[f"{gas}_mr"].values > 0.8
        misses = ((one[f"{gas}_x"] - one[f"{gas}_true_smoothed"]) / one[f"{gas}_eo"]).values[seen]
        assert np.sqrt(np.mean(misses**2)) < 1.6
        assert abs(misses).max() < 3.5
    if name == "odin-557":
        assert one.h2o_in_range[(one.h2o_z > 47e3) & (one.h2o_z < 100e3)].all()
    if name == "onsala-ssb":  # whose response is high up to 108 km, for kernels that lie near 55 km
        assert one.co_mr[one.co_z > 90e3].max() > 1 and not one.co_in_range[one.co_z > 80e3].any()
        assert one.co_in_range[(one.co_z > 55e3) & (one.co_z < 64e3)].all()
    if name == "odin-co":
        assert one.co_line_frequency == pytest.approx(576.268e9, abs=0.5e6)  # though its centre is opaque
        assert one.co_mr[(one.co_z > 50e3) & (one.co_z < 100e3)].min() > 0.75
        assert np.all(one.co_eo <= one.co_ei)
        assert np.all(one.co_ei < np.hypot(one.co_eo, one.co_es))
    if name == "oxygen-53":
        assert one.temperature_mr[one.temperature_z < 53e3][1:].min() > 0.8
        assert abs(one.temperature_true_smoothed - one.temperature_xa).max() > 3
        assert abs(one.f[line_channel(one, "")] - 53.0669e9) < 0.1e6  # neither its shoulder, nor the gap's end
    if name == "onsala-dsb":
        for band in ("sky", "ground", "astrid"):
            assert abs(one[f"{band}_y"] - one[f"{band}_yf"]).max() < 3


# Between them: ripple, switching, several bands, correlated noise, limb scans, wind and the Zeeman effect.
@pytest.mark.parametrize("name", ["gromos", "onsala-dsb", "odin-co", "water-22", "wira-c", "oxygen-53"])
@pytest.mark.full
def test_numpy_around_the_physics_gives_what_the_whole_program_does(name):
    retrieval = Retrieval(name)
    air = retrieval.atmosphere(WINTER_NIGHT)
    truth = air.with_vmr(**{gas: 1.1 * air.vmr[gas] for gas in retrieval.setup.absorption.species if gas != "O2"})
    spectrum = retrieval.simulate(truth, time=WINTER_NIGHT, noise_seed=0)
    if name == "gromos":
        spectrum["y"] += 0.3 * np.sin(spectrum.f / 13e6)
    quick, whole = retrieval.retrieve(spectrum), retrieval.retrieve(spectrum, batching=Batching(size=1))
    assert quick.status == 0
    assert name != "gromos" or quick.y_ripple.std() > 0.15
    assert set(quick.variables) == set(whole.variables)
    for key, values in whole.items():
        if values.dtype.kind != "f":
            np.testing.assert_array_equal(quick[key], values, err_msg=key)
        elif key.endswith("_x"):
            assert (abs(quick[key] - values) <= 1e-5 * np.hypot(whole[f"{key[:-1]}eo"], whole[f"{key[:-1]}es"])).all()
        else:  # the noise error of a baseline that the noise hardly moves is the root of a rounded difference
            share = 1e-3 if key == "poly_fit_eo" else 1e-5
            np.testing.assert_allclose(quick[key], values, atol=share * abs(values).fillna(0).max().item(), err_msg=key)


@pytest.mark.parametrize("name", built_in_names())
def test_a_printed_setup_loads_as_the_built_in_one(cli, tmp_path, name):
    for options in ([], ["--resolved"]):
        (tmp_path / "copy.toml").write_text(cli("setup", name, *options))
        assert load_setup("copy.toml") == load_setup(name)
    assert load_setup(name).uncertainty


def test_onsala_has_a_wider_baseline_before_its_upgrade():
    pipeline = Retrieval("onsala-ssb").pipeline
    on_dates = [pipeline.planner_for(Measurement({}, np.datetime64(day))).setup for day in ("2004-01-06", "2004-01-07")]
    assert [setup.retrieve[-1].sigma_k[-1] for setup in on_dates] == [5.0, 0.05]
