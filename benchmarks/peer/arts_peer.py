#!/usr/bin/env python3
# ruff: noqa: E501, C408, SIM115
# Its layout is kept as it was when it made the reference results.
# fmt: off
"""Run an existing ARTS 2.4 program on a setup file, as the peer for accuracy and speed.

    ARTS_ROOT=DIR arts_peer.py simulate SETUP.toml -o OUT.nc [--grids operational] [--no-jacobian]
    ARTS_ROOT=DIR arts_peer.py retrieve SETUP.toml LEVEL1 -o OUT.nc [--index N] [--grids operational]

DIR holds controlfiles/ and build/src/arts. `converged` grids give the reference values;
`operational` grids are the coarse ones that ARTS users run in production, and are the ones to time.
The last line printed is the wall time of the ARTS process. Only the setup keys that the cases use
are understood.
"""

import argparse
import contextlib
import csv
import io
import os
import re
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import xarray as xr

with contextlib.redirect_stdout(io.StringIO()):
    import hapi

BOLTZMANN, LIGHT, EARTH_RADIUS = 1.380649e-23, 299792458.0, 6378100.0
ISOTOPOLOGUES = {  # (species, HITRAN isotopologue) -> ARTS name, HITRAN molecule
    ("O3", 1): ("O3-666", 3), ("O3", 2): ("O3-668", 3), ("O3", 3): ("O3-686", 3),
    ("CO", 1): ("CO-26", 5), ("N2O", 1): ("N2O-446", 4), ("HNO3", 1): ("HNO3-146", 12),
    ("ClO", 1): ("ClO-56", 18),
}
MODEL_COLUMN = {"H2O": "H2O", "O2": "O2", "N2": "N2", "liquidcloud": "liquid_water_kg_m3"}


def numbers(values):
    return "\n".join(map(repr, np.ravel(values).astype(float).tolist())) + "\n"


def tensor_xml(array, name=""):
    array = np.asarray(array, float)
    tag = {1: "Vector", 2: "Matrix", 3: "Tensor3", 4: "Tensor4"}[array.ndim]
    axes = ["nelem"] if array.ndim == 1 else ["nbooks", "npages", "nrows", "ncols"][-array.ndim :]
    sizes = " ".join(f'{axis}="{size}"' for axis, size in zip(axes, array.shape))
    label = f' name="{name}"' if name else ""
    return f"<{tag}{label} {sizes}>\n{numbers(array)}</{tag}>\n"


def field_xml(grid_name, grid, data):
    return f"<GriddedField1>\n{tensor_xml(grid, grid_name)}{tensor_xml(data)}</GriddedField1>\n"


def field_array_xml(*field):
    return f'<Array type="GriddedField1" nelem="1">\n{field_xml(*field)}</Array>\n'


def diagonal_xml(values):
    n = len(values)
    index = " ".join(map(str, range(n)))
    return (f'<Sparse nrows="{n}" ncols="{n}">\n<RowIndex nelem="{n}">\n{index}\n</RowIndex>\n'
            f'<ColIndex nelem="{n}">\n{index}\n</ColIndex>\n'
            f'<SparseData nelem="{n}">\n{numbers(values)}</SparseData>\n</Sparse>\n')


class ControlFile:
    """An ARTS control file and its inputs, in a scratch folder."""

    def __init__(self, folder):
        self.folder, self.lines, self.files = Path(folder), [], 0
        self.root = Path(os.environ["ARTS_ROOT"])
        self(*(f'INCLUDE "general/{n}.arts"' for n in ("general", "continua", "agendas", "planet_earth")))

    def __call__(self, *lines):
        self.lines += lines

    def file(self, xml):
        self.files += 1
        name = f"in{self.files}.xml"
        (self.folder / name).write_text(f'<?xml version="1.0"?>\n<arts format="ascii" version="1">\n{xml}</arts>\n')
        return name

    def set(self, variable, value):
        self(f'ReadXML({variable}, "{self.file(value if isinstance(value, str) else tensor_xml(value))}")')

    def run(self, *outputs, form="binary"):
        self(*(f'WriteXML("{form}", {name}, "{name}.out")' for name in outputs))
        (self.folder / "run.arts").write_text("Arts2 {\n" + "\n".join(self.lines) + "\n}\n")
        start = time.perf_counter()
        done = subprocess.run([self.root / "build/src/arts", "-r000", "-I", self.root / "controlfiles", "run.arts"],
                              cwd=self.folder, capture_output=True, text=True)
        self.seconds = time.perf_counter() - start
        if done.returncode:
            raise SystemExit((done.stdout + done.stderr)[-3000:])

    def read(self, name):
        head = (self.folder / f"{name}.out").read_text()
        shape = [int(n) for n in re.findall(r'(?:nelem|npages|nrows|ncols)="(\d+)"', head)]
        return np.fromfile(self.folder / f"{name}.out.bin").reshape(shape)


