"""Six simulated spectra of station.toml, with faults that real ones have."""

import numpy as np
import xarray

import mesoline

clean = mesoline.Retrieval("station.toml").simulate()
frequency_hz, generator = clean.f.values, np.random.default_rng(0)
y_k = clean.y.values + 0.1 * generator.standard_normal((6, len(frequency_hz)))
for period_hz in (43e6, 118e6):  # standing waves, whose phase changes from hour to hour
    y_k += 0.15 * np.sin(2 * np.pi * (frequency_hz / period_hz + generator.random((6, 1))))
y_k[:, :12] = 0.0  # a dead edge
y_k[range(6), generator.integers(100, 900, 6)] += 40.0  # a spike in each
stated_hz = frequency_hz + 2e6  # a wrong oscillator frequency

times = np.datetime64("2021-02-12T00:30", "ns") + np.arange(6) * np.timedelta64(1, "h")
spectra = xarray.Dataset({"Tb": (("time", "channel"), y_k), "frequencies": ("channel", stated_hz)}, {"time": times})
mesoline.save(spectra, "first.nc")
