"""An atmosphere that ends low, a coarse path, and input that is too large. Nothing here is compiled."""

import dataclasses

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval
from instruments.execution import memory
from instruments.planning.shortfalls import warn_of_missing_cores
from instruments.planning.spectrometer import SkyWindows
from instruments.retrieval.inputs.preparation import Prepared
from rtcore import Absorber
from rtcore.catalogues.line_csv import line_csv_text
from samples import CORAM, SMALL

pytestmark = pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")


def prepared(retrieval, views=1, air=None):
    return next(retrieval.pipeline.prepare(np.zeros((1, views, 400)), atmospheres=air))[0]


def up_to(top_pa):
    air = Retrieval(SMALL).atmosphere()
    return air.on_pressures(air.pressure_pa[air.pressure_pa >= top_pa])


def test_a_retrieval_under_a_top_in_the_stratosphere_is_refused_and_one_in_the_mesosphere_warned_of():
    retrieval = Retrieval(SMALL, {"atmosphere.pressure_pa": False})
    with pytest.raises(InputError, match=r"ends at 1000 Pa, and the air above would add about 1\.\d K.*climatology"):
        retrieval.retrieve(np.zeros(400), up_to(1000))
    with pytest.warns(InputWarning, match="ends at 3 Pa"):
        assert isinstance(prepared(retrieval, air=up_to(3)), Prepared)
    assert isinstance(prepared(retrieval, air=up_to(0.005)), Prepared)


def test_a_top_that_the_setup_asks_for_is_only_warned_of():
    with pytest.warns(InputWarning, match="ends at 1000 Pa"):
        assert isinstance(prepared(Retrieval(SMALL, {"atmosphere.top_pa": 1000})), Prepared)


def test_the_cure_for_a_low_top_works(tmp_path):
    header, *rows = (CORAM / "atmosphere.csv").read_text().splitlines()
    (tmp_path / "low.csv").write_text("\n".join([header, *(row for row in rows if float(row.split(",")[0]) > 1)]))
    changes = {"atmosphere.pressure_pa": False, "atmosphere.climatology": "mipas", "atmosphere.top_pa": 0.005}
    with pytest.warns(InputWarning, match="the climatology continues it"):
        member = prepared(Retrieval(SMALL, changes, atmosphere=tmp_path / "low.csv"))
    assert (member.planned.levels_pa[-1], member.planned.missing_above_k) == (pytest.approx(0.005), 0)


def test_a_coarse_path_is_warned_of_and_fine_grids_are_not():
    changes = {"atmosphere.pressure_pa": [100728.3, 100.0, 0.01], "grids.path_step_m": 1e5}
    with pytest.warns(InputWarning, match="grids.path_step_m is too coarse"):
        Retrieval(SMALL, changes).lines()
    fine_hz = np.arange(230.51e9, 230.566e9, 50e3)
    assert len(Retrieval(SMALL, {"grids.path_step_m": 1000.0, "grids.frequency_hz": fine_hz}).lines())


def test_a_scan_that_cannot_fit_in_memory_is_refused_before_it_is_compiled(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda device: 1e9)
    retrieval = Retrieval(SMALL, {"observer.zenith_angle_deg": np.linspace(10, 70, 500)})
    with pytest.raises(InputError, match=r"500 views of 400 channels, it needs about 1\.\d+ GB.*Average neighbouring"):
        retrieval.retrieve(np.zeros((1, 500, 400)))
    assert isinstance(
        prepared(Retrieval(SMALL, {"observer.zenith_angle_deg": np.linspace(10, 70, 100)}), 100), Prepared
    )


def test_thousands_of_lines_in_the_band_that_no_compiled_loop_sums_are_refused_before_they_are_planned(tmp_path):
    line = Retrieval(SMALL).lines()[np.zeros(9000, int)]
    many = dataclasses.replace(line, frequency_hz=np.linspace(230.1e9, 231.1e9, 9000))
    (tmp_path / "many.csv").write_text(line_csv_text(many))
    changes = {
        "absorption.lines": tmp_path / "many.csv",
        "absorption.shape": "doppler",
        "sensor.channels.spacing_hz": 1e6,
    }
    with pytest.raises(InputError, match=r"planning 9000 lines.* on 16 levels.*the limit is.*Use fewer lines"):
        Retrieval(SMALL, changes | {"sensor.channels.first_hz": 230.1e9, "sensor.channels.count": 1000}).lines()


def test_a_models_line_whose_core_the_channels_show_is_warned_of():
    absorber, windows = Absorber.of(models=["H2O-PWR2022"]), SkyWindows(np.array([[22.2e9, 22.3e9]]), np.ones(1))
    with pytest.warns(InputWarning, match=r"22\.2351 GHz.*no Doppler width. Add H2O") as caught:
        for width_hz in (30e3, 10e6):
            warn_of_missing_cores(absorber, windows, width_hz)
    assert len(caught) == 1
