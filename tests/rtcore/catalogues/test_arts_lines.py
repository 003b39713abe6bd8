"""Every way in which ARTS and Qpack keep lines gives the same ones. The records here are made up."""

import struct
import warnings

import numpy as np
import pytest

from reference import case_folder
from rtcore import InputError, read_lines
from rtcore.errors import InputWarning, collect_input_warnings

THREE = "@ O3-666 142175040000 -300 7e-17 296 9e-22 23000 31000 0.77 0.75 296 0 -1 -1 -1 -1 -1 -1 -1"
FIRST = "@O3-666 142175040000 7e-17 296 9e-22 3e-6 21 21"
QUANTA = "QN UP J 10 Ka 1 LO J 10 Ka 0"
NUMBERS = [142175040000, 7e-17, 9e-22, 21, 21, 3e-6, 0, 0]
LAWS = [[31000, 0.75, 0, 0], [-300, 0.77, 0, 0], [23000, 0.77, 0, 0], [-300, 0.77, 0, 0]]
SETTINGS = {
    "nlines": 1,
    "cutofftype": "None",
    "mirroringtype": "Lorentz",
    "populationtype": "LTE",
    "normalizationtype": "VVW",
    "lineshapetype": "VP",
    "T0": 296,
    "cutofffreq": -1,
    "localquanta": "J Ka",
    "broadeningspecies": "SELF AIR",
    "temperaturemodes": "G0 T1 T1 D0 T5 T5",
}
IDENTITIES = {"2.4": {"species": "O3-666"}, "2.6": {"version": 2, "id": "O3-666 v1 0 0 v2 0 0"}}


def xml(body, form="ascii"):
    return f'<?xml version="1.0"?>\n<arts format="{form}" version="1">\n{body}\n</arts>\n'


def artscat(version, *records):
    body = "\n".join(records)
    return xml(f'<ArrayOfLineRecord version="ARTSCAT-{version}" nelem="{len(records)}">\n{body}\n</ArrayOfLineRecord>')


def band(arts="2.6", laws=LAWS, form="ascii", **changes):
    attributes = " ".join(f'{key}="{value}"' for key, value in (SETTINGS | IDENTITIES[arts] | changes).items())
    numbers = " ".join(map(str, [*NUMBERS, *np.ravel(laws), "21/2", "21/2", 1, 0])) if form == "ascii" else ""
    return xml(f"<AbsorptionLines {attributes}>\n{numbers}\n</AbsorptionLines>", form)


@pytest.fixture
def read(tmp_path):
    def lines(text, species=None):
        (tmp_path / "lines.xml").write_text(text)
        return read_lines(tmp_path / "lines.xml", species)

    return lines


def assert_same(found, expected, rtol=1e-12):
    assert found.species.tolist() == expected.species.tolist()
    for name in expected.columns().keys() - {"species"}:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, err_msg=name)


@pytest.mark.parametrize(
    "text",
    [
        f"{THREE}\n",
        f"% from Qpack\nARTSCAT-3\n\n{THREE}\n# the end\n",
        artscat(3, THREE.replace(" 23000", "\n23000")),
        artscat(5, f"{FIRST} PB N2 31000 0.75 23000 0.77 -300 -1 -1 -1 -1 -1 {QUANTA} LM NA"),
        artscat(5, f"{FIRST} PB WA 31000 0.75 0 23000 0.77 -300 23000 0.77 0"),
        artscat(5, f"{FIRST} PB AP 31000 23000 23000 0 1 1 1 0.75 0.77 0.77 0 1 1 1 -300 -300 0 0 0 0 {QUANTA}"),
        artscat(5, f"{FIRST} LF VP # 2 SELF T1 31000 0.75 # AIR T1 23000 0.77 T5 -300 0.77"),
        band("2.4"),
        band("2.6"),
        band(
            "2.6", [[31000, 0.75, 0, 0], [11500, 0.77, 11500, 0.77], LAWS[3]], temperaturemodes="G0 T1 DPL D0 None T5"
        ),
    ],
)
def test_each_form_gives_the_same_line(read, text):
    expected = read(artscat(3, THREE))
    assert (expected.air_width_hz_pa, expected.air_shift_hz_pa, expected.shift_exponent) == (23000, -300, 1.405)
    found, remarks = collect_input_warnings(lambda: read(text))
    assert_same(found, expected)
    assert len(remarks) == ("DPL" in text)


