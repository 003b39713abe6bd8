"""Ten years of simulated spectra, one a week, of two ozone radiometers at one station."""

import numpy as np
import xarray

import mesoline

TREND = 0.03  # in ten years, above 30 km
CHANGE = np.datetime64("2016-09-01")  # a new spectrometer in the first one leaks, so its line is weaker
LEAKAGE = 0.04

generator = np.random.default_rng(1)
times = np.arange("2011-01-01T12", "2021-01-01", 7 * 24, dtype="datetime64[h]")
weather = np.zeros(len(times))  # the sky's own changes, which last for weeks
for week in range(1, len(times)):
    weather[week] = 0.85 * weather[week - 1] + 0.015 * generator.standard_normal()

for name in ("first", "second"):
    retrieval = mesoline.Retrieval("decade.toml")
    spectra = []
    for time, anomaly in zip(times, weather):
        air = retrieval.atmosphere(time)
        decades = (time - times[len(times) // 2]) / np.timedelta64(3652, "D")
        factor = 1 + anomaly + TREND * decades * np.interp(air.altitude_m, [20e3, 30e3], [0, 1])
        spectrum = retrieval.simulate(air.with_vmr(O3=factor * air.vmr["O3"]), time=time)
        y_k = spectrum.y.values[0]
        if name == "first" and time >= CHANGE:
            y_k = y_k + LEAKAGE * (y_k.mean() - y_k)
        spectra.append(y_k + 0.05 * generator.standard_normal(len(y_k)))
    level1 = xarray.Dataset(
        {"Tb": (("time", "channel"), spectra), "frequencies": ("channel", spectrum.f.values)},
        {"time": times.astype("datetime64[ns]")},
    )
    for year, of_year in level1.isel(time=generator.random(len(times)) > 0.15).groupby("time.year"):  # with gaps
        mesoline.save(of_year, f"level1/{name}/{year}.nc")
