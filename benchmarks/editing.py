"""A first retrieval, and then edits of the setup, in one process. edits.py runs it with each version.

python benchmarks/editing.py SETUP SPECTRUM [--edits]

It uses only what release 0.2 has, and prints one line of JSON.
"""

import json
import sys
import time
import warnings

import jax
import numpy as np
import xarray as xr

from instruments import Retrieval

COMPILED = "/jax/core/compile/backend_compile_duration"
GEOMETRY = ["alt", "obs_za", "tangent_altitude_m"]  # what a file states would override an edit


def edits_of(setup):
    """By the row of the table, the changes that a developer might try."""
    gas = next(entry.species for entry in setup.retrieve if entry.kind == "gas")
    profile, observer = f"retrieve.{gas.lower()}", setup.observer
    has_ripple = any(entry.kind == "ripple" for entry in setup.retrieve)
    views = "tangent_altitude_m" if setup.limb else "zenith_angle_deg"
    other_views = np.add(getattr(observer, views), 700.0 if setup.limb else 2.0).tolist()
    other_models = [name.replace("H2O-PWR98", "H2O-PWR2022") for name in setup.absorption.models]
    return {
        "algebra": {
            "prior": {f"{profile}.correlation.shape": "gaussian"},
            "noise": {"noise.scale": 1.5},
            "mask": {"sensor.exclude_channels": [[20, 60]]},
            "baselines": {"retrieve.polynomial-baseline.sigma_k": [2.0, 1.0, 1.0, 0.5, 0.5]},
            "ripple": {"retrieve": [{"kind": "ripple", "remove": True} if has_ripple else {"kind": "ripple"}]},
            "solver": {"solver.method": "gauss-newton"},
        },
        "values": {
            "line": {"absorption.line": [{"species": gas, "temperature_exponent": 0.72}]},
            "angle": {f"observer.{views}": other_views},
            "altitude": {"observer.altitude_m": observer.altitude_m + 600.0},
            "grid": {f"{profile}.pressure_pa": np.geomspace(900 if setup.limb else 8e4, 0.1, 31).tolist()},
        },
        "physics": {
            "line shape": {"absorption.prefactor": "none", "absorption.cutoff_hz": 750e9},
            "continuum": {"absorption.models": other_models},
        },
    }


def main(name, spectrum_path, *flags):
    warnings.simplefilter("ignore")
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event == COMPILED))
    spectrum = xr.load_dataset(spectrum_path).drop_vars(GEOMETRY, errors="ignore")

    def timed(changes=None):
        compilations.clear()
        start = time.perf_counter()
        retrieval = Retrieval(name, changes)
        retrieval.retrieve(spectrum)
        return retrieval, {"seconds": time.perf_counter() - start, "compilations": sum(compilations)}

    retrieval, first = timed()
    kinds = edits_of(retrieval.setup) if "--edits" in flags else {}
    edits = {kind: {label: timed(changes)[1] for label, changes in edits.items()} for kind, edits in kinds.items()}
    print(json.dumps({"first_s": first["seconds"], "edits": edits}))


if __name__ == "__main__":
    main(*sys.argv[1:])
