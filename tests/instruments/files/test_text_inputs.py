"""Every text input, as people save it, and as no one should."""

import contextlib
import gzip
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments import InputError, load_setup, read_profiles
from instruments.files.atmospheres.apriori import read_apriori
from instruments.files.atmospheres.columns import read_air_profiles as read_atmosphere
from instruments.files.conventions.times import as_time, seconds_since_2000
from instruments.files.curves import gain_curve, read_frequencies_hz
from instruments.files.level1.tables import read_level1_csv
from instruments.files.profiles.sources import vorticity_from_table
from instruments.setups.level1 import Level1
from rtcore import read_lines
from rtcore.text.decode import MAX_TEXT_BYTES
from samples import CORAM, SMALL, hours

SPECTRUM = "frequency_hz,tb_k\n230538000000.5,130.25\n230539000000.5,\n230540000000.5,129.5\n"
ATMOSPHERE = (
    "pressure_pa,altitude_m,temperature_k,O3\n95500.5,560,275.5,3.5e-08\n1000,31000,228.25,7e-06\n10,64000,235,1e-06\n"
)
LINES = "".join((CORAM / "lines.csv").read_text().splitlines(keepends=True)[:4])
PROFILES = "time,lat,lon,pressure_pa,O3\n2020-01-02T03:04,46.5,7.25,1000,7.5e-06\n2020-01-02T03:04,46.5,7.25,10,1e-06\n"


def by_frequency(lines):
    return lines[np.argsort(lines.frequency_hz)].columns()


READERS = {
    SPECTRUM: lambda path: read_level1_csv(path)[0].bands,
    ATMOSPHERE: lambda path: [(profiles := read_atmosphere(str(path), ["O3"])).fields, profiles.vmr],
    LINES: lambda path: by_frequency(read_lines(path)),
    PROFILES: lambda path: {name: array.values for name, array in read_profiles(path, "O3").variables.items()},
}
ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: f"# Zürich, 5 °C\n{text}".replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
LAYOUTS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal commas beside exponents": lambda text: re.sub(r"\.(?!\d+e)", ",", text.replace(",", ";")),
    "tabs": lambda text: text.replace(",", "\t"),
    "upper case": str.upper,
    "quoted": lambda text: "".join('"' + row.replace(",", '","') + '"\n' for row in text.splitlines()),
    "title and blank rows": lambda text: "Measured on the roof, in winter\n\n" + text.replace("\n", "\n\n") + ",,\n",
    "reversed": lambda text: "\n".join([text.splitlines()[0], *text.splitlines()[:0:-1]]),
}
FORMS = ENCODINGS | {name: lambda text, change=change: change(text).encode() for name, change in LAYOUTS.items()}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for array, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        if np.asarray(array).dtype.kind == "f":
            np.testing.assert_allclose(array, other, rtol=1e-14)
        else:
            np.testing.assert_array_equal(array, other)


def read(tmp_path, sample, content):
    (tmp_path / "input.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return READERS[sample](tmp_path / "input.csv")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sample", READERS, ids=["spectrum", "atmosphere", "lines", "profiles"])
def test_a_table_reads_the_same_in_every_form(tmp_path, sample, form):
    assert_same(read(tmp_path, sample, FORMS[form](sample)), read(tmp_path, sample, sample))


@pytest.mark.parametrize(
    ("sample", "other"),
    [
        (SPECTRUM, "Frequency (GHz),Tb [K]\n230.5380000005,130.25\n230.5390000005,NaN\n230.5400000005,129.5\n"),
        (SPECTRUM, "frequency,tb\nMHz,K\n230538.0000005,130.25\n230539.0000005,#N/A\n230540.0000005,129.5\n"),
        (ATMOSPHERE, "p_hPa z_km T_degC O3_ppmv\n955.005 0.56 2.35 0.035\n10 31 -44.9 7\n0.1 64 -38.15 1\n"),
    ],
)
def test_units_in_a_header_are_converted(tmp_path, sample, other):
    assert_same(read(tmp_path, sample, other), read(tmp_path, sample, sample))


@pytest.mark.parametrize("form", ENCODINGS)
def test_a_setup_reads_the_same_in_every_encoding(tmp_path, form):
    text = f'extends = "{SMALL.as_posix()}"\n[SENSOR]\nUnit = "Rayleigh-Jeans"\nchannels.first_GHz = 230.518\n'
    (tmp_path / "setup.toml").write_bytes(ENCODINGS[form](text))
    assert load_setup(tmp_path / "setup.toml") == load_setup(SMALL)


