"""Tables as a switched receiver writes them: ratios against the intermediate frequency."""

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval
from samples import SMALL, SMALL_HZ, write_csv


@pytest.mark.parametrize("lo_hz", [226e9, 235e9])
def test_intermediate_frequencies_go_into_the_sideband_of_the_setup(tmp_path, small_k, lo_hz):
    path = write_csv(tmp_path / "raw.csv", if_mhz=abs(SMALL_HZ - lo_hz) / 1e6, ratio=small_k / 500, Tsys_K=500.0)
    retrieval = Retrieval(SMALL, {"sensor.mixer": {"lo_hz": lo_hz, "image_gain": 0.0}})
    member = retrieval.pipeline.prepare_one(path, 0)
    assert member.spectra["main"].channels.frequency_hz == pytest.approx(SMALL_HZ, abs=1)
    assert member.spectra["main"].y_k[0] == pytest.approx(small_k) and not member.measurement.flags


def test_ratios_without_a_measured_system_temperature_are_in_doubt(tmp_path, small, small_k):
    path = write_csv(tmp_path / "raw.csv", frequency_hz=SMALL_HZ, ratio=small_k / 500)
    with pytest.warns(InputWarning, match="not calibrated.*500 K"):
        level2 = Retrieval(SMALL, {"level1.system_temperature_k": 500}).retrieve(path)
    assert level2.quality == 8 and np.allclose(level2.co_x, small.retrieve(small_k).co_x, rtol=1e-5, atol=0)
    with pytest.raises(InputError, match=r"level1\.system_temperature_k"):
        small.retrieve(path)
    with pytest.raises(InputError, match="need the oscillator"):
        small.retrieve(write_csv(tmp_path / "if.csv", if_hz=SMALL_HZ - 226e9, tb_k=small_k))
