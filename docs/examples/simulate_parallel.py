"""Write six simulated hours of two spectrometers behind one receiver. The AC240 has a leakage of 8 %."""

import numpy as np
import xarray as xr

import mesoline

TIMES = np.datetime64("2019-02-01T00:30", "ns") + np.arange(6) * np.timedelta64(1, "h")
HUMIDITY = [0.5, 0.7, 1.0, 1.4, 1.8, 1.2]  # as factors on the climatology
spectrometers = {
    "u5303": mesoline.Retrieval("mopi5"),
    "ac240": mesoline.Retrieval("mopi5-ac240", {"fixed": [{"kind": "leakage", "value": 0.08}]}),
}
for number, (name, spectrometer) in enumerate(spectrometers.items()):
    air = spectrometer.atmosphere()
    skies = [air.with_vmr(O3=1.1 * air.vmr["O3"], H2O=factor * air.vmr["H2O"]) for factor in HUMIDITY]
    hours = [spectrometer.simulate(sky, noise_seed=10 * number + hour) for hour, sky in enumerate(skies)]
    variables = {
        "Tb": (("time", "channel"), [hour.y.values[0] for hour in hours], {"units": "K"}),
        "frequencies": ("channel", hours[0].f.values, {"units": "Hz"}),
    }
    xr.Dataset(variables, {"time": TIMES}, {"comment": "simulated"}).to_netcdf(f"{name}.nc")
