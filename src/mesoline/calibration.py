"""The public names of `instruments.calibration`, so that `from mesoline.calibration import hot_cold_k` works."""

from instruments.calibration import *  # noqa: F403
from instruments.calibration import __all__ as __all__
