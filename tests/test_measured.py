"""Measured spectra of four stations, and Odin's fit of one scan.

These tests guard against regressions, but they are not independent trials. KIMRA's polarisation was fitted to these
four spectra, and its setup retrieves a frequency stretch because they need one. WIRA-C's band and atmosphere are those
of its owner's retrieval of the same file. GROMOS has the prior of the retrieval with which it is compared.
"""

import pytest

import measured
import zeeman

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("shared")]


@pytest.fixture(scope="module")
def kiruna(shared):
    return measured.kimra()


def test_kimra_s_fitted_polarisation_explains_its_oxygen_line_at_every_azimuth(kiruna):
    assert zeeman.centre_residual_k(kiruna).max() < 1.2 * kiruna.noise_level.min()
    measured_k, left_k = zeeman.shape_difference_k(kiruna)
    assert measured_k > 1
    assert left_k < measured_k / 5


def test_kimra_s_ozone_is_smooth_and_its_bad_edge_is_found(kiruna):
    level2 = kiruna
    assert level2.status.values.tolist() == [0] * 4
    assert measured.roughness_ppmv(level2).max() <= 0.6
    assert level2.outlier_channels[:, :8].all()
    assert not level2.outlier_channels[:, 100:].any()
    assert abs(level2.o3_line_frequency - 235.710e9).max() < 1e6


def test_wira_c_s_ozone_is_its_owner_s():
    level2 = measured.wira_c()
    assert level2.status == 0
    assert measured.from_wira_c_owner(level2) <= 0.07


def test_the_built_in_gromos_gives_bern_s_profiles():
    level2 = measured.gromos()
    assert not level2.status.any()
    assert not level2.quality.any()
    assert measured.from_bern(level2).max() <= 0.1


def test_onsala_s_own_file_is_retrieved_and_is_in_doubt_for_its_calibration():
    one = measured.onsala().isel(time=0)
    assert (one.status, one.quality) == (0, 8) and one.cost < 1.4
    assert 1e-6 < one.o3_x[abs(one.o3_z - 45e3).argmin("o3_p")] < 6e-6
    assert abs(abs(one.co_line_frequency - 115.2712e9) - 4e6) < 0.2e6  # half the throw from the line


def test_odin_501_gives_odin_s_own_profiles_within_its_total_errors():
    level2 = measured.odin()
    assert (level2.status, level2.quality) == (0, 0)
    for differences, errors in measured.from_odin(level2).values():
        assert measured.rms(differences) < measured.rms(errors) and measured.rms(differences / errors) < 1
