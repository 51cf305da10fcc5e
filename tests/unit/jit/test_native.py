"""The fixed C: its builds for each instruction set, and the checks on a call."""

import ctypes
import platform

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import machine
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import native, prebuilt
from dolfinx_aa.jit.native import Native, pointer
from dolfinx_aa.problem.layout import ARRAY_SOURCES

pytestmark = pytest.mark.serial
ALONE = Collective(None)


@given(st.lists(st.integers(0, 9)))
def test_buckets_are_a_stable_sort(keys):
    where = Native(ALONE, *ARRAY_SOURCES).buckets(np.array(keys, np.int32), 10)[1]
    assert where.tolist() == np.argsort(keys, kind="stable").tolist()


@pytest.mark.parametrize(
    "change",
    [
        {2: np.zeros(3, np.int64)},
        {2: np.zeros(3, ">i4")},
        {2: pointer(np.zeros(3))},
        {2: 0.0},
        {0: 1.0},
        {0: np.ones(1, np.int64)},
        {5: 0},
    ],
)
def test_an_argument_of_another_type_is_refused(change):
    keys, first, where = np.zeros((3, 3), np.int32)
    arguments = dict(enumerate((1, 3, keys, first, where))) | change
    with pytest.raises(TypeError):
        Native(ALONE, *ARRAY_SOURCES)("fill_buckets", *arguments.values())
    assert not first.any()


def test_every_build_that_this_processor_can_run_agrees(tmp_path, monkeypatch):
    monkeypatch.setattr(prebuilt, "LIBRARIES", [ARRAY_SOURCES])
    monkeypatch.setattr(prebuilt, "FOLDER", tmp_path)
    (tmp_path / "outdated.so").touch()
    assert prebuilt.build(tmp_path) == []
    assert len(list(tmp_path.iterdir())) == len(prebuilt.instruction_sets(platform.machine()))
    values, out = np.arange(37.0), np.zeros(1)
    arrays = np.array([values.ctypes.data, 0], np.uintp)
    for path in prebuilt.candidates(ARRAY_SOURCES, machine.features()):
        monkeypatch.setattr(native, "installed", lambda _, path=path: ctypes.CDLL(str(path)))
        Native(ALONE, *ARRAY_SOURCES)("squares", 37, 1, 0, 1, arrays, out)
        assert out[0] == values @ values
        out[0] = 0


@pytest.mark.parametrize(
    ("features", "best"),
    [
        ("sse2 avx avx2", "x86-64"),
        ("avx2 fma bmi2 avx512f", "x86-64-v3"),
        ("avx2 fma bmi2 avx512f avx512bw avx512dq avx512vl", "x86-64-v4"),
    ],
)
def test_a_processor_gets_the_widest_build_that_it_can_run(features, best, monkeypatch):
    """The processors are simulated."""
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    path = next(prebuilt.candidates(ARRAY_SOURCES, features.split()))
    assert path.name.rpartition("-")[0] == best


def test_a_failed_build_is_only_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DOLFINX_AA_CC", "no-such-compiler")
    prebuilt.build_or_warn(tmp_path)
    assert capsys.readouterr().err.count("on demand") == 1 and not list(tmp_path.iterdir())


def test_a_build_of_another_source_is_not_found(monkeypatch):
    before = set(prebuilt.candidates(ARRAY_SOURCES, ()))
    monkeypatch.setattr(prebuilt, "text", lambda file, old=prebuilt.text: old(file) + "\n")
    assert not before & set(prebuilt.candidates(ARRAY_SOURCES, ()))
