import dataclasses

import numpy as np
import pytest

from rtcore import Absorber, Atmosphere, LineList, absorption_per_m, built_in_lines
from rtcore.absorption.shared_lines import held_by_models
from rtcore.models import model_coefficients

LINES = built_in_lines(["H2O", "O2"])
AIR = Atmosphere(
    pressure_pa=np.array([9e4, 1e4, 100.0, 0.01]),
    altitude_m=np.array([1e3, 16e3, 48e3, 105e3]),
    temperature_k=np.full(4, 296.0),
    vmr={"H2O": np.full(4, 5e-6), "O2": np.full(4, 0.20946)},
)


def line_at(frequency_hz):
    return LINES[(abs(LINES.frequency_hz - frequency_hz) < 1e6) & (LINES.isotopologue == 1)]


@pytest.mark.parametrize(
    ("model", "count"), [("H2O-PWR98", 15), ("H2O-PWR2022", 20), ("O2-PWR93", 40), ("O2-PWR98", 40), ("O2-PWR2022", 49)]
)
def test_each_line_of_a_model_is_found_in_the_built_in_catalogue_and_no_other(model, count):
    assert held_by_models(LINES, {model: model_coefficients(model, {})})[model].sum() == count


def test_a_model_whose_lines_are_switched_off_holds_none():
    assert not held_by_models(LINES, {"O2-PWR98": model_coefficients("O2-PWR98", {"lines": 0.0})})


@pytest.mark.parametrize(
    ("model", "centre_hz"),
    [("H2O-PWR98", 22.235e9), ("H2O-PWR2022", 183.31e9), ("O2-PWR98", 118.75e9), ("O2-PWR2022", 60.3061e9)],
)
@pytest.mark.filterwarnings("error")
def test_a_line_counts_once_and_gains_its_doppler_core(model, centre_hz):
    line = line_at(centre_hz)
    at_hz = line.frequency_hz + np.array([0.0, 30e6, -500e6, 3e9])
    both, of_model = (absorption_per_m(Absorber.of(lines, [model]), AIR, at_hz) for lines in (line, None))
    np.testing.assert_allclose(both[:3], of_model[:3], rtol=0.07)  # by which the two sources differ
    assert both[3, 0] == pytest.approx(absorption_per_m(Absorber.of(line), AIR, at_hz)[3, 0], rel=1e-3)


def test_a_line_with_its_own_mixing_takes_the_models_place_whole():
    """With the model's own values, neither a missing nor a doubled mixing term can hide."""
    model = model_coefficients("O2-PWR98", {})
    row = int(abs(model["frequency_ghz"] - 60.306).argmin())
    air = dataclasses.replace(AIR, temperature_k=np.full(4, 300.0))
    plain = LineList.from_columns(
        species="O2",
        frequency_hz=1e9 * model["frequency_ghz"][row],
        intensity_m2hz=1e-4 * model["s"][row] * (300 / 296) ** 1.8,
        lower_energy_k=300 * model["b"][row],
        air_width_hz_pa=1e4 * model["w"][row],
        self_width_hz_pa=1e4 * model["w"][row],
        temperature_exponent=0.0,
    )
    mixed = dataclasses.replace(plain, air_mixing_per_pa=np.array([1e-5 * model["y"][row]]))
    at_hz = np.array([50e9, 59e9, 60.5e9, 70e9])
    expected = absorption_per_m(Absorber.of(None, ["O2-PWR98"]), air, at_hz)[:2]
    for line in (plain, mixed):
        np.testing.assert_allclose(
            absorption_per_m(Absorber.of(line, ["O2-PWR98"]), air, at_hz)[:2], expected, rtol=3e-3
        )
