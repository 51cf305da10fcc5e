import os
import shlex
import stat
import subprocess
import sys

import pytest

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, cache, compiler, toolchain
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


ANSWER = "int answer(void) { return 42; }"


def load(source=ANSWER):
    """As a new process would."""
    compiler._loaded.clear()
    toolchain.version.cache_clear()
    return compiler.load(Collective(None), source, lambda: source).answer()


@pytest.fixture
def mock_compiler(tmp_path, monkeypatch):
    """Makes a script that runs some lines and then the real compiler. Gives a count of builds."""
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("DOLFINX_AA_CC", shlex.quote(str(script := tmp_path / "cc")))
    monkeypatch.setattr(compiler, "_loaded", {})
    (log := tmp_path / "log").touch()
    note = (
        f'for a; do case $a in *.c) grep -q answer "$a" && echo >> "{log}" && real=1;; esac; done'
    )

    def make(lines=""):
        script.write_text(f'#!/bin/bash\n{note}\n{lines}\nexec {os.environ.get("CC", "cc")} "$@"\n')
        script.chmod(0o700)
        return lambda: len(log.read_text())

    return make


def test_without_libmvec_a_library_is_still_compiled_once(mock_compiler):
    builds = mock_compiler('set -- "${@/-lmvec/-lnone}"')
    assert load() == 42 and builds() == 1


def test_a_new_version_of_the_compiler_builds_anew(mock_compiler):
    for version, expected in ((1, 1), (1, 1), (2, 2)):
        builds = mock_compiler(f'[ "$1" = --version ] && echo {version} && exit')
        assert load() == 42 and builds() == expected


def test_a_node_without_the_compiler_finds_what_was_built(mock_compiler, tmp_path):
    mock_compiler()
    load()
    (tmp_path / "cc").unlink()
    assert load() == 42


def test_a_compiler_that_takes_too_long_is_stopped_and_not_asked_again(mock_compiler, monkeypatch):
    monkeypatch.setattr(toolchain, "MOST_SECONDS", 1)
    builds = mock_compiler('while [ "$real" ]; do :; done')
    for _ in range(2):
        with pytest.raises(Unsupported, match="more than 1 s"):
            load()
    assert builds() == 1 and not compiler.has_failed()


def test_a_relative_folder_stays_where_it_was_first_used(mock_compiler, tmp_path, monkeypatch):
    builds = mock_compiler()
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", "./.")
    monkeypatch.chdir(tmp_path)
    load()
    monkeypatch.chdir(tmp_path.parent)
    assert load() == 42 and builds() == 1 and list(tmp_path.glob("*.so"))


@pytest.mark.parametrize("cause", ["others can write", "Not a directory"])
def test_an_unusable_folder_gets_one_warning_and_leaves_nothing(cause, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(folder := tmp_path / "parent" / "cache"))
    if cause == "Not a directory":
        folder.parent.touch()
    else:
        folder.mkdir(parents=True)
        folder.chmod(0o775)
    with pytest.warns(RuntimeWarning, match=cause) as told:
        assert load() == load() == 42
    assert len(told) == 1 and str(folder) in str(told[0].message)
    assert not list(temporary.iterdir())
