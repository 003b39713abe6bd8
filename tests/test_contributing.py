"""The examples of CONTRIBUTING.md do what it says, once each is added to its table."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import instruments
import rtcore
from instruments import Retrieval
from instruments.elements.json_schema import setup_json_schema
from instruments.elements.kinds import KINDS
from rtcore.models import MODELS
from samples import SMALL, SMALL_HZ, write_csv


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    page = (Path(__file__).parents[1] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    script = tmp_path_factory.mktemp("contributing") / "examples.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), encoding="utf-8")
    return runpy.run_path(script)


def test_a_new_kind_needs_one_class_and_one_row(examples, monkeypatch):
    monkeypatch.setitem(KINDS, "window-temperature", examples["WindowTemperature"])
    window = {"sensor.window.transmittance": 0.9, "retrieve": []}
    warmer = Retrieval(SMALL, window | {"sensor.window.temperature_k": 297.0}).simulate()
    setup = Retrieval(SMALL, window).setup
    level2 = Retrieval(setup, {"retrieve": [{"kind": "window-temperature", "sigma_k": 10}]}).retrieve(warmer)
    assert level2.window_temperature_x.item() == pytest.approx(7, abs=0.01)
    assert level2.window_temperature_x.units == "K"
    assert "sigma_k" in setup_json_schema()["$defs"]["WindowTemperature"]["properties"]


def test_a_new_model_needs_one_function_and_one_row(examples, monkeypatch, small):
    monkeypatch.setitem(MODELS, "H2O-Toy", examples["TOY"])
    air = small.atmosphere()
    setup = instruments.load_setup(SMALL, {"absorption.models": "h2o-toy"})
    absorber = rtcore.Absorber.of(models={setup.absorption.models[0]: {"c": 1e-34}})
    expected = 1e-12 * air.vmr["H2O"] * air.pressure_pa**2
    np.testing.assert_allclose(rtcore.absorption_per_m(absorber, air, 1e11)[:, 0], expected)


def test_a_new_reader_s_measurement_can_be_retrieved(examples, small, tmp_path):
    path = write_csv(tmp_path / "y.txt", **{"Sky frequency (GHz)": SMALL_HZ / 1e9, "Antenna temperature": 50.0})
    (prepared,) = next(small.pipeline.prepare(examples["read_station_table"](path)))
    assert prepared.rejection is None
    assert prepared.observation.y_k["main"].tolist() == [[50.0] * 400]
