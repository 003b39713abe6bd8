import os
import zlib

import jax
import numpy as np
import pytest

from instruments import Batching, InputError
from instruments.execution import batches, compiled_cache, memory


def test_an_entry_that_was_cut_short_is_removed_whenever_that_happened(tmp_path):
    content = zlib.compress(np.arange(9999).tobytes())
    for name, size in [("whole", None), ("cut", 999), ("empty", 0)]:
        (tmp_path / f"{name}-cache").write_bytes(content[:size])
    compiled_cache.remove_damaged(tmp_path)
    assert [entry.name for entry in tmp_path.glob("*-cache")] == ["whole-cache"]
    (tmp_path / "whole-cache").write_bytes(content[:999])
    compiled_cache.remove_damaged(tmp_path)
    assert not list(tmp_path.glob("*-cache"))


def test_the_oldest_machine_code_of_any_processor_makes_room(tmp_path, monkeypatch):
    monkeypatch.setenv("MESOLINE_CACHE", str(tmp_path))
    monkeypatch.setattr(compiled_cache, "MAX_COMPILED_BYTES", 2500)
    for age in range(4):
        entry = tmp_path / f"compiled-{age % 2}/{age}-cache"
        entry.parent.mkdir(exist_ok=True)
        entry.write_bytes(bytes(1000))
        os.utime(entry, (1e9 - age, 1e9 - age))
    compiled_cache.keep_to_size()
    assert sorted(entry.name for entry in tmp_path.glob("*/*")) == ["0-cache", "1-cache"]


def squared(model, values):
    table = jax.numpy.outer(values, values)
    return {"sum": (table @ table @ table).sum()}


def test_a_program_that_needs_more_memory_than_there_is_never_runs(small, monkeypatch):
    model = next(small.pipeline.prepare(np.zeros(400)))[0].planned.model
    monkeypatch.setattr(memory, "usable_bytes", lambda device: 1e6)
    with pytest.raises(InputError, match=r"a batch of 2 needs about 0\.\d+ GB.*Lower the batch size"):
        batches.run_for_each(squared, model, [np.ones(1000)] * 2, Batching(size=2))
