"""Simulated files in the layouts of Odin/SMR's service, made after its documents. No measured scan is among them."""

import json

import numpy as np

from rtcore.constants import EARTH_RADIUS_M

MJD = 53100.25  # 2004-04-05T06:00, when the phase lock worked


def scan(y_k, frequency_hz, tangent_m, *, lo_hz, mode, sub_bands, mjd=MJD, **changes):
    """`sub_bands` gives the number of channels of each live sub-band, by its number and in order of frequency."""
    views, channels = np.shape(y_k)
    index = np.full((2, 8), -1)
    lasts = np.cumsum(list(sub_bands.values()))
    index[:, np.array(list(sub_bands)) - 1] = lasts - list(sub_bands.values()) + 1, lasts
    of_each_view = {"Quality": 0, "FreqMode": mode, "Apodization": 1, "FreqRes": 1e6, "IntTime": 1.85, "EffTime": 2.25}
    fields = {name: np.full(views, value) for name, value in of_each_view.items()} | {
        "Spectrum": y_k,
        "TrecSpectrum": np.full(channels, 3000.0),
        "Altitude": tangent_m,
        "Latitude": np.linspace(68, 72, views),
        "Longitude": np.linspace(18, 22, views),
        "MJD": mjd + np.linspace(-45, 45, views) / 86400,
        "GPSpos": np.tile([0, 0.6, 0.8], (views, 1)) * (EARTH_RADIUS_M + 590e3),
        "ZeroLagVar": np.full((views, 8), 0.1),
        "Frequency": {
            "LOFreq": np.broadcast_to(lo_hz, views),
            "IFreqGrid": frequency_hz - np.median(lo_hz),
            "SubBandIndex": index,
        },
    }
    return {"Data": fields | changes, "Type": "L1b", "Count": None}


def ptz(air, mjd=MJD):
    fields = {"Pressure": air.pressure_pa, "Temperature": air.temperature_k, "Altitude": air.altitude_m}
    return {"Data": fields | {"Latitude": 70.0, "Longitude": 20.0, "MJD": mjd}, "Type": "ptz", "Count": None}


def write(path, content, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(content, default=lambda values: values.tolist()), encoding=encoding)
    return path
