"""The atmosphere of each spectrum, put together as a setup describes it."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from instruments.atmospheres.blending import weighted_mean
from instruments.atmospheres.climatology import STANDARD_LEVELS_PA, climatology, climatology_weights, with_nrlmsis
from instruments.atmospheres.continuing import continue_gases, continue_upward
from instruments.atmospheres.odin_weather import find_odin_weather
from instruments.atmospheres.places import Place
from instruments.atmospheres.weather import Weather, join_stored_air, lower_share
from instruments.files.atmospheres.apriori import Apriori, read_apriori
from instruments.files.atmospheres.columns import AirProfiles, read_air_profiles
from instruments.files.conventions.times import as_time
from instruments.files.datasets import odin_json
from instruments.files.datasets.netcdf import is_netcdf
from instruments.files.inputs import TABLE_SUFFIXES, list_files, refuse_grib, weather_files
from instruments.files.measurement import Measurement
from instruments.setups.published import find_published
from instruments.setups.schema import AtmosphereTable, BaseSetup
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.arrays import Array
from rtcore.atmosphere import at_temperature, bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError, InputWarning
from rtcore.models import LIQUID_WATER
from rtcore.sky.fields import has_horizontal_wind, with_both_winds

# Weather moves a pressure level by no more than this, down and up from its standard altitude.
_GROUND_WITHIN_M = (-300.0, 600.0)
LOW_TOP_PA = 2.0  # 75 km. Weather models end at 1 Pa.
_HIGH_BOTTOM_PA = 2e4
_NEARBY_DEG = 10.0
_YEAR_SAMPLES = 24  # 365 hours apart, so that each falls on another hour of the day
_SHAPING_KEYS = ("pressure_pa", "bottom_pa", "top_pa", "liquid_water_kg_m3")
_DRY_AIR = {"O2": 0.2095, "N2": 0.7808}
_TROPOSPHERE_JOIN_PA = (5000.0, 100.0)  # Forkman et al. (2016), section 3.3


def is_weather(path: str) -> bool:
    return os.path.isdir(path) or (os.path.isfile(path) and (is_netcdf(path) or odin_json.is_json(path)))


def setup_place(setup: BaseSetup) -> Place:
    observer = setup.observer
    degrees = (np.nan if value is None else value for value in (observer.latitude_deg, observer.longitude_deg))
    return Place(as_time(observer.time), *degrees)


class AtmosphereSource:
    """It gives the atmosphere for a place and time. All its atmospheres have the same pressure levels."""

    def __init__(self, setup: BaseSetup) -> None:
        self._setup = setup
        self._table = table = setup.atmosphere
        absorbers = setup.absorption.absorbers
        self._needs_liquid = LIQUID_WATER in absorbers
        self._needed = [name for name in absorbers if name != LIQUID_WATER]
        # Humidity also bends rays and broadens O2.
        self._gases = list(dict.fromkeys([*self._needed, "H2O", *setup.own_isotopologues]))
        weather = [path for path in table.file or [] if is_weather(path)]
        profile_files = [path for path in table.file or [] if path not in weather]
        for path in filter(os.path.isfile, profile_files):
            refuse_grib(path)
        if len(profile_files) > 1:
            raise InputError("atmosphere.file names several profile files. Name one, and any weather files.")
        for gas in set(table.apriori) - set(self._gases):
            cure = "Give it an entry of kind gas" if "-" in gas else "Add it to absorption.species"
            raise InputError(f"atmosphere.apriori gives {gas}, which does not absorb. {cure}.")
        for gas in set(setup.stored_atmosphere.vmr if setup.stored_atmosphere else ()) - set(self._gases):
            raise InputError(f"level1.atmosphere.vmr gives {gas}, which does not absorb. Add it to absorption.species.")
        self._apriori = {gas: read_apriori(path, gas) for gas, path in table.apriori.items()}
        self._published = {gas: one for gas, path in table.apriori.items() if (one := find_published(path))}
        for published in self._published.values():
            if published.latitude_deg and abs(setup_place(setup).latitude_deg - published.latitude_deg) > _NEARBY_DEG:
                _warn(f"{published.name} is for {published.latitude_deg:.0f}° N, far from the observer. Name another.")
        self._profiles = read_air_profiles(profile_files[0], self._gases) if profile_files else None
        self._weather = None
        self._odin_weather = find_odin_weather(weather, table)
        if weather and not self._odin_weather:
            files = weather_files(weather)
            self._weather = Weather(files, table, table.weather_gases, setup.takes_weather_wind)
        self._gases += [gas for gas in table.weather_gases if self._weather and gas not in self._gases]
        self._base = functools.cache(self._named_base)

    @functools.cached_property
    def reference(self) -> Atmosphere:
        """The atmosphere that grids are planned on. It depends on the setup alone, never on the spectra of a batch."""
        place = setup_place(self._setup)
        if np.isnat(place.time):  # the most demanding season: humid for an upward view, rich in CO for a limb
            in_july = (place.latitude_deg > 0) != self._setup.limb
            place = place._replace(time=as_time("2010-07-15" if in_july else "2010-01-15"))
        return self._at_observer(place.time)

    @functools.cached_property
    def yearly_mean(self) -> Atmosphere:
        """The mean atmosphere at the setup's place, over all days and nights of a year."""
        times = as_time("2010-01-01") + np.arange(_YEAR_SAMPLES) * np.timedelta64(365 * 24 // _YEAR_SAMPLES, "h")
        return weighted_mean(list(map(self._at_observer, times)), [1 / _YEAR_SAMPLES] * _YEAR_SAMPLES)

    def _at_observer(self, time: np.datetime64) -> Atmosphere:
        place = setup_place(self._setup)
        latitude_deg = 45.0 if np.isnan(place.latitude_deg) else place.latitude_deg
        return self._without_weather(Place(time, latitude_deg, np.nan_to_num(place.longitude_deg)))[0]

    def at(self, place: Place, measurement: Measurement | None = None) -> tuple[Atmosphere, str]:
        """The atmosphere, and a few words on where it came from. The measurement's own profiles go over all others."""
        air, origin = self._without_weather(place)
        limb = self._setup.limb
        keep_bottom, lowest_m = bool(self._profiles) and not limb, 0.0 if limb else self._setup.observer.altitude_m
        if self._weather:
            air = self._weather.join_to(air, place, keep_bottom=keep_bottom, lowest_m=lowest_m)
            origin += " + weather"
        if self._odin_weather:
            air, origin = self._odin_weather.join_to(air, place), f"{origin} + ptz"
        if measurement and measurement.air:
            decades = self._table.blend_decades
            air = join_stored_air(air, measurement, blend_decades=decades, keep_bottom=keep_bottom, lowest_m=lowest_m)
            origin += " + level 1"
        elif measurement and measurement.bands and self._setup.stored_atmosphere:
            _warn(f"{measurement.source}: it is not read through [level1], so its air comes from the setup.")
        return air, origin

    def adopt(self, given: Atmosphere) -> Atmosphere:
        """Take over a user's own atmosphere, with only the profiles that the setup uses."""
        air = given.validated()
        air = air.with_vmr(
            **{gas: np.full(len(air.pressure_pa), _DRY_AIR[gas]) for gas in _DRY_AIR.keys() - air.vmr.keys()}
        )
        for gas in set(self._needed) - set(air.vmr):
            raise InputError(f"{gas} absorbs, but the atmosphere has no profile of it. Add one.")
        air = dataclasses.replace(air, vmr={gas: air.vmr[gas] for gas in self._gases if gas in air.vmr})
        is_as_given = not (self._table.given(*_SHAPING_KEYS) or self._needs_liquid or self._weather)
        if not is_as_given or has_horizontal_wind(air):
            return self._finish(air)
        self._warn_of_unused_cloud(air)
        return air

    @functools.cached_property
    def tropospheres(self) -> list[tuple[str, Atmosphere]]:
        paths = self._table.troposphere_set or []
        files = list_files(paths, TABLE_SUFFIXES)
        lowers = [(file, self._with_altitudes(read_air_profiles(str(file), ["H2O"]))) for file in files]
        for file, lower in lowers:
            if lower.altitude_m[0] > self._setup.observer.altitude_m + _GROUND_WITHIN_M[1]:
                message = f"{file} begins at {lower.altitude_m[0]:.0f} m, so its lowest values are held down to the"
                warnings.warn(f"{message} observer. Extend it downward.", InputWarning, stacklevel=2)
        return [(file.name, lower) for file, lower in lowers]

    def _without_weather(self, place: Place) -> tuple[Atmosphere, str]:
        table, profiles = self._table, self._profiles
        if profiles and not (table.climatology or profiles.is_sonde):
            air, name = self._base(None), ""
        else:
            name, weights = climatology_weights(table.climatology, place)
            air = weighted_mean([self._base(member) for member in weights], list(weights.values()))
        origin = os.path.basename(profiles.source) if profiles else name
        if table.temperature == "nrlmsis" and not profiles and place.known:
            air = with_nrlmsis(air, place, table.solar_flux_sfu, table.geomagnetic_ap)
            origin = f"{origin} + nrlmsis"
        if self._apriori:
            where = place.time, place.latitude_deg, place.daytime
            air = air.with_vmr(**{gas: apriori.for_air(air, *where) for gas, apriori in self._apriori.items()})
            origin += "".join(f" + {gas} of {published.name}" for gas, published in self._published.items())
        return air, origin

    def _named_base(self, name: str | None) -> Atmosphere:
        if self._profiles is None:
            levels_pa = np.array(self._table.pressure_pa or STANDARD_LEVELS_PA)
            air = climatology(str(name), levels_pa[bottom_up(levels_pa, "atmosphere.pressure_pa")])
            source = str(name)
        else:
            air = self._with_altitudes(self._profiles, name)
            source = self._profiles.source
            air = self._continue_if_low(air, name, source) if name else air
        vmr = {gas: air.vmr[gas] for gas in self._gases if gas in air.vmr}
        vmr |= {gas: np.zeros_like(air.pressure_pa) for gas in self._apriori}  # replaced for each place
        required = self._needed + (self._table.weather_gases if self._weather else [])
        required += list(self._setup.stored_atmosphere.vmr if self._setup.stored_atmosphere else ())
        for gas in (gas for gas in required if gas not in vmr):
            filler = climatology(name) if name and self._profiles else None
            if gas in _DRY_AIR and (filler is None or gas not in filler.vmr):
                vmr[gas] = np.full(len(air.pressure_pa), _DRY_AIR[gas])
                continue
            if filler is None or gas not in filler.vmr:
                raise InputError(
                    f"{gas} is needed, but {source} has no profile of it. Add a column '{gas}' to an atmosphere file, "
                    "give it in atmosphere.apriori, or name an atmosphere.climatology that has it."
                )
            if gas not in _DRY_AIR:
                warnings.warn(f"{source} has no {gas}, so the climatology's is used.", InputWarning, stacklevel=2)
            vmr[gas] = interpolate_in_log_pressure(air.pressure_pa, filler.pressure_pa, filler.vmr[gas])
        air = self._finish(dataclasses.replace(air, vmr=vmr))
        for gas, apriori in self._apriori.items():
            if gas not in self._published:  # which a user cannot extend
                _warn_of_a_short_table(apriori, air)
        return air

    def _continue_if_low(self, air: Atmosphere, name: str, source: str) -> Atmosphere:
        """Continue a file's atmosphere upward, if it ends low or under a level that the setup asks for."""
        table, top_pa = self._table, air.pressure_pa[-1]
        asked_pa = table.top_pa or (min(table.pressure_pa) if table.pressure_pa else None)
        if top_pa <= 1.0001 * (asked_pa or LOW_TOP_PA):
            return air
        message = f"{source} ends at {top_pa:g} Pa, so the climatology continues it upward."
        warnings.warn(f"{message} To end it there, set atmosphere.top_pa.", InputWarning, stacklevel=2)
        return continue_upward(air, name)

    def _finish(self, air: Atmosphere) -> Atmosphere:
        """Put the air on the setup's levels, add its cloud, and validate it."""
        table = self._table
        levels_pa = np.array(table.pressure_pa or air.pressure_pa)
        levels_pa = levels_pa[bottom_up(levels_pa, "atmosphere.pressure_pa")]
        bottom_pa = min(table.bottom_pa or np.inf, levels_pa[0])
        top_pa = max(table.top_pa or 0, levels_pa[-1])
        if bottom_pa <= top_pa:
            raise InputError("no air lies between atmosphere.bottom_pa and top_pa. Widen the range.")
        levels_pa = np.r_[
            bottom_pa, levels_pa[(levels_pa < bottom_pa / 1.0001) & (levels_pa > top_pa * 1.0001)], top_pa
        ]
        air = air if np.array_equal(levels_pa, air.pressure_pa) else air.on_pressures(levels_pa)
        self._warn_of_unused_cloud(air)
        if air.liquid_water_kg_m3 is None and table.liquid_water_kg_m3:
            air = dataclasses.replace(air, liquid_water_kg_m3=table.liquid_water_kg_m3.at(air.pressure_pa, air))
        if self._needs_liquid and air.liquid_water_kg_m3 is None:
            raise InputError("liquid water absorbs, but has no profile. Add liquid_water_kg_m3 to the atmosphere.")
        if has_horizontal_wind(air) or (self._weather and self._setup.takes_weather_wind):
            air = with_both_winds(air)
        return air.validated()

    def _warn_of_unused_cloud(self, air: Atmosphere) -> None:
        if air.liquid_water_kg_m3 is None:
            return
        curve = self._table.liquid_water_kg_m3
        if self._needs_liquid and curve and not np.allclose(air.liquid_water_kg_m3, curve.at(air.pressure_pa, air)):
            _warn(
                "atmosphere.liquid_water_kg_m3 has no effect, because the atmosphere has its own. Remove one of them."
            )
        elif not self._needs_liquid and np.any(air.liquid_water_kg_m3):
            _warn(
                "the atmosphere's liquid water has no effect without a model of it. Add liquidcloud-MPM93 to "
                "absorption.models."
            )

    def _with_altitudes(self, profiles: AirProfiles, climatology_name: str | None = None) -> Atmosphere:
        if profiles.is_sonde:
            vmr = continue_gases(profiles.vmr, profiles.fields["pressure_pa"], climatology_name or "afgl-us-standard")
            profiles = dataclasses.replace(profiles, vmr=vmr)
        fields: dict[str, Any] = dict(profiles.fields)
        if "altitude_m" not in fields:
            pressure_pa = fields["pressure_pa"]
            water = profiles.vmr.get("H2O", 0.0)
            anchor = pressure_pa[0], self._bottom_altitude_m(profiles)
            with np.errstate(all="ignore"):  # implausible values are refused just below
                fields["altitude_m"] = hydrostatic_altitude_m(pressure_pa, fields["temperature_k"], *anchor, water)
        elif self._table.bottom_altitude_m is not None and not self._table.troposphere_set:
            _warn(f"atmosphere.bottom_altitude_m has no effect, because {profiles.source} has altitudes. Remove it.")
        return Atmosphere(**fields, vmr=dict(profiles.vmr)).validated(profiles.source)

    def _bottom_altitude_m(self, profiles: AirProfiles) -> float:
        if self._table.bottom_altitude_m is not None:
            return self._table.bottom_altitude_m
        standard = climatology("afgl-us-standard")
        observer_m = self._setup.observer.altitude_m
        bottom_pa = profiles.fields["pressure_pa"][0]
        standard_m = float(interpolate_in_log_pressure(bottom_pa, standard.pressure_pa, standard.altitude_m))
        if _GROUND_WITHIN_M[0] < standard_m - observer_m < _GROUND_WITHIN_M[1]:
            return observer_m
        if standard_m > observer_m:
            raise InputError(
                f"{profiles.source} begins at {bottom_pa:g} Pa, far above the observer. If the pressures are in hPa, "
                "name the column pressure_hpa; else extend the profile downward."
            )
        warnings.warn(
            f"{profiles.source} has no altitudes, so its lowest level is put at {standard_m:.0f} m, as in the standard "
            "atmosphere. Set atmosphere.bottom_altitude_m if you know the true altitude.",
            InputWarning,
            stacklevel=2,
        )
        return standard_m


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _warn_of_a_short_table(apriori: Apriori, air: Atmosphere) -> None:
    bottom_pa, top_pa = apriori.pressure_pa.max(), apriori.pressure_pa.min()
    ends_too_low = top_pa > 1.0001 * max(LOW_TOP_PA, air.pressure_pa[-1])
    starts_too_high = bottom_pa < min(_HIGH_BOTTOM_PA, air.pressure_pa[0] / 2)
    if ends_too_low or starts_too_high:
        warnings.warn(
            f"{apriori.source} reaches only from {bottom_pa:g} to {top_pa:g} Pa, and its end values are held beyond "
            "that. Extend it over the atmosphere.",
            InputWarning,
            stacklevel=2,
        )


def with_troposphere(air: Atmosphere, lower: Atmosphere) -> Atmosphere:
    """The air with the temperature, humidity and cloud of `lower` in the troposphere."""
    top_pa = max(_TROPOSPHERE_JOIN_PA[1], float(lower.pressure_pa[-1]))
    share = lower_share(air.pressure_pa, max(_TROPOSPHERE_JOIN_PA[0], 2 * top_pa), top_pa)

    def blended(above: Array, below: Array | None) -> Array:
        if below is None:
            return above
        return above + share * (interpolate_in_log_pressure(air.pressure_pa, lower.pressure_pa, below) - above)

    kelvin = blended(air.temperature_k, lower.temperature_k)
    cloud = air.liquid_water_kg_m3
    return dataclasses.replace(
        at_temperature(air, kelvin, anchor_pa=air.pressure_pa[0], anchor_m=air.altitude_m[0]),
        vmr={gas: blended(values, lower.vmr.get(gas)) for gas, values in air.vmr.items()},
        liquid_water_kg_m3=None if cloud is None else blended(cloud, lower.liquid_water_kg_m3),
    )


def has_weather_file(table: AtmosphereTable) -> bool:
    return any(map(is_weather, table.file or ()))


def has_profile_file(table: AtmosphereTable) -> bool:
    return not all(map(is_weather, table.file or ()))


def with_atmosphere_files(setup: BaseSetup, paths: Sequence[str]) -> list[str]:
    """The setup's files, with these paths in their place.

    Weather files replace weather files, and a profile a profile.
    """
    kinds = set(map(is_weather, paths))
    return [*(path for path in setup.atmosphere.file or [] if is_weather(path) not in kinds), *paths]
