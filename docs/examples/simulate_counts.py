"""Write level0.nc, a simulated day of raw counts, and truth.csv, the ozone that it was made from.

The gain drifts, one spectrum has a spike, and the nitrogen is refilled at ten o'clock.
"""

import numpy as np
import xarray as xr

import mesoline
from mesoline import calibration, rtcore

retrieval = mesoline.Retrieval("station.toml")
air = retrieval.atmosphere()
truth = air.with_vmr(O3=air.vmr["O3"] * (1 + 0.1 * np.exp(-((np.log10(air.pressure_pa / 300)) ** 2))))
sky = retrieval.simulate(truth)
frequency_hz = sky.f.values

seconds = np.arange(0, 86400, 30)
target = np.resize([1, 0, 2, 0], len(seconds))  # hot, sky, cold, sky
seen_k = np.array(
    [
        sky.y.values[0],
        np.full(len(frequency_hz), 300.0),
        np.full(len(frequency_hz), calibration.nitrogen_temperature_k(95e3)),
    ]
)[target]
seen_k[(target == 2) & (abs(seconds - 10.2 * 3600) < 600)] += 25  # the refill
power_k = rtcore.radiance_k(frequency_hz, seen_k)
power_k[target == 0] = 0.99 * power_k[target == 0] + 0.01 * rtcore.radiance_k(frequency_hz, 285.0)  # the window

gain = 1e3 * (1 + 0.03 * np.sin(2 * np.pi * seconds / 86400))[:, None] * (1 + 0.2 * np.cos(frequency_hz / 5e7))
noise = np.random.default_rng(0).standard_normal(power_k.shape) / np.sqrt(np.diff(frequency_hz)[0] * 30)
counts = gain * (power_k + 550) * (1 + noise)
counts[401, 700:705] *= 1.5  # the spike

level0 = xr.Dataset(
    {
        "counts": (("time", "channel"), counts.astype("f4")),
        "target": ("time", target),
        "frequencies": ("channel", frequency_hz, {"units": "Hz"}),
        "THot": ((), 300.0, {"units": "K"}),
        "TWindow": ((), 285.0, {"units": "K"}),
        "air_pressure": ((), 950.0, {"units": "hPa"}),
        "air_temperature": ((), 272.0, {"units": "K"}),
        "elevation_angle": ((), 40.0, {"units": "degree"}),
        "integration_time": ((), 30.0, {"units": "s"}),
    },
    {"time": np.datetime64("2021-02-12") + seconds.astype("timedelta64[s]")},
)
level0.to_netcdf("level0.nc")
np.savetxt("truth.csv", np.c_[truth.pressure_pa, truth.vmr["O3"]], delimiter=",", header="pressure_pa,O3", comments="")
