"""The public names of `oem`, so that `from mesoline.oem import solve` works."""

from oem import *  # noqa: F403
from oem import __all__ as __all__
