"""Runs that meet each other, or the results of an earlier night. A stored level 2 stands in for the retrieval."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, retrieve_files, save
from instruments.files.datasets.product import Product
from instruments.pipeline.pipeline import Pipeline
from instruments.runs.locks import lock_output
from samples import SMALL, STORED, era5, level1, write_csv

EACH = 40  # so that two days are two jobs


@pytest.fixture(autouse=True)
def retrieved(monkeypatch, tmp_path):
    """The names of the files that were retrieved. A spectrum of zeros fails."""
    stored = Product.of(xr.load_dataset(STORED / "level2.nc")[["status", "reason", "cost", "level1_source"]])
    names = []

    def level2(self, chunks, *_):
        (measurements,) = chunks
        names.extend(dict.fromkeys(Path(one.source).stem for one in measurements))
        result = stored.rows(np.zeros(len(measurements), int))
        result["time"][:] = [one.time for one in measurements]
        result["status"][:] = [11 * (not one.bands["main"].y_k.any()) for one in measurements]
        result["cost"][:] = self.setup.noise.sigma_k[0]
        sources = result.variables["level1_source"]._replace(values=np.array([one.source for one in measurements]))
        return Product(result.variables | {"level1_source": sources}, stored.attrs)

    monkeypatch.setattr(Pipeline, "prepare", lambda self, measurements, **_: [measurements])
    monkeypatch.setattr(Pipeline, "retrieve_separately", level2)
    monkeypatch.chdir(tmp_path)
    for number in (1, 3, 5):
        day(f"a/day{number}.nc", number)
    return names


def day(path, number, tb_k=80.0):
    save(level1(np.full((EACH, 400), tb_k), f"2020-01-{number:02}T00:30"), path)


def meanwhile(action):
    """A progress function that acts once, after the first job."""
    calls = []

    def progress(done, total):
        if done and not calls:
            calls.append(action())

    return progress


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(("inputs", "restart"), [("a", False), ("a", True), ("a/day1.nc", False)])
def test_a_second_run_on_one_output_is_refused(inputs, restart):
    def second():
        with pytest.raises(InputError, match=r"another run is writing .*out\.nc"):
            retrieve_files(Retrieval(SMALL, {"noise.sigma_k": 9.0}), inputs, "out.nc", restart=restart)

    retrieve_files(Retrieval(SMALL), "a", "out.nc", progress=meanwhile(second))
    assert xr.load_dataset("out.nc").cost.values.tolist() == [0.05] * 3 * EACH
    assert sorted(os.listdir()) == ["a", "out.nc"]


def test_no_lock_outlives_a_killed_run():
    script = (
        "from filelock import FileLock; lock = FileLock('.out.nc.lock'); lock.acquire(); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another run"):
            retrieve_files(Retrieval(SMALL), "a", "out.nc")
        holder.kill()
    assert retrieve_files(Retrieval(SMALL), "a", "out.nc").count == 3 * EACH
    assert sorted(os.listdir()) == ["a", "out.nc"]


def test_two_runs_for_each_input_share_a_folder():
    save(level1(np.full((150, 400), 80.0), "2021-01-01"), "long/year.nc")
    other = Retrieval(SMALL, {"noise.sigma_k": 9.0})
    second = meanwhile(lambda: retrieve_files(other, "a", "out", per_input=True, restart=True))
    retrieve_files(Retrieval(SMALL), "long", "out", per_input=True, progress=second)
    costs = {path.name: xr.load_dataset(path).cost.values.tolist() for path in Path("out").iterdir()}
    assert costs == {f"day{number}_level2.nc": [9] * EACH for number in (1, 3, 5)} | {"year_level2.nc": [0.05] * 150}


def test_an_output_that_another_run_is_writing_is_left_to_it(retrieved):
    Path("out").mkdir()
    with lock_output(Path("out/day3_level2.nc")):
        report = retrieve_files(Retrieval(SMALL), "a", "out", per_input=True)
    assert retrieved == ["day1", "day5"]
    assert "another run is writing" in report.unread[str(Path("a/day3.nc").absolute())]


def test_a_nightly_run_does_only_what_is_new_changed_damaged_or_of_another_setup(cli, retrieved):
    def tonight(*options):
        retrieved.clear()
        return cli("retrieve", SMALL, "a", "-o", "out", "--per-input", *options), retrieved.copy()

    assert tonight()[1] == ["day1", "day3", "day5"]
    printed, done = tonight("--start", "2020-01-03")
    assert (done, "Wrote 0 files. Files that were up to date: 2" in printed) == ([], True)
    day("a/day7.nc", 7)
    day("a/day1.nc", 1, 81.0)
    Path("out/day3_level2.nc").write_bytes(Path("out/day3_level2.nc").read_bytes()[:999])
    assert tonight()[1] == ["day1", "day3", "day7"]
    assert tonight("--end", "2020-01-07")[1] == ["day7"]  # it now has fewer spectra
    assert tonight()[1] == ["day7"]
    for options in (["--restart"], ["--no-spectra"], ["--no-spectra", "--set", "noise.sigma_k=9"]):
        assert len(tonight(*options)[1]) == 4


def test_new_weather_concerns_only_the_days_that_use_it(retrieved):
    Path("weather").mkdir()
    era5("weather/1.nc", "2020-01-01")
    retrieve_files(Retrieval(SMALL, atmosphere="weather"), "a", "out", per_input=True)
    era5("weather/6.nc", "2020-01-06")
    retrieved.clear()
    retrieve_files(Retrieval(SMALL, atmosphere="weather"), "a", "out", per_input=True)
    assert retrieved == ["day5"]


def test_replacing_the_output_of_another_input_and_repeated_spectra_are_warned_of():
    retrieve_files(Retrieval(SMALL), "a", "out", per_input=True)
    shutil.copytree("a", "b")
    with pytest.warns(InputWarning, match=r"was made from .*day1\.nc, and is now replaced"):
        retrieve_files(Retrieval(SMALL), "b/day1.nc", "out", per_input=True)
    with pytest.warns(InputWarning, match=f"{EACH} spectra have the time and view of one in another file"):
        retrieve_files(Retrieval(SMALL), ["a", "b/day1.nc"], "out.nc")


def test_a_script_can_ask_to_fail(cli):
    command = ["retrieve", SMALL, "a", "-o", "out", "--per-input"]
    cli(*command, "--fail-on-unread", "--max-flagged", 0)
    day("a/day7.nc", 7, 0.0)
    assert "100.0% of the fits are flagged" in cli(*command, "--max-flagged", 0.5, status=1)
    assert Path("out/day7_level2.nc").exists()
    Path("a/notes.csv").write_text("nothing here\n")
    cli(*command)
    assert "(--fail-on-unread)" in cli(*command, "--fail-on-unread", status=1)


def test_ctrl_c_says_how_to_resume(cli, retrieved, monkeypatch):
    working = Pipeline.retrieve_separately
    monkeypatch.setattr(
        Pipeline, "retrieve_separately", lambda *args, **kw: interrupt() if retrieved else working(*args, **kw)
    )
    command = ["retrieve", SMALL, "a", "-o", "out.nc"]
    assert "kept in out.nc.parts. To resume, run the same command again" in cli(*command, status=1)
    monkeypatch.setattr(Pipeline, "retrieve_separately", working)
    assert f"{EACH} of them were resumed" in cli(*command)


def test_a_warning_about_many_files_is_shown_for_a_few(cli):
    for number in range(8):
        write_csv(Path(f"a/{number}.csv"), frequency_hz=[2e11], tb_k=1, tilt=3)
    printed = cli("retrieve", SMALL, "a", "-o", "out.nc")
    assert (printed.count("not read: 'tilt'"), "in 3 more files" in printed) == (6, True)


def test_a_run_says_that_it_waits_for_workers(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("instruments.runs.cluster._WARN_OF_NO_WORKERS_S", 0.0)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=0, **options) as cluster, warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)  # or the run would wait for ever
        with pytest.raises(InputWarning, match="has no workers, so the run is waiting"):
            retrieve_files(Retrieval(SMALL), "a", "out.nc", scheduler=cluster.scheduler_address)


@pytest.mark.full
def test_a_job_that_kills_its_worker_takes_no_other_with_it(tmp_path):
    import dask
    from distributed import LocalCluster

    (tmp_path / "fatal.py").write_text(FATAL_READER)
    for number in range(4):
        write_csv(Path(f"a/{number}.csv"), frequency_hz=[2e11], tb_k=1, tilt=3)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        # By default, a LocalCluster gives up a worker that is absent 15 s after its death, even if it is restarting.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=8,
            preload=str(tmp_path / "fatal.py"),
            scheduler_kwargs={"allowed_failures": 0},
            **options,
        ) as cluster,
        pytest.warns(InputWarning, match="'tilt'"),
        pytest.raises(InputError, match=r"2\.csv: every worker that took it died.* the other 123 be used"),
    ):
        retrieve_files(Retrieval(SMALL), "a", "out.nc", scheduler=cluster.scheduler_address)


# Every other spectrum is read, and is then flagged before anything is compiled.
FATAL_READER = """
import dataclasses, functools, os, time
from instruments.runs.pieces import Piece

def fatal(piece, read, *arguments):
    if piece.path.endswith("2.csv"):
        time.sleep(0.3)
        os._exit(1)
    return [dataclasses.replace(one, problem="a test") for one in read(piece, *arguments)]

Piece.read = functools.partialmethod(fatal, Piece.read)
"""
