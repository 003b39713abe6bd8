import itertools

import numba
import numpy as np
import pytest

from rtcore.support import cache
from rtcore.support.numba_loops import compile_loop, run_over_rows


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MESOLINE_CACHE", str(tmp_path))
    return tmp_path


def counting():
    calls = itertools.count()
    return lambda: np.full(1000, next(calls))


def test_an_entry_is_built_once_for_each_key_and_again_if_it_is_damaged(folder):
    build = counting()
    assert [cache.load_or_build("test", key, build)[0] for key in "aab"] == [0, 0, 1]
    for entry in folder.glob("*.npz"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert cache.load_or_build("test", "a", build)[0] == 2


def test_the_cache_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setenv("MESOLINE_CACHE", "OFF")
    build = counting()
    assert [cache.load_or_build("test", "a", build)[0] for _ in range(2)] == [0, 1]


def test_the_cache_keeps_to_its_size(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 20_000)
    for key in range(5):
        cache.load_or_build("test", key, counting())
    assert len(list(folder.glob("*.npz"))) == 2


def test_no_changed_byte_of_an_entry_changes_its_result(folder):
    cache.load_or_build("test", "a", lambda: np.arange(10.0))
    (entry,) = folder.glob("*.npz")
    whole = entry.read_bytes()
    for place in range(0, len(whole), 3):
        entry.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert cache.load_or_build("test", "a", lambda: np.arange(10.0)).tolist() == list(range(10))


def test_a_damaged_loop_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def loaded_and_result():
        loop, values = compile_loop(count_rows), np.zeros(3)
        run_over_rows(loop, 3, values)
        return bool(loop.stats.cache_hits), values.tolist()

    assert [loaded_and_result(), loaded_and_result()] == [(False, [0, 1, 2]), (True, [0, 1, 2])]
    for suffix in ("nbc", "nbi"):
        (entry,) = tmp_path.rglob(f"*.{suffix}")
        entry.write_bytes(entry.read_bytes()[:100])
        assert [loaded_and_result(), loaded_and_result()] == [(False, [0, 1, 2]), (True, [0, 1, 2])]


def count_rows(first, stop, values):
    for row in range(first, stop):
        values[row] = row
