"""The AFGL and MIPAS tables that joseki ships. We read its files, because importing it takes two seconds."""

import contextlib
import importlib.util
import re
from pathlib import Path

import numpy as np

from instruments.files.atmospheres.rfm import read_rfm
from rtcore import Atmosphere
from rtcore.arrays import Array

_AFGL_TABLES = ("tropical", "midlatitude_summer", "midlatitude_winter", "subarctic_summer", "subarctic_winter")
_MIPAS_FORMULAS = {"F11": "CCl3F", "F12": "CCl2F2", "F14": "CF4", "F22": "CHClF2"}


def reference_table(identifier: str) -> Atmosphere:
    """Read the atmosphere that has this name in joseki."""
    family, member = identifier.split("-")
    package = importlib.util.find_spec("joseki")
    with contextlib.suppress(OSError):  # another version may keep them elsewhere
        folder = Path((package and package.origin) or "").parent / "data" / family
        return _afgl(folder, member) if family == "afgl_1986" else _mipas(folder, member)
    return read_with_joseki(identifier)


def read_with_joseki(identifier: str) -> Atmosphere:
    import joseki

    data = joseki.make(identifier=identifier)
    vmr = {str(key).removeprefix("x_"): data[key].values for key in data.data_vars if str(key).startswith("x_")}
    return Atmosphere(pressure_pa=data.p.values, altitude_m=1e3 * data.z.values, temperature_k=data.t.values, vmr=vmr)


def _afgl(folder: Path, member: str) -> Atmosphere:
    """Read an AFGL atmosphere.

    Each has its own table of the main gases, and all share the tables of the other gases.
    """
    own = "abcdef"[(*_AFGL_TABLES, "us_standard").index(member)]
    columns: dict[str, np.ndarray] = {}
    for table in (f"1{own}", "2a", "2b", "2c", "2d"):
        header, *rows = (folder / f"table_{table}.csv").read_text(encoding="utf-8").split()
        columns = dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T)) | columns
    vmr = {name: 1e-6 * ppmv for name, ppmv in columns.items() if name[0].isupper()}
    return Atmosphere(
        pressure_pa=100 * columns["p"], altitude_m=1e3 * columns["z"], temperature_k=columns["t"], vmr=vmr
    )


def _mipas(folder: Path, member: str) -> Atmosphere:
    text = (folder / f"{member}.atm").read_text(encoding="utf-8")
    columns = read_rfm(text, member, gases=re.findall(r"^\*(?!HGT|PRE|TEM|END)(\w+)", text, re.MULTILINE))
    vmr: dict[str, Array] = {
        _MIPAS_FORMULAS.get(name, name): values for name, values in columns.items() if name[0].isupper()
    }
    return Atmosphere(columns["pressure_pa"], columns["altitude_m"], columns["temperature_k"], vmr)
