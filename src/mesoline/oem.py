"""The public names of `oem`, so that `from mesoline.oem import solve` works."""

from oem import *  # noqa: F403
from oem import __all__ as __all__
from oem import __getattr__ as __getattr__
