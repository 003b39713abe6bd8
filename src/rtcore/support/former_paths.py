"""Modules that have moved since a release. Programs can still import them by their former paths."""

import importlib
import sys
from collections.abc import Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "cache": "support.cache",
    "cores": "support.processors",
    "data": "support.built_in_data",
    "faddeeva": "lines.faddeeva",
    "fields": "sky.fields",
    "handover": "absorption.shared_lines",
    "isotopologues": "lines.isotopologues",
    "jacobian": "sky.jacobian",
    "line_absorption": "lines.cross_sections",
    "line_loops": "lines.numba_sums",
    "line_table": "lines.table",
    "loops": "support.numba_loops",
    "meanwhile": "support.idle_work",
    "overlaps": "absorption.overlaps",
    "parts": "sky.frequency_groups",
    "planck": "transfer.planck",
    "rays": "transfer.rays",
    "sensitivity": "transfer.sensitivity",
    "shapes": "lines.shapes",
    "spline": "planning.spline",
    "waiting": "support.progress",
}


class FormerPaths(MetaPathFinder, Loader):
    """Python asks this finder only for a module that it does not find on the disk.

    `moved` gives the present module for each former one, or several with spaces between. Both leave out the package.
    """

    def __init__(self, package: str, moved: Mapping[str, str]) -> None:
        self._successors = {
            f"{package}.{former}": [f"{package}.{one}" for one in present.split()] for former, present in moved.items()
        }

    def find_spec(self, fullname: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in self._successors else None

    def exec_module(self, module: ModuleType) -> None:
        for successor in map(importlib.import_module, reversed(self._successors[module.__name__])):
            vars(module).update({name: value for name, value in vars(successor).items() if not name.startswith("__")})


def keep_former_paths() -> None:
    sys.meta_path.append(FormerPaths("rtcore", _MOVED))
