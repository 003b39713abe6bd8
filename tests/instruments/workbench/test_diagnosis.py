"""Finding the cause of a residual, and of an error that no residual shows."""

import tomllib

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, JointRetrieval, Retrieval, diagnose, load_setup, plot
from instruments.retrieval.diagnosis.bins import Bins
from instruments.retrieval.diagnosis.patterns import own_trials, patterns_k
from instruments.status import Outcome
from samples import SMALL, SMALL_HZ, era5, level1, noisy, write_csv

SECOND_LINE = {"species": "O3", "near_hz": 231.281511e9}
# Two lines of ozone, each in its own piece of the band.
TWO_LINES = {
    "absorption.lines": False,
    "absorption.species": ["O3"],
    "sensor.channels": [{"first_hz": hz, "spacing_hz": 1e6, "count": 200} for hz in (231.18e9, 235.61e9)],
    "retrieve.co": False,
    "retrieve": [
        {"kind": "gas", "species": "O3", "unit": "relative", "sigma": 0.3}
        | {"correlation": {"shape": "exponential", "length_decades": 1.0}},
        {"kind": "continuum", "sigma": 0.5},
    ],
}
RIPPLE = {"retrieve": [{"kind": "ripple"}]}
WAVE_K = 0.2 * np.sin(2 * np.pi * SMALL_HZ / 13e6)


def with_fault(changes, **entry):
    faulty = Retrieval(SMALL, changes | {"fixed": [entry]})
    air = faulty.atmosphere()
    richer = air.with_vmr(**{gas: 1.2 * air.vmr[gas] for gas in faulty.setup.absorption.species})
    return faulty.simulate(richer, noise_seed=1)


def first_group(result):
    return result.cause.values[result.cause_group.values == 0].tolist()


@pytest.fixture(scope="module")
def two_lines():
    return Retrieval(SMALL, TWO_LINES)


@pytest.fixture(scope="module")
def weak_line():
    return with_fault(TWO_LINES, kind="line-intensity", value=0.91, **SECOND_LINE)


def test_a_line_that_is_too_weak_is_found_with_its_size_its_effect_and_its_cure(two_lines, weak_line):
    result = diagnose(two_lines, weak_line)
    assert np.all(np.diff(result.cause_sigmas) <= 0)
    assert "line-intensity O3 231.2815 GHz" in first_group(result)
    cause = result.sel(cause="line-intensity O3 231.2815 GHz")
    assert cause.cause_size == pytest.approx(-0.09, rel=0.1)
    cured = Retrieval(load_setup(two_lines.setup, tomllib.loads(cause.cause_cure.item())))
    before, after = two_lines.retrieve(weak_line), cured.retrieve(weak_line)
    assert (before.status, after.status) == (Outcome.POOR_FIT, 0)
    change = (before.o3_x - after.o3_x).values[0]
    np.testing.assert_allclose(cause.o3_cause_effect, change, atol=0.35 * abs(change).max())
    assert not diagnose(cured, weak_line).sizes["cause"]


def test_the_verdict_names_the_same_cause_and_does_not_blame_channels(two_lines, weak_line):
    reason = two_lines.retrieve(weak_line).reason.item()
    assert diagnose(two_lines, weak_line).cause_meaning.values[0] in reason
    assert "exclude_hz" not in reason


@pytest.mark.full
def test_a_fault_that_is_far_from_linear_is_not_taken_for_ripple():
    huge = Retrieval("gromos", {"fixed": [{"kind": "line-air-shift", "species": "O3", "value": 5000.0}]})
    result = diagnose(Retrieval("gromos"), huge.simulate(noise_seed=1))
    assert result.cause.values[0] == "line-air-shift O3 142.1750 GHz"


def test_a_sound_spectrum_is_not_tested_by_the_verdict(small, small_k, monkeypatch):
    monkeypatch.setattr("instruments.retrieval.checks.refitting.describe_tested_cause", lambda _: pytest.fail("tested"))
    assert small.retrieve(noisy(small_k, 1)).status == 0


@pytest.mark.parametrize(
    ("entry", "size"),
    [
        ({"kind": "frequency-shift"}, 20e3),
        ({"kind": "line-air-shift", "species": "CO"}, 1500.0),
    ],
    ids=lambda one: one["kind"] if isinstance(one, dict) else "",
)
@pytest.mark.parametrize("changes", [{}, RIPPLE], ids=["plain", "under a ripple"])
def test_a_fault_is_in_the_first_group(entry, size, changes):
    spectrum = with_fault({}, **entry, value=size)
    spectrum["y"] += WAVE_K * bool(changes)
    result = diagnose(Retrieval(SMALL, changes), spectrum)
    (name,) = [cause for cause in first_group(result) if cause.startswith(entry["kind"])]
    assert result.cause_size.sel(cause=name) == pytest.approx(size, rel=0.25)