def read_table(path):
    rows = list(csv.DictReader(line for line in open(path) if not line.startswith("#")))
    return {k: np.array([r[k] for r in rows], str if k == "species" else float) for k in rows[0]}


def set_absorption(arts, absorption, lines):
    """Give ARTS the case's lines, with HAPI's partition sums. Returns the species tags."""
    tags = absorption.get("species", []) + absorption.get("models", [])
    arts("abs_speciesSet(species=[" + ",".join(f'"{t}"' for t in tags) + "])",
         "Copy(abs_xsec_agenda, abs_xsec_agenda__noCIA)")
    if not absorption.get("species"):
        arts("abs_lines_per_speciesSetEmpty")
        return tags
    with tempfile.TemporaryDirectory() as folder:
        probe = ControlFile(folder)
        probe.run("partition_functions", form="ascii")
        sums = re.search(r"<SpeciesAuxData.*</SpeciesAuxData>\n", Path(folder, "partition_functions.out").read_text(), re.S)[0]
    records, done = [], set()
    for i, species in enumerate(lines["species"]):
        if species not in tags:
            continue
        local = int(lines["isotopologue"][i])
        name, molecule = ISOTOPOLOGUES[species, local]
        if name not in done:
            done.add(name)
            kelvin = np.arange(90.0, 601.0)
            table = field_array_xml("Temperature", kelvin, [hapi.partitionSum(molecule, local, t) for t in kelvin])
            sums = re.sub(f'<String>"{name}"</String>.*?</GriddedField1>\n</Array>\n',
                          f'<String>"{name}"</String>\n<String>"PART_TFIELD"</String>\n{table}', sums, count=1, flags=re.S)
        v = {k: float(column[i]) for k, column in lines.items() if k != "species"}
        records.append(f"@ {name} {v['frequency_hz']!r} {v['air_shift_hz_pa']!r} "
                       f"{v['intensity_m2hz'] / hapi.abundance(molecule, local)!r} 296 {v['lower_energy_k'] * BOLTZMANN!r} "
                       f"{v['air_width_hz_pa']!r} {v['self_width_hz_pa']!r} {v['temperature_exponent']!r} "
                       f"{v['temperature_exponent']!r} 296 0 -1 -1 -1 -1 -1 -1 -1\n")
    catalogue = arts.file(f'<ArrayOfLineRecord version="ARTSCAT-3" nelem="{len(records)}">\n{"".join(records)}</ArrayOfLineRecord>\n')
    arts.set("partition_functions", sums)
    arts(f'ReadARTSCAT(abs_lines, "{catalogue}")',
         f'abs_linesSetNormalization(option="{ {"vvw": "VVW", "vvh": "VVH", "none": "None"}[absorption.get("prefactor", "vvw")] }")',
         f'abs_linesSetMirroring(option="{"Lorentz" if absorption.get("mirror", True) else "None"}")',
         'abs_linesSetCutoff(option="None", value=-1)', "abs_lines_per_speciesCreateFromLines")
    return tags


