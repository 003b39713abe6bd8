"""The published spectra and their inputs, gathered from a copy of ARTS's source (branch v2.4.x)."""

import re
import shutil

import numpy as np

from instruments.files.atmospheres.columns import read_air_profiles
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.constants import GRAVITY_M_S2

_GRAVITY_AT_58_NORTH_M_S2 = 9.8176  # normal gravity, where the test places its observer
_NUMBER = r"\s*([-+.\deE]+)\s*"


def gather(source, folder):
    """Lay out `folder` as `published.py` reads it."""
    files = source / "controlfiles"
    for name, patterns in {
        "odin": ["instruments/odinsmr/*.xml"],
        "ground": ["artscomponents/groundbased/*REFERENCE.xml", "testdata/ozone_line.xml"],
        "atmosphere": ["testdata/tropical.*.xml"],
    }.items():
        (folder / name).mkdir(parents=True)
        for file in (file for pattern in patterns for file in files.glob(pattern)):
            shutil.copyfile(file, folder / name / file.name)
    _write_ground_grids(folder)
    _write_isotopologues(source / "src", folder / "isotopologues.csv")
    return folder


def _write_ground_grids(folder):
    """The figures are those of TestGbased.arts. Its altitudes are hydrostatic, as are ours."""
    wing_hz = np.geomspace(240e3, 330e6, 35)
    offset_hz = np.r_[-wing_hz[::-1], np.arange(-200e3, 201e3, 40e3), wing_hz]
    np.savetxt(folder / "ground" / "monochromatic_hz.txt", 110.83604e9 + offset_hz, "%.3f")
    read = read_air_profiles(str(folder / "atmosphere" / "tropical.t.xml"), ["O3", "H2O"])
    air = Atmosphere(**read.fields, vmr=read.vmr).on_pressures(np.geomspace(1.013e5, 1, 160))
    altitude_m = hydrostatic_altitude_m(air.pressure_pa, air.temperature_k, 1.013e5, 0.0, air.vmr["H2O"])
    altitude_m = altitude_m * GRAVITY_M_S2 / _GRAVITY_AT_58_NORTH_M_S2
    columns = np.c_[air.pressure_pa, altitude_m, air.temperature_k, air.vmr["O3"]]
    header = "pressure_pa,altitude_m,temperature_k,O3"
    np.savetxt(folder / "ground" / "atmosphere.csv", columns, delimiter=",", header=header, comments="")


def _write_isotopologues(source, path):
    def by_name(file, species_pattern, record_pattern):
        parts = re.split(species_pattern, (source / file).read_text())[1:]
        pairs = zip(parts[::2], parts[1::2])
        return {f"{gas}-{code}": rest for gas, text in pairs for code, *rest in re.findall(record_pattern, text)}

    abundance = by_name("species_data.cc", r'NAME\("(\w+)"\)', rf'REC\("(\d+)",{_NUMBER},')
    cubic = rf'"(\d+)",\s*Qcoeff\({",".join([_NUMBER] * 4)}\)'
    partition = by_name("partition_function_data.cc", r'next_species\([^)]*"(\w+)"\)', cubic)
    used = [name for name in partition if name.split("-")[0] in ("H2O", "O2", "O3", "ClO", "N2O")]
    rows = [",".join([name, *abundance[name], *partition[name]]) for name in used]
    path.write_text("\n".join(["name,abundance,q0,q1,q2,q3", *rows, ""]))
