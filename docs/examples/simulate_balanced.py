"""Write balanced.nc, a simulated day of raw counts at 22 GHz, and water.csv, the water vapour that it was made from.

The troposphere is half again as humid as the a priori, and the absorber is not the setup's.
"""

import numpy as np
import xarray as xr

import mesoline
from mesoline import rtcore

NOON = "2021-02-12T12:00"
HOT, LOW, REFERENCE, TIPPING = 1, 0, 5, 6
# Each half hour is one cycle: the hot load, a tipping curve, and then the two views in turn.
CYCLE = [(HOT, 90.0)] * 2 + [(TIPPING, deg) for deg in (25.0, 35.0, 60.0)] + [(LOW, 24.0), (REFERENCE, 90.0)] * 3
target, elevation_deg = np.array(CYCLE).T

total_power = {"reference_zenith_angle_deg": False, "reference_absorber": False}
sky = mesoline.Retrieval("water-22", {"sensor": total_power, "retrieve": [], "uncertainty": [], "band": []})
air = sky.atmosphere(NOON)
layer = np.exp(-(np.log10(air.pressure_pa / 100) ** 2))
truth = air.with_vmr(H2O=air.vmr["H2O"] * np.where(air.pressure_pa > 2e4, 1.5, 1 + 0.2 * layer))
seen = sky.simulate(truth, time=NOON, zenith_angle_deg=90 - elevation_deg[:7])
frequency_hz = seen.f.values
power_k = seen.y.values[[0, 1, 2, 3, 4, *[5, 6] * 3]]
power_k[target == HOT] = rtcore.radiance_k(frequency_hz, 295.0)
power_k[target == REFERENCE] = 0.84 * power_k[target == REFERENCE] + 0.16 * rtcore.radiance_k(frequency_hz, 290.0)

seconds = (1800 * np.arange(48)[:, None] + 160 * np.arange(len(CYCLE))).ravel()
gain = 1e3 * (1 + 0.2 * np.cos(frequency_hz / 2e7))
noise = np.random.default_rng(0).standard_normal((len(seconds), len(frequency_hz))) / np.sqrt(30.5e3 * 120)
level0 = xr.Dataset(
    {
        "counts": (("time", "channel"), (gain * (np.tile(power_k, (48, 1)) + 120) * (1 + noise)).astype("f4")),
        "target": ("time", np.tile(target, 48)),
        "elevation_angle": ("time", np.tile(elevation_deg, 48), {"units": "degree"}),
        "frequencies": ("channel", frequency_hz, {"units": "Hz"}),
        "THot": ((), 295.0, {"units": "K"}),
        "TReference": ((), 290.0, {"units": "K"}),
        "air_temperature": ((), np.interp(900, air.altitude_m, air.temperature_k), {"units": "K"}),
    },
    {"time": np.datetime64("2021-02-12") + seconds.astype("timedelta64[s]")},
)
level0.to_netcdf("balanced.nc")
np.savetxt(
    "water.csv", np.c_[truth.pressure_pa, truth.vmr["H2O"]], delimiter=",", header="pressure_pa,H2O", comments=""
)
