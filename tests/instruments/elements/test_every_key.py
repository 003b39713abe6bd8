"""Every key of the schema changes a result, or says why it does not.

Each case is a value, and the other keys that it needs. With those, it must have an effect and get no warning. Without
them, it must have an effect, or be named in a warning, or be refused.
"""

import dataclasses
import re
import typing

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, Retrieval, error_budget, load_setup
from instruments.elements.entry import Entry
from instruments.elements.kinds import KINDS
from instruments.elements.setup import Setup
from instruments.setups.base import Curve, Table
from instruments.setups.builtin import built_in_names
from instruments.setups.level1 import Level1
from instruments.setups.odin import OdinTable
from rtcore.errors import collect_input_warnings
from samples import SMALL, era5, write_csv

HZ = 230.5348e9 + 100e3 * np.arange(64)
BASE = {
    "observer.time": "2020-01-01T00:30",
    "observer.altitude_m": 200.0,
    "atmosphere.file": False,
    "atmosphere.pressure_pa": [101300.0, 7e4, 4e4, 2e4, 5e3, 1e3, 100.0, 10.0, 1.0, 0.1, 0.01],
    "absorption.lines": False,
    "absorption.models": ["H2O-PWR98"],
    "sensor.channels": {"first_hz": HZ[0], "count": len(HZ)},
    "grids.tolerance_k": 0.05,
}


def retrieve(**keys):
    return {"retrieve": [keys]}


def uncertain(**keys):
    return {"uncertainty": [keys]}


CURVE = {"pressure_pa": [9e4, 7e4, 4e4], "value": [0, 1e-4, 0]}
LIMB = {"observer.altitude_m": 600e3, "observer.tangent_altitude_m": [60e3, 70e3]}
TWO_VIEWS = {"observer.zenith_angle_deg": [50.0, 60.0]}
DOWN = {"observer.altitude_m": 10e3, "observer.zenith_angle_deg": 150.0, "absorption.models": []}
WEATHER = {"atmosphere.file": "weather.nc"}
NRLMSIS = {"atmosphere.temperature": "nrlmsis"}
MIXER = {"sensor.mixer": {"lo_hz": 229e9, "image_gain": 0.5}}
ANTENNA = {"sensor.antenna.fwhm_deg": 5.0}
BALANCED = {"sensor.reference_zenith_angle_deg": 0.0, "sensor.reference_absorber.transmittance": 0.9}
RADIOMETER = {"noise": {"sigma_k": "radiometer", "system_temperature_k": 1000.0, "integration_time_s": 3600.0}}
WING = {"noise": {"sigma_k": "wing", "wing_hz": [HZ[0], HZ[25]], "simulated_k": 0.05}}
CORRELATED = {"noise.correlation": {"shape": "gaussian", "length_channels": 1.0}}
SKY = {"unit": "rayleigh-jeans", "channels": {"frequency_hz": 230.4e9, "width_hz": 1e7}}
BAND = {"band": [{"name": "sky", "sensor": SKY, "noise": {"sigma_k": 0.5}}]}
LINE = {"absorption.line": [{"species": "CO", "near_hz": 230.538e9}]}
SPEED = LINE | {"absorption.line.0.air_speed_width_hz_pa": 2000.0}
QUANTA = {"j_upper": 2, "j_lower": 1, "g_upper": 1.0, "g_lower": 0.5}
ZEEMAN = {
    "absorption.zeeman": True,
    "absorption.line": [LINE["absorption.line"][0] | QUANTA],
    "atmosphere.magnetic_field_t": [1e-5, 2e-5, 4e-5],
    "observer.azimuth_deg": 30.0,
    "sensor.polarisation": "vertical",
}
WIND = {"observer.azimuth_deg": 90.0, "atmosphere.file": "windy.csv"}
LOADS = {"fixed": [{"kind": "hot-load", "value": 2.0}]}
PERIOD = {"period": [{"start": "2019-01-01", "noise": {"scale": 2.0}}]}
RIPPLE = retrieve(kind="ripple") | {"sensor.channels.spacing_hz": 2e6, "sensor.channels.first_hz": 230.48e9}
TEMPERATURE = retrieve(kind="temperature", sigma_k=5.0)
TERM = {"retrieve.co.correlation": False, "retrieve.co.covariance": [{"sigma": 0.1}]}
MATRIX = TERM | {"retrieve.co.covariance": [{"matrix": 0.05 + 0.05 * np.eye(11)}]}
MODEL = retrieve(kind="model-coefficient", model="H2O-PWR98", sigma=0.1)

