import re

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval, load_setup
from instruments.setups.load import active_periods, with_periods
from samples import CORAM, SMALL, SMALL_HZ, level1, noisy, write_csv


def test_a_setup_extends_another_and_changes_a_few_keys(tmp_path):
    text = 'extends = "gromos"\n[sensor.mixer]\nimage_gain = 0.1\n[[retrieve]]\nkind = "continuum"\nsigma = 0.5\n'
    (tmp_path / "mine.toml").write_text(text + '[[retrieve]]\nkind = "frequency-shift"\nremove = true\n')
    setup = load_setup(tmp_path / "mine.toml", {"Observer.Altitude_km": 0.6, "retrieve.o3.sigma": 2e-6})
    assert (setup.sensor.mixer.lo_hz, setup.sensor.mixer.martin_puplett_m, setup.observer.altitude_m) == (
        145.875e9,
        None,
        600,
    )
    assert [(entry.kind, entry.sigma) for entry in setup.retrieve[:2]] == [("gas", [2e-6]), ("continuum", [0.5])]
    assert [entry.kind for entry in setup.retrieve[2:]] == ["polynomial-baseline", "ripple"]


def on_date(setup, date):
    return with_periods(setup, active_periods(setup, np.datetime64(date)))


def periods_mhz(setup, date):
    return [period_hz / 1e6 for entry in on_date(setup, date).retrieve for period_hz in entry.periods_hz or ()]


def test_bern_s_instruments_have_the_periods_and_corrections_of_each_date():
    gromos, somora = load_setup("gromos"), load_setup("somora")
    assert periods_mhz(gromos, "2009-06-30") == []
    assert periods_mhz(gromos, "2015-08-30") == [140, 240, 400]
    assert periods_mhz(gromos, "2026-01-01") == [135, 178, 240]
    assert periods_mhz(somora, "2017-01-09") == [110, 216, 310]
    assert periods_mhz(somora, "2020-04-15") == [92, 110, 364, 400]
    dates = ["2019-02-11", "2019-02-12", "2019-03-12", "2019-03-13"]
    assert [on_date(gromos, date).observer.zenith_correction_deg for date in dates] == [None, -5, -5, None]
    assert (gromos.sensor.exclude_channels, somora.sensor.exclude_channels) == ([[16383]], [[0, 103]])


def test_one_s_own_sines_replace_those_of_every_built_in_period():
    mine = load_setup({"extends": "gromos", "retrieve": [{"kind": "sine-baseline", "periods_mhz": 99, "sigma_k": 1}]})
    assert periods_mhz(mine, "2012-01-01") == periods_mhz(mine, "2019-02-20") == [99]
    assert on_date(mine, "2019-02-20").observer.zenith_correction_deg == -5


@pytest.mark.parametrize(
    ("time", "fwhm_hz", "recovers"),
    [
        ("2003-01-01", 1.884e6, True),
        ("2004-10-07T23:59", 1.884e6, False),
        ("2004-10-08", 2.590e6, True),
        ("NaT", 1.884e6, True),
    ],
)
def test_a_setting_depends_on_the_date(time, fwhm_hz, recovers):
    setup = load_setup("odin-co-fm22")
    dated = with_periods(setup, active_periods(setup, np.datetime64(time)))
    assert (dated.sensor.channel_response.fwhm_hz, bool(dated.recovery)) == (fwhm_hz, recovers)


def test_results_of_two_periods_share_one_dataset(small_k):
    period = [
        {"start": "2020-01-01T01:00", "retrieve": [{"kind": "sine-baseline", "periods_hz": [9e6], "sigma_k": 0.1}]}
    ]
    level2 = Retrieval(SMALL, {"period": period}).retrieve(level1(noisy(small_k, 2)).isel(time=[1, 0]), spectra=False)
    assert not level2.status.any()
    assert np.isnan(level2.sine_fit_x).all("sine_fit_grid").values.tolist() == [False, True]


