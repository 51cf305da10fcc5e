import pytest

from benchmarks.__main__ import main


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs a command that launches nothing in this process, and returns its exit status."""

    def run(*words):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", ["", *map(str, words)])
        try:
            return main()
        except SystemExit as end:
            return end.code

    return run
