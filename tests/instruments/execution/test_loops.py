import numpy as np

from instruments import Retrieval
from instruments.execution import programs
from rtcore.transfer.looped import LoopedBranch
from samples import SMALL

SCAN = {
    "observer.altitude_m": 600e3,
    "observer.tangent_altitude_m": [50e3, 60e3, 70e3],
    "sensor.antenna": {"fwhm_deg": 0.03},
    "noise.sigma_k": 2.0,
    "retrieve": [{"kind": "pointing", "sigma_deg": 0.01}],
}


def test_a_limb_scan_is_walked_by_numba_and_gives_the_same_where_xla_refuses_that(monkeypatch):
    walked, walk = [], LoopedBranch.walk
    monkeypatch.setattr(LoopedBranch, "walk", lambda *given, **named: (walked.append(1), walk(*given, **named))[1])
    retrieval = Retrieval(SMALL, SCAN)
    air = retrieval.atmosphere()
    scan = retrieval.simulate(air.with_vmr(CO=1.3 * air.vmr["CO"]), noise_seed=0)
    looped = retrieval.retrieve(scan)
    assert looped.status == 0 and walked == [1]

    monkeypatch.setattr(programs, "register_loops", lambda: False)
    monkeypatch.setattr(programs, "_PROGRAMS", {})
    plain = retrieval.retrieve(scan)
    assert walked == [1] and programs.program_count() == 1
    for name in ("co_x", "co_eo", "pointing_x", "yf"):
        np.testing.assert_allclose(looped[name], plain[name], rtol=1e-6)
