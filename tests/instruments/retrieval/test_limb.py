import numpy as np
import pytest
import xarray as xr

from instruments import Retrieval, save
from instruments.execution.programs import program_count
from instruments.status import STATUS_NAMES
from samples import hours, noisy, write_csv

TANGENT_M = np.arange(100e3, 39e3, -6e3)
AFTER = "2017-01-15"  # the phase lock had failed


@pytest.fixture(scope="module")
def odin():
    return Retrieval("odin-co")


def scans(y_k, tangent_m, frequency_hz, start=AFTER):
    variables = {"Tb": (("time", "view", "channel"), y_k), "frequencies": ("channel", frequency_hz)}
    variables["tangent_altitude_m"] = ("time", "view"), np.broadcast_to(tangent_m, np.shape(y_k)[:2])
    return xr.Dataset(variables, {"time": hours(start, len(y_k))})


@pytest.fixture(scope="module")
def wide():
    """A simulated scan over more than any band, from which a drifted oscillator's view is cut."""
    channels = {"first_hz": 575.8e9, "spacing_hz": 0.25e6, "count": 7700}
    retrieval = Retrieval(
        "odin-co", {"sensor.channels": channels, "retrieve": [], "recovery": False, "sensor.mixer": False}
    )
    return retrieval.simulate(time=AFTER)


def drifted(wide, frequency_hz, shift_hz, seed):
    views = [np.interp(frequency_hz + shift, wide.f, view_k) for shift, view_k in zip(shift_hz, wide.y.values)]
    return noisy(0.95 * np.array(views), 1, seed, 2.0)[0]


@pytest.mark.full
def test_scans_of_differing_views_share_one_compilation(odin, cli):
    lists = [
        TANGENT_M - 1500,
        TANGENT_M[2:8] + 900,
        np.r_[110e3, TANGENT_M[::-1][1:10]],
        np.array([30e3, 20e3]),
        np.array([700e3]),
    ]
    y_k, tangent_m = np.full((5, 11, 801), np.nan), np.full((5, 11), np.nan)
    for row, scan_m in enumerate(lists):
        simulated = odin.simulate(time=AFTER, tangent_altitude_m=scan_m.clip(35e3, 110e3), noise_seed=row)
        y_k[row, : len(scan_m)], tangent_m[row, : len(scan_m)] = (
            simulated.y + 3 * np.arange(len(scan_m))[:, None],
            scan_m,
        )
    data = scans(y_k, tangent_m, simulated.f.values)
    odin.retrieve(data.isel(time=[0]))
    before = program_count()
    save(data, "scans.nc")
    printed = cli("retrieve", "odin-co", "scans.nc", "-o", "out.nc")
    assert program_count() == before
    assert "no view lies in the usable range" in printed
    assert "above the sensor" in printed
    level2 = xr.load_dataset("out.nc")
    assert list(level2.status.values) == [0, 0, 0, 13, 13]
    assert list(level2.tangent_altitude_m.count("view")) == [10, 6, 9, 0, 0]
    np.testing.assert_allclose(level2.poly_fit_x[1], np.r_[3 * np.arange(6), [np.nan] * 4], atol=0.3)
    cli("plot", "out.nc", "-o", "out.png", "--index", 1)


def test_views_with_differing_channels_are_refused(cli, tmp_path):
    write_csv(
        tmp_path / "scan.csv",
        tangent_altitude_m=[5e4, 5e4, 6e4, 6e4],
        frequency_hz=576.2e9 + np.array([0, 1e6, 0, 2e6]),
        tb_k=1,
    )
    assert "differing channels" in cli("retrieve", "odin-co", "scan.csv", "-o", "out.nc", status=2)


@pytest.mark.full
def test_scans_shifted_by_up_to_200_mhz_are_recovered(odin, wide):
    frequency_hz, jitter_hz = 576062e6 + 1e6 * np.arange(801), 1e6 * np.sin(np.arange(11.0))
    shifts_hz = np.array([-200e6, -47.3e6, 12.6e6, 199e6])[:, None] + jitter_hz
    y_k = [drifted(wide, frequency_hz, shift_hz, seed) for seed, shift_hz in enumerate(shifts_hz)]
    level2 = odin.retrieve(scans([*y_k, noisy(0 * y_k[0], 1, 9, 2.0)[0]], TANGENT_M, frequency_hz))
    assert [STATUS_NAMES[code] for code in level2.status.values] == ["converged"] * 4 + ["no_line_found"]
    good = level2.isel(time=slice(4))
    assert abs(good.recovered_shift - shifts_hz).max() < 0.35e6
    assert good.cost.max() < 1.1
    assert (abs(good.co_x - good.co_xa) / good.co_ei).where(good.co_mr > 0.75).max() < 4


@pytest.mark.full
def test_a_scan_with_only_ozone_left_is_rejected_with_its_reason(wide):
    frequency_hz = np.r_[576254e6 + 1e6 * np.arange(401), 577069e6 + 1e6 * np.arange(401)]
    y_k = [drifted(wide, frequency_hz, np.full(11, shift_hz), 1) for shift_hz in (-150e6, 30e6, 200e6)]
    level2 = Retrieval("odin-co-fm22").retrieve(scans(y_k, TANGENT_M, frequency_hz), spectra=False)
    assert [STATUS_NAMES[code] for code in level2.status.values] == ["converged", "wrong_line_only", "wrong_line_only"]
    assert "ozone" in level2.reason.values[1]
    assert np.isnan(level2.co_x[1:]).all()


@pytest.mark.full
def test_ignoring_the_broadening_makes_co_too_low(odin):
    broadened = odin.simulate(time=AFTER)
    data = scans(broadened.y.values[None], TANGENT_M, broadened.f.values)
    right, narrow = (
        odin.retrieve(data),
        Retrieval("odin-co", {"sensor.channel_response.fwhm_hz": 1.884e6}).retrieve(data),
    )
    mesosphere = ((right.co_z > 60e3) & (right.co_z < 95e3)).values
    assert (right.co_x / right.co_xa).values[mesosphere].mean() == pytest.approx(1, abs=0.005)
    assert np.exp(np.log(narrow.co_x / narrow.co_xa).values[mesosphere].mean()) < 0.85  # its state is a logarithm


@pytest.mark.full
def test_the_channel_width_finds_the_broadening_after_2004(odin):
    broadened = [odin.simulate(time=f"2010-01-15T0{hour}:00", noise_seed=hour) for hour in range(3)]
    fitting = {"extends": "odin-co", "retrieve": [{"kind": "channel-width", "sigma": 0.3, "shared": True}]}
    one = Retrieval(fitting, {"sensor.channel_response.fwhm_hz": 1.884e6}).retrieve(broadened).isel(time=0)
    assert one.status == 0 and 0.8 * one.channel_width_x.item() == pytest.approx(1.1, abs=0.02)
