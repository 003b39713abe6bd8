"""What becomes of a measurement before it is retrieved. Nothing here compiles."""

import dataclasses

import numpy as np
import pytest

from instruments import Batching, InputError, InputWarning, Retrieval
from instruments.files.measurement import BandData, Measurement
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from instruments.status import STATUS_NAMES, explanation
from reference import case_folder
from samples import SMALL, SMALL_HZ

Y_K = np.linspace(40, 50, 400)[None]
THERMOMETER = {"name": "ground", "kind": "ground-temperature", "noise": {"sigma_k": 1.0}}


def measurement(y_k=Y_K, frequency_hz=None, width_hz=None, **stated):
    return Measurement({"main": BandData(y_k, frequency_hz, width_hz)} | stated.pop("bands", {}), **stated)


def prepared(retrieval, level1, **options):
    (only,) = next(retrieval.pipeline.prepare(level1, **options))
    return only


@pytest.mark.parametrize(
    ("given", "status", "reason"),
    [
        (measurement(latitude_deg=100.0), "invalid_geometry", "is impossible"),
        (measurement(tangent_altitude_m=np.array([5e4])), "invalid_geometry", "the setup looks up"),
        (measurement(np.r_[Y_K, Y_K]), "invalid_geometry", "2 views and the setup 1"),
        (measurement(zenith_deg=np.array([np.nan])), "invalid_geometry", "0 of its 1 views"),
        (measurement(bands={"mian": BandData(Y_K)}, views_in_order=False), "invalid_spectrum", "Did you mean 'main'"),
        (Measurement({}), "invalid_spectrum", "no rows of the band 'main'"),
        (measurement(unit="planck"), "invalid_spectrum", "sensor.unit is rayleigh-jeans"),
        (measurement(Y_K[:, :300]), "invalid_spectrum", "300 channels and the setup 400"),
        (measurement(Y_K, SMALL_HZ, np.zeros(400)), "invalid_spectrum", "width is missing or not positive"),
        (measurement(Y_K, np.repeat(SMALL_HZ[:200], 2)), "invalid_spectrum", "missing or repeated"),
        (measurement(Y_K, SMALL_HZ / 2), "invalid_spectrum", "Check the unit and the instrument"),
    ],
)
def test_a_measurement_that_does_not_suit_the_setup_is_unusable(small, given, status, reason):
    unusable = prepared(small, given)
    assert isinstance(unusable, Unusable)
    assert STATUS_NAMES[unusable.rejection.status] == status
    assert reason in str(unusable.rejection)


def test_falling_channels_are_sorted_and_share_the_setup_s_model(small):
    rising, falling = (prepared(small, measurement(Y_K[:, ::step], SMALL_HZ[::step])) for step in (1, -1))
    np.testing.assert_array_equal(falling.observation.y_k["main"], Y_K)
    assert falling.group_key == rising.group_key


def test_more_views_than_the_setup_s_are_filled_up_to_eight_without_a_measurement(small):
    scan = prepared(small, measurement(np.r_[Y_K, Y_K], zenith_deg=np.array([50.0, 60.0])))
    assert scan.observation.zenith_deg.tolist() == [50] + [60] * 7
    assert np.isfinite(scan.observation.sigma_k["main"]).all(axis=1).tolist() == [True] * 2 + [False] * 6


def test_a_missing_band_is_left_out_with_a_warning_and_a_wrong_one_is_named():
    retrieval = Retrieval(SMALL, {"band": [THERMOMETER]})
    with pytest.warns(InputWarning, match="lacks the band ground"):
        assert np.isnan(prepared(retrieval, measurement()).observation.y_k["ground"]).all()
    in_celsius = prepared(retrieval, measurement(bands={"ground": BandData(np.array([[12.0]]))}))
    assert "band ground: 12 is implausible in kelvin" in str(in_celsius.rejection)
    twice = prepared(retrieval, measurement(bands={"ground": BandData(np.full((2, 1), 280.0))}))
    assert "2 views, which do not match" in str(twice.rejection)


def test_a_late_rejection_keeps_its_model(small):
    setup = {"atmosphere.troposphere_set": small.setup.atmosphere.file}
    late = prepared(Retrieval(SMALL, setup), measurement())
    assert isinstance(late, Prepared)
    assert "needs a sky or ground temperature" in str(late.rejection)


def test_an_atmosphere_that_lacks_a_gas_flags_its_spectrum(small):
    unusable = prepared(small, Y_K, atmospheres=dataclasses.replace(small.atmosphere(), vmr={}))
    assert STATUS_NAMES[unusable.rejection.status] == "no_atmosphere"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda small: small.retrieve([]), "no spectrum to retrieve"),
        (lambda small: small.retrieve(Y_K, [small.atmosphere()] * 2), "2 atmospheres, but not as many"),
        (lambda small: small.retrieve({"a": 1}), "a dict cannot be read as level 1"),
        (lambda small: small.retrieve(np.ones((1, 2, 400))), "have the shape"),
        (lambda small: small.stages(np.nan * Y_K), "no good channel"),
        (lambda small: Retrieval(SMALL, {"retrieve": []}).retrieve(Y_K), "retrieves nothing"),
        (lambda small: Retrieval(SMALL, {"retrieve.co": False}).simulate(jacobians=True), "there is none"),
        (lambda small: Batching(size=0), "above zero"),
    ],
)
def test_a_call_that_cannot_be_served_is_refused(small, call, cause):
    with pytest.raises(InputError, match=cause):
        call(small)


def test_the_weak_line_of_a_scan_s_top_views_is_no_suspect():
    """Each suspect that the residual takes back costs a second fit."""
    case = case_folder("odin-co")
    (member,) = next(Retrieval(case / "setup.toml").pipeline.prepare(case / "measured.csv"))
    assert not member.suspects["main"].any()


@pytest.mark.parametrize(("method", "is_advised"), [("gauss-newton", True), ("levenberg-marquardt", False)])
def test_a_reason_advises_no_method_that_is_in_use(method, is_advised):
    assert ["Levenberg" in explanation(status, method) for status in (1, 2)] == [is_advised] * 2
