"""Spectra and Jacobians of one CO line beside those of sasktran2, and the time of each. Exit status 1 if they disagree.

pip install sasktran2
python benchmarks/sasktran_peer.py [--write]

Both read the same HAPI table and the same atmosphere, have all cores, and compute the same frequencies.
"""

import contextlib
import importlib.metadata
import io
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sasktran2 as sk
from sasktran2.database.hitran_line import HITRANLineDatabase
from sasktran2.optical.hitran import LineAbsorber, LineDatabaseType

from instruments import Retrieval
from reference import HERE
from rtcore import read_lines
from rtcore.constants import BOLTZMANN_J_K, EARTH_RADIUS_M, LIGHT_M_S
from rtcore.lines.isotopologues import quiet_hapi
from rtcore.support.processors import usable_cores
from tables import markdown, publish
from timing import machine, medians_ms

# CO at 230.538 GHz, from HITRAN2020, in HITRAN's units and columns.
RECORD = " 51    7.689920 2.566E-23 6.910E-07.07480.082    3.84500.750.000000".ljust(146) + "    5.0    3.0"
OFFSETS_HZ = 40e3 * np.sinh(np.linspace(-8, 8, 201))  # to 60 MHz, closest together in the core
LAYERS_M = (1000, 250, 62.5)  # of sasktran2, whose absorption is linear in altitude within each
GRIDS = {"default": {}, "fine": {"tolerance_k": 1e-4, "path_step_m": 250.0}}
MOST_DIFFERENCE = 1e-3  # as a share of the largest value, on the finest grids of both
SATELLITE_M, TANGENTS_M, ZENITH_DEG = 600e3, np.arange(40e3, 101e3, 6e3), 60.0
VIEWS = {
    "Upward": {"altitude_m": 0.0, "zenith_angle_deg": ZENITH_DEG},
    "Limb, 11 views": {"altitude_m": SATELLITE_M, "tangent_altitude_m": TANGENTS_M.tolist()},
}


class Spectra(NamedTuple):
    y_k: np.ndarray  # [view, frequency]
    by_co: np.ndarray  # [view, frequency, level], for a relative change
    by_temperature: np.ndarray


class Air(NamedTuple):
    altitude_m: np.ndarray
    pressure_pa: np.ndarray
    temperature_k: np.ndarray
    CO: np.ndarray

    @classmethod
    def of_case(cls):
        table = np.genfromtxt(HERE / "cases" / "coram" / "atmosphere.csv", delimiter=",", names=True)
        given = cls(*(table[name] for name in cls._fields))
        return given.at(np.arange(0.0, 120e3 + 1, 2e3))

    def at(self, altitude_m):
        def between(values):
            return np.interp(altitude_m, self.altitude_m, values)

        return Air(altitude_m, np.exp(between(np.log(self.pressure_pa))), between(self.temperature_k), between(self.CO))


def write_inputs(folder, air):
    (folder / "CO.data").write_text(f"{RECORD}\n")
    header = quiet_hapi().HITRAN_DEFAULT_HEADER | {"table_name": "CO", "number_of_rows": 1}
    (folder / "CO.header").write_text(json.dumps(header))
    np.savetxt(folder / "air.csv", np.transpose(air), delimiter=",", header=",".join(Air._fields), comments="")


def ours(folder, air, frequency_hz, observer, grids):
    """Like sasktran2, it has no cosmic background, no prefactor and no mirror line. Its channels are 100 Hz wide."""
    retrieval = Retrieval(
        {
            "observer": observer | {"latitude_deg": 78.9, "longitude_deg": 11.9},
            "atmosphere": {"file": str(folder / "air.csv"), "background_k": 0.0},
            "absorption": {"lines": str(folder / "CO.data"), "species": ["CO"], "prefactor": "none", "mirror": False},
            "sensor": {
                "unit": "rayleigh-jeans",
                "channels": {"frequency_hz": frequency_hz.tolist(), "width_hz": 100.0},
            },
            "grids": grids,
            "noise": {"sigma_k": 0.1},
            "retrieve": [
                {"kind": "gas", "species": "CO", "unit": "relative", "sigma": 0.3},
                {"kind": "temperature", "sigma_k": 5.0, "hydrostatic": False},
            ],
        }
    )

    def compute():
        found = retrieval.simulate(jacobians=True)
        return Spectra(found.y.values, found.co_jacobian.values * air.CO, found.temperature_jacobian.values)

    return compute


