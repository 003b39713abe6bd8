import gzip

import pytest

from rtcore import InputError
from rtcore.text.arts_xml import read_field
from rtcore.text.decode import read_text
from rtcore.text.table import Column, read_table

COLUMNS = [Column("pressure_pa", "pressure p", "pressure", required=True), Column("gain", "gain", "number")]


def written(tmp_path, content):
    (tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "input"


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_wide_encodings_are_recognised(tmp_path, encoding):
    assert read_text(written(tmp_path, "p_pa,gain\r\n1,2\r\n".encode(encoding))) == "p_pa,gain\n1,2\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b" \n", "is empty"),
        (gzip.compress(b"a" * 50, mtime=0)[:-10], "damaged gzip"),
        (gzip.compress(b"a" * 500, mtime=0), "unpacks to over"),
        ("pressure".encode("utf-16")[:-1], "ends in the middle of a character"),
        (b"PK\x03\x04 a workbook", "not a text file"),
    ],
)
def test_what_is_no_text_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(written(tmp_path, content), max_bytes=100)


@pytest.mark.parametrize(
    ("text", "pressure_pa"),
    [
        ('p_pa,gain\n"101,325.5",1\n"1,000",1\n', [101325.5, 1000]),
        ("p_pa;gain\n101,325;1\n", [101.325]),
        ("p_hpa,gain\np_hpa,gain\n1,1\n", [100]),
    ],
)
def test_grouped_digits_decimal_commas_and_a_repeated_header(tmp_path, text, pressure_pa):
    assert read_table(written(tmp_path, text), COLUMNS, 10).columns["pressure_pa"].tolist() == pressure_pa


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("p_hpa,gain\nPa,1\n1,1\n", "two units"),
        ("p_pa,gain\n" + "1,1\n" * 300, "over 10 rows"),
        ("p_pa,gain\n", "0 rows"),
        ("p_pa;gain\n1.5;1\n2,5;1\n", "decimal mark is"),
    ],
)
def test_a_table_in_doubt_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_table(written(tmp_path, text), COLUMNS, 10)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("<String>a</String>", "holds no vector"),
        ('<Vector nelem="3">1 2</Vector>', "should hold 3 finite numbers"),
        ('<Vector nelem="2">1 2</Vector>' * 2 + '<Matrix nrows="2" ncols="2">1 2 3 4</Matrix>', "more than one dim"),
    ],
)
def test_arts_xml_that_is_no_profile_is_refused(tmp_path, body, cause):
    with pytest.raises(InputError, match=cause):
        read_field(written(tmp_path, f'<arts format="ascii" version="1">{body}</arts>'))
