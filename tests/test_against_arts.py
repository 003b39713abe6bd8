import numpy as np
import pytest
import xarray as xr

import published_zeeman
from cases import STOKES_LIMIT_K, compare_case, stokes_errors_k
from instruments import Retrieval
from published import LIMITS_K, NAMES, compare_published
from reference import CASES, POLARISED_CASES, case_folder


@pytest.mark.parametrize("name", CASES)
def test_case_is_within_every_limit(name, request):
    if name == "gromos":
        request.getfixturevalue("shared")
    rows, _ = compare_case(case_folder(name))
    assert len(rows) >= 3
    assert not [row for row in rows if not row[1] <= row[2]]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.full
def test_published_spectrum_is_within_its_limits(shared, name):
    for on_arts_grid, limit_k in zip((True, False), LIMITS_K[name]):
        if limit_k:
            assert abs(compare_published(shared / "arts-published", name, on_arts_grid).difference_k).max() < limit_k


@pytest.mark.parametrize("name", POLARISED_CASES)
@pytest.mark.full
def test_polarised_case_is_within_its_limit_in_every_component(name):
    assert stokes_errors_k(case_folder(name)).max() < STOKES_LIMIT_K


@pytest.mark.full
def test_published_polarised_spectra_are_met_on_their_own_layers(shared):
    options, limit_k = next(iter(published_zeeman.TRIALS.values()))
    assert abs(published_zeeman.difference_k(shared / "arts-published" / "zeeman", **options)).max() < limit_k


@pytest.mark.full
def test_built_in_gromos_is_near_the_published_profiles(shared):
    ours = Retrieval("gromos").retrieve(shared / "cases/gromos/level1b.nc")
    published = xr.load_dataset(shared / "cases/gromos/published.nc").sel(o3_p=slice(3000, 100))
    on_their_grid = [np.interp(-np.log(published.o3_p), -np.log(ours.o3_p), row) for row in ours.o3_x.values]
    assert not ours.status.any()
    assert np.sqrt(np.mean((on_their_grid / published.o3_x.values - 1) ** 2)) < 0.10
    assert ours.sizes["sine_fit_grid"] == 6  # the standing waves of 2017
    assert list(ours.flag_name.values) == ["sufficientNumberOfAvgSpectra", "tropospheric_transmittance_OK"]
