import numpy as np
import pytest

from instruments import Retrieval
from samples import SMALL


@pytest.mark.slow
def test_a_stretch_and_a_pressure_shift_are_recovered():
    first_hz, middle_hz, stretch = 230.533e9, 230.533e9 + 199.5 * 100e3, 1.002
    stretched = {"first_hz": middle_hz + stretch * (first_hz - middle_hz), "spacing_hz": stretch * 100e3}
    shifted = [{"species": "CO", "air_shift_hz_pa": 3000.0}]
    y_k = Retrieval(SMALL, {"sensor.channels": stretched, "absorption.line": shifted}).simulate().y.values
    entries = [
        {"kind": "frequency-stretch", "sigma": 2e-3},
        {"kind": "line-air-shift", "species": "CO", "sigma_hz_pa": 1e4},
    ]
    retrieval = Retrieval(SMALL, {"sensor.channels.first_hz": first_hz, "retrieve": entries, "noise.sigma_k": 0.003})
    level2 = retrieval.retrieve(y_k)
    catalogue_hz_pa = retrieval.lines().air_shift_hz_pa[0]
    assert level2.status == 0
    assert level2.freq_stretch_x.item() == pytest.approx(stretch, abs=2e-5)
    assert level2.co_line_air_shift_x.item() + catalogue_hz_pa == pytest.approx(3000, rel=0.05)
    assert np.isfinite(level2.freq_stretch_eo).all()
