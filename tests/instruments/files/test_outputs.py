import os

import pytest

from instruments import InputError
from instruments.files.atomic import OutputError, check_output, replacing


@pytest.mark.parametrize(
    ("path", "cause"), [(".", "is a folder"), (os.devnull, "device or pipe"), ("file/below.nc", "cannot be made")]
)
def test_an_output_that_cannot_be_written_is_refused_before_any_work(tmp_path, path, cause):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / path)


def test_a_failed_write_leaves_the_earlier_file_and_no_scratch(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    with pytest.raises(OutputError, match="Earlier files are unchanged"), replacing(tmp_path / "out.nc") as scratch:
        scratch.write_text("half")
        raise OSError("No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