@pytest.mark.parametrize(("arts", "integers_for_quanta"), [("2.4", 8), ("2.6", 4)])
def test_a_binary_file_gives_what_its_text_does(read, tmp_path, arts, integers_for_quanta):
    def broadener(width, shift):
        return struct.pack("<i4di4d", 2, *width, 6, *shift) + 7 * struct.pack("<i4d", 0, *[np.nan] * 4)

    content = (
        struct.pack("<8d", *NUMBERS) + broadener(*LAWS[:2]) + broadener(*LAWS[2:]) + bytes(4 * integers_for_quanta)
    )
    with pytest.raises(InputError, match=r"keeps its numbers in lines\.xml\.bin"):
        read(band(arts, form="binary"))
    (tmp_path / "lines.xml.bin").write_bytes(2 * content)
    assert_same(read(band(arts, form="binary", nlines=2))[1:], read(band(arts)))
    with pytest.raises(InputError, match=f"has {2 * len(content)} bytes, but .* announces {len(content)}"):
        read(band(arts, form="binary"))


@pytest.mark.parametrize("name", ["lines.xml", "lines_binary.xml", "lines_per_species.xml"])
def test_the_files_of_arts_hold_the_lines_that_it_was_given(shared, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        found = read_lines(shared / "formats" / "arts24" / name)
    expected = read_lines(case_folder("onsala-dsb") / "lines.csv")
    expected.shift_exponent[:] = 0.25 + 1.5 * expected.temperature_exponent  # of no shift
    assert_same(found[np.argsort(found.frequency_hz)], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (artscat(5, f"{FIRST} PB N2 31000 0.75 23000 0.77 0 0 0 0 0 0 LM BB 1"), "line mixing of the kind BB"),
        (artscat(5, f"{FIRST} LF HTP # 1 AIR T1 23000 0.77 # # # T1 2000 0.7 #"), "Dicke narrowing"),
        (artscat(5, f"{FIRST} PB WA 31000 0.75 0 23000 0.77 0 40000 0.7 0"), "broadening by water vapour"),
        (artscat(5, f"{FIRST} PB N2 31000 0.75 23000 0.77 0 0 0 0 0 0 ZM 1.001 0"), "Zeeman splitting"),
        (band(temperaturemodes="G0 T1 T1 G T4 T4"), "line mixing of second order"),
        (band(populationtype="NLTE"), "population type NLTE"),
        (band(normalizationtype="SFS"), "normalization SFS"),
        (band(cutofftype="ByLine", cutofffreq=7.5e11, mirroringtype="None"), r"mirror = false, cutoff_hz = 7\.5e\+11"),
    ],
)
def test_what_is_not_used_is_named(read, text, named):
    with pytest.warns(InputWarning, match=f"not used: .*{named}"):
        assert read(text).air_width_hz_pa == 23000


