"""The parts of a run, and what decides whether it may resume. Nothing here retrieves."""

import numpy as np
import pytest
import xarray as xr

import instruments
from instruments import InputError, Retrieval, load_setup, retrieve_files, save
from instruments.files.product import Product
from instruments.runs.journal import Journal, fingerprint, save_part
from samples import SMALL, STORED, level1


def test_a_damaged_part_is_done_again(tmp_path):
    Journal(tmp_path / "parts", "run", restart=False)
    level2 = Product.of(xr.load_dataset(STORED / "level2.nc"))
    parts = [save_part(level2, {key: 2}, tmp_path / "parts") for key in ("whole", "cut")]
    parts[1].write_bytes(parts[1].read_bytes()[:3000])
    assert list(Journal(tmp_path / "parts", "run", restart=False).done) == ["whole"]


def test_a_journal_without_parts_gives_way_to_another_run_and_a_stranger_s_folder_is_kept(tmp_path):
    Journal(tmp_path / "parts", "run", restart=False)
    assert not Journal(tmp_path / "parts", "another", restart=False).resumed
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="is in the way"):
        Journal(tmp_path, "run", restart=True)
    assert (tmp_path / "notes.txt").exists()


@pytest.mark.parametrize(
    ("named", "changed"), [("weather", "weather/day.nc"), ("air.t.xml", "air.O3.xml"), ("air", "air.t.xml")]
)
def test_the_fingerprint_follows_every_file_that_a_path_stands_for(tmp_path, named, changed):
    (tmp_path / "weather").mkdir()
    for name in ("weather/day.nc", "air.t.xml", "air.O3.xml"):
        (tmp_path / name).write_text("before")
    setup = load_setup(SMALL, {"atmosphere.file": tmp_path / named})
    before = fingerprint(setup, None)
    assert fingerprint(setup, None) == before
    (tmp_path / changed).write_text("and after")
    assert fingerprint(setup, None) != before


@pytest.mark.parametrize(
    ("inputs", "output", "options", "cause"),
    [
        (["a"], "a/day.nc", {"per_input": True}, "must be a folder"),
        (["a", "b"], "out", {"per_input": True}, "two inputs are called day"),
        (["undated.nc"], "out.nc", {"start": "2020-01-01"}, "states no time"),
        (["results"], "out.nc", {}, "no spectrum is in the input"),
        (["a", "b"], "out.nc", {}, "no good channel.* Nor could any of the other 1 be used"),
    ],
)
def test_a_run_that_cannot_be_done_is_refused(small, tmp_path, inputs, output, options, cause):
    empty = level1(np.full((1, 400), np.nan))
    for name in ("a/day.nc", "b/day.nc"):
        save(empty, tmp_path / name)
    save(empty.drop_vars("time"), tmp_path / "undated.nc")
    save(xr.load_dataset(STORED / "level2.nc"), tmp_path / "results/level2.nc")
    with pytest.raises(InputError, match=cause):
        retrieve_files(small, [tmp_path / name for name in inputs], tmp_path / output, **options)


def test_a_user_s_element_is_not_sent_to_a_cluster(tmp_path):
    retrieval = Retrieval(SMALL, elements=[instruments.Element("mine")])
    with pytest.raises(InputError, match="cannot be sent to a cluster"):
        retrieve_files(retrieval, STORED / "level1b.nc", tmp_path / "out.nc", scheduler="never contacted")