# By the table's class and the key: where it is set, its value, and what it needs.
CASES = {
    "BaseSetup.name": ("name", "other"),
    "ObserverTable.altitude_m": ("observer.altitude_m", 300.0),
    "ObserverTable.latitude_deg": ("observer.latitude_deg", 10.0),
    "ObserverTable.longitude_deg": ("observer.longitude_deg", 100.0),
    "ObserverTable.azimuth_deg": ("observer.azimuth_deg", 100.0),
    "ObserverTable.time": ("observer.time", "2020-07-01T00:00"),
    "ObserverTable.zenith_angle_deg": ("observer.zenith_angle_deg", 50.0),
    "ObserverTable.tangent_altitude_m": ("observer.tangent_altitude_m", [61e3, 70e3], LIMB),
    "ObserverTable.tangent_range_m": ("observer.tangent_range_m", [65e3, 80e3], LIMB),
    "ObserverTable.refraction": ("observer.refraction", True),
    "ObserverTable.zenith_correction_deg": ("observer.zenith_correction_deg", 1.0),
    "ObserverTable.great_circle": ("observer.great_circle", True, WIND),
    "Surface.altitude_m": ("surface.altitude_m", 2000.0, DOWN),
    "Surface.temperature_k": ("surface.temperature_k", 300.0, DOWN),
    "Surface.emissivity": ("surface.emissivity", 0.5, DOWN),
    "AtmosphereTable.file": ("atmosphere.file", "weather.nc"),
    "AtmosphereTable.climatology": ("atmosphere.climatology", "mipas-tropical"),
    "AtmosphereTable.temperature": ("atmosphere.temperature", "nrlmsis"),
    "AtmosphereTable.solar_flux_sfu": ("atmosphere.solar_flux_sfu", 250.0, NRLMSIS),
    "AtmosphereTable.geomagnetic_ap": ("atmosphere.geomagnetic_ap", 100.0, NRLMSIS),
    "AtmosphereTable.pressure_pa": ("atmosphere.pressure_pa", [101300.0, 5e4, 1e3, 10.0, 1.0, 0.01]),
    "AtmosphereTable.bottom_pa": ("atmosphere.bottom_pa", 9e4, {"observer.altitude_m": 2000.0}),
    "AtmosphereTable.top_pa": ("atmosphere.top_pa", 0.1),
    "AtmosphereTable.bottom_altitude_m": (
        "atmosphere.bottom_altitude_m",
        -100.0,
        {"atmosphere.file": "windy.csv"} | WIND,
    ),
    "AtmosphereTable.time_matching": ("atmosphere.time_matching", "nearest", WEATHER),
    "AtmosphereTable.max_gap_s": ("atmosphere.max_gap_s", 3599.0, WEATHER | {"observer.time": "2020-01-01T00:10"}),
    "AtmosphereTable.blend_decades": ("atmosphere.blend_decades", 2.0, WEATHER),
    "AtmosphereTable.weather_gases": ("atmosphere.weather_gases", [], WEATHER),
    "AtmosphereTable.weather_wind": ("atmosphere.weather_wind", True, WEATHER | {"observer.azimuth_deg": 90.0}),
    "AtmosphereTable.apriori": ("atmosphere.apriori.CO", "windy.csv"),
    "AtmosphereTable.troposphere_set": ("atmosphere.troposphere_set", "windy.csv", BAND),
    "AtmosphereTable.liquid_water_kg_m3": (
        "atmosphere.liquid_water_kg_m3",
        CURVE,
        {"absorption.models": ["liquidcloud-MPM93"], "atmosphere.liquid_water_kg_m3": CURVE | {"value": [0, 0, 0]}},
    ),
    "AtmosphereTable.background_k": ("atmosphere.background_k", 10.0),
    "AtmosphereTable.magnetic_field_t": ("atmosphere.magnetic_field_t", [0.0, 0.0, 5e-5], ZEEMAN),
    "Absorption.species": ("absorption.species", ["CO", "O3"]),
    "Absorption.lines": ("absorption.lines", "lines.csv"),
    "Absorption.widths": (
        "absorption.widths",
        "built-in",
        {"absorption.lines": "lines.cat", "absorption.widths": "lines.csv"},
    ),
    "Absorption.isotopologues": ("absorption.isotopologues", "isotopologues.csv"),
    "Absorption.select": ("absorption.select", True, {"absorption.lines": "lines.csv"}),
    "Absorption.selection_tolerance_k": ("absorption.selection_tolerance_k", 1e-7),
    "Absorption.models": ("absorption.models", ["H2O-PWR2022"]),
    "Absorption.coefficients": ("absorption.coefficients", {"H2O-PWR98": {"scale": 1.1}}),
    "Absorption.shape": ("absorption.shape", "lorentz"),
    "Absorption.prefactor": ("absorption.prefactor", "none"),
    "Absorption.mirror": ("absorption.mirror", False),
    "Absorption.cutoff_hz": ("absorption.cutoff_hz", 1e8),
    "Absorption.zeeman": ("absorption.zeeman", True, ZEEMAN | {"absorption.zeeman": False}),
    "LineChange.species": ("absorption.line", [{"species": "CO", "air_width_hz_pa": 1e4}]),
    "LineChange.near_hz": ("absorption.line.0.near_hz", 345.796e9, SPEED),
    "LineChange.isotopologue": (
        "absorption.line.0.isotopologue",
        2,
        {"absorption.lines": "lines.csv", "absorption.line": [{"species": "CO", "air_width_hz_pa": 1e4}]},
    ),
    **{
        f"LineChange.{key}": (f"absorption.line.0.{key}", value, needs)
        for key, value, needs in [
            ("frequency_hz", 230.5381e9, {}),
            ("intensity_m2hz", 1e-16, {}),
            ("lower_energy_k", 50.0, {}),
            ("air_width_hz_pa", 1e4, {}),
            ("self_width_hz_pa", 1e5, {}),
            ("temperature_exponent", 0.5, {}),
            ("self_temperature_exponent", 2.0, {}),
            ("air_shift_hz_pa", 1000.0, {}),
            ("shift_exponent", 2.0, LINE | {"absorption.line.0.air_shift_hz_pa": 1000.0}),
            ("air_speed_width_hz_pa", 2000.0, {}),
            ("self_speed_width_hz_pa", 2000.0, {}),
            ("air_speed_shift_hz_pa", 500.0, {}),
            ("speed_exponent", 0.1, SPEED),
            ("air_mixing_per_pa", 1e-5, {}),
            ("mixing_exponent", 0.1, LINE | {"absorption.line.0.air_mixing_per_pa": 1e-5}),
            ("j_upper", 1, ZEEMAN),
            ("j_lower", 2, ZEEMAN),
            ("g_upper", 0.2, ZEEMAN),
            ("g_lower", 1.5, ZEEMAN),
        ]
    },
    "Grids.tolerance_k": ("grids.tolerance_k", 0.001),
    "Grids.frequency_hz": ("grids.frequency_hz", np.linspace(230.53e9, 230.55e9, 300).tolist()),
    "Grids.frequency_file": ("grids.frequency_file", "grid.csv"),
    "Grids.interpolation": ("grids.interpolation", "linear", {"grids.frequency_file": "grid.csv"}),
    "Grids.path_step_m": ("grids.path_step_m", 1000.0),
    "Grids.line_by_line": ("grids.line_by_line", True),
    "Sensor.unit": ("sensor.unit", "planck"),
    "ChannelsTable.first_hz": ("sensor.channels.first_hz", HZ[3]),
    "ChannelsTable.spacing_hz": ("sensor.channels.spacing_hz", 90e3),
    "ChannelsTable.count": ("sensor.channels.count", 60),
    "ChannelsTable.frequency_hz": ("sensor.channels.frequency_hz", (HZ + 5e4).tolist()),
    "ChannelsTable.file": ("sensor.channels.file", "grid.csv"),
    "ChannelsTable.width_hz": ("sensor.channels.width_hz", 200e3),
    "ChannelResponse.shape": ("sensor.channel_response.shape", "hanning"),
    **{
        f"ChannelResponse.{key}": (f"sensor.channel_response.{key}", value, {"sensor.channel_response": needs})
        for key, value, needs in [
            ("fwhm_hz", 300e3, {"shape": "gaussian"}),
            ("cut_sigmas", 1.0, {"shape": "gaussian"}),
            ("file", "wide.csv", {"shape": "tabulated", "file": "narrow.csv"}),
            ("offset_hz", [-2e5, 2e5], {"shape": "tabulated", "offset_hz": [-1e5, 1e5], "gain": [1, 1]}),
            ("gain", [1, 2], {"shape": "tabulated", "offset_hz": [-1e5, 1e5], "gain": [1, 1]}),
        ]
    },
    "MixerTable.lo_hz": ("sensor.mixer.lo_hz", 228e9, MIXER),
    "MixerTable.image_gain": ("sensor.mixer.image_gain", 0.1, MIXER),
    "MixerTable.martin_puplett_m": ("sensor.mixer.martin_puplett_m", 0.02, MIXER),
    "MixerTable.file": ("sensor.mixer.file", "sidebands.csv", MIXER),
    **{
        f"MixerTable.{key}": (
            f"sensor.mixer.{key}",
            value,
            {"sensor.mixer": {"lo_hz": 229e9, "offset_hz": [-2e9, 2e9], "gain": [1, 2]}},
        )
        for key, value in [("offset_hz", [-3e9, 2e9]), ("gain", [1, 3])]
    },
    "Sensor.frequency_throw_hz": ("sensor.frequency_throw_hz", 2e6),
    "Sensor.reference_zenith_angle_deg": ("sensor.reference_zenith_angle_deg", 0.0),
    "ReferenceAbsorber.transmittance": ("sensor.reference_absorber.transmittance", 0.8, BALANCED),
    "ReferenceAbsorber.temperature_k": ("sensor.reference_absorber.temperature_k", 250.0, BALANCED),
    "Antenna.fwhm_deg": ("sensor.antenna.fwhm_deg", 5.0),
    "Antenna.file": ("sensor.antenna.file", "antenna.csv"),
    **{
        f"Antenna.{key}": (f"sensor.antenna.{key}", value, {"sensor.antenna": {"offset_deg": [-2, 2], "gain": [1, 1]}})
        for key, value in [("offset_deg", [-2, 4]), ("gain", [1, 3])]
    },
    "Antenna.smear_deg": ("sensor.antenna.smear_deg", 5.0, ANTENNA),
    "Antenna.smear_m": ("sensor.antenna.smear_m", 3e3, LIMB | {"sensor.antenna.fwhm_deg": 0.03}),
    "Window.transmittance": ("sensor.window.transmittance", 0.9),
    "Window.temperature_k": ("sensor.window.temperature_k", 250.0, {"sensor.window.transmittance": 0.9}),
    "Loads.hot_k": ("sensor.loads.hot_k", 280.0, LOADS),
    "Loads.cold_k": ("sensor.loads.cold_k", 70.0, LOADS),
    "Sensor.frequency_correction_hz": ("sensor.frequency_correction_hz", 1e4),
    "Sensor.exclude_channels": ("sensor.exclude_channels", [3]),
    "Sensor.exclude_hz": ("sensor.exclude_hz", [HZ[3], HZ[5]]),
    "Sensor.keep_hz": ("sensor.keep_hz", [HZ[3], HZ[60]]),
    "Sensor.sub_band_edges_hz": (
        "sensor.sub_band_edges_hz",
        HZ[40] + 5e4,
        {"sensor.sub_band_edges_hz": HZ[20] + 5e4, "retrieve.1.per_sub_band": True},
    ),
    "Sensor.bin": ("sensor.bin", 2),
    "Sensor.polarisation": ("sensor.polarisation", "horizontal", ZEEMAN),
    "Sensor.polarisation_angle_deg": ("sensor.polarisation_angle_deg", 20.0, ZEEMAN),
    "Sensor.polarisation_per_azimuth": ("sensor.polarisation_per_azimuth", 1, ZEEMAN),
    "Noise.sigma_k": ("noise.sigma_k", 0.1),
    "Noise.scale": ("noise.scale", 2.0),
    "Noise.system_temperature_k": ("noise.system_temperature_k", 2000.0, RADIOMETER),
    "Noise.receiver_temperature_k": ("noise.receiver_temperature_k", 2000.0, RADIOMETER),
    "Noise.integration_time_s": ("noise.integration_time_s", 600.0, RADIOMETER),
    "Noise.radiometer_factor": ("noise.radiometer_factor", 2.0, RADIOMETER),
    "Noise.wing_hz": ("noise.wing_hz", [HZ[0], HZ[20]], WING),
    "Noise.wing_order": ("noise.wing_order", 1, WING),
    "Noise.simulated_k": ("noise.simulated_k", 0.5),
    "NoiseCorrelation.shape": ("noise.correlation.shape", "exponential", CORRELATED),
    "NoiseCorrelation.length_channels": ("noise.correlation.length_channels", 1.2, CORRELATED),
    "Band.name": ("band.0.name", "other", BAND),
    "Band.kind": ("band", [{"name": "air", "kind": "ground-temperature", "noise": {"sigma_k": 1.0}}]),
    "Band.zenith_angle_deg": ("band.0.zenith_angle_deg", 10.0, BAND),
    "Solver.method": ("solver.method", "linear"),
    "Solver.max_iterations": ("solver.max_iterations", 1),
    "Solver.tolerance": ("solver.tolerance", 1e3),
    "Solver.max_cost": ("solver.max_cost", 0.01),
    "Solver.fold_uncertainties": ("solver.fold_uncertainties", True, uncertain(kind="pointing", sigma_deg=0.1)),
    "Solver.loss": ("solver.loss", "huber"),
    "Solver.loss_sigmas": ("solver.loss_sigmas", 0.5, {"solver.loss": "huber"}),
    "Solver.loss_dof": ("solver.loss_dof", 2.0, {"solver.loss": "student-t"}),
    "Solver.precision": ("solver.precision", "mixed"),
    "Checks.bad_channels": ("checks.bad_channels", False),
    "Checks.bad_channel_sigmas": ("checks.bad_channel_sigmas", 1e3),
    "Checks.max_opacity": ("checks.max_opacity", 1e-6),
    "Checks.verdict": ("checks.verdict", False, {"noise.sigma_k": 0.01, "noise.simulated_k": 0.05}),
    "Checks.max_noise_ratio": ("checks.max_noise_ratio", 50.0, {"noise.sigma_k": 0.01, "noise.simulated_k": 0.05}),
    "Errors.apriori_change": ("errors.apriori_change", 0.5),
    "Period.start": ("period.0.start", "2021-01-01", PERIOD),
    "Period.end": ("period.0.end", "2019-06-01", PERIOD),
    "Period.changes": ("period.0.noise.scale", 3.0, PERIOD),
    "Entry.kind": ("retrieve", [{"kind": "pointing", "sigma_deg": 0.1}]),
    "Entry.name": ("retrieve.co.name", "other"),
    "Entry.time_correlation_s": ("retrieve.co.time_correlation_s", 3600.0),
    "Entry.shared": ("retrieve.co.shared", True),
    "PriorTerm.sigma": ("retrieve.co.sigma", 0.1),
    "PriorTerm.sigma_relative": ("retrieve.co.sigma_relative", 0.1),
    "PriorTerm.sigma_absolute": ("retrieve.co.sigma_absolute", 1e-7),
    "PriorTerm.relative_to": ("retrieve.co.relative_to", "yearly-mean", {"retrieve.co.sigma_relative": 0.1}),
    "Correlation.shape": ("retrieve.co.correlation.shape", "linear"),
    "Correlation.length_decades": ("retrieve.co.correlation.length_decades", 2.0),
    "Correlation.length_m": ("retrieve.co.correlation.length_m", 5e3),
    "FurtherTerm.time_correlation_s": ("retrieve.co.covariance.0.time_correlation_s", 3600.0, TERM),
    "FurtherTerm.matrix": ("retrieve.co.covariance.0.matrix", 0.2 * np.eye(11), MATRIX),
    "FurtherTerm.file": ("retrieve.co.covariance.0.file", "sigmas.csv", MATRIX),
    "FurtherTerm.ensemble": ("retrieve.co.covariance.0.ensemble", 1e-7 * np.eye(3, 11), MATRIX),
    "FurtherTerm.pressure_pa": ("retrieve.co.covariance.0.pressure_pa", np.geomspace(2e5, 1e-3, 11), MATRIX),
    "FurtherTerm.altitude_m": ("retrieve.co.covariance.0.altitude_m", np.linspace(0, 2e5, 11), MATRIX),
    "FurtherTerm.sigma_factor": ("retrieve.co.covariance.0.sigma_factor", 2.0, MATRIX),
    "FurtherTerm.shrinkage": ("retrieve.co.covariance.0.shrinkage", 0.5, MATRIX),
    "Penalty.order": ("retrieve.co.penalty.order", 2, {"retrieve.co.penalty.strength": 5.0}),
    "Penalty.strength": ("retrieve.co.penalty.strength", 5.0),
    "FurtherTerm.shared": ("retrieve.co.covariance.0.shared", True, TERM),
    "ProfileEntry.pressure_pa": ("retrieve.co.pressure_pa", [1e3, 10.0, 0.1]),
    "ProfileEntry.altitude_m": ("retrieve.co.altitude_m", [40e3, 60e3, 80e3]),
    "ProfileEntry.bottom_pa": ("retrieve.co.bottom_pa", 100.0),
    "ProfileEntry.top_pa": ("retrieve.co.top_pa", 1.0),
    "AmountEntry.unit": ("retrieve.co.unit", "log"),
    "Gas.species": ("retrieve", [{"kind": "gas", "species": "H2O", "unit": "relative", "sigma": 0.1}]),
    "Gas.isotopologue": (
        "retrieve",
        [{"kind": "gas", "species": "CO", "isotopologue": 2, "unit": "relative", "sigma": 0.5}],
        {"absorption.lines": "lines.csv"},
    ),
    "Gas.per_view": ("retrieve.co.per_view", True),
    "Temperature.sigma_k": ("retrieve.temperature.sigma_k", 1.0, TEMPERATURE),
    "Temperature.hydrostatic": ("retrieve.temperature.hydrostatic", True, TEMPERATURE),
    "Temperature.per_view": ("retrieve.temperature.per_view", True, TEMPERATURE),
    "Wind.component": (
        "retrieve.2.component",
        "eastward",
        {"observer.azimuth_deg": 90.0} | retrieve(kind="wind", sigma_m_s=50),
    ),
    "Wind.sigma_m_s": ("retrieve.2.sigma_m_s", 10.0, retrieve(kind="wind", sigma_m_s=50)),
    "Wind.relinearise": (
        "retrieve.2.relinearise",
        True,
        WIND | retrieve(kind="wind", sigma_m_s=50, component="eastward"),
    ),
    "BaselineEntry.sigma": ("retrieve.1.sigma", [0.1, 0.1]),
    "BaselineEntry.sigma_k": ("retrieve.1.sigma_k", [0.1, 0.1]),
    "BaselineEntry.per_sub_band": ("retrieve.1.per_sub_band", True, {"sensor.sub_band_edges_hz": HZ[20] + 5e4}),
    "BandEntry.bands": ("retrieve.1", {"bands": ["sky"], "sigma_k": [1.0]}, BAND),
    "RippleEntry.sigma": ("retrieve.2.sigma", 0.1, RIPPLE),
    "RippleEntry.sigma_k": ("retrieve.2.sigma_k", 0.1, RIPPLE),
    "RippleEntry.length_hz": ("retrieve.2.length_hz", 3e7, RIPPLE | retrieve(kind="ripple", sigma_k=0.1)),
    "RippleEntry.shortest_period_hz": (
        "retrieve.2.shortest_period_hz",
        4e7,
        RIPPLE | retrieve(kind="ripple", sigma_k=0.1),
    ),
    "RippleEntry.max_waves": ("retrieve.2.max_waves", 2, RIPPLE),
    "CoefficientEntry.model": (
        "retrieve.2.model",
        "O2-PWR98",
        MODEL | {"absorption.models": ["H2O-PWR98", "O2-PWR98"]},
    ),
    "CoefficientEntry.coefficient": ("retrieve.2.coefficient", "self_continuum", MODEL),
    **{
        name: (f"retrieve.2.{name.partition('.')[2]}", value, retrieve(kind=kind, **keys) | dict(*others))
        for name, value, kind, keys, *others in [
            ("ParameterEntry.sigma", 0.01, "continuum", {"sigma": 0.5}),
            ("ParameterEntry.value", 1.1, "continuum", {"sigma": 0.5}),
            ("BeamSpillOver.temperature_k", 200.0, "spill-over", {"sigma": 0.01, "value": 0.02}),
            ("NonLinearity.sigma_k", 0.01, "non-linearity", {"sigma": 1.0}),
            ("Continuum.top_pa", 6e4, "continuum", {"sigma": 0.5}),
            ("Continuum.per_view", True, "continuum", {"sigma": 0.5}),
            ("SineBaseline.periods_hz", [2e6], "sine-baseline", {"sigma": 0.5, "periods_hz": [3e6]}),
            ("TemperatureOffset.sigma_k", 1.0, "temperature-offset", {"sigma": 5.0}),
            ("TemperatureOffset.hydrostatic", True, "temperature-offset", {"sigma": 5.0}),
            ("PointingOffset.sigma_deg", 0.01, "pointing", {"sigma": 0.1}),
            ("ShiftEntry.sigma_hz", 1e3, "frequency-shift", {"sigma": 1e4}),
            ("FrequencyShift.per_view", True, "frequency-shift", {"sigma": 1e4}, TWO_VIEWS),
            ("LoadEntry.sigma_k", 0.1, "hot-load", {"sigma": 1.0}),
            (
                "SidebandPath.sigma_m",
                1e-6,
                "sideband-path",
                {"sigma": 1e-5},
                {"sensor.mixer": {"lo_hz": 229e9, "martin_puplett_m": 0.02}},
            ),
            (
                "LineEntry.species",
                "O3",
                "line-intensity",
                {"sigma": 0.1, "species": "CO"},
                {"absorption.species": ["CO", "O3"]},
            ),
            ("LineEntry.near_hz", 345.796e9, "line-intensity", {"sigma": 0.1, "species": "CO"}),
            (
                "LineEntry.isotopologue",
                2,
                "line-intensity",
                {"sigma": 0.1, "species": "CO"},
                {"absorption.lines": "lines.csv"},
            ),
            ("LineAirShift.sigma_hz_pa", 10.0, "line-air-shift", {"sigma": 100.0, "species": "CO"}),
            ("LineSpeedShift.sigma_hz_pa", 10.0, "line-speed-shift", {"sigma": 100.0, "species": "CO"}, SPEED),
            ("LineMixing.sigma_per_pa", 1e-6, "line-mixing", {"sigma": 1e-5, "species": "CO"}),
            ("FieldAngle.sigma_deg", 1.0, "magnetic-field-inclination", {"sigma": 5.0}, ZEEMAN),
            ("PolarisationAngle.sigma_deg", 1.0, "polarisation-angle", {"sigma": 5.0}, ZEEMAN),
        ]
    },
    **{
        f"Recovery.{key}": (
            f"recovery.{key}",
            value,
            LIMB | {"recovery": {"line_hz": 230.5395e9, "slope_range_m": [55e3, 75e3], "slope_threshold_k_m": -1.0}},
        )
        for key, value in [
            ("line_hz", 230.537e9),
            ("slope_range_m", [10e3, 20e3]),
            ("slope_threshold_k_m", -1e-9),
            ("max_shift_hz", 1e5),
        ]
    },
}