class Case:
    def __init__(self, path, converged):
        self.setup, self.converged = tomllib.loads(Path(path).read_text()), converged
        self.air = read_table(Path(path).parent / self.setup["atmosphere"]["file"])
        self.lines = read_table(Path(path).parent / self.setup["absorption"]["lines"])
        self.sensor, self.observer = self.setup["sensor"], self.setup["observer"]
        c = self.sensor["channels"]
        self.channels = c["first_hz"] + c["spacing_hz"] * np.arange(c["count"])
        self.tangents = np.array(self.observer.get("tangent_altitude_m", []))
        self.views = max(1, len(self.tangents))

    def response(self):
        r, spacing = self.sensor["channel_response"], self.sensor["channels"]["spacing_hz"]
        if r["shape"] == "gaussian":
            u = np.linspace(-5, 5, 401) if self.converged else np.linspace(-3, 3, 61)
            return u * r["fwhm_hz"] / np.sqrt(8 * np.log(2)), np.exp(-(u**2) / 2)
        u = np.linspace(-5, 5, 401 if self.converged else 200)
        hanning = np.sinc(u) + (np.sinc(u - 1) + np.sinc(u + 1)) / 2
        return u * spacing, {"sinc2": np.sinc(u) ** 2, "hanning": hanning}[r["shape"]]

    def frequencies(self):
        """Monochromatic grid: dense at the line centres, thinning out into the wings."""
        spacing = self.sensor["channels"]["spacing_hz"]
        margin = 12 * spacing + self.sensor.get("frequency_throw_hz", 0) / 2 + 1e6
        bands = [(self.channels[0] - margin, self.channels[-1] + margin)]
        if "mixer" in self.sensor:
            lo = self.sensor["mixer"]["lo_hz"]
            bands.append((2 * lo - bands[0][1], 2 * lo - bands[0][0]))
        grid = []
        for low, high in sorted(bands):
            inside = (self.lines["frequency_hz"] > low - 50e6) & (self.lines["frequency_hz"] < high + 50e6)
            strength = self.lines["intensity_m2hz"]
            centres = self.lines["frequency_hz"][inside & (strength > (0 if self.converged else 0.02) * strength[inside].max(initial=0))]
            finest, growth, coarsest = (low * (2e-8 if self.views == 1 else 4e-8), 0.015 if self.views == 1 else 0.03, 4e6) if self.converged else (low * 1.7e-7, 0.1, 20e6)
            f = low
            while f < high:
                grid.append(f)
                f += min(coarsest, np.hypot(finest, growth * np.abs(centres - f).min(initial=1e12)))
            grid.append(high + finest)
        return np.array(grid)

    def pressures(self):
        p, z = self.air["pressure_pa"], self.air["altitude_m"]
        if self.views > 1:
            step = np.full(len(z) - 1, 250.0 if self.converged else 500.0)
        elif self.converged:
            step = np.where(z[:-1] < 12e3, 25.0, 200.0)
        else:
            return p
        parts = [np.geomspace(a, b, int(np.ceil(h / s - 1e-9)) + 1)[:-1] for a, b, h, s in zip(p, p[1:], np.diff(z), step)]
        return np.concatenate([*parts, p[-1:]])

    def sensor_chain(self, arts, lo_offset):
        sensor, chain = self.sensor, ["sensor_responseInit"]
        arts.set("f_backend", self.channels + lo_offset)
        arts.set("backend_channel_response", field_array_xml("Frequency", *self.response()))
        arts.set("sensor_pos", [[self.observer["altitude_m"]]])
        if self.views > 1:
            zenith = 180 - np.degrees(np.arcsin((EARTH_RADIUS + self.tangents) / (EARTH_RADIUS + self.observer["altitude_m"])))
            sigma = sensor["antenna"]["fwhm_deg"] / np.sqrt(8 * np.log(2))
            reach, step = (4.2 * sigma, 0.004) if self.converged else (3 * sigma, 0.01)
            ticks = np.unique([np.arange(np.floor((a - reach) / step) - 1, np.floor((a - reach) / step) + 2 * reach / step + 4) for a in zenith])
            arts.set("sensor_los", [[zenith.mean()]])
            arts("MatrixCreate(beams)")
            arts.set("beams", (ticks * step - zenith.mean())[:, None])
            arts.set("antenna_dlos", (zenith - zenith.mean())[:, None])
            arts(f"antenna_responseGaussian(fwhm={sensor['antenna']['fwhm_deg']}, xwidth_si={reach / sigma}, dx_si=0.02)",
                 "IndexSet(antenna_dim, 1)")
            chain = ["Copy(mblock_dlos_grid, beams)", *chain, "sensor_responseAntenna"]
        else:
            arts.set("sensor_los", [[self.observer["zenith_angle_deg"]]])
            chain.insert(0, "AntennaOff")
        if "mixer" in sensor:
            mixer = sensor["mixer"]
            lo, side = mixer["lo_hz"] + lo_offset, np.sign(self.channels[0] - mixer["lo_hz"])
            offsets = np.abs(self.channels - mixer["lo_hz"])
            margin = 11 * sensor["channels"]["spacing_hz"] + 0.9e6
            half = np.linspace(offsets.min() - margin, offsets.max() + margin, 401 if self.converged else 101)
            grid = np.concatenate([-half[::-1], half])
            if "martin_puplett_m" in mixer:
                gain = np.sin(np.pi * mixer["martin_puplett_m"] * (lo + grid) / LIGHT) ** 2
            else:
                gain = np.where(np.sign(grid) == side, 1 - mixer["image_gain"], mixer["image_gain"])
            arts.set("sideband_response", field_xml("Frequency", grid, gain))
            arts(f"NumericSet(lo, {lo!r})", f'StringSet(sideband_mode, "{"upper" if side > 0 else "lower"}")')
            chain += ["sensor_responseMixer", "sensor_responseIF2RF"]
        arts("FlagOn(sensor_norm)", "VectorSet(sensor_time, [0])",
             "AgendaSet(sensor_response_agenda){", *chain, "sensor_responseBackend", "}",
             "AgendaExecute(sensor_response_agenda)")

    def forward_model(self, arts, lo_offset=0.0):
        for name, choice in dict(iy_main="Emission", iy_space="CosmicBackground", iy_surface="UseSurfaceRtprop",
                                 ppath="FollowSensorLosPath", ppath_step="GeometricPath").items():
            arts(f"Copy({name}_agenda, {name}_agenda__{choice})")
        tags = set_absorption(arts, self.setup["absorption"], self.lines)
        p = self.pressures()

        def column(name):
            return np.interp(-np.log(p), -np.log(self.air["pressure_pa"]), self.air[name])[:, None, None]

        arts("AtmosphereSet1D", "IndexSet(stokes_dim, 1)", "jacobianOff", "cloudboxOff",
             f'StringSet(iy_unit, "{"PlanckBT" if self.sensor["unit"] == "planck" else "RJBT"}")',
             f"NumericSet(ppath_lmax, {(5e3 if self.converged else 15e3) if self.views > 1 else 5e3})")
        arts.set("f_grid", self.frequencies())
        arts.set("p_grid", p)
        arts.set("t_field", column("temperature_k"))
        arts.set("z_field", column("altitude_m"))
        arts.set("vmr_field", [column(MODEL_COLUMN[t.split("-")[0]] if "-" in t else t) for t in tags])
        arts.set("z_surface", [[self.air["altitude_m"][0]]])
        self.sensor_chain(arts, lo_offset)
        arts("abs_xsec_agenda_checkedCalc", "lbl_checkedCalc", "atmfields_checkedCalc(negative_vmr_ok=1, bad_partition_functions_ok=1)")
        if self.views > 1:  # limb users run from a look-up table on the atmosphere's own levels
            arts("AbsInputFromAtmFields", "abs_speciesSet(abs_species=abs_nls, species=[])", "VectorSet(abs_nls_pert, [])",
                 "VectorSet(abs_t_pert, [])", "abs_xsec_agenda_checkedCalc", "abs_lookupCalc", "IndexSet(abs_p_interp_order, 1)")
        arts(f"Copy(propmat_clearsky_agenda, propmat_clearsky_agenda__{'LookUpTable' if self.views > 1 else 'OnTheFly'})",
             "propmat_clearsky_agenda_checkedCalc", "atmgeom_checkedCalc", "cloudbox_checkedCalc", "sensor_checkedCalc",
             "VectorCreate(levels)", "SparseCreate(sparse)", "MatrixCreate(dense)")


