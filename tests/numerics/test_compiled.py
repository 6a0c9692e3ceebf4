"""The disk cache of compiled loops never fails a solve, and never serves outdated code."""

import importlib
import sys

import pytest
from numba.core import caching

from adaptgrid.numerics.compiled import compiled

CONSTANTS = """
import numpy as np
from adaptgrid.numerics.compiled import compiled

SCALE, SHIFT, TABLE = {0}, {1}, np.array([{2}])

@compiled
def helper(x):
    return x + {3}
"""

LOOP = """
import cached_constants
from cached_constants import SCALE, TABLE, helper
from adaptgrid.numerics.compiled import compiled

@compiled
def loop(x):
    return SCALE * helper(x) + cached_constants.SHIFT + TABLE[0]
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that imports the loop as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (tmp_path / "cached_loop.py").write_text(LOOP)

    def fresh(*constants):
        (tmp_path / "cached_constants.py").write_text(CONSTANTS.format(*constants or (1, 0, 0, 0)))
        forget()
        return importlib.import_module("cached_loop").loop

    def forget():
        importlib.invalidate_caches()
        for name in ("cached_loop", "cached_constants"):
            sys.modules.pop(name, None)

    yield fresh
    forget()


def was_cached(loop):
    assert loop(3) == 3
    return bool(loop.stats.cache_hits)


def test_a_change_in_another_file_is_noticed(fresh):
    assert [was_cached(fresh()), was_cached(fresh())] == [False, True]
    changes = [(2, 0, 0, 0), (1, 5, 0, 0), (1, 0, 7, 0), (1, 0, 0, 9)]
    assert [fresh(*constants)(3) for constants in changes] == [6, 8, 10, 12]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_file_costs_one_compilation(fresh, tmp_path, suffix):
    fresh()(3)
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(b"")
    assert [was_cached(fresh()), was_cached(fresh())] == [False, True]


def test_damaged_machine_code_is_not_loaded(fresh, tmp_path):
    fresh()(3)
    for path in tmp_path.rglob("*.nbc"):
        data = bytearray(path.read_bytes())
        start = data.index(b"ELF" if b"ELF" in data else b"text") + 1024
        data[start : start + 64] = bytes(byte ^ 1 for byte in data[start : start + 64])
        path.write_bytes(data)
    assert [was_cached(fresh()), was_cached(fresh())] == [False, True]


def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert [was_cached(fresh()), was_cached(fresh())] == [False, False]


def test_a_function_without_a_file_is_compiled_all_the_same():
    assert compiled(eval("lambda x: x + 1"))(1) == 2
