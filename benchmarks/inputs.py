"""Inputs for timing, each with its own spectrum, mask and temperature profile."""

import dataclasses

import numpy as np
import xarray as xr

from instruments import Retrieval, save
from instruments.files.level1.gromora import level1
from instruments.files.level1.sources import measurements_of
from reference import level1_of

START = np.datetime64("2017-01-09T00:30", "ms")
_MASKED_SHARE = 0.02
_HALF_HOUR = np.timedelta64(30, "m")


class Inputs:
    """Variations of a case's measurements: a little more noise, 2 % more bad channels, and a wave of 3 K."""

    def __init__(self, case):
        self.retrieval = Retrieval(case / "setup.toml")
        self.measurements = list(measurements_of(level1_of(case), self.retrieval.setup))
        self.air = self.retrieval.atmosphere()
        self.frequency_hz = self.measurements[0].bands["main"].frequency_hz

    def as_measured(self, index):
        """A spectrum [view, channel] in the setup's order of views, and an atmosphere."""
        y_k = self.measurements[index % len(self.measurements)].bands["main"].y_k
        return y_k[:: -1 if self.retrieval.setup.limb else 1], self.air

    def varied(self, seed):
        generator, (y_k, _) = np.random.default_rng(seed), self.as_measured(seed)
        y_k = y_k + 0.1 * np.nanmedian(abs(np.diff(y_k))) * generator.standard_normal(y_k.shape)
        y_k[generator.random(y_k.shape) < _MASKED_SHARE] = np.nan
        wave_k = 3 * np.sin(np.log(self.air.pressure_pa) + generator.uniform(0, 2 * np.pi))
        return y_k, dataclasses.replace(self.air, temperature_k=self.air.temperature_k + wave_k)

    def write_days(self, count, folder, first_seed=0):
        """Daily level-1b files of hourly spectra, and beside their folder a weather file with a profile for each."""
        times, kelvin = START + np.arange(count) * np.timedelta64(1, "h"), []
        for first in range(0, count, 24):
            spectra, airs = zip(*(self.varied(first_seed + k) for k in range(first, min(first + 24, count))))
            day, kelvin = times[first : first + 24], kelvin + [air.temperature_k for air in airs]
            flags = {"sufficientNumberOfAvgSpectra": np.ones(len(day))}
            product = level1(
                level="1b",
                times=day,
                frequency_hz=self.frequency_hz,
                fields={
                    "Tb": np.concatenate(spectra),
                    "first_sky_time": day - _HALF_HOUR,
                    "last_sky_time": day + _HALF_HOUR,
                },
                flags=flags,
                unit="planck",
                attrs={},
            )
            save(product, folder / f"{np.datetime_as_string(day[0], 'D')}.nc")
        level = ("level", self.air.pressure_pa, {"units": "Pa"})
        weather = xr.Dataset({"t": (("time", "level"), kelvin, {"units": "K"})}, {"time": times, "level": level})
        save(weather, folder.with_suffix(".weather.nc"))
        return ["--atmosphere", folder.with_suffix(".weather.nc"), "--set", "atmosphere.weather_gases=[]"]