def test_causes_with_the_same_pattern_are_one_group_and_a_second_fault_is_another(small):
    spectrum = with_fault({}, kind="frequency-shift", value=10e3)
    spectrum["y"] += 0.3 * np.linspace(-1, 1, 400) ** 2
    result = diagnose(small, spectrum)
    groups = dict(zip(result.cause.values, result.cause_group.values))
    assert groups["frequency-shift"] == groups["line-centre CO 230.5380 GHz"] != groups["polynomial-baseline order 2"]


def test_a_missing_gas_is_named_and_its_cure_adds_it():
    band = {"sensor.channels": {"first_hz": 231.2e9, "spacing_hz": 1e6, "count": 200}, "absorption.lines": False}
    spectrum = Retrieval(SMALL, band | {"absorption.species": ["CO", "O3"]}).simulate(noise_seed=1)
    lacking = Retrieval(SMALL, band)
    result = diagnose(lacking, spectrum).isel(cause=0)
    assert result.cause == "gas O3 (missing)"
    assert Retrieval(load_setup(lacking.setup, tomllib.loads(result.cause_cure.item()))).retrieve(spectrum).status == 0


def test_a_campaign_with_one_ripple_and_one_unusual_sky_gets_no_cause_but_that_ripple(small, small_k):
    campaign = level1(noisy(small_k + 0.1 * WAVE_K, 30))
    campaign.Tb[3] = np.nan
    result = diagnose(small, campaign)
    assert (result.spectra, result.spectra_examined) == (30, 29)
    assert result.cause.values.tolist() == ["ripple"]
    cured = Retrieval(load_setup(SMALL, tomllib.loads(result.cause_cure.item())))
    assert not diagnose(cured, campaign).sizes["cause"]


def test_a_gas_that_varies_through_a_campaign_is_no_evidence_for_a_stronger_line(small, small_k):
    clear_k = small.simulate().y.values[0]
    amounts = np.tile([-2.0, 2.0], 15)[:, None]
    result = diagnose(small, clear_k + amounts * (small_k - clear_k) + noisy(0 * clear_k, 30))
    assert result.trial_sigmas.sel(trial="line-intensity CO 230.5380 GHz") < 1


def test_a_campaign_finds_a_fault_that_one_spectrum_does_not_show(small):
    shifted_k = Retrieval(SMALL, {"fixed": [{"kind": "frequency-shift", "value": 400.0}]}).simulate().y.values[0]
    assert not diagnose(small, noisy(shifted_k, 1)).sizes["cause"]
    assert "frequency-shift" in first_group(diagnose(small, noisy(shifted_k, 40)))


def test_noise_that_is_understated_is_noted_and_is_no_cause(small, small_k):
    white = np.random.default_rng(0).standard_normal(400)
    result = diagnose(small, small_k + 0.15 * white)
    assert not result.sizes["cause"]
    assert result.noise_ratio == pytest.approx(3, rel=0.15)
    assert "Check noise.sigma_k and noise.correlation" in result.notes


