import numpy as np
import pytest

from instruments import InputError, Retrieval, load_setup
from samples import SMALL, SMALL_HZ

EDGES_HZ = [SMALL_HZ[100] - 50e3, SMALL_HZ[190] - 50e3]
SUB_BAND = np.searchsorted(EDGES_HZ, SMALL_HZ)
OFFSETS_K = np.array([1.5, -2.0, 0.7])


def with_sub_bands(sigma_k=(5.0,), **changes):
    setup = load_setup(SMALL)
    gases = [entry.model_dump(exclude_none=True) for entry in setup.retrieve if entry.kind == "gas"]
    baseline = {"kind": "polynomial-baseline", "sigma_k": list(sigma_k), "per_sub_band": True}
    setup = load_setup(setup, {"retrieve": []})
    return Retrieval(setup, {"retrieve": [*gases, baseline], "sensor.sub_band_edges_hz": EDGES_HZ, **changes})


@pytest.mark.parametrize("bin_size", [1, 7])
def test_each_sub_band_gets_its_own_offset_also_where_a_bin_holds_an_edge(small, bin_size):
    clean_k = small.simulate().y.values[0]
    one = with_sub_bands(**{"sensor.bin": bin_size}).retrieve(clean_k + OFFSETS_K[SUB_BAND]).isel(time=0)
    assert one.status == 0 and one.poly_fit_x.values == pytest.approx(OFFSETS_K, abs=0.01)
    assert abs((one.co_x - one.co_xa) / one.co_eo).max() < 0.1


def test_the_orders_of_a_sub_band_lie_together_and_one_without_channels_keeps_its_a_priori(small):
    slope_k = np.zeros(len(SMALL_HZ))
    slope_k[SUB_BAND == 1] = np.linspace(-0.5, 0.5, 90)
    retrieval = with_sub_bands([5.0, 5.0], **{"sensor.sub_band_edges_hz": [*EDGES_HZ, 231e9]})
    one = retrieval.retrieve(small.simulate().y.values[0] + slope_k).isel(time=0)
    assert one.poly_fit_x.values == pytest.approx([0, 0, 0, 0.5, 0, 0, 0, 0], abs=0.01)


def test_a_dead_module_is_left_out_and_a_single_zero_is_not_taken_for_one(small):
    y_k = np.where(SUB_BAND == 0, 0.0, small.simulate().y.values[0])
    y_k[300] = 0.0
    one = with_sub_bands(**{"checks.bad_channels": False}).retrieve(y_k).isel(time=0)
    assert np.array_equal(one.bad_channels.values == 1, SUB_BAND == 0)


def test_sub_bands_that_are_not_known_are_refused():
    with pytest.raises(InputError, match=r"sensor\.sub_band_edges_hz"):
        with_sub_bands(**{"sensor.sub_band_edges_hz": False})
    with pytest.raises(InputError, match="per_sub_band or recovery"):
        load_setup("odin-co", {"sensor.sub_band_edges_hz": 576.3e9, "retrieve.polynomial-baseline.per_sub_band": True})
