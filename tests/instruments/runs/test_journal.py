"""The parts of a run, and what decides whether it may resume. Nothing here retrieves."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import instruments
from instruments import InputError, Retrieval, retrieve_files, save
from instruments.files.datasets.product import Product
from instruments.runs.fingerprints import WeatherState, fingerprint
from instruments.runs.journal import Journal, save_part
from samples import SMALL, STORED, level1


def opened_journal(folder, run="run", restart=False):
    journal = Journal(folder, folder.with_name("out.nc"), run)
    journal.open(restart)
    return journal


def test_a_damaged_part_is_done_again(tmp_path):
    stem = opened_journal(tmp_path / "parts").stem
    level2 = Product.of(xr.load_dataset(STORED / "level2.nc"))
    parts = [save_part(level2, {key: 2}, stem) for key in ("whole", "cut")]
    parts[1].write_bytes(parts[1].read_bytes()[:3000])
    assert list(opened_journal(tmp_path / "parts").done) == ["whole"]


def test_a_journal_without_parts_gives_way_to_another_run_and_a_stranger_s_folder_is_kept(tmp_path):
    opened_journal(tmp_path / "parts")
    assert opened_journal(tmp_path / "parts", "another").done == {}
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="is in the way"):
        opened_journal(tmp_path, restart=True)
    assert (tmp_path / "notes.txt").exists()


def test_the_parts_of_release_0_1_are_kept_until_a_restart(tmp_path):
    (tmp_path / "parts").mkdir()
    for name in ("run.json", f"part-{'0' * 20}.nc"):
        (tmp_path / "parts" / name).write_text("{}")
    with pytest.raises(InputError, match="--restart"):
        opened_journal(tmp_path / "parts")
    opened_journal(tmp_path / "parts", restart=True).remove()
    assert not (tmp_path / "parts").exists()


@pytest.mark.parametrize(
    ("named", "changed"), [("weather", "weather/day.nc"), ("air.t.xml", "air.O3.xml"), ("air", "air.t.xml")]
)
def test_the_fingerprint_follows_every_file_that_a_path_stands_for(tmp_path, named, changed):
    (tmp_path / "weather").mkdir()
    for name in ("weather/day.nc", "air.t.xml", "air.O3.xml"):
        (tmp_path / name).write_text("before")
    retrieval = Retrieval(SMALL, {"atmosphere.file": tmp_path / named})

    def whole():
        return fingerprint(retrieval, WeatherState(retrieval.setup).of_all())

    before = whole()
    assert whole() == before
    (tmp_path / changed).write_text("and after")
    assert whole() != before


OUTSIDE = {"factor": 1.0}


@instruments.record
class Warming(instruments.Element):
    sigma_k: float = 1.0

    def apriori(self, scene):
        return np.zeros(1)

    def covariance(self, scene):
        return np.full((1, 1), self.sigma_k**2)

    def apply(self, x, scene):
        air = dataclasses.replace(scene.sky.air, temperature_k=scene.sky.air.temperature_k + OUTSIDE["factor"] * x[0])
        return dataclasses.replace(scene, sky=dataclasses.replace(scene.sky, air=air))


def test_the_fingerprint_follows_a_user_s_element_and_what_it_calls(monkeypatch):
    def of(*elements):
        return fingerprint(Retrieval(SMALL, elements=elements), None)

    prints = [of(Warming("t")), of(Warming("t")), of(), of(Warming("t", 2.0)), of(Warming("u"))]
    monkeypatch.setitem(OUTSIDE, "factor", 2.0)
    assert prints[0] == prints[1]
    assert len({*prints, of(Warming("t"))}) == 5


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
