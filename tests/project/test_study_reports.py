"""What studies write, what they keep, and what they refuse."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

from benchmarks.commands import regressions
from benchmarks.reports import records, scaling_report
from benchmarks.reports.report import Report, write_csv
from support.commands import ROOT, python

STORED = ROOT / "tests" / "project" / "stored"  # written by commit e25abc6
SCRIPT = ROOT / "examples" / "cooling_block.py"
MARKUP = '</title><script>document.title="ran"</script><img src=x onerror="document.title=1">'


def test_old_records_give_the_old_table(command, tmp_path):
    assert command("scaling", "diffusion-1e-4", "--merge", STORED / "weak", "--out", ".") == 0
    old, new = (pd.read_csv(folder / "scaling.csv") for folder in (STORED / "weak", tmp_path))
    pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old)
    page = (tmp_path / "report.html").read_text()
    assert "did not scale Δt" in page and "unrecorded processor" in page


def test_old_asv_results_are_read_and_join_todays_series():
    from asv.results import Results

    from benchmarks.suites.steps import Steps

    path = next(STORED.glob("asv/example/e25abc6d-*.json"))
    values, stored = regressions.read_asv(path), Results.load(str(path))
    assert len(values) == 7 * 5 and values["sub_iterations", "fitzhugh-nagumo", "newton"] == 182
    assert not regressions.worse(values, values) and len(stored.benchmark_version) == 7
    for name, version in stored.benchmark_version.items():
        assert getattr(Steps, name.removeprefix("steps.Steps.")).version == version


def test_nothing_is_overwritten(command, tmp_path, capsys):
    shutil.copytree(STORED / "weak", tmp_path, dirs_exist_ok=True)
    before = {p.relative_to(tmp_path): p.read_bytes() for p in tmp_path.rglob("*.*")}
    assert command("scaling", SCRIPT, "--slurm", "--out", ".") == 0
    assert "previous/1" in capsys.readouterr().err and not list(tmp_path.glob("runs/*"))
    assert all((tmp_path / "previous/1" / name).read_bytes() == before[name] for name in before)
    for value in (1, 2):
        Report(tmp_path, "A study").table("values", pd.DataFrame({"x": [value]}), "Values")
    assert pd.read_csv(tmp_path / "previous/2/values.csv").x[0] == 1


def test_merged_runs_that_did_not_grow_get_no_efficiency(command, tmp_path):
    (tmp_path / "runs").mkdir()
    for path in STORED.glob("runs/*.json"):
        records.write(tmp_path / "runs" / path.name, records.read(path) | {"weak": True})
    assert command("scaling", "diffusion-1e-4", "--merge", "--out", ".") == 1
    assert pd.read_csv(tmp_path / "scaling.csv").efficiency.isna().all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compare heat --resolution 0.3", "at least 1, not 0.3"),
        ("compare heat --resolution many", "must be a number"),
        ("compare heat --mesh absent.msh", "no mesh file"),
        ("compare fitzhugh-nagumo --dt 100", "no step"),
        ("mesh cube --n 0", "must be positive"),
        ("scaling heat --merge absent", "no such folder"),
        ("scaling heat --merge .", "no runs"),
        ("scaling absent.py", "no script"),
        ("scaling SCRIPT --weak", "a size that grows"),
        ("scaling SCRIPT --dt 1", "does not reach the script"),
        ("scaling SCRIPT --cells 4", "after --"),
        ("scaling SCRIPT --launcher '", "not a command"),
        ("scaling SCRIPT --weak --slurm --resolution 4 -- {h}", "--dimension"),
        ("track SCRIPT --ranks 0", "must be positive"),
    ],
)
def test_a_bad_argument_gets_one_line(command, capsys, tmp_path, words, cause):
    assert command(*[SCRIPT if word == "SCRIPT" else word for word in words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


def test_a_job_that_refuses_its_arguments_ends_the_study(tmp_path):
    words = "scaling", "heat", "--resolution", 0.3, "--ranks", 2, "--out", tmp_path
    (line,) = python("-m", "benchmarks", *words, status=2).stderr.splitlines()
    assert "at least 1" in line


def test_text_in_a_cell_is_no_formula(tmp_path):
    frame = pd.DataFrame({"note": ["=1+1", "@a", 'a,"b"\nc'], "x": [-1.0, 2, 3]})
    write_csv(frame, tmp_path / "a.csv")
    stored = pd.read_csv(tmp_path / "a.csv")
    assert list(stored.note) == ["'=1+1", "'@a", 'a,"b"\nc'] and stored.x[0] == -1


def test_no_legend_covers_a_plot():
    runs = [records.read(path) for path in STORED.glob("weak/runs/*.json")]
    figure = scaling_report.plot(pd.DataFrame(runs).assign(efficiency=1.0))
    figure.draw_without_rendering()
    for box in (axes.get_legend().get_window_extent() for axes in figure.axes):
        assert not any(box.overlaps(axes.bbox) for axes in figure.axes) and box.y0 >= 0


_MEASURE = """<script>onload = () => document.body.dataset.seen = JSON.stringify({
  overflow: [document.documentElement, ...document.querySelectorAll(".table")].map(
    (box) => box.scrollWidth - box.clientWidth),
  images: [...document.images].map((image) => image.naturalWidth > 0),
  title: document.title, text: document.body.innerText})</script>"""


def test_the_page_in_chromium(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on PATH")
    runs = [records.read(path) for path in STORED.glob("weak/runs/*.json")]
    runs += [records.failed("diffusion-1e-4", "auto", 4, MARKUP + "x" * 300) | {"weak": True}]
    scaling_report.write_report(runs, tmp_path, MARKUP)
    (page := tmp_path / "measured.html").write_text(
        (tmp_path / "report.html").read_text() + _MEASURE
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1280,900 dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}", page],
        env=os.environ | {"XDG_CONFIG_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    seen = json.loads(html.unescape(re.search(r'data-seen="([^"]*)"', dom)[1]))
    heading, lead, *_ = filter(None, seen["text"].splitlines())
    assert seen["title"] == heading == MARKUP and lead.startswith("On 1 rank, the speed-up")
    assert seen["overflow"] == [0, 0] and seen["images"] == [True]
    assert not re.search(r"[a-z]_[a-z]", seen["text"].replace("dolfinx_aa", ""))