@pytest.mark.parametrize(
    ("law", "coefficients", "at_230_k"),
    [
        ("T2", [2e4, 0.7, 0.1, 0], 2e4 * (296 / 230) ** 0.7 * (1 + 0.1 * np.log(230 / 296))),
        ("T3", [2e4, -50, 0, 0], 23300),
        ("T4", [2e4, 1e3, 0.7, 0], (2e4 + 1e3 * 66 / 230) * (296 / 230) ** 0.7),
        ("POLY", [2e4 + 296**2 / 10, 0, -0.1, 0], 2e4 + (296**2 - 230**2) / 10),
    ],
)
def test_another_law_of_temperature_is_met_in_the_stratosphere(read, law, coefficients, at_230_k):
    with pytest.warns(InputWarning, match=f"law of temperature {law}"):
        lines = read(band(laws=[coefficients], broadeningspecies="AIR", temperaturemodes=f"G0 {law}"))
    assert lines.air_width_hz_pa == pytest.approx(2e4)
    assert lines.air_width_hz_pa * (296 / 230) ** lines.temperature_exponent == pytest.approx(at_230_k)


def test_oxygen_is_not_counted_in_its_own_air(read):
    lines = read(
        artscat(4, "@ O2-66 118750341000 3e-19 296 0 0 3 1 16000 17000 16000 0 0 0 0" + " 0.75" * 7 + " 0" * 6)
    )
    assert (lines.air_width_hz_pa, lines.self_width_hz_pa) == (17000, 16000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (band(nlines=2), "announces 2 lines of 28 values, and holds 28"),
        (band(version=3), "version 3"),
        (band(T0="warm"), "malformed"),
        (f"ARTSCAT-2\n{THREE}\n", "'ARTSCAT-2', which is not read"),
        (f"{FIRST} 31000 23000 23000 0 1 1 1\n", "line 1: malformed ARTSCAT-3"),
        (xml('<Vector nelem="1">1</Vector>'), "holds no lines"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def arts3(line, identifier="O3-666", **changes):
    settings = {"lineshape": "VP_LTE_MIRROR", "cutoff_type": "None", "cutoff_value": 7.5e11, "nelem": 1} | changes
    attributes = " ".join(f'{key}="{value}"' for key, value in settings.items())
    return xml(
        f'<Map type="AbsorptionBand" key="QuantumIdentifier" nelem="1">\n<QuantumIdentifier version="1"> {identifier} '
        f"</QuantumIdentifier>\n<AbsorptionBand {attributes}>\n{line}\n</AbsorptionBand>\n</Map>"
    )


OF_ARTS_3 = "142175040000 2.3e-06 9e-22 21 21 0 0 0 296"


@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
def test_a_line_of_arts_3_has_the_intensity_that_hitran_gives_with_its_einstein_coefficient(read, shared):
    record = (shared / "formats/hitran/h2o_160_crlf.par").read_text().splitlines()[0]
    expected = read(record)
    laws = f"2 Bath 1 G0 T1 {expected.air_width_hz_pa[0]} 0.7 Water 1 G0 POLY 1 {expected.self_width_hz_pa[0]} 0"
    start = f"{expected.frequency_hz[0]} {record[25:35]} {expected.lower_energy_k[0] * 1.380649e-23} {record[146:153]}"
    name = "H2O-" + ["161", "181", "171", "162", "182", "172"][expected.isotopologue[0] - 1]
    with pytest.warns(InputWarning, match="POLY"):
        found = read(arts3(f"{start} 1 0 0 0 296 {laws}", name))
    for column in ("intensity_m2hz", "lower_energy_k", "air_width_hz_pa", "self_width_hz_pa"):
        np.testing.assert_allclose(found.column(column), expected.column(column), rtol=3e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (arts3(f"{OF_ARTS_3} 1 Bath 1 G0 T1 23000"), r"band 1 \(O3-666\) is cut short"),
        (arts3(f"{OF_ARTS_3} 1 Bath 1 G0 T1 23000 0.7 0 5"), "more values than"),
        (arts3(f"{OF_ARTS_3} 0 0", ""), "which gas"),
    ],
)
def test_a_damaged_band_of_arts_3_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


IN_AIR = {"G0": "23000 0.77", "G2": "2000 0.6", "D2": "50 0", "Y": "1e-6 0.8"}
BEYOND_VOIGT = {
    "air_speed_width_hz_pa": 2000,
    "self_speed_width_hz_pa": 2000,
    "speed_exponent": 0.6,
    "air_speed_shift_hz_pa": 50,
    "air_mixing_per_pa": 1e-6,
    "mixing_exponent": 0.8,
}
SPEED_DEPENDENT = "AIR T1 23000 0.77 # T1 2000 0.6 T0 50"


@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
@pytest.mark.parametrize(
    "text",
    [
        artscat(5, f"{FIRST} LF SDVP LM1 1 {SPEED_DEPENDENT} T1 1e-6 0.8"),
        artscat(5, f"{FIRST} LF SDVP # 1 {SPEED_DEPENDENT} LM L1 148 {1e-6 * 2**0.8} 0.8"),
        band(
            laws=[[*law.split(), 0, 0] for law in IN_AIR.values()],
            broadeningspecies="AIR",
            temperaturemodes="G0 T1 G2 T1 D2 T1 Y T1",
        ),
        arts3(f"{OF_ARTS_3} 1 Bath 4 " + " ".join(f"{name} T1 {law}" for name, law in IN_AIR.items()) + " 0"),
    ],
)
def test_mixing_and_speed_dependence_are_used(read, text):
    found = read(text)
    assert {name: found.column(name)[0] for name in BEYOND_VOIGT} == pytest.approx(BEYOND_VOIGT)


def test_the_first_order_of_a_mixing_of_second_order_is_used(read):
    with pytest.warns(InputWarning, match="line mixing of second order"):
        found = read(artscat(5, f"{FIRST} PB N2 31000 0.75 23000 0.77 0 LM L2 2e-6 1e-6 1 1 1 1 300 0.8 1.6 1.6"))
    for kelvin in (296, 230):
        expected = (2e-6 + 1e-6 * (300 / kelvin - 1)) * (300 / kelvin) ** 0.8
        assert found.air_mixing_per_pa * (296 / kelvin) ** found.mixing_exponent == pytest.approx(expected)


def with_factors(text):
    return text.replace("3e-06 0 0", "3e-06 0.1 0.2").replace("21/2 21/2 1 0", "21/2 7 23/2 7")


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        (artscat(5, f"{FIRST} PB N2 31000 0.75 23000 0.77 0 QN UP N 7 J 23/2 LO J 21/2 ZM 0.1 0.2"), b""),
        (with_factors(band("2.4")), b""),
        (with_factors(band("2.6")), b""),
        (with_factors(band("2.6", localquanta="Ka Kc", id="O3-666 J 23/2 21/2")), b""),
        (band("2.4", form="binary"), struct.pack("<8i", 21, 2, 7, 1, 23, 2, 7, 1)),
        (band("2.6", form="binary"), struct.pack("<4i", 23, 21, 7, 7)),
        (arts3(OF_ARTS_3.replace("0 0 0", "1 0.1 0.2") + " 1 Bath 1 G0 T1 23000 0.7 2 N 7 7 J 23/2 21/2"), b""),
    ],
)
def test_quantum_numbers_are_used(read, tmp_path, text, ending):
    laws = struct.pack("<i4d", 2, 23000, 0.7, 0, 0) + 8 * struct.pack("<i4d", 0, 0, 0, 0, 0)
    (tmp_path / "lines.xml.bin").write_bytes(struct.pack("<8d", *NUMBERS[:6], 0.1, 0.2) + 2 * laws + ending)
    found = read(text)
    assert np.ravel([found.j_upper, found.j_lower, found.g_upper, found.g_lower]).tolist() == [11.5, 10.5, 0.1, 0.2]


def test_an_oxygen_line_without_factors_gets_the_built_in_ones(read):
    found = read(artscat(3, THREE.replace("O3-666 142175040000", "O2-66 118750343000").replace("9e-22", "0"), THREE))
    np.testing.assert_array_equal([found.j_upper, found.g_upper], [[1, np.nan], [1.0011, np.nan]])
