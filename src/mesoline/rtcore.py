"""The public names of `rtcore`, so that `from mesoline.rtcore import voigt` works."""

from rtcore import *  # noqa: F403
from rtcore import __all__ as __all__
