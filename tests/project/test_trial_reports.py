"""The trial's verdict and its page, from records with chosen times and errors."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess

import pytest

from dolfinx_aa.tools import wording
from dolfinx_aa.tools.accuracy import Field
from dolfinx_aa.tools.origin import Place
from dolfinx_aa.tools.page import page
from dolfinx_aa.tools.sites import Site, Solve
from dolfinx_aa.tools.verdict import findings

SOURCE = "solver = dolfinx.nls.petsc.NewtonSolver(comm, problem)"


def site(seconds=0.25, solves=4, name="u", file="run.py", errors=None, **last):
    """Newton takes a second for each solve. ``last`` changes the last one."""
    field = Field(name, 2e-16, **{"size": 1.0, "difference": 1e-10} | (errors or {}))
    steps = [
        Solve(1.0, seconds, 0.0, 3, 3, 5 + k % 7, k % 2, differences={name: field.difference})
        for k in range(solves)
    ]
    vars(steps[-1]).update(last)
    return Site(Place(file, 7, SOURCE, None), "NewtonSolver", steps, {name: field})


def judged(*sites, script_seconds=5.0, command="run.py"):
    return findings(list(sites), script_seconds, command=command, ranks=1, stopped_by=None)


@pytest.mark.parametrize(
    ("record", "script_seconds", "verdict", "reason"),
    [
        (site(), 5, "switch", "saves 60.0%"),
        (site(compile_seconds=30.0), 5, "switch", "4.00 times"),
        (site(), 100, "keep", "only 3.0% of the whole script"),
        (site(seconds=2.0), 5, "keep", "slower"),
        (site(seconds=0.95), 4, "keep", "may be chance"),
        (site(failure="it diverged"), 5, "keep", "failed in 1 of 4"),
        (site(newton_failure="it diverged"), 5, "switch", "4.00 times"),
        (site(errors={"difference": 1e-3, "error": 1e-3, "newton_error": 1e-9}), 5, "keep", "less"),
        (site(errors={"difference": 1e-3, "error": 1e-9, "newton_error": 1e-3}), 5, "switch", ""),
        (site(errors={"difference": 1e-7, "error": 1e-7, "newton_error": 0.0}), 5, "switch", ""),
        (site(errors={"difference": 1e-3, "unexplained": 1e-3}), 5, "keep", "could not tell"),
    ],
)
def test_verdict(record, script_seconds, verdict, reason):
    found = judged(record, script_seconds=script_seconds)
    (only,) = found["sites"]
    assert found["verdict"] == only["verdict"] == verdict and reason in only["reason"]
    change = "+ solver = dolfinx_aa.AndersonImplicitizedSolver(comm, problem)"
    for report in (wording.text(found), html.unescape(page(found))):
        assert only["reason"] in report and (change in report) == (verdict == "switch")
        assert bool(re.search("4.00( x|×)", report)) == (only["speedup"] == 4)


def test_small_sites_count_together():
    found = judged(*[site()] * 10, site(solves=1, seconds=0.9), script_seconds=100)
    assert [each["verdict"] for each in found["sites"]] == 11 * ["switch"]
    assert found["script_seconds"] == pytest.approx(69.9)


@pytest.mark.parametrize(
    ("idle", "share"),
    [({}, 0), ({"newton_idle_seconds": 0.2}, 0.05), ({"newton_idle_seconds": 0.8}, 0.2)]
    + [({"idle_seconds": 0.2}, 0.2), ({"idle_seconds": 0.01}, 0)],
)
def test_both_reports_warn_if_either_solver_lacked_a_processor(idle, share):
    found = judged(site(**idle))
    assert found["idle_share"] == pytest.approx(share) and found["is_busy"] == (share > 0.1)
    for report in (wording.text(found), page(found)):
        assert ("machine was busy. One solver spent 20%" in report) == found["is_busy"]


def test_findings_without_the_later_entries_still_make_both_reports():
    found = json.loads(json.dumps(judged(site())))
    (only,) = found["sites"]
    del found["is_busy"], found["idle_share"], only["block"]
    for step in only["steps"]:
        del step["idle_seconds"], step["newton_idle_seconds"]
    only["replacement"] = None
    for report in (wording.text(found), page(found)):
        assert re.search(rf"patched\(\):\n +{re.escape(SOURCE)}", report) and "busy" not in report


MEASURE = """<script>
const box = element => element.getBoundingClientRect();
const figures = [...document.querySelectorAll("figure")];
const inside = (a, b) => a.left >= b.left && a.right <= b.right && a.top >= b.top
  && a.bottom <= b.bottom;
document.body.dataset.measured = JSON.stringify({
  window: innerWidth,
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  first: document.body.innerText.split("\\n")[0],
  text: document.body.innerText,
  scripts: document.scripts.length,
  figures: figures.length,
  covered: figures.filter(f => box(f.querySelector(".legend")).bottom
    > box(f.querySelector("svg")).top).length,
  clipped: [...document.querySelectorAll("svg *")]
    .filter(part => !inside(box(part), box(part.closest("svg")))).length,
});
</script>"""
MARKUP = "<script>document.body.remove()</script><b>&amp;"


@pytest.fixture
def crowded():
    long = site(solves=3000, name=MARKUP, file="folder" * 60 + MARKUP)
    return page(judged(long, site(solves=1, failure=MARKUP), command=MARKUP))


def test_the_page_is_one_small_file_and_text_stays_text(crowded):
    assert "<script" not in crowded and "<b>" not in crowded and len(crowded) < 60_000
    assert re.findall(r"(?:src|href)=\"(.*?)\"", crowded) == ["data:,"]


def test_the_page_in_chromium(crowded, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))  # Chromium writes there
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("needs Chromium on PATH")
    file = tmp_path / "page.html"
    file.write_text(crowded.replace("</body>", MEASURE + "</body>"), encoding="utf-8")
    flags = shlex.split(
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --window-size=1280,900 --dump-dom"
    ) + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", file.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = json.loads(html.unescape(re.search(r'data-measured="(.*?)"', dom)[1]))
    assert seen.pop("first").startswith("Speed-up 4.00×") and MARKUP in seen.pop("text")
    clean = {"overflow": 0, "covered": 0, "clipped": 0}
    assert seen == {"window": 1280, "scripts": 1, "figures": 6, **clean}