def test_the_bins_of_correlated_noise_are_whitened():
    retrieval = Retrieval(SMALL, {"noise.correlation": {"shape": "gaussian", "length_channels": 1.5}})
    spectrometer = retrieval.pipeline.prepare_one(retrieval.simulate(), 0).planned.model.bands[0].spectrometer
    sigma_k = np.linspace(0.05, 0.1, 400)
    sigma_k[30:37] = np.nan
    bins = Bins.of(np.arange(400) // 3, spectrometer, sigma_k, None)
    whitening = bins.whiten(bins.averaging.toarray())
    covariance = whitening @ spectrometer.noise(sigma_k).dense() @ whitening.T
    np.testing.assert_allclose(covariance, np.diag(np.isfinite(bins.sigma_k)), atol=1e-9)


def test_each_pattern_is_the_change_that_its_entry_makes():
    views = {"observer.zenith_angle_deg": [40.0, 60.0]}
    retrieval = Retrieval(SMALL, TWO_LINES | views)
    sound = retrieval.simulate()
    member = retrieval.pipeline.prepare_one(sound, 0)
    trial_set, scene = own_trials(member.planned), member.planned.model.scene(member.observation)
    states = [element.apriori(scene) for element in member.planned.model.retrieved]
    patterns = dict(
        zip(trial_set.trials, np.moveaxis(patterns_k(trial_set, member.observation, states)["main"], -1, 0))
    )
    chosen = [trial for trial in patterns if trial.label.startswith(("line-air-width O3 231", "channel-width"))]
    assert len(chosen) == 2
    for trial in chosen:
        entry = trial.entry.model_dump(exclude_none=True) | {"value": 1 + trial.usual_size}
        change_k = (Retrieval(SMALL, TWO_LINES | views | {"fixed": [entry]}).simulate().y - sound.y).values
        np.testing.assert_allclose(patterns[trial], change_k, atol=0.15 * abs(change_k).max())


def test_a_leakage_that_the_state_takes_up_is_listed_and_a_reference_finds_it(small, tmp_path):
    spectrum, air = with_fault({}, kind="leakage", value=0.08), small.atmosphere()
    alone = diagnose(small, spectrum)
    assert not alone.sizes["cause"]
    assert alone.trial_is_hidden.sel(trial="leakage")
    assert alone.trial_taken_up.sel(trial="leakage") > 0.999
    assert not alone.trial_is_hidden.sel(trial="frequency-shift")
    true = air.with_vmr(CO=1.2 * air.vmr["CO"])
    file = write_csv(
        tmp_path / "true.csv", pressure_pa=air.pressure_pa, temperature_k=air.temperature_k, CO=true.vmr["CO"]
    )
    for reference in true, file:
        result = diagnose(small, spectrum, reference=reference, reference_sigma=0.005)
        assert result.check_departure.sel(check="reference") == pytest.approx(-0.08, abs=0.02)
        assert {"leakage", "line-intensity CO 230.5380 GHz"} <= set(first_group(result))
        assert result.cause_seen_in.sel(cause="leakage") == "reference"


def test_a_parallel_instrument_serves_as_the_reference(small, small_k):
    good = small.retrieve(level1(noisy(small_k, 4)))
    leaky = level1(noisy(0.92 * small_k + 0.08 * small_k.mean(), 4, 1))
    cause = diagnose(small, leaky, reference=good, reference_sigma=0.0).sel(cause="leakage")
    assert cause.cause_size == pytest.approx(0.08, abs=0.005)


def test_a_pointing_error_shows_between_elevations(small):
    tilted = Retrieval(SMALL, {"fixed": [{"kind": "pointing", "value": 4.0}]})
    times = np.datetime64("2020-01-01") + np.arange(16) * np.timedelta64(1, "h")
    for instrument, is_faulty in (small, False), (tilted, True):
        spectra = [
            instrument.simulate(time=time, zenith_angle_deg=(20.0, 65.0)[hour % 2], noise_seed=hour)
            for hour, time in enumerate(times)
        ]
        check = diagnose(small, spectra).sel(check="elevations: co")
        assert (abs(check.check_departure) > 4 * check.check_error) == is_faulty
    assert 4 * check.check_response.sel(trial="pointing") == pytest.approx(float(check.check_departure), rel=0.25)


def test_spill_over_shows_as_an_opacity_above_that_of_the_weather(tmp_path):
    changes = {
        "retrieve": [{"kind": "continuum", "sigma": 3.0}],
        "retrieve.1.sigma_k": [0.01],
        "absorption.lines": False,
    }
    changes |= {"atmosphere.file": era5(tmp_path / "weather.nc"), "observer.time": "2020-01-01T01:00"}
    changes |= {"atmosphere.pressure_pa": False, "observer.altitude_m": 200.0}
    retrieval = Retrieval(SMALL, changes)
    sound = diagnose(retrieval, retrieval.simulate(noise_seed=1)).sel(check="weather")
    assert abs(sound.check_departure) < 0.01
    spilled = diagnose(retrieval, with_fault(changes, kind="spill-over", value=0.01)).sel(check="weather")
    assert spilled.check_departure > 0.1
    assert spilled.check_response.sel(trial="spill-over") == pytest.approx(float(spilled.check_departure), rel=0.3)


def test_an_oxygen_line_tells_the_scale():
    oxygen = {"absorption.species": ["O3", "O2"], "absorption.models": ["H2O-ForeignContStandardType", "O2-PWR98"]}
    oxygen["sensor.channels"] = [{"first_hz": hz, "spacing_hz": 1e6, "count": 100} for hz in (233.9e9, 235.66e9)]
    spectrum = Retrieval(SMALL, TWO_LINES | oxygen | {"fixed": [{"kind": "leakage", "value": 0.2}]}).simulate()
    result = diagnose(Retrieval(SMALL, TWO_LINES | oxygen), spectrum)
    assert result.check_departure.sel(check="oxygen line at 233.9461 GHz") == pytest.approx(-0.2, rel=0.3)
    assert "leakage" in first_group(result)


def test_the_command_writes_the_causes_a_table_and_a_figure(cli, small_k):
    with_fault({}, kind="frequency-shift", value=20e3).to_netcdf("faulty.nc")
    level1(noisy(small_k, 1)).to_netcdf("sound.nc")
    printed = cli("diagnose", SMALL, "faulty.nc", "-o", "found.nc")
    assert "The data cannot tell these apart" in printed
    assert "Wrote found.nc and found.png" in printed
    assert "frequency-shift" in first_group(xr.load_dataset("found.nc"))
    assert "frequency-shift" in plot("found.nc").axes[2].get_legend_handles_labels()[1]
    printed = cli("diagnose", SMALL, "sound.nc", "-o", "none.nc")
    assert "No cause is found" in printed
    assert "Wrote none.nc and none.png" in printed
    assert xr.load_dataset("none.nc").cause_sigmas.size == 0


def test_bad_input_is_refused(small, small_k):
    with pytest.raises(InputError, match="Write 5 % as 0"):
        diagnose(small, small_k, reference=small.atmosphere(), reference_sigma=5)
    with pytest.raises(InputError, match="but no reference"):
        diagnose(small, small_k, max_time_s=60.0)
    with pytest.raises(InputError, match="for each instrument"):
        diagnose(JointRetrieval({"a": small, "b": small}, "co"), {"a": small_k, "b": small_k})