def test_a_prior_is_the_sum_of_its_terms(small_k):
    terms = [{"sigma_relative": 0.5, "correlation": {"shape": "linear", "length_m": 8e3}}, {"sigma_absolute": 5e-7}]
    retrieval = Retrieval(SMALL, {"retrieve.co": {"unit": "vmr", "covariance": terms, "correlation": False}})
    air, covariance = retrieval.atmosphere(), retrieval.stages(small_k).prior_covariance
    share = np.maximum(0, 1 - (1 - 1 / np.e) * abs(air.altitude_m[:, None] - air.altitude_m) / 8e3)
    np.testing.assert_allclose(
        covariance[:16, :16], np.outer(air.vmr["CO"], air.vmr["CO"]) / 4 * share + 25e-14 * np.eye(16), atol=1e-24
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("noise.sigma=1", "sigma_k"),
        ("absorption.species=['C0']", "unknown species"),
        ("absorption.species=['CO', 'ClO']", "ClO.*no profile"),
        ("absorption.species=['CO', 'O2']", "no lines of O2"),
        ("absorption.lines=nowhere.csv", "nowhere.csv does not exist"),
        ("retrieve.co.sigma=0", "not positive definite"),
        ("retrieve.co.sigma=[1, 2]", "2 values for 16 levels"),
        ("retrieve.co.pressure_pa=[100, 1, 10]", "out of order"),
        ("retrieve.c0.sigma=1", "Choose from|Did you mean"),
        ("uncertainty=[{kind='line-intensty', species='CO', sigma=0.1}]", "'line-intensity'"),
        ("observer.tangent_altitude_m=[50e3]", "above the sensor"),
        ("sensor.channels.count=99999999", "1048576"),
        ("noise.sigma_k", "KEY=VALUE"),
    ],
)
def test_a_bad_setup_gets_one_message_and_writes_nothing(cli, tmp_path, small_k, change, cause):
    write_csv(tmp_path / "y.csv", frequency_hz=SMALL_HZ, tb_k=small_k)
    message = cli("retrieve", SMALL, "y.csv", "-o", "out.nc", "--set", change, status=2)
    assert re.search(cause, message)
    assert message.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["y.csv"]


def test_text_that_is_no_setup(tmp_path):
    (tmp_path / "loop.toml").write_text('extends = "loop.toml"')
    for source, cause in [
        (tmp_path / "loop.toml", "extends itself"),
        (CORAM / "lines.csv", "not valid TOML"),
        ("gromoss", "'gromos'"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_setup(source)


@pytest.mark.parametrize(("name", "encoding"), [("Харьков", "cp1251"), ("北京", "gbk")])
def test_a_name_in_another_script_is_kept_from_utf_8_and_warned_of_in_a_code_page(tmp_path, name, encoding):
    text = f'extends = "mopi5"\nname = "{name}"\n'
    (tmp_path / "setup.toml").write_bytes(text.encode())
    assert load_setup(tmp_path / "setup.toml").name == name
    (tmp_path / "setup.toml").write_bytes(text.encode(encoding))
    with pytest.warns(InputWarning, match="not in UTF-8.*garbled"):
        load_setup(tmp_path / "setup.toml")


def test_letters_that_no_variable_can_have_are_not_dropped_in_silence():
    with pytest.warns(InputWarning, match="those of 'o3 озон' begin with o3_"):
        load_setup("mopi5", {"retrieve.o3.name": "o3 озон"})
    with pytest.raises(InputError, match="a letter from a to z"):
        load_setup("mopi5", {"retrieve.o3.name": "臭氧"})


def test_a_misspelt_switch_is_not_taken_for_a_key_to_remove():
    with pytest.raises(InputError, match="Did you mean 'mirror'"):
        load_setup("mopi5", {"absorption.miror": False})


def test_an_elevation_stands_for_a_zenith_angle():
    changes = {"observer.elevation_deg": [22.3, 40], "sensor": {"Reference_Elevation_deg": 90}}
    setup = load_setup("gromos", changes)
    assert (setup.observer.zenith_angle_deg, setup.sensor.reference_zenith_angle_deg) == ([67.7, 50], 0)
    for observer, cause in [
        ({"elevation_deg": 158}, "turn the azimuth"),
        ({"elevation_deg": 1, "zenith_angle_deg": 1}, "twice"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_setup("gromos", {"observer": observer})


@pytest.mark.parametrize("source", [None, 142, ["gromos", "somora"]])
def test_an_object_that_is_no_setup_is_refused(source):
    with pytest.raises(InputError, match=f"a {type(source).__name__} is not a setup"):
        Retrieval(source)
