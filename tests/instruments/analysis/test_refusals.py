"""What the analysis refuses or warns of, on a stored level 2."""

import shutil

import numpy as np
import pytest
import xarray as xr

from instruments import (
    InputError,
    InputWarning,
    compare,
    diurnal_cycle,
    monthly_means,
    open_series,
    partial_column,
    save,
    smooth,
    zonal_means,
)
from samples import STORED


@pytest.fixture(scope="module")
def level2():
    return xr.load_dataset(STORED / "level2.nc")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda level2: open_series(STORED / "level1b.nc"), "is level 1b, which cannot be used here"),
        (lambda level2: open_series(level2.assign(status=level2.status + 1)), "no converged profile"),
        (
            lambda level2: open_series(
                [level2, level2.assign(o3_avkm=level2.o3_avkm.assign_attrs(state_unit="log"))], kernels=True
            ),
            "differing units",
        ),
        (lambda level2: monthly_means(open_series(level2.drop_vars("time"))), "no profile has the time"),
        (lambda level2: monthly_means(level2.drop_vars("o3_x")), "no retrieved profile"),
        (lambda level2: monthly_means(level2.drop_vars("o3_p")), "differing grids"),
        (lambda level2: zonal_means(level2, band_deg=0), "bands of latitude"),
        (lambda level2: diurnal_cycle(level2, step_h=5), "must divide 24"),
        (lambda level2: diurnal_cycle(level2), "near local midnight"),
        (lambda level2: partial_column(level2, 10.0, 1000.0), "Give the bottom first"),
        (lambda level2: partial_column(open_series(level2), 1000.0), "opened with its kernels"),
        (lambda level2: smooth(open_series(level2), level2.o3_xa), "no kernels, o3_avkm"),
        (lambda level2: compare(level2, level2.assign(status=level2.status + 1)), "passes its screening"),
        (lambda level2: compare(level2, level2, max_time_s=-1), "cannot be negative"),
        (lambda level2: compare(level2, level2.drop_vars("time")), "need the times of both"),
        (lambda level2: compare(level2, level2, max_pv_share=0.1), "Add `pv` to each"),
    ],
)
def test_what_cannot_be_analysed_is_refused(level2, call, cause):
    with pytest.raises(InputError, match=cause):
        call(level2)


def test_profiles_without_a_place_are_paired_by_time_with_a_warning(level2):
    with pytest.warns(InputWarning, match="by time alone"):
        assert compare(level2, level2.drop_vars(["lat", "lon"])).time_difference.values.tolist() == [0, 0]


def test_a_folder_s_other_files_are_passed_over_and_differing_setups_are_warned_of(level2, tmp_path):
    shutil.copy(STORED / "level1b.nc", tmp_path)
    save(level2.isel(time=[1]), tmp_path / "a.nc")
    save(level2.isel(time=[0]).assign_attrs(setup="name = 'another'"), tmp_path / "b.nc")
    with pytest.warns(InputWarning, match="differing setups"):
        series = open_series(tmp_path)
    np.testing.assert_array_equal(series.time, level2.time)
    assert "setup" not in series.attrs
