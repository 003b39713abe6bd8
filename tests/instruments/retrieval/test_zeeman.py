"""The Zeeman effect through a setup: receivers, IGRF, retrievals of the field, refusals and warnings."""

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval, error_budget, load_setup
from reference import case_folder
from rtcore.errors import collect_input_warnings

CASE = case_folder("zeeman-118") / "setup.toml"
CHANNELS = {"first_hz": 118.748e9, "spacing_hz": 50e3, "count": 96}
SMALL = {
    "observer": {"zenith_angle_deg": 60.0, "azimuth_deg": 135.0},
    "sensor": {"channels": CHANNELS, "polarisation": "vertical"},
    "grids.tolerance_k": 0.2,
}
IGRF = {
    "atmosphere.magnetic_field_t": "igrf",
    "observer.latitude_deg": 47.0,
    "observer.longitude_deg": 7.0,
    "observer.time": "2020-01-01T00:00",
}


def planned(changes, source=CASE):
    """The warnings of planning it."""
    return collect_input_warnings(lambda: Retrieval(source, SMALL | changes if source == CASE else changes).lines())[1]


@pytest.mark.parametrize(
    ("sensor", "weights"),
    [
        ({"polarisation": "Right circular"}, [1, 0, 0, -1]),
        ({"polarisation": "vertical", "polarisation_angle_deg": 45.0}, [1, 0, 1, 0]),
        ({"polarisation": "plus_45", "polarisation_angle_deg": 45.0}, [1, -1, 0, 0]),
        ({"polarisation": [1, 0.6, 0, 0.8], "polarisation_angle_deg": -90.0}, [1, -0.6, 0, 0.8]),
    ],
)
def test_a_polarisation_is_a_name_or_weights_and_may_be_turned(sensor, weights):
    np.testing.assert_allclose(load_setup(CASE, {"sensor": sensor}).sensor.stokes_weights, weights, atol=1e-15)


def test_the_field_may_be_in_nanotesla():
    assert load_setup(CASE, {"atmosphere.magnetic_field_nt": [0, 2e4, -4e4]}).atmosphere.magnetic_field_t == [
        0,
        2e-5,
        -4e-5,
    ]


def test_each_band_sees_its_own_polarisation():
    def band(name, **keys):
        sensor = {
            "unit": "rayleigh-jeans",
            "channels": CHANNELS,
            "channel_response": {"shape": "gaussian", "fwhm_hz": 30e3},
        }
        return {"name": name, "sensor": sensor | keys, "noise": {"sigma_k": 0.2}}

    bands = [
        band("across", polarisation="horizontal"),
        band("both", polarisation="total"),
        band("q", polarisation=[0, 1, 0, 0], window={"transmittance": 0.5}),
        band("mirrored", polarisation="vertical", polarisation_angle_deg=-45.0, polarisation_per_azimuth=1),
    ]
    seen = Retrieval(CASE, SMALL | {"band": bands}).simulate()
    vertical_k, horizontal_k = seen.y.values, seen.across_y.values
    assert abs(vertical_k - horizontal_k).max() > 10
    np.testing.assert_allclose(seen.both_y, (vertical_k + horizontal_k) / 2, atol=1e-8)
    np.testing.assert_allclose(seen.q_y, 0.5 * (vertical_k - horizontal_k) / 2, atol=1e-8)  # the window emits no Q
    np.testing.assert_allclose(seen.mirrored_y, horizontal_k, atol=1e-8)


def test_the_field_and_the_receiver_s_angle_are_retrieved():
    east, north, up = 1e-6, 2.2e-5, -4.2e-5
    declination, inclination = np.arctan2(east, north), np.arctan2(-up, np.hypot(east, north))
    declination, inclination = declination + np.radians(3), inclination - np.radians(2)
    direction = np.r_[np.cos(inclination) * np.r_[np.sin(declination), np.cos(declination)], -np.sin(inclination)]
    views = {"observer.zenith_angle_deg": [30.0, 60.0], "observer.azimuth_deg": [20.0, 135.0]}
    truth = {
        "atmosphere.magnetic_field_t": 1.02 * np.linalg.norm([east, north, up]) * direction,
        "sensor.polarisation_angle_deg": 4.0,
    }
    state = [
        {"kind": "magnetic-field-strength", "sigma": 0.02},
        *({"kind": kind, "sigma_deg": 5.0} for kind in ("magnetic-field-inclination", "magnetic-field-declination")),
        {"kind": "polarisation-angle", "sigma_deg": 5.0},
    ]
    level1 = Retrieval(CASE, SMALL | views | truth).simulate()
    retrieval = Retrieval(CASE, SMALL | views | {"retrieve": state})
    one = retrieval.retrieve(level1).isel(time=0)
    assert one.status == 0
    assert one.magnetic_field_strength_x.item() == pytest.approx(1.02, abs=1e-4)
    found_deg = [
        one[f"{name}_x"].item()
        for name in ("magnetic_field_inclination", "magnetic_field_declination", "polarisation_angle")
    ]
    assert found_deg == pytest.approx([-2, 3, 4], abs=0.05)

    # What the model lacks at a split line is no bad channel, though it is narrow.
    y_k = level1.y.values.copy()
    y_k[0, 58:63] += [2, 4, 5, 4, 2]
    wrong = retrieval.retrieve(level1.assign(y=level1.y.copy(data=y_k))).isel(time=0)
    assert "the split line at 118.7510 GHz does not follow the model" in wrong.reason.item()


