import numpy as np
import pytest

from oem.diagnostics import kernel_width_and_offset

KM = np.arange(60.0)


def lobe(at_km, height=1.0):
    return height * np.exp(-4 * np.log(2) * ((KM - at_km) / 8) ** 2)


def at_20_km(row):
    return [float(values[20]) for values in kernel_width_and_offset(np.tile(row, (60, 1)), KM)]


@pytest.mark.parametrize("other", [0, lobe(45, 0.4), lobe(45, -0.8)])
def test_a_lesser_lobe_leaves_the_main_one_s_width_and_offset(other):
    assert at_20_km(lobe(22) + other) == pytest.approx([8, 2], abs=0.01)


@pytest.mark.parametrize("other", [lobe(45, 1.1), lobe(45, 0.7), lobe(33, 0.95), lobe(45, -1.5)])
def test_a_kernel_without_one_main_lobe_has_neither(other):
    assert np.isnan(at_20_km(lobe(22) + other)).all()
