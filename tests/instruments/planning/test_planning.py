"""Which measurements share a planned model, and which setups cannot be planned."""

import dataclasses

import numpy as np
import pytest

from instruments import InputError, Retrieval, load_setup
from instruments.planning.grids import grids_serve
from instruments.planning.reference import reference_for
from instruments.planning.views import plan_views
from instruments.status import Rejected
from rtcore import Absorber, zenith_for_tangent_deg
from samples import SMALL


@pytest.fixture(scope="module")
def odin():
    retrieval = Retrieval("odin-co")
    return retrieval.setup, retrieval.atmosphere()


@pytest.mark.parametrize(
    ("altitude_m", "zenith_deg", "planned_m", "planned_deg"),
    [(90.0, 30.0, 20, (60,)), (20.0, 65.0, 20, (60,)), (20.0, 75.0, 20, (60, 78)), (3580.0, 60.0, 2000, (60,))],
)
def test_an_upward_view_is_rounded_towards_a_longer_path(small, altitude_m, zenith_deg, planned_m, planned_deg):
    views = plan_views(small.setup, small.atmosphere(), altitude_m, np.array([zenith_deg]))
    assert views == (planned_m, planned_deg, False)


def test_a_scan_that_reaches_lower_than_the_setup_s_gets_lower_views(odin):
    usual, low = (plan_views(*odin, 6e5, zenith_for_tangent_deg(6e5, np.array([m]))) for m in (38e3, 34e3))
    assert (len(usual.zenith_deg), len(low.zenith_deg)) == (11, 13)
    assert max(low.zenith_deg) == pytest.approx(zenith_for_tangent_deg(6e5, 30e3))


@pytest.mark.parametrize(("zenith_deg", "cause"), [(40.0, "looks up"), (114.0, "under the lowest level")])
def test_a_view_that_the_atmosphere_cannot_serve_is_rejected(odin, zenith_deg, cause):
    with pytest.raises(Rejected, match=cause):
        plan_views(*odin, 6e5, np.array([zenith_deg]))


def test_atmospheres_share_a_reference_until_a_gas_is_four_times_as_abundant(small):
    usual = small.atmosphere()

    def humid(factor):
        return usual.with_vmr(H2O=factor * usual.vmr["H2O"])

    assert reference_for(humid(3.9), usual) is usual
    np.testing.assert_allclose(reference_for(humid(9.0), usual).vmr["H2O"], 4 * usual.vmr["H2O"])
    assert reference_for(usual, humid(0.0)) is usual
    on_other_levels = usual.on_pressures(np.geomspace(1e5, 0.01, 16))
    assert reference_for(on_other_levels, usual) is on_other_levels


def test_grids_serve_an_absorber_whose_values_are_within_a_quarter(small):
    lines = small.lines()

    def absorber(factor, models=()):
        return Absorber.of(dataclasses.replace(lines, air_width_hz_pa=factor * lines.air_width_hz_pa), models)

    assert grids_serve(absorber(1.0), absorber(1.2))
    assert not grids_serve(absorber(1.0), absorber(2.0))
    assert not grids_serve(absorber(1.0), absorber(1.0, ["H2O-PWR98"]))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sensor.mixer": {"lo_hz": 230.53e9, "image_gain": 0.1}}, "on one side of all channels"),
        ({"sensor.mixer": {"lo_hz": 229e9, "offset_hz": [-1e9, 1e9], "gain": [1, 1]}}, "gain table must reach"),
        ({"sensor.antenna": {"offset_deg": [-1, 0, 1], "gain": [-3, 9, -3]}}, "not in dB"),
        ({"sensor.antenna": {"fwhm_deg": 1, "smear_m": 1e3}}, "for limb scans"),
        ({"sensor.channels.width_hz": [1e5, 1e5]}, "one for each of 400"),
        ({"sensor.channels": {"frequency_hz": [230e9, 230e9], "width_hz": 1e5}}, "distinct sky frequencies"),
        ({"sensor.channels": {"frequency_hz": [230e9, 230.01e9, 230.035e9]}}, "not evenly spaced"),
    ],
)
def test_a_sensor_that_cannot_be_planned_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Retrieval(SMALL, changes).lines()


def test_lines_without_widths_get_those_of_the_built_in_catalogue(tmp_path):
    (tmp_path / "co.cat").write_text("  230538.0000  0.0005 -4.1197 2    3.8450  5 -28001 101 2           1\n")
    setup = load_setup(SMALL, {"absorption.lines": tmp_path / "co.cat", "absorption.widths": "built-in"})
    assert Retrieval(setup).lines().air_width_hz_pa == pytest.approx(2.2e4, rel=0.05)
