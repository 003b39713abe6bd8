"""From a radiometer's raw counts to a validated time series of profiles.

Each name loads on first use, so that `mesoline --help` needs no JAX. Editors and type checkers read the imports
instead. A test holds the two and `__all__` together.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from instruments.former_paths import LazyFormerPaths

if TYPE_CHECKING:
    from instruments.analysis.campaign import campaign_means
    from instruments.analysis.columns import partial_column
    from instruments.analysis.comparison import compare
    from instruments.analysis.diurnal import day_night_means, diurnal_cycle
    from instruments.analysis.kernels import regrid, smooth
    from instruments.analysis.means import monthly_means, time_means, zonal_means
    from instruments.analysis.screening import Screening
    from instruments.analysis.series import open_series
    from instruments.analysis.trends.trend import fit_trend
    from instruments.atmospheres.climatology import climatology
    from instruments.calibration.cycles import calibrate
    from instruments.calibration.integration import integrate
    from instruments.elements.setup import load_setup
    from instruments.execution.batches import Batching
    from instruments.exports.geoms import export_geoms
    from instruments.exports.gromora import export_gromora
    from instruments.exports.report import write_report
    from instruments.files.output.writer import save
    from instruments.files.profiles.sources import read_profiles
    from instruments.forward.element import Element
    from instruments.forward.scene import Scene
    from instruments.pipeline.api import Retrieval
    from instruments.pipeline.joint import JointRetrieval
    from instruments.plots.dispatch import plot
    from instruments.runs.files import retrieve_files
    from instruments.setups.builtin import built_in_names
    from instruments.workbench.budget import error_budget
    from instruments.workbench.demo import demo
    from instruments.workbench.diagnosis.diagnose import diagnose
    from instruments.workbench.drafting.draft import draft_setup
    from instruments.workbench.evidence import Evidence
    from instruments.workbench.experiments import experiment
    from instruments.workbench.fitting import fit_covariances
    from instruments.workbench.periods import find_periods
    from instruments.workbench.ranking import rank_channels
    from instruments.workbench.sampling import sample_posterior
    from rtcore.arrays import record, static
    from rtcore.errors import InputError, InputWarning

__all__ = [
    "Batching",
    "Element",
    "Evidence",
    "InputError",
    "InputWarning",
    "JointRetrieval",
    "Retrieval",
    "Scene",
    "Screening",
    "built_in_names",
    "calibrate",
    "campaign_means",
    "climatology",
    "compare",
    "day_night_means",
    "demo",
    "diagnose",
    "diurnal_cycle",
    "draft_setup",
    "error_budget",
    "experiment",
    "export_geoms",
    "export_gromora",
    "find_periods",
    "fit_covariances",
    "fit_trend",
    "integrate",
    "load_setup",
    "monthly_means",
    "open_series",
    "partial_column",
    "plot",
    "rank_channels",
    "read_profiles",
    "record",
    "regrid",
    "retrieve_files",
    "sample_posterior",
    "save",
    "smooth",
    "static",
    "time_means",
    "write_report",
    "zonal_means",
]

_HOMES = {
    "instruments.analysis.campaign": ["campaign_means"],
    "instruments.analysis.columns": ["partial_column"],
    "instruments.analysis.comparison": ["compare"],
    "instruments.analysis.diurnal": ["diurnal_cycle", "day_night_means"],
    "instruments.analysis.kernels": ["regrid", "smooth"],
    "instruments.analysis.means": ["time_means", "monthly_means", "zonal_means"],
    "instruments.analysis.screening": ["Screening"],
    "instruments.analysis.series": ["open_series"],
    "instruments.analysis.trends.trend": ["fit_trend"],
    "instruments.atmospheres.climatology": ["climatology"],
    "instruments.calibration.cycles": ["calibrate"],
    "instruments.calibration.integration": ["integrate"],
    "instruments.elements.setup": ["load_setup"],
    "instruments.execution.batches": ["Batching"],
    "instruments.exports.geoms": ["export_geoms"],
    "instruments.exports.gromora": ["export_gromora"],
    "instruments.exports.report": ["write_report"],
    "instruments.files.output.writer": ["save"],
    "instruments.files.profiles.sources": ["read_profiles"],
    "instruments.forward.element": ["Element"],
    "instruments.forward.scene": ["Scene"],
    "instruments.pipeline.api": ["Retrieval"],
    "instruments.pipeline.joint": ["JointRetrieval"],
    "instruments.plots.dispatch": ["plot"],
    "instruments.runs.files": ["retrieve_files"],
    "instruments.setups.builtin": ["built_in_names"],
    "instruments.workbench.budget": ["error_budget"],
    "instruments.workbench.demo": ["demo"],
    "instruments.workbench.diagnosis.diagnose": ["diagnose"],
    "instruments.workbench.drafting.draft": ["draft_setup"],
    "instruments.workbench.evidence": ["Evidence"],
    "instruments.workbench.experiments": ["experiment"],
    "instruments.workbench.fitting": ["fit_covariances"],
    "instruments.workbench.periods": ["find_periods"],
    "instruments.workbench.ranking": ["rank_channels"],
    "instruments.workbench.sampling": ["sample_posterior"],
    "rtcore.arrays": ["record", "static"],
    "rtcore.errors": ["InputError", "InputWarning"],
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}

sys.meta_path.append(LazyFormerPaths())

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'instruments' has no attribute '{name}'")
        from rtcore.support.display import hide_annotations

        globals()[name] = hide_annotations(getattr(importlib.import_module(_HOME_OF[name]), name))
        return globals()[name]


def __dir__() -> list[str]:
    return __all__
