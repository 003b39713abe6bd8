"""Measured spectra of three stations.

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
