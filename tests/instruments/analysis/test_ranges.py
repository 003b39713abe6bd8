import numpy as np
import pytest
import xarray as xr

from instruments.analysis.ranges import describe_range, flag_range, in_range
from instruments.plots.style import shown_levels

ALTITUDE_M = np.arange(0.0, 121e3, 2e3)
WIDTH_M = 12e3
EVEN = np.ones_like(ALTITUDE_M)


def gaussians(centre_m, altitude_m=ALTITUDE_M, response=1.0):
    rows = np.exp(-4 * np.log(2) * ((altitude_m - centre_m[:, None]) / WIDTH_M) ** 2) * np.gradient(altitude_m)
    return response * rows / rows.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("offset_m", "is_in_range"), [(0, True), (2.8e3, True), (-3.2e3, False), (-40e3, False)])
def test_a_kernel_may_lie_a_quarter_of_its_width_from_its_level(route, offset_m, is_in_range):
    flags = route(flag_range)(gaussians(ALTITUDE_M + offset_m), EVEN, ALTITUDE_M)
    assert np.all(np.asarray(flags)[30:50] == is_in_range)


def test_a_kernel_in_place_needs_its_response_too():
    assert not flag_range(gaussians(ALTITUDE_M, response=0.79), EVEN, ALTITUDE_M).any()
    assert not flag_range(np.zeros((3, 3)), EVEN[:3], ALTITUDE_M[:3]).any()
    assert flag_range(np.array([[0.9]]), EVEN[:1], np.array([5e4])).all()


def test_thick_layers_do_not_draw_a_kernel_to_them():
    altitude_m = np.r_[0:40e3:500.0, 40e3:80e3:4e3]
    flags = flag_range(gaussians(altitude_m + 2.5e3, altitude_m), np.ones_like(altitude_m), altitude_m)
    assert flags[(altitude_m > 30e3) & (altitude_m < 40e3)].all()


def test_a_steep_profile_has_its_range_in_mixing_ratio_too():
    apriori = np.exp(ALTITUDE_M / 6e3)
    in_mixing_ratio = apriori[:, None] * gaussians(ALTITUDE_M) / apriori
    assert flag_range(in_mixing_ratio, apriori, ALTITUDE_M)[20:40].all()
    assert not flag_range(in_mixing_ratio, EVEN, ALTITUDE_M)[20:40].any()


def test_a_kernel_that_peaks_far_away_is_out_of_range_although_the_prior_expects_little_there():
    kernel = gaussians(ALTITUDE_M) + 2 * gaussians(np.full_like(ALTITUDE_M, 40e3))
    prior_sigma = np.where(ALTITUDE_M < 70e3, 1e-3, 1.0)
    assert flag_range(gaussians(ALTITUDE_M), prior_sigma, ALTITUDE_M)[42:50].all()
    assert not flag_range(kernel, prior_sigma, ALTITUDE_M)[42:50].any()


def test_files_without_the_flag_go_by_their_response():
    data = xr.Dataset({"co_mr": (("time", "co_p"), [[0.9, 0.9, 0.5]] * 2)})
    assert in_range(data, "co").tolist() == [[True, True, False]] * 2
    joined = data.assign(co_in_range=(("time", "co_p"), [[1, 0, 0], [-1, -1, -1]]))
    assert in_range(joined, "co").tolist() == [[True, False, False], [True, True, False]]


def test_a_range_with_a_gap_is_described_with_it():
    assert describe_range(np.array([0, 1, 1, 1, 0, 1], bool), ALTITUDE_M[:6]) == "2 to 6 and 10 km"


def test_level_2_flags_what_its_kernels_say_and_figures_follow_it(small, small_k):
    one = small.retrieve(small_k).isel(time=0)
    flags = one.co_in_range.values == 1
    assert 3 < flags.sum() < len(flags) and np.all(one.co_mr.values[flags] > 0.8)
    assert np.array_equal(flags, flag_range(one.co_avkm.values, np.ones(len(flags)), one.co_z.values))
    everywhere = one.assign(co_mr=one.co_mr * 0 + 1)
    assert one.co_z.values[shown_levels(everywhere, "co")].max() <= one.co_z.values[flags].max() + 10e3
