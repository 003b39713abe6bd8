"""Modules and names that have moved since a release. Programs can still import them by their former paths."""

import importlib
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from typing import Any

_MOVED = {
    "files.apriori": "files.atmospheres.apriori",
    "files.arts_profiles": "files.atmospheres.arts",
    "files.atomic": "files.output.atomic",
    "files.containers": "files.datasets.containers",
    "files.frequencies": "files.conventions.frequencies",
    "files.geoms": "files.profiles.geoms",
    "files.gromora": "files.level1.gromora",
    "files.group_times": "files.level1.group_times",
    "files.hdf4": "files.datasets.hdf4",
    "files.humidity": "files.atmospheres.humidity",
    "files.joining": "files.datasets.joining",
    "files.level1_csv": "files.level1.tables",
    "files.level1_netcdf": "files.level1.netcdf",
    "files.level1_rows": "files.level1.table_rows",
    "files.level1_variables": "files.level1.variables",
    "files.level2": "files.profiles.level2",
    "files.mapped_axes": "files.level1.mapped_axes",
    "files.mapped_times": "files.level1.mapped_times",
    "files.mapping": "files.level1.mapping",
    "files.mls": "files.profiles.mls",
    "files.names": "files.conventions.names",
    "files.netcdf": "files.datasets.netcdf",
    "files.other_profiles": "files.profiles.sources",
    "files.product": "files.datasets.product",
    "files.profile_tables": "files.profiles.tables",
    "files.quantities": "files.profiles.quantities",
    "files.rfm": "files.atmospheres.rfm",
    "files.sondes": "files.atmospheres.sondes",
    "files.soundings": "files.conventions.soundings",
    "files.times": "files.conventions.times",
    "files.weather": "files.atmospheres.weather",
    "files.weather_fields": "files.atmospheres.weather_fields",
    "files.weather_levels": "files.atmospheres.weather_levels",
    "files.writer": "files.output.writer",
    "plots.studies": "plots.experiment",
    "retrieval.api": "pipeline.api",
    "retrieval.azimuths": "retrieval.inputs.azimuths",
    "retrieval.bands": "forward.bands",
    "retrieval.builder": "planning.builder",
    "retrieval.checks.rounds": "retrieval.checks.refitting",
    "retrieval.checks.state": "retrieval.estimation.state_checks",
    "retrieval.checks.suspects": "retrieval.inputs.suspects",
    "retrieval.circumstances": "retrieval.level2.circumstances",
    "retrieval.compiled_cache": "execution.compiled_cache",
    "retrieval.compiling": "execution.compiling",
    "retrieval.elements": "elements",
    "retrieval.elements.baseline": "elements.baseline",
    "retrieval.elements.context": "elements.entry",
    "retrieval.elements.parameter": "elements.parameter",
    "retrieval.elements.profile": "elements.profile",
    "retrieval.engines": "planning.planner",
    "retrieval.estimate": "retrieval.estimation.diagnostics",
    "retrieval.magnetic": "retrieval.inputs.magnetic",
    "retrieval.margins": "planning.margins",
    "retrieval.memory": "execution.memory",
    "retrieval.model": "forward.model",
    "retrieval.packing": "execution.packing",
    "retrieval.pipeline": "pipeline.pipeline",
    "retrieval.prepare": "retrieval.inputs.preparation",
    "retrieval.problem": "retrieval.estimation.problem",
    "retrieval.programs": "execution.programs execution.batches",
    "retrieval.record": "records",
    "retrieval.record.batch": "records.batch",
    "retrieval.record.chain": "records.chain",
    "retrieval.record.conclusion": "records.conclusion",
    "retrieval.record.functions": "records.diagnostics",
    "retrieval.record.means": "records.means",
    "retrieval.record.outliers": "records.outliers",
    "retrieval.record.relinearisation": "records.relinearisation",
    "retrieval.record.roster": "records.roster",
    "retrieval.record.search": "records.search",
    "retrieval.record.shared": "records.shared",
    "retrieval.record.solving": "records.driver",
    "retrieval.record.store": "records.store",
    "retrieval.record.survey": "records.survey",
    "retrieval.recovery": "retrieval.inputs.recovery",
    "retrieval.reference": "planning.reference",
    "retrieval.ripple.rounds": "retrieval.estimation.solve",
    "retrieval.scene": "forward.scene forward.element",
    "retrieval.screening": "retrieval.inputs.screening",
    "retrieval.spectra": "retrieval.inputs.spectra",
    "retrieval.spectroscopy": "planning.spectroscopy",
    "retrieval.stages": "pipeline.stages",
    "retrieval.status": "status",
    "retrieval.troposphere": "retrieval.estimation.troposphere",
    "retrieval.views": "planning.views",
    "retrieval.wind": "retrieval.inputs.wind",
    "sensor.beam_probe": "planning.beams",
    "sensor.planning": "planning.spectrometer",
    "setups.entries": "elements.entry",
    "workbench.quadratics": "retrieval.estimation.quadratics",
}


class LazyFormerPaths:
    """It imports `rtcore`, and so JAX, only when a former path is asked for."""

    def find_spec(self, fullname: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not fullname.startswith("instruments."):
            return None
        from rtcore.support.former_paths import FormerPaths

        return FormerPaths("instruments", _MOVED).find_spec(fullname, path)


def forward_public_name(module: str, *moved_names: str) -> Callable[[str], Any]:
    """Make the `__getattr__` of a module that was the home of public names."""

    def find(name: str) -> Any:
        if name not in moved_names:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return getattr(importlib.import_module("instruments"), name)

    return find
