"""Profiles of the middle atmosphere from microwave radiometer spectra. Start with `mesoline.demo()`.

This package only gives one name to three others. It holds every public name of `instruments`, and these modules:

- `oem`: optimal estimation for any forward model.
- `rtcore`: absorption and radiative transfer.
- `calibration`: from raw counts to brightness temperatures.

Each name loads on its first use, so that `python -m mesoline --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

import instruments

_MODULES = {"calibration": "instruments.calibration", "oem": "oem", "rtcore": "rtcore"}

if TYPE_CHECKING:
    import oem as oem
    import rtcore as rtcore
    from instruments import *  # noqa: F403
    from instruments import calibration as calibration

    __version__: str
else:
    __all__ = [*instruments.__all__, *_MODULES, "__version__"]

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(_MODULES[name])
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("mesoline")
        if name not in instruments.__all__:
            raise AttributeError(f"module 'mesoline' has no attribute '{name}'")
        return getattr(instruments, name)

    def __dir__() -> list[str]:
        return __all__
