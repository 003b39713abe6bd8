"""A record refuses its file only if it is needed. The records here are made up."""

import numpy as np
import pytest

from rtcore import InputError, read_lines
from rtcore.catalogues import read_requested_lines
from rtcore.catalogues.request import Request
from rtcore.errors import InputWarning
from samples import CORAM

PAR = " 51    7.689920 2.566E-23 6.911E-07.07490.082    3.84500.74-.000000" + " " * 78 + "     5.0    3.0"
CAT = "  230538.0000  0.0005 -4.1197 2    3.8450  5 -28503 101 2           1"
ARTS = "@ CO-26 230538000000 0 7.8e-17 296 7.6e-23 22000 24000 0.74 0.74 296 0"
CSV = (CORAM / "lines.csv").read_text().splitlines()[0] + "\nCO,1,230538000000,7.7e-17,5.5,22000,24000,0.74,0"
NEAR_230_GHZ = Request(["CO"], band_hz=(230e9, 231e9))


@pytest.fixture
def file(tmp_path):
    def written(*rows):
        (tmp_path / "lines").write_text("\n".join(rows) + "\n")
        return tmp_path / "lines"

    return written


@pytest.mark.parametrize(
    ("good", "other"),
    [
        (PAR, "991" + PAR[3:]),
        (PAR, " 31   4.742"),
        (CAT, CAT.replace("-28503", " 96001")),
        (ARTS, "@ BrO-96 230538000000 0 7e-17"),
        (ARTS, "@ O3-666 230538000000 broken"),
        (CSV, "O3,1,230538000000,x,,22000,24000,0.74,0"),
    ],
)
@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
def test_a_record_of_another_gas_never_refuses_a_file(file, good, other):
    assert read_lines(file(good, other), ["CO"]).frequency_hz == pytest.approx([230.538e9], abs=1e5)


@pytest.mark.parametrize(
    ("good", "near", "far"),
    [
        (PAR, PAR.replace("2.566E", "2.5x6E"), PAR.replace("2.566E", "2.5x6E").replace("   7.68", "2147.68")),
        (PAR, " 59" + PAR[3:], " 59" + PAR[3:].replace("7.68", "7.38")),
        (ARTS, ARTS.replace("CO-26", "CO-48"), ARTS.replace("CO-26 230", "CO-48 200")),
        (ARTS, ARTS.replace("22000", "-22"), ARTS.replace("22000", "-22").replace("230538", "2305380")),
    ],
)
def test_a_faulty_record_of_the_gas_is_needed_only_near_the_band(file, good, near, far):
    with pytest.raises(InputError, match="line 2"):
        read_requested_lines(file(good, near), NEAR_230_GHZ)
    with pytest.warns(InputWarning, match="left out: 1 line that cannot be used. The first is on line 2"):
        assert len(read_requested_lines(file(good, far), NEAR_230_GHZ)) == 1


def test_what_might_be_a_wanted_gas_is_named(file):
    with pytest.warns(InputWarning, match="unknown species 'C0'"):
        assert len(read_lines(file(CSV, "C0,1,230538000000,7e-17,5,22000,24000,0.74,0"), ["CO"])) == 1
    with pytest.warns(InputWarning, match="unknown species tag 28512"):
        assert len(read_lines(file(CAT, CAT.replace("-28503", " 28512")), ["CO"])) == 1


@pytest.mark.parametrize("intensity", ["2.5660E-23", " 2.566D-23", "2.566E-023"])
def test_hitran_s_intensity_in_other_spellings(file, intensity):
    expected = read_lines(file(PAR)).intensity_m2hz
    assert read_lines(file(PAR.replace(" 2.566E-23", intensity))).intensity_m2hz == expected


@pytest.mark.parametrize("start", ["   7.68991993-0.00001", "     7.689920-0.00000", "     7.689920 0.00001"])
def test_cdms_in_wavenumbers(file, start):
    expected, found = read_lines(file(CAT)), read_lines(file(start + CAT[21:]))
    assert found.frequency_hz == pytest.approx(expected.frequency_hz, abs=3e3)
    np.testing.assert_allclose(found.intensity_m2hz, expected.intensity_m2hz, rtol=1e-6)


def test_cdms_is_refused_where_its_unit_is_in_doubt(file):
    with pytest.raises(InputError, match="no negative uncertainty"):
        read_lines(file("     7.689923 0.00001-14.1197" + CAT[29:]))
