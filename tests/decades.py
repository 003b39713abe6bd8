"""Simulated level 2 over many years, without any retrieval."""

import numpy as np
import scipy.linalg
import scipy.signal
import xarray as xr

PRESSURE_PA = np.array([3000.0, 1000.0, 300.0, 100.0])
MEAN = 5e-6


def days(years=10, start="2010-01-01"):
    return (
        np.datetime64(start, "ns") + np.timedelta64(12, "h") + np.arange(round(365.25 * years)) * np.timedelta64(1, "D")
    )


def decades_since_2015(times):
    return ((times - np.datetime64("2015-01-01")) / np.timedelta64(31_556_952, "s") / 10)[:, None]


def sky(times, trend=0.0, noise=0.0, memory=0.0, seed=0, count=4):
    """Shares of the mean [time, level], with seasons. The noise has this memory from one time to the next."""
    decades = decades_since_2015(times)
    draws = np.random.default_rng(seed).standard_normal((100 + len(times), count))
    errors = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws, axis=0)[100:]
    return 1 + trend * decades + 0.1 * np.sin(20 * np.pi * decades) + noise * errors


def after(times, date):
    return (times >= np.datetime64(date))[:, None]


def level2(times, shares, *, apriori=1.0, response=1.0, **per_time):
    """The profiles of these shares of the mean, as kernels with this response on their diagonal see them."""
    count = shares.shape[1]
    pressure_pa = PRESSURE_PA if count == 4 else np.geomspace(3000, 10, count)
    apriori, response = (np.broadcast_to(one, shares.shape) for one in (MEAN * apriori, response))
    by_level = {"x": apriori + response * (MEAN * shares - apriori), "xa": apriori, "mr": response}
    by_level |= {"z": 0 * shares + 7e3 * np.log(1e5 / pressure_pa), "eo": 0 * shares + 0.01 * MEAN}
    variables = {f"o3_{suffix}": (("time", "o3_p"), np.array(values)) for suffix, values in by_level.items()}
    if count == 4:
        square = "time", "o3_p", "o3_p_avk"
        variables["o3_avkm"] = square, response[:, :, None] * np.eye(4)
        variables["o3_noise_covariance"] = square, np.ones((len(times), 1, 1)) * (0.01 * MEAN) ** 2 * np.eye(4)
    per_time = {"status": 0, "quality": 0, "cost": 1.0, "lat": 47.0, "lon": 0.0} | per_time
    variables |= {name: ("time", np.array(np.broadcast_to(values, len(times)))) for name, values in per_time.items()}
    return xr.Dataset(variables, {"time": times, "o3_p": ("o3_p", pressure_pa, {"units": "Pa"})})


def with_one_noise(profiles):
    """A record whose profiles all have the same noise. It is independent between the four levels."""
    draws = 0.01 * MEAN * scipy.linalg.hadamard(4) * np.ones((profiles.sizes["time"], 1, 1))
    return profiles.assign(o3_eo_draws=(("time", "draw", "o3_p"), draws))