def theirs(folder, air, frequency_hz, observer, layer_m):
    config = sk.Config()
    config.emission_source, config.single_scatter_source = sk.EmissionSource.Standard, sk.SingleScatterSource.NoSource
    config.num_threads = usable_cores()
    fine = air.at(np.arange(0.0, air.altitude_m[-1] + 1, layer_m))
    geometry, views = sk.Geometry1D(0.6, 0.0, EARTH_RADIUS_M, fine.altitude_m), sk.ViewingGeometry()
    for tangent_m in observer.get("tangent_altitude_m", ()):
        views.add_ray(sk.TangentAltitudeSolar(tangent_m, 0.0, SATELLITE_M, 0.6))
    if "zenith_angle_deg" in observer:
        views.add_ray(sk.SolarAnglesObserverLocation(0.6, 0.0, np.cos(np.radians(ZENITH_DEG)), 0.0))
    engine = sk.Engine(config, geometry, views)
    others = dict.fromkeys(["pressure_derivative", "specific_humidity_derivative", "legendre_derivative"], False)
    atmosphere = sk.Atmosphere(geometry, config, wavenumber_cminv=frequency_hz / LIGHT_M_S / 100, **others)
    atmosphere.pressure_pa, atmosphere.temperature_k = fine.pressure_pa, fine.temperature_k
    with contextlib.redirect_stdout(io.StringIO()):
        line = LineAbsorber(LineDatabaseType.HITRAN, HITRANLineDatabase(folder, rel_path=None), "CO")
    atmosphere["co"] = sk.constituent.VMRAltitudeAbsorber(line, air.altitude_m, air.CO)
    atmosphere["emission"] = sk.constituent.ThermalEmission()
    hats = np.array([np.interp(fine.altitude_m, air.altitude_m, row) for row in np.eye(len(air.altitude_m))])
    kelvin_per_radiance = 1e9 * (LIGHT_M_S / frequency_hz) ** 4 / (2 * LIGHT_M_S * BOLTZMANN_J_K)  # from W/(m² nm sr)

    def compute():
        found = engine.calculate_radiance(atmosphere).isel(stokes=0).transpose("los", "wavelength", ...)
        by_co, by_temperature = found.wf_co_vmr.values * air.CO, found.wf_temperature_k.values @ hats.T
        return Spectra(
            found.radiance.values * kelvin_per_radiance,
            *(slopes * kelvin_per_radiance[:, None] for slopes in (by_co, by_temperature)),
        )

    return compute


def differences(one, other):
    return [abs(a - b).max() / abs(a).max() for a, b in zip(one, other)]


def main():
    air, rows, is_apart = Air.of_case(), [], False
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_inputs(folder, air)
        frequency_hz = read_lines(folder / "CO.data").frequency_hz[0] + OFFSETS_HZ
        for name, observer in VIEWS.items():
            of_view = folder, air, frequency_hz, observer
            calls = {grids: ours(*of_view, GRIDS[grids]) for grids in GRIDS}
            calls |= {layer_m: theirs(*of_view, layer_m) for layer_m in LAYERS_M}
            ms = medians_ms(calls, repeats=5)
            for layer_m, grids in [*((layer_m, "default") for layer_m in LAYERS_M), (LAYERS_M[-1], "fine")]:
                shares = differences(calls[grids](), calls[layer_m]())
                times = f"{ms[layer_m]:.0f} ms", f"{ms[grids]:.0f} ms", f"**{ms[layer_m] / ms[grids]:.0f}**"
                rows.append([name, f"{layer_m:g} m", grids, *(f"{100 * share:.4f} %" for share in shares), *times])
            is_apart |= not np.max(shares) < MOST_DIFFERENCE
    header = [
        "View",
        "Its layers",
        "Our grids",
        "Spectrum",
        "By CO",
        "By temperature",
        "sasktran2",
        "mesoline",
        "Times faster",
    ]
    about = f"sasktran2 {importlib.metadata.version('sasktran2')} on {machine()}"
    publish("validation.md", "sasktran", f"{markdown(header, rows)}\n\n{about}")
    return int(is_apart)


if __name__ == "__main__":
    sys.exit(main())