@pytest.mark.full
def test_the_field_counts_in_the_error_budget_of_a_state_without_a_gas():
    changes = {
        "retrieve": [{"kind": "temperature", "sigma_k": 5.0, "pressure_pa": [3.0, 0.3, 0.03]}],
        "uncertainty": [{"kind": "magnetic-field-strength", "sigma": 2e-4}],
    }
    retrieval = Retrieval(CASE, SMALL | changes)
    linear_k = error_budget(retrieval, retrieval.simulate()).temperature_error.values[0, 0]
    stronger = {"atmosphere.magnetic_field_t": 1.0002 * np.array(retrieval.setup.atmosphere.magnetic_field_t)}
    level2 = error_budget(retrieval, Retrieval(CASE, SMALL | stronger).simulate())
    assert abs(linear_k).max() > 0.01
    np.testing.assert_allclose(
        (level2.temperature_xa - level2.temperature_x)[0], linear_k, atol=0.2 * abs(linear_k).max()
    )


@pytest.mark.full
def test_igrf_follows_each_measurement_s_place_and_one_without_it_is_flagged():
    state = {"retrieve": [{"kind": "magnetic-field-strength", "sigma": 0.01}]}
    in_brazil = {"observer.latitude_deg": -25.0, "observer.longitude_deg": -55.0}
    level1 = Retrieval(CASE, SMALL | IGRF | in_brazil).simulate()
    undated = level1.assign(time=np.datetime64("1850-01-01", "ns"))
    level2 = Retrieval(CASE, SMALL | IGRF | state).retrieve([undated, level1]).sortby("time")
    assert level2.status.values.tolist() == [14, 0]
    assert "IGRF covers" in level2.reason.values[0]
    assert level2.magnetic_field_strength_x.values[1] == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atmosphere.magnetic_field_t": False}, "needs a magnetic field. Set atmosphere.magnetic_field_t"),
        ({"observer.azimuth_deg": False}, "needs azimuths, and a view has none"),
        (
            {
                "absorption.lines": str(case_folder("coram") / "lines.csv"),
                "absorption.species": "CO",
                "atmosphere.climatology": "afgl-tropical",
            },
            "no line has quantum",
        ),
        (IGRF | {"observer.time": False}, "IGRF needs the date and the place"),
        ({"atmosphere.magnetic_field_t": [1e3, 2e4, -4e4]}, "Give it in tesla"),
        ({"atmosphere.magnetic_field_t": 5e-5}, r"three numbers, \[east, north, up\]"),
        ({"sensor.polarisation": "verticle"}, "Did you mean 'vertical'"),
        ({"sensor.polarisation": [1, 1]}, "give four weights"),
        ({"sensor.polarisation": False, "sensor.polarisation_angle_deg": 10.0}, "turns a linear polarisation"),
        ({"absorption.line": [{"species": "O2", "j_upper": 2}]}, "say which line"),
        (
            {"absorption.line": [{"species": "O2", "near_hz": 118.7503e9, "j_upper": 2}]},
            "no dipole transition connects",
        ),
        (
            {"absorption.zeeman": False, "retrieve": [{"kind": "magnetic-field-strength", "sigma": 0.1}]},
            "acts only through the Zeeman effect",
        ),
        (
            {"sensor.polarisation": "left-circular", "retrieve": [{"kind": "polarisation-angle", "sigma_deg": 5.0}]},
            "sees neither Q nor U",
        ),
    ],
)
def test_what_the_effect_lacks_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Retrieval(load_setup(CASE, SMALL), changes).simulate()


OFF = {"absorption.zeeman": False}
UNSPLIT = "O2 line at 118.7503 GHz, which the Earth's field splits"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, None),
        (OFF, UNSPLIT),
        (OFF | {"absorption.lines": False, "absorption.species": [], "absorption.models": "O2-PWR98"}, UNSPLIT),
        (
            OFF | {"sensor.channels.first_hz": 110.748e9, "sensor.mixer": {"lo_hz": 114.75e9, "image_gain": 0.5}},
            UNSPLIT,
        ),
        (OFF | {"sensor.exclude_hz": [118.748e9, 118.7525e9]}, None),
        (OFF | {"sensor.channels.spacing_hz": 5e6}, None),
        (OFF | {"sensor.channels.first_hz": 118.76e9}, None),
        ({"sensor.polarisation": False}, "sensor.polarisation is not given"),
        ({"sensor.polarisation": False, "sensor.channels.first_hz": 118.8e9}, None),
        ({"sensor.polarisation": [0.5, 0.5, 0, 0]}, "scales the whole spectrum"),
        ({"sensor.polarisation": [1, 1, 1, 0]}, "more than fully polarised"),
    ],
)
def test_a_resolved_line_without_the_effect_and_a_doubtful_receiver_are_warned_of(changes, message):
    said = " ".join(remark for remark in planned(changes) if "has no effect without the Zeeman" not in remark)
    assert message in said if message else not said


def test_a_line_without_quantum_numbers_beside_one_with_them_is_warned_of(tmp_path):
    header, row = (CASE.parent / "lines.csv").read_text().splitlines()
    other = ",".join(["O2", "1", "118751500000", *row.split(",")[3:9], *[""] * 4])
    (tmp_path / "lines.csv").write_text("\n".join([header, row, other]))
    with pytest.warns(InputWarning, match="118.7515 GHz.*Give it quantum numbers"):
        Retrieval(CASE, SMALL | {"absorption.lines": str(tmp_path / "lines.csv")}).lines()


def test_far_lines_of_rare_oxygen_are_left_to_the_model_in_its_band():
    near = {"sensor.channels": [{"first_hz": 53.06e9, "spacing_hz": 5e6, "count": 4}], "absorption.zeeman": False}
    lines = Retrieval("oxygen-53", near | {"absorption.selection_tolerance_k": 0.02}).lines()
    assert abs(lines.frequency_hz - 52.8e9).max() < 0.4e9
