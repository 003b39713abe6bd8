"""From raw counts to a validated time series. Names load on first use, so that `mesoline --help` needs no JAX."""

import importlib
from typing import Any

_HOMES = {
    "instruments.retrieval.api": ["Retrieval"],
    "instruments.retrieval.programs": ["Batching"],
    "instruments.forward.element": ["Element"],
    "instruments.forward.scene": ["Scene"],
    "rtcore.arrays": ["record", "static"],
    "rtcore.errors": ["InputError", "InputWarning"],
    "instruments.elements.setup": ["load_setup"],
    "instruments.setups.builtin": ["built_in_names"],
    "instruments.atmospheres.climatology": ["climatology"],
    "instruments.files.writer": ["save"],
    "instruments.runs.files": ["retrieve_files"],
    "instruments.workbench.demo": ["demo"],
    "instruments.workbench.budget": ["error_budget"],
    "instruments.workbench.experiments": ["experiment"],
    "instruments.workbench.evidence": ["Evidence", "fit_covariances"],
    "instruments.workbench.periods": ["find_periods"],
    "instruments.calibration.cycles": ["calibrate"],
    "instruments.calibration.integration": ["integrate"],
    "instruments.analysis.comparison": ["compare"],
    "instruments.analysis.columns": ["partial_column"],
    "instruments.analysis.kernels": ["regrid", "smooth"],
    "instruments.analysis.series": ["open_series", "monthly_means", "zonal_means", "diurnal_cycle"],
    "instruments.files.other_profiles": ["read_profiles"],
    "instruments.plots.dispatch": ["plot"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'instruments' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
