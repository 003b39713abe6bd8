"""The keys of a setup that have no effect beside its other keys. Each comes with the reason and the cure."""

from collections.abc import Iterator

from instruments.atmospheres.source import has_profile_file, has_weather_file
from instruments.elements.entry import Entry
from instruments.elements.zeeman import WITHOUT_ZEEMAN
from instruments.setups.base import Table
from instruments.setups.level1 import TIME_KEYS, Level1
from instruments.setups.load import BUILT_IN_LINES
from instruments.setups.schema import MAIN, ROLES, BaseSetup
from instruments.setups.sensor import Band
from rtcore.lines.line_list import QUANTUM_COLUMNS
from rtcore.models import LIQUID_WATER

Idle = Iterator[tuple[str, str]]  # dotted keys, each with the words that follow "has no effect"


def idle_keys(setup: BaseSetup) -> dict[str, str]:
    found = [*_of_the_view(setup), *_of_the_atmosphere(setup), *_of_absorption(setup), *_of_the_solution(setup)]
    for place, band in enumerate(setup.bands):
        found += _of_band(setup, band, "" if band.name == MAIN else f"band.{place - 1}.")
    for role in ROLES:
        for place, entry in enumerate(getattr(setup, role)):
            found += [(f"{role}.{place}.{key}", words) for key, words in entry.idle_keys(role, setup).items()]
    return dict([*found, *(_of_level1(setup.level1) if setup.level1 else ())])


def _unless(has_effect: object, table: Table, path: str, keys: str, words: str) -> Idle:
    """Those of these keys that differ from their defaults, unless they have an effect."""
    fields = type(table).model_fields
    for key in () if has_effect else keys.split():
        if (
            getattr(table, key) != fields[key].get_default(call_default_factory=True)
            and getattr(table, key) is not False
        ):
            yield f"{path}.{key}", words


def _of_the_view(setup: BaseSetup) -> Idle:
    observer = setup.observer
    yield from _unless(setup.limb, observer, "observer", "tangent_range_m", "on an upward view. It is for limb scans")
    angles_deg = [*(observer.zenith_angle_deg or ())]
    for band in setup.bands:
        angles_deg += [band.zenith_angle_deg or 0.0, (band.sensor and band.sensor.reference_zenith_angle_deg) or 0.0]
    may_meet_ground = (
        setup.limb or max(angles_deg) > 84 or any(band.sensor and band.sensor.antenna for band in setup.bands)
    )
    words = "on the setup's views, which do not meet the ground"
    yield from _unless(may_meet_ground, setup.surface, "surface", "altitude_m temperature_k emissivity", words)


def _of_the_atmosphere(setup: BaseSetup) -> Idle:
    table = setup.atmosphere
    has_weather, has_profile = has_weather_file(table), has_profile_file(table)
    without_weather = "without weather data. Name its files in atmosphere.file, or with --atmosphere"
    for has_effect, keys, words in [
        (has_weather, "time_matching max_gap_s weather_gases weather_wind", without_weather),
        (has_weather or setup.stored_atmosphere, "blend_decades", without_weather),
        (not has_profile, "temperature", "beside a profile file, whose own temperatures are used"),
        (
            table.temperature == "nrlmsis" and not has_profile,
            "solar_flux_sfu geomagnetic_ap",
            'without NRLMSIS. Set atmosphere.temperature = "nrlmsis", and name no profile file',
        ),
        (
            has_profile or table.troposphere_set,
            "bottom_altitude_m",
            "without a profile file. Name one in atmosphere.file",
        ),
        (
            LIQUID_WATER in setup.absorption.absorbers,
            "liquid_water_kg_m3",
            "without a model of liquid water. Add liquidcloud-MPM93 to absorption.models",
        ),
        (setup.absorption.zeeman, "magnetic_field_t", WITHOUT_ZEEMAN),
    ]:
        yield from _unless(has_effect, table, "atmosphere", keys, words)


def _of_absorption(setup: BaseSetup) -> Idle:
    table = setup.absorption
    sources = set(table.lines or [BUILT_IN_LINES])
    for has_effect, keys, words in [
        (sources - {BUILT_IN_LINES}, "widths select", "on the built-in lines. Name a file in absorption.lines"),
        (
            BUILT_IN_LINES in sources or table.select,
            "selection_tolerance_k",
            "on your own lines, which are all used. Set absorption.select = true",
        ),
        (
            table.species,
            "lines widths select selection_tolerance_k isotopologues shape prefactor mirror cutoff_hz",
            "on complete models. It is for the gases in absorption.species, of which there are none",
        ),
    ]:
        yield from _unless(has_effect, table, "absorption", keys, words)
    for place, change in enumerate(table.line):
        yield from _unless(table.zeeman, change, f"absorption.line.{place}", " ".join(QUANTUM_COLUMNS), WITHOUT_ZEEMAN)


