import itertools

import numpy as np
import pytest

from rtcore.support import cache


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