def tables_in(annotation):
    is_table = isinstance(annotation, type) and issubclass(annotation, Table)
    return [annotation] if is_table else [table for part in typing.get_args(annotation) for table in tables_in(part)]


def keys_of(table):
    """Its keys and those of the tables in it, by the class that declares each. Readers have tests of their own."""
    for key, field in table.model_fields.items():
        inner = [one for one in tables_in(field.annotation) if one not in (Curve, Entry)]
        declaring = [one for one in table.__mro__ if key in vars(one).get("__annotations__", ())]
        if not inner and Entry not in tables_in(field.annotation):
            yield f"{declaring[0].__name__}.{key}"
        yield from (name for one in inner if one not in (Level1, OdinTable) for name in keys_of(one))


def test_there_is_a_case_for_every_key():
    # These act on what a level-1 file states, or give a note. The tests of Odin's instrument and of a priori have them.
    elsewhere = {"Noise.prefer_level1", "Antenna.smear_s", "AtmosphereTable.stand_in_for"}
    assert {key for table in (Setup, *KINDS.values()) for key in keys_of(table)} == CASES.keys() | elsewhere


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Simulated files that the cases name."""
    folder = tmp_path_factory.mktemp("keys")
    weather = xr.load_dataset(era5(folder / "plain.nc"))
    wind = (weather.t * 0 + 50).assign_attrs(units="m s-1")
    weather.assign(u=wind, v=wind).to_netcdf(folder / "weather.nc")
    levels_pa = np.geomspace(101300, 0.005, 12)
    winds = {"eastward_wind_m_s": 50, "northward_wind_m_s": 50}
    write_csv(folder / "windy.csv", pressure_pa=levels_pa, temperature_k=250, CO=2e-6, H2O=1e-4, **winds)
    line = {"lower_energy_k": 5.5, "air_width_hz_pa": 2e4, "self_width_hz_pa": 2e4, "temperature_exponent": 0.7}
    lines = {"isotopologue": [1, 2], "frequency_hz": [230.538e9, 230.536e9], "intensity_m2hz": [7e-17, 1e-21]}
    write_csv(folder / "lines.csv", species="CO", **lines, **line, air_shift_hz_pa=0)
    (folder / "lines.cat").write_text("  230538.0000  0.0005 -4.1197 2    3.8450  5 -28001 101 2           1\n")
    write_csv(folder / "isotopologues.csv", name=["CO-26"], abundance=0.9, q0=0.3, q1=0.36, q2=0, q3=0)
    write_csv(folder / "grid.csv", frequency_hz=np.linspace(230.53e9, 230.55e9, 201))
    for name, reach_hz in [("narrow", 5e4), ("wide", 2e5), ("sidebands", 2e9)]:
        write_csv(folder / f"{name}.csv", offset_hz=[-reach_hz, reach_hz], gain=[1, 2])
    write_csv(folder / "sigmas.csv", pressure_pa=levels_pa, CO_std_ppmv=0.5)
    write_csv(folder / "antenna.csv", offset_deg=[-3, 0, 3], gain=[0, 1, 0])
    return folder


def results_of(changes, like):
    """Yield the results of a setup, the cheapest first. The retrievals are of a spectrum that `like` simulates."""
    retrieval = Retrieval(SMALL, changes)
    yield retrieval.simulate(noise_seed=1)
    spectrum = Retrieval(SMALL, like).simulate(noise_seed=1)
    spectrum["y"] = spectrum.y + 0.2 * (spectrum.y - spectrum.y.min()) + 2.0 * (np.arange(spectrum.f.size) == 9)
    yield retrieval.retrieve(spectrum)
    yield error_budget(retrieval, spectrum)


def outcome(changes, key, value):
    """Whether the key changes a result, and the warnings that it adds."""

    def differ():
        pairs = zip(results_of(changes, changes), results_of(changes | {key: value}, changes))
        return any(
            not one.equals(other) or one.attrs["instrument"] != other.attrs["instrument"] for one, other in pairs
        )

    return collect_input_warnings(differ)


def without_needs(name):
    """The case of a key in a list still needs its table. Needs that only shape the spectrum stay too."""
    key, _, *needs = CASES[name]
    whole = dict(*needs) | (LINE if key.startswith("absorption.line.") else {})
    # The edges of sub-bands act alone too, but only on a spectrum with a dead one.
    if name.startswith(("Checks.", "FurtherTerm.", "FrequencyShift.", "Sensor.sub_band_edges_hz")):
        return whole
    lists = ("absorption.line", "retrieve", "band", "period")
    return {other: value for other, value in whole.items() if other in lists and key.startswith(f"{other}.")}


def names(key, remarks):
    return [remark for remark in remarks if re.search(rf"{key.rpartition('.')[2]} has no effect", remark)]


@pytest.mark.full
@pytest.mark.parametrize("name", CASES)
def test_a_key_has_an_effect_or_says_why_not(folder, monkeypatch, name):
    monkeypatch.chdir(folder)
    key, value, *needs = CASES[name]
    needs = (LINE if key.startswith("absorption.line.") else {}) | dict(*needs)
    has_effect, remarks = outcome(BASE | needs, key, value)
    assert has_effect
    assert not names(key, remarks)
    if needs == without_needs(name):
        return
    alone = BASE | without_needs(name)
    try:
        if not names(key, collect_input_warnings(lambda: load_setup(SMALL, alone | {key: value}))[1]):
            has_effect, remarks = outcome(alone, key, value)
            assert has_effect or names(key, remarks)
    except InputError:
        pass


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"atmosphere.liquid_water_kg_m3": CURVE}, "liquid_water_kg_m3 has no effect.* liquidcloud-MPM93"),
        (retrieve(kind="wind", sigma_m_s=50, relinearise=True), "relinearise has no effect without a component"),
        ({"noise.wing_order": 1}, 'noise.wing_order has no effect unless sigma_k is "wing"'),
        ({"checks": {"verdict": False, "max_noise_ratio": 3}}, "max_noise_ratio has no effect"),
        ({"solver": {"method": "linear", "tolerance": 1}}, "solver.tolerance has no effect"),
        ({"atmosphere.temperature": "nrlmsis"}, "temperature has no effect beside a profile file"),
        ({"period": [{"start": "2020-01-01", "surface": {"emissivity": 0.5}}]}, "period.0.surface.emissivity has no"),
        ({"period": [{"start": "2020-01-01", "end": "2019-01-01", "name": "x"}]}, "period.0 has no effect"),
        ({"level1": {"spectrum": "y", "time_zone": "UTC+1"}}, "level1.time_zone has no effect"),
        ({"level1": {"spectrum": {"variable": "y", "format": "%H"}}}, "level1.spectrum.format has no effect"),
        (uncertain(kind="magnetic-field-strength", sigma=0.1), "uncertainty.0.sigma has no effect"),
    ],
)
def test_an_idle_key_is_named_with_the_reason(changes, words):
    (remark,) = collect_input_warnings(lambda: load_setup(SMALL, changes))[1]
    assert re.search(words, remark)


@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
def test_a_key_that_is_inherited_or_acts_in_a_period_or_with_given_files_is_not_warned_of(tmp_path):
    for name in built_in_names():
        assert not load_setup(name).idle_keys(), name
    assert "atmosphere.magnetic_field_t" in load_setup("oxygen-53", {"absorption.zeeman": False}).idle_keys()
    wing = {"start": "2020-01-01", "noise": {"sigma_k": "wing", "wing_hz": [HZ[0], HZ[9]]}}
    assert load_setup(SMALL, {"noise.wing_order": 1, "period": [wing]}).noise.wing_order == 1
    retrieval = Retrieval(SMALL, {"atmosphere.max_gap_s": 60.0}, atmosphere=era5(tmp_path / "weather.nc"))
    assert retrieval.setup.atmosphere.max_gap_s == 60


def test_the_cloud_of_an_atmosphere_needs_a_model_too(tmp_path):
    path = write_csv(
        tmp_path / "a.csv", pressure_pa=[101400, 0.005], temperature_k=250, CO=1e-6, H2O=1e-5, lwc_kg_m3=1e-4
    )
    (remark,) = collect_input_warnings(Retrieval(SMALL, atmosphere=path).atmosphere)[1]
    assert "liquid water has no effect without a model" in remark


def test_a_setup_s_cloud_is_idle_only_beside_another_cloud():
    retrieval = Retrieval(SMALL, {"absorption.models": ["liquidcloud-MPM93"], "atmosphere.liquid_water_kg_m3": CURVE})
    air = retrieval.atmosphere()
    assert not collect_input_warnings(lambda: retrieval.simulate(air))[1]
    wetter = dataclasses.replace(air, liquid_water_kg_m3=2 * air.liquid_water_kg_m3)
    assert names("liquid_water_kg_m3", collect_input_warnings(lambda: retrieval.simulate(wetter))[1])
