"""The four spectra that ARTS publishes with its source, as mesoline setups."""

from typing import NamedTuple

import numpy as np

from instruments import Retrieval
from rtcore.text.arts_xml import read_field

LINE_SHAPE = {"prefactor": "vvh", "mirror": False, "cutoff_hz": 750e9}
GROUND = {
    "total power": ("y1", {}),
    "beam switching": ("y2", {"reference_zenith_angle_deg": 0.0}),
    # ARTS takes the higher frequency minus the lower, which is a negative throw here.
    "frequency switching": ("y3", {"frequency_throw_hz": -20e6}),
}
NAMES = (*GROUND, "Odin limb")
LIMITS_K = {**dict.fromkeys(GROUND, (0.005, 0.05)), "Odin limb": (0.1, None)}  # on ARTS's grid, and on ours


class Comparison(NamedTuple):
    frequency_hz: np.ndarray
    difference_k: np.ndarray  # [view, channel]: ours minus ARTS's


def compare_published(folder, name, on_arts_grid):
    setup, reference, grid = _ground(folder, name) if name in GROUND else _limb(folder)
    setup["absorption"] |= LINE_SHAPE | {"isotopologues": folder / "isotopologues.csv"}
    setup["sensor"]["unit"] = "rayleigh-jeans"
    if on_arts_grid:
        setup["grids"] = {"frequency_file": grid, "interpolation": "linear"}
    ours = Retrieval(setup).simulate()
    return Comparison(ours.f.values, ours.y.values - read_field(reference).values.reshape(ours.y.shape))


def _ground(folder, name):
    folder, (number, switching) = folder / "ground", GROUND[name]
    setup = {
        "observer": {"altitude_m": 50.0, "zenith_angle_deg": 60.0},
        "atmosphere": {"file": folder / "atmosphere.csv", "background_k": 0.0},
        "absorption": {"species": ["O3"], "lines": folder / "ozone_line.xml"},
        "sensor": {
            "channels": {"first_hz": 110.83604e9 - 639 * 500e3, "spacing_hz": 500e3, "count": 1279},
            "channel_response": {"shape": "gaussian", "fwhm_hz": 500e3, "cut_sigmas": 2.0},
            **switching,
        },
    }
    return setup, folder / f"TestGbased.{number}REFERENCE.xml", folder / "monochromatic_hz.txt"


def _limb(root):
    folder = root / "odin"
    coefficients = {
        "H2O-SelfContStandardType": {"c": 9.21e-34, "x": 5.5},
        "H2O-ForeignContStandardType": {"c": 5.32e-35, "x": 1.8},
        "O2-PWR98": {"lines": 0.0},
        "N2-SelfContMPM93": {"scale": 1.34},
    }
    setup = {
        "observer": {"altitude_m": 600e3, "tangent_altitude_m": [26e3, 24.5e3, 23e3, 21.5e3, 20e3]},
        "atmosphere": {"file": root / "atmosphere" / "tropical.t.xml", "bottom_pa": 1e5, "top_pa": 1.0},
        "absorption": {
            "species": ["H2O", "O2", "O3", "ClO", "N2O"],
            "lines": folder / "linefile.SM_AC2ab.xml",
            "models": list(coefficients),
            "coefficients": coefficients,
        },
        "sensor": {
            "channels": {"file": folder / "f_backend.SM_AC2ab.xml"},
            "channel_response": {"shape": "tabulated", "file": folder / "backend_channel_response.xml"},
            "mixer": {
                "lo_hz": read_field(folder / "lo.SM_AC2ab.xml").values[0],
                "file": folder / "sideband.SM_AC2ab.xml",
            },
            "antenna": {"file": folder / "antenna.SM_AC2ab.875ms.xml"},
        },
    }
    return setup, folder / "yREFERENCE_1D.xml", folder / "f_mono.SM_AC2ab.xml"
