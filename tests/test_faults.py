"""The right result for each of the inputs in faults/."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, compare, open_series, read_profiles
from instruments.files.atmospheres.columns import read_air_profiles as read_atmosphere
from instruments.files.level1.tables import read_level1_csv
from rtcore import read_lines
from rtcore.constants import HZ_PER_WAVENUMBER
from samples import STORED

FAULTS = Path(__file__).with_name("faults")


@pytest.fixture(autouse=True)
def faults(tmp_path, monkeypatch):
    shutil.copytree(FAULTS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def level2():
    """One ozone profile, at the time of the sonde."""
    stored = xr.load_dataset(STORED / "level2.nc").isel(time=[0])
    return stored.assign_coords(time=[np.datetime64("2020-03-04T11:00", "ns")])


def test_a_dead_channel_another_angle_and_a_line_in_two_files_give_the_clean_profile(cli):
    def retrieved(setup, spectrum):
        printed = cli("retrieve", setup, spectrum, "-o", "out.nc", "--set", "retrieve.ripple=false")
        return xr.load_dataset("out.nc").isel(time=0), printed

    clean, printed = retrieved("small.toml", "spectrum.csv")
    assert "viewing angle (50° from the zenith) came from the setup" in printed
    dead, _ = retrieved("small.toml", "zero_channel.csv")
    tilted, printed = retrieved("small.toml", "elev.csv")
    assert "angle" not in printed
    twice, printed = retrieved("twice.toml", "spectrum.csv")
    assert "o3_other.csv repeats" in printed
    assert (dead.outlier_count, tilted.obs_za, clean.from_setup, tilted.from_setup) == (1, 58, 7, 6)
    for result, share in [(dead, 0.01), (tilted, 0.05), (twice, 1e-9)]:
        assert result.status == 0
        np.testing.assert_allclose(result.o3_x[clean.o3_mr > 0.8], clean.o3_x[clean.o3_mr > 0.8], rtol=share)


def test_a_line_that_the_model_holds_too_counts_once(cli):
    # The model alone gives 26.1 K, and both together 42.6 K. The file's line peaks 7 % higher than the model's.
    assert re.search(r"to 27\.2\d K", cli("simulate", "h2o_twice.toml", "-o", "out.nc"))
    far_away = {"sensor.channels.first_hz": 31e9}
    for _ in range(2):  # the second time, the lines come from the cache
        with pytest.warns(InputWarning, match="H2O-PWR98 holds 1 lines.*far from the band"):
            assert not len(Retrieval("h2o_twice.toml", far_away).lines())
    change = [{"species": "H2O", "near_hz": 22.23508e9, "air_width_hz_pa": 27e3}]
    assert Retrieval("h2o_twice.toml", far_away | {"absorption.line": change}).lines().air_width_hz_pa == 27e3


def test_a_sonde_is_continued_by_the_climatology():
    usual = Retrieval("small.toml").atmosphere()
    with pytest.warns(InputWarning) as caught:
        air = Retrieval("small.toml", atmosphere="sonde.csv").atmosphere()
    assert "ends at 1000 Pa, so the climatology continues it" in str(caught[0].message)
    np.testing.assert_allclose(air.pressure_pa[26:], usual.pressure_pa[26:])
    np.testing.assert_allclose(air.temperature_k[:26], np.loadtxt("sonde.csv", delimiter=",", skiprows=1)[:, 2])
    assert abs(np.diff(air.temperature_k)[20:35]).max() < 8
    np.testing.assert_allclose(air.vmr["O3"][26:], usual.vmr["O3"][26:], rtol=1e-6)
    np.testing.assert_allclose(air.altitude_m[26:60], usual.altitude_m[26:60], atol=1500)


def test_a_coarse_grid_is_warned_of_with_the_size_of_its_error():
    with pytest.warns(InputWarning, match=r"grids.frequency_hz is too coarse.* up to 2\.[678] K wrong"):
        Retrieval("coarse.toml").lines()


def test_a_fill_value_is_missing_and_per_cent_are_of_the_value():
    assert np.flatnonzero(np.isnan(read_profiles("fill.csv", "O3").vmr)).tolist() == [4]
    found = read_profiles("error_percent.csv", "O3")
    np.testing.assert_allclose(found.error, 0.05 * found.vmr)


def test_1999_is_not_paired_with_2020(level2):
    with pytest.raises(InputError, match="no profiles coincide"):
        compare(level2, "datetime.csv")


def test_an_ascent_is_one_profile(level2):
    np.testing.assert_allclose(read_profiles("ascent.csv", "O3").vmr, [[1.1e-6, 2.9e-6, 4.6e-6, 6.3e-6]])
    with pytest.warns(InputWarning, match="by time alone"):
        used = compare(level2, "ascent.csv").used[0] == 1
    np.testing.assert_allclose(level2.o3_p[used][[0, -1]], [1e4, 1e3])


def test_gromora_s_retrieval_quality_leaves_a_profile_out(cli):
    name = "gromora_level2_mockup.nc"
    series = open_series(name)
    assert (series.retrieval_quality.values.tolist(), series.screened_out) == ([1, 1], 1)
    printed = cli("compare", name, name, "-o", "out.nc")
    assert "2 profiles; 1 more were left out" in printed
    assert "1 of the other's profiles were left out" in printed


def test_a_named_zone_is_refused():
    with pytest.raises(InputError, match=r"'Time \(CET\)'.*UTC\+1"):
        read_level1_csv("cet.csv")


@pytest.mark.parametrize("name", ["dotted_clock.csv", "date_and_time.csv", "spaced_time.txt"])
def test_half_past_ten(name):
    assert read_level1_csv(name)[0].time == np.datetime64("2020-03-04T10:30")


def test_a_horizontal_wind_is_not_used():
    with pytest.warns(InputWarning) as caught:
        assert "wind_m_s" not in read_atmosphere("sonde_wind.csv", []).fields
    assert "looks like a horizontal speed" in str(caught[-1].message)


def test_a_spectrum_for_each_column():
    found = {str(one.time): one.bands["main"].y_k.tolist() for one in read_level1_csv("wide_cols.csv")}
    assert found == {"2020-03-04T10:00:00.000": [[81.2, 92.1]], "2020-03-04T11:00:00.000": [[80, 90]]}


def test_a_repeated_pressure_is_averaged():
    with pytest.warns(InputWarning, match="first at 1200 Pa"):
        found = read_atmosphere("repeated_pressure.csv", []).fields
    np.testing.assert_allclose([found["pressure_pa"], found["temperature_k"]], [[1210, 1200, 1190], [220, 220.05, 220]])


def test_a_gridded_field_4_and_a_wyoming_sounding_are_read():
    found = read_atmosphere("gridded4.xml", []).fields
    assert {name: list(values) for name, values in found.items()} == {
        "pressure_pa": [1e5, 1e4],
        "temperature_k": [288, 217],
        "altitude_m": [100, 16200],
    }
    sounding = read_atmosphere("wyoming.txt", ["H2O"])
    np.testing.assert_allclose(sounding.fields["pressure_pa"], [95800, 85000, 50000])
    np.testing.assert_allclose(sounding.fields["temperature_k"], [279.35, 271.65, 247.05])
    np.testing.assert_allclose(sounding.fields["altitude_m"], [491, 1460.3, 5474.7], atol=0.1)
    grams_per_kg = np.array([4.07, 3.24, 0.26])  # its column MIXR, which is not the one that is used
    np.testing.assert_allclose(sounding.vmr["H2O"], grams_per_kg / (622 + grams_per_kg), rtol=0.03)


def test_hitran_with_more_decimals_or_a_tiny_intensity():
    assert read_lines("o2_8_decimals.par").frequency_hz == pytest.approx(3.96108466 * HZ_PER_WAVENUMBER, abs=1)
    intensity = read_lines("hitran_tiny_intensity.par").intensity_m2hz
    assert intensity[1] / intensity[0] == pytest.approx(2.7e-164 / 1.11e-38, rel=1e-9, abs=0)


def test_a_line_without_a_lower_energy_is_refused_only_where_it_matters():
    changes = {"absorption.species": ["O3", "CO"], "absorption.lines": ["o3.csv", "hitran_unknown_energy.par"]}
    with pytest.warns(InputWarning, match="far above the band have no lower energy"):
        assert len(Retrieval("small.toml", changes).lines()) == 2
    near = Path("hitran_unknown_energy.par")
    near.write_text(near.read_text().replace("9000.000000", "   3.700000"))
    with pytest.raises(InputError, match=r"CO line at 110\.92.*negative lower energy"):
        Retrieval("small.toml", changes).lines()