def simulate(case, jacobian):
    throw = case.sensor.get("frequency_throw_hz", 0)
    gases = [e["species"] for e in case.setup["retrieve"] if e["kind"] == "gas"] if jacobian else []
    y, k, seconds = 0, 0, 0
    for sign, offset in [(1, -throw / 2), (-1, throw / 2)] if throw else [(1, 0.0)]:
        with tempfile.TemporaryDirectory() as folder:
            arts = ControlFile(folder)
            case.forward_model(arts, offset)
            if gases:
                arts.set("levels", case.air["pressure_pa"])
                arts("jacobianInit", *(f'jacobianAddAbsSpecies(g1=levels, g2=lat_grid, g3=lon_grid, species="{g}", unit="vmr")'
                                       for g in gases), "jacobianClose")
            arts("yCalc")
            arts.run("y", *(["jacobian"] if gases else []))
            y, seconds = y + sign * arts.read("y"), seconds + arts.seconds
            k = k + sign * arts.read("jacobian") if gases else 0
    out = xr.Dataset({"y": (("view", "f"), y.reshape(case.views, -1))}, {"f": case.channels})
    for gas, block in zip(gases, np.split(k, len(gases), axis=1) if gases else []):
        out[f"{gas.lower()}_jacobian"] = (("view", "f", f"{gas.lower()}_p"), block.reshape(case.views, len(case.channels), -1))
        out.coords[f"{gas.lower()}_p"] = case.air["pressure_pa"]
    return out, seconds