def _of_the_solution(setup: BaseSetup) -> Idle:
    solver, checks = setup.solver, setup.checks
    words = 'with the method "linear", which takes one step'
    yield from _unless(solver.method != "linear", solver, "solver", "max_iterations tolerance", words)
    yield from _unless(setup.uncertainty, solver, "solver", "fold_uncertainties", "without an [[uncertainty]]. Add one")
    yield from _unless(solver.loss == "huber", solver, "solver", "loss_sigmas", 'unless solver.loss is "huber"')
    yield from _unless(solver.loss == "student-t", solver, "solver", "loss_dof", 'unless solver.loss is "student-t"')
    is_used = checks.bad_channels or solver.robust_loss
    yield from _unless(is_used, checks, "checks", "bad_channel_sigmas", "while checks.bad_channels is false")
    yield from _unless(checks.verdict, checks, "checks", "max_noise_ratio", "while checks.verdict is false")
    yield from _unless(not setup.limb, checks, "checks", "max_opacity", "in a limb scan")


def _of_band(setup: BaseSetup, band: Band, path: str) -> Idle:
    noise, sensor = band.noise, band.sensor
    for method, keys in [
        ("radiometer", "system_temperature_k receiver_temperature_k integration_time_s radiometer_factor"),
        ("wing", "wing_hz wing_order"),
    ]:
        yield from _unless(noise.sigma_k == method, noise, f"{path}noise", keys, f'unless sigma_k is "{method}"')
    if sensor is None:
        yield from _unless(False, band, path.rstrip("."), "zenith_angle_deg", "on a ground temperature")
        yield from _unless(False, noise, f"{path}noise", "correlation", "on a ground temperature")
        return
    entries: list[Entry] = [entry for role in ROLES for entry in getattr(setup, role) if band.name in entry.band_names]
    used = {table for entry in entries for table in entry.sensor_tables}
    response, path = sensor.channel_response, f"{path}sensor"
    words = 'unless its shape is "gaussian"'
    yield from _unless(response.shape == "gaussian", response, f"{path}.channel_response", "cut_sigmas", words)
    if antenna := sensor.antenna:
        is_used = band.name == MAIN and antenna.given("smear_deg", "smear_m")
        yield from _unless(is_used, antenna, f"{path}.antenna", "smear_s", "without a smear in the first band")
    words = "on a window that absorbs nothing. Give its transmittance"
    is_seen = sensor.window.transmittance != 1 or "window" in used
    yield from _unless(is_seen, sensor.window, f"{path}.window", "temperature_k", words)
    words = "without an error of a load. Add a hot-load, cold-load or non-linearity entry"
    yield from _unless("loads" in used, sensor.loads, f"{path}.loads", "hot_k cold_k", words)
    is_seen = bool(setup.absorption.zeeman or sensor.stokes_weights[0] != 1)
    yield from _unless(is_seen, sensor, path, "polarisation", WITHOUT_ZEEMAN)
    turns = "polarisation_angle_deg polarisation_per_azimuth"
    yield from _unless(any(sensor.stokes_weights[1:3]), sensor, path, turns, "on a polarisation without Q or U")
    yield from _unless(setup.absorption.zeeman, sensor, path, turns, WITHOUT_ZEEMAN)


def _of_level1(table: Level1) -> Idle:
    has_time = table.given(*TIME_KEYS)
    yield from _unless(has_time, table, "level1", "time_zone", "unless the table names a time. Add level1.time")
    words = 'if spectra_in is "columns". Put the unit into the name of the column'
    yield from _unless(table.spectra_in != "columns", table, "level1", "frequency_unit", words)
    for key, stored in table.variables.items():
        is_whole_time = key in TIME_KEYS
        has_unit = (
            key not in ("good", "bad") and not key.startswith("time_parts") and not (is_whole_time and stored.format)
        )
        yield from _unless(is_whole_time, stored, f"level1.{key}", "format", "on anything but a whole time or date")
        yield from _unless(
            has_unit, stored, f"level1.{key}", "unit", "on a mask, on the parts of a time, or beside a format"
        )
