"""Test a solver or a forward model by its properties, on problems that Hypothesis draws.

It needs the extra `testing`.
"""

import importlib.util

if importlib.util.find_spec("hypothesis") is None:
    raise ImportError("oem.testing needs Hypothesis. Install it with: pip install 'mesoline[testing]'.")

from oem.display import hide_annotations
from oem.testing.checks import check_model, check_property, check_solver, solve_with_oem
from oem.testing.problem import Problem
from oem.testing.properties import PROPERTIES, PropertyFailure
from oem.testing.strategies import problems, problems_of

__all__ = [
    "PROPERTIES",
    "Problem",
    "PropertyFailure",
    "check_model",
    "check_property",
    "check_solver",
    "problems",
    "problems_of",
    "solve_with_oem",
]

for _name in set(__all__) - {"PROPERTIES"}:
    hide_annotations(globals()[_name])