def read_level1(path, index):
    if str(path).endswith(".csv"):
        return read_table(path)["tb_k"]
    with xr.open_dataset(path, group="spectrometer1") as day:
        return day.Tb_win_corr.where(day.good_channels == 1)[index].values.astype(float)


def gas_covariance(element, p):
    distance = np.abs(np.subtract.outer(np.log10(p), np.log10(p))) / element["correlation"]["length_decades"]
    rho = {"exponential": np.exp(-distance), "linear": np.maximum(0, 1 - (1 - 1 / np.e) * distance)}[element["correlation"]["shape"]]
    sigma = np.broadcast_to(element["sigma"], p.shape)
    return np.outer(sigma, sigma) * rho


def retrieve(case, y):
    p, good, spans, size = case.air["pressure_pa"], np.isfinite(y), {}, 0
    sigma = case.setup["noise"]["sigma_k"]
    sigma = np.nanstd(np.diff(y)) / np.sqrt(2) if sigma == "estimate" else sigma
    variance = np.where(good, sigma**2, 1e12)
    with tempfile.TemporaryDirectory() as folder:
        arts = ControlFile(folder)
        case.forward_model(arts)
        arts("retrievalDefInit")
        for e in case.setup["retrieve"]:
            kind, blocks = e["kind"], []
            if kind in ("gas", "continuum"):
                gas = kind == "gas"
                name, species = (e["species"].lower(), e["species"]) if gas else ("h2o_continuum", "H2O-PWR98")
                arts.set("levels", p if gas else [500e2])
                unit = "vmr" if e.get("unit") in ("vmr", "log") else "rel"
                arts(f'retrievalAddAbsSpecies(g1=levels, g2=lat_grid, g3=lon_grid, species="{species}", unit="{unit}")')
                if e.get("unit") == "log":
                    arts('jacobianSetFuncTransformation(transformation_func="log")')
                blocks = [gas_covariance(e, p) if gas else [[e["sigma"] ** 2]]]
            elif kind == "frequency-shift":
                name, blocks = "freq_shift", [[[e["sigma_hz"] ** 2]]]
                arts(f"retrievalAddFreqShift(df={2e3 if case.converged else 40e3})")
            elif kind == "pointing":
                name, blocks = "pointing", [[[e["sigma_deg"] ** 2]]]
                arts('retrievalAddPointingZa(poly_order=0, calcmode="interp", dza=0.0005)')
            elif kind == "polynomial-baseline":
                name, blocks = "poly_fit", [s**2 * np.eye(case.views) for s in e["sigma_k"]]
                arts(f"retrievalAddPolyfit(poly_order={len(blocks) - 1})")
            elif kind == "sine-baseline":
                name, blocks = "sine_fit", [e["sigma_k"] ** 2 * np.eye(2) for _ in e["periods_hz"]]
                arts(f"retrievalAddSinefit(period_lengths={[float(v) for v in e['periods_hz']]})")
            for block in blocks:
                arts.set("dense", block)
                arts("covmat_sxAddBlock(block=dense)")
            spans[name] = slice(size, size + sum(map(len, blocks)))
            size = spans[name].stop
        arts.set("sparse", diagonal_xml(variance))
        arts("covmat_seAddBlock(block=sparse)")
        arts.set("sparse", diagonal_xml(1 / variance))
        arts.set("y", np.where(good, y, np.nanmedian(y)))
        method = "lm" if case.setup["solver"]["method"] == "levenberg-marquardt" else "gn"
        arts("covmat_seAddInverseBlock(block=sparse)", "retrievalDefClose", "VectorSet(x, [])", "VectorSet(yf, [])",
             "MatrixSet(jacobian, [])", "AgendaSet(inversion_iterate_agenda){", "Ignore(inversion_iteration_counter)",
             "x2artsAtmAndSurf", "x2artsSensor", "atmfields_checkedCalc(negative_vmr_ok=1, bad_partition_functions_ok=1)", "atmgeom_checkedCalc", "yCalc(y=yf)",
             "VectorAddVector(yf, yf, y_baseline)", "jacobianAdjustAndTransform", "}", "xaStandard",
             f'OEM(method="{method}", max_iter=30, stop_dx={1e-4 if case.converged else 0.01}, lm_ga_settings=[10,10,10,1e6,1,1])',
             "Print(oem_errors, 0)", "avkCalc", "covmat_ssCalc", "covmat_soCalc", "retrievalErrorsExtract")
        names = ["x", "xa", "yf", "avk", "retrieval_eo", "retrieval_ss", "oem_diagnostics"]
        arts.run(*names)
        r = {name: arts.read(name) for name in names}
    out = xr.Dataset({"yf": (("view", "f"), r["yf"].reshape(case.views, -1))}, {"f": case.channels})
    out.attrs = dict(status=int(r["oem_diagnostics"][0]), iterations=int(r["oem_diagnostics"][4]), noise_k=float(sigma))
    units = {e["species"].lower(): e["unit"] for e in case.setup["retrieve"] if e["kind"] == "gas"}
    for name, span in spans.items():
        x, scale = r["x"][span], 1.0
        if name in units:
            apriori = case.air[next(c for c in case.air if c.lower() == name)]
            x = {"vmr": x, "relative": x * apriori, "log": np.exp(x)}[units[name]]
            scale = {"vmr": 1.0, "relative": apriori, "log": x}[units[name]]
            dim = f"{name}_p"
            out.coords[dim] = p
            out[f"{name}_xa"] = (dim, apriori)
            out[f"{name}_avkm"] = ((dim, f"{dim}_avk"), r["avk"][span, span])
            out[f"{name}_mr"] = (dim, r["avk"][span, span].sum(axis=1))
        else:
            dim = f"{name}_grid"
        out[f"{name}_x"] = (dim, x)
        out[f"{name}_eo"] = (dim, r["retrieval_eo"][span] * scale)
        out[f"{name}_es"] = (dim, r["retrieval_ss"][span] * scale)
    return out, arts.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("verb", choices=["simulate", "retrieve"])
    parser.add_argument("setup")
    parser.add_argument("level1", nargs="?")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--index", type=int, default=0)
    parser.add_argument("--grids", choices=["converged", "operational"], default="converged")
    parser.add_argument("--no-jacobian", action="store_true")
    args = parser.parse_args()
    case = Case(args.setup, args.grids == "converged")
    if args.verb == "simulate":
        out, seconds = simulate(case, not args.no_jacobian)
    else:
        out, seconds = retrieve(case, read_level1(args.level1, args.index))
    out.attrs["source"] = f"ARTS 2.4, {args.grids} grids: {len(case.pressures())} levels, {len(case.frequencies())} frequencies"
    out.to_netcdf(args.output, encoding={name: {"zlib": True} for name in out.data_vars})
    print(out.attrs)
    print(f"{seconds:.3f}")


if __name__ == "__main__":
    main()