@pytest.mark.parametrize(
    ("sample", "text", "cause"),
    [
        (SPECTRUM, "frequency,tb_k\n230.5,1\n", "names no unit"),
        (SPECTRUM, "frequency_hz,counts\n230.5e9,1\n", "no column tb_k"),
        (SPECTRUM, 'frequency_hz,tb_k\n230538000000,"130,250"\n', "ambiguous"),
        (SPECTRUM, "frequency_hz,tb_k\n230538000000,130,25\n", "line 2.*decimal commas"),
        (SPECTRUM, "frequency_hz,tb_k\n230538000000,=1+1\n", "not a number"),
        (SPECTRUM, "frequency_hz,frequency_ghz,tb_k\n2e11,200,1\n", "2 columns"),
        (ATMOSPHERE, ATMOSPHERE.replace("95500.5", "#VALUE!"), "line 2.*not a number"),
        (PROFILES, PROFILES.replace("2020-01-02T03:04", "01/02/2020"), "line 2.*ambiguous"),
        (ATMOSPHERE, ATMOSPHERE + "1,2,3,4\n" * 3000, "1 to 2000"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, sample, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, sample, text)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 200 MB"):
        read_level1_csv(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "text",
    [
        "2020-01-02 03:04",
        "2020/1/2 3:04",
        "2 Jan 2020 03:04",
        "02.01.2020 03:04:00",
        "2020-01-02t04:04+01:00",
        "20200102T0304Z",
    ],
)
def test_times_that_are_not_ambiguous(text):
    assert as_time(text) == np.datetime64("2020-01-02T03:04")


PAR = " 51    7.689920 2.566E-23 6.911E-07.07490.082    3.84500.74-.000000" + " " * 60 + "0" * 18 + "     5.0    3.0\n"
CAT = "  230538.0000  0.0005 -4.1197 2    3.8450  5 -28001 101 2           1\n"
ARTSCAT = (
    '<arts format="ascii" version="1"><ArrayOfLineRecord version="ARTSCAT-3" nelem="1">\n'
    "@ CO-26 2.30538e11 0 7e-17 300 7e-23 2e4 2e4 0.7 0.7 296 0 0 0 0 0 0 0 0\n</ArrayOfLineRecord></arts>"
)
FIELD = (
    '<arts format="ascii" version="1"><GriddedField1><Vector nelem="2">1000 10</Vector>'
    '<Vector nelem="2">1e-6 2e-6</Vector></GriddedField1></arts>'
)
ARTSCAT_5 = (
    "ARTSCAT-5\n@ CO-26 2.30538e11 7e-17 300 7e-23 0 5 3 LF VP LM1 1 AIR T2 2e4 0.7 0.1 T5 1 0.7 T4 1 1 1 ZM 0 0\n"
    "@ CO-26 1.15271e11 7e-18 300 0 0 3 1 PB AP 2e4 2e4 2e4 2e4 0 0 0 0.7 0.7 0.7 0.7 0 0 0 1 1 1 0 0 0\n"
)
BAND = (
    '<arts format="ascii"><AbsorptionLines version="2" id="CO-26" nlines="1" cutofftype="ByLine" cutofffreq="7e11" '
    'T0="296" localquanta="J" broadeningspecies="SELF AIR" temperaturemodes="G0 T1 DPL">\n'
    "2.3e11 7e-17 7e-23 3 5 0 0 0 2e4 0.7 0 0 1e4 0.7 1e4 0.8 2 1\n</AbsorptionLines></arts>"
)
RFM = "! two levels\n2\n*HGT [km]\n0, 16\n*PRE [mb]\n1000 100\n*TEM [K]\n288 217\n*H2O [ppmv]\n4000 4\n*END\n"
SONDE = "p_hpa,hght_m,t_c,rh_%,dew_point_c\n1000,100,10,50,\n850,,0,,-5\n500,5500,-20,20,-38\n600,4000,-10,20,-30\n"
ROWS = "time,elevation_deg,1e11,1.1e11,1.2e11,1.3e11\n2020-03-04T10:00,40,1,2,3,4\n2020-03-04T11:00,40,1,,3,4\n"
FAULTS = SMALL.with_name("faults")
ATMOSPHERES = (RFM, SONDE, (FAULTS / "wyoming.txt").read_text(), (FAULTS / "gridded4.xml").read_text())
PARSERS = [
    *((sample, read_lines) for sample in (ARTSCAT_5, BAND)),
    *((sample, lambda path: read_atmosphere(str(path), ["H2O"])) for sample in ATMOSPHERES),
    (ROWS, read_level1_csv),
    (
        "40 1 2 3\n50 1 2 3\n",
        lambda path: read_level1_csv(path, Level1(spectra_in="rows", columns=["zenith_deg", "tb"])),
    ),
    (
        "1e11;1,5;2\n2e11;3;4\n",
        lambda path: read_level1_csv(path, Level1(spectra_in="columns", columns=["f_hz", "tb"])),
    ),
    *READERS.items(),
    *((sample * 2 if sample != ARTSCAT else sample, read_lines) for sample in (PAR, CAT, ARTSCAT)),
    (FIELD, lambda path: read_apriori(str(path), "O3")),
    ("offset_hz,gain\n-1,0.5\n1,0.25\n", lambda path: gain_curve(str(path), None, None, "frequency")),
    ("1e11\n2e11\n", lambda path: read_frequencies_hz(str(path))),
    (SMALL.read_text(), load_setup),
    (
        'extends = "odin-co"\nperiod = [{ start = 2020-01-01, noise.sigma_k = 1 }]\n'
        '[[band]]\nname = "t"\nkind = "ground-temperature"\nnoise = {}\n',
        load_setup,
    ),
]
PIECES = st.sampled_from([*b",;\t\n\"'-.e0 #=[]{}<>&@\xff\x00"]).map(lambda code: bytes([code])) | st.binary(max_size=4)
PIECES |= st.sampled_from([b"nan", b"inf", b"1e999", b"-1", b"true", b"[]", b"{}", b"9" * 400])


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::rtcore.errors.InputWarning")
@pytest.mark.parametrize(("sample", "parser"), PARSERS, ids=range(len(PARSERS)))
def test_any_input_gives_a_result_or_our_own_error(tmp_path, sample, parser):
    path = tmp_path / "input"
    path.write_text(sample)
    assert parser(path) is not None

    @settings(max_examples=150)
    @given(st.lists(st.tuples(st.integers(0, len(sample)), st.integers(0, 12), PIECES), min_size=1, max_size=3))
    def damaged(edits):
        content = sample.encode()
        for place, length, piece in edits:
            content = content[:place] + piece + content[place + length :]
        path.write_bytes(content)
        with contextlib.suppress(InputError):
            assert parser(path) is not None

    damaged()


def test_a_table_of_frequencies_gives_their_widths(tmp_path):
    (tmp_path / "channels.csv").write_text("frequency_ghz,width_khz\n230.5,100\n230.6,200\n")
    np.testing.assert_allclose(read_frequencies_hz(str(tmp_path / "channels.csv")), [[230.5e9, 230.6e9], [1e5, 2e5]])


def test_a_spectrum_s_elevation_becomes_its_zenith_angle_and_may_be_stated_once(tmp_path):
    (tmp_path / "y.csv").write_text("frequency_hz,tb_k,elevation_deg\n2e11,1,30\n2e11,2,30\n2e11,1,40\n")
    assert "line 3 repeats the frequency" in read_level1_csv(tmp_path / "y.csv")[0].problem
    (tmp_path / "y.csv").write_text("frequency_hz,tb_k,elevation_deg\n2e11,1,30\n")
    assert read_level1_csv(tmp_path / "y.csv")[0].zenith_deg.tolist() == [60]
    (tmp_path / "y.csv").write_text("frequency_hz,tb_k,elevation_deg,zenith_deg\n2e11,1,30,50\n")
    with pytest.raises(InputError, match="gives its views twice"):
        read_level1_csv(tmp_path / "y.csv")


def test_potential_vorticity_from_a_table_is_interpolated_and_never_extrapolated(tmp_path):
    (tmp_path / "pv.csv").write_text("time,pv\n2020-01-01T02:00,30\n2020-01-01T00:00,10\n")
    time_s = seconds_since_2000(hours("2020-01-01T01:00", 3))
    np.testing.assert_array_equal(vorticity_from_table(tmp_path / "pv.csv", time_s), [20, 30, np.nan])
    (tmp_path / "pv.csv").write_text("time,pv\n2020-01-01T02:00,inf\n2020-01-01T00:00,-999\n")
    assert np.isnan(vorticity_from_table(tmp_path / "pv.csv", time_s)).all()
