import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, open_series, retrieve_files, save
from instruments.files.level1 import sources
from instruments.records.conclusion import NeighbourhoodUses
from instruments.records.store import Store
from instruments.runs.journal import Journal
from samples import MESOLINE, SMALL, SMALL_HZ, level1, noisy, write_csv

DAYS, EACH, FEW = 8, 33, 2  # two files of 33 spectra do not fit into one job
LINKED = {"retrieve.co.time_correlation_s": 86400}


class Interrupted(Exception):
    pass


@pytest.fixture(scope="module")
def days(tmp_path_factory, small, small_k):
    """A folder of level-1 files, and the profiles that they give."""
    folder, data = tmp_path_factory.mktemp("days"), level1(noisy(small_k, DAYS * EACH))
    for day in range(DAYS):
        save(data.isel(time=slice(day * EACH, (day + 1) * EACH)), folder / f"day{day}.nc")
    return folder, small.retrieve(data)


@pytest.fixture
def short_days(tmp_path_factory, small_k, monkeypatch):
    """A folder of short files that are one batch each, and the record that they give in memory."""
    folder, data = tmp_path_factory.mktemp("short_days"), level1(noisy(small_k, DAYS * FEW))
    for day in range(DAYS):
        save(data.isel(time=slice(day * FEW, (day + 1) * FEW)), folder / f"day{day}.nc")
    record = Retrieval(SMALL, LINKED).retrieve(data)
    monkeypatch.setattr(sources, "_MAX_AT_ONCE", FEW)
    return folder, record


def assert_whole(level2, expected):
    np.testing.assert_array_equal(level2.time, expected.time)
    np.testing.assert_allclose(level2.co_x, expected.co_x, rtol=1e-9)


def stop_after(count):
    def progress(done, total):
        if done >= count:
            raise Interrupted

    return progress


def test_a_record_resumes_in_each_stage_without_doing_work_again(short_days, tmp_path, monkeypatch):
    folder, record = short_days
    retrieval, done = Retrieval(SMALL, LINKED), []
    save_table = Store.save
    monkeypatch.setattr(
        Store, "save", lambda self, name, *given, **named: (done.append(name), save_table(self, name, *given, **named))
    )
    for share in (0.2, 0.45, 0.56, 0.85):
        with pytest.raises(Interrupted):
            retrieve_files(retrieval, folder, tmp_path / "out.nc", progress=stop_after(share * DAYS * FEW))
    report = retrieve_files(retrieval, folder, tmp_path / "out.nc")
    of_batches = [name for name in done if not name.startswith(("entering", "neighbourhoods", "search"))]
    assert len(of_batches) == len(set(of_batches)) >= 2 * DAYS
    assert (report.statuses, report.resumed) == ({"converged": DAYS * FEW}, DAYS * FEW)
    assert_whole(xr.load_dataset(tmp_path / "out.nc"), record)
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]


@pytest.mark.parametrize(("pattern", "share"), [("*-0.npy", 0.45), ("part-*-*.json", 0.45), ("*.nc", 0.85)])
def test_one_changed_bit_in_a_working_file_changes_no_result(short_days, tmp_path, pattern, share):
    folder, record = short_days
    retrieval = Retrieval(SMALL, LINKED)
    with pytest.raises(Interrupted):
        retrieve_files(retrieval, folder, tmp_path / "out.nc", progress=stop_after(share * DAYS * FEW))
    file = min(tmp_path.glob(f"*.parts/{pattern}"))
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 64
    file.write_bytes(content)
    with pytest.warns(InputWarning, match=f"{file.name} is damaged"):
        retrieve_files(retrieval, folder, tmp_path / "out.nc")
    assert_whole(xr.load_dataset(tmp_path / "out.nc"), record)


def test_a_record_frees_the_disk_of_what_no_later_stage_needs(short_days, tmp_path, monkeypatch):
    kinds, merge = [], Journal.merge

    def kinds_on_disk(*_):
        names = [path.name for path in tmp_path.glob("*.parts/*")]
        kinds.append([kind for kind in ("spectra", "neighbourhoods") if any(kind in name for name in names)])

    monkeypatch.setattr(Journal, "merge", lambda *given: (kinds_on_disk(), merge(*given)))
    retrieve_files(Retrieval(SMALL, LINKED), short_days[0], tmp_path / "out.nc", progress=kinds_on_disk)
    assert [kind for kind, _ in itertools.groupby(kinds)] == [[], ["spectra"], ["neighbourhoods"], []]


