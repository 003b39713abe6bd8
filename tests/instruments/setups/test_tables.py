"""Each table's own rules, and the rules for changing a setup."""

import numpy as np
import pytest

from instruments import InputError, load_setup
from instruments.setups.load import active_periods, with_periods
from samples import SMALL

THERMOMETER = {"name": "ground", "kind": "ground-temperature", "noise": {}}
SENSOR = {"unit": "rayleigh-jeans", "channels": {"frequency_hz": 2e10, "width_hz": 1e6}}
LIMB = {"observer": {"altitude_m": 6e5, "tangent_altitude_m": 5e4}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observer.altitude_m": True}, "not true or false"),
        ({"observer.time": 2020}, "must be a date"),
        ({"observer.zenith_angle_deg": False}, "exactly one of zenith_angle_deg"),
        ({"absorption.line": [{"species": "CO", "intensity_m2hz": 1e-17}]}, "say which line"),
        ({"absorption.coefficients": {"O2-PWR98": {"scale": 2}}}, "not in models"),
        ({"absorption.species": ["CO", "co"]}, "holds a name twice"),
        ({"atmosphere.liquid_water_kg_m3": {"pressure_pa": [1, 2], "value": 1}}, "same length"),
        ({"atmosphere.liquid_water_kg_m3": {"altitude_m": [1, 3, 2], "value": [1, 2, 3]}}, "out of order"),
        ({"sensor.channels.spacing_hz": 0}, "not zero"),
        ({"sensor.channel_response": {"shape": "sinc2", "fwhm_hz": 1e5}}, "belongs to shape"),
        ({"sensor.channel_response": {"shape": "sinc2", "gain": [1]}}, "a table belongs to"),
        ({"sensor.antenna": {"fwhm_deg": 1, "smear_deg": 1, "smear_m": 1}}, "not both"),
        ({"sensor.loads.hot_k": 50}, "above cold_k"),
        ({"noise.sigma_k": 0}, "above zero"),
        ({"noise.sigma_k": "wing"}, "needs wing_hz"),
        ({"band": [THERMOMETER | {"name": "main"}]}, "its own name"),
        ({"band": [THERMOMETER | {"sensor": SENSOR}]}, "must not have one"),
        ({"band": [{"name": "sky", "noise": {}, "sensor": SENSOR | {"unit": "planck"}}]}, "unit of"),
        (LIMB | {"band": [{"name": "sky", "noise": {}, "sensor": SENSOR, "zenith_angle_deg": 0}]}, "share its views"),
        ({"recovery.line_hz": 230e9}, "for limb scans"),
        ({"observer": {"altitude_m": 1, "altitude_km": 1}}, "given twice"),
        ({"observer.altitude_km": "high"}, "must be a number"),
        ({"retrieve": [{"kind": "pointing", "remove": True}]}, "no entry 'pointing' to remove"),
        ({"name.first": "a"}, "is a value, not a table"),
        ({"": 1}, "is not a key"),
    ],
)
def test_a_broken_rule_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_setup(SMALL, changes)


def test_what_a_setup_extends_must_be_a_name():
    with pytest.raises(InputError, match="extends must be the name"):
        load_setup({"extends": 3})


def test_a_key_finds_its_entry_by_position_and_takes_other_units():
    setup = load_setup(SMALL, {"retrieve.1": False, "retrieve.0.altitude_km": [50, 60.5]})
    assert [(entry.kind, entry.altitude_m) for entry in setup.retrieve] == [("gas", [50e3, 60.5e3])]


def test_a_key_that_the_user_sets_holds_in_every_period():
    entries = [{"kind": "gas", "species": "CO", "sigma": 0.9}, {"kind": "polynomial-baseline", "sigma_k": 9}]
    dated = load_setup(SMALL, {"period": [{"start": "2020-01-01", "noise": {"sigma_k": 9}, "retrieve": entries}]})
    changed = load_setup(dated, {"noise.sigma_k": 1, "retrieve.co.sigma": 0.1, "retrieve.polynomial-baseline": False})
    in_period = with_periods(changed, active_periods(changed, np.datetime64("2021-01-01")))
    assert in_period.noise.sigma_k == [1]
    assert [entry.sigma for entry in in_period.retrieve] == [[0.1]]


def test_a_curve_against_altitude(small):
    setup = load_setup(SMALL, {"retrieve.co.sigma": {"altitude_km": [20, 80], "value": [0.2, 0.8]}})
    air = small.atmosphere()
    np.testing.assert_allclose(
        setup.retrieve[0].sigma.at(air.pressure_pa, air), np.clip(air.altitude_m / 1e5, 0.2, 0.8)
    )


def test_another_unit_in_a_denominator_divides():
    changes = {
        "absorption.line": [{"species": "CO", "air_width_hz_hpa": 2.2e6, "air_shift_hz_hpa": 500}],
        "retrieve": [{"kind": "wind", "sigma_m_h": 36000}],
        "recovery": {"line_ghz": 230.538, "slope_threshold_k_km": -4.5},
    }
    setup = load_setup(SMALL, LIMB | changes)
    (line,) = setup.absorption.line
    assert (line.air_width_hz_pa, line.air_shift_hz_pa) == (2.2e4, 5)
    assert setup.retrieve[-1].sigma_m_s == [10]
    assert (setup.recovery.line_hz, setup.recovery.slope_threshold_k_m) == (230.538e9, -0.0045)
