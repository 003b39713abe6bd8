import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

from instruments import InputError, InputWarning, load_setup, save
from instruments.files.inputs import level1_files
from instruments.files.level1.sources import measurements_of
from instruments.files.output.atomic import OutputError, check_output, replace_atomically
from samples import CORAM, SMALL, STORED


@pytest.mark.parametrize(
    ("path", "cause"), [(".", "is a folder"), (os.devnull, "device or pipe"), ("file/below.nc", "cannot be made")]
)
def test_an_output_that_cannot_be_written_is_refused_before_any_work(tmp_path, path, cause):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / path)


def test_a_failed_write_leaves_the_earlier_file_and_no_scratch(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    with (
        pytest.raises(OutputError, match="Earlier files are unchanged"),
        replace_atomically(tmp_path / "out.nc") as scratch,
    ):
        scratch.write_text("half")
        raise OSError("No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.fixture
def station(tmp_path):
    """A folder of each level, and a setup that extends another and names files."""
    for level in ("1a", "1b", "2"):
        (tmp_path / f"l{level}/year").mkdir(parents=True)
        shutil.copy(STORED / f"level{level}.nc", tmp_path / f"l{level}/year/day.nc")
    (tmp_path / "l1b/cut.nc").write_bytes((STORED / "level1b.nc").read_bytes()[:999])
    (tmp_path / "weather").mkdir()
    shutil.copy(STORED / "level1b.nc", tmp_path / "weather/day.nc")
    for name in ("lines.csv", "atmosphere.csv"):
        shutil.copy(CORAM / name, tmp_path)
    (tmp_path / "pv.csv").write_text("time,pv\n2020-01-01,1\n")
    (tmp_path / "parent.toml").write_text(f'extends = "{SMALL.as_posix()}"\nabsorption.lines = "lines.csv"\n')
    (tmp_path / "s.toml").write_text('extends = "parent.toml"\n')
    (tmp_path / "linked").mkdir()
    (tmp_path / "linked/day.nc").symlink_to(tmp_path / "l2/year/day.nc")


@pytest.mark.parametrize(
    "command",
    [
        "series l2 -o l2/year/day.nc",
        "series linked -o l2/year/day.nc",
        "compare l2 l2/year/day.nc -o l2/year/day.nc",
        "compare l2/year/day.nc l1b -o l1b/year/day.nc",
        "compare l2 l2 --pv pv.csv -o pv.csv",
        "errors s.toml l1b -o l1b/year/day.nc",
        "errors s.toml l1b --atmosphere atmosphere.csv -o atmosphere.csv",
        "experiment s.toml l1b --vary noise.sigma_k=1,2 -o l1b/year/day.nc",
        "experiment s.toml l1b --vary atmosphere.file=atmosphere.csv -o atmosphere.csv",
        "fit s.toml l1b -p co.sigma -o parent.toml",
        "integrate l1a -o l1a/year/day.nc",
        "retrieve s.toml l1b --start 2031-01-01 -o l1b/year/day.nc",
        "retrieve s.toml l1b -o l1b/cut.nc",
        "retrieve s.toml l1b --atmosphere weather -o weather/day.nc",
        "simulate s.toml -o lines.csv",
        "lines convert s.toml -o lines.csv",
        "lines convert built-in --widths lines.csv -o lines.csv",
    ],
)
def test_no_command_replaces_an_input(cli, station, command):
    output = Path(command.split()[-1])
    before = output.read_bytes()
    assert "is also an input" in cli(*command.split(), status=2)
    assert output.read_bytes() == before


def test_an_earlier_result_in_a_folder_of_input_is_replaced_and_not_read(cli, station):
    for _ in range(2):
        assert "2 spectra" in cli("integrate", "l1a", "-o", "l1a/level1b.nc")


@pytest.mark.parametrize("by_gromora", [False, True])
def test_level_1a_is_passed_over_beside_level_1b(tmp_path, by_gromora):
    for level in ("1a", "1b"):
        tree = xr.load_datatree(STORED / f"level{level}.nc")
        tree.attrs = {} if by_gromora else tree.attrs
        tree["spectrometer1"] = (
            tree["spectrometer1"].to_dataset().drop_vars(["integration_time"] * by_gromora, errors="ignore")
        )
        save(tree, tmp_path / f"{level}.nc")
        if level == "1a":
            assert level1_files([tmp_path]) == [tmp_path / "1a.nc"]
    shutil.copy(STORED / "level2.nc", tmp_path)
    with pytest.warns(InputWarning, match="1a.nc: passed over"):
        assert len(list(measurements_of(tmp_path, load_setup(SMALL)))) == 2
    with pytest.warns(InputWarning, match="both levels 1a and 1b"):
        assert len(level1_files([tmp_path / "1a.nc", tmp_path / "1b.nc"])) == 2