def test_a_record_in_memory_frees_its_neighbourhoods_too(small_k, monkeypatch):
    names, end = [], NeighbourhoodUses.end

    def end_and_look(self, batch):
        names.append([path.name for path in self._store.stem.parent.glob("*neighbourhoods*")])
        end(self, batch)
        names.append([path.name for path in self._store.stem.parent.glob("*neighbourhoods*")])

    monkeypatch.setattr(NeighbourhoodUses, "end", end_and_look)
    Retrieval(SMALL, LINKED).retrieve(level1(noisy(small_k, FEW)))
    assert list(map(len, names)) == [1, 0]


def test_a_working_file_that_is_gone_is_named_with_restart(short_days, tmp_path):
    retrieval = Retrieval(SMALL, LINKED)
    with pytest.raises(Interrupted):
        retrieve_files(retrieval, short_days[0], tmp_path / "out.nc", progress=stop_after(0.45 * DAYS * FEW))
    min(tmp_path.glob("*.parts/*-0.npy")).unlink()
    with pytest.raises(InputError, match=r"-0\.npy is missing or damaged.*--restart"):
        retrieve_files(retrieval, short_days[0], tmp_path / "out.nc")


def test_a_record_that_gains_a_file_is_concluded_anew_and_one_that_cannot_be_read_is_left_out(short_days, tmp_path):
    folder, record = short_days
    retrieval, files = Retrieval(SMALL, LINKED), sorted(folder.iterdir())
    with pytest.raises(Interrupted):
        retrieve_files(retrieval, files[:-1], tmp_path / "out.nc", progress=stop_after((DAYS - 1) * FEW - 2))
    (tmp_path / "broken.csv").write_text("no spectrum")
    report = retrieve_files(retrieval, [*files, tmp_path / "broken.csv"], tmp_path / "out.nc")
    assert list(report.unread) == [str(tmp_path / "broken.csv")]
    assert_whole(xr.load_dataset(tmp_path / "out.nc"), record)


@pytest.mark.full
def test_a_long_record_is_the_same_over_files_and_in_memory(days, tmp_path):
    """These are enough spectra for each stage to be compiled whole."""
    retrieval = Retrieval(SMALL, LINKED)
    retrieve_files(retrieval, days[0], tmp_path / "out.nc")
    assert_whole(xr.load_dataset(tmp_path / "out.nc"), retrieval.retrieve(days[0]))


def test_a_killed_run_resumes_but_not_under_a_changed_setup(cli, days, tmp_path):
    command, parts = ["retrieve", SMALL, days[0], "-o", "out.nc"], tmp_path / "out.nc.parts"
    with subprocess.Popen([*MESOLINE, *command]) as process:
        while len(list(parts.glob("part-*.nc"))) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    finished = len(list(parts.glob("part-*.nc")))
    assert 2 <= finished < DAYS
    assert not (tmp_path / "out.nc").exists()
    (tmp_path / ".out.0123abcd.partial").write_text("left by a kill while the parts were joined")
    assert "--restart" in cli(*command, "--set", "noise.sigma_k=0.06", status=2)
    assert f"{finished * EACH} of them were resumed" in cli(*command)
    assert_whole(level2 := xr.load_dataset("out.nc"), days[1])
    np.testing.assert_allclose(level2.yf, days[1].yf)
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]


def test_a_changed_file_of_the_setup_refuses_to_resume_too(cli, small, days, tmp_path):
    air = small.atmosphere()
    columns = {"pressure_pa": air.pressure_pa, "altitude_m": air.altitude_m, **air.vmr}
    path = write_csv(tmp_path / "air.csv", **columns, temperature_k=air.temperature_k)
    with pytest.raises(Interrupted):
        retrieve_files(Retrieval(SMALL, atmosphere=path), days[0], "out.nc", progress=stop_after(EACH))
    write_csv(path, **columns, temperature_k=air.temperature_k + 1)
    command = ["retrieve", SMALL, days[0], "-o", "out.nc", "--atmosphere", path]
    assert "another setup" in cli(*command, status=2)
    assert "resumed" not in cli(*command, "--restart", "--end", "2020-01-04")


