import os
import stat
import subprocess
import sys

import pytest

from dolfinx_aa.jit import cache
from support.commands import ROOT

pytestmark = pytest.mark.serial
JOB = """
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import compiler
import sys
if len(sys.argv) > 1:
    compiler.processor = lambda: sys.argv[1]
def source():
    print("compiled")
    return "int answer(void) { return 42; }"
print(compiler.load(Collective(None), "test", source).answer())
"""


def start(folder, *arguments):
    environment = {**os.environ, "DOLFINX_AA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", JOB, *arguments]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def run(folder, *arguments):
    return start(folder, *arguments).communicate()[0].split()


def test_compiles_once_for_each_processor_into_a_private_directory(tmp_path):
    folder = tmp_path / "cache"
    assert [run(folder), run(folder)] == [["compiled", "42"], ["42"]]
    assert run(folder, "another processor") == ["compiled", "42"]
    assert all(
        stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in [folder, *folder.iterdir()]
    )


@pytest.mark.parametrize("kept", [0, 100, -1])
def test_a_truncated_entry_is_rebuilt(tmp_path, kept):
    run(tmp_path)
    (entry,) = tmp_path.glob("*.so")
    entry.write_bytes(entry.read_bytes()[:kept])
    assert [run(tmp_path), run(tmp_path)] == [["compiled", "42"], ["42"]]


def test_concurrent_jobs_leave_one_whole_entry(tmp_path):
    jobs = [start(tmp_path) for _ in range(4)]
    assert [job.communicate()[0].split()[-1] for job in jobs] == ["42"] * 4
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".so", ".version"]
    assert run(tmp_path) == ["42"]


def test_a_cache_that_cannot_be_written_is_worked_around(tmp_path):
    (tmp_path / "file").touch()  # stops root too, as permissions would not
    assert run(tmp_path / "file" / "cache") == ["compiled", "42"]
    folder = tmp_path / "cache"
    run(folder)
    folder.chmod(0o500)
    assert [run(folder), run(folder, "another processor")] == [["42"], ["compiled", "42"]]


def test_a_cache_that_others_can_write_is_not_trusted(tmp_path):
    run(tmp_path)
    tmp_path.chmod(0o777)
    assert run(tmp_path) == ["compiled", "42"]


def test_beyond_its_size_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 12500)
    (tmp_path / "not ours.so").write_bytes(bytes(50000))
    names = {letter: 40 * letter + ".so" for letter in "abcd"}
    for letter, (used, written) in {"a": (400, 100), "b": (200, 200), "c": (300, 300)}.items():
        os.utime(cache.store(names[letter], bytes(5000)), (used, written))
    cache.store(names["d"], bytes(5000))
    assert {path.name[0] for path in tmp_path.iterdir()} == {"a", "c", "d", "n"}
