"""Every command leaves out the same profiles, and says why."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, Screening, compare, export_geoms, open_series, save
from instruments.status import Doubt, Outcome
from samples import GEOMS_METADATA, SMALL, STORED, level1, noisy


@pytest.fixture(scope="module")
def level2(small, small_k):
    """Hour 1 is a poor fit, 2 has a doubt, 3 is opaque, and the last has no opacity."""
    result = small.retrieve(level1(noisy(small_k, 6)))
    result.status.values[1] = Outcome.POOR_FIT
    result.quality.values[:] = 0, 0, Doubt.NEGATIVE_GAS, Doubt.OPAQUE_SKY, 0, 0
    return result.assign(
        tropospheric_opacity=("time", [0.1, 0.2, 0.3, 2.0, 0.5, np.nan]),
        sky_brightness=("time", [30.0, 50, 70, 240, 110, 130]),
        signal_to_noise=("time", [9.0, 8, 7, 1, 5, 4]),
    )


@pytest.mark.parametrize(
    ("choices", "kept", "words"),
    [
        ({}, [0, 2, 3, 4, 5], "1 poor fit"),
        ({"poor_fits": True, "opaque": False}, [0, 1, 2, 4, 5], "1 with the doubt opaque_sky"),
        ({"max_opacity": 0.4}, [0, 2], "2 opacity above 0.4; 1 poor fit; 1 opacity unknown"),
        ({"min_opacity": 0.4}, [3, 4], "2 opacity under 0.4"),
        ({"max_sky_k": 120}, [0, 2, 4], "2 sky brightness above 120 K"),
        ({"min_snr": 4.5}, [0, 2, 4], "2 signal-to-noise ratio under 4.5"),
        ({"without_doubts": ["Negative-Gas"]}, [0, 3, 4, 5], "1 with the doubt negative_gas"),
        ({"start": "2020-01-01T02:00", "end": "2020-01-01T05:00"}, [2, 3, 4], "3 outside the dates"),
    ],
)
def test_a_series_and_a_comparison_keep_the_same_profiles(level2, choices, kept, words):
    other = level2.assign(status=0 * level2.status)
    for result in (
        open_series(level2, screening=Screening(**choices)),
        compare(level2, other, screening=Screening(**choices)),
    ):
        np.testing.assert_array_equal(result.time, level2.time[kept])
        assert words in result.left_out
        assert result.screened_out == 6 - len(kept)


def test_an_opaque_sky_stays_out_of_an_archive_unless_it_is_asked_for(cli, level2, tmp_path):
    metadata = GEOMS_METADATA | {"DATA_SOURCE": "MWR.CO_ABC001"}
    for choices, count in ({}, 4), ({"opaque": True}, 5):
        with pytest.warns(InputWarning) as said:
            paths = export_geoms(level2, metadata, tmp_path, screening=Screening(**choices))
        assert open_series(paths).sizes["time"] == count
        assert any("opaque_sky" in str(one.message) for one in said) == (count == 4)
    save(level2, "level2.nc")
    assert "2 opacity above 0.4" in cli("export", "level2.nc", "--format", "gromora", "-o", "g", "--max-opacity", 0.4)
    assert xr.load_dataset(next((tmp_path / "g").iterdir())).retrieval_quality.values.tolist() == [1, 0, 1, 0, 0, 0]


def test_a_file_of_an_earlier_release_gets_the_doubt_from_its_opacity():
    stored = xr.load_dataset(STORED.with_name("0.2") / "nightly.nc").isel(time=[0, 1])
    stored["tropospheric_opacity"] = "time", [0.3, 1.6]
    assert open_series(stored, screening=Screening(opaque=False)).left_out == "1 with the doubt opaque_sky"


def test_rain_is_a_doubt_even_if_a_baseline_fits_it(small_k):
    retrieval = Retrieval(SMALL, {"retrieve.polynomial-baseline.sigma_k": [300.0, 0.2]})
    result = retrieval.retrieve(level1(noisy(small_k, 2) + np.array([0.0, 200.0])[:, None]))
    assert (result.quality.values & Doubt.OPAQUE_SKY > 0).tolist() == [False, True]
    np.testing.assert_allclose(result.sky_brightness, np.median(small_k) + np.array([0, 200]), atol=0.05)
    peak_k = np.ptp(small_k) / 1.3  # the spectrum is of 1.3 times the a priori
    np.testing.assert_allclose(result.signal_to_noise[0], peak_k / 0.05, rtol=0.1)


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"max_opacity": -1}, "from 0 up"),
        ({"max_opacity": 0.01}, "no converged profile that passes the screening: 4 opacity above 0.01"),
        ({"without_doubts": ["opaqe_sky"]}, "opaque_sky"),
        ({"latitudes_deg": (60, 40)}, "southern one first"),
    ],
)
def test_a_wrong_choice_is_refused(level2, choices, words):
    with pytest.raises(InputError, match=words):
        open_series(level2, screening=Screening(**choices))


def test_a_limit_on_what_no_file_states_is_refused(level2):
    with pytest.raises(InputError, match="no profile has a value of signal_to_noise, which --min-snr needs"):
        open_series(level2.drop_vars("signal_to_noise"), screening=Screening(min_snr=3))