def test_one_output_for_each_input_without_spectra_resumes(small, days, tmp_path):
    options = {"per_input": True, "spectra": False}
    with pytest.raises(Interrupted):
        retrieve_files(small, days[0], tmp_path, **options, progress=stop_after(3 * EACH))
    first_written = (tmp_path / "day0_level2.nc").stat().st_mtime_ns
    report = retrieve_files(small, days[0], tmp_path, **options)
    assert (report.resumed, report.count) == (3 * EACH, DAYS * EACH)
    assert (tmp_path / "day0_level2.nc").stat().st_mtime_ns == first_written
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"day{day}_level2.nc" for day in range(DAYS)]
    assert "yf" not in xr.load_dataset(tmp_path / "day3_level2.nc")
    assert_whole(open_series(tmp_path), days[1])


def test_a_range_of_dates_includes_its_last_day(cli, days):
    cli("retrieve", SMALL, days[0], "-o", "out.nc", "--start", "2020-01-03", "--end", "2020-01-06")
    assert_whole(xr.load_dataset("out.nc"), days[1].sel(time=slice("2020-01-03", "2020-01-06")))
    assert "range of dates" in cli("retrieve", SMALL, days[0], "-o", "out.nc", "--start", "2031-01-01", status=2)


def test_corrupt_files_and_hopeless_spectra_are_reported_at_the_end(cli, days, small_k, tmp_path):
    Path("cut.nc").write_bytes((days[0] / "day1.nc").read_bytes()[:5000])
    Path("notes.csv").write_text("nothing here\n")
    write_csv(tmp_path / "empty.csv", frequency_hz=SMALL_HZ, tb_k="")
    write_csv(tmp_path / "other.csv", frequency_hz=SMALL_HZ[::2], tb_k=small_k[::2], width_hz=1e5)
    printed = cli(
        "retrieve",
        SMALL,
        "cut.nc",
        "empty.csv",
        days[0] / "day0.nc",
        "notes.csv",
        "other.csv",
        days[0] / "day1.nc",
        "-o",
        "out.nc",
    )
    for words in (
        "cut.nc is damaged",
        "notes.csv has no header",
        "empty.csv: the spectrum has no good channel",
        f"{2 * EACH + 1} converged",
    ):
        assert words in printed
    level2 = xr.load_dataset("out.nc")
    assert_whole(level2.isel(time=np.r_[1 : EACH + 1, EACH + 2 : 2 * EACH + 2]), days[1].isel(time=slice(2 * EACH)))
    assert list(level2.f_by_time.count("f").values[[1, EACH + 1]]) == [400, 200]
    assert "cut.nc" in level2.attrs["unread_files"]


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_earlier_results_readable(cli, days, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000)); "
    command = ["retrieve", SMALL, days[0], "-o", "out.nc"]
    Path("out.nc").write_text("an earlier result")
    done = subprocess.run(
        [sys.executable, "-c", f"{limit}from instruments.cli import main; main()", *command],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Make room" in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert Path("out.nc").read_text() == "an earlier result"
    assert_whole(open_series(tmp_path / "out.nc.parts"), days[1])
    assert f"{DAYS * EACH} of them were resumed" in cli(*command)


def test_progress_shows_the_rate_and_the_time_left(cli, days):
    assert "spectra/s, 0:00:" in cli("retrieve", SMALL, days[0] / "day0.nc", days[0] / "day1.nc", "-o", "out.nc")


@pytest.mark.full
def test_a_cluster_finishes_a_run_in_which_a_worker_dies_and_a_record(small, short_days, tmp_path):
    from distributed import LocalCluster

    folder, record = short_days
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", local_directory=tmp_path
    ) as cluster:
        killed = []

        def kill_a_busy_worker(done, total):
            busy = [worker.address for worker in cluster.scheduler.workers.values() if worker.processing]
            if done and not killed:
                killed.append(next(worker.pid for worker in cluster.workers.values() if worker.worker_address in busy))
                os.kill(killed[0], signal.SIGKILL)

        report = retrieve_files(
            small, folder, tmp_path / "out.nc", scheduler=cluster.scheduler_address, progress=kill_a_busy_worker
        )
        retrieve_files(Retrieval(SMALL, LINKED), folder, tmp_path / "record.nc", scheduler=cluster.scheduler_address)
    assert_whole(xr.load_dataset(tmp_path / "record.nc"), record)
    assert killed
    assert (report.statuses, report.unread) == ({"converged": DAYS * FEW}, {})
    assert_whole(xr.load_dataset(tmp_path / "out.nc"), small.retrieve(folder))
