import numpy as np
import pytest
import xarray as xr

from instruments import InputError, compare, plot
from samples import STORED


@pytest.fixture(scope="module")
def level2():
    return xr.load_dataset(STORED / "level2.nc")


def curves_of(figure):
    return {line.get_label(): line.get_xdata() for axes in figure.get_axes() for line in axes.lines}


def test_the_profile_is_drawn_in_ppmv_with_or_without_the_spectrum(level2):
    whole, bare = curves_of(plot(level2, index=1)), curves_of(plot(level2.drop_vars("yf"), index=1))
    assert ("Fit" in whole, "Fit" in bare) == (True, False)
    assert len(whole["Retrieved"]) > 5
    assert np.isin(whole["Retrieved"], 1e6 * level2.o3_x.values[1]).all()


def test_a_comparison_says_whether_the_other_was_smoothed(level2):
    assert "Other, smoothed" in curves_of(plot(compare(level2, level2)))
    assert "Other, smoothed" not in curves_of(plot(compare(level2, level2, smoothing=False)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda level2: plot(level2, index=2), "index from 0 to 1"),
        (lambda level2: plot(level2, "figure.docx"), "names no figure format"),
        (lambda level2: plot(STORED / "level0.nc"), "not a result that can be drawn"),
        (lambda level2: plot(compare(level2, level2, min_response=9)), "share no level"),
    ],
)
def test_what_cannot_be_drawn_is_refused(level2, call, cause):
    with pytest.raises(InputError, match=cause):
        call(level2)
